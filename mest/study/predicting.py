"""Fitting nuisances whose predictions are then stored in the rows, and treated as known."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mest.binding.layout import flatten
from mest.data.dataset import Dataset, cannot_stream
from mest.errors import listing, warn
from mest.fitting.level_effects import small_levels, warn_of_incidental_parameters
from mest.learners.crossfit import Trained, cross_fit_models, require_training_rows, training
from mest.learners.folds import written_out
from mest.learners.glm import GLM
from mest.learners.nested import Stage, Step, cross_fit_nested, predicting
from mest.learners.regression import RareColumns
from mest.study.columns import Columns
from mest.study.failures import explaining
from mest.study.fitted import PILOT, Fitted, Pilot
from mest.study.nuisances import Nuisance
from mest.study.sample import Sample
from mest.study.splitting import Folds, splits
from mest.study.stack import in_stack, root_on, solved_alone, with_stack
from mest.study.wanted import Wanted, evaluated, prepared, warn_of_rare

_FEW_TO_CROSS_FIT = 30  # rows to a level; fewer leave an arm of a training fold about ten


def with_predictions(
    sample: Sample, folds: Folds, fitted: Fitted, nuisances: Mapping[str, Nuisance]
) -> tuple[Sample, Folds, Fitted]:
    """Cross-fit some nuisances if there are several folds, and otherwise fit them to all rows."""
    sample, wanted = prepared(sample, fitted, nuisances)
    models = {name: one.model for name, one in wanted.items()}
    with explaining(sample, folds, models):
        if folds.are_several:
            _warn_of_seeing_own_fold(sample, fitted, wanted)
            sample, folds = _cross_fitted(sample, folds, wanted, fitted.pilot)
            return sample, folds, replace(fitted, models={**fitted.models, **models}, pilot=None)
        sample, solved = with_stack(sample, fitted, wanted, solved_alone)
    inputs = {key: f for key, f in solved.inputs.items() if key not in fitted.inputs}

    def stored(rows: Columns) -> dict[str, np.ndarray]:
        return {key: f.values(rows) for key, f in inputs.items()} | {k: rows[k] for k in wanted}

    sample = sample.with_columns(stored, solved.predicted)
    return sample, folds, replace(solved, stack=fitted.stack, inputs=fitted.inputs)


def _warn_of_seeing_own_fold(sample: Sample, fitted: Fitted, wanted: Mapping[str, Wanted]) -> None:
    for name, one in wanted.items():
        sources = {source for key in one.reads for source in sample.made_from.get(key, [key])}
        if earlier := [model for model in fitted.models if model in sources]:
            warn(
                f"The nuisance {name!r} learns from the predictions of {listing(earlier)}, which "
                "were made before it, so each fold's own outcomes reach its predictions. Give them "
                "all in one dict, with a function of the row as its response. They are then nested."
            )


def _cross_fitted(
    sample: Sample, folds: Folds, wanted: Mapping[str, Wanted], pilot: Pilot | None
) -> tuple[Sample, Folds]:
    is_plain = all(isinstance(one.learner, GLM) for one in wanted.values())
    if not (sample.dataset.table.in_memory or is_plain):
        raise cannot_stream("A learner other than GLM()")
    split, folds = (sample, folds) if folds.drawn_with is not None else splits(sample, folds, 1)[0]
    # Any other learner may draw folds of its own.
    rows = split.dataset if is_plain else written_out(split.dataset)
    count, seed = folds.count_in(split), folds.drawn_with or 0
    require_training_rows(rows, {k: (one.model, one.learner) for k, one in wanted.items()}, count)
    first = {k: (one.model, one.learner) for k, one in wanted.items() if not one.inputs}
    later = {k: one for k, one in wanted.items() if one.inputs}
    read = set(wanted) if pilot else {key for one in later.values() for key in one.reads}
    dataset, rare, trained = cross_fit_models(rows, sample.designs, first, count, seed, read)
    if later:
        stages = _stages(split, trained, later, pilot, seed, rare)
        keys = [*later, *(key for one in later.values() for key in one.inputs)]
        dataset = cross_fit_nested(dataset, stages, keys, count)
    warn_of_rare(sample, rare)
    if sample.absorbs and any(one.model.logistic for one in wanted.values()):
        _warn_of_small_levels(dataset)
    return replace(split, dataset=dataset), folds


def _stages(
    sample: Sample,
    trained: list[Trained],
    later: Mapping[str, Wanted],
    pilot: Pilot | None,
    seed: int,
    rare: RareColumns,
) -> list[Stage]:
    """What is done without each fold, in order. Any rare columns are added to `rare`."""

    def first_predictions(one: Trained, rows: Dataset, fold: int) -> Step:
        return predicting(one, fold)

    def pilots_root(pilot: Pilot, rows: Dataset, fold: int) -> Step:
        others = replace(sample, dataset=rows.where(lambda chunk: chunk.columns["fold"] != fold))
        root = flatten(root_on(others, Fitted(), *in_stack(others, Fitted(), *pilot))[0])[1]
        return lambda chunk: {PILOT: np.tile(root, (len(chunk), 1))}

    def inputs(one: Wanted, rows: Dataset, fold: int) -> Step:
        return lambda chunk: evaluated(one.model, one.inputs, sample.columns(chunk))

    def predictions(name: str, one: Wanted, rows: Dataset, fold: int) -> Step:
        (found,) = training(rows, sample.designs, {name: (one.model, one.learner)}, [fold], seed)
        if found.rare_columns:
            rare.setdefault(name, []).extend(found.rare_columns)
        return predicting(found, 0)

    stages: list[Stage] = [functools.partial(first_predictions, one) for one in trained]
    for name, one in later.items():
        if pilot is not None and PILOT in one.reads:
            stages.append(functools.partial(pilots_root, pilot))
            pilot = None
        stages += [functools.partial(inputs, one), functools.partial(predictions, name, one)]
    return stages


def _warn_of_small_levels(dataset: Dataset) -> None:
    if small := small_levels(dataset):
        warn_of_incidental_parameters(small)
    if small := small_levels(dataset, _FEW_TO_CROSS_FIT):
        warn(
            f"The median level of {listing(factor.name for factor in small)} has under "
            f"{_FEW_TO_CROSS_FIT} rows. Effects learnt from other folds are then so noisy that "
            "the standard error may be several times larger than it need be. Use folds=1."
        )
