"""The one-step jackknife (hc3): each unit's Newton step with that unit left out.

The step is a series in powers of the unit's leverage. Leverages add up to the number of parameters,
so only a few units can be slow to converge, and those are solved directly.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row
from mest.engine.model import Model, in_float64, trace_model
from mest.engine.passes.blocks import CLUSTERS, WEIGHT
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.passes.run import linearise, row_values, run_pass
from mest.engine.variance.meat import WAY_SIGNS, ClusterSums, independent_rows
from mest.errors import IdentificationError

_SERIES_TERMS = 60  # enough for a leverage of 0.6; units with more are solved one by one
_NEGLIGIBLE = 1e-11  # a term of the series, beside the parameter's standard error
SOLE_SUPPORT = 1e-8  # one minus a leverage, below which the unit cannot be left out


@in_float64
def jackknife_cov(
    model: Model, scores: Model, rows: MemoryRows, theta: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """The sum over rows or clusters of shift shift', where (A - A_unit) shift = psi_unit."""
    inverse = inverse / rows.mass
    if not rows.cluster_counts:
        return _of_rows(model, scores, rows, theta, inverse)
    cov = np.zeros((len(theta), len(theta)))
    for way in range(len(rows.cluster_counts)):
        shifts = _cluster_shifts(model, scores, rows, theta, inverse, way)
        cov += WAY_SIGNS[way] * (shifts.T @ shifts)
    return cov


def _of_rows(
    model: Model, scores: Model, rows: MemoryRows, theta: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """One pass, in which each row sums its own series. One copy of a repeated row is left out."""
    meat = run_pass(scores, rows, independent_rows(scores, rows, theta))[0]
    negligible = _NEGLIGIBLE * np.sqrt(np.abs((inverse @ meat * inverse).sum(axis=1)))
    # A parameter whose variance is zero, or lost to rounding, holds no series up.
    negligible[negligible == 0] = np.inf

    def shift_and_flag(at: jax.Array, row: Row) -> jax.Array:
        def is_slow(term: jax.Array) -> jax.Array:
            return ~(jnp.abs(term) <= negligible).all()

        def add_term(state: Any) -> Any:
            count, term, total = state
            term = inverse @ jax.jvp(lambda t: model(t, row), (at,), (term,))[1] * row[WEIGHT]
            return count + 1, term, total + term

        first = inverse @ scores(at, row)
        _, term, total = jax.lax.while_loop(
            lambda state: (state[0] < _SERIES_TERMS) & is_slow(state[1] * row[WEIGHT]),
            add_term,
            (0, first, first),
        )
        slow = is_slow(term * row[WEIGHT])
        return jnp.append(jnp.where(slow, 0.0, total), slow)

    columns = model.columns | scores.columns | {WEIGHT: jax.ShapeDtypeStruct((), np.float64)}
    shifts = trace_model(shift_and_flag, len(theta), columns)
    (summed,) = run_pass(shifts, rows, independent_rows(shifts, rows, theta))
    cov, chunk = summed[:-1, :-1], rows.chunk
    if summed[-1, -1]:
        for place in np.flatnonzero(row_values(shifts, rows, theta, np.eye(len(summed))[:, -1:])):
            own = replace(chunk.take(np.array([place])), count=np.ones(1))
            shift = _solved_directly(model, scores, own, theta, inverse)
            cov += chunk.count[place] * np.outer(shift, shift)
    return cov


def _cluster_shifts(
    model: Model, scores: Model, rows: MemoryRows, theta: np.ndarray, inverse: np.ndarray, way: int
) -> np.ndarray:
    """Each term of the series takes one cheap pass."""

    def pulled_back(psi: Model, at: np.ndarray) -> np.ndarray:
        sums = ClusterSums(psi, rows, at, {way: 1.0})
        run_pass(psi, rows, sums)
        return np.asarray(sums.totals[0] @ inverse.T)

    def along_own_term(both: jax.Array, row: Row) -> jax.Array:
        at, terms = both[: len(theta)], both[len(theta) :].reshape(-1, len(theta))
        return jnp.asarray(jax.jvp(lambda t: model(t, row), (at,), (terms[row[CLUSTERS[way]]],))[1])

    term = pulled_back(scores, theta)
    columns = model.columns | {CLUSTERS[way]: jax.ShapeDtypeStruct((), np.int32)}
    along = trace_model(along_own_term, len(theta) + term.size, columns)
    shifts, negligible = term.copy(), _NEGLIGIBLE * np.sqrt((term**2).sum(axis=0))
    for _ in range(_SERIES_TERMS):
        term = pulled_back(along, np.append(theta, term))
        shifts += term
        slow = np.flatnonzero(~(np.abs(term) <= negligible).all(axis=1))
        if len(slow) <= 2:
            break
    for unit in slow:
        own = rows.chunk.take(np.flatnonzero(rows.chunk.clusters[way] == unit))
        shifts[unit] = _solved_directly(model, scores, own, theta, inverse)
    return shifts


def _solved_directly(
    model: Model, scores: Model, unit: Chunk, theta: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    own = MemoryRows(unit)
    rest = np.eye(len(theta)) - inverse @ linearise(model, own, theta).jacobian * own.mass
    if np.abs(np.linalg.eigvals(rest)).min() < SOLE_SUPPORT:
        raise sole_support()
    return np.linalg.solve(rest, inverse @ (unit.mass @ row_values(scores, own, theta)))


def sole_support() -> IdentificationError:
    """The error for a unit that cannot be left out."""
    return IdentificationError(
        "The jackknife (and so hc3) is undefined here: one row or cluster alone determines a "
        "parameter (a category with one member, or a dummy for each cluster). Give the clusters' "
        "effects in absorb=, drop that column, or use correction='hc1'."
    )
