"""Whether the instrument's arms have counterparts in one another."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest.engine.passes.rows import Chunk
from mest.errors import InputError, warn
from mest.study.columns import Columns
from mest.tolerances import SAME_VALUE

if TYPE_CHECKING:
    from mest.study.study import Study

EXTREME_PROPENSITY = 0.02  # a row beyond this has fewer than one counterpart in fifty
TOLERATED_SHARE = 0.01  # of rows that may be so extreme, as some are in any large sample
LARGEST_INVERSE_WEIGHT = 100  # beyond which one row can move the estimate by itself
# The bins in which the propensity is compared with the instrument's mean; finer where it matters.
_CALIBRATION_EDGES = np.array([0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.95, 0.98])
# A fault may be spread over neighbours, so each run of up to three bins is also taken as one.
_RUNS = np.column_stack(
    [np.isin(range(12), range(first, first + n)) for n in (1, 2, 3) for first in range(13 - n)]
)
_MATTERS = 0.05  # the share of rows that must be in such a bin, if the weights are bounded
_BADLY = 2.0  # the factor by which the odds in a bin must be off
_SURELY = 4.0  # and the standard errors
_BIN_EDGES = np.linspace(0, 1, 51)


def check_overlap(study: Study, inverse_weights: bool, remedy: str | None) -> None:
    """Warn if many rows, or any row that inverse weights would inflate, lack counterparts.

    Without a `remedy` that has been said already, and only the calibration is checked.
    """
    if (name := study.propensity) is None:
        raise InputError("No nuisance for a binary instrument has been fitted; use fit.study.")
    clip = study._fitted.models[name].clip  # a wide one hides how extreme a propensity is

    def counts(rows: Columns) -> np.ndarray:
        e, count = rows[name], rows["count"]
        is_extreme = np.minimum(e, 1 - e) < max(EXTREME_PROPENSITY, clip * (1 + SAME_VALUE))
        is_inflated = np.where(rows["z"] == 1, e, 1 - e) < 1 / LARGEST_INVERSE_WEIGHT
        return np.array([count.sum(), count @ is_extreme, count @ is_inflated])

    check_calibration(study, 0.0 if inverse_weights else _MATTERS)
    total, extreme, inflated = study.total(counts, enough=lambda _: True)
    if remedy is not None and (extreme > TOLERATED_SHARE * total or (inverse_weights and inflated)):
        warn(
            f"Overlap is poor: {extreme / total:.2%} of rows have an instrument propensity outside "
            f"{max(EXTREME_PROPENSITY, clip):g} to {1 - max(EXTREME_PROPENSITY, clip):g}. {remedy}"
        )


def check_calibration(study: Study, least_share: float) -> None:
    """Warn if, in so many rows of like propensity, the instrument's mean is far from it."""
    dataset, bins = study._sample.dataset, len(_CALIBRATION_EDGES) + 1
    clusters = max(dataset.rows.cluster_counts[:1], default=1)

    def sums(chunk: Chunk) -> np.ndarray:
        """By cluster and run: rows, weight, z, e, and z's variance as modelled and as seen."""
        rows = study._sample.columns(chunk, study._fitted.predicted)
        e, z, mass = rows[str(study.propensity)], rows["z"], chunk.mass
        cell = np.searchsorted(_CALIBRATION_EDGES, e)
        cell += bins * chunk.clusters[0] if chunk.clusters else 0
        squares = mass * chunk.weight * (e * (1 - e)), mass * chunk.weight * (z - e) ** 2
        values = chunk.count, mass, mass * z, mass * e, *squares
        totals = [np.bincount(cell, value, clusters * bins) for value in values]
        return np.array(totals, float).reshape(-1, clusters, bins) @ _RUNS

    def misses(by_cluster: np.ndarray) -> np.ndarray:
        """Each bin's distance in standard errors, or 0 if its odds are not far off."""
        _, mass, seen, expected, *variances = by_cluster.sum(axis=1)
        with np.errstate(all="ignore"):
            gaps = by_cluster[2] - by_cluster[3]
            between = ((gaps - by_cluster[1] * (seen - expected) / mass) ** 2).sum(axis=0)
            variance = np.maximum(variances[0], between)
            if clusters > 1 and np.nansum(between) > 2 * variances[0].sum():
                # The instrument goes by cluster, so each is one draw however many rows it has.
                variance = (by_cluster[3] * (by_cluster[1] - by_cluster[3])).sum(axis=0)
            odds = (seen / (mass - seen)) / (expected / (mass - expected))
            is_far = np.abs(np.log(odds)) > np.log(_BADLY)
            is_far &= mass >= least_share * mass.sum()
            # Halfway to the variance that is seen, since a count near zero is skewed.
            errors = (variance * np.maximum(variance, variances[1])) ** 0.25
            return np.nan_to_num(np.where(is_far, np.abs(seen - expected) / errors, 0.0))

    totals = dataset.screen(sums, lambda found: misses(found).max() > _SURELY)
    if (found := misses(totals)).max() > _SURELY:
        rows, mass, seen, expected = totals.sum(axis=1)[:4, found.argmax()]
        warn(
            f"The instrument's propensity is badly calibrated: in {rows:,.0f} rows where it "
            f"averages {expected / mass:.2f}, {study.name('z')!r} averages {seen / mass:.2f}. A "
            "wrong model can bias the estimate. Give skewed covariates a spline, as in "
            "'bs(income, df=5)', or add interactions; if a learner overfits, smooth it."
        )


def propensity_histogram(study: Study) -> pd.DataFrame:
    """The share of each arm in each bin of the propensity."""

    def counts(rows: Columns) -> np.ndarray:
        e, arms = rows[str(study.propensity)].clip(0, 1), (1 - rows["z"], rows["z"])
        return np.array([np.histogram(e, _BIN_EDGES, weights=rows["weight"] * a)[0] for a in arms])

    totals = study.total(counts)
    shares = (totals / totals.sum(axis=1, keepdims=True)).T
    bins = pd.IntervalIndex.from_breaks(_BIN_EDGES, name="propensity")
    return pd.DataFrame(shares, bins, ["instrument = 0", "instrument = 1"])
