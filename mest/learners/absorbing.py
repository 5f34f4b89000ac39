"""GLM nuisance models that have an effect for each level of the absorbed factors."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np

from mest.aliases import Row, Value
from mest.binding.functions import Static
from mest.binding.per_level import Place
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.data.level_counts import level_sizes, totals_by_level
from mest.data.separation import binary_sides, separated_by_two
from mest.engine.passes.rows import Chunk
from mest.fitting.estimate import solve
from mest.fitting.level_effects import Effects, LevelSolution
from mest.fitting.problem import Problem
from mest.learners.regression import (
    RARE_PENALTY,
    RareColumns,
    Regression,
    fit_regressions,
    model_scores,
    starting_values,
)
from mest.progress import progress

_TRAINING = "<training>"


def places_of(dataset: Dataset, models: Mapping[str, Regression]) -> list[Place]:
    """Where some models' effects go in their theta."""
    return [
        Place(name, columns, on_intercept=True, penalty=RARE_PENALTY if model.is_shrunk else 0.0)
        for name, model in models.items()
        if model.constant is None
        for columns in dataset.sampling.absorbed
    ]


def shrunk_if_needed(dataset: Dataset, model: Regression) -> Regression:
    """The model, with a weak ridge on its effects if one would be unknown or infinite."""

    def counts(chunk: Chunk) -> list[np.ndarray]:
        inside = chunk.count * model.inside(chunk.columns)
        return [inside, inside * chunk.columns[model.response]]

    sizes = level_sizes(dataset)
    for factor, (rows, ones) in totals_by_level(dataset, counts).items():
        is_troubled = (rows == 0) | (model.logistic & ((ones == 0) | (ones == rows)))
        if (is_troubled & (sizes[factor] > 0)).any():
            return replace(model, is_shrunk=True)

    def sides(chunk: Chunk) -> np.ndarray:
        return binary_sides(chunk.columns[model.response], model.inside(chunk.columns))

    # The propensity's rows have been cleared of separation already.
    may_separate = model.logistic and (model.response != "z" or bool(model.conditions))
    if may_separate and separated_by_two(dataset, list(sizes), sides) is not None:
        return replace(model, is_shrunk=True)
    return model


def predict(model: Regression, coefficients: Value, effects: Effects, columns: Row) -> np.ndarray:
    """The fitted mean for NumPy columns, with each row's own effects."""
    offset = sum(values[columns[key]] for key, values in effects)
    return np.asarray(model.predict(coefficients, columns, offset))


def cross_fit_absorbing(
    dataset: Dataset,
    designs: Mapping[str, Design],
    models: Mapping[str, tuple[Regression, float]],
    n_folds: int,
) -> tuple[Dataset, RareColumns]:
    """Add held-out predictions for models, each given with its ridge.

    The effects are always shrunk, since a fold usually lacks some level or is constant in it.
    """
    trained: dict[str, list[functools.partial[np.ndarray]]] = {name: [] for name in models}
    rare_columns, latest = RareColumns(), dict[str, LevelSolution]()

    def run(rows: Dataset, stack: dict[str, Regression]) -> LevelSolution | None:
        (name,) = stack
        if not (zeros := starting_values(stack, designs)):
            return None
        psi = Static(model_scores, (tuple(stack.items()),))
        problem = Problem.on(rows, psi, zeros, places=places_of(rows, stack))
        if name in latest and not (last := latest[name].root).runaway.any():
            problem = replace(problem, start=last.theta, effects=last.alpha)
        latest[name] = cast(LevelSolution, solve(problem))
        return latest[name]

    with progress(len(models) * n_folds, "cross-fitting") as bar:
        for fold in range(n_folds):
            rows = dataset.with_columns(functools.partial(_outside, fold))
            for name, (model, ridge) in models.items():
                conditions = (*model.conditions, (_TRAINING, 1, True))
                wanted = {name: replace(model, conditions=conditions, is_shrunk=True)}
                solved, fitted, rare = fit_regressions(
                    rows, designs, wanted, functools.partial(run, rows), {name: ridge}
                )
                found = (solved.root.theta, solved.effects(name)) if solved else (np.zeros(0), [])
                trained[name].append(functools.partial(predict, fitted[name], *found))
                for column in rare.get(name, []):
                    rare_columns.setdefault(name, []).append(column)
                bar.update()

    def held_out(chunk: Chunk) -> dict[str, np.ndarray]:
        predictions = {name: np.zeros(len(chunk)) for name in models}
        for fold in range(n_folds):
            held = np.flatnonzero(chunk.columns["fold"] == fold)
            columns = chunk.take(held).columns
            for name, values in predictions.items():
                values[held] = trained[name][fold](columns)
        return predictions

    return dataset.with_columns(held_out), rare_columns


def _outside(fold: int, chunk: Chunk) -> dict[str, np.ndarray]:
    return {_TRAINING: chunk.columns["fold"] != fold}
