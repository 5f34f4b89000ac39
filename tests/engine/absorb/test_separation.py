"""Rows that several factors separate together are found, dropped and counted."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import linprog

import mest
from mest import equations as eq
from mest import iv
from tests.support import ROLES, close, expit, same

pytestmark = pytest.mark.filterwarnings("ignore:There are .* level effects")
FACTORS = ["hospital", "surgeon"]


def operations(seed=0, n=1200):
    """Six hospitals of two surgeons each. Surgeon 0 also has five cases in hospital 1."""
    random = np.random.default_rng(seed)
    surgeon, x = np.arange(n) % 12, random.normal(size=n)
    away = (surgeon == 0) & (np.arange(n) < 60)
    z = np.where(away, 1, random.random(n) < expit(0.4 * x))
    d = 1 * (random.random(n) < 0.2 + 0.5 * z)
    frame = {
        "surgeon": surgeon,
        "hospital": np.where(away, 1, surgeon // 2),
        "x": x,
        "count": np.where(away, 0, random.poisson(np.exp(0.3 * x))),
        "z": z,
        "d": d,
        "y": d + x + random.normal(size=n),
        "away": away,
    }
    return pd.DataFrame(frame)


def with_dummies(frame, response, family, factors=FACTORS):
    """statsmodels' slope on x and its standard error, with a full-rank set of dummies."""
    dummies = pd.get_dummies(frame[factors].astype(str)).to_numpy(float)
    basis, sizes, _ = np.linalg.svd(dummies, full_matrices=False)
    design = np.column_stack([frame.x, basis[:, sizes > 1e-8]])
    fit = sm.GLM(frame[response].to_numpy(), design, family).fit(cov_type="HC0", tol=1e-13)
    return fit.params[0], fit.bse[0]


@pytest.mark.parametrize(
    "response, options, family",
    [
        ("count", {"family": "poisson"}, sm.families.Poisson()),
        ("z", {"family": "binomial"}, sm.families.Binomial()),
        (
            "z",
            {"family": "binomial", "link": "probit"},
            sm.families.Binomial(sm.families.links.Probit()),
        ),
    ],
)
def test_two_factors(response, options, family, tmp_path):
    frame, model = operations(), eq.glm(response, ["x"], **options, absorb=FACTORS)
    fit = mest.fit(model, frame)
    estimate, se = with_dummies(frame[~frame.away], response, family)
    close(fit["x"].estimate, estimate, 1e-7)
    assert fit.n == 1195 and "5 rows that several factors' effects predict perfectly" in str(fit)
    if "link" not in options:  # statsmodels would use the expected Hessian
        close(fit["x"].se, se, 1e-6)
        frame.to_parquet(tmp_path / "a.parquet")
        same(mest.fit(model, mest.scan(tmp_path, batch_rows=500)), fit)


def test_a_users_own_psi():
    def psi(theta, row):
        index = theta["slope"] * row["x"] + theta["hospital"] + theta["surgeon"]
        residual = row["count"] - jnp.exp(index)
        return {"slope": row["x"] * residual, "hospital": residual, "surgeon": residual}

    frame = operations(1)
    fit = mest.fit(psi, frame, {"slope": 0.0} | {name: mest.per_level(name) for name in FACTORS})
    expected = with_dummies(frame[~frame.away], "count", sm.families.Poisson())
    close([fit.estimate["slope"], fit.se["slope"]], expected)


def test_a_bridge_in_both_directions_is_no_separation():
    frame = operations()
    frame.loc[frame.index[frame.surgeon == 2][:5], ["hospital", "count"]] = 0
    fit = mest.fit(eq.glm("count", ["x"], family="poisson", absorb=FACTORS), frame)
    assert fit.n == 1200
    close(fit["x"].estimate, with_dummies(frame, "count", sm.families.Poisson())[0])


def separated_rows(frame, factors):
    """Row by row: can its Poisson mean fall, with no zero's rising and every other row's fixed?"""
    dummies = pd.get_dummies(frame[factors].astype(str)).to_numpy(float)
    zeros, others = dummies[frame["count"] == 0], dummies[frame["count"] > 0]
    limits = zeros, np.zeros(len(zeros)), others, np.zeros(len(others)), (-1, 1)
    return np.array([linprog(row, *limits).fun < -1e-6 for row in dummies])


@pytest.mark.parametrize("seed", range(4))
def test_random_sparse_tables_against_a_linear_programme(seed):
    random, factors = np.random.default_rng(seed), ["a", "b", "c"][: 2 + seed % 2]
    cells = pd.DataFrame(random.integers(14 - 4 * (seed % 2), size=(36, 3)), columns=list("abc"))
    frame = cells.assign(rate=3.0 * (random.random(36) < 0.6)).loc[np.arange(36).repeat(4)]
    frame = frame.assign(x=random.normal(size=144), count=random.poisson(frame.rate))
    kept = frame[~separated_rows(frame, factors)]
    fit = mest.fit(eq.glm("count", ["x"], family="poisson", absorb=factors), frame)
    assert fit.n == len(kept) < 144
    close(fit["x"].estimate, with_dummies(kept, "count", sm.families.Poisson(), factors)[0])


def cube(response, value):
    """a + b + c - 1 is zero in three cells and positive in the fourth, which no pair can see."""
    cells = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1], [0, 1, 1]])
    frame = operations(2).assign(**dict(zip("abc", cells[np.arange(1200) % 6].T, strict=True)))
    frame["away"] = frame.a + frame.b + frame.c == 2
    return frame.assign(**{response: frame[response].mask(frame.away, value)})


def test_three_factors():
    frame = cube("count", 0)
    fit = mest.fit(eq.glm("count", ["x"], family="poisson", absorb=list("abc")), frame)
    expected = with_dummies(frame[~frame.away], "count", sm.families.Poisson(), list("abc"))
    close([fit["x"].estimate, fit["x"].se], expected)


@pytest.mark.parametrize(
    "estimator",
    [
        iv.weighted_late,
        lambda *a, **k: iv.weighted_late(*a, **k, weighting="ipw"),
        lambda *a, **k: iv.dr_late(*a, **k, folds=1),
    ],
)
def test_a_propensity_that_two_factors_separate(estimator):
    frame = operations()
    with pytest.warns(mest.MestWarning, match="Dropped 5 rows.*together"):
        result = estimator(frame, **ROLES, covariates=["x"], absorb=FACTORS)
    same(result, estimator(frame[~frame.away], **ROLES, covariates="x + C(surgeon)"), 1e-7)
    assert "not determined by hospital and surgeon" in result.estimand


def test_a_propensity_that_three_factors_separate():
    frame = cube("z", 1)
    with pytest.warns(mest.MestWarning, match="Dropped 600 rows.*together"):
        result = iv.weighted_late(frame, **ROLES, covariates=["x"], absorb=list("abc"))
    same(result, iv.weighted_late(frame[~frame.away], **ROLES, covariates=["x", "a", "b"]), 1e-7)


def test_a_separated_treatment_model_keeps_its_rows():
    frame = operations().assign(d=lambda f: f.d.mask(f.away, 1))
    frame.loc[frame.index[frame.away][:2], "z"] = 0
    assert iv.dr_late(frame, **ROLES, covariates=["x"], absorb=FACTORS, folds=1).n == 1200


def test_a_stack_says_that_its_other_blocks_lost_rows():
    model = mest.stack(
        rate=eq.glm("count", ["x"], family="poisson", absorb=FACTORS), m=eq.mean("y")
    )
    with pytest.warns(mest.MestWarning, match="Dropped 5 rows.*changes the population"):
        mest.fit(model, operations())


@pytest.mark.parametrize("response, family", [("count", "poisson"), ("z", "binomial")])
@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_a_separating_column_and_an_absorbed_one_are_told_apart(response, family, unit):
    frame = operations().assign(hospital=lambda f: f.surgeon // 2)
    frame = frame.assign(flag=unit * ((frame.hospital == 3) | frame.away), beds=frame.hospital / 7)
    with pytest.raises(mest.ConvergenceError, match="'flag'.*separation"):
        mest.fit(eq.glm(response, ["x", "flag"], family=family, absorb="hospital"), frame)
    with pytest.raises(mest.IdentificationError, match="^'beds' is absorbed"):
        mest.fit(eq.glm(response, ["x", "beds"], family=family, absorb=FACTORS), frame)


@pytest.mark.parametrize("seed", [0, 5])
def test_a_sparse_table_of_two_factors(seed):
    """Far from the root, the eliminated equations change as much as the residuals do."""
    random, n = np.random.default_rng(seed), 450
    surgeon = random.integers(0, 90, n)
    hospital, x = surgeon // 2 + random.integers(0, 3, n), random.normal(size=n)
    count = random.poisson(np.exp(-1 + 0.3 * x + 0.7 * random.normal(size=90)[surgeon]))
    frame = pd.DataFrame({"surgeon": surgeon, "hospital": hospital, "x": x, "count": count})
    fit = mest.fit(eq.glm("count", ["x"], family="poisson", absorb=FACTORS), frame)[["x"]]
    used = frame.loc[fit.influence().index]
    close([*fit.vector, *fit.se], with_dummies(used, "count", sm.families.Poisson()), 1e-7)
