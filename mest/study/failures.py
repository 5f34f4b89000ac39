"""Why a nuisance model has no solution, in terms of the rows that it is fitted to."""

from __future__ import annotations

import numpy as np

from mest.data.dataset import Dataset
from mest.engine.passes.rows import Chunk
from mest.errors import ConvergenceError, IdentificationError
from mest.learners.regression import Regression

_FEW = 3  # rows with the rarer value for each coefficient, below which separation comes by chance


def too_few_events(
    dataset: Dataset, name: str, model: Regression, response: str, coefficients: int
) -> ConvergenceError | None:
    """The error for a logistic model that ran away, if one value of its response is very rare."""
    if not model.logistic:
        return None

    def by_value(chunk: Chunk) -> np.ndarray:
        inside = chunk.count * model.inside(chunk.columns)
        return np.bincount(chunk.columns[model.response].astype(int), inside, 2)

    counts = dataset.reduce(by_value)
    if counts.min() >= _FEW * coefficients or counts.min() > counts.sum() / 20:
        return None
    return ConvergenceError(
        f"{response!r} is {counts.argmin()} in only {counts.min():,.0f} of the {counts.sum():,.0f} "
        f"rows of the {name} model. That is too few for its {coefficients} coefficients, and leads "
        "to separation. If they are miscoded, correct or drop those rows. Otherwise use fewer "
        "covariates, or give that model the learner GLM(ridge=1)."
    )


def collinear_in_part(error: Exception, name: str, model: Regression, is_split: bool) -> Exception:
    """The error for columns that differ in the whole data, but not in a model's own rows."""
    rows = ["in one arm of the instrument"] * bool(model.conditions)
    rows += ["that are left when a fold is held out"] * is_split
    return IdentificationError(
        f"{error} The columns are not collinear in the whole data, but the {name} model is fitted "
        f"only to the rows {' '.join(rows)}."
    )
