"""A researcher's estimator, written on the public kit alone, gets what the built-in ones get."""

import pickle
import re
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import mest
from mest import iv
from tests.support import ROLES, close, numpy_iv, peer, same, trial

F = trial()
FORMULA = "np.log(income) + bs(running, df=3) + region"


def from_the_manual(name):
    """A function as the manual's page defines it, with nothing but its imports."""
    page = (Path(__file__).parents[2] / "docs" / "own-estimator.md").read_text()
    names = {"mest": mest, "np": np, "jnp": jnp}
    exec(re.search(rf"^def {name}\(.*?\n(?=\S)", page, re.MULTILINE | re.DOTALL)[0], names)
    return names[name]


doubly_robust, kappa_late = from_the_manual("doubly_robust"), from_the_manual("kappa_late")


def equals_dr_late(data, **options):
    options = ROLES | {"covariates": FORMULA} | options
    own, built_in = doubly_robust(data, **options), iv.dr_late(data, **options, clip=0)
    same(own, built_in, 1e-10)
    same(own.first_stage, built_in.first_stage, 1e-10)
    close(own.weak_iv_set(), built_in.weak_iv_set(), 1e-8)
    assert (own.n, own.n_dropped, own.variance_type) == (
        built_in.n,
        built_in.n_dropped,
        built_in.variance_type,
    )
    return own, built_in


@pytest.mark.parametrize("folds", [1, 3, "fold"])
@pytest.mark.parametrize("in_files", [False, True])
def test_it_equals_dr_late_with_everything_at_once(folds, in_files, tmp_path):
    frame = F.assign(income=F.income.where(F.g > 1))
    frame.to_parquet(tmp_path / "a.parquet")
    data = mest.scan(tmp_path, batch_rows=250) if in_files else frame
    with pytest.warns(mest.MestWarning, match=f"Dropped {(F.g <= 1).sum()} rows"):
        own, built_in = equals_dr_late(data, folds=folds, cluster="g", weights="w", seed=7)
    if in_files:
        with pytest.raises(mest.InputError, match="mest.scan"):
            _ = own.predictions
    else:
        assert own.predictions.index.equals(F.index) and own.predictions.e.isna().equals(F.g <= 1)
        close(own.predictions.y1, built_in.predictions.outcome_1, 1e-9)


def test_it_equals_dr_late_with_a_scikit_learn_learner():
    equals_dr_late(F, learner=RandomForestRegressor(10, min_samples_leaf=40), folds=2, seed=3)


@pytest.mark.filterwarnings("ignore:.*badly calibrated", "ignore:One row")
def test_it_meets_doubleml():
    entry, spec, frame = peer("dml_iivm_401k")
    assert entry["n_clipped"] == 0
    roles = {"outcome": spec["y"], "treatment": spec["d"], "instrument": spec["z"]}
    x = [name for name in spec["x"] if name != "const"]
    result = doubly_robust(frame, **roles, covariates=x, folds="fold")
    close([result.estimate, result.se], [entry["estimates"]["late"], entry["se"]["late"]])


def test_a_stacked_nuisance_is_in_the_variance_and_in_the_users_units():
    result = kappa_late(F, **ROLES, covariates=["running", "year"])
    x = sm.add_constant(F[["running", "year"]])
    logit = sm.Logit(F.z, x).fit(disp=0, cov_type="HC0", tol=1e-13)
    close(result.fit.estimate["e"], logit.params)
    close(result.fit.se["e"], logit.bse)
    e = logit.predict()
    close(result.predictions["e"], e)
    # The ratio's influence function, with the logit's own added by the chain rule.
    kappa = 1 - F.d * (1 - F.z) / (1 - e) - (1 - F.d) * F.z / e
    top = F.y * (F.z - e) / (e * (1 - e))
    effect = top.mean() / kappa.mean()
    in_e = -F.y * (F.z / e**2 + (1 - F.z) / (1 - e) ** 2)
    in_e -= effect * ((1 - F.d) * F.z / e**2 - F.d * (1 - F.z) / (1 - e) ** 2)
    slope = np.linalg.solve((x.T * (e * (1 - e))) @ x, x.T @ (in_e * e * (1 - e)))
    influence = (top - effect * kappa + (x @ slope) * (F.z - e)) / kappa.sum()
    close([result.estimate, result.se], [effect, np.linalg.norm(influence)])


def test_the_effect_has_the_warnings_plots_and_pickle_of_a_built_in():
    with pytest.warns(mest.MestWarning, match="instrument is weak"):
        kappa_late(F, **ROLES | {"instrument": "fold"})
    with pytest.warns(mest.MestWarning, match="Overlap is poor"):
        kappa_late(F.assign(near=3 * F.z + 2 * F.running), **ROLES, covariates="near")
    result = kappa_late(F, **ROLES, covariates="running + income")
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result) and copy.weak_iv_set() == result.weak_iv_set()
    assert copy.plot("overlap")._repr_png_().startswith(b"\x89PNG")
    assert list(result._sections()) == ["Balance and overlap"]
    with pytest.raises(mest.InputError, match="pickle holds no rows"):
        _ = copy.predictions


def test_covariates_reach_psi_in_their_own_units():
    def two_stage(theta, row):
        residual = row["y"] - row["x"] @ theta["gamma"] - row["d"] * theta["beta"]
        return {"gamma": row["x"] * residual, "beta": row["z"] * residual}

    design = ROLES | {"covariates": ["year", "region"]}
    plain, centred = iv.Study(F, **design), iv.Study(F, **design, centre=True)
    fits = [s.fit(two_stage, {"gamma": s.zeros(), "beta": 0.0}) for s in (plain, centred)]
    same(fits[0], centred.uncentre(fits[1], {"gamma": "x"}), 1e-7)
    x = pd.get_dummies(F[["year", "region"]], drop_first=True).astype(float)
    close([fits[0].estimate["beta"], fits[0].se["beta"]], numpy_iv(F, x))
    close(plain.total(lambda rows: rows["x"].sum(axis=0))[1:], x.sum())


def test_a_continuous_instrument_can_be_cross_fitted():
    frame = F.assign(z=F.z + F.running)
    study = iv.Study(frame, **ROLES, covariates=["income"], folds="fold")
    nuisances = {f"mean {v}": iv.Nuisance(v, learner=LinearRegression()) for v in "ydz"}

    def partially_linear(theta, row):
        surprise = row["z"] - row["mean z"]
        return {v: surprise * (row[v] - row[f"mean {v}"]) - theta[v] for v in "yd"}

    fit = study.fit(partially_linear, {"y": 0.0, "d": 0.0}, nuisances)
    result = study.effect(fit, lambda t: (t["y"], t["d"]), method="PLIV", estimand="")
    left = frame[["y", "d", "z"]].astype(float)
    for fold in 0, 1:
        train, test = frame[frame.fold != fold], frame.fold == fold
        model = LinearRegression().fit(train[["income"]], train[["y", "d", "z"]])
        predicted = model.predict(frame.loc[test, ["income"]])
        left.loc[test] -= predicted.clip([-np.inf, 0, -np.inf], [np.inf, 1, np.inf])  # d is 0/1
    close(result.estimate, (left.z @ left.y) / (left.z @ left.d), 1e-9)
    assert (
        iv.Study(frame, **ROLES, covariates=["income"], folds=3)
        .predict(nuisances)
        .losses()
        .held_out.all()
    )


@pytest.mark.parametrize("in_files", [False, True])
def test_more_columns_subsets_and_totals(in_files, tmp_path):
    F.to_parquet(tmp_path / "a.parquet")
    data = mest.scan(tmp_path, batch_rows=100) if in_files else F
    study = iv.Study(data, **ROLES, columns={"t": "year"}, designs={"w": "region"}, weights="w")
    late = study.with_columns(lambda rows: {"s": rows["t"] - 2010}).where(lambda r: r["s"] > 0)
    fit = late.fit(lambda theta, row: row["w"] * (row["s"] - row["w"] @ theta), late.zeros("w"))
    kept = F[F.year > 2010]
    x = sm.add_constant(pd.get_dummies(kept.region, drop_first=True).astype(float))
    theirs = sm.WLS(kept.year - 2010, x, kept.w).fit(cov_type="HC0")
    close([fit.estimate, fit.se], [theirs.params, theirs.bse], 1e-9)
    close(late.total(lambda rows: rows["weight"] @ rows["y"]), kept.w @ kept.y)
    assert (late.n, study.n) == (len(kept), len(F))


def test_estimates_can_be_selected_and_relabelled():
    cov = np.array([[2.0, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])
    estimates = mest.Estimates.from_values({"a": np.array([1.0, 2]), "b": 4.0}, cov)
    assert estimates.positions["b"] == 2 and list(estimates.positions["a"]) == [0, 1]
    assert estimates.take(2, "last").estimate == 4 and list(estimates.take([1]).labels) == ["a[1]"]
    gap = estimates.relabel(list("pqr")).linear([[1, -1, 0]], ["gap"], plus=10)
    close([gap.vector, gap.se], [[9], [2**0.5]])
    for mistake in lambda: estimates.take(3), lambda: estimates.relabel(["p"]):
        with pytest.raises(mest.InputError, match="There are 3 estimates"):
            mistake()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Annotated(iv.Effect):
    note: str


def test_a_users_own_kind_of_result():
    result = iv.tsls(F, **ROLES)
    own = pickle.loads(pickle.dumps(Annotated.of(result, note="mine")))
    assert (own.note, own.estimate, own.weak_iv_set()) == (
        "mine",
        result.estimate,
        result.weak_iv_set(),
    )


def mean_of_y(theta, row):
    return {"m": row["y"] - theta["m"]}


@pytest.mark.parametrize(
    "options, nuisances, words",
    [
        ({}, {"y": iv.Nuisance("z")}, "'y' has a name that each row has too"),
        ({}, {"m": iv.Nuisance("z")}, "'m' has a name that init has too"),
        ({}, {"e": iv.Nuisance("instrument")}, "response must be a key"),
        ({}, {"e": iv.Nuisance("z", design="w")}, "design must be a key"),
        ({}, {"e": iv.Nuisance("z", learner=LinearRegression())}, "folds=1"),
        ({}, {"e": "z"}, "must be a mest.iv.Nuisance"),
        ({"instrument": "g"}, {"e": iv.Nuisance("y", arm=1)}, "'g' must be binary"),
        ({"instrument": "g", "binary": True}, None, "'g' must be binary"),
        ({"outcome": None}, None, "no column 'y'"),
        ({"columns": {"x": "year"}}, None, "already has the key 'x'"),
    ],
)
def test_mistakes(options, nuisances, words):
    with pytest.raises(mest.InputError, match=words):
        iv.Study(F, **ROLES | options).fit(mean_of_y, {"m": 0.0}, nuisances)


def test_a_users_psi_is_guarded():
    study = iv.Study(F, **ROLES, covariates="running")
    with pytest.raises(mest.IdentificationError, match=r"'m' depends on.*e\[running\].*indicator"):
        study.fit(lambda t, r: {"m": (r["e"] > 0.5) - t["m"]}, {"m": 0.0}, {"e": iv.Nuisance("z")})
    with pytest.raises(mest.InputError, match="2 equations for 1"):
        study.fit(lambda t, r: r["x"] - t, 0.0)


def imputation(**options):
    study = iv.Study(F, **ROLES, covariates=["running"], **options)
    nuisances = {f"y{arm}": iv.Nuisance("y", arm=arm) for arm in (1, 0)}
    return study.fit(lambda t, row: {"a": row["y1"] - row["y0"] - t["a"]}, {"a": 0.0}, nuisances)


def test_a_cross_fitted_psi_that_is_not_orthogonal_warns():
    with pytest.warns(mest.MestWarning, match="not orthogonal to the nuisance 'y1'.*folds=1"):
        known = imputation(folds=5)
    assert known.se["a"] < imputation().se["a"] / 3


def test_slips_with_the_kit_are_named():
    study = iv.Study(F, **ROLES, folds=2)
    fit = study.fit(lambda t, row: {"a": row["y"] - t["a"]}, {"a": 0.0})
    for slip, message in [
        (lambda: study.fit(len, {"a": 0.0}, [iv.Nuisance("z")]), "must be a dict"),
        (lambda: study.zeros("w"), "design"),
        (lambda: study.predict({"fold": iv.Nuisance("z")}), "Rename"),
        (lambda: study.effect(fit, lambda t: t["a"], method="", estimand=""), "two numbers"),
        (lambda: fit.derive(lambda t: t["b"]), "keys of init"),
    ]:
        with pytest.raises(mest.InputError, match=message):
            slip()


def test_a_labelled_theta_is_matched_to_a_block_by_label():
    theirs = sm.OLS.from_formula("y ~ running + region", F).fit(cov_type="HC0")
    ours = mest.sandwich(mest.equations.glm("y", "running + region"), F, theirs.params)
    close(ours.summary().se[theirs.params.index], theirs.bse)


def test_the_mean_of_a_list_of_columns_is_labelled():
    table = mest.fit(mest.equations.mean(["y", "year"]), F).summary()
    close(table.estimate[["y", "year"]], F[["y", "year"]].mean())


@pytest.mark.filterwarnings("ignore:Dropped")
def test_rows_dropped_against_the_users_plain_intent_are_warned_of():
    eq, gaps = mest.equations, F.assign(v=F.y.where(F.z == 1))
    with pytest.warns(mest.MestWarning, match="never sees one"):
        mest.fit(eq.glm("running", "v.fillna(0)"), gaps, missing="drop")
