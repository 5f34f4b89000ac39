"""What a learner is asked to predict, and what it must offer."""

from __future__ import annotations

import abc
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Data
from mest.data.columns import is_numeric
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.data.table import Batch
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.storage import Stored


@dataclass(eq=False)
class Features:
    """Some rows' covariates, both encoded and in the user's own types."""

    matrix: np.ndarray
    design: Design
    raw: Callable[[], Batch] | None = None  # None for a formula, whose terms are what count

    @classmethod
    def of_rows(cls, dataset: Dataset, key: str, design: Design) -> Features:
        """The covariates of every row of a dataset in memory."""
        rows = dataset.preview if dataset.rows.in_memory else dataset.in_memory("A learner")
        matrix = rows.chunk.columns[key]
        raw = functools.partial(dataset.batch, design.sources, "A learner")
        return cls(matrix, design, None if design.is_formula else raw)

    @classmethod
    def of_new_rows(cls, data: Data, design: Design) -> Features:
        """The covariates of rows that a user supplies after the fit."""
        batch = design.batch_of(data)
        return cls(design.matrix(batch), design, None if design.is_formula else lambda: batch)

    def take(self, rows: np.ndarray) -> Features:
        """Some of the rows."""
        raw = self.raw
        return Features(self.matrix[rows], self.design, raw and (lambda: raw().take(rows)))

    def frame(self, form: str) -> pd.DataFrame:
        """The covariates as a scikit-learn estimator may want them.

        | `form` | Columns |
        |---|---|
        | `"given"` | as they came, but with dates and times in days |
        | `"dated"` | as they came |
        | `"typed"` | as they came, but with brackets round labels that look like numbers |
        | `"encoded"` | numbers in the user's units, without the intercept |
        | `"plain"` | the same, under names that LightGBM and XGBoost accept |
        """
        if self.raw is None or form in ("encoded", "plain"):
            names = self.design.names[1:]
            values = (self.matrix + self.design.centre)[:, 1:]
            return pd.DataFrame(values, columns=_plain_names(names) if form == "plain" else names)
        batch = self.raw()
        frame = batch.frame(self.design.sources)
        for name in frame:
            if not is_numeric(batch[name]):
                frame[name] = frame[name].map(bracketed) if form == "typed" else frame[name]
            elif form == "given" and frame[name].dtype.kind not in "biuf":
                frame[name] = batch[name]
        return frame.rename(columns=str)


def _plain_names(names: list[str]) -> list[str]:
    plain = [re.sub(r"[][<>{}\":,\s]", "_", name) for name in names]
    return plain if len(set(plain)) == len(plain) else [f"x{j}" for j in range(len(plain))]


def bracketed(level: Any) -> Any:
    """A label, in brackets if it could be taken for a number."""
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
    weight: str | None = None  # the key of a weight for this task alone
    log_link: bool = False  # as for a `Regression`
    rare_columns: list[str] = field(default_factory=list)  # rare columns that had to be penalised
    memo: dict[Any, Any] = field(default_factory=dict)  # what one fit leaves for the next

    @functools.cached_property
    def features(self) -> Features:
        """The covariates of every row."""
        return Features.of_rows(self.dataset, self.key, self.design)

    @property
    def target(self) -> np.ndarray:
        """The response of every row."""
        return self.dataset.chunk.columns[self.response]

    @functools.cached_property
    def chunk(self) -> Chunk:
        """The design as "x" and the response as "y", with the task's own weight among the rows'."""
        whole = self.dataset.chunk
        weight = whole.weight if self.weight is None else whole.weight * whole.columns[self.weight]
        return Chunk({"x": whole.columns[self.key], "y": self.target}, weight, whole.count)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """Frequency times sampling weights, the latter scaled to a mean of one."""
        chunk = self.chunk
        return chunk.mass[rows] * (chunk.count[rows].sum() / chunk.mass[rows].sum())


@dataclass(eq=False)
class Split:
    """The rows on which some models of one design may train, and every row's fold."""

    chunk: Chunk
    key: str
    rows: np.ndarray

    @property
    def folds(self) -> np.ndarray:
        """The fold of every row, whether or not it may be trained on."""
        return self.chunk.columns["fold"]

    @functools.cached_property
    def by_fold(self) -> list[MemoryRows]:
        """Each fold's training rows, which the models share."""
        columns = {k: v for k, v in self.chunk.columns.items() if k == self.key or v.ndim == 1}
        whole, own = Chunk(columns, self.chunk.weight, self.chunk.count), self.folds[self.rows]
        rows = MemoryRows(whole)
        return [rows.only(self.rows[own == fold], len(self.rows)) for fold in np.unique(own)]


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


@dataclass(frozen=True)
class Constant(Stored):
    """The same prediction for every row."""

    value: float

    def __call__(self, features: Features) -> np.ndarray:
        return np.full(len(features.matrix), self.value)
