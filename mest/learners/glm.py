"""The built-in regressions as a learner."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mest.aliases import Equations, Row, Theta
from mest.binding.functions import Static
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.engine.passes.rows import MemoryRows
from mest.engine.passes.run import mean_value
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
            warm = models[task.name].penalty is not None and is_large(task.design, len(rows))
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
    if glm.ridge or task.weight or n_folds == 1 or not is_large(task.design, len(split.rows)):
        return None
    if len(split.by_fold) < n_folds:
        return None
    plain = Regression(task.response, task.key, task.binary, log_link=task.log_link)
    if not is_untroubled_without_each(task.dataset, task.design, plain, split.rows, n_folds):
        return None
    psi = Static(model_scores, (((task.name, plain),),))
    model = Problem.on(task.dataset, psi, {task.name: task.design.zeros()}).bound.model
    roots, drifts = solve_without_each(model, split.by_fold)
    if not np.isfinite(roots).all():
        return None
    if task.binary or task.log_link:
        drifting = Problem.on(task.dataset, Static(_runs_away, (task.key,)), drifts[0]).bound.model
        if any(mean_value(drifting, *one)[0] for one in zip(split.by_fold, drifts, strict=True)):
            return None
    return [Solved(plain, root) for root in roots]


def _runs_away(key: str, drift: Theta, row: Row) -> Equations:
    return 1.0 * (abs(row[key] @ drift) > _RUNS_AWAY)


def is_large(design: Design, n_rows: int) -> bool:
    """Whether a model's folds are worth sharing work."""
    return n_rows * len(design.names) > _LARGE


def _training_rows(task: Task, rows: np.ndarray) -> Dataset:
    whole = MemoryRows(task.chunk)
    everything = np.array_equal(rows, np.arange(len(task.chunk)))
    return replace(task.dataset, rows=whole if everything else whole.only(rows))


@dataclass(frozen=True, eq=False)
class _Linear(Stored):
    regression: Regression
    coefficients: np.ndarray

    def __call__(self, features: Features) -> np.ndarray:
        return self.regression.predict(self.coefficients, {"x": features.matrix})
