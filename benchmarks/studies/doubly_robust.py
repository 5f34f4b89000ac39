"""The doubly robust LATE: robustness, coverage, and flexible learners."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline

import mest
from benchmarks.studies.common import ROLES, run

SHOWN = ["bias", "bias_mc", "sd", "mean_se", "coverage", "coverage_mc", "failed"]


def curved(random: np.random.Generator, n: int = 4000) -> pd.DataFrame:
    """The square of x confounds the instrument and the outcome. The effect is 1."""
    x, hidden = random.uniform(-2, 2, n), random.uniform(-1, 1, n)
    z = random.random(n) < expit(0.7 * x**2 - 1)
    d = random.random(n) < 0.2 + 0.5 * z + 0.15 * hidden
    y = d + x**2 + hidden + random.standard_normal(n)
    return pd.DataFrame({"y": y, "d": d, "z": z, "x": x, "square": x**2})


def seeing(right: bool, model: Any) -> Any:
    """A model that is given the square, or is not."""
    kept = ["x", "square"] if right else ["x"]
    return make_pipeline(ColumnTransformer([("kept", "passthrough", kept)]), model)


def robustness(reps: int) -> Iterator[dict[str, Any]]:
    """Two folds, n = 4000, with the square left out of some models."""
    logit = LogisticRegression(C=np.inf, solver="newton-cholesky")
    for propensity, regressions in (True, True), (True, False), (False, True), (False, False):
        learner = {
            "instrument": seeing(propensity, logit),
            "treatment": seeing(regressions, logit),
            "outcome": seeing(regressions, LinearRegression()),
        }
        estimator = partial(
            mest.iv.dr_late, **ROLES, covariates=["x", "square"], learner=learner, folds=2
        )
        found = mest.simulate(curved, estimator, reps=reps, truth=1.0).summary().iloc[0]
        yield {"propensity_right": propensity, "regressions_right": regressions, **found[SHOWN]}


def coverage(reps: int) -> Iterator[dict[str, Any]]:
    """Scenario 2, n = 5000, five folds of GLMs. The band is over 18 points."""
    points = pd.MultiIndex.from_product([np.linspace(-0.8, 0.8, 9), [0, 1]], names=["x1", "x2"])
    points = points.to_frame(index=False)
    curve = (-4 * points["x1"] + 6 * (points["x2"] - 0.3)).to_numpy()
    hits = []
    for rep in range(reps):
        data = mest.datasets.doubly_robust(5000, scenario=2, strength=2.0, seed=rep)
        result = mest.iv.dr_late(data, **ROLES, covariates=["x1", "x2"], seed=rep)
        band = result.conditional("bs(x1, df=4) * x2", at=points).bands(draws=10_000)
        late = abs(result.estimate - data.attrs["truth"]["late"]) <= 1.96 * result.se
        hits.append((late, ((band["lower"] <= curve) & (curve <= band["upper"])).all()))
    for name, column in pd.DataFrame(hits, columns=["late", "simultaneous band"]).items():
        yield {"what": name, "coverage": column.mean(), "coverage_mc": column.astype(float).sem()}


def learners(reps: int) -> Iterator[dict[str, Any]]:
    """Two folds, n = 4000, and no learner is told of the square."""
    boosted = HistGradientBoostingRegressor(max_iter=50, max_depth=2, min_samples_leaf=50)
    for name, learner in ("GLM", None), ("network", mest.learners.Network()), ("boosted", boosted):
        estimator = partial(mest.iv.dr_late, **ROLES, covariates=["x"], learner=learner, folds=2)
        found = mest.simulate(curved, estimator, reps=reps, truth=1.0).summary().iloc[0]
        yield {"learner": name, **found[SHOWN]}


if __name__ == "__main__":
    run(
        __doc__,
        {"robustness": (robustness, 200), "coverage": (coverage, 1000), "learners": (learners, 30)},
    )
