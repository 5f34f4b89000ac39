"""One test of rank, whatever a column's origin, units or stored precision."""

import pickle
from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mest
from mest import equations as eq
from mest import iv
from mest.engine import rank
from tests.support import ROLES, close, nested, numpy_iv, same

F = nested().assign(year=lambda f: 2010 + f.g % 6)
ESTIMATORS = [
    iv.tsls,
    iv.weighted_late,
    partial(iv.dr_late, folds=1),
    partial(iv.tsls, effects="varying"),
]


def left_out(words):
    return pytest.warns(mest.MestWarning, match=f"^Left out the {words}")


@pytest.mark.parametrize("seed", range(20))
def test_the_planted_columns_are_found_in_any_units(seed):
    random = np.random.default_rng(seed)
    columns, planted = random.normal(size=(60, 12)), sorted(random.choice(range(3, 12), 3, False))
    for j in planted:
        columns[:, j] = columns[:, :2] @ random.uniform(1, 2, 2)
    columns[:, 2] = columns[:, 0] + 1e-9 * columns[:, 2]  # which is only nearly redundant
    columns *= 10.0 ** random.integers(-8, 8, 12)
    lengths = np.linalg.norm(columns, axis=0)
    found = rank.dependences(rank.triangular(columns), rank.rounding_in(lengths, lengths, 2**-53))
    assert [one.column for one in found] == planted
    assert all({0, 1} <= set(one.on) <= {0, 1, 2} for one in found)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("kind", ["float64", "float32"])
def test_a_total_beside_its_parts(estimator, kind):
    frame = F.assign(a=50 + F.a, b=F.b / 100, total=50 + F.a + F.b / 100)
    frame = frame.astype(dict.fromkeys(["a", "b", "total"], kind))
    with left_out("covariate 'total': it is determined by 'a', 'b'"):
        result = estimator(frame, **ROLES, covariates=["a", "b", "total", "running"])
    same(result, estimator(frame, **ROLES, covariates=["a", "b", "running"]))


@pytest.mark.parametrize("kind", ["float64", "float32"])
def test_age_period_and_cohort(kind, tmp_path):
    born = np.random.default_rng(0).uniform(1940, 1990, 50)[F.g]
    frame = F.assign(age=(2010 + F.month / 12 - born).astype(kind))
    expected = numpy_iv(F, pd.get_dummies(F[["g", "month"]].astype(str), drop_first=True).join(F.a))
    frame.to_parquet(tmp_path / "a.parquet")
    for data in frame, mest.scan(tmp_path, batch_rows=700):
        with left_out("covariate 'age': 'g', 'month' absorbs it"):
            result = iv.tsls(data, **ROLES, covariates=["age", "a"], absorb=["g", "month"])
        close([result.estimate, result.se], expected, 1e-8)
    with pytest.raises(mest.IdentificationError, match="^'age' is absorbed"):
        mest.fit(eq.glm("y", ["a", "age"], absorb=["g", "month"]), frame)


@pytest.mark.parametrize("time", [F.year, 10_000 * F.year + 101])
def test_trends_beside_unit_and_time_effects(time):
    trends = np.eye(5)[F.ward] * (F.year - 2012).to_numpy()[:, None]
    expected = numpy_iv(
        F, np.c_[np.eye(5)[F.ward][:, 1:], np.eye(6)[F.g % 6][:, 1:], trends[:, 1:]]
    )
    with left_out(r"covariate 'C\(ward\)\[4.*the effects of 't'"):
        result = iv.tsls(F.assign(t=time), **ROLES, covariates="C(ward):t", absorb=["ward", "t"])
    close([result.estimate, result.se], expected, 1e-7)


@pytest.mark.parametrize("time", [F.year, 10_000 * F.year + 101, (F.year + 0.1).astype("float32")])
@pytest.mark.parametrize("absorb", ["ward", None])
@pytest.mark.filterwarnings("ignore:The instrument")
def test_ujive_keeps_curved_trends_from_any_origin(time, absorb):
    frame = F.assign(d=F.d + (F.g % 7) / 4 + (F.year - 2012) ** 2 * F.ward / 9)
    frame = frame.assign(judge=F.g % 7 + 7 * F.ward, y=F.y + frame.d - frame.d.mean())
    options = ROLES | {"instrument": "C(judge)", "absorb": absorb, "method": "ujive"}
    trends = "C(ward):t + C(ward):I(t**2)" + ("" if absorb else " + C(ward)")
    dummies, u = np.eye(5)[F.ward], (F.year - 2012).to_numpy()[:, None]
    controls = np.hstack([dummies, dummies * u, dummies * u**2])

    def hat(columns):
        basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return basis[:, sizes > 1e-8]

    d, narrow, wide = (
        frame.d.to_numpy(),
        hat(controls),
        hat(np.c_[controls, np.eye(35)[frame.judge]]),
    )
    (mw, hw), (mx, hx) = ((d - b @ (b.T @ d), (b**2).sum(axis=1)) for b in (narrow, wide))
    leniency = mw - mx - (hx - hw) / (1 - hx) * mx
    result = iv.tsls(frame.assign(t=time), **options, covariates=trends)
    close(result.estimate, leniency @ frame.y / (leniency @ d), 1e-6)


@pytest.mark.parametrize("method", ["2sls", "liml", "gmm", "ujive"])
@pytest.mark.filterwarnings("ignore:.*far from zero")
def test_a_spare_instrument_that_adds_nothing(method):
    frame = F.assign(near=F.z + F.running / 1000, blend=F.a + 3 * F.running)
    options = ROLES | {"covariates": ["a"], "method": method}
    with left_out("instrument 'blend': it is determined by 'a', 'z', 'near'"):
        result = iv.tsls(frame, **options | {"instrument": ["z", "near", "blend"]})
    same(result, iv.tsls(frame, **options | {"instrument": ["z", "running"]}), 1e-6)
    assert result.n_instruments == 2


def test_a_column_that_is_only_nearly_determined_is_kept_or_refused_by_name():
    noise = np.random.default_rng(0).normal(size=len(F))
    result = iv.tsls(F.assign(twin=F.a + 1e-4 * noise), **ROLES, covariates=["a", "twin"])
    close([result.estimate, result.se], numpy_iv(F, np.c_[F.a, noise]), 1e-7)
    with pytest.raises(mest.IdentificationError, match="^'twin' is determined by 'a', or so near"):
        iv.tsls(F.assign(twin=F.a + 1e-9 * noise), **ROLES, covariates=["b", "a", "twin"])


def test_a_level_that_the_sample_of_rows_misses_is_kept():
    frame = nested(9000).assign(rare=lambda f: np.isin(np.arange(9000), [1, 2, 3]))
    result = iv.tsls(frame, **ROLES, covariates=["a", "rare"])
    close([result.estimate, result.se], numpy_iv(frame, frame[["a", "rare"]]), 1e-8)


def test_the_other_models_covariates_and_a_stored_result():
    frame, options = F.assign(twice=2 * F.b), ROLES | {"covariates": ["a"], "augment": "both"}
    with left_out("covariate 'twice'"):
        result = iv.weighted_late(frame, **options, outcome_covariates=["b", "twice"])
    same(result, iv.weighted_late(frame, **options, outcome_covariates=["b"]))
    with left_out("covariate 'twice'"):
        design = iv.Study(frame, **ROLES, covariates=["b", "twice", "a"]).designs["x"]
    found = pickle.loads(pickle.dumps(design)).matrix_of(frame) + design.centre
    close(found[:, 1:], frame[["b", "a"]], atol=1e-12)


@pytest.mark.parametrize("time", [F.year, 20_100_101 + F.g % 28, 1.6e9 + 86_400 * F.month])
def test_a_levels_own_curve_on_a_distant_origin_is_never_dropped(time):
    def psi(theta, row):
        curve = row["t"] ** jnp.arange(3)
        residual = row["y"] - theta["slope"] * row["a"] - curve @ theta["ward"]
        return {"slope": row["a"] * residual, "ward": curve * residual}

    init = {"slope": 0.0, "ward": mest.per_level("ward", np.zeros(3))}
    with pytest.raises(mest.IdentificationError, match="centre"):
        mest.fit(psi, F.assign(t=1.0 * time), init)
    t = ((time - time.mean()) / time.std()).to_numpy()
    design = np.hstack([F[["a"]], *(np.eye(5)[F.ward] * t[:, None] ** k for k in range(3))])
    fit = mest.fit(psi, F.assign(t=t), init)
    close(fit.estimate["slope"], np.linalg.lstsq(design, F.y)[0][0], 1e-9)


@pytest.mark.parametrize("covariates", [["a", "copies"], "a + np.log(copies)"])
@pytest.mark.parametrize("option", ["weights", "freq_weights"])
def test_a_weight_may_be_a_covariate(covariates, option):
    result = iv.tsls(F, **ROLES, covariates=covariates, **{option: "copies"})
    repeated = F.loc[F.index.repeat(F.copies)]
    size = repeated.copies if isinstance(covariates, list) else np.log(repeated.copies)
    close(result.estimate, numpy_iv(repeated, np.c_[repeated.a, size])[0], 1e-9)


def test_an_interaction_may_be_written_as_a_list():
    expected = iv.tsls(F, **ROLES, absorb=["hospital", ("ward", "month")])
    same(iv.tsls(F, **ROLES, absorb=["hospital", ["ward", "month"]]), expected)


def test_fit_keeps_a_years_square_and_refuses_a_float32_total():
    fit = mest.fit(eq.glm("y", "a + year + I(year**2)"), F, cluster="g")
    u, raw = F.year - 2012, np.column_stack([np.ones(len(F)), F.a, F.year, F.year**2])
    theirs = sm.OLS(F.y, np.column_stack([raw[:, :2], u, u**2]))
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": F.g, "use_correction": False})
    close(fit.summary().iloc[[1, 3], :2], np.c_[theirs.params, theirs.bse][[1, 3]], 1e-6)
    close(fit.bread, raw.T @ raw / len(F), 1e-9)
    frame = F.assign(total=F.a + F.b).astype(dict.fromkeys(["a", "b", "total"], "float32"))
    for block in eq.glm("y", ["a", "b", "total"]), eq.linear_iv("y", "d", "total", ["a", "b"]):
        with pytest.raises(mest.IdentificationError, match="cannot be told apart"):
            mest.fit(block, frame)
