"""Solving one psi for many resamples or subsets of its rows at once."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mest.engine.diagnosis import Names
from mest.engine.model import Model, in_float64
from mest.engine.newton import Point, newton_at
from mest.engine.passes import Sum, linearise, mean_value, run_pass
from mest.engine.pure import summed
from mest.engine.rows import Chunk, MemoryRows
from mest.engine.solver import find_root, quiet_blas
from mest.engine.stages import CONDITION_LIMIT, times
from mest.engine.stagewise import ILL_CONDITIONED, TOLERANCE, sample_size
from mest.errors import MestError

_TOLERANCE = 1e-6  # before a last step, which squares it
_FULL_STEPS = 9  # with each replicate's own Jacobian, after which the solver takes over
_SHARED_STEPS = 40  # with one Jacobian, which are cheap but converge linearly
_MIXED = 3  # earlier steps that inform the next
_NEAR = 5e-4  # a step that is small beside a sample's own error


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
def solve_without_each(model: Model, chunk: Chunk, parts: list[np.ndarray]) -> np.ndarray:
    """The root without each of some large parts of the rows in turn; NaN where none is found.

    One pass gives every part's Jacobian, and so that of every remainder. The passes for psi alone
    that follow are bound by memory traffic, so the remainders share them.
    """
    pieces = [MemoryRows(chunk.take(positions)) for positions in parts]
    others = 1 - np.eye(len(parts))
    masses = np.array([piece.mass for piece in pieces])
    for piece in pieces:
        piece.length = sum(map(len, parts))
    with np.errstate(all="ignore"), quiet_blas():
        theta = _rough_root(model, chunk, np.concatenate(parts), pieces)
        sums = [run_pass(model, p, Sum(model, p, "linearised", theta))[0] for p in pieces]
        point = Point.from_means(np.tensordot(others / (others @ masses)[:, None], sums, 1))
        last = newton_at(np.tile(theta, (len(parts), 1)), point, model.program.stages)
        mixing = _Mixing(last.spread)
        thetas = mixing.next(last.theta, last.step)
        for _ in range(_SHARED_STEPS):
            values = np.zeros(thetas.shape)
            for piece, uses in zip(pieces, others > 0, strict=True):
                values[uses] += run_pass(model, piece, Sum(model, piece, "totals", thetas[uses]))[0]
            values /= (others @ masses)[:, None]
            steps = -times(last.inverse, values)
            thetas = mixing.next(thetas, steps)
            solved = last._replace(step=steps, value=values).within(TOLERANCE)
            if (solved | ~(last.condition < ILL_CONDITIONED)).all():
                break
    return np.where((solved & (last.condition < ILL_CONDITIONED))[:, None], thetas, np.nan)


def _rough_root(
    model: Model, chunk: Chunk, positions: np.ndarray, pieces: list[MemoryRows]
) -> np.ndarray:
    """Near enough to the root of all the rows that a Jacobian there serves for any part of them."""
    theta = np.zeros(model.program.n_parameters)
    if model.program.traced.is_linear:
        return theta
    size = min(sample_size(len(theta)), len(positions))
    sample = MemoryRows(chunk.take(np.random.default_rng(0).choice(positions, size, replace=False)))
    sample.length = len(positions)
    last = newton_at(theta, linearise(model, sample, theta), model.program.stages)
    mass, mixing, step = sum(piece.mass for piece in pieces), _Mixing(last.spread), last.step
    for _ in range(_SHARED_STEPS):
        theta = mixing.next(theta, step)
        if not last.size(step, _NEAR) > 1:
            break
        value = sum(mean_value(model, piece, theta) * piece.mass for piece in pieces) / mass
        step = -last.inverse @ value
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
