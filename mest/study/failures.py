"""Why a nuisance model has no solution, in terms of the rows that it is fitted to."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np

from mest.data.collinearity import no_overlap, require_full_rank
from mest.data.dataset import Dataset
from mest.engine.passes.rows import Chunk
from mest.engine.passes.run import row_values
from mest.errors import ConvergenceError, IdentificationError, InputError, MestError, at_fault
from mest.fitting.problem import Problem
from mest.learners.regression import Regression
from mest.study.fitted import Fitted
from mest.study.sample import Sample
from mest.study.splitting import Folds

_FEW = 3  # rows with the rarer value for each coefficient, below which separation comes by chance


@contextlib.contextmanager
def explaining(
    sample: Sample, folds: Folds, models: Mapping[str, Regression] | None = None
) -> Iterator[None]:
    """Put a solver's failure in terms of the user's columns, where they are its cause."""
    try:
        yield
    except (ConvergenceError, IdentificationError) as error:
        dataset, designs, models = sample.dataset, sample.designs, models or {}
        roles = sample.complete_roles
        require_full_rank(
            dataset, "x", designs["x"], roles if sample.taken_out == "nothing" else {}
        )
        for key in {model.design for model in models.values()} - {"x"}:
            require_full_rank(dataset, key, designs[key])
        if sample.absorbs:  # the causes below know nothing of the effects
            raise
        for name, model in models.items():
            is_named = any(label.startswith((f"{name}[", f"{name}.")) for label in at_fault(error))
            if is_named and (cause := _cause(sample, folds, name, model, error)) is not None:
                raise cause from error
        raise


def refuse_certainty(sample: Sample, fitted: Fitted, problem: Problem, error: Exception) -> None:
    """Name a known probability that is exactly 0 or 1 where psi is undefined."""
    preview, model = sample.dataset.preview, problem.bound.model
    names = [k for k in fitted.known if fitted.models[k].logistic and k in model.columns]
    if problem.places or not names:
        return
    is_undefined = ~np.isfinite(row_values(model, preview, problem.start)).all(axis=1)
    is_certain = {name: np.isin(preview.chunk.columns[name], [0, 1]) for name in names}
    is_explained = ~is_undefined | np.any(list(is_certain.values()), axis=0)
    if is_undefined.any() and is_explained.all():
        name = max(names, key=lambda name: (is_certain[name] == is_undefined).sum())
        raise InputError(
            f"The nuisance {name!r} predicts exactly 0 or 1 in {is_certain[name].sum():,} rows, "
            "and psi is NaN or infinite there. Give it clip=0.01, or a smoother learner."
        ) from error


def _cause(
    sample: Sample, folds: Folds, name: str, model: Regression, error: MestError
) -> Exception | None:
    """A better error, for a model whose coefficients ran away or could not be told apart."""
    if isinstance(error, IdentificationError):
        is_in_part = model.conditions or folds.are_several
        return _collinear_in_part(error, name, model, folds.are_several) if is_in_part else None
    design, response = sample.designs[model.design], sample.name(model.response)
    if model.response == "z":
        return no_overlap(sample.dataset, model.design, design, response, error)
    return _too_few_events(sample.dataset, name, model, response, len(design.names))


def _too_few_events(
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


def _collinear_in_part(error: Exception, name: str, model: Regression, is_split: bool) -> Exception:
    """The error for columns that differ in the whole data, but not in a model's own rows."""
    rows = ["in one arm of the instrument"] if model.conditions else []
    if is_split:
        rows.append("that are left when a fold is held out")
    return IdentificationError(
        f"{error} The columns are not collinear in the whole data, but the {name} model is fitted "
        f"only to the rows {' '.join(rows)}."
    )
