"""Nuisances that compose, and what is made from their predictions."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IVGMM
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression

import mest
from mest import iv
from mest.iv import Nuisance, Study
from tests.support import ROLES, close, expit, same, trial

F = trial(1200).assign(seen=lambda f: 1 * (f.g % 4 > 0))
X = sm.add_constant(F[["running"]]).to_numpy()
DESIGN = ROLES | {"covariates": ["running"], "columns": {"seen": "seen"}}
WORDS = {"method": "Mine", "estimand": "What it is."}
ARMS = {f"y{a}": Nuisance("y", arm=a) for a in (1, 0)}


def composed(learner=None):
    return {
        "e": Nuisance("z", clip=0.45),
        "m": Nuisance(
            lambda row: row["y"] / row["e"],
            given={"z": 1, "seen": 1},
            weight=lambda row: row["e"] + row["d"],
            learner=learner,
        ),
    }


def by_hand(train):
    e = sm.Logit(F.z[train], X[train]).fit(disp=0, tol=1e-12).predict(X).clip(0.45, 0.55)
    own = train & (F.z == 1) & (F.seen == 1)
    return sm.WLS((F.y / e)[own], X[own], (e + F.d)[own]).fit().predict(X)


@pytest.mark.parametrize("learner", [None, LinearRegression()])
@pytest.mark.parametrize("outside", [np.nan, 1e9])
def test_nested_predictions_equal_statsmodels(learner, outside):
    frame = F.assign(y=F.y.where(F.seen == 1, outside))
    found = (
        Study(frame, **DESIGN, folds="fold", missing="keep").predict(composed(learner)).rows["m"]
    )
    for fold in F.fold.unique():
        close(found[F.fold == fold], by_hand(F.fold != fold)[F.fold == fold], 1e-8)


def test_with_one_fold_every_stage_is_in_the_sandwich():
    def written_out(theta, row):
        x = jnp.array([1.0, row["running"]])
        e = 1 / (1 + jnp.exp(-x @ theta["e"]))
        clipped, m = e.clip(0.45, 0.55), x @ theta["m"]
        weight = row["z"] * row["seen"] * (clipped + row["d"])
        return {
            "e": x * (row["z"] - e),
            "m": x * weight * (row["y"] / clipped - m),
            "a": m - theta["a"],
        }

    expected = mest.fit(written_out, F, {"e": np.zeros(2), "m": np.zeros(2), "a": 0.0}, cluster="g")
    study = Study(F.assign(y=F.y.where(F.seen == 1)), **DESIGN, missing="keep", cluster="g")
    found = study.fit(lambda t, row: {"a": row["m"] - t["a"]}, {"a": 0.0}, composed())
    close([found.vector, found.summary().se], [expected.vector, expected.summary().se], 1e-8)
    close(study.predict(composed()).rows["m"], by_hand(F.z >= 0), 1e-8)
    assert np.isfinite(found.study.losses()["loss"]).all()


def test_a_response_is_binary_or_not_by_its_own_rows():
    frame = F.assign(d=F.d.where(F.seen == 1, -9))
    found = Study(frame, **DESIGN).predict({"m": Nuisance("d", given={"seen": 1})}).rows["m"]
    own = F.seen == 1
    close(found, sm.Logit(F.d[own], X[own]).fit(disp=0, tol=1e-12).predict(X), 1e-8)


GAPS = F.assign(y=F.y.where(F.seen == 1))


@pytest.mark.parametrize(
    "nuisances, words",
    [
        ({"m": Nuisance("y")}, "response of 'm' is missing or infinite in .* given="),
        ({"m": Nuisance(lambda r: r["e"]), "e": Nuisance("z")}, "'e', so that must come before"),
        ({"m": Nuisance("d", given={"seen": 2})}, "No row has"),
        ({"m": Nuisance("d", given={"sen": 1})}, "Did you mean 'seen'"),
        ({"m": Nuisance("d", weight=lambda r: r["z"] - 0.5)}, "weight of 'm' is negative"),
        ({"m": Nuisance(lambda r: r["x"])}, "must give one number"),
        ({"m": Nuisance(lambda r: 2 * r["d"], clip=0.1)}, "clip is for a probability"),
        ({"m": Nuisance("x")}, "'x' holds a vector"),
    ],
)
def test_a_slip_in_a_nuisance_is_named(nuisances, words):
    with pytest.raises(mest.InputError, match=words):
        Study(GAPS, **DESIGN, missing="keep").predict(nuisances)


@pytest.mark.parametrize(
    "options",
    [
        {"given": [1]},
        {"given": {"z": "a"}},
        {"arm": 1, "given": {"z": 0}},
        {"clip": 0.5},
        {"weight": "w"},
    ],
)
def test_options_that_mean_nothing_are_refused(options):
    with pytest.raises(mest.InputError):
        Nuisance("y", **options)


def test_kept_gaps_must_be_masked_and_only_the_kit_keeps_them():
    study = Study(GAPS, **DESIGN, missing="keep")
    masked = study.fit(lambda t, row: jnp.where(row["seen"] == 1, row["y"] - t, 0.0), 0.0)
    close(masked.estimate, GAPS.y.mean())
    with pytest.raises(mest.InputError, match="Missing values in column 'y' reach psi"):
        study.fit(lambda t, row: row["seen"] * (row["y"] - t), 0.0)
    with pytest.raises(mest.InputError, match="missing='keep' is not recognised"):
        iv.dr_late(GAPS, **ROLES, missing="keep")
    with pytest.warns(mest.MestWarning, match="Dropped 1 rows"):
        Study(GAPS.assign(z=GAPS.z.mask(np.arange(len(F)) == 0)), **DESIGN, missing="keep")


@pytest.mark.parametrize("folds", [1, 3])
def test_gmm_with_nuisances(folds):
    def moments(theta, row):
        residual = row["y"] - row["my"] - theta["b"] * (row["d"] - row["md"])
        instruments = (row["z"] - row["e"]) * jnp.array([1.0, row["seen"]])
        return {"b": instruments * residual}

    nuisances = {"e": Nuisance("z"), "my": Nuisance("y"), "md": Nuisance("d")}
    study = Study(F, **DESIGN, folds=folds)
    options = {
        "instruments": lambda r: (r["z"] - r["e"]) * jnp.array([1.0, r["seen"]]),
        "covariates": None,
    }
    found = study.gmm(moments, {"b": 0.0}, nuisances, **options)
    rows = study.predict(nuisances).rows
    z = (rows["z"] - rows["e"])[:, None] * np.column_stack([np.ones(len(F)), F.seen])
    peer = IVGMM(rows["y"] - rows["my"], None, rows["d"] - rows["md"], z).fit()
    # In the stack the nuisances' own equations are moments too, which matters little.
    close(
        [found["b"].estimate, found["b"].se],
        [*peer.params, *peer.std_errors],
        0.03 if folds == 1 else 1e-3,
    )
    assert found.j_test.df == 1


def plug_in(theta, row):
    return {"a": row["y1"] - row["y0"] - theta["a"]}


def test_a_column_made_from_a_stack_keeps_its_variance():
    def inside(theta, row):
        return {"a": jnp.tanh(row["y1"] - row["y0"]) * row["y1"] - theta["a"]}

    fit = Study(F, **DESIGN).fit(inside, {"a": 0.0}, ARMS)
    study = fit.study.with_columns(lambda rows: {"gap": np.tanh(rows["y1"] - rows["y0"])})
    study = study.with_columns(
        lambda rows: {"both": np.where(rows["z"] < 2, rows["gap"] * rows["y1"], 0)}
    )
    same(study.fit(lambda t, row: {"a": row["both"] - t["a"]}, {"a": 0.0})["a"], fit["a"], 1e-7)


def test_a_column_made_from_known_predictions_is_judged_by_what_it_is():
    def columns(rows):
        gap, z, e = rows["y1"] - rows["y0"], rows["z"], rows["e"]
        fitted = np.where(z == 1, rows["y1"], rows["y0"])
        return {"gap": gap, "score": gap + (z - e) / (e * (1 - e)) * (rows["y"] - fitted)}

    study = Study(F, **DESIGN, folds=3).predict(ARMS | {"e": Nuisance("z")}).with_columns(columns)
    study.fit(lambda t, row: row["score"] - t, 0.0)
    with pytest.warns(mest.MestWarning, match="not orthogonal to the nuisance 'y1', 'y0'"):
        study.fit(lambda t, row: row["gap"] - t, 0.0)
    with pytest.warns(mest.MestWarning, match="'second' learns from the predictions of.*nested"):
        study.predict({"second": Nuisance("gap")})


@pytest.mark.parametrize(
    "change",
    [
        lambda study: study.where(lambda rows: rows["d"] == 1),
        lambda study: study.reweighted(study.rows["d"]),
        lambda study: study.with_columns(lambda r: {"y": 0 * r["y"]}).where(lambda r: r["d"] == 1),
    ],
)
def test_other_rows_do_not_refit_a_stack(change):
    study = Study(F, **DESIGN).fit(plug_in, {"a": 0.0}, ARMS).study
    with pytest.warns(mest.MestWarning, match="not orthogonal.*multiply psi by its indicator"):
        found = change(study).fit(plug_in, {"a": 0.0})
    close(found.estimate["a"], (study.rows["y1"] - study.rows["y0"])[F.d == 1].mean())


def linear_study(**columns):
    x, u, a, b = np.random.default_rng(0).normal(size=(4, 4000))
    d = 0.7 * (x + a) + x + u + b
    data = {"y": d + 2 * x + u, "d": d, "z": x + a, "x1": x, "u2": u**2}
    return Study(data, **ROLES, covariates=["x1"], folds=3, columns=columns)


def test_a_derivative_with_a_mean_of_zero_overall_is_still_found():
    def naive(theta, row):
        return {"b": row["z"] * (row["y"] - row["my"] - theta["b"] * (row["d"] - row["md"]))}

    with pytest.warns(mest.MestWarning, match="not orthogonal to the nuisance 'my', 'md'"):
        linear_study().fit(naive, {"b": 0.0}, {f"m{v}": Nuisance(v) for v in "yd"})


def test_it_is_the_target_that_must_be_orthogonal():
    def scaled(theta, row):
        instrument = (row["z"] - row["mz"]) / row["mu2"]
        return {v: instrument * (row[v] - row[f"m{v}"]) - theta[v] for v in "yd"}

    study = linear_study(u2="u2")
    fit = study.fit(
        scaled, {"y": 0.0, "d": 0.0}, {f"m{v}": Nuisance(v) for v in ("y", "d", "z", "u2")}
    )
    study.effect(fit, lambda t: (t["y"], t["d"]), **WORDS)
    assert "only a ratio" in str(fit)
    with pytest.warns(mest.MestWarning, match="not orthogonal to the nuisance 'mu2'"):
        study.result(fit, lambda t: t["d"], **WORDS)
    with pytest.warns(mest.MestWarning, match="not orthogonal to the nuisance 'mu2'"):
        fit.derive(lambda t: t["d"])


def test_a_propensity_of_zero_is_named():
    nuisances = {"e": Nuisance("z", learner=RandomForestClassifier(3))}
    with pytest.raises(mest.InputError, match="'e' predicts exactly 0 or 1 in .* clip=0.01"):
        Study(F, **DESIGN, folds=2).fit(
            lambda t, r: {"a": r["z"] / r["e"] - t["a"]}, {"a": 0.0}, nuisances
        )


def test_slips_with_the_kit_say_what_is_wrong():
    study = Study(F, **DESIGN)
    with pytest.raises(mest.InputError, match="'q' must have a value for each of the 1,200 rows"):
        study.with_columns(lambda rows: {"q": 0.3})
    with pytest.raises(mest.InputError, match="a key of init, and 'x' is not"):
        study.gmm(plug_in, {"a": 0.0}, instruments=None, covariates="x")
    with pytest.raises(mest.InputError, match="2 equations for 1 "):
        study.fit(lambda t, row: row["x"] * (row["y1"] - t["a"]), {"a": 0.0}, ARMS)
    assert "z" in Study(F, **DESIGN, designs={"xz": ["running", "z"]}).zeros("xz")


def test_a_constant_denominator_claims_no_first_stage():
    study = Study(F, **DESIGN)
    fit = study.fit(plug_in, {"a": 0.0}, ARMS)
    effect = study.effect(fit, lambda t: (t["a"], 1.0), **WORDS)
    same(effect, fit["a"])
    assert "sharp" not in str(effect) and "First-stage" not in str(effect)


def test_a_result_that_is_no_ratio(tmp_path):
    at = pd.Index(np.linspace(-1, 1, 5), name="<running>")
    study = Study(F, **DESIGN)
    fit = study.fit(plug_in, {"a": 0.0}, ARMS | {"e": Nuisance("z")})
    curve = study.result(fit, lambda t: t["y1"][0] + t["y1"][1] * at.to_numpy(), **WORDS, labels=at)
    peer = (
        sm.OLS(F.y[F.z == 1], X[F.z == 1])
        .fit(cov_type="HC0")
        .get_prediction(sm.add_constant(at.to_numpy()))
    )
    close([curve.vector, curve.se], [peer.predicted_mean, peer.se_mean], 1e-8)
    assert curve.plot().axes[0].get_xlabel() == "<running>" and curve.plot("overlap").axes
    one = study.result(fit, lambda t: t["a"], method="One", estimand="A number.")
    assert str(pickle.loads(pickle.dumps(curve))) == str(curve) and "irst-stage" not in str(curve)
    assert f"{peer.predicted_mean[0]:.3f}" in mest.table(
        [curve, one, iv.tsls(F, **ROLES)], digits=3
    ).make("tex")
    for results in [curve], [one, curve], [iv.tsls(F, **ROLES), one, curve]:
        mest.write_report(results, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        assert f"{peer.predicted_mean[0]:.4g}" in page and "sharp" not in page
        assert ("Instrument strength" in page) == (len(results) == 3)


def test_a_result_has_the_warnings_of_an_effect():
    frame = F.assign(
        z=1 * (np.random.default_rng(0).random(len(F)) < expit(3 * F.running / F.running.std()))
    )
    study = Study(frame, **DESIGN)
    fit = study.fit(plug_in, {"a": 0.0}, ARMS | {"e": Nuisance("z")})
    with pytest.warns(mest.MestWarning, match="Overlap is poor"):
        study.result(fit, lambda t: t["a"], **WORDS)
    study = Study(F.assign(y=F.y.mask(np.arange(len(F)) == 5, 1e4)), **DESIGN)
    with pytest.warns(mest.MestWarning, match=f"One row, {F.index[5]!r}"):
        study.result(study.fit(plug_in, {"a": 0.0}, ARMS), lambda t: t["a"], **WORDS)


GAPS = F.assign(y=F.y.where(F.seen == 1))


@pytest.mark.parametrize(
    "response",
    [lambda row: row["y"] > 1, lambda row: 1.0 * ((row["y"] > 0) & (row["y"] < 2)) * row["d"]],
)
@pytest.mark.parametrize("folds", [1, "fold"])
def test_a_response_may_not_compare_what_is_missing(response, folds):
    study = Study(GAPS, **DESIGN, missing="keep", folds=folds)
    with pytest.raises(mest.InputError, match="response of 'm' compares 'y', which is missing"):
        study.predict({"m": Nuisance(response, arm=1)})
    found = study.predict({"m": Nuisance(response, given={"seen": 1})}).rows["m"]
    assert np.isfinite(found).all()


def test_a_psi_that_compares_what_is_missing_is_warned_of():
    data = {"y": GAPS.y.to_numpy(), "seen": 1.0 * F.seen.to_numpy()}
    with pytest.warns(mest.MestWarning, match="compares 'y' in rows where it is missing"):
        mest.fit(lambda share, row: (row["y"] > 1) - share, data, 0.0, missing="keep")
    with pytest.warns(mest.MestWarning, match="compares 'y' in rows where it is missing"):
        Study(GAPS, **DESIGN, missing="keep").fit(lambda t, row: (row["y"] <= 1) - t, 0.0)
    for masked in (
        lambda share, row: row["seen"] * ((row["y"] > 1) - share),
        lambda share, row: ~jnp.isnan(row["y"]) * ((row["y"] > 1) - share),
    ):
        close(mest.fit(masked, data, 0.0, missing="keep").estimate, (GAPS.y.dropna() > 1).mean())


def mean_of_m(frame, nuisances, **options):
    study = Study(frame, **ROLES, **options)
    return study.fit(lambda t, row: {"t": row["m"] - t["t"]}, {"t": 0.0}, nuisances, debias=True)


@pytest.mark.parametrize("absorb", [None, ["region"]])
def test_the_mean_of_a_skewed_weight_stays_positive(absorb):
    frame = F.assign(size=1e4 * np.exp(4 * F.running) * (1 + F.z))
    design = {"covariates": ["running"], "columns": {"size": "size"}, "absorb": absorb}
    fit = mean_of_m(frame, {"m": Nuisance("y", weight=lambda row: row["size"])}, **design)
    x = X if absorb is None else np.c_[X, pd.get_dummies(F.region, drop_first=True) * 1.0]
    expected = sm.GLM(frame["size"], x, sm.families.Poisson()).fit(tol=1e-12).predict()
    close(fit.study.predictions()["mean weight of m"], expected)


def test_the_warning_of_poor_overlap_says_when_a_clip_shortens_the_interval():
    frame = trial(6000).assign(seen=lambda f: 1 * (np.arange(len(f)) % 200 == 0))
    nuisances = {"m": Nuisance("y", given={"seen": 1})}
    options = {"columns": {"seen": "seen"}, "folds": 3}
    with pytest.warns(
        mest.MestWarning, match="clipped at 0.01, which makes the interval too short"
    ):
        mean_of_m(frame, nuisances, **options)
    with pytest.warns(mest.MestWarning, match="matching weights do.$"):
        fit = mean_of_m(frame, {"p": Nuisance("seen", clip=1e-4)} | nuisances, **options)
    close(fit.se["t"], frame.y[frame.seen == 1].sem(), 0.15)


def test_what_a_nuisance_is_given_must_be_in_the_row_and_not_in_its_design():
    nuisances = {"m": Nuisance("y", given={"seen": 1})}
    with pytest.raises(mest.InputError, match="columns={'seen': 'seen'}"):
        mean_of_m(F, nuisances)
    with pytest.raises(mest.InputError, match="'seen' is among its covariates"):
        mean_of_m(F, nuisances, covariates=["seen"], columns={"seen": "seen"})


def test_a_report_does_not_call_a_target_an_effect(tmp_path):
    study = Study(F, **DESIGN)
    fit = study.fit(lambda t, row: row["d"] - t, 0.0)
    mest.write_report([study.result(fit, lambda t: t, **WORDS)], tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "The effect of" not in page and "Least squares" not in page


def test_a_weight_that_is_nearly_always_zero_in_some_rows_is_poor_overlap():
    is_seen = np.random.default_rng(0).random(len(F)) < expit(8 * F.running + 1)
    design = {"covariates": ["running"], "columns": {"size": "size"}}
    with pytest.warns(mest.MestWarning, match="Overlap is poor"):
        mean_of_m(
            F.assign(size=1 * is_seen),
            {"m": Nuisance("y", weight=lambda row: row["size"])},
            **design,
        )
