"""Cross-fitting: every row's predictions come from models that did not see its fold."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mest.binding.functions import Static
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.engine.rows import Chunk
from mest.errors import InputError
from mest.fitting.loaded import solve_dataset
from mest.learners.glm import GLM
from mest.learners.regression import Regression, Regressions, fit_regressions
from mest.learners.task import Learner, Task
from mest.progress import progress

_STREAMED_AT_ONCE = 600  # coefficients


def cross_fit(
    dataset: Dataset,
    designs: Mapping[str, Design],
    models: Mapping[str, tuple[Regression, Learner]],
    n_folds: int,
    seed: int,
) -> tuple[Dataset, dict[str, list[str]]]:
    """Add a column of predictions for each model. Also return the rare columns to report.

    A `Regression` says what to predict from which rows, and the dataset has a column "fold".
    """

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
    if dataset.rows.in_memory:
        return _in_memory(dataset, designs, models, n_folds, seed)
    return _streamed(dataset, designs, models, n_folds)


def _in_memory(
    dataset: Dataset,
    designs: Mapping[str, Design],
    models: Mapping[str, tuple[Regression, Learner]],
    n_folds: int,
    seed: int,
) -> tuple[Dataset, dict[str, list[str]]]:
    columns = dataset.chunk.columns
    predictions, rare_columns = {}, dict[str, list[str]]()
    with progress(len(models) * n_folds, "cross-fitting") as bar:
        for name, (wanted, learner) in models.items():
            design = designs[wanted.design]
            task = Task(name, dataset, wanted.design, design, wanted.response, wanted.logistic)
            predictions[name] = np.zeros(len(columns["fold"]))
            inside = np.flatnonzero(np.ones(len(task.target)) * wanted.inside(columns))
            ready = learner._fit_together(task, inside, columns["fold"][inside])
            for fold in range(n_folds):
                held = columns["fold"] == fold
                predict = ready.get(fold) or learner._fit(task, inside[~held[inside]], seed + fold)
                predictions[name][held] = predict(task.features.take(np.flatnonzero(held)))
                bar.update()
            if not np.isfinite(predictions[name]).all():
                raise InputError(f"The learner of the {name} model predicts NaN or infinity.")
            rare_columns |= {name: task.rare_columns} if task.rare_columns else {}
    return dataset.with_columns(lambda _: predictions), rare_columns


def _streamed(
    dataset: Dataset,
    designs: Mapping[str, Design],
    models: Mapping[str, tuple[Regression, Learner]],
    n_folds: int,
) -> tuple[Dataset, dict[str, list[str]]]:
    """Reading is what costs, so many folds' models are solved as one stack."""
    jobs: dict[float, list[tuple[str, int]]] = {}
    for name, (_, learner) in models.items():
        assert isinstance(learner, GLM)
        jobs.setdefault(learner.ridge, []).extend((name, fold) for fold in range(n_folds))
    at_once = max(1, _STREAMED_AT_ONCE // max(len(design.names) for design in designs.values()))

    def run(stack: Regressions) -> dict[str, np.ndarray]:
        zeros = stack.zeros(designs)
        return zeros and solve_dataset(dataset, Static(Regressions.scores, (stack,)), zeros)

    def without(name: str, fold: int) -> Regression:
        wanted = models[name][0]
        return replace(wanted, conditions=(*wanted.conditions, ("fold", fold, False)))

    fitted, rare_columns = dict[tuple[str, int], Any](), dict[str, list[str]]()
    for ridge, pairs in jobs.items():
        for start in range(0, len(pairs), at_once):
            group = {
                f"{name}.{fold}": (name, fold) for name, fold in pairs[start : start + at_once]
            }
            wanted = {label: without(*pair) for label, pair in group.items()}
            theta, stack, found = fit_regressions(dataset, designs, wanted, run, ridge)
            fitted |= {pair: (stack[label], theta.get(label)) for label, pair in group.items()}
            for label, rare in found.items():
                rare_columns.setdefault(group[label][0], []).extend(rare)

    def predictions(chunk: Chunk) -> dict[str, np.ndarray]:
        columns = {name: np.zeros(len(chunk)) for name in models}
        for fold in range(n_folds):
            rows = np.flatnonzero(chunk.columns["fold"] == fold)
            held = {key: chunk.columns[key][rows] for key in designs}
            for name in models:
                regression, coefficients = fitted[name, fold]
                columns[name][rows] = regression.predict(coefficients, held)
        return columns

    return dataset.with_columns(predictions), rare_columns
