"""Compliance scores, and the threshold on them that gives the largest effective sample."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from mest.engine.rows import Chunk
from mest.iv.discontinuity.estimator import basis
from mest.learners.adapter import as_learner
from mest.learners.glm import GLM
from mest.learners.scikit import blaming, fitted_copy, warn_if_holding_rows
from mest.learners.task import Features, Predictor, Task
from mest.storage import Stored
from mest.study.rows import Study

_GRID_SIZE = 100
_HELPER = GLM(ridge=1.0)  # compliance can be perfectly predictable, which a plain logit cannot fit
_CLIP = 0.05


def is_causal_forest(learner: Any) -> bool:
    """Whether it is fitted as EconML's forest is, by `fit(X, T, y)`."""
    fit = getattr(learner, "fit", None)
    return fit is not None and list(inspect.signature(fit).parameters)[:3] == ["X", "T", "y"]


@dataclass(frozen=True)
class _CausalScore(Stored):
    model: Any
    training_rows: int = 0

    def __call__(self, features: Features) -> np.ndarray:
        return np.asarray(self.model.predict(features.frame("encoded").to_numpy()), float).ravel()

    def __getstate__(self) -> dict[str, Any]:
        warn_if_holding_rows(self.model, self.training_rows)
        return vars(self)


class Scorer:
    """Estimates the instrument's effect on treatment given the predictors, the design "p"."""

    def __init__(self, study: Study, learner: Any) -> None:
        self.dataset, self.chunk, self.learner = study.dataset, study.dataset.chunk, learner
        self.treatment = Task("treatment", study.dataset, "p", study.designs["p"], "d", True)
        self.instrument = Task("instrument", study.dataset, "x", study.designs["x"], "z", True)
        self.features = self.treatment.features

    def fit(self, rows: np.ndarray, seed: int) -> Predictor:
        """A score learnt from the rows at these positions, and from no others."""
        columns = self.chunk.columns
        if is_causal_forest(self.learner):
            data = self.features.take(rows).frame("encoded").to_numpy()
            data = data, columns["z"][rows], columns["d"][rows]
            with blaming(self.learner, "as the compliance model"):
                model = fitted_copy(self.learner, data, self.treatment.weights(rows), seed)
            return _CausalScore(model, len(rows))
        pseudo = np.zeros(len(self.chunk))
        pseudo[rows] = self._pseudo_outcome(rows, seed)
        dataset = self.dataset.with_columns(lambda _: {"pseudo": pseudo})
        task = Task("compliance", dataset, "p", self.features.design, "pseudo", False)
        learner = _forest(self.chunk.count[rows]) if self.learner is None else self.learner
        return as_learner(learner)._fit(task, rows, seed)

    def _pseudo_outcome(self, rows: np.ndarray, seed: int) -> np.ndarray:
        """The doubly robust score of the first stage, whose conditional mean is the compliance."""
        z, d = (self.chunk.columns[key][rows] for key in "zd")
        own = self.features.take(rows)
        without, encouraged = (
            _HELPER._fit(self.treatment, rows[z == a], seed)(own) for a in (0, 1)
        )
        if "k" in self.chunk.columns:
            # At a cutoff, a row's part in the local linear jump takes the inverse weight's place.
            terms, kernel = _regressors(self.chunk.take(rows), with_covariates=False)
            gram = (terms.T * kernel * self.chunk.mass[rows]) @ terms / self.chunk.mass[rows].sum()
            contrast = kernel * (terms @ np.linalg.pinv(gram, hermitian=True)[0])
        else:
            e = _HELPER._fit(self.instrument, rows, seed)(self.instrument.features.take(rows))
            e = e.clip(_CLIP, 1 - _CLIP)
            contrast = (z - e) / (e * (1 - e))
        return encouraged - without + contrast * (d - np.where(z, encouraged, without))


def _forest(counts: np.ndarray) -> Any:
    from sklearn.ensemble import ExtraTreesRegressor

    n = counts.sum()
    leaf, jobs = max(5, round(n**0.5 / 2)), -1 if n > 10_000 else None
    if n == len(counts):
        return ExtraTreesRegressor(64, min_samples_leaf=leaf, n_jobs=jobs)
    # A row that stands for several must count as several towards a leaf.
    share = min(0.5, leaf / n * (1 - 1e-9))
    return ExtraTreesRegressor(64, min_weight_fraction_leaf=share, n_jobs=jobs)


def _regressors(chunk: Chunk, with_covariates: bool = True) -> tuple[np.ndarray, Any]:
    """The first stage's regressors, the instrument first and all of one size, and its kernel."""
    columns = chunk.columns
    others = columns["x"] if with_covariates else columns["x"][:, :1]
    if "k" in columns:
        others = np.column_stack([others, *basis(columns["u"], columns["z"])[2:]])
    size = np.sqrt((others**2).mean(axis=0))
    return np.column_stack([columns["z"], others / np.where(size > 0, size, 1.0)]), columns.get(
        "k", 1.0
    )


def threshold_grid(scores: np.ndarray) -> np.ndarray:
    """Evenly spaced over the scores, after minus infinity, which keeps everybody."""
    return np.append(-np.inf, np.linspace(scores.min(), scores.max(), _GRID_SIZE))


def effective_sizes(chunk: Chunk, scores: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """For each threshold, the rows kept times the square of their adjusted first stage.

    A first stage that is negative, or that the rows kept cannot identify, earns nothing.
    """
    terms, kernel = _regressors(chunk)
    augmented, weight = np.column_stack([terms, chunk.columns["d"]]), chunk.mass * kernel
    level = np.searchsorted(grid, scores, "right") - 1
    gram, totals = np.zeros((augmented.shape[1],) * 2), np.zeros(2)
    sizes = np.zeros(len(grid))
    for step in np.unique(level)[::-1]:
        rows = level == step
        gram += (augmented[rows].T * weight[rows]) @ augmented[rows]
        totals += chunk.mass[rows].sum(), chunk.mass[rows] @ chunk.weight[rows]
        # What is left of the instrument's products once the other regressors are taken out.
        projection = gram[0, 1:-1] @ np.linalg.pinv(gram[1:-1, 1:-1], 1e-11, hermitian=True)
        spread, *_, moved = gram[0] - projection @ gram[1:-1]
        first_stage = np.clip(moved / spread, 0, 1) if spread > 1e-9 * gram[1, 1] else 0.0
        sizes[: step + 1] = totals[0] ** 2 / totals[1] * first_stage**2
    return sizes
