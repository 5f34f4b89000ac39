"""Counting the rows in each level of a dataset's factors, and dropping levels that say nothing."""

from __future__ import annotations

import functools
import operator
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mest.data.dataset import Dataset
from mest.engine.absorb.model import Factor
from mest.engine.absorb.sums import cross_table
from mest.engine.absorb.within import indicators, level_effects
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.errors import InputError, listing

SINGLETONS = "alone in their level"

_CACHED_LEVELS = (
    20_000  # beyond which sums by level miss the cache, unless rows come level by level
)


def factors_of(dataset: Dataset) -> list[Factor]:
    """A dataset's factors."""
    return [grouping.factor for grouping in dataset.groupings]


def totals_by_level(
    dataset: Dataset, values: Callable[[Chunk], Sequence[np.ndarray]]
) -> dict[Factor, np.ndarray]:
    """For each factor, a row of sums by level for each of some values. It takes one pass."""
    factors = factors_of(dataset)

    def sums(chunk: Chunk) -> np.ndarray:
        return np.block(
            [[np.bincount(chunk.columns[f.key], v, f.size) for f in factors] for v in values(chunk)]
        ).astype(float)

    parts = np.split(dataset.reduce(sums), np.cumsum([f.size for f in factors])[:-1], axis=1)
    return dict(zip(factors, parts, strict=True))


def level_sizes(dataset: Dataset) -> dict[Factor, np.ndarray]:
    """The number of rows in each level, counting frequency weights."""
    if "sizes" not in dataset.known:
        found = totals_by_level(dataset, lambda chunk: [chunk.count])
        dataset.known["sizes"] = {factor: sums[0] for factor, sums in found.items()}
    return dict(dataset.known["sizes"])


def clusters_per_level(dataset: Dataset, factor: Factor, way: int = 0) -> np.ndarray:
    """The number of clusters that each level's rows lie in."""
    shape = factor.size, dataset.rows.cluster_counts[way]

    def table(chunk: Chunk) -> object:
        codes = chunk.clusters[way] if len(chunk) else np.zeros(0, int)
        return cross_table(chunk.columns[factor.key], codes, chunk.count, shape)

    if (key := ("clusters", factor, way)) not in dataset.known:
        dataset.known[key] = np.diff(dataset.reduce(table, operator.add).indptr)
    return np.asarray(dataset.known[key])


def nested_factors(dataset: Dataset) -> list[Factor]:
    """The factors each of whose levels lies inside one cluster, in one of the ways."""
    ways = dataset.sampling.clusters
    return [
        grouping.factor
        for grouping in dataset.groupings
        if any(name in grouping.columns for name in ways)
        or any(clusters_per_level(dataset, grouping.factor, w).max() <= 1 for w in range(len(ways)))
    ]


def free_effects(dataset: Dataset) -> dict[Factor, int]:
    """What each factor adds to hc1's k: its levels but one, or none if it is nested in clusters."""
    nested = nested_factors(dataset)
    return {
        f: 0 if f in nested else int((n > 0).sum()) - 1 for f, n in level_sizes(dataset).items()
    }


def without_levels(dataset: Dataset, which: Mapping[Factor, np.ndarray], reason: str) -> Dataset:
    """The rows outside some levels, with a count of those left out for this reason."""
    sizes = level_sizes(dataset)
    for factor in (f for f, mask in which.items() if not sizes[f][~mask].any()):
        raise InputError(
            f"No rows are left once those {reason} are dropped, so there is nothing to compare "
            f"within the levels of {factor.name!r}. Use a coarser factor."
        )

    def is_inside(chunk: Chunk) -> np.ndarray:
        return np.any([mask[chunk.columns[f.key]] for f, mask in which.items()], axis=0)

    return without_rows(dataset, is_inside, reason)


def without_rows(dataset: Dataset, which: Callable[[Chunk], np.ndarray], reason: str) -> Dataset:
    """The rows outside a mask, with a count of those left out for this reason."""
    kept = dataset.where(lambda chunk: ~which(chunk))
    if kept.rows.n < 2:
        names = listing(factor.name for factor in factors_of(dataset))
        raise InputError(f"No rows are left once those {reason} of {names} are dropped.")
    lost = Counter({reason: round(dataset.rows.n - kept.rows.n)})
    return replace(kept, left_out=Counter(dataset.left_out) + lost)


def without_singletons(dataset: Dataset) -> Dataset:
    """Drop each row that is alone in a level, until none is. Its effect would fit it exactly."""
    while dataset.groupings:
        alone = {factor: sizes == 1 for factor, sizes in level_sizes(dataset).items()}
        if not any(mask.any() for mask in alone.values()):
            break
        dataset = without_levels(dataset, alone, SINGLETONS)
    return dataset


def ready_for_passes(dataset: Dataset) -> Dataset:
    """Without singletons; and level by level, if a factor is large and the order is free."""
    if not (dataset.groupings and dataset.rows.in_memory):
        return without_singletons(dataset)
    chunk, factors = dataset.chunk, factors_of(dataset)
    # The codes alone say which rows to take, so that the other columns are copied only once.
    codes = {factor.key: chunk.columns[factor.key] for factor in factors}
    light = MemoryRows(Chunk(codes, chunk.weight, chunk.count))
    kept = without_singletons(replace(dataset, rows=light, positions=np.arange(len(chunk))))
    chosen, largest = kept.positions, max(factors, key=lambda factor: factor.size)
    assert chosen is not None
    if largest.size > _CACHED_LEVELS and not dataset.sampling.is_serial:
        chosen = chosen[indicators(kept.chunk, [largest]).tocsc().indices]
    elif len(chosen) == len(chunk):
        return dataset
    return replace(dataset.take(chosen), left_out=kept.left_out, known=kept.known)


def _side_by_side(keys: Sequence[str], chunk: Chunk) -> np.ndarray:
    return np.column_stack([chunk.columns[key] for key in keys])


def within_levels(dataset: Dataset, keys: Sequence[str]) -> Dataset:
    """The rows with the level effects regressed out of some columns, whose means are kept."""
    factors, columns = factors_of(dataset), dataset.preview.chunk.columns
    ends = np.cumsum([np.prod(columns[key].shape[1:], dtype=int) for key in keys])
    values = functools.partial(_side_by_side, keys)

    effects = level_effects(dataset.rows, factors, values, ends[-1])
    masses = totals_by_level(dataset, lambda chunk: [chunk.mass])
    means = np.concatenate([mass[0] for mass in masses.values()]) @ effects / dataset.rows.mass

    def residuals(chunk: Chunk) -> dict[str, np.ndarray]:
        left = values(chunk) - indicators(chunk, factors) @ effects + means
        parts = zip(keys, np.split(left, ends[:-1], axis=1), strict=True)
        return {key: part.reshape(chunk.columns[key].shape) for key, part in parts}

    return dataset.with_columns(residuals)
