"""GLM nuisance models that have an effect for each level of the absorbed factors."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from mest.binding.functions import Static
from mest.binding.per_level import Place, shared_names
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.data.level_counts import level_sizes, totals_by_level
from mest.data.separation import binary_sides, separated_by_two
from mest.engine.absorb.folds import Folded, solve_without_each
from mest.engine.absorb.solver import LevelRoot
from mest.engine.passes.rows import Chunk
from mest.fitting.estimate import solve
from mest.fitting.level_effects import LevelSolution
from mest.fitting.problem import Problem, with_shares
from mest.learners.glm import is_large
from mest.learners.regression import (
    RARE_PENALTY,
    Regression,
    Solved,
    fit_regressions,
    is_untroubled_without_each,
    model_scores,
    starting_values,
)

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
        is_troubled |= model.log_link & (ones == 0)
        if (is_troubled & (sizes[factor] > 0)).any():
            return replace(model, is_shrunk=True)

    def sides(chunk: Chunk) -> np.ndarray:
        return binary_sides(chunk.columns[model.response], model.inside(chunk.columns))

    # The propensity's rows have been cleared of separation already.
    may_separate = model.logistic and (model.response != "z" or bool(model.conditions))
    if may_separate and separated_by_two(dataset, list(sizes), sides) is not None:
        return replace(model, is_shrunk=True)
    return model


def ready_for_folds(dataset: Dataset, count: int) -> Dataset:
    """The rows with the columns that every model's folds read, so that those are made once."""
    share = Folded("fold", _TRAINING, count).share
    return with_shares(dataset).with_columns(lambda c: {_TRAINING: np.full(len(c), share)})


def with_effects_by_fold(
    dataset: Dataset,
    designs: Mapping[str, Design],
    name: str,
    model: Regression,
    ridge: float,
    folds: Sequence[int],
) -> tuple[list[Solved], list[str]]:
    """A model fitted without each of some folds in turn, and its rare columns.

    The dataset is `ready_for_folds`. The effects are always shrunk, since a fold usually lacks
    some level or is constant in it.
    """
    conditions = (*model.conditions, (_TRAINING, 1, True))
    wanted = {name: replace(model, conditions=conditions, is_shrunk=True)}
    by_fold, rare_columns, roots = [], list[str](), list[LevelRoot]()

    def run(rows: Dataset, stack: dict[str, Regression]) -> Solved:
        if not (zeros := starting_values(stack, designs)):
            return Solved(stack[name], np.zeros(0))
        psi = Static(model_scores, (tuple(stack.items()),))
        problem = Problem.on(rows, psi, zeros, places=places_of(rows, stack))
        if roots and not roots[-1].runaway.any():
            problem = replace(problem, start=roots[-1].theta, effects=roots[-1].alpha)
        solution = cast(LevelSolution, solve(problem))
        roots[:] = [solution.root]
        return Solved(stack[name], solution.root.theta, solution.effects(name))

    at_once = {} if ridge else _folds_at_once(dataset, designs, name, model, len(folds))
    for fold in folds:
        if fold in at_once:
            by_fold.append(at_once[fold])
            continue
        rows = dataset.with_columns(functools.partial(_outside, fold))
        on_rows = functools.partial(run, rows)
        solved, _, rare = fit_regressions(rows, designs, wanted, on_rows, {name: ridge})
        by_fold.append(solved)
        rare_columns += rare.get(name, [])
    return by_fold, rare_columns


def _folds_at_once(
    dataset: Dataset, designs: Mapping[str, Design], name: str, model: Regression, count: int
) -> dict[int, Solved]:
    """By fold, those that can be solved together: the rows are many, and show no trouble."""
    design = designs[model.design]
    if count == 1 or not (dataset.rows.in_memory and is_large(design, len(dataset.chunk))):
        return {}
    inside = np.flatnonzero(np.ones(len(dataset.chunk)) * model.inside(dataset.chunk.columns))
    if not is_untroubled_without_each(dataset, design, model, inside, count):
        return {}
    folded, shrunk = Folded("fold", _TRAINING, count), replace(model, is_shrunk=True)
    rows, stack = dataset, {name: replace(shrunk, weight=_TRAINING)}
    if (key := model.weight) is not None:
        rows = dataset.with_columns(lambda chunk: {_TRAINING: folded.share * chunk.columns[key]})
    psi, zeros = Static(model_scores, (tuple(stack.items()),)), starting_values(stack, designs)
    problem = Problem.on(rows, psi, zeros, places=places_of(rows, stack))
    levels, names = problem.levels, shared_names(problem.bound)
    thetas, alphas, is_solved = solve_without_each(levels, problem.dataset.rows, folded, names)
    keys = [factor.key for factor in levels.slots]
    effects = (np.split(alpha, levels.starts[1:-1]) for alpha in alphas)
    solved = [
        Solved(shrunk, t, list(zip(keys, e, strict=True)))
        for t, e in zip(thetas, effects, strict=True)
    ]
    return {fold: solved[fold] for fold in np.flatnonzero(is_solved).tolist()}


def _outside(fold: int, chunk: Chunk) -> dict[str, np.ndarray]:
    return {_TRAINING: chunk.columns["fold"] != fold}
