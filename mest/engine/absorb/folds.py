"""One convex model with level effects, solved without each fold in turn and for all at once.

The folds are weights on the same rows, and their Jacobians are nearly that of the whole sample. So
one Jacobian serves them all, and the passes that follow are for psi alone, which they share. Only
a level's own derivative can differ much, as when one fold holds all of its events. That is cheap,
and is taken anew in every pass.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine.absorb.model import LevelModel
from mest.engine.absorb.reduction import Reduction, whole_reduction
from mest.engine.absorb.solver import start_from_some_levels
from mest.engine.absorb.sums import linearise_levels
from mest.engine.model import Program, in_float64
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import Totals, effort, run_pass, totalling
from mest.engine.shapes import Flag, Scalar
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.newton import Newton, damped_newton, newton_at
from mest.engine.sums import without_absent
from mest.process import load_scipy_blas, quiet_blas
from mest.tolerances import ILL_CONDITIONED, WITH_ONE_JACOBIAN

_JACOBIANS = 4  # after which the ordinary solver takes over
_STEPS = 20  # with each
_SLOW_CONTRACTION = 0.4  # a step over the one before, above which a new Jacobian pays
_SLOW_STEPS = 2  # that are put up with


@dataclass(frozen=True)
class Folded:
    """The columns that make the training sets.

    Attributes:
        fold: Each row's fold, from 0.
        weight: What psi weights a row by. It holds `share` times the row's weight in training.
        count: The number of folds.
    """

    fold: str
    weight: str
    count: int

    @property
    def share(self) -> float:
        """Of the rows, that an average training set has."""
        return 1 - 1 / self.count


class _States(NamedTuple):
    """A point and its step, with a row for each fold."""

    theta: np.ndarray
    alpha: np.ndarray
    theta_step: np.ndarray
    alpha_step: np.ndarray
    decrement: np.ndarray  # Newton's, which is the step's length in the model's own metric
    tolerance: np.ndarray  # in units of the spreads where the Jacobian was taken
    slow_steps: np.ndarray


@in_float64
def solve_without_each(
    levels: LevelModel, rows: Rows, folded: Folded, names: Names
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """beta and alpha without each fold, and whether each has converged."""
    load_scipy_blas()
    start = np.zeros(levels.n_shared), np.zeros(levels.starts[-1])
    solved, finite = np.zeros(folded.count, bool), np.ones(levels.starts[-1], bool)
    with np.errstate(all="ignore"), quiet_blas():
        start = start_from_some_levels(levels, rows, start, names) or start
        thetas, alphas = (np.tile(part, (folded.count, 1)) for part in start)
        for _ in range(_JACOBIANS):
            theta, alpha = thetas.mean(axis=0), alphas.mean(axis=0)
            sums = linearise_levels(levels, rows, theta, alpha, finite)
            if not sums.is_finite:
                break
            reduction = whole_reduction(levels, sums, finite)
            whole = newton_at(theta, reduction.point, levels.shared_stages)
            if not (whole.finite and whole.condition < ILL_CONDITIONED):
                break
            solver = _OneJacobian(reduction, whole, rows, folded)
            last = damped_newton(solver, solver.at(thetas, alphas), _STEPS)
            solved = solver.is_solved(last)
            thetas = last.theta + np.where(solved[:, None], last.theta_step, 0.0)
            alphas = last.alpha + np.where(solved[:, None], last.alpha_step, 0.0)
            if solved.all():
                break
    return thetas, alphas, solved


@dataclass(frozen=True, eq=False)
class _OneJacobian:
    """The `LinearSolver` for all the folds."""

    reduction: Reduction
    whole: Newton
    rows: Rows
    folded: Folded

    def at(self, thetas: np.ndarray, alphas: np.ndarray) -> _States:
        reduction, levels = self.reduction, self.reduction.levels
        shared, value, derivative, square = _residuals(
            levels, self.rows, self.folded, thetas, alphas
        )
        theta_step, alpha_step = reduction.steps_from(self.whole.inverse, shared, value)
        # The largest factor is eliminated first, so its own derivative can be mended afterwards.
        is_mended = reduction.active & levels.mask([_largest_slot(levels)])
        mending = value / reduction.sums.own_derivative - value / derivative
        alpha_step += np.where(is_mended, mending, 0.0)
        decrement = np.sqrt(np.abs(np.vecdot(theta_step, shared) + np.vecdot(alpha_step, value)))
        alpha_step = alpha_step.clip(-reduction.spreads, reduction.spreads)
        # Far from the root the spreads were too large, as by the mean of a response.
        tolerance = WITH_ONE_JACOBIAN * np.sqrt(square / reduction.sums.square.sum()).clip(max=1)
        steps = theta_step, alpha_step
        return _States(thetas, alphas, *steps, decrement, tolerance, np.zeros(len(thetas)))

    def is_solved(self, here: _States) -> np.ndarray:
        in_levels = np.abs(here.alpha_step) <= here.tolerance[:, None] * self.reduction.spreads
        in_beta = (np.abs(here.theta_step) <= here.tolerance[:, None] * self.whole.spread).all(
            axis=1
        )
        return np.asarray(in_beta & in_levels.all(axis=1))

    def is_finished(self, here: _States) -> Flag:
        return self.is_solved(here) | (here.slow_steps > _SLOW_STEPS)

    def trial(self, here: _States, damping: Scalar) -> tuple[_States, Scalar]:
        share = np.asarray(damping)[..., None]
        there = self.at(here.theta + share * here.theta_step, here.alpha + share * here.alpha_step)
        ratio = there.decrement / here.decrement
        return there._replace(slow_steps=here.slow_steps + (ratio > _SLOW_CONTRACTION)), ratio


def _largest_slot(levels: LevelModel) -> int:
    return int(np.argmax([factor.size for factor in levels.slots]))


def _residuals(
    levels: LevelModel, rows: Rows, folded: Folded, thetas: np.ndarray, alphas: np.ndarray
) -> tuple[np.ndarray, ...]:
    """By fold: beta's equations; the levels', with their own derivatives and their mean square."""
    largest, count = _largest_slot(levels), folded.count
    plan = levels.order, list(levels.model.columns).index(folded.weight), largest, folded.share
    kernel = functools.partial(_add_block, levels.program, *plan)
    shapes = [(f.size, count * (1 + (j == largest))) for j, f in enumerate(levels.slots)]

    def rows_of(block: DeviceBlock) -> Any:
        return block.columns, levels.codes_in(block.columns), block.column(folded.fold), block.mass

    totals = Totals(
        totalling(levels.program, ("folds", *plan), kernel, effort(levels, rows)),
        [shapes, (count,), thetas.shape],
        (*levels.model.given(thetas), *levels.tables(np.ascontiguousarray(alphas.T))),
        rows_of,
    )
    ((by_slot, square, shared),) = run_pass(levels, rows, totals)
    derivative = np.ones_like(alphas)
    derivative[:, levels.span(largest)] = by_slot[largest][:, count:].T / rows.mass
    value = np.hstack([sums[:, :count].T for sums in by_slot])
    return shared / rows.mass, value / rows.mass, derivative, square / rows.mass


def _add_block(
    program: Program,
    order: tuple[int, ...],
    weight_column: int,
    largest: int,
    share: float,
    totals: list[Any],
    fixed: Any,
    block: Any,
) -> Any:
    (by_slot, square, shared), (consts, thetas, alphas, starts) = totals, fixed
    (columns, codes, fold, mass), traced = block, program.traced
    count = traced.locate(thetas.shape[1])[0]  # the pieces that are beta's
    of_levels, direction = range(count, len(traced.sizes)), np.eye(len(codes))[largest]

    def without(number: jax.Array, theta: jax.Array, effects: jax.Array) -> Any:
        def read(own: jax.Array) -> list[jax.Array]:
            found = [(own, jnp.ones_like(own), *columns)[k] for k in order]
            found[weight_column] *= (fold != number) / share
            return found

        def equations(own: jax.Array) -> jax.Array:
            pieces = jax.vmap(lambda row: traced.some_pieces(consts, theta, row, of_levels))
            return without_absent(mass, jnp.hstack(pieces(read(own))) * mass[:, None])

        values, changes = jax.jvp(
            equations, (effects,), (jnp.broadcast_to(direction, effects.shape),)
        )
        return program.leading(count).total(consts, theta, read(effects), mass), values, changes

    effects = alphas[jnp.stack(codes, axis=1) + starts]  # rows, slots, folds
    each = jax.vmap(without, (0, 0, 2), (0, 2, 2))
    of_beta, values, changes = each(jnp.arange(len(thetas)), thetas, effects)
    parts = [values[:, j] for j in range(len(codes))]
    parts[largest] = jnp.hstack([parts[largest], changes[:, largest]])
    added = [
        total.at[own].add(part, mode="promise_in_bounds")
        for total, own, part in zip(by_slot, codes, parts, strict=True)
    ]
    square += (values**2 / jnp.where(mass > 0, mass, 1.0)[:, None, None]).sum(axis=(0, 1))
    return [added, square, shared + of_beta], ()
