"""Joining the parts of a table, each of which has its own list of a category's levels."""

from __future__ import annotations

import graphlib
import itertools
from collections.abc import Sequence
from typing import Any

import pandas as pd


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The frames one below another, with their categories still categories."""
    whole = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    for name in whole:
        if (dtype := all_levels([frame[name].dtype for frame in frames])) is not None:
            whole[name] = whole[name].astype(object).astype(dtype)
    return whole


def all_levels(dtypes: Sequence[Any]) -> pd.CategoricalDtype | None:
    """The type of a category that comes in parts. It is ordered only if they fix one order."""
    if not all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        return None
    distinct = list(dict.fromkeys(dtypes))
    levels = list(dict.fromkeys(level for dtype in distinct for level in dtype.categories))
    lists = [dtype.categories for dtype in distinct if dtype.ordered]
    if lists and (order := _only_order(levels, lists)) is not None:
        return pd.CategoricalDtype(order, ordered=True)
    return pd.CategoricalDtype(levels, ordered=False)


def _only_order(levels: list[Any], lists: Sequence[pd.Index]) -> list[Any] | None:
    """The order that agrees with every list, unless there are several or none."""
    neighbours = {pair for listed in lists for pair in itertools.pairwise(listed)}
    sorter = graphlib.TopologicalSorter[Any](dict.fromkeys(levels, ()))
    for lower, higher in neighbours:
        sorter.add(higher, lower)
    try:
        order = list(sorter.static_order())
    except graphlib.CycleError:
        return None
    return order if neighbours.issuperset(itertools.pairwise(order)) else None
