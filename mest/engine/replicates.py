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
from mest.engine.passes import Sum, linearise, run_pass
from mest.engine.pure import summed
from mest.engine.rows import Chunk, DeviceBlock, MemoryRows
from mest.engine.solver import find_root, quiet_blas
from mest.engine.stages import CONDITION_LIMIT
from mest.engine.stagewise import ILL_CONDITIONED, TOLERANCE, starting_sample
from mest.errors import MestError

_TOLERANCE = 1e-6  # before a last step, which squares it
_FULL_STEPS = 9  # with each replicate's own Jacobian, after which the solver takes over
_SHARED_STEPS = 40  # with the whole sample's Jacobian, which are cheap but converge linearly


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
def solve_subsets(model: Model, rows: MemoryRows, names: Names, members: np.ndarray) -> np.ndarray:
    """The root in each of some large subsets, one to a column of `members`; NaN if none is found.

    Passes are bound by memory traffic, so all the subsets share each one, and share one Jacobian.
    That says nothing of their own Jacobians, which the caller must know to be invertible.
    """
    zeros = np.zeros(model.program.n_parameters)
    theta = zeros
    if not model.program.traced.is_linear:  # for then it matters where the Jacobian is taken
        theta = find_root(model, starting_sample(rows, len(zeros)), zeros, names, None).theta
    masses = members * (rows.chunk.mass[:, None] / (rows.chunk.mass @ members))
    thetas, placed = np.tile(theta, (members.shape[1], 1)), dict[int, Any]()

    def weights(block: DeviceBlock) -> Any:
        if block.span.start not in placed:
            placed[block.span.start] = block.padded(masses[block.span])
        return placed[block.span.start]

    with np.errstate(all="ignore"), quiet_blas():
        shared = newton_at(theta, linearise(model, rows, theta), model.program.stages)
        thetas = thetas + shared.step
        for _ in range(_SHARED_STEPS):
            (values,) = run_pass(model, rows, Sum(model, "totals", thetas, weights))
            steps = -values @ shared.inverse.T
            thetas = thetas + steps
            if (solved := shared._replace(step=steps, value=values).within(TOLERANCE)).all():
                break
    return np.where(solved[:, None] & (shared.condition < ILL_CONDITIONED), thetas, np.nan)
