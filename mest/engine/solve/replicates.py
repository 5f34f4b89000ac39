"""Solving one psi for many resamples or subsets of its rows at once."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mest.engine.model import Model, Program, in_float64
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Chunk, MemoryRows, Rows
from mest.engine.passes.run import linearised_sum, run_pass, total_of
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.newton import newton_at
from mest.engine.solve.pure import summed
from mest.engine.solve.root import find_root
from mest.engine.solve.stagewise import sample_size, starting_sample
from mest.engine.stages import times
from mest.engine.threads import quiet_blas
from mest.errors import MestError
from mest.tolerances import ACCEPTABLE, CONDITION_LIMIT, ILL_CONDITIONED, ROUGH, TOLERANCE

_TOLERANCE = 1e-6  # before a last step, which squares it
_FULL_STEPS = 9  # with each replicate's own Jacobian, after which the solver takes over
_SHARED_STEPS = 40  # with one Jacobian, which are cheap but converge linearly
_MIXED = 3  # earlier steps that inform the next
_SHOWS_DRIFT = 3  # steps with one Jacobian, after which a runaway has visibly moved


@in_float64
def solve_replicates(
    model: Model,
    chunk: Chunk,
    theta: np.ndarray,
    counts: np.ndarray,
    varying: Mapping[Any, np.ndarray] | None = None,
) -> np.ndarray:
    """The root for each row of `counts`, or NaN. `varying` gives columns a version for each.

    From the whole sample's root, nearly all converge by full Newton steps taken together on the
    device. The few that do not are left to the ordinary solver.
    """
    program, varying = model.program, varying or {}
    axes = [0 if name in varying else None for name in model.columns]
    if (key := ("replicates", *axes)) not in program.compiled:
        kernel = functools.partial(summed, program, program.linearised)
        program.compiled[key] = program.jit(jax.vmap(kernel, (None, 0, axes, 0)))
    given, masses = {**chunk.columns, **varying}, counts * chunk.weight
    columns = [given[name].astype(spec.dtype, copy=False) for name, spec in model.columns.items()]
    columns, on_device = jax.device_put((columns, masses))
    thetas, step = np.tile(theta, (len(counts), 1)), np.zeros(())
    with np.errstate(all="ignore"), quiet_blas():
        for number in range(_FULL_STEPS):
            sums = np.asarray(program.compiled[key](model.consts, thetas, columns, on_device))
            point = Point.from_means(sums / masses.sum(axis=1)[:, None, None])
            last = newton_at(thetas, point, program.stages, step)
            if number == 0:  # such a resample lacks the rows that would identify some parameter
                hopeless = last.condition > CONDITION_LIMIT
            solved = last.within(_TOLERANCE) & (last.condition <= CONDITION_LIMIT)
            thetas, step = thetas + last.step, last.step
            if (solved | hopeless).all():
                break
    thetas[~solved | hopeless] = np.nan
    names = Names(*[[""] * len(theta)] * 2)
    for straggler in np.flatnonzero(~solved & ~hopeless):
        own = {**chunk.columns, **{name: values[straggler] for name, values in varying.items()}}
        rows = MemoryRows(replace(chunk, columns=own, count=counts[straggler], clusters=()))
        try:
            thetas[straggler] = find_root(model, rows, theta, names, None, max_steps=30).theta
        except MestError:
            continue
    return thetas


@in_float64
def solve_without_each(model: Model, parts: list[MemoryRows]) -> tuple[np.ndarray, np.ndarray]:
    """The root without each of some large parts of the rows in turn; NaN where none is found.

    One pass gives every part's Jacobian, and so that of every remainder. The passes for psi alone
    that follow are bound by memory traffic, so the remainders share them.

    Also returns each root's drift from where Newton's one step ended. The caller must see that it
    is small, since with one Jacobian a theta that runs away seems to converge.
    """
    others = 1 - np.eye(len(parts))
    remaining = (others @ [part.mass for part in parts])[:, None]
    with np.errstate(all="ignore"), quiet_blas():
        theta = _rough_root(model, parts)
        sums = linearise_each(model, parts, theta)
        point = Point.from_means(np.tensordot(others / remaining, sums, 1))
        last = newton_at(np.tile(theta, (len(parts), 1)), point, model.program.stages)
        is_sound = last.condition < ILL_CONDITIONED
        mixing, steps = _Mixing(last.spread), last.step
        thetas = first = mixing.next(last.theta, steps)
        for number in range(1, _SHARED_STEPS):
            values = np.zeros(thetas.shape)
            totals = [
                total_of(model, part, Program.totals, thetas[uses])
                for part, uses in zip(parts, others > 0, strict=True)
            ]
            for total, uses in zip(totals, others > 0, strict=True):
                values[uses] += total
            values /= remaining
            before, steps = steps, -times(last.inverse, values)
            thetas = mixing.next(thetas, steps)
            solved = last._replace(step=steps, value=values).within(TOLERANCE)
            if number >= _SHOWS_DRIFT:
                # A step leaves about the same share of the error as the one before it did.
                share = np.fmin(1, last.size(steps, 1.0) / last.size(before, 1.0))[:, None]
                solved |= last._replace(step=share * steps, value=share * values).within(ACCEPTABLE)
            if (solved | ~is_sound).all():
                break
    return np.where((solved & is_sound)[:, None], thetas, np.nan), thetas - first


def _rough_root(model: Model, parts: list[MemoryRows]) -> np.ndarray:
    """Near enough to the root of all the rows that a Jacobian there serves for any part of them."""

    def mean(sums: list[np.ndarray], some: Sequence[Rows]) -> np.ndarray:
        return np.asarray(sum(sums) / sum(part.mass for part in some))

    theta = np.zeros(model.program.n_parameters)
    if model.program.traced.is_linear:
        return theta
    held = np.cumsum([len(part.chunk) for part in parts])
    first = parts[: 1 + np.searchsorted(held, sample_size(len(theta)) / 2)]
    sample = [starting_sample(part, len(theta)) for part in first]
    point = Point.from_means(mean(linearise_each(model, sample, theta), sample))
    last = newton_at(theta, point, model.program.stages)
    mixing, step = _Mixing(last.spread), last.step
    for _ in range(_SHARED_STEPS):
        theta = mixing.next(theta, step)
        if not last.size(step, ROUGH) > 1:
            break
        step = -last.inverse @ mean(
            [total_of(model, part, Program.total, theta) for part in parts], parts
        )
    return theta


class _Mixing:
    """Anderson's (1965) acceleration of steps that all use one Jacobian, with any batch axes."""

    def __init__(self, spread: np.ndarray) -> None:
        self._units = np.where(spread > 0, spread, 1.0)
        self._steps: list[np.ndarray] = []
        self._ends: list[np.ndarray] = []

    def next(self, theta: np.ndarray, step: np.ndarray) -> np.ndarray:
        """Where the steps so far end, in the mixture that makes the least step."""
        self._steps = [*self._steps[-_MIXED:], np.nan_to_num(step / self._units)]
        self._ends = [*self._ends[-_MIXED:], theta + step]
        if len(self._steps) == 1:
            return self._ends[0]
        changes, moves = (np.diff(np.stack(past, -1)) for past in (self._steps, self._ends))
        shares = times(np.linalg.pinv(np.nan_to_num(changes), 1e-12), self._steps[-1])
        return np.asarray(self._ends[-1] - times(moves, shares))


def linearise_each(model: Model, parts: Sequence[Rows], theta: np.ndarray) -> list[np.ndarray]:
    """The sums of psi, its square and its Jacobian over each part."""
    return [run_pass(model, part, linearised_sum(model, part, theta))[0] for part in parts]
