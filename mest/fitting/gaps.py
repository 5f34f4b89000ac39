"""Values that are missing by design: outside a block's subset, or masked by psi itself."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.data.columns import absent
from mest.data.dataset import Dataset
from mest.data.table import Batch, Table
from mest.engine.memory import aligned_copy, take
from mest.engine.model import Model
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.passes.run import linearise, row_values
from mest.engine.tracing.comparisons import tests_for_nan
from mest.errors import InputError, listing

_SOME_ROWS = 2000


class Need(NamedTuple):
    """Some columns, and what says in which rows they are read; None for all."""

    columns: set[Name]
    inside: Callable[[Batch], np.ndarray] | None


class GapFiller:
    """Puts a valid value where one is missing but no block reads it, so that the row can stay."""

    def __init__(self, table: Table, needs: Callable[[], Sequence[Need]]) -> None:
        self._table, self._needs = table, functools.cache(needs)
        self._donors: dict[Name, Any] = {}

    def __call__(self, batch: Batch, names: Sequence[Name], read: Sequence[Name]) -> Batch:
        """A batch of the columns `read`, with the harmless gaps in some `names` filled."""
        gaps = {name: mask for name in names if (mask := absent(batch[name])) is not None}
        if not gaps:
            return batch
        columns = {name: batch.stored(name) for name in read}
        for name, is_missing in gaps.items():
            is_needed = np.zeros(len(batch), bool)
            for need in (need for need in self._needs() if name in need.columns):
                is_needed |= True if need.inside is None else need.inside(batch)
            if (is_missing & ~is_needed).any():
                donor = self._donor(name, batch, is_needed & ~is_missing)
                columns[name] = _filled(columns[name], is_missing & ~is_needed, donor)
        return Batch(columns, len(batch))

    def _donor(self, name: Name, batch: Batch, is_valid: np.ndarray) -> Any:
        """One value of a column, if possible from a row in which it is read."""
        if name not in self._donors and is_valid.any():
            self._donors[name] = _first(batch, name, is_valid)
        for other in () if name in self._donors else self._table.batches([name]):
            is_missing = absent(other[name])
            if len(other) and (is_missing is None or not is_missing.all()):
                has_value = np.ones(len(other), bool) if is_missing is None else ~is_missing
                self._donors[name] = _first(other, name, has_value)
                break
        if name not in self._donors:
            raise InputError(f"Column {name!r} is missing in every row.")
        return self._donors[name]


def _first(batch: Batch, name: Name, is_valid: np.ndarray) -> Any:
    values = batch.stored(name)
    return (values.iloc if isinstance(values, pd.Series) else values)[is_valid.argmax()]


def _filled(
    values: np.ndarray | pd.Series, where: np.ndarray, donor: Any
) -> np.ndarray | pd.Series:
    if not isinstance(values, pd.Series):
        return np.where(where.reshape(-1, *[1] * (values.ndim - 1)), donor, values)
    if isinstance(values.dtype, pd.CategoricalDtype) and donor not in values.cat.categories:
        values = values.cat.add_categories([donor])
    return values.mask(where, donor)


def rows_inside(subset: Model, theta: np.ndarray, columns: dict[Any, np.ndarray]) -> np.ndarray:
    """Whether each of some encoded rows is in a subset."""
    ones = np.ones(len(next(iter(columns.values()))))
    return np.asarray(row_values(subset, MemoryRows(Chunk(columns, ones, ones)), theta)[:, 0] != 0)


def require_masked(model: Model, dataset: Dataset, theta: np.ndarray) -> None:
    """Refuse NaN in the data that reaches psi's value or its derivative, naming the column."""

    def is_defined(chunk: Chunk) -> np.ndarray:
        point = linearise(model, MemoryRows(chunk), theta)
        return np.asarray(np.isfinite(point.scale) & np.isfinite(point.jacobian).all(axis=1))

    def at_fault(chunk: Chunk) -> set[Name]:
        columns = {name: chunk.columns[name] for name in model.columns if name in chunk.columns}
        gaps = {name: mask for name, v in columns.items() if (mask := absent(v)) is not None}
        filled = {name: _without_gaps(columns[name], mask) for name, mask in gaps.items()}

        def keeping(*names: Name) -> Chunk:
            kept = {**chunk.columns, **filled, **{name: columns[name] for name in names}}
            return Chunk(kept, chunk.weight, chunk.count)

        with np.errstate(all="ignore"):
            otherwise = is_defined(keeping()) if gaps else None
            return {name for name in gaps if (otherwise & ~is_defined(keeping(name))).any()}

    if names := dataset.reduce(at_fault, set.union):
        raise InputError(
            f"Missing values in column {listing(sorted(names, key=str))} reach psi or its "
            "derivative. Mask them with jnp.where, since 0 times NaN is NaN. Inside jax.grad, mask "
            "the column itself before it is used, as in jnp.where(seen, row[name], 1.0)."
        )


def _without_gaps(values: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    donor = np.ones(values.shape[1:]) if is_missing.all() else values[is_missing.argmin()]
    return aligned_copy(_filled(values, is_missing, donor))


def compared_while_missing(
    model: Model, columns: Mapping[Name, np.ndarray], theta: np.ndarray
) -> Name | None:
    """A column whose NaN a function takes for a number, since any comparison with NaN is false.

    The function then changes if a value is filled in, though it never asks whether one is missing.
    """
    for place, name in enumerate(model.columns):
        is_missing = absent(columns[name])
        if is_missing is None or is_missing.all():
            continue
        if tests_for_nan(model.program.traced.graph, place):
            continue
        places, known = np.flatnonzero(is_missing), columns[name][~is_missing]
        places = places[:: 1 + len(places) // _SOME_ROWS]
        some, ones = {k: take(columns[k], places) for k in model.columns}, np.ones(len(places))
        gaps = some[name]
        fills = gaps, known.min(axis=0), known.max(axis=0), np.resize(known, gaps.shape)
        filled = (some | {name: aligned_copy(np.where(np.isnan(gaps), f, gaps))} for f in fills)
        first, *others = (
            row_values(model, MemoryRows(Chunk(c, ones, ones)), theta) for c in filled
        )
        if any((np.isfinite(first) & (values != first)).any() for values in others):
            return name
    return None
