"""The built-in regressions as a learner."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mest.binding.functions import Bound, Static
from mest.data.dataset import Dataset
from mest.engine.replicates import solve_without_each
from mest.engine.rows import Chunk, MemoryRows
from mest.errors import check_between
from mest.fitting.loaded import bind_to, solve_bound
from mest.learners.regression import (
    Regression,
    fit_regressions,
    inverse_logit,
    is_untroubled,
    model_scores,
    starting_values,
)
from mest.learners.task import Features, Learner, Predictor, Task
from mest.storage import Stored

_LARGE = 200_000  # elements in a design, above which folds are worth sharing work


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
            bound, zeros = _bind(task, dataset, models)
            # A penalty makes the root unique, so the last fold's can only say where to start.
            warm = models[task.name].penalty is not None and _is_large(task, rows)
            root = solve_bound(
                bound, dataset.rows, task.memo.get(self, zeros) if warm else zeros, None
            )
            task.memo[self] = root
            return root.theta

        wanted = {task.name: Regression("y", "x", task.binary)}
        coefficients, _, rare_columns = fit_regressions(
            dataset, designs, wanted, run, {task.name: self.ridge}
        )
        task.rare_columns += rare_columns.get(task.name, [])
        return _Linear(wanted[task.name], coefficients)

    def _cross_fit_at_once(
        self, task: Task, rows: np.ndarray, folds: np.ndarray
    ) -> np.ndarray | None:
        labels, place = np.unique(folds, return_inverse=True)
        if self.ridge or not _is_large(task, rows) or len(np.unique(folds[rows])) < len(labels):
            return None
        inside, whole = (
            np.full(len(task.target), -1.0),
            _training_rows(task, np.arange(len(task.target))),
        )
        inside[rows] = folds[rows]
        dataset = whole.with_columns(lambda _: {"fold": inside})
        plain = Regression("y", "x", task.binary)
        each = (
            replace(plain, conditions=(("fold", -1, False), ("fold", k, False))) for k in labels
        )
        if len(labels) < 2 or not all(is_untroubled(dataset, task.design, one) for one in each):
            return None
        model = _bind(task, dataset, {task.name: plain})[0].model
        roots = solve_without_each(model, whole.chunk, [rows[folds[rows] == k] for k in labels])
        if not np.isfinite(roots).all():
            return None
        eta = np.vecdot(task.features.matrix[:, None], roots)[np.arange(len(place)), place]
        return inverse_logit(eta) if task.binary else eta


def _is_large(task: Task, rows: np.ndarray) -> bool:
    return len(rows) * len(task.design.names) > _LARGE


def _training_rows(task: Task, rows: np.ndarray) -> Dataset:
    whole = task.dataset.chunk
    chunk = Chunk({"x": whole.columns[task.key], "y": task.target}, whole.weight, whole.count)
    everything = np.array_equal(rows, np.arange(len(chunk)))
    return replace(task.dataset, rows=MemoryRows(chunk if everything else chunk.take(rows)))


def _bind(task: Task, dataset: Dataset, models: dict[str, Regression]) -> tuple[Bound, np.ndarray]:
    psi = Static(model_scores, (tuple(models.items()),))
    return bind_to(dataset, psi, starting_values(models, {"x": task.design}))


def predictor(regression: Regression, coefficients: np.ndarray) -> Predictor:
    """A solved regression as a learner's result."""
    return _Linear(replace(regression, design="x"), coefficients)


@dataclass(frozen=True, eq=False)
class _Linear(Stored):
    regression: Regression
    coefficients: np.ndarray

    def __call__(self, features: Features) -> np.ndarray:
        return self.regression.predict(self.coefficients, {"x": features.matrix})
