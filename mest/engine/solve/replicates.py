"""Solving one psi for many resamples or subsets of its rows at once."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from mest.engine import devices
from mest.engine.model import Model, Program, in_float64
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Chunk, MemoryRows, Rows
from mest.engine.passes.run import linearised_sum, run_pass, total_of
from mest.engine.solve.acceptance import is_root
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.newton import Dense, damped_newton, newton_at, reuse_jacobian
from mest.engine.solve.pure import summed
from mest.engine.solve.root import find_root
from mest.engine.solve.search import sample_size, starting_sample
from mest.errors import MestError
from mest.process import quiet_blas
from mest.tolerances import CONDITION_LIMIT, ROUGH, WITH_ONE_JACOBIAN

_TOLERANCE = 1e-6  # before a last step, which squares it
_STEPS = 8  # with each replicate's own Jacobian, after which the ordinary solver takes over


@in_float64
def solve_replicates(
    model: Model,
    chunk: Chunk,
    theta: np.ndarray,
    counts: np.ndarray,
    varying: Mapping[Any, np.ndarray] | None = None,
) -> np.ndarray:
    """The root for each row of `counts`, or NaN. `varying` gives columns a version for each.

    From the whole sample's root, nearly all converge by Newton's steps taken together on the
    device. The few that do not are left to the ordinary solver.
    """
    program, varying = model.program, varying or {}
    axes = [0 if name in varying else None for name in model.columns]
    if (key := ("replicates", *axes)) not in program.compiled:
        kernel = functools.partial(summed, program, program.linearised)
        program.compiled[key] = program.jit(jax.vmap(kernel, (None, 0, axes, 0)))
    given, masses = {**chunk.columns, **varying}, counts * chunk.weight
    columns = [given[name].astype(spec.dtype, copy=False) for name, spec in model.columns.items()]
    needed = sum(array.nbytes for array in [*columns, masses])
    devices.require_room(needed, "The bootstrap", "Use method='multiplier', or the sandwich. ")
    columns, on_device = jax.device_put((columns, masses))

    def evaluate(thetas: np.ndarray) -> Point:
        sums = np.asarray(program.compiled[key](model.consts, thetas, columns, on_device))
        return Point.from_means(sums / masses.sum(axis=1)[:, None, None])

    with np.errstate(all="ignore"), quiet_blas():
        solver = Dense(evaluate, program.stages, _TOLERANCE)
        first = solver.at(np.tile(theta, (len(counts), 1)))
        # Such a resample lacks the rows that would identify some parameter.
        hopeless = first.condition > CONDITION_LIMIT
        last = damped_newton(solver, first._replace(finite=first.finite & ~hopeless), _STEPS)
        solved = last.has_converged(_TOLERANCE) & ~hopeless
    thetas = np.where(solved[:, None], last.theta + last.step, np.nan)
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
    is small, since with one Jacobian a theta that runs away can seem to converge.
    """
    others = 1 - np.eye(len(parts))
    remaining = (others @ [part.mass for part in parts])[:, None]

    def value_at(thetas: np.ndarray) -> np.ndarray:
        values = np.zeros(thetas.shape)
        for part, uses in zip(parts, others > 0, strict=True):
            values[uses] += total_of(model, part, Program.totals, thetas[uses])
        return np.asarray(values / remaining)

    with np.errstate(all="ignore"), quiet_blas():
        theta = _rough_root(model, parts)
        point = Point.from_means(np.tensordot(others / remaining, _sums(model, parts, theta), 1))
        first = newton_at(np.tile(theta, (len(parts), 1)), point, model.program.stages)
        last = reuse_jacobian(value_at, first, WITH_ONE_JACOBIAN)
        thetas, solved = last.theta + last.step, is_root(last, None, WITH_ONE_JACOBIAN)
    return np.where(solved[:, None], thetas, np.nan), thetas - (first.theta + first.step)


def _rough_root(model: Model, parts: list[MemoryRows]) -> np.ndarray:
    """Near enough to the root of all the rows that a Jacobian there serves for any part of them."""

    def value_at(theta: np.ndarray) -> np.ndarray:
        totals = [total_of(model, part, Program.total, theta) for part in parts]
        return np.asarray(np.sum(totals, axis=0) / sum(part.mass for part in parts))

    zeros = np.zeros(model.program.n_parameters)
    if model.program.traced.is_linear:
        return zeros
    held = np.cumsum([len(part.chunk) for part in parts])
    first = parts[: 1 + np.searchsorted(held, sample_size(len(zeros)) / 2)]
    sample = [starting_sample(part, len(zeros)) for part in first]
    means = _sums(model, sample, zeros).sum(axis=0) / sum(part.mass for part in sample)
    start = newton_at(zeros, Point.from_means(means), model.program.stages)
    last = reuse_jacobian(value_at, start.with_value(value_at(zeros)), ROUGH)
    return np.asarray(last.theta + last.step)


def _sums(model: Model, parts: Sequence[Rows], theta: np.ndarray) -> np.ndarray:
    """Those of psi, its square and its Jacobian, for each part."""
    return np.array([run_pass(model, one, linearised_sum(model, one, theta))[0] for one in parts])
