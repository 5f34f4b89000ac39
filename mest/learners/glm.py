"""The built-in regressions as a learner."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mest.engine.rows import Chunk, MemoryRows
from mest.errors import check_between
from mest.inference.binding import Fixed
from mest.inference.fitting import bind_to, solve_bound
from mest.learners.regression import Regression, Regressions, fit_regressions
from mest.learners.task import Features, Learner, Predictor, Task

_WORTH_A_WARM_START = 200_000  # elements in the design


@dataclass(frozen=True)
class GLM(Learner):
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
        whole = task.dataset.sample.chunk
        columns = {"x": whole.columns[task.key], "y": task.target}
        chunk = Chunk(columns, whole.weight, whole.count).take(rows)
        dataset, designs = replace(task.dataset, rows=MemoryRows(chunk)), {"x": task.design}

        def run(models: Regressions) -> np.ndarray:
            psi = Fixed(Regressions.scores, (models,))
            bound, zeros = bind_to(dataset, psi, models.zeros(designs))
            # The last fold's root only says where to start: the solution is this fold's own.
            root = solve_bound(bound, dataset.rows, task.memo.get(self, zeros), None)
            if chunk.columns["x"].size > _WORTH_A_WARM_START:
                task.memo[self] = root
            return root.theta

        wanted = {task.name: Regression("y", "x", task.binary)}
        coefficients, _, blamed = fit_regressions(dataset, designs, wanted, run, self.ridge)
        task.blamed += blamed.get(task.name, [])
        return _Linear(wanted[task.name], coefficients)


@dataclass(frozen=True, eq=False)
class _Linear:
    regression: Regression
    coefficients: np.ndarray

    def __call__(self, features: Features) -> np.ndarray:
        return self.regression.predict(self.coefficients, {"x": features.matrix})
