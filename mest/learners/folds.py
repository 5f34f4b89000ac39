"""Splitting rows into folds that keep clusters whole and balance the instrument's arms."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from mest.data.dataset import Dataset, extended
from mest.data.design import Design, is_zero_or_one
from mest.data.levels import clusters_per_level, groups_per_level, level_sizes
from mest.engine.rows import Chunk
from mest.errors import InputError, warn

_DEALS = 8191  # shuffled rounds before they repeat; a prime, to be out of step with any pattern
_FEW_IN_A_LEVEL = 5  # clusters, below which holding one out distorts the level's own effect
_MOST_CELLS = 50_000_000  # in a table of clusters by levels
_TOLERABLE_SHARE = 0.1  # of rows in levels of few clusters, up to which the bias is slight


def with_folds(
    dataset: Dataset, count: int, seed: int, by_arm: bool = True, by_row: bool = False
) -> Dataset:
    """Add the column "fold". Clusters stay whole unless `by_row`; `by_arm` balances "z"."""
    random = np.random.default_rng(seed)

    def arm_of(chunk: Chunk) -> np.ndarray:
        return chunk.columns["z"] if by_arm else np.zeros(len(chunk))

    if dataset.rows.cluster_counts and not by_row:
        sizes = _by_cluster(dataset, arm_of, 2)
        for arm in np.flatnonzero((sizes > 0).sum(axis=0) == 1):
            raise InputError(
                f"One cluster of {dataset.sampling.clusters[0]!r} holds every row in which the "
                f"instrument is {arm}. Its effect cannot be told from the instrument's, and no "
                "number of folds helps. The design needs several clusters in each arm."
            )
        fold_of = _deal_clusters(sizes, count, random)
        # The sample of files has no clusters; it only starts the solver, so any split will do.
        return dataset.with_columns(
            lambda c: {"fold": fold_of[c.clusters[0]] if c.clusters else np.arange(len(c)) % count}
        )
    # Each arm's rows are dealt in shuffled rounds, which needs no more than a count of rows seen.
    deals = random.permuted(np.tile(np.arange(count), (2, _DEALS, 1)), axis=2).reshape(2, -1)

    def dealt(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
        seen = [0, 0]
        for chunk in chunks:
            folds = np.zeros(len(chunk))
            for arm in 0, 1:
                rows = np.flatnonzero(arm_of(chunk) == arm)
                folds[rows] = deals[arm, (seen[arm] + np.arange(len(rows))) % deals.shape[1]]
                seen[arm] += len(rows)
            yield extended(chunk, {"fold": folds})

    return dataset.transformed(dealt)


def must_split_clusters(dataset: Dataset) -> bool:
    """Whether folds of whole clusters would leave absorbed levels with few rows to learn from."""
    if not (dataset.groupings and dataset.rows.cluster_counts):
        return False
    most = _TOLERABLE_SHARE * dataset.rows.n
    return any(
        sizes @ (clusters_per_level(dataset, factor) < _FEW_IN_A_LEVEL) > most
        for factor, sizes in level_sizes(dataset).items()
    )


def check_levels_are_seen(dataset: Dataset, name: str, count: int) -> None:
    """Refuse given folds that hold absorbed levels whole, whose effects could not be learnt."""
    for factor, sizes in level_sizes(dataset).items() if dataset.groupings else ():
        is_whole = groups_per_level(dataset, factor, lambda c: c.columns["fold"], count) == 1
        if (share := sizes @ is_whole / sizes.sum()) > _TOLERABLE_SHARE:
            raise InputError(
                f"{share:.0%} of rows are in levels of {factor.name!r} that lie inside one fold of "
                f"{name!r}, so the other folds cannot learn their effects. Give folds a number."
            )


def inner_folds(dataset: Dataset, rows: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A fold for each of some rows in memory."""
    whole, random = dataset.chunk, np.random.default_rng(seed)
    units = pd.factorize(whole.clusters[0][rows])[0] if whole.clusters else np.arange(len(rows))
    z = whole.columns.get("z", np.zeros(len(whole)))
    arms = z[rows].astype(int) if z.ndim == 1 and is_zero_or_one(z) else np.zeros(len(rows), int)
    if units.max() + 1 == len(rows):
        folds = np.zeros(len(rows), int)
        folds[np.lexsort([random.random(len(rows)), arms])] = np.arange(len(rows)) % count
        return folds
    sizes = np.bincount(2 * units + arms, minlength=2 * (units.max() + 1)).reshape(-1, 2)
    return _deal_clusters(sizes, min(count, len(sizes)), random)[units]


def _by_cluster(
    dataset: Dataset, level_of: Callable[[Chunk], np.ndarray], levels: int
) -> np.ndarray:
    """Each cluster's number of rows at each of some levels."""
    if len(dataset.rows.cluster_counts) > 1:
        raise InputError(
            "Folds cannot keep two kinds of cluster whole at once. Cluster in one way, or where "
            "the estimator allows it use folds=1."
        )
    size = dataset.rows.cluster_counts[0] * levels

    def count(chunk: Chunk) -> np.ndarray:
        codes = chunk.clusters[0] if chunk.clusters else np.zeros(0, int)
        return np.bincount(codes * levels + level_of(chunk).astype(int), minlength=size)

    return dataset.reduce(count).reshape(-1, levels)


def _deal_clusters(sizes: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Give each cluster, roughly from the largest down, to the fold that most lacks its arms."""
    if len(sizes) < count:
        raise InputError(f"{count} folds need at least {count} clusters; there are {len(sizes)}.")
    order = np.argsort(-sizes.sum(axis=1) * random.uniform(0.5, 1.5, len(sizes)))
    folds, shares = np.zeros(len(sizes), int), sizes / np.maximum(sizes.sum(axis=0), 1)
    held = np.zeros((count, 2))
    # The many small clusters need no such care, and are dealt round in order of their arms.
    careful, rest = order[:5000], order[5000:]
    for number, cluster in enumerate(careful):
        folds[cluster] = number if number < count else np.argmin(held @ shares[cluster])
        held[folds[cluster]] += shares[cluster]
    rest = rest[np.argsort(sizes[rest, 1] / sizes[rest].sum(axis=1), kind="stable")]
    folds[rest] = np.arange(len(rest)) % count
    return folds


def check_nesting(dataset: Dataset, key: str, design: Design) -> None:
    """Warn of a category whose levels have so few clusters that holding one out distorts them."""
    if not dataset.rows.cluster_counts:
        return
    for category in design.categories:
        size = len(category.columns) + 1
        if size * dataset.rows.cluster_counts[0] > _MOST_CELLS:  # so levels have many clusters
            continue

        def level_of(chunk: Chunk, columns: np.ndarray = category.columns) -> np.ndarray:
            return (chunk.columns[key][:, columns] @ np.arange(1, len(columns) + 1)).astype(int)

        rows = _by_cluster(dataset, level_of, size)
        thin = rows.sum(axis=0) @ ((rows > 0).sum(axis=0) < _FEW_IN_A_LEVEL) / rows.sum()
        if thin > _TOLERABLE_SHARE:
            warn(
                f"{thin:.0%} of rows are in levels, like {design.names[category.columns[0]]!r}, "
                f"that span fewer than {_FEW_IN_A_LEVEL} clusters. Folds keep clusters whole, so "
                "the models cannot adjust for those levels and the estimate may be badly biased. "
                "Use folds=1."
            )


def check_given_folds(dataset: Dataset, name: str, count: int) -> None:
    """Refuse a column of folds that splits a cluster."""
    if count < 2:
        raise InputError(f"The folds column {name!r} has one value; it needs two or more.")
    if dataset.rows.cluster_counts:
        split = (
            (_by_cluster(dataset, lambda c: c.columns["fold"], count) > 0).sum(axis=1) > 1
        ).sum()
        if split:
            raise InputError(
                f"The folds {name!r} split {split} clusters, so a model would see the cluster that "
                "it predicts. Give each cluster one fold, or pass a number of folds."
            )
