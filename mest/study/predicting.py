"""Fitting nuisances whose predictions are then stored in the rows, and treated as known."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from mest.data.dataset import Dataset, cannot_stream
from mest.errors import listing, warn
from mest.fitting.level_effects import small_levels, warn_of_incidental_parameters
from mest.learners.crossfit import cross_fit_models
from mest.learners.folds import written_out
from mest.learners.glm import GLM
from mest.learners.regression import Regression
from mest.study.failures import explaining
from mest.study.nuisances import (
    Fitted,
    Nuisance,
    learner_of,
    ready_for,
    regression_for,
    warn_of_rare,
)
from mest.study.sample import Sample
from mest.study.splitting import Folds, splits
from mest.study.stack import solved_alone, with_stack

_FEW_TO_CROSS_FIT = 30  # rows to a level; fewer leave an arm of a training fold about ten


def with_predictions(
    sample: Sample, folds: Folds, fitted: Fitted, nuisances: Mapping[str, Nuisance]
) -> tuple[Sample, Folds, Fitted]:
    """Cross-fit some nuisances if there are several folds, and otherwise fit them to all rows."""
    sample = ready_for(sample, nuisances)
    wanted = {name: regression_for(sample, nuisance) for name, nuisance in nuisances.items()}
    with explaining(sample, folds, wanted):
        if folds.are_several:
            sample, folds = _cross_fitted(sample, folds, nuisances, wanted)
            return sample, folds, replace(fitted, models={**fitted.models, **wanted})
        sample, solved = with_stack(sample, fitted, nuisances, wanted, solved_alone)
    sample = sample.with_columns(lambda rows: {k: rows[k] for k in nuisances}, solved.predicted)
    return sample, folds, replace(solved, stack=fitted.stack)


def _cross_fitted(
    sample: Sample,
    folds: Folds,
    nuisances: Mapping[str, Nuisance],
    wanted: Mapping[str, Regression],
) -> tuple[Sample, Folds]:
    models = {name: (wanted[name], learner_of(nuisances[name])) for name in nuisances}
    is_plain = all(isinstance(learner, GLM) for _, learner in models.values())
    if not (sample.dataset.rows.in_memory or is_plain):
        raise cannot_stream("A learner other than GLM()")
    split, folds = (sample, folds) if folds.drawn_with is not None else splits(sample, folds, 1)[0]
    # Any other learner may draw folds of its own.
    rows = split.dataset if is_plain else written_out(split.dataset)
    count, seed = folds.count_in(split), folds.drawn_with or 0
    dataset, rare = cross_fit_models(rows, sample.designs, models, count, seed)
    warn_of_rare(sample, rare)
    if sample.absorbs and any(model.logistic for model in wanted.values()):
        _warn_of_small_levels(dataset)
    return replace(split, dataset=dataset), folds


def _warn_of_small_levels(dataset: Dataset) -> None:
    if small := small_levels(dataset):
        warn_of_incidental_parameters(small)
    if small := small_levels(dataset, _FEW_TO_CROSS_FIT):
        warn(
            f"The median level of {listing(factor.name for factor in small)} has under "
            f"{_FEW_TO_CROSS_FIT} rows. Effects learnt from other folds are then so noisy that "
            "the standard error may be several times larger than it need be. Use folds=1."
        )
