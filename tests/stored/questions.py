"""What the results in kinds-2.pickle.gz were asked. Add questions; never change one."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator

import mest
from tests.support import trial


class LinearContrast(BaseEstimator):
    """A model of an effect that is fitted as EconML's forests are. A pickle names this path."""

    def fit(self, X, T, y, sample_weight=None):
        x = np.column_stack([np.ones(len(X)), X])
        without, encouraged = (np.linalg.lstsq(x[arm == T], y[arm == T])[0] for arm in (0, 1))
        self.coef_ = encouraged - without
        return self

    def predict(self, X):
        return self.coef_[0] + X @ self.coef_[1:]


def new_rows():
    return trial(12, seed=1).assign(site=lambda f: (f.g % 3).astype("category"))


def refusal(result):
    with pytest.raises(mest.InputError) as raised:
        _ = result.reduced_form
    return str(raised.value)


QUESTIONS = {
    "text": str,
    "summary": lambda r: r.summary(),
    "cov": lambda r: r.cov,
    "estimate": lambda r: r.estimate,
    "sandwich": lambda r: {"bread": r.bread, "meat": r.meat},
    "sets": lambda r: {level: list(r.weak_iv_set(level)) for level in (0.8, 0.95)},
    "first stage": lambda r: r.first_stage,
    "comparisons": lambda r: {"as treated": r.as_treated, "reduced form": r.reduced_form},
    "refusal": refusal,
    "complier means": lambda r: r.complier_means,
    "balance": lambda r: r.balance(),
    "j test": lambda r: str(r.j_test),
    "curves": lambda r: {"curves": r.curves, "restricted mean": r.restricted_mean},
    "providers": lambda r: {"providers": r.providers, "hospitals": r.hospitals},
    "table": lambda r: r.table,
    "verdict": lambda r: {"ok": r.ok, "limits": r.limits},
    "draws": lambda r: {name: each.estimates for name, each in r.items()},
    "predict": lambda r: r.predict(new_rows()),
    "at": lambda r: r.at(new_rows()),
    "effects": lambda r: r.effects,
    "start": lambda r: r.start,
    "value": lambda r: r.value,
}


def plain(answer):
    """An answer as text, arrays of floats and dicts of them, which any release can open."""
    if isinstance(answer, str):
        return answer
    if isinstance(answer, mest.Estimates):
        return plain(answer.summary())
    if isinstance(answer, pd.DataFrame):
        return {str(name): plain(column) for name, column in answer.items()}
    if isinstance(answer, pd.Series):
        is_numeric = pd.api.types.is_numeric_dtype(answer)
        values = answer.to_numpy(float) if is_numeric else list(map(str, answer))
        return {"index": list(map(str, answer.index)), "values": values}
    if isinstance(answer, Mapping):
        return {str(key): plain(value) for key, value in answer.items()}
    return np.array(answer, float)
