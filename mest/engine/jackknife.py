"""The one-step jackknife (hc3): each unit's Newton step with that unit left out."""

from __future__ import annotations

import jax
import numpy as np

from mest.engine.meat import WAY_SIGNS, add_by_group
from mest.engine.model import Model, in_float64, trace_model
from mest.engine.passes import linearise, row_values
from mest.engine.rows import Chunk, MemoryRows, aligned_copy
from mest.errors import IdentificationError

_SERIES_TERMS = 60  # enough for a leverage of 0.6; units with more are solved one by one
_SHIFT = ("jackknife", "shift")  # a column name that no table has
_NEGLIGIBLE = 1e-13  # a term of the series, beside the parameter's standard error
SOLE_SUPPORT = 1e-8  # one minus a leverage, below which the unit cannot be left out


@in_float64
def jackknife_cov(
    model: Model, scores: Model, rows: MemoryRows, theta: np.ndarray, inverse: np.ndarray
) -> np.ndarray:
    """The sum over rows or clusters of shift shift', where (A - A_unit) shift = psi_unit."""
    chunk = rows.chunk
    values = row_values(scores, rows, theta)
    if not chunk.clusters:
        # One copy of a repeated row is left out at a time.
        units = np.arange(len(chunk))
        shifts = _shifts(model, chunk, theta, inverse, values, chunk.weight / rows.mass, units)
        return np.asarray(shifts.T @ (shifts * chunk.count[:, None]))
    cov = np.zeros((len(theta), len(theta)))
    for sign, units in zip(WAY_SIGNS, chunk.clusters, strict=False):
        shifts = _shifts(model, chunk, theta, inverse, values, chunk.mass / rows.mass, units)
        cov += sign * (shifts.T @ shifts)
    return cov


def _shifts(
    model: Model,
    chunk: Chunk,
    theta: np.ndarray,
    inverse: np.ndarray,
    values: np.ndarray,
    share: np.ndarray,
    units: np.ndarray,
) -> np.ndarray:
    """Sum the series in powers of the leverage, which takes one cheap pass a term.

    Leverages add up to p, so only a few units can be slow to converge; those are solved directly.
    """

    def pulled_back(per_row: np.ndarray) -> np.ndarray:
        totals = np.zeros((units.max() + 1, per_row.shape[1]))
        add_by_group(totals, units, per_row * share[:, None])
        return np.asarray(totals @ inverse.T)

    along = trace_model(
        lambda at, row: jax.jvp(lambda t: model(t, row), (at,), (row[_SHIFT],))[1],
        len(theta),
        {**model.columns, _SHIFT: jax.ShapeDtypeStruct(theta.shape, np.float64)},
    )
    first = term = pulled_back(values)
    shifts = first.copy()
    negligible = _NEGLIGIBLE * np.sqrt((first**2).sum(axis=0))
    for _ in range(_SERIES_TERMS):
        columns = {**chunk.columns, _SHIFT: aligned_copy(term[units])}
        with_shift = MemoryRows(Chunk(columns, chunk.weight, chunk.count))
        term = pulled_back(row_values(along, with_shift, theta))
        shifts += term
        slow = np.flatnonzero(~(np.abs(term) <= negligible).all(axis=1))
        if len(slow) <= 2:
            break
    for unit in slow:
        members = np.flatnonzero(units == unit)
        own = MemoryRows(Chunk(chunk.take(members).columns, share[members], np.ones(len(members))))
        rest = np.eye(len(theta)) - inverse @ linearise(model, own, theta).slope * own.mass
        if np.abs(np.linalg.eigvals(rest)).min() < SOLE_SUPPORT:
            raise sole_support()
        shifts[unit] = np.linalg.solve(rest, first[unit])
    return shifts


def sole_support() -> IdentificationError:
    """The error for a unit that cannot be left out."""
    return IdentificationError(
        "The jackknife (and so hc3) is undefined here: one row or cluster alone determines a "
        "parameter (a category with one member, or a dummy for each cluster). Give the clusters' "
        "effects in absorb=, drop that column, or use correction='hc1'."
    )
