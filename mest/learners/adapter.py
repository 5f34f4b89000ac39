"""scikit-learn's estimators as learners."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mest.data.columns import kind_of
from mest.errors import InputError
from mest.learners.scikit import blaming, fitted_copy, running, warn_if_holding_rows
from mest.learners.task import Features, Learner, Predictor, Task, bracketed
from mest.process import filtering
from mest.storage import Stored

_TRIAL_ROWS = 2000  # on which to find out, cheaply, which form of input a learner takes


def as_learner(given: Any) -> Learner:
    """One of mest's learners, or a scikit-learn estimator wrapped as one."""
    if isinstance(given, Learner):
        return given
    # Some meta-estimators show their `predict` only once they are fitted.
    can_predict = hasattr(given, "predict") or hasattr(type(given), "predict")
    if isinstance(given, type) or not (can_predict and hasattr(given, "fit")):
        raise InputError(
            "A learner must be an instance from mest.learners, such as GLM(), or of a "
            f"scikit-learn estimator; got {given!r}."
        )
    return _Scikit(given)


def is_regressor(given: Any) -> bool:
    """Whether a learner is an estimator of another library that gives no probabilities."""
    return not (given is None or isinstance(given, Learner) or _classifies(given))


def _classifies(estimator: Any) -> bool:
    from sklearn.base import is_classifier

    is_tagged = hasattr(estimator, "__sklearn_tags__") and not isinstance(estimator, type)
    return hasattr(estimator, "predict_proba") or (is_tagged and is_classifier(estimator))


@dataclass(frozen=True, eq=False)
class _Scikit(Learner):
    estimator: Any

    def _train(self, task: Task, rows: np.ndarray, seed: int) -> Predictor:
        classifies = _classifies(self.estimator)
        if classifies and not task.binary:
            raise self._unsuited(task, "is a classifier")
        target = task.target.astype(int if classifies else float)

        def fitted(frame: Any, chosen: np.ndarray) -> Any:
            return fitted_copy(self.estimator, (frame, target[chosen]), task.weights(chosen), seed)

        key = "forms", id(self.estimator)
        if key not in task.memo:
            task.memo[key] = self._forms(task, rows, fitted)
        features, failures = task.features.take(rows), []
        for form in task.memo[key]:
            try:
                with blaming(self.estimator, f"as the {task.name} model"):
                    model = fitted(features.frame(form), rows)
            except InputError as error:  # it may be that it cannot read labels, dates or a name
                failures.append(error)
                continue
            if classifies and not hasattr(model, "predict_proba"):
                raise self._unsuited(task, "has no predict_proba")
            task.memo[key] = list(dict.fromkeys([form, *task.memo[key]]))
            return _Fitted(model, form, classifies, task.binary, len(rows))
        # Complaints about labels, or about columns that encoding renamed, are the least telling.
        raise min(failures, key=lambda e: "convert" in str(e) or "column" in str(e).lower())

    def _forms(self, task: Task, rows: np.ndarray, fitted: Any) -> list[str]:
        """The forms in which to offer the covariates, best first. See `Features.frame`."""
        if task.design.is_formula:
            return ["plain", "encoded"]
        whole = task.features.frame("dated")
        kinds = {name: kind_of(whole[name]) for name in whole}
        dated = ["dated"] if {"date", "time"} & set(kinds.values()) else []
        levels = {k: whole[k].unique() for k in whole if kinds[k] in ("category", "text")}
        codes = {k: [bracketed(v) for v in vs if bracketed(v) is not v] for k, vs in levels.items()}
        codes = {name: labels for name, labels in codes.items() if labels}
        settings = repr(getattr(self.estimator, "get_params", dict)()) if codes else ""
        if any(repr(label) in settings for labels in codes.values() for label in labels):
            return ["typed", "plain", "encoded"]
        some = rows[:: max(1, len(rows) // _TRIAL_ROWS)]

        def takes_as_labels(name: str) -> bool:
            """A learner that accepts "[1]" in place of 1 cannot be using it as a quantity."""
            for form in "given", *dated:
                frame = task.features.take(some).frame(form)
                try:
                    with filtering("ignore"):
                        fitted(frame.assign(**{name: frame[name].map(bracketed)}), some)
                    return True
                except Exception as error:
                    if "unknown categor" in str(error):  # from an encoder that was told the levels
                        return True
            return False

        if all(map(takes_as_labels, codes)):
            return ["given", "plain", "encoded", *dated]
        return ["plain", "encoded"]

    def _unsuited(self, task: Task, fault: str) -> InputError:
        return InputError(
            f"{type(self.estimator).__name__} {fault}, so it cannot be the {task.name} model. Use "
            "a regressor, or one learner for each model; in the estimators of mest.iv that is "
            "learner={'instrument': ..., 'treatment': ..., 'outcome': ...}."
        )


@dataclass(frozen=True)
class _Fitted(Stored):
    model: Any
    form: str
    classifies: bool
    binary: bool
    training_rows: int = 0

    def __call__(self, features: Features) -> np.ndarray:
        frame = features.frame(self.form)
        with blaming(self.model, "to predict held-out rows"), running(self.model, seed=0):
            if self.classifies:
                return np.asarray(self.model.predict_proba(frame), float)[:, 1]
            predictions = np.asarray(self.model.predict(frame), float).ravel()
        return predictions.clip(0, 1) if self.binary else predictions

    def __getstate__(self) -> dict[str, Any]:
        warn_if_holding_rows(self.model, self.training_rows)
        return vars(self)
