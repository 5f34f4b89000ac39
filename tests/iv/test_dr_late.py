"""The doubly robust LATE, its learners, and the analyses that follow from it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mest
from mest import iv
from mest.learners import GLM, Network, Stack
from tests.support import ROLES, close, entries, expit, peer, same, trial

LOGIT = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
F = trial()


def on_401k(name, **options):
    entry, spec, frame = peer(name)
    covariates = [column for column in spec["x"] if column != "const"]
    roles = {"outcome": spec["y"], "treatment": spec["d"], "instrument": spec["z"]}
    return entry, iv.dr_late(frame, **roles, covariates=covariates, **options)


@pytest.mark.parametrize(
    "learner", [None, {"instrument": LOGIT, "treatment": LOGIT, "outcome": LinearRegression()}]
)
@pytest.mark.parametrize("name", entries("dml"))
@pytest.mark.filterwarnings("ignore:.*badly calibrated", "ignore:One row")
def test_doubleml_values(name, learner):
    entry, result = on_401k(
        name, folds="fold", clip=0.1 if "clip" in name else 0.01, learner=learner
    )
    close([result.estimate, result.se], [entry["estimates"]["late"], entry["se"]["late"]])
    close(result.weak_iv_set(), entry["robust_confset_95"])
    assert result.n_clipped == entry["n_clipped"]


@pytest.mark.filterwarnings("ignore:.*badly calibrated", "ignore:One row")
def test_the_clipping_path_equals_refitting():
    path = on_401k("dml_iivm_401k", folds="fold")[1].clipping_path([0.01, 0.1])
    expected = [peer(name)[0] for name in entries("dml")]
    close(path.estimate, [entry["estimates"]["late"] for entry in expected])
    close(path.se, [entry["se"]["late"] for entry in expected])


@pytest.mark.filterwarnings("ignore:.*badly calibrated", "ignore:One row")
def test_stacked_values():
    entry, result = on_401k("aipw_late_401k_stacked", folds=1)
    close([result.estimate, result.se], [entry["estimates"]["late"], entry["se"]["late"]])
    assert not result.losses["held_out"].any()


class Spy(RegressorMixin, BaseEstimator):
    """Fails if it is asked about a row or a cluster that it was trained on."""

    def __init__(self, unit):
        self.unit = unit

    def fit(self, x, y):
        assert x["region"].dtype == "category"
        self.seen, self.mean = set(x[self.unit]), y.mean()
        return self

    def predict(self, x):
        assert self.seen.isdisjoint(x[self.unit])
        return np.full(len(x), self.mean)


@pytest.mark.parametrize("unit, cluster", [("income", None), ("g", "g")])
def test_no_prediction_comes_from_a_model_that_saw_its_row(unit, cluster):
    frame, options = (
        F.astype({"region": "category"}),
        {"covariates": [unit, "region"], "cluster": cluster},
    )
    for learner in Spy(unit), Stack([Spy(unit), GLM(ridge=5.0)]):
        result = iv.dr_late(frame, **ROLES, **options, learner=learner)
    columns = result.fit.study.rows
    table = pd.crosstab(columns["fold"], columns["z"])
    assert len(table) == 5 and (table.max() - table.min()).max() <= (12 if cluster else 1)


def test_the_built_in_models_do_not_see_their_own_fold():
    def predictions(frame):
        result = iv.dr_late(frame, **ROLES, covariates=["income"], folds="fold")
        return result.predictions["outcome_1"]

    before, after = predictions(F), predictions(F.assign(y=F.y + 9 * F.fold))
    assert (before == after).tolist() == (F.fold == 1).tolist()


def test_ridge_weights_and_losses_match_scikit_learn():
    frame, x = F.assign(count=1 + F.g % 3), ["income", "year"]
    result = iv.dr_late(
        frame, **ROLES, covariates=x, folds="fold", freq_weights="count", learner=GLM(ridge=30.0)
    )
    repeated = frame.loc[frame.index.repeat(frame["count"])].query("z == 1")
    errors = []
    for fold in 0, 1:
        train, test = repeated[repeated.fold != fold], repeated[repeated.fold == fold]
        model = make_pipeline(StandardScaler(), Ridge(30.0)).fit(train[x], train.y)
        errors += list(test.y - model.predict(test[x]))
    close(result.losses.loc["outcome_1", "loss"], np.mean(np.square(errors)), 1e-9)
    options = ROLES | {"covariates": ["running", "region"], "folds": "fold", "weights": "w"}
    theirs = {"instrument": LOGIT, "treatment": make_pipeline(LOGIT), "outcome": LinearRegression()}
    same(iv.dr_late(F, **options, learner=theirs), iv.dr_late(F, **options), 1e-7)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"learner": KNeighborsRegressor(), "weights": "w"}, "no sample_weight"),
        ({"learner": LOGIT}, "classifier.*outcome"),
        ({"learner": LinearRegression(), "folds": 1}, "folds=1"),
        ({"learner": {"propensity": GLM()}}, "not recognised"),
        ({"folds": "fold", "cluster": F.index.str[-2:]}, "split .* clusters"),
        ({"folds": "fold", "repeats": 3}, "repeats"),
        ({"folds": 5000}, "fewer folds"),
    ],
)
def test_options_that_cannot_be_honoured(options, words):
    with pytest.raises(mest.InputError, match=words):
        iv.dr_late(F, **ROLES, covariates=["income"], **options)


def test_repeated_splits_take_the_median():
    result = iv.dr_late(F, **ROLES, covariates=["income"], repeats=3)
    each = [m.derive(lambda t: (t[0] - t[1]) / (t[2] - t[3])) for m in result._arm_means]
    median = np.median([one.estimate for one in each])
    assert len({one.estimate for one in each}) == 3
    close(
        [result.estimate, result.se**2],
        [median, np.median([r.se**2 + (r.estimate - median) ** 2 for r in each])],
    )
    close(result.exclusion_sensitivity([0]).estimate, median)


@pytest.mark.filterwarnings("ignore:.*badly calibrated")
def test_flexible_learners_remove_most_of_the_bias():
    random = np.random.default_rng(0)
    x = random.uniform(-2, 2, 6000)
    z = random.random(6000) < expit(0.7 * x**2 - 1)
    d = random.random(6000) < 0.2 + 0.5 * z
    frame = pd.DataFrame({"y": d + x**2 + random.normal(size=6000), "d": d, "z": z, "x": 1e4 * x})
    boosted = HistGradientBoostingRegressor(max_iter=40, max_depth=2)
    plain, *flexible = (
        abs(iv.dr_late(frame, **ROLES, covariates=["x"], folds=2, learner=learner).estimate - 1)
        for learner in (None, Network(), boosted, Stack([GLM(), boosted]))
    )
    assert plain > 1 and max(flexible) < 0.15 * plain


@pytest.fixture(scope="module")
def scenario():
    frame = mest.datasets.doubly_robust(200_000, scenario=1, seed=0).assign(up=lambda f: f.x1 > 0)
    return frame, iv.dr_late(frame, **ROLES, covariates="x1 * up * x2", folds=2)


def within_three(result, truth):
    assert (np.abs(np.ravel(result.estimate) - truth) < 3 * np.ravel(result.se)).all()


@pytest.mark.xdist_group("scenario")
def test_scenario_one_recovers_the_strata(scenario):
    frame, result = scenario
    shares, means = [0.2263, 0.3545, 0.4192], [-0.1735, -0.1783, 0.2444]
    truth = frame.attrs["truth"]
    close(
        [truth["late"], *truth["share"].values(), *truth["mean_x1"].values()],
        [1.2339, *shares, *means],
        atol=6e-5,
    )
    within_three(result, 1.2339)
    profile, groups = (
        result.profile(describe=["x1", "up"]),
        ["complier", "always_taker", "never_taker"],
    )
    within_three(profile[[("share", group) for group in groups]], shares)
    within_three(profile[[("x1", group) for group in groups]], means)
    same(result.density("up")[1, "never_taker"], profile["up", "never_taker"])
    within_three(profile["up", "never_taker"], 0.706)
    density = result.density("x1", at=[-0.5, 0.5])
    within_three(density[[(-0.5, "sample"), (0.5, "sample")]], 0.5)
    close(density.bandwidth, 0.9 * frame.x1.std() * len(frame) ** -0.2)


@pytest.mark.xdist_group("scenario")
def test_conditional_effects(scenario):
    frame, result = scenario
    points = pd.DataFrame({"x1": [0.5, -0.5], "up": [True, False], "x2": [1, 0]})
    curve = result.conditional("(x1 + I(x1**2)) * up * x2", at=points)
    within_three(curve, [0.2, 2.2])
    same(curve.at(points.iloc[:1]), curve[0.5, True, 1])
    rows = result.conditional(learner=HistGradientBoostingRegressor(max_iter=30, max_depth=3))
    assert rows.effects.index.equals(frame.index) and rows.effects.corr(frame.effect) > 0.95


def test_a_conditional_effect_by_group_is_that_groups_ratio():
    result = iv.dr_late(F, **ROLES, covariates=["region"], folds=1)
    by_region = result.conditional(["region"])
    for region, part in F.groupby("region"):
        same(by_region[region], iv.tsls(part, **ROLES))
    assert (by_region.bands()["upper"] > by_region.summary()["upper"]).all()
    close(by_region.bootstrap(method="multiplier").se, by_region.se, 0.1)
    none = F.assign(d=F.d.where(F.region != "west", F.fold))
    with pytest.warns(mest.MestWarning, match="near zero.*west"):
        iv.dr_late(none, **ROLES, covariates=["region"], folds=1).conditional("region")


@pytest.mark.parametrize("violation", ["defiers", "noncompliers", "everyone"])
def test_sensitivity_at_the_true_parameters_recovers_the_effect(violation):
    random, n = np.random.default_rng(0), 200_000
    shares = [0.5, 0.2, 0.2, 0.1] if violation == "defiers" else [0.4, 0.3, 0.3, 0]
    kind, z = random.choice(4, n, p=shares), random.integers(2, size=n)
    d = np.choose(kind, [z, 1, 0, 1 - z])
    direct = {"defiers": 0, "noncompliers": 0.05 * (kind > 0), "everyone": 0.05}[violation]
    y = np.where(kind == 3, 0.1, -0.2) * d + direct * z + 0.1 * kind + random.normal(0, 0.3, n)
    result = iv.dr_late(pd.DataFrame({"y": y, "d": d, "z": z}), **ROLES, folds=2)
    if violation == "defiers":
        corrected = result.defier_sensitivity(0.1, 0.3)
        tipped = result.defier_sensitivity(0.1, corrected.tipping_point.estimate / 0.1)
    else:
        corrected = result.exclusion_sensitivity(0.05, affects=violation)
        tipped = result.exclusion_sensitivity(corrected.tipping_point.estimate, affects=violation)
    assert abs(result.estimate + 0.2) > 10 * result.se
    within_three(corrected, -0.2)
    close(tipped.estimate, 0, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Overlap is poor", "ignore:The complier share")
def test_claims_with_many_hospitals_and_rare_comorbidities():
    frame = mest.datasets.claims(20_000)
    assert frame.attrs["simulated"] and frame.hospital.nunique() == 180 and frame.c31.mean() < 0.002
    covariates = ["hospital", "age", "sepsis", "insurance", *(f"c{j}" for j in range(1, 32))]
    roles = {"outcome": "adverse", "treatment": "surgery", "instrument": "prefers_surgery"}
    with pytest.warns(mest.MestWarning, match="rare categories"):
        result = iv.dr_late(frame, **roles, covariates=covariates, folds=3)
    within_three(result, frame.attrs["truth"]["late"])
    follow_ups = (
        result.conditional("bs(age, df=3) * sepsis"),
        result.density("age"),
        result.defier_sensitivity(),
    )
    assert all(np.isfinite(one.summary()["se"]).all() for one in follow_ups)


def test_preference_instruments():
    frame = pd.DataFrame(
        {
            "who": list("aaaabbbbcc"),
            "d": [1, 1, 1, 0, 0, 0, 1, 0, 1, 1],
            "t": [1, 1, 2, 2] * 2 + [1, 2],
        },
        index=list("qrstuvwxyz"),
    )
    options = {"provider": "who", "treatment": "d", "min_cases": 2}
    rates = iv.preference_instrument(frame, **options, method="leave_one_out", cut=None)
    close(3 * rates, [2, 2, 2, 3, 1, 1, 0, 1, np.nan, np.nan])
    earlier = iv.preference_instrument(frame, **options, method="earlier", time="t", start=2)
    assert earlier.dropna().to_dict() == {"s": 1, "t": 1, "w": 0, "x": 0}
    halves = iv.preference_instrument(frame, **options, cut=None)
    for who in "ab":
        own = frame.who == who
        assert halves[own].dropna().tolist() == [frame.d[own & halves.isna()].mean()] * 2
    claims = mest.datasets.claims(20_000)
    found = iv.preference_instrument(claims, provider="surgeon", treatment="surgery").dropna()
    close(found.mean(), 0.5, 0.05)
    assert sm.OLS(found, sm.add_constant(claims.prefers_surgery[found.index])).fit().rsquared > 0.5


@pytest.mark.parametrize(
    "as_labels", [lambda codes: codes.astype("category"), lambda codes: codes.astype(str)]
)
def test_codes_never_reach_a_learner_as_quantities(as_labels):
    options = ROLES | {"covariates": ["site"], "folds": "fold"}
    frame, learner = (
        F.assign(site=as_labels(F.g // 20)),
        {"outcome": make_pipeline(StandardScaler(), LinearRegression())},
    )
    same(iv.dr_late(frame, **options, learner=learner), iv.dr_late(frame, **options))


def test_follow_ups_refuse_an_instrument_that_discourages():
    result = iv.dr_late(F.assign(z=1 - F.z), **ROLES, covariates=["income"])
    for name, arguments in {
        "density": ["income"],
        "conditional": ["income"],
        "defier_sensitivity": [],
        "exclusion_sensitivity": [],
    }.items():
        with pytest.raises(mest.InputError, match="negative"):
            getattr(result, name)(*arguments)


def test_a_patients_own_treatment_never_decides_a_leave_one_out_instrument():
    frame = pd.DataFrame(
        {"who": np.repeat([0, 1, 2], 10), "d": np.tile(np.arange(10), 3) < np.repeat([2, 6, 9], 10)}
    )
    with pytest.warns(mest.MestWarning, match="Left out 10 patients"):
        found = iv.preference_instrument(
            frame, provider="who", treatment="d", method="leave_one_out"
        )
    close(found, np.repeat([0, np.nan, 1], 10))


def test_folds_solved_together_equal_scikit_learn():
    frame = trial(30_000).assign(fold=np.arange(30_000) % 3)
    options = ROLES | {"covariates": "running + C(year)", "folds": "fold", "weights": "w"}
    theirs = {"instrument": LOGIT, "treatment": LOGIT, "outcome": LinearRegression()}
    same(iv.dr_late(frame, **options), iv.dr_late(frame, **options, learner=theirs), 1e-8)


def test_wide_folds_solved_together_equal_scikit_learn(monkeypatch):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(12_000, 100))).add_prefix("noise")
    frame = trial(12_000).assign(fold=np.arange(12_000) % 3).reset_index().join(noise)
    options = ROLES | {"covariates": ["running", *noise], "folds": "fold", "weights": "w"}
    theirs = {"instrument": LOGIT, "treatment": LOGIT, "outcome": LinearRegression()}
    monkeypatch.setattr(mest.learners.GLM, "_train", None)  # the slower way, a fold at a time
    same(iv.dr_late(frame, **options), iv.dr_late(frame, **options, learner=theirs), 1e-8)


@pytest.mark.parametrize("folds", [1, 5])
def test_one_always_taker_is_named_as_the_cause(folds):
    frame = trial(2000, one_sided=True).assign(even=lambda f: f.year % 2)
    frame.loc[frame.z.idxmin(), "d"] = 1
    options = ROLES | {"covariates": ["running", "even"], "folds": folds}
    with pytest.raises(mest.ConvergenceError, match="'d' is 1 in only 1 of the .* treatment_0"):
        iv.dr_late(frame, **options)
    mended = iv.dr_late(frame, **options, learner={"treatment": mest.learners.GLM(ridge=1)})
    without = iv.dr_late(frame[(frame.d == 0) | (frame.z == 1)], **options)
    assert abs(mended.estimate - without.estimate) < without.se / 2
