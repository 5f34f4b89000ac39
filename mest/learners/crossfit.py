"""Cross-fitting: every row's predictions come from models that did not see its fold."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mest.binding.functions import Static
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.engine.passes.rows import Chunk
from mest.errors import InputError
from mest.fitting.estimate import root_of
from mest.fitting.problem import Problem
from mest.learners.absorbing import ready_for_folds, with_effects_by_fold
from mest.learners.glm import GLM, folds_at_once
from mest.learners.regression import (
    RareColumns,
    Regression,
    Solved,
    fit_regressions,
    model_scores,
    starting_values,
)
from mest.learners.task import Features, Learner, Predictor, Split, Task
from mest.progress import progress

Train = Callable[[np.ndarray, int], Predictor]  # from positions to train on, and the fold left out
Wanted = Mapping[str, tuple[Regression, Learner]]  # what to predict from which rows, and how

_STREAMED_AT_ONCE = 600  # coefficients; beyond this, a pass's arithmetic outweighs its reading


class Trained(NamedTuple):
    """A model without each fold in turn, which predicts a chunk's rows at some positions."""

    name: str
    model: Regression
    by_fold: list[Callable[[Chunk, np.ndarray], np.ndarray]]
    rare_columns: list[str]

    def predict(self, chunk: Chunk, number: int, positions: np.ndarray) -> np.ndarray:
        """By one of its models."""
        values = self.by_fold[number](chunk, positions)
        if not np.isfinite(values).all():
            raise InputError(f"The learner of the {self.name} model predicts NaN or infinity.")
        return np.asarray(self.model.clipped(values))


def held_out(
    folds: np.ndarray, predict: Callable[[int, np.ndarray], np.ndarray], shape: tuple[int, ...] = ()
) -> np.ndarray:
    """The one cross-fitting loop. `predict` takes a fold, and the positions of its rows."""
    predictions = np.zeros((len(folds), *shape))
    for fold in np.unique(folds).astype(int).tolist():
        positions = np.flatnonzero(folds == fold)
        predictions[positions] = predict(fold, positions)
    return predictions


def cross_fit(
    train: Train, features: Features, folds: np.ndarray, usable: np.ndarray
) -> tuple[np.ndarray, list[Predictor]]:
    """Predict each fold by a model trained on the others. Return the predictions and the models.

    Args:
        train: Takes the positions of the rows to train on, and the number of the fold left out.
        features: The covariates of the rows to predict.
        folds: Each of those rows' fold.
        usable: The positions of the rows that may be trained on, in the order to give them.

    Examples:
        >>> import numpy as np
        >>> data = mest.datasets.load("401k")
        >>> study = mest.iv.Study(data, instrument="e401k", covariates=["inc"])
        >>> def train(positions, fold):
        ...     return study.train(mest.iv.Nuisance("z"), positions, seed=fold)
        >>> rows = np.arange(len(study.index))
        >>> propensity, models = mest.learners.cross_fit(train, study.features(), rows % 2, rows)
    """
    models: list[Predictor] = []

    def predict(fold: int, positions: np.ndarray) -> np.ndarray:
        models.append(train(usable[folds[usable] != fold], fold))
        return models[-1](features.take(positions))

    return held_out(folds, predict), models


def cross_fit_models(
    dataset: Dataset,
    designs: Mapping[str, Design],
    models: Wanted,
    n_folds: int,
    seed: int,
    kept: Collection[str] = (),
) -> tuple[Dataset, RareColumns, list[Trained]]:
    """Add a column of predictions for each model, to a dataset that has a column "fold".

    Also returns the trained models that are to be `kept` for a later stage.
    """
    predicted, rare, wanted_later = dataset, RareColumns(), []
    with progress(len(models) * n_folds, "cross-fitting") as bar:
        for trained in training(dataset, designs, models, range(n_folds), seed):
            predicted = predicted.with_columns(functools.partial(_predictions, trained))
            rare[trained.name] = trained.rare_columns
            if trained.name in kept:
                wanted_later.append(trained)
            bar.update(n_folds)
    return predicted, {name: rare[name] for name in models if rare[name]}, wanted_later


def training(
    dataset: Dataset, designs: Mapping[str, Design], models: Wanted, folds: Sequence[int], seed: int
) -> Iterator[Trained]:
    """Each model, trained without each of some folds in turn."""
    if dataset.groupings:
        return _with_effects(dataset, designs, models, folds)
    if dataset.rows.in_memory:
        return _in_memory(dataset, designs, models, folds, seed)
    return _on_files(dataset, designs, models, folds)


def _predictions(trained: Trained, chunk: Chunk) -> dict[str, np.ndarray]:
    values = held_out(chunk.columns["fold"], functools.partial(trained.predict, chunk))
    return {trained.name: values}


def require_training_rows(dataset: Dataset, models: Wanted, n_folds: int) -> None:
    """Refuse folds that leave a model nothing to learn from."""

    def sizes(chunk: Chunk) -> np.ndarray:
        fold, ones = chunk.columns["fold"].astype(int), np.ones(len(chunk))
        inside = [ones * wanted.inside(chunk.columns) for wanted, _ in models.values()]
        return np.array([np.bincount(fold, rows, n_folds) for rows in inside])

    def too_few(counts: np.ndarray) -> np.ndarray:
        return (counts.sum(axis=1, keepdims=True) - counts < 2) | (counts.sum(axis=0) == 0)

    for model, fold in np.argwhere(too_few(dataset.screen(sizes, lambda c: too_few(c).any()))):
        raise InputError(
            f"Fold {fold + 1} of {n_folds} is empty, or leaves fewer than two rows to train the "
            f"{list(models)[model]} model. Use fewer folds, or folds that mix the arms."
        )


def _in_memory(
    dataset: Dataset, designs: Mapping[str, Design], models: Wanted, folds: Sequence[int], seed: int
) -> Iterator[Trained]:
    """Models that train on the same rows are taken together, so that those are copied once."""
    alike: dict[Hashable, list[str]] = {}
    for name, (wanted, _) in models.items():
        alike.setdefault((wanted.design, wanted.conditions), []).append(name)
    for names in alike.values():
        shared, chunk = models[names[0]][0], dataset.chunk
        inside = np.flatnonzero(np.ones(len(chunk)) * shared.inside(chunk.columns))
        split, design = Split(chunk, shared.design, inside), designs[shared.design]
        for name in names:
            wanted, learner = models[name]
            response = wanted.response, wanted.logistic, wanted.weight, wanted.log_link
            task = Task(name, dataset, wanted.design, design, *response)
            if isinstance(learner, GLM) and (
                solved := folds_at_once(learner, task, split, len(folds))
            ):
                yield Trained(name, wanted, list(solved), [])
                continue
            own = split.folds[inside]
            fitted = [learner._fit(task, inside[own != k], seed + k) for k in folds]
            by_fold = [functools.partial(_from_features, one, task.features) for one in fitted]
            yield Trained(name, wanted, list(by_fold), task.rare_columns)


def _from_features(
    predictor: Predictor, features: Features, _: Chunk, positions: np.ndarray
) -> np.ndarray:
    return predictor(features.take(positions))


def _with_effects(
    dataset: Dataset, designs: Mapping[str, Design], models: Wanted, folds: Sequence[int]
) -> Iterator[Trained]:
    dataset = ready_for_folds(dataset, len(folds))
    for name, (wanted, learner) in models.items():
        assert isinstance(learner, GLM)
        solved, rare = with_effects_by_fold(dataset, designs, name, wanted, learner.ridge, folds)
        yield Trained(name, wanted, list(solved), rare)


def _on_files(
    dataset: Dataset, designs: Mapping[str, Design], models: Wanted, folds: Sequence[int]
) -> Iterator[Trained]:
    """Reading is what costs, so many folds' GLMs are solved as one stack."""
    jobs = [(name, fold) for name in models for fold in folds]
    at_once = max(1, _STREAMED_AT_ONCE // max(len(design.names) for design in designs.values()))

    def run(stack: dict[str, Regression]) -> dict[str, np.ndarray]:
        zeros = starting_values(stack, designs)
        psi = Static(model_scores, (tuple(stack.items()),))
        return zeros and root_of(Problem.on(dataset, psi, zeros))

    trained = {name: Trained(name, models[name][0], [], []) for name in models}
    for start in range(0, len(jobs), at_once):
        group = {f"{name}.{fold}": (name, fold) for name, fold in jobs[start : start + at_once]}
        wanted, ridges = {}, {}
        for label, (name, fold) in group.items():
            regression, learner = models[name]
            assert isinstance(learner, GLM)
            conditions = (*regression.conditions, ("fold", fold, False))
            wanted[label], ridges[label] = replace(regression, conditions=conditions), learner.ridge
        theta, stack, rare = fit_regressions(dataset, designs, wanted, run, ridges)
        for label, (name, _) in group.items():
            trained[name].by_fold.append(Solved(stack[label], theta.get(label, np.zeros(0))))
            trained[name].rare_columns.extend(rare.get(label, []))
    yield from trained.values()
