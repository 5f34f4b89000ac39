"""From a solution with level effects to an ordinary psi of beta alone, and its root."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row
from mest.engine.absorb.model import LevelModel, on_device
from mest.engine.absorb.solver import LevelRoot, find_level_root
from mest.engine.model import Model, Program, in_float64, trace_model
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Chunk, MemoryRows, Rows
from mest.engine.passes.run import Sum, run_pass
from mest.engine.solve import diagnosis
from mest.engine.solve.acceptance import Root, is_root
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.newton import newton_at
from mest.engine.variance.meat import ClusterSums, Variance
from mest.errors import MestError
from mest.tolerances import ACCEPTABLE, SUM_ROUNDING

_ATTEMPTS = 3  # each starts from the last, and so wins back what a far start cost in rounding
_CURVATURE_ROWS = 256  # enough to see whether a ratio is the same in every row
_UNEQUAL = 1e-6  # a difference between two such ratios that is more than rounding


@in_float64
def profiled(levels: LevelModel, found: LevelRoot) -> Model:
    """psi~ = psi_b - Gamma psi_a, with the effects held at their estimates."""
    p, reduction = levels.n_shared, found.reduction
    alpha, finite, gamma = map(on_device, (found.alpha, reduction.finite * 1.0, reduction.gamma))

    def psi(theta: jax.Array, row: Row) -> jax.Array:
        places = levels.places(row)
        values = levels(theta, alpha[places], finite[places], row)
        return values[:p] - sum(
            value * gamma[at] for value, at in zip(values[p:], places, strict=True)
        )

    return trace_model(psi, p, levels.columns)


@in_float64
def certified(
    levels: LevelModel, rows: Rows, found: LevelRoot, names: Names, variance: Variance
) -> tuple[LevelRoot, Model, Root]:
    """Take the meat of psi~, and accept the solution only if the step that it implies is nil."""
    passes, start = found.passes, found.reduction.point
    for _ in range(_ATTEMPTS):
        model, theta, reduction = profiled(levels, found), found.theta, found.reduction
        moments, outer = _moments_and_meat(model, rows, theta, variance)
        value, square = moments.T / rows.mass
        point = Point(value, np.sqrt(square), reduction.point.jacobian)
        meat = variance.meat(outer, rows, len(theta))
        with np.errstate(all="ignore"):
            last = newton_at(theta, point, levels.shared_stages)
            cancelled = np.abs(reduction.sums.into_shared).T @ np.abs(found.alpha)
            lost = SUM_ROUNDING * (reduction.terms @ np.abs(theta) + cancelled)
            last = last.with_rounding(lost)
            if is_root(last, meat, ACCEPTABLE):
                residual = float(last.size(last.step, ACCEPTABLE) * ACCEPTABLE)
                return found, model, Root.at(theta, last, point, meat, residual, passes + 1)
        found = find_level_root(levels, rows, (theta, found.alpha), names, keep_rows=True)
        passes += found.passes + 1
    raise diagnosis.explain(start, point, theta, names)


def _moments_and_meat(
    model: Model, rows: Rows, theta: np.ndarray, variance: Variance
) -> list[np.ndarray]:
    meat = variance.accumulator(model, rows, theta)
    if isinstance(meat, ClusterSums):  # which has the moments already
        (outer,) = run_pass(model, rows, meat)
        return [meat.moments, outer]
    return run_pass(model, rows, Sum(model, rows, Program.moments, theta), meat)


def solve_resamples(
    levels: LevelModel, chunk: Chunk, found: LevelRoot, names: Names, counts: np.ndarray
) -> np.ndarray:
    """beta for each row of `counts`, with the effects estimated afresh; or NaN."""
    thetas = np.full((len(counts), len(found.theta)), np.nan)
    start = found.theta, np.where(found.runaway == 0, found.alpha, 0.0)
    for number, count in enumerate(counts):
        rows = MemoryRows(replace(chunk, count=count, clusters=()))
        try:
            thetas[number] = find_level_root(levels, rows, start, names, 30, keep_rows=True).theta
        except MestError:
            continue
    return thetas


@in_float64
def feels_noise(levels: LevelModel, chunk: Chunk, found: LevelRoot) -> bool:
    """Whether noise in the effects biases beta, which is the incidental parameters problem.

    It does not if every equation that bends with an effect does so in one fixed proportion to its
    derivative, as in linear and Poisson models.
    """
    some = chunk.take(np.arange(0, len(chunk), max(1, len(chunk) // _CURVATURE_ROWS)))
    alpha, ones = jnp.asarray(found.alpha), jnp.ones(len(levels.slots))
    if levels.is_linear or levels.model.program.traced.reverse_only:
        return not levels.is_linear

    def first_and_second(row: Row) -> Any:
        def derivative(own: jax.Array) -> jax.Array:
            return jax.jvp(lambda at: levels(found.theta, at, ones, row), (own,), (ones,))[1]

        return jax.jvp(derivative, (alpha[levels.places(row)],), (ones,))

    columns = {name: some.columns[name].astype(s.dtype) for name, s in levels.columns.items()}
    derivatives, bends = map(np.nan_to_num, jax.jit(jax.vmap(first_and_second))(columns))
    p, curved = levels.n_shared, bends.any(axis=0)
    own = derivatives[:, p:].ravel()
    proportion = own @ bends[:, p:].ravel() / (own @ own)
    excess = np.abs(bends - proportion * derivatives).sum(axis=0)
    return bool((curved & (excess > _UNEQUAL * np.abs(bends).sum(axis=0))).any())
