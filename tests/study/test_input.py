"""The one way in: types, formulas, roles, and rare categories."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mest
from mest import iv
from tests.support import ROLES, close, same, trial

F = trial()
X = ["income", "region"]


def run(frame=F, estimator=iv.weighted_late, **options):
    return estimator(frame, **ROLES | {"covariates": X} | options)


@pytest.mark.parametrize(
    "change",
    [
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype(object),
        lambda f: f.assign(z=f.z == 1, d=f.d.map({0: "No", 1: " yes"})),
        lambda f: f.assign(z=pd.Categorical(f.z, [1, 0]), d=f.d.astype(str)),
        lambda f: f.assign(region=pd.Categorical(f.region, ["unused", "west", "south", "north"])),
        lambda f: f.assign(income=f.income.map(decimal.Decimal)),
        lambda f: f.set_axis([0] * len(f)),
        lambda f: {name: column.tolist() for name, column in f.items()},
    ],
)
def test_types_do_not_matter(change):
    same(run(change(F)), run())


@pytest.mark.parametrize(
    "as_dates",
    [
        lambda days: pd.to_datetime(days, unit="D"),
        lambda days: pd.to_datetime(days, unit="D", utc=True).dt.tz_convert("Asia/Tokyo"),
        lambda days: pd.to_timedelta(days, unit="D"),
        lambda days: days.map(datetime.date.fromordinal),
        lambda days: days.map(datetime.date.fromordinal).astype("date32[pyarrow]"),
    ],
)
def test_dates_are_days(as_dates):
    result, expected = (
        run(f, iv.tsls, covariates=["year"]) for f in (F.assign(year=as_dates(F.year)), F)
    )
    same(result.fit["year"], expected.fit["year"])


def test_any_names_in_lists_and_formulas():
    odd = "__import__('os') + a b"
    frame = F.rename(columns={"income": odd, "region": "the region"})
    same(run(frame, covariates=[odd, "the region"]), run())
    same(run(frame, covariates=odd), run(covariates=["income"]))
    frame = frame.rename(columns={odd: "net income"})
    same(run(frame, covariates="I(`net income` / 2) + C(`the region`)"), run())


def test_a_calendar_year_and_its_square_give_coefficients_in_the_users_units():
    result = run(covariates="year + I(year**2) + np.log(income) + C(fold)")
    year = F.year - 2010
    tame = np.column_stack([np.ones(600), year, year**2, np.log(F.income), F.fold])
    expected = sm.Logit(F.z, tame).fit(disp=0, cov_type="HC0", tol=1e-13)
    change = np.eye(5)
    change[0, 1:3], change[1, 2] = [-2010, 2010**2], -2 * 2010
    close(result.fit.estimate["propensity"], change @ expected.params, 1e-8)
    close(
        result.fit.se["propensity"] ** 2, np.diag(change @ expected.cov_params() @ change.T), 1e-8
    )


@pytest.mark.parametrize(
    "change, options, words",
    [
        ({}, {"outcome": "Y"}, "Did you mean 'y'"),
        ({}, {"covariates": "bs(incme, df=4)"}, "Did you mean 'income'"),
        ({}, {"covariates": "y ~ income"}, "right side"),
        ({}, {"covariates": "income - 1"}, "intercept"),
        ({}, {"covariates": "np.log(running)"}, r"np.log\(running\).*NaN"),
        ({}, {"covariates": ["income", "z"]}, "'z' is given both"),
        ({}, {"treatment": "z"}, "'z' is given both"),
        ({}, {"cluster": "z"}, "'z' is given both"),
        ({}, {"weighting": "matchng"}, "Did you mean 'matching'"),
        ({}, {"weighting": "ipw", "k": 2}, "k applies"),
        ({}, {"outcome_covariates": ["year"]}, "no use"),
        ({}, {"estimator": iv.matched_late, "weights": "w"}, "cannot honour"),
        ({"z": F.z + 1}, {}, r"coded 1.0, 2.0.*== 2"),
        ({"d": F.d.map({0: "drug", 1: "surgery"})}, {"estimator": iv.tsls}, "will not guess"),
        ({"d": F.g}, {}, "must be binary"),
        ({"d": F.g.astype("category")}, {"estimator": iv.tsls}, "category with several levels"),
        ({}, {"weighting": lambda e: np.minimum(e, 1 - e)}, "jax.numpy"),
        ({"z": 1}, {}, "one arm is empty"),
        ({"w": F.z}, {"weights": "w"}, "one arm is empty"),
        ({"income": F.income.where(F.g > 0, np.inf)}, {}, "'income' is infinite"),
        ({"region": F.index}, {}, "600 levels.*identifier"),
        ({"id": np.arange(600)}, {"covariates": "C(id)"}, "600 levels"),
        ({"a": np.arange(600) % 200}, {"covariates": "C(a):C(g)"}, "12,000 columns"),
        ({"region": F.income.round(1).astype(str)}, {}, "numbers as text"),
    ],
)
def test_bad_input(change, options, words):
    with pytest.raises(mest.InputError, match=words):
        run(F.assign(**change), **options)


@pytest.mark.parametrize("estimator", [iv.weighted_late, iv.tsls, iv.dr_late, iv.synthetic_cace])
@pytest.mark.filterwarnings("ignore:Left out 'principal_score'")
def test_collinearity_is_named(estimator):
    frame = F.assign(cents=100 * F.income)
    with pytest.warns(mest.MestWarning, match="Left out the covariate 'cents'.*'income'"):
        result = run(frame, estimator, covariates=["income", "year", "cents"])
    same(result, run(F, estimator, covariates=["income", "year"]))


def test_a_common_column_that_separates_is_named():
    with pytest.raises(mest.ConvergenceError, match=r"copy.*separation"):
        run(F.assign(copy=F.z * (F.g > 20)), covariates=["income", "copy"])


@pytest.mark.parametrize("level", ["aaa", "zzz"])  # the reference level, and another
@pytest.mark.parametrize("covariates", [X, "income + region"])
@pytest.mark.parametrize(
    "options",
    [{"augment": "both"}, {"estimator": iv.dr_late}, {"estimator": iv.dr_late, "folds": 1}],
)
@pytest.mark.filterwarnings("ignore:Overlap is poor")
def test_a_rare_level_in_one_arm_only_warns(level, covariates, options):
    frame = F.assign(region=F.region.mask((F.z == 1) & (F.g == 0), level))
    with pytest.warns(mest.MestWarning, match=rf"region\[(T\.)?({level}|first level)\].*ridge"):
        result = run(frame, covariates=covariates, **options)
    plain = run(**options)
    assert abs(result.estimate - plain.estimate) < plain.se / 2


def test_a_penalty_does_not_hide_collinear_rare_columns():
    rare = (F.z == 1) & (F.g == 0)
    with pytest.warns(mest.MestWarning) as caught:
        run(F.assign(a=rare, b=rare), covariates=["a", "b"])
    assert "Left out the covariate 'b': it is determined by 'a'" in str(caught[0].message)


def test_poor_overlap_and_a_weak_instrument_warn():
    with pytest.warns(mest.MestWarning, match="Overlap is poor.*matching"):
        run(F.assign(income=3 * F.z + 2.0 * F.running), weighting="ipw")
    with pytest.warns(mest.MestWarning, match="weak.*weak_iv_set"):
        assert run(instrument="fold").weak_iv_set().kind != "bounded"


def test_a_rare_count_is_treated_like_a_rare_level():
    count = ((F.z == 1) & (F.g == 0)) * (1 + F.year % 2)
    with pytest.warns(mest.MestWarning, match="'stays'.*ridge"):
        results = [
            run(F.assign(stays=1 + unit * count), covariates=["income", "stays"])
            for unit in (1, 100)
        ]
    same(*results)
