"""A convex combination of learners, weighted by cross-validation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mest.errors import InputError, check_count
from mest.learners.adapter import as_learner
from mest.learners.crossfit import cross_fit
from mest.learners.folds import inner_folds
from mest.learners.task import Features, Learner, Predictor, Task
from mest.results.combination import simplex_weights
from mest.storage import Stored


@dataclass(frozen=True)
class Stack(Learner, Stored):
    """The super learner: the convex combination with the least cross-validated squared error.

    Attributes:
        learners: mest's learners or scikit-learn estimators.
        folds: The number of inner folds, which are drawn from the training rows alone.
    """

    learners: Sequence[Any]
    folds: int = 3

    def __post_init__(self) -> None:
        check_count("folds", self.folds, 2)
        if not [as_learner(learner) for learner in self.learners]:
            raise InputError("A Stack needs at least one learner.")

    def _train(self, task: Task, rows: np.ndarray, seed: int) -> Predictor:
        members = [as_learner(learner) for learner in self.learners]
        folds = inner_folds(task.dataset, rows, self.folds, seed)
        features, own = task.features.take(rows), np.arange(len(rows))

        def held_out(member: Learner) -> np.ndarray:
            return cross_fit(
                lambda kept, _: member._fit(task, rows[kept], seed), features, folds, own
            )[0]

        errors = np.column_stack(list(map(held_out, members))) - task.target[rows, None]
        weights = simplex_weights(errors.T @ (errors * task.weights(rows)[:, None]))
        chosen = [(w, member) for w, member in zip(weights, members, strict=True) if w > 0]
        return _Blend([(w, member._fit(task, rows, seed)) for w, member in chosen])


@dataclass(frozen=True)
class _Blend(Stored):
    parts: list[tuple[float, Predictor]]

    def __call__(self, features: Features) -> np.ndarray:
        return np.sum([weight * predict(features) for weight, predict in self.parts], axis=0)
