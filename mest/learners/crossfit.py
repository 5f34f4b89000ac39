"""Cross-fitting: every row's predictions come from models that did not see its fold."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace

import numpy as np

from mest.binding.functions import Static
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.engine.passes.rows import Chunk
from mest.errors import InputError
from mest.fitting.estimate import root_of
from mest.fitting.problem import Problem
from mest.learners.absorbing import cross_fit_absorbing
from mest.learners.glm import GLM, predictor
from mest.learners.regression import (
    RareColumns,
    Regression,
    fit_regressions,
    model_scores,
    starting_values,
)
from mest.learners.task import Features, Learner, Predictor, Split, Task
from mest.progress import progress

Train = Callable[
    [np.ndarray, int], Predictor
]  # from the positions to train on, and the fold left out
Wanted = Mapping[str, tuple[Regression, Learner]]  # what to predict from which rows, and how

_STREAMED_AT_ONCE = 600  # coefficients; beyond this, a pass's arithmetic outweighs its reading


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
    predictions, models = np.zeros(len(folds)), []
    for fold in np.unique(folds).astype(int).tolist():
        models.append(train(usable[folds[usable] != fold], fold))
        held = np.flatnonzero(folds == fold)
        predictions[held] = models[-1](features.take(held))
    return predictions, models


def cross_fit_models(
    dataset: Dataset, designs: Mapping[str, Design], models: Wanted, n_folds: int, seed: int
) -> tuple[Dataset, RareColumns]:
    """Add a column of predictions for each model, to a dataset that has a column "fold"."""
    _require_training_rows(dataset, models, n_folds)
    if dataset.groupings:
        ridges = {k: (model, getattr(glm, "ridge", 0.0)) for k, (model, glm) in models.items()}
        return cross_fit_absorbing(dataset, designs, ridges, n_folds)
    if dataset.rows.in_memory:
        predictions, rare_columns = _predicted_in_memory(dataset, designs, models, n_folds, seed)
        return dataset.with_columns(lambda _: predictions), rare_columns
    trained, rare_columns = _trained_on_files(dataset, designs, models, n_folds)

    def held_out(chunk: Chunk, name: str) -> np.ndarray:
        key = models[name][0].design
        features, no_rows = Features(chunk.columns[key], designs[key]), np.zeros(0, int)
        return cross_fit(lambda _, k: trained[name, k], features, chunk.columns["fold"], no_rows)[0]

    with_predictions = dataset.with_columns(lambda c: {name: held_out(c, name) for name in models})
    return with_predictions, rare_columns


def _require_training_rows(dataset: Dataset, models: Wanted, n_folds: int) -> None:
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


def _predicted_in_memory(
    dataset: Dataset, designs: Mapping[str, Design], models: Wanted, n_folds: int, seed: int
) -> tuple[dict[str, np.ndarray], RareColumns]:
    """Models that train on the same rows are taken together, so that those are copied once."""
    alike: dict[Hashable, list[str]] = {}
    for name, (wanted, _) in models.items():
        alike.setdefault((wanted.design, wanted.conditions), []).append(name)
    predictions, rare, chunk = {}, {}, dataset.chunk
    with progress(len(models) * n_folds, "cross-fitting") as bar:
        for names in alike.values():
            shared = models[names[0]][0]
            inside = np.flatnonzero(np.ones(len(chunk)) * shared.inside(chunk.columns))
            split, design = Split(chunk, shared.design, inside), designs[shared.design]
            for name in names:
                wanted, learner = models[name]
                task = Task(name, dataset, wanted.design, design, wanted.response, wanted.logistic)
                predictions[name] = _held_out(task, split, learner, seed, bar.update)
                rare[name] = task.rare_columns
    return predictions, {name: rare[name] for name in models if rare[name]}


def _held_out(
    task: Task, split: Split, learner: Learner, seed: int, count: Callable[[int], object]
) -> np.ndarray:
    def train(rows: np.ndarray, fold: int) -> Predictor:
        count(1)
        return learner._fit(task, rows, seed + fold)

    predictions = learner._cross_fit_at_once(task, split)
    if predictions is None:
        predictions = cross_fit(train, task.features, split.folds, split.rows)[0]
    else:
        count(len(split.by_fold))
    if not np.isfinite(predictions).all():
        raise InputError(f"The learner of the {task.name} model predicts NaN or infinity.")
    return predictions


def _trained_on_files(
    dataset: Dataset, designs: Mapping[str, Design], models: Wanted, n_folds: int
) -> tuple[dict[tuple[str, int], Predictor], RareColumns]:
    """Reading is what costs, so many folds' GLMs are solved as one stack."""
    jobs = [(name, fold) for name in models for fold in range(n_folds)]
    at_once = max(1, _STREAMED_AT_ONCE // max(len(design.names) for design in designs.values()))

    def run(stack: dict[str, Regression]) -> dict[str, np.ndarray]:
        zeros = starting_values(stack, designs)
        psi = Static(model_scores, (tuple(stack.items()),))
        return zeros and root_of(Problem.on(dataset, psi, zeros))

    trained: dict[tuple[str, int], Predictor] = {}
    rare_columns = RareColumns()
    for start in range(0, len(jobs), at_once):
        group = {f"{name}.{fold}": (name, fold) for name, fold in jobs[start : start + at_once]}
        wanted, ridges = {}, {}
        for label, (name, fold) in group.items():
            regression, learner = models[name]
            assert isinstance(learner, GLM)
            conditions = (*regression.conditions, ("fold", fold, False))
            wanted[label], ridges[label] = replace(regression, conditions=conditions), learner.ridge
        theta, stack, found = fit_regressions(dataset, designs, wanted, run, ridges)
        trained |= {job: predictor(stack[k], theta.get(k, np.zeros(0))) for k, job in group.items()}
        for label, rare in found.items():
            rare_columns.setdefault(group[label][0], []).extend(rare)
    return trained, rare_columns
