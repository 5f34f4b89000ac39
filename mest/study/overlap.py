"""Whether the instrument's arms have counterparts in one another."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mest.errors import InputError, warn
from mest.study.columns import Columns
from mest.study.models import StudyModels

EXTREME_PROPENSITY = 0.02  # a row beyond this has fewer than one counterpart in fifty
TOLERATED_SHARE = 0.01  # of rows that may be so extreme, as some are in any large sample
LARGEST_INVERSE_WEIGHT = 100  # beyond which one row can move the estimate by itself
_BIN_EDGES = np.linspace(0, 1, 51)


def check_overlap(study: StudyModels, inverse_weights: bool, remedy: str) -> None:
    """Warn if many rows, or any row that inverse weights would inflate, lack counterparts."""
    if (name := study.propensity) is None:
        raise InputError("No nuisance for a binary instrument has been fitted; use fit.study.")

    def counts(rows: Columns) -> np.ndarray:
        e, count = rows[name], rows["count"]
        is_extreme = np.minimum(e, 1 - e) < EXTREME_PROPENSITY
        is_inflated = np.where(rows["z"] == 1, e, 1 - e) < 1 / LARGEST_INVERSE_WEIGHT
        return np.array([count.sum(), count @ is_extreme, count @ is_inflated])

    total, extreme, inflated = study.total(counts, enough=lambda _: True)
    if extreme > TOLERATED_SHARE * total or (inverse_weights and inflated):
        warn(
            f"Overlap is poor: {extreme / total:.2%} of rows have an instrument propensity outside "
            f"{EXTREME_PROPENSITY} to {1 - EXTREME_PROPENSITY}. {remedy}"
        )


def propensity_histogram(study: StudyModels) -> pd.DataFrame:
    """The share of each arm in each bin of the propensity."""

    def counts(rows: Columns) -> np.ndarray:
        e, arms = rows[str(study.propensity)].clip(0, 1), (1 - rows["z"], rows["z"])
        return np.array([np.histogram(e, _BIN_EDGES, weights=rows["weight"] * a)[0] for a in arms])

    totals = study.total(counts)
    shares = (totals / totals.sum(axis=1, keepdims=True)).T
    bins = pd.IntervalIndex.from_breaks(_BIN_EDGES, name="propensity")
    return pd.DataFrame(shares, bins, ["instrument = 0", "instrument = 1"])
