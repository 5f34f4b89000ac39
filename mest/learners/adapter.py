"""scikit-learn's estimators as learners."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from mest.errors import InputError
from mest.learners.task import Features, Learner, Predictor, Task


def as_learner(given: Any) -> Learner:
    """One of mest's learners, or a scikit-learn estimator wrapped as one."""
    if isinstance(given, Learner):
        return given
    if isinstance(given, type) or not all(hasattr(given, m) for m in ("fit", "predict")):
        raise InputError(
            "A learner must be an instance from mest.learners, such as GLM(), or of a "
            f"scikit-learn estimator; got {given!r}."
        )
    return _Scikit(given)


def fresh_copy(estimator: Any, seed: int) -> Any:
    """An unfitted clone, seeded wherever the user left its randomness open."""
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    settings = copy.get_params() if hasattr(copy, "get_params") else {}
    unseeded = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
    return copy.set_params(**dict.fromkeys(unseeded, seed % 2**32)) if unseeded else copy


def weight_arguments(estimator: Any, weights: np.ndarray) -> dict[str, np.ndarray]:
    """How to pass weights to `fit`. Ignoring them would change the estimand, so that is refused."""
    from sklearn.utils.validation import has_fit_parameter

    if np.allclose(weights, 1.0, rtol=1e-14, atol=0):
        return {}
    prefix, last = "", estimator
    while hasattr(last, "steps"):
        prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
    if not has_fit_parameter(last, "sample_weight"):
        raise InputError(
            f"{type(last).__name__}.fit takes no sample_weight, so the weights cannot reach it. "
            "Choose a learner that takes them."
        )
    return {f"{prefix}sample_weight": weights}


@dataclass(frozen=True)
class _Scikit(Learner):
    estimator: Any

    def _train(self, task: Task, rows: np.ndarray, seed: int) -> Predictor:
        from sklearn.base import is_classifier

        name = type(self.estimator).__name__
        classifies = hasattr(self.estimator, "predict_proba") or (
            hasattr(self.estimator, "__sklearn_tags__") and is_classifier(self.estimator)
        )
        if classifies and not (task.binary and hasattr(self.estimator, "predict_proba")):
            fault = "has no predict_proba" if task.binary else "is a classifier"
            raise InputError(
                f"{name} {fault}, so it cannot be the {task.name} model. Use a regressor, or one "
                "learner for each: learner={'instrument': ..., 'treatment': ..., 'outcome': ...}."
            )
        features = task.features.take(rows)
        target = task.target[rows].astype(int if classifies else float)
        weights = weight_arguments(self.estimator, task.weights(rows))

        def fitted(form: str) -> _Fitted:
            model = fresh_copy(self.estimator, seed)
            model.fit(getattr(features, form), target, **weights)
            return _Fitted(model, form, classifies, task.binary)

        if any(dtype.kind not in "biuf" for dtype in features.typed.dtypes):
            with contextlib.suppress(TypeError, ValueError):  # if it cannot read labels or dates
                return fitted("typed")
            return fitted("encoded")
        return fitted("typed")


@dataclass(frozen=True)
class _Fitted:
    model: Any
    form: str
    classifies: bool
    binary: bool

    def __call__(self, features: Features) -> np.ndarray:
        frame = getattr(features, self.form)
        try:
            if self.classifies:
                return np.asarray(self.model.predict_proba(frame), float)[:, 1]
            predictions = np.asarray(self.model.predict(frame), float).ravel()
        except ValueError as error:
            raise InputError(
                f"{type(self.model).__name__} cannot predict held-out rows: {error}. If a rare "
                "level is absent from a fold, give the encoder handle_unknown='ignore'."
            ) from error
        return predictions.clip(0, 1) if self.binary else predictions
