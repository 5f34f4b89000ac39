"""The plain figures that a reader wants beside an effect."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Equations, Row, Theta
from mest.binding.functions import Static
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.study.columns import Columns

if TYPE_CHECKING:
    from mest.study.study import Study


def _least_squares(theta: Theta, row: Row) -> Equations:
    """(x, d) (y - x @ gamma - d @ beta)."""
    d = jnp.atleast_1d(row["d"])
    residual = row["y"] - row["x"] @ theta["covariate"] - d @ theta["treatment"]
    return {"covariate": row["x"] * residual, "treatment": d * residual}


def _mean(theta: Theta, row: Row) -> Equations:
    return row["y"] - theta["mean"]


def _complete_in(study: Study, keys: str) -> Study:
    def is_complete(rows: Columns) -> np.ndarray:
        return ~np.isnan(np.column_stack([rows[key] for key in keys])).any(axis=1)

    return study.where(is_complete) if study._sample.gaps & set(keys) else study


def comparisons(study: Study) -> dict[str, Any]:
    """The fields of an `IVResult` that name its outcome, and fit its comparisons on demand."""
    if not (study.names("y") and study.names("d")):
        return {}

    def as_treated() -> Estimates:
        names = study.names("d")
        init = {"covariate": study.zeros(), "treatment": pd.Series(0.0, names)}
        fit = _complete_in(study, "yd").fit(Static(_least_squares), init)
        places = fit.positions["treatment"]
        return fit.take(places, names) if len(names) > 1 else fit.take(places[0], names[0])

    def mean() -> Estimates:
        fit = _complete_in(study, "y").unadjusted().fit(Static(_mean), {"mean": 0.0})
        return fit.take(fit.positions["mean"], study.name("y"))

    return {
        "_outcome": study.name("y"),
        "_as_treated": Deferred(as_treated),
        "_mean": Deferred(mean),
    }
