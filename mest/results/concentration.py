"""How much of a variance rests on a few rows or clusters, and what to say if much does."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np

from mest.data.dataset import Dataset
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.errors import MestWarning, listing, warn
from mest.process import filtering, quiet_blas
from mest.results.estimates import Estimates

# Clusters below which the interval is too short. Under hc0, 30 equal ones give 93% coverage.
ENOUGH_CLUSTERS = 30
_FEW = {"hc0": ENOUGH_CLUSTERS, "hc1": ENOUGH_CLUSTERS, "hc3": 12, "jackknife": 0}
_FEW_EFFECTIVE = 20
_TOO_FEW_FOR_ANY = 5.5  # effective clusters among many, below which the jackknife covers under 92%
_DOMINANT = 0.3  # of a variance
_BY_CHANCE = 1e-3  # the chance that one of some equal units is called dominant
_MANY = 60  # units, from which on the share that has that chance is under `_DOMINANT`
_ACCOUNTED_FOR = 0.8  # of the variance in files, by their sample, leaving no room for one such row
_MOST_CLUSTERS = 2000  # up to which a plain fit is worth another pass
_MOST_NAMED = 12  # parameters, up to which any one of them may be the target


class Concentration(NamedTuple):
    """For rows, or for one way of clustering. Each array has an entry for each estimate.

    Attributes:
        way: The clusters' column, or None for rows.
        units: The number of rows or clusters.
        share: The largest unit's share of the variance.
        largest: That unit's label.
        effective: The number of equal clusters that would estimate the variance as well.
        if_independent: The same, were the rows of a cluster independent.
    """

    way: Any
    units: float
    share: np.ndarray
    largest: list[Any]
    effective: np.ndarray
    if_independent: np.ndarray


def concentration(estimates: Estimates) -> list[Concentration]:
    """One for each way of clustering, or one for rows. It takes a pass."""
    lineage = estimates._lineage
    if lineage is None or not (np.diag(estimates._cov) > 0).any():
        return []
    dataset = lineage.dataset

    def influence(chunk: Chunk) -> np.ndarray:
        whole = dataset.rows
        rows = dataset.preview if whole.in_memory else MemoryRows(chunk, length=whole.length)
        return lineage.sandwich.influence(rows, lineage.jacobian, whole.n / whole.mass)

    with np.errstate(all="ignore"), quiet_blas():
        if dataset.rows.cluster_counts:
            return _of_clusters(dataset, influence)
        return [_of_rows(dataset, influence, np.diag(estimates._cov))]


class _Largest(NamedTuple):
    """Some rows' squared influences: the total, and the largest with its place."""

    length: int
    copies: float
    total: np.ndarray
    square: np.ndarray
    place: np.ndarray

    def then(self, later: _Largest) -> _Largest:
        return _Largest(
            length=self.length + later.length,
            copies=self.copies + later.copies,
            total=self.total + later.total,
            square=np.maximum(self.square, later.square),
            place=np.where(later.square > self.square, self.length + later.place, self.place),
        )


def _of_rows(dataset: Dataset, influence: Any, variances: np.ndarray) -> Concentration:
    n = dataset.rows.n

    def largest(chunk: Chunk) -> _Largest:
        squares = influence(chunk) ** 2
        place = squares.argmax(axis=0) if len(chunk) else np.zeros(len(variances), int)
        top = squares.max(axis=0, initial=0.0)
        return _Largest(len(chunk), chunk.count.sum(), chunk.count @ squares, top, place)

    def leaves_room(sample: _Largest) -> bool:
        typical = (sample.total - sample.square) / sample.copies
        return bool((typical < _ACCOUNTED_FOR * n * variances).any())

    found = dataset.screen(largest, leaves_room, _Largest.then)
    labels = [f"number {place + 1:,} of those used" for place in found.place]
    if dataset.positions is not None and dataset.table.in_memory:
        labels = [repr(label) for label in dataset.input_index[dataset.positions[found.place]]]
    share, every = found.square / (found.total * n / found.copies), np.full(len(variances), n)
    return Concentration(None, n, share, labels, every, every)


def _of_clusters(dataset: Dataset, influence: Any) -> list[Concentration]:
    counts = dataset.rows.cluster_counts[:2]

    def powers(chunk: Chunk) -> np.ndarray:
        """Each cluster's sums of the influence to the powers 0, 1, 2 and 4."""
        values = influence(chunk).T
        ways = chunk.clusters or [np.zeros(0, int)] * len(counts)
        parts = [[chunk.count * v**power for v in values] for power in (0, 1, 2)]
        parts.append([square**2 / chunk.count for square in parts[2]])
        by_way = [
            [[np.bincount(codes, v, count) for v in part] for part in parts]
            for codes, count in zip(ways, counts, strict=False)
        ]
        return np.concatenate(by_way, axis=2, dtype=float)

    found = []
    for way, sums in enumerate(np.split(dataset.reduce(powers), np.cumsum(counts)[:-1], axis=2)):
        squares = sums[1] ** 2
        found.append(
            Concentration(
                dataset.sampling.clusters[way],
                counts[way],
                squares.max(axis=1) / squares.sum(axis=1),
                list(map(repr, dataset.cluster_labels[way][squares.argmax(axis=1)].tolist())),
                *_effective(*sums),
            )
        )
    return found


def _effective(
    rows: np.ndarray, total: np.ndarray, second: np.ndarray, fourth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(sum of v)^2 / sum of v^2, for v each cluster's expected part of the variance.

    This is the number of Carter, Schnepel and Steigerwald (2017). v comes from the rows' own
    squares, since a cluster's total is small just when that cluster has most say. It grows with
    the correlation within clusters, which is estimated as by Imbens and Kolesar (2016).
    """

    def summed(values: np.ndarray) -> np.ndarray:
        return np.asarray(values.sum(axis=1, keepdims=True))

    # Products of different rows alone, so that heavy tails do not pass for unequal clusters.
    squared = (second**2 - fourth) * rows / np.maximum(rows - 1, 1)
    squared = np.where(rows > 1, squared, (summed(second) / summed(rows)) ** 2)
    correlation = (summed(total**2) - summed(second)) / summed(second * (rows - 1))

    def number(inflation: float | np.ndarray) -> np.ndarray:
        found = summed(second * inflation) ** 2 / summed(squared.clip(0) * inflation**2)
        return np.fmin(found[:, 0], rows.shape[1])

    return number(1 + np.nan_to_num(correlation).clip(0, 1) * (rows - 1)), number(1.0)


def warn_of_few_clusters(dataset: Dataset, correction: str) -> bool:
    """Warn if the clusters are few however equal they are, and say whether they are."""
    ways = zip(dataset.sampling.clusters, dataset.rows.cluster_counts, strict=False)
    few = [(name, count) for name, count in ways if count < _FEW[correction]]
    remedy = "Use correction='jackknife'"
    if len(dataset.sampling.clusters) > 1 and dataset.groupings:  # which that would refuse
        remedy += ", and with it cluster in one way or give the absorbed columns as covariates"
    for name, count in few:
        warn(
            f"{name!r} has only {count} clusters, and with few clusters intervals are too short. "
            f"{remedy}."
        )
    return bool(few)


def warn_of_unequal_clusters(
    found: Concentration, labels: Any, correction: str, warned: bool
) -> None:
    """Warn of estimates that rest on few of the clusters. `warned` is of the clusters' count."""
    is_thin = found.if_independent < min(_TOO_FEW_FOR_ANY, found.units / 2)
    is_few = found.effective < (_FEW_EFFECTIVE if correction in ("hc0", "hc1") else 0)
    if found.way is None or not (is_thin.any() or (is_few.any() and not warned)):
        return
    which, number = (is_thin, found.if_independent) if is_thin.any() else (is_few, found.effective)
    remedy = "Use correction='jackknife'."
    if is_thin.any():
        remedy = "There is no remedy in the variance: the design needs more such clusters."
    warn(
        f"The estimate for {listing(labels[which])} rests on effectively {number[which].min():.1f} "
        f"of the {found.units:,} clusters of {found.way!r}, because they are unequal or an arm has "
        f"few of them. With few clusters intervals are too short. {remedy}"
    )


def _dominant_share(units: float) -> float:
    """By Cochran's (1941) test of the largest of some variances, but never under `_DOMINANT`."""
    if units >= _MANY:
        return _DOMINANT
    from scipy.special import betainccinv

    return max(_DOMINANT, float(betainccinv(0.5, (units - 1) / 2, _BY_CHANCE / units)))


def warn_of_dominant_unit(found: Concentration, labels: Any, effective_rows: float) -> None:
    """Warn if one row or cluster holds more of a variance than chance would give it."""
    worst = int(np.argmax(np.nan_to_num(found.share)))
    if found.share[worst] > _dominant_share(min(found.units, max(effective_rows, 2))):
        unit = "row" if found.way is None else "cluster"
        warn(
            f"One {unit}, {found.largest[worst]}{'' if found.way is None else f' of {found.way!r}'}"
            f", holds {found.share[worst]:.0%} of the variance of the estimate for "
            f"{labels[worst]!r}, so that estimate and its interval hang on it. Check its values, "
            f"and compare a fit without that {unit}. If its covariates are extreme, model them "
            "more flexibly, as by a spline."
        )


def check_clusters_of_fit(fit: Estimates, correction: str, is_counted: bool = False) -> None:
    """The warnings for a plain fit. Among many parameters, most may be dummies and no target.

    `is_counted` says that any warning of few clusters has been given already.
    """
    assert fit._lineage is not None
    dataset = fit._lineage.dataset
    with filtering("ignore", MestWarning) if is_counted else contextlib.nullcontext():
        warned = warn_of_few_clusters(dataset, correction)
    if not 0 < min(dataset.rows.cluster_counts, default=0) <= _MOST_CLUSTERS:
        return
    places = np.flatnonzero(np.diag(fit._cov) > 0)
    spaced = np.linspace(0, len(places) - 1, min(len(places), _MOST_NAMED))
    some = places[spaced.round().astype(int)]
    if not len(some):
        return
    for found in concentration(fit.take(some)):
        labels = fit.labels[some]
        if len(some) < len(places):
            effective, if_independent = (v.max(keepdims=True) for v in found[-2:])
            found = found._replace(effective=effective, if_independent=if_independent)
            labels = np.array(["any parameter"], object)
        warn_of_unequal_clusters(found, labels, correction, warned)
