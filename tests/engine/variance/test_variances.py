"""Each kind of variance against statsmodels or a direct computation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mest
from tests.support import close, expit, least_squares, logistic, regression_data

DATA = regression_data()
GROUPS = {"groups": DATA["g"]}
BOTH = {"groups": np.column_stack([DATA["g"], DATA["h"]])}
PLAIN = {"use_correction": False}


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "options, kind, theirs",
    [
        ({}, "HC0", None),
        ({"correction": "hc1"}, "HC1", None),
        ({"correction": "hc3"}, "HC3", None),
        ({"cluster": "g"}, "cluster", GROUPS | PLAIN),
        ({"cluster": "g", "correction": "hc1"}, "cluster", GROUPS),
        ({"cluster": ["g", "h"]}, "cluster", BOTH | PLAIN),
        ({"cluster": ["g", "h"], "correction": "hc1"}, "cluster", BOTH),
        ({"lags": 3}, "HAC", {"maxlags": 3} | PLAIN),
    ],
)
def test_least_squares(options, kind, theirs, weights):
    model = sm.WLS(DATA["y"], DATA["x"], DATA[weights] if weights else 1.0)
    expected = model.fit(cov_type=kind, cov_kwds=theirs)
    fit = mest.fit(least_squares, DATA, np.zeros(3), weights=weights, **options)
    close(fit.cov, expected.cov_params(), 1e-9)


def test_newey_west_across_blocks():
    data = regression_data(9000)
    expected = sm.OLS(data["y"], data["x"]).fit(cov_type="HAC", cov_kwds={"maxlags": 7} | PLAIN)
    close(mest.fit(least_squares, data, np.zeros(3), lags=7).cov, expected.cov_params(), 1e-9)


def test_hc3_with_high_leverage():
    x = DATA["x"].copy()
    x[:4, 1], x[4, 2] = [60, -45, 30, 20], 300
    expected = sm.OLS(DATA["y"], x).fit(cov_type="HC3")
    fit = mest.fit(least_squares, DATA | {"x": x}, np.zeros(3), correction="hc3")
    close(fit.cov, expected.cov_params(), 1e-8)


def test_cr3_of_a_logit_is_one_newton_step_without_each_cluster():
    x, y = DATA["x"], 1.0 * (DATA["y"] > 1)
    e = expit(x @ sm.Logit(y, x).fit(disp=0, tol=1e-13).params)
    steps = []
    for group in np.unique(DATA["g"]):
        rest = DATA["g"] != group
        hessian = (x[rest].T * (e * (1 - e))[rest]) @ x[rest]
        steps.append(np.linalg.solve(hessian, x[rest].T @ (y - e)[rest]))
    fit = mest.fit(logistic, DATA | {"y": y}, np.zeros(3), cluster="g", correction="hc3")
    close(fit.cov, np.transpose(steps) @ steps, 1e-8)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: [f"site {k}" for k in g],
        lambda g: g + 2**60,
        lambda g: pd.Categorical(g, range(100)),
        lambda g: pd.to_datetime(g, unit="D"),
        lambda g: pd.Series([k if k % 2 else str(k) for k in g]),
        lambda g: [(k // 7, k % 7) for k in g],
    ],
)
def test_clusters_may_have_any_labels(relabel):
    expected = sm.OLS(DATA["y"], DATA["x"]).fit(cov_type="cluster", cov_kwds=GROUPS | PLAIN)
    close(mest.fit(least_squares, DATA, np.zeros(3), cluster=relabel(DATA["g"])).se, expected.bse)


def test_bread_and_meat():
    fit = mest.fit(least_squares, DATA, np.zeros(3))
    scores = DATA["x"] * sm.OLS(DATA["y"], DATA["x"]).fit().resid[:, None]
    close(fit.bread, DATA["x"].T @ DATA["x"] / 400)
    close(fit.meat, scores.T @ scores / 400)


def test_a_sandwich_at_a_theta_from_elsewhere():
    expected = sm.OLS(DATA["y"], DATA["x"]).fit(cov_type="HC1")
    close(mest.sandwich(least_squares, DATA, expected.params, correction="hc1").se, expected.bse)
    with pytest.raises(mest.ConvergenceError, match=r"not a root.*theta\[1\]"):
        mest.sandwich(least_squares, DATA, expected.params + np.array([0, 0.05, 0]))
