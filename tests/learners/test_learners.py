"""Other libraries' estimators as learners."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from lightgbm import LGBMRegressor
from sklearn import ensemble
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold, RandomizedSearchCV, ShuffleSplit
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeRegressor
from xgboost import XGBRegressor

import mest
from mest import iv
from mest.learners import GLM, Stack
from tests.support import ROLES, close, same, trial

F = trial().assign(site=lambda f: f.g % 3)


def run(learner, covariates=("running",), data=F, **options):
    options = {"folds": "fold", "learner": {"outcome": learner}} | options
    return iv.dr_late(data, **ROLES, covariates=covariates, **options)


def loss_by_hand(make, x, weights=None):
    """The held-out loss of the encouraged arm's outcome model."""
    x, errors, arm = np.asarray(x, float), np.zeros(len(F)), F.z == 1
    weights = np.ones(len(F)) if weights is None else weights
    for fold in 0, 1:
        train, test = arm & (F.fold != fold), F.fold == fold
        model = make().fit(x[train], F.y[train], weights[train] / weights[train].mean())
        errors[test] = F.y[test] - model.predict(x[test])
    return np.average(errors[arm] ** 2, weights=weights[arm])


class XGB(XGBRegressor):
    def fit(self, x, y, sample_weight=None):
        return super().fit(x, y, sample_weight=sample_weight)


@pytest.mark.parametrize(
    "make",
    [
        lambda: LGBMRegressor(n_estimators=5, verbose=-1, n_jobs=1),
        lambda: XGB(n_estimators=5, n_jobs=1),
    ],
    ids=["LightGBM", "XGBoost"],
)
def test_boosters_take_any_names_and_weights(make):
    odd = 'run, "a" <b> [c]'
    frame, dummies = F.assign(**{odd: F.running}), pd.get_dummies(F.region).iloc[:, 1:]
    expected = loss_by_hand(make, np.column_stack([F.running, dummies]), F.w)
    for covariates in [odd, "region"], "I(running < 9):running + C(region)":
        if isinstance(covariates, str):
            expected = loss_by_hand(make, np.column_stack([dummies, F.running]), F.w)
        result = run(make(), covariates, frame, weights="w")
        close(result.losses.loc["outcome_1", "loss"], expected, 1e-6)


UNCHANGED = StandardScaler(with_mean=False, with_std=False)


def weighted_ridge():
    return Ridge(5.0).set_fit_request(sample_weight=True).set_score_request(sample_weight=True)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda: GridSearchCV(Ridge(), {"alpha": [5.0]}),
        lambda: make_pipeline(GridSearchCV(Ridge(), {"alpha": [5.0]})),
        lambda: ensemble.VotingRegressor([("a", Ridge(5.0)), ("b", Ridge(5.0))]),
        lambda: ensemble.VotingRegressor([("a", make_pipeline(UNCHANGED, Ridge(5.0)))]),
        lambda: TransformedTargetRegressor(make_pipeline(Ridge(5.0))),
    ],
)
def test_weights_reach_what_a_meta_estimator_wraps(wrap):
    expected = loss_by_hand(lambda: Ridge(5.0), F[["running"]], F.w)
    close(run(wrap(), weights="w").losses.loc["outcome_1", "loss"], expected, 1e-9)


def test_weights_are_routed():
    with sklearn.config_context(enable_metadata_routing=True):
        result = run(GridSearchCV(make_pipeline(weighted_ridge()), {}), weights="w")
    expected = loss_by_hand(lambda: Ridge(5.0), F[["running"]], F.w)
    close(result.losses.loc["outcome_1", "loss"], expected, 1e-9)


@pytest.mark.parametrize(
    "learner",
    [
        {"outcome": GridSearchCV(KNeighborsRegressor(), {})},
        {"outcome": ensemble.VotingRegressor([("a", KNeighborsRegressor())])},
        {"outcome": ensemble.VotingRegressor([("a", make_pipeline(KNeighborsRegressor()))])},
        {"instrument": CalibratedClassifierCV(KNeighborsClassifier())},
    ],
)
def test_weights_that_would_be_ignored_are_refused(learner):
    with pytest.raises(mest.InputError, match="sample.weight"):
        iv.dr_late(F, **ROLES, covariates=["running"], learner=learner, weights="w")


def test_a_stacking_classifier_gives_probabilities():
    stacked = ensemble.StackingClassifier([("a", LogisticRegression())])
    result = iv.dr_late(F, **ROLES, covariates=["running"], learner={"instrument": stacked})
    close(result.losses.loc["instrument", "loss"], np.log(2), 0.02)  # running says nothing of z


@pytest.mark.parametrize(
    "learner",
    [
        LassoCV(cv=KFold(3, shuffle=True)),
        RandomizedSearchCV(Ridge(), {"alpha": np.arange(1, 99)}, n_iter=2, cv=ShuffleSplit(2)),
        GridSearchCV(
            make_pipeline(Ridge()),
            {"ridge": [DecisionTreeRegressor(splitter="random", max_depth=2)]},
        ),
    ],
)
def test_the_seed_decides_however_deep_the_randomness(learner):
    first, second = (run(learner, ["running", "w"], seed=3) for _ in range(2))
    assert (first.estimate, first.se) == (second.estimate, second.se)


@pytest.mark.parametrize("kind", [int, str])
@pytest.mark.parametrize("unknown", ["ignore", "error"])
@pytest.mark.parametrize("written", ["{}", "[{}]"])
def test_an_encoder_that_is_told_the_levels_finds_them(kind, unknown, written):
    levels = [kind(k) if written == "{}" else written.format(k) for k in range(3)]
    encoder = OneHotEncoder(categories=[levels], handle_unknown=unknown, sparse_output=False)
    pipeline = make_pipeline(make_column_transformer((encoder, ["site"])), LinearRegression())
    frame = F.assign(site=F.site.astype(kind).astype("category"))
    same(run(pipeline, ["site"], frame), run(GLM(), ["site"], frame))


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_dates_are_days_and_names_may_be_numbers(unit):
    dated = F.assign(day=pd.to_datetime(F.g, unit="D").dt.as_unit(unit))
    dated[7] = F.running
    same(run(Ridge(9e3), ["day"], dated), run(Ridge(9e3), ["g"]))
    same(run(Ridge(9e3), ["day", 7], dated), run(Ridge(9e3), ["g", "running"]))


def test_a_learners_own_failure_is_an_input_error():
    with pytest.raises(mest.InputError, match="Ridge failed as the outcome_1 model.*alpha"):
        run(Ridge(alpha=-1), ["running", "region"])


def excluded(learner, **options):
    design = ROLES | {"predictors": ["running"], "weighting": "soft"}
    return iv.exclude_noncompliers(F, **design, learner=learner, **options)


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(StandardScaler(), SVR()),
        GaussianProcessRegressor(alpha=1.0, optimizer=None),
        ensemble.BaggingRegressor(KNeighborsRegressor(40), 2, max_samples=0.5),
    ],
)
def test_a_pickle_that_holds_rows_says_so(learner):
    result = excluded(learner)
    with pytest.warns(mest.MestWarning, match="keeps rows"):
        pickle.dumps(result)


@pytest.mark.parametrize("learner", [None, Ridge(), Stack([GLM(), Ridge()])])
def test_other_pickles_hold_none(learner):
    stored = pickle.dumps(excluded(learner, weights="w", covariates="I(income - income.mean())"))
    found = sum(value.tobytes() in stored for value in F[["running", "income"]].to_numpy().flat)
    assert found <= 1  # the value on which the predictor is centred
