"""What a learner is asked to predict, and what it must offer."""

from __future__ import annotations

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mest.data.columns import is_numeric
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.data.table import Batch


@dataclass(eq=False)
class Features:
    """Some rows' covariates, both encoded and in the user's own types."""

    matrix: np.ndarray
    design: Design
    raw: Callable[[], Batch] | None = None  # None for a formula, whose terms are what count

    def take(self, rows: np.ndarray) -> Features:
        """Some of the rows."""
        raw = self.raw
        return Features(self.matrix[rows], self.design, raw and (lambda: raw().take(rows)))

    @functools.cached_property
    def encoded(self) -> pd.DataFrame:
        """Numbers in the user's units, without the intercept."""
        return pd.DataFrame(
            (self.matrix + self.design.centre)[:, 1:], columns=self.design.names[1:]
        )

    @functools.cached_property
    def typed(self) -> pd.DataFrame:
        """The columns as they came, but with no label that could be taken for a number."""
        if self.raw is None:
            return self.encoded
        batch = self.raw()
        frame = batch.frame(self.design.sources)
        for name in (name for name in frame if not is_numeric(batch[name])):
            frame[name] = frame[name].map(_unmistakable)
        return frame


def _unmistakable(level: Any) -> Any:
    try:
        float(level)
    except (TypeError, ValueError):
        return level
    return f"[{level}]"


Predictor = Callable[[Features], np.ndarray]


@dataclass(eq=False)
class Task:
    """A column of an in-memory dataset to be predicted from one of its designs."""

    name: str
    dataset: Dataset
    key: str
    design: Design
    response: str
    binary: bool
    blamed: list[str] = field(default_factory=list)  # rare columns that had to be penalised
    memo: dict[Any, Any] = field(default_factory=dict)  # what one fit leaves for the next

    @functools.cached_property
    def features(self) -> Features:
        """The covariates of every row."""
        raw = functools.partial(self.dataset.batch, self.design.sources, "A learner")
        matrix = self.dataset.sample.chunk.columns[self.key]
        return Features(matrix, self.design, None if self.design.is_formula else raw)

    @property
    def target(self) -> np.ndarray:
        """The response of every row."""
        return self.dataset.sample.chunk.columns[self.response]

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """Frequency times sampling weights, the latter scaled to a mean of one."""
        chunk = self.dataset.sample.chunk
        return chunk.mass[rows] * (chunk.count[rows].sum() / chunk.mass[rows].sum())


class Learner(abc.ABC):
    """A recipe for fitting a conditional mean."""

    @abc.abstractmethod
    def _train(self, task: Task, rows: np.ndarray, seed: int) -> Predictor:
        """Fit on the rows at these positions."""

    def _fit(self, task: Task, rows: np.ndarray, seed: int) -> Predictor:
        """Fit, unless there is nothing to learn: one value of the response, or no covariates."""
        target = task.target[rows]
        if target.min() == target.max():
            return Constant(float(target[0]))
        if len(task.design.names) == 1:
            return Constant(float(np.average(target, weights=task.weights(rows))))
        return self._train(task, rows, seed)

    def _fit_together(
        self, task: Task, rows: np.ndarray, folds: np.ndarray
    ) -> dict[int, Predictor]:
        """Any fits without one fold that are faster made at once. The rest go through `_fit`."""
        return {}


@dataclass(frozen=True)
class Constant:
    """The same prediction for every row."""

    value: float

    def __call__(self, features: Features) -> np.ndarray:
        return np.full(len(features.matrix), self.value)
