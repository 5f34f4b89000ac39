"""Clusters that are too fine for the effects in the model."""

from __future__ import annotations

import numpy as np

from mest.aliases import Name
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.data.nesting import Levels, levels_with_effects
from mest.engine.passes.rows import Chunk
from mest.errors import listing, warn
from mest.results.concentration import ENOUGH_CLUSTERS

_TOLERABLE_LOSS = 0.15  # of the variance, at which intervals cover 93%
_CLUSTERED = 2.0  # the instrument's variance between clusters, over what chance would give


def check_effects_above_clusters(dataset: Dataset, design: Design, can_refit: bool) -> None:
    """Warn where each hospital has its own effect and holds only a few clusters, its surgeons.

    With m clusters to a level, the level's effect takes 1 / m of their variance out of the
    residuals. That matters if the instrument goes by cluster. `can_refit` says that the jackknife
    would estimate the effects anew without each cluster.
    """
    if len(dataset.rows.cluster_counts) != 1:
        return
    (count,), (way,) = dataset.rows.cluster_counts, dataset.sampling.clusters
    for levels in levels_with_effects(dataset, design):
        could_lose = len(levels.names) > _TOLERABLE_LOSS / 2 * count and set(levels.names) != {way}
        if could_lose and (names := _at_fault(dataset, levels)):
            coarser = repr(names[0]) if len(names) == 1 else "the column that they were made from"
            remedy = f"Cluster by {coarser} instead."
            if can_refit and min(map(list(levels.names).count, names)) + 1 < ENOUGH_CLUSTERS:
                remedy = "Use correction='jackknife'; those levels are too few to cluster by."
            warn(
                f"The levels of {listing(names, 4)} each have their own effect and hold only a few "
                f"clusters of {way!r}. Those effects take up much of the clusters' variation, so "
                f"intervals are too short. {remedy}"
            )
            return


def warn_of_clustering_by_running(dataset: Dataset, running: Name | None) -> bool:
    """Warn of clusters that are the values of a discrete running variable, and say if they are."""
    ways = zip(dataset.sampling.clusters, dataset.rows.cluster_counts, strict=False)
    if not any(name == running and 2 * count < dataset.rows.n for name, count in ways):
        return False
    warn(
        f"Do not cluster by the running variable {running!r}. That does not allow for the line's "
        "misfit, and often makes the standard error far too small (Kolesar and Rothe, 2018). Leave "
        "it out of cluster=."
    )
    return True


def _at_fault(dataset: Dataset, levels: Levels) -> list[str]:
    """The columns whose levels take up too much of the clusters' variation."""

    def instrument(chunk: Chunk) -> np.ndarray:
        z = chunk.columns["z"]
        return z if z.ndim == 1 else z[:, 0]

    def moments(chunk: Chunk) -> np.ndarray:
        return np.array([chunk.count @ instrument(chunk) ** k for k in range(3)])

    table = levels.by_cluster(dataset, lambda _: 1.0).tocoo()
    level, cluster, rows = table.row, table.col, table.data
    in_level = np.bincount(level, rows)[level]
    in_cluster = dataset.reduce(lambda chunk: _sizes(chunk, table.shape[1]))[cluster]
    loss = rows * (rows / in_level) * (rows / in_cluster) * (rows < in_level) / dataset.rows.n
    if loss.sum() <= _TOLERABLE_LOSS:
        return []
    n, first, second = dataset.reduce(moments)
    total = levels.by_cluster(dataset, instrument)[level, cluster]
    gaps = total - rows * np.bincount(level, total)[level] / in_level
    by_chance = rows * (1 - rows / in_level) * (second / n - (first / n) ** 2)
    if loss @ gaps**2 <= _CLUSTERED * (loss @ by_chance):
        return []
    by_name: dict[str, float] = {}
    for name, lost in zip(levels.names, np.bincount(level, loss, len(levels.names)), strict=True):
        by_name[name] = by_name.get(name, 0.0) + lost
    ranked = sorted(by_name, key=by_name.__getitem__, reverse=True)
    return ranked[:1] if by_name[ranked[0]] > loss.sum() / 2 else ranked


def _sizes(chunk: Chunk, count: int) -> np.ndarray:
    codes = chunk.clusters[0] if chunk.clusters else np.zeros(0, int)
    return np.bincount(codes, chunk.count, count).astype(float)
