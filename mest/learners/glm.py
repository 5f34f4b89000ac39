"""The built-in regressions as a learner."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mest.binding.functions import Static
from mest.data.dataset import Dataset
from mest.engine.passes.rows import MemoryRows
from mest.engine.solve.replicates import solve_without_each
from mest.errors import check_between
from mest.fitting.estimate import solve
from mest.fitting.problem import Problem
from mest.learners.regression import (
    Regression,
    Solved,
    fit_regressions,
    is_untroubled_without_each,
    model_scores,
    starting_values,
)
from mest.learners.task import Features, Learner, Predictor, Split, Task
from mest.storage import Stored

_LARGE = 200_000  # elements in a design, above which folds are worth sharing work
_RUNS_AWAY = 0.5  # in a row's log odds; under separation, the steps after Newton's add more


@dataclass(frozen=True)
class GLM(Learner, Stored):
    """Logistic regression for a 0/1 response and linear regression otherwise, on mest's engine.

    Attributes:
        ridge: The penalty on standardised coefficients, as `alpha` in scikit-learn's `Ridge` and
            `1 / C` in its `LogisticRegression`. The intercept is spared.
    """

    ridge: float = 0.0

    def __post_init__(self) -> None:
        if self.ridge != 0:
            check_between("ridge", self.ridge, 0, np.inf)

    def _train(self, task: Task, rows: np.ndarray, seed: int) -> Predictor:
        dataset, designs = _training_rows(task, rows), {"x": task.design}

        def run(models: dict[str, Regression]) -> np.ndarray:
            psi = Static(model_scores, (tuple(models.items()),))
            problem = Problem.on(dataset, psi, starting_values(models, designs))
            # A penalty makes the root unique, so the last fold's can only say where to start.
            warm = models[task.name].penalty is not None and _is_large(task, rows)
            root = solve(replace(problem, near=task.memo.get(self) if warm else None)).root
            task.memo[self] = root
            return root.theta

        wanted = {task.name: Regression("y", "x", task.binary, log_link=task.log_link)}
        coefficients, _, rare_columns = fit_regressions(
            dataset, designs, wanted, run, {task.name: self.ridge}
        )
        task.rare_columns += rare_columns.get(task.name, [])
        return _Linear(wanted[task.name], coefficients)


def folds_at_once(glm: GLM, task: Task, split: Split, n_folds: int) -> list[Solved] | None:
    """The GLM without each fold, if the rows are many and there is no sign of trouble."""
    if glm.ridge or task.weight or n_folds == 1 or not _is_large(task, split.rows):
        return None
    if len(split.by_fold) < n_folds:
        return None
    plain = Regression(task.response, task.key, task.binary, log_link=task.log_link)
    chunks = [part.chunk for part in split.by_fold]
    if not is_untroubled_without_each(task.dataset, task.design, plain, chunks):
        return None
    psi = Static(model_scores, (((task.name, plain),),))
    model = Problem.on(task.dataset, psi, {task.name: task.design.zeros()}).bound.model
    roots, drifts = solve_without_each(model, split.by_fold)
    if not np.isfinite(roots).all():
        return None
    moves = (
        np.vecdot(chunk.columns[task.key], by) for chunk, by in zip(chunks, drifts, strict=True)
    )
    if (task.binary or task.log_link) and any(np.abs(move).max() > _RUNS_AWAY for move in moves):
        return None
    return [Solved(plain, root) for root in roots]


def _is_large(task: Task, rows: np.ndarray) -> bool:
    return len(rows) * len(task.design.names) > _LARGE


def _training_rows(task: Task, rows: np.ndarray) -> Dataset:
    chunk = task.chunk
    everything = np.array_equal(rows, np.arange(len(chunk)))
    return replace(task.dataset, rows=MemoryRows(chunk if everything else chunk.take(rows)))


@dataclass(frozen=True, eq=False)
class _Linear(Stored):
    regression: Regression
    coefficients: np.ndarray

    def __call__(self, features: Features) -> np.ndarray:
        return self.regression.predict(self.coefficients, {"x": features.matrix})
