"""Splitting rows into folds that keep clusters whole and balance the instrument's arms."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest.data.dataset import Dataset, Pieces, extended
from mest.data.design import Design, is_zero_or_one
from mest.data.nesting import Levels, levels_with_effects
from mest.engine.passes.rows import Chunk
from mest.errors import InputError, listing, warn

_DEALS = 8191  # shuffled rounds before they repeat; a prime, to be out of step with any pattern
_ROUNDS_APART = 37  # at which one level's rows start, beyond those of the one before
_FEW_IN_AN_ARM = 3  # a level's clusters, below which holding one out distorts the level's effect
_WORTH_SPLITTING = 4  # rows to a cluster in a level, below which the level is simply rare
_MOST_CELLS = 50_000_000  # in a table of clusters by dummies
_TOLERABLE_THIN = 0.02  # the share of rows in such levels, up to which the bias is slight
_TOLERABLE_UNSEEN = 0.1  # and in levels that given folds hold whole
_MOST_PIECES = 200_000  # rows into which frequency weights are written out


class Strata(NamedTuple):
    """Levels within which rows are dealt to the folds."""

    name: str
    size: int
    level_of: Callable[[Chunk], np.ndarray]


_ONE_STRATUM = Strata("", 1, lambda chunk: np.zeros(len(chunk), int))


def with_folds(
    dataset: Dataset, count: int, seed: int, by_arm: bool = True, strata: Strata | None = None
) -> Dataset:
    """Add the column "fold". Clusters stay whole, unless rows are dealt within `strata`.

    `by_arm` balances "z". The copies of a row with a frequency weight are dealt one by one.
    """
    random = np.random.default_rng(seed)

    def arm_of(chunk: Chunk) -> np.ndarray:
        return chunk.columns["z"].astype(int) if by_arm else np.zeros(len(chunk), int)

    if not dataset.rows.cluster_counts or strata is not None:
        return _deal_rows(dataset, count, random, arm_of, strata or _ONE_STRATUM)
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


def _deal_rows(
    dataset: Dataset,
    count: int,
    random: np.random.Generator,
    arm_of: Callable[[Chunk], np.ndarray],
    strata: Strata,
) -> Dataset:
    """Deal each arm of each level in shuffled rounds, which needs only a count of the rows seen."""
    if count > dataset.rows.n:
        raise InputError(
            f"There are {count:,} folds for {dataset.rows.n:,.0f} rows. Use fewer folds."
        )
    deals = random.permuted(np.tile(np.arange(count), (2, _DEALS, 1)), axis=2)
    turns = deals.argsort(axis=2)

    def dealt(chunks: Iterator[Chunk]) -> Iterator[Pieces]:
        seen, met = np.zeros(2 * strata.size, int), np.zeros(strata.size, bool)
        for chunk in chunks:
            arm, copies = arm_of(chunk), chunk.count.astype(int)
            level = strata.level_of(chunk)
            new, cell = pd.unique(level[~met[level]]), 2 * level + arm
            # By the order in which levels are met, so that their codes do not matter.
            seen[2 * new] = seen[2 * new + 1] = (
                (met.sum() + np.arange(len(new))) * _ROUNDS_APART * count
            )
            met[new] = True
            after = seen[cell] + pd.Series(copies).groupby(cell).cumsum().to_numpy()
            seen += np.bincount(cell, copies, len(seen)).astype(int)
            if copies.max(initial=1) == 1:
                rounds, turn = np.divmod(after - 1, count)
                yield extended(chunk, {"fold": deals[arm, rounds % _DEALS, turn]}), None
                continue
            # How many of a cell's first so many copies each fold gets, after and before this row.
            rounds, turn = np.divmod([after, after - copies], count)
            so_far = rounds[..., None] + (turns[arm, rounds % _DEALS] < turn[..., None])
            shares = so_far[0] - so_far[1]
            source, fold = np.nonzero(shares)
            pieces = extended(chunk.take(source), {"fold": fold})
            yield replace(pieces, count=shares[source, fold].astype(float)), source

    return dataset.in_pieces(dealt)


def written_out(dataset: Dataset) -> Dataset:
    """Rows in memory with their frequency weights in small pieces, for folds inside a fold."""
    chunk = dataset.chunk
    copies = chunk.count.astype(int)
    most = np.inf if copies.sum() <= _MOST_PIECES else max(1, _MOST_PIECES // len(chunk))
    pieces = np.minimum(copies, most).astype(int)
    if pieces.max() == 1:
        return dataset
    source = np.arange(len(chunk)).repeat(pieces)
    number = np.arange(len(source)) - (pieces.cumsum() - pieces)[source]
    counts = (copies[source] + number) // pieces[source]
    made = replace(chunk.take(source), count=counts.astype(float))
    return dataset.in_pieces(lambda _: iter([(made, source)]))


def strata_for(dataset: Dataset, design: Design) -> Strata | None:
    """The levels within which to deal rows, or None to deal all rows, or whole clusters, alike.

    With a cluster held out, a level that lies in a few clusters would be unseen or one-armed.
    """
    every = levels_with_effects(dataset, design)
    if not dataset.rows.cluster_counts:
        return (
            _as_strata(every[0], np.ones(len(every[0].names), bool)) if dataset.groupings else None
        )
    _require_one_way(dataset)
    (clusters,) = dataset.rows.cluster_counts
    for number, levels in enumerate(every):
        if number == len(dataset.groupings) and len(levels.names) * clusters > _MOST_CELLS:
            break  # the dummies' levels then have many clusters each
        rows, ones = levels.by_cluster(dataset, lambda _: 1.0), levels.by_cluster(dataset, _arms)
        fewest = np.minimum((ones > 0).sum(axis=1), (rows - ones > 0).sum(axis=1))
        sizes, spanned = rows.sum(axis=1), (rows > 0).sum(axis=1)
        is_thin = np.where(ones.nnz, fewest, spanned) < _FEW_IN_AN_ARM
        is_thin &= sizes >= _WORTH_SPLITTING * spanned
        if sizes @ is_thin > _TOLERABLE_THIN * dataset.rows.n:
            return _as_strata(levels, is_thin | (number < len(dataset.groupings)))
    return None


def _arms(chunk: Chunk) -> np.ndarray:
    """A binary instrument, or zeros."""
    z = chunk.columns.get("z", np.zeros(len(chunk)))
    return z if z.ndim == 1 and is_zero_or_one(z) else np.zeros(len(chunk))


def _as_strata(levels: Levels, chosen: np.ndarray) -> Strata:
    """A stratum for each chosen level, and one for the other rows."""
    numbers = np.where(chosen, np.arange(len(chosen)) + 1, 0)

    def level_of(chunk: Chunk) -> np.ndarray:
        members, found = levels.members(chunk).tocoo(), np.zeros(len(chunk), int)
        np.maximum.at(found, members.row, numbers[members.col])
        return found

    names = dict.fromkeys(np.array(levels.names, object)[chosen])
    return Strata(listing(names, 3), len(chosen) + 1, level_of)


def check_levels_are_seen(dataset: Dataset, design: Design, name: str, count: int) -> None:
    """Object to given folds that hold levels whole, whose effects could not be learnt."""
    for number, levels in enumerate(levels_with_effects(dataset, design)):
        table = levels.by_group(dataset, lambda c: 1.0, lambda c: c.columns["fold"], count)
        unseen = table.sum(axis=1) * ((table > 0).sum(axis=1) == 1)
        if (share := min(1.0, unseen.sum() / dataset.rows.n)) <= _TOLERABLE_UNSEEN:
            continue
        names = listing(dict.fromkeys(np.array(levels.names, object)[unseen > 0]), 3)
        message = (
            f"{share:.0%} of rows are in levels of {names} that lie inside one fold of {name!r}, "
            "so the other folds cannot learn their effects. Give folds a number."
        )
        if number < len(dataset.groupings):
            raise InputError(message)
        warn(message)


def inner_folds(dataset: Dataset, rows: np.ndarray, count: int, seed: int) -> np.ndarray:
    """A fold for each of some rows in memory."""
    whole, random = dataset.chunk, np.random.default_rng(seed)
    units = pd.factorize(whole.clusters[0][rows])[0] if whole.clusters else np.arange(len(rows))
    arms = _arms(whole)[rows].astype(int)
    if units.max() + 1 == len(rows):
        folds, order = np.zeros(len(rows), int), random.random(len(rows))
        if dataset.has_pieces and whole.count.max() > 1:  # a row's pieces go to different folds
            assert dataset.positions is not None
            order = order[pd.factorize(dataset.positions[rows])[0]]
        folds[np.lexsort([order, arms])] = np.arange(len(rows)) % count
        return folds
    sizes = np.bincount(2 * units + arms, minlength=2 * (units.max() + 1)).reshape(-1, 2)
    return _deal_clusters(sizes, min(count, len(sizes)), random)[units]


def _require_one_way(dataset: Dataset) -> None:
    if len(dataset.rows.cluster_counts) > 1:
        raise InputError(
            "Folds cannot keep two kinds of cluster whole at once. Cluster in one way, or where "
            "the estimator allows it use folds=1."
        )


def _by_cluster(
    dataset: Dataset, level_of: Callable[[Chunk], np.ndarray], levels: int
) -> np.ndarray:
    """Each cluster's number of rows at each of some levels."""
    _require_one_way(dataset)
    size = dataset.rows.cluster_counts[0] * levels

    def count(chunk: Chunk) -> np.ndarray:
        codes = chunk.clusters[0] if chunk.clusters else np.zeros(0, int)
        return np.bincount(codes * levels + level_of(chunk).astype(int), chunk.count, size)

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
