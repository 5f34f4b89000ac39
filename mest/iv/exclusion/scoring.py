"""Compliance scores, and the threshold on them that gives the largest effective sample."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from mest.aliases import Row
from mest.iv.discontinuity.window import basis
from mest.learners import GLM
from mest.storage import Stored
from mest.study import Nuisance, Study
from mest.study.internal import Features, Predictor, blaming, fitted_copy, warn_if_holding_rows
from mest.tolerances import SAME_VALUE, ZERO_GRAM_EIGENVALUE

_GRID_SIZE = 100  # thresholds tried, which is about one for each percentile
_HELPER = GLM(ridge=1.0)  # compliance can be perfectly predictable, which a plain logit cannot fit
_TREES = 64
_CLIP = 0.05  # the score only ranks rows, so steadiness matters more than a little bias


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


def train_score(study: Study, learner: Any, positions: np.ndarray, seed: int) -> Predictor:
    """The instrument's effect on treatment given the predictors, learnt from some rows alone."""
    rows = study.rows.take(positions)
    if is_causal_forest(learner):
        x = study.features("predictors").take(positions).frame("encoded").to_numpy()
        weights = rows["weight"] * (rows["count"].sum() / rows["weight"].sum())
        with blaming(learner, "as the compliance model"):
            model = fitted_copy(learner, (x, rows["z"], rows["d"]), weights, seed)
        return _CausalScore(model, len(positions))
    pseudo = np.zeros(len(study.rows["z"]))
    pseudo[positions] = _pseudo_outcome(study, rows, positions, seed)
    learner = _forest(rows["count"]) if learner is None else learner
    compliance = Nuisance("compliance", learner=learner, design="predictors")
    return study.with_columns(lambda _: {"compliance": pseudo}).train(compliance, positions, seed)


def _pseudo_outcome(study: Study, rows: Row, positions: np.ndarray, seed: int) -> np.ndarray:
    """m1 - m0 + (z - e)(d - m) / (e (1 - e)), whose conditional mean is the compliance."""

    def predicted(response: str, design: str, arm: int | None = None) -> np.ndarray:
        nuisance = Nuisance(response, arm=arm, learner=_HELPER, design=design)
        return study.train(nuisance, positions, seed)(study.features(design).take(positions))

    z, d = rows["z"], rows["d"]
    without, encouraged = (predicted("d", "predictors", arm) for arm in (0, 1))
    if "k" in rows:
        # At a cutoff, a row's part in the local linear jump takes the inverse weight's place.
        terms, kernel = _regressors(rows, with_covariates=False)
        gram = (terms.T * kernel * rows["weight"]) @ terms / rows["weight"].sum()
        contrast = kernel * (terms @ np.linalg.pinv(gram, hermitian=True)[0])
    else:
        e = predicted("z", "x").clip(_CLIP, 1 - _CLIP)
        contrast = (z - e) / (e * (1 - e))
    return encouraged - without + contrast * (d - np.where(z, encouraged, without))


def _forest(counts: np.ndarray) -> Any:
    from sklearn.ensemble import ExtraTreesRegressor

    n = counts.sum()
    leaf, jobs = max(5, round(n**0.5 / 2)), -1 if n > 10_000 else None
    if n == len(counts):
        return ExtraTreesRegressor(_TREES, min_samples_leaf=leaf, n_jobs=jobs)
    # A row that stands for several must count as several towards a leaf.
    share = min(0.5, leaf / n * (1 - SAME_VALUE))
    return ExtraTreesRegressor(_TREES, min_weight_fraction_leaf=share, n_jobs=jobs)


def _regressors(columns: Row, with_covariates: bool = True) -> tuple[np.ndarray, Any]:
    """The first stage's regressors, the instrument first and all of one size, and its kernel."""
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


def effective_sizes(columns: Row, scores: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """For each threshold, the rows kept times the square of their adjusted first stage.

    A first stage that is negative, or that the rows kept cannot identify, earns nothing.
    """
    terms, kernel = _regressors(columns)
    augmented, weight = np.column_stack([terms, columns["d"]]), columns["weight"] * kernel
    sampling = columns["weight"] / columns["count"]
    level = np.searchsorted(grid, scores, "right") - 1
    gram, totals = np.zeros((augmented.shape[1],) * 2), np.zeros(2)
    sizes = np.zeros(len(grid))
    for step in np.unique(level)[::-1]:
        rows = level == step
        gram += (augmented[rows].T * weight[rows]) @ augmented[rows]
        totals += columns["weight"][rows].sum(), columns["weight"][rows] @ sampling[rows]
        # What is left of the instrument's products once the other regressors are taken out.
        projection = gram[0, 1:-1] @ np.linalg.pinv(
            gram[1:-1, 1:-1], ZERO_GRAM_EIGENVALUE, hermitian=True
        )
        spread, *_, moved = gram[0] - projection @ gram[1:-1]
        first_stage = np.clip(moved / spread, 0, 1) if spread > SAME_VALUE * gram[1, 1] else 0.0
        sizes[: step + 1] = totals[0] ** 2 / totals[1] * first_stage**2
    return sizes
