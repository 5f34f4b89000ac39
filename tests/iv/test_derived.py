"""The estimators whose scores are derived, and treatments that are doses."""

import doubleml
import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

import mest
from mest import iv
from tests.support import ROLES, close, nested, same, trial

CARD = mest.datasets.load("card").assign(fold=lambda f: np.arange(len(f)) % 4)
SCHOOLING = {"outcome": "lwage", "treatment": "educ", "instrument": "nearc4"}
REGIONS = [f"reg66{k}" for k in (1, 2, 3, 4, 5, 6, 8)]
CONTROLS = ["south", "south66", "smsa", "smsa66", *REGIONS, "black", "exper", "expersq"]
F, X = trial(1500), {"covariates": ["income", "region"]}


@pytest.mark.parametrize(
    "learner, of_instrument",
    [
        (LinearRegression(), LinearRegression()),
        (
            DecisionTreeRegressor(max_depth=3, min_samples_leaf=200),
            LogisticRegression(tol=1e-10, max_iter=999),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The instrument is weak", "ignore:.*badly calibrated")
def test_partially_linear_equals_doubleml(learner, of_instrument):
    frame, names = (
        CARD.assign(exper=CARD.exper / 10),
        ["south", "smsa", "smsa66", "exper", "reg668"],
    )
    data = doubleml.DoubleMLData(
        frame[[*SCHOOLING.values(), *names]].astype(float), "lwage", "educ", names, "nearc4"
    )
    peer = doubleml.DoubleMLPLIV(
        data, learner, Probability(of_instrument), learner, draw_sample_splitting=False
    )
    peer.set_sample_splitting(
        [tuple(np.flatnonzero(m) for m in (frame.fold != k, frame.fold == k)) for k in range(4)]
    )
    peer.fit()
    learners = {"outcome": learner, "treatment": learner, "instrument": of_instrument}
    found = iv.partially_linear(
        frame, **SCHOOLING, covariates=names, learner=learners, folds="fold"
    )
    close([found.estimate, found.se], [*peer.coef, *peer.se], 1e-7)


class Probability(RegressorMixin, BaseEstimator):
    """A classifier as the regressor that DoubleML wants."""

    def __init__(self, model):
        self.model = model

    def fit(self, x, y):
        self.fitted_ = clone(self.model).fit(x, y)
        return self

    def predict(self, x):
        model = self.fitted_
        return model.predict_proba(x)[:, 1] if hasattr(model, "predict_proba") else model.predict(x)


def test_with_linear_models_and_one_fold_it_is_2sls():
    frame = nested().assign(z=lambda f: f.z + f.a / 2 + f.b / 9, d=lambda f: f.d + f.a * f.b)
    options = ROLES | {"covariates": ["a"], "absorb": "hospital", "cluster": "g", "weights": "w"}
    found = iv.partially_linear(frame.assign(z=frame.z + 2010), **options, folds=1)
    expected = iv.tsls(frame, **options)
    same(found, expected, 1e-6)
    close(found.first_stage.vector, expected.first_stage.vector, 1e-6)


@pytest.mark.filterwarnings("ignore:The instrument is weak", "ignore:.*calibrated")
def test_a_dose_on_card_is_as_published():
    found = iv.weighted_late(CARD, **SCHOOLING, covariates=CONTROLS, weighting="ipw", dose=True)
    close([found.estimate, found.se], [0.0729357, 0.0430959], 0, 5e-8)
    assert "average causal response" in found.estimand
    with pytest.raises(mest.InputError, match="must be binary"):
        iv.weighted_late(CARD, **SCHOOLING)


def test_dr_late_with_a_dose():
    frame = F.assign(d=3 * F.d + F.g % 3)
    found = iv.dr_late(frame, **ROLES, covariates=["running"], folds=1, dose=True)
    x, z = sm.add_constant(frame.running), frame.z
    e = sm.Logit(z, x).fit(disp=0, tol=1e-12).predict(x)

    def contrast(v):
        m1, m0 = (sm.OLS(v[z == a], x[z == a]).fit().predict(x) for a in (1, 0))
        return np.mean(m1 - m0 + z / e * (v - m1) - (1 - z) / (1 - e) * (v - m0))

    close(found.estimate, contrast(frame.y) / contrast(frame.d), 1e-8)
    for refused in lambda: found.profile(["running"]), found.defier_sensitivity, found.risk_ratio:
        with pytest.raises(mest.InputError, match="binary"):
            refused()
    with pytest.raises(mest.InputError, match="instrument 'running' must be binary"):
        iv.dr_late(frame, **ROLES | {"instrument": "running"}, dose=True)


def test_debiased_inverse_weights_equal_dr_late():
    options = ROLES | X | {"folds": 3, "seed": 4, "cluster": "g"}
    found, expected = iv.weighted_late(F, **options, weighting="ipw"), iv.dr_late(F, **options)
    same(found, expected, 1e-8)
    same(found.complier_means, expected.complier_means, 1e-8)


@pytest.mark.parametrize(
    "options, tilt, slope",
    [
        ({}, lambda e: np.minimum(e, 1 - e), lambda e: np.where(e < 0.5, 1, -1)),
        ({"k": 2}, lambda e: np.minimum(2 * e, 1 - e), lambda e: np.where(e < 1 / 3, 2, -1)),
        ({"weighting": "overlap"}, lambda e: e * (1 - e), lambda e: 1 - 2 * e),
        ({"weighting": lambda e: e**2}, lambda e: e**2, lambda e: 2 * e),
    ],
)
def test_each_weighting_has_the_score_of_a_weighted_mean_effect(options, tilt, slope):
    tree = DecisionTreeRegressor(max_depth=2, min_samples_leaf=100)
    found = iv.weighted_late(F, **ROLES, **X, **options, folds=3, learner={"outcome": tree})
    p = found.predictions
    e, z = p.propensity, F.z

    def score(v, name):
        m1, m0 = p[f"{name}_1"], p[f"{name}_0"]
        residuals = z / e * (v - m1) - (1 - z) / (1 - e) * (v - m0)
        return (tilt(e) + slope(e) * (z - e)) * (m1 - m0) + tilt(e) * residuals

    y, d = score(F.y, "outcome"), score(F.d, "treatment")
    effect = y.sum() / d.sum()
    close([found.estimate, found.se], [effect, np.linalg.norm(y - effect * d) / d.sum()], 1e-8)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"learner": LinearRegression()}, "as with folds=5"),
        ({"folds": 3, "augment": "outcome"}, "use folds=1"),
        ({"learner": {"outcome": mest.learners.GLM(1.0)}}, "no use with augment=None"),
    ],
)
def test_what_weighted_late_cannot_honour(options, words):
    with pytest.raises(mest.InputError, match=words):
        iv.weighted_late(F, **ROLES, **X, **options)
