"""What every user's psi goes through once its rows are loaded, whichever way it is fitted."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mest.binding.functions import Bound
from mest.binding.per_level import Place, slots_of
from mest.data.dataset import Dataset
from mest.engine.absorb.model import LevelModel
from mest.engine.absorb.proof import level_gap
from mest.engine.proof import Gap, dense_gap, proved
from mest.errors import warn

_SOME_ROWS = 20  # below which an array may match a column by chance


def vetted(
    bound: Bound, dataset: Dataset, start: np.ndarray, places: Sequence[Place] = ()
) -> Bound:
    """The psi, checked against plain JAX if that is due."""
    if not _is_due(bound):
        return bound
    _warn_if_rows_see_each_other(bound, dataset)
    gap: Gap = functools.partial(dense_gap, start)
    if places:
        levels = with_levels(bound, places, dataset)
        alpha = levels.spread_out(np.concatenate([place.start for place in places]))
        gap = functools.partial(level_gap, levels.slots, (start, alpha))
    model, checked = proved(bound.model, dataset.preview, gap)
    return replace(bound, model=model, checked=checked)


def _is_due(bound: Bound) -> bool:
    """mest's own functions are checked in its tests, so that users need not wait for it."""
    return bound.is_users and bool(bound.model.columns)


def with_levels(bound: Bound, places: Sequence[Place], dataset: Dataset) -> LevelModel:
    """A psi with the factor of each of its slots."""
    factors = {grouping.columns: grouping.factor for grouping in dataset.groupings}
    return LevelModel(bound.model, tuple(factors[place.columns] for place in slots_of(places)))


def _warn_if_rows_see_each_other(bound: Bound, dataset: Dataset) -> None:
    """Warn of a psi that closes over one of the data's own columns."""
    n, model = dataset.rows.n, bound.model
    if not dataset.rows.in_memory or len(bound.layout) > n / 4 or model.program.traced.has_indices:
        return
    for const in (c for c in model.consts if np.shape(c)[:1] == (n,) and n >= _SOME_ROWS):
        for name, column in dataset.chunk.columns.items():
            if column.shape == np.shape(const) and np.array_equal(column, const):
                warn(
                    f"psi closes over the whole column {name!r}, so each row's equations depend on "
                    "the other rows. The sandwich takes those as constants, so its standard "
                    "errors are wrong. Make each sum over rows a parameter, as the Cox recipe does."
                )
                return
