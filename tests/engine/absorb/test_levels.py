"""Parameters per level, against pyfixest and against the same model with dummies."""

import pickle
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
import statsmodels.api as sm

import mest
from mest import equations as eq
from mest import iv
from mest.engine import compiling
from mest.engine.absorb import elimination, solver
from mest.engine.model import Program
from tests.support import ROLES, close, nested, same

F = nested()
MEANS = {"y": lambda eta: eta, "count": jnp.exp, "event": jax.nn.sigmoid}
EXACT = {"demeaner": pf.MapDemeaner(fixef_tol=1e-12, fixef_maxiter=100_000)}

pytestmark = pytest.mark.filterwarnings("ignore:::pyfixest")


def model(response, factors):
    """A user's psi and its init."""

    def psi(theta, row):
        x = jnp.array([row["a"], row["b"]])
        residual = row[response] - MEANS[response](
            x @ theta["beta"] + sum(theta[f] for f in factors)
        )
        return {"beta": x * residual} | dict.fromkeys(factors, residual)

    return psi, {"beta": np.zeros(2)} | {name: mest.per_level(name) for name in factors}


def fitted(response, factors, data=F, **options):
    psi, init = model(response, factors)
    return mest.fit(psi, data, init, **options)


def fixest(formula, data=F, cluster=None, weights=None):
    options = EXACT | {"vcov": {"CRV1": cluster} if cluster else "hetero", "weights": weights}
    if formula.startswith("y"):
        return pf.feols(formula, data, **options)
    options["iwls_tol"] = 1e-13
    if formula.startswith("count"):
        return pf.fepois(formula, data, **options)
    del options["weights"]  # which its logit does not take
    return pf.feglm(formula, data, family="logit", **options)


def awkward():
    """Singletons in a chain, two groups of levels that share no row, and constant responses."""
    frame = F.copy()
    frame["month"] += 100 * (frame.hospital >= "H20")
    frame.loc[frame.index[:3], "hospital"] = ["alone", "pair", "pair"]
    frame.loc[frame.index[2], "month"] = 999
    frame.loc[frame.hospital == "H03", ["count", "event"]] = 0
    frame.loc[frame.hospital == "H04", "event"] = 1
    return frame


@pytest.mark.parametrize("response", MEANS)
@pytest.mark.parametrize(
    "factors, options",
    [
        (["hospital"], {}),
        (["hospital", "month"], {"cluster": "hospital", "weights": "w"}),
        (["hospital", "month", "ward"], {"cluster": "region"}),
    ],
)
def test_a_users_psi_equals_pyfixest(response, factors, options):
    options = {k: v for k, v in options.items() if (k, response) != ("weights", "event")}
    ours = fitted(response, factors, correction="hc1", **options)
    theirs = fixest(f"{response} ~ a + b | {' + '.join(factors)}", **options)
    close(ours.estimate["beta"], theirs.coef())
    close(ours.se["beta"], theirs.se())


@pytest.mark.parametrize("response", MEANS)
def test_singletons_separation_and_disconnected_groups_equal_pyfixest(response):
    frame, factors = awkward(), ["hospital", "month"]
    ours = fitted(response, factors, frame, correction="hc1", cluster="hospital")
    constant = {"y": [], "count": ["H03"], "event": ["H03", "H04"]}[response]
    kept = frame[~frame.hospital.isin(constant)]
    theirs = fixest(f"{response} ~ a + b | hospital + month", kept, "hospital")
    close(ours.estimate["beta"], theirs.coef())
    close(ours.se["beta"], theirs.se())
    assert ours.n == len(kept) - 3
    assert sum(ours.absorbed.left_out.values()) == len(frame) - ours.n
    assert "3 rows alone in their level" in str(ours)
    assert "0 dropped for missing values" in str(ours)


@pytest.mark.parametrize(
    "factors", [["hospital"], ["hospital", "month"], ["hospital", "month", "ward"]]
)
@pytest.mark.parametrize("options", [{}, {"cluster": "hospital", "weights": "w"}])
def test_tsls_equals_pyfixest(factors, options):
    frame = awkward()
    ours = iv.tsls(
        frame, **ROLES, covariates=["a", "b"], absorb=factors, correction="hc1", **options
    )
    theirs = fixest(f"y ~ a + b | {' + '.join(factors)} | d ~ z", frame, **options)
    close([ours.estimate, ours.se], [theirs.coef()["d"], theirs.se()["d"]])
    first = fixest(f"y ~ a + b + z | {' + '.join(factors)}", frame.assign(y=frame.d), **options)
    close(ours.first_stage.f_statistic, first.tstat()["z"] ** 2)


def dummies(response, factors, **options):
    family = {"y": "gaussian", "count": "poisson", "event": "binomial"}[response]
    formula = " + ".join(["a + b", *(f"C({name})" for name in factors)])
    return mest.fit(eq.glm(response, formula, family=family), F, **options)[["a", "b"]]


@pytest.mark.parametrize(
    "response, factors, options",
    [
        ("event", ["hospital"], {"correction": "hc3", "weights": "w"}),
        ("count", ["hospital", "month"], {"correction": "hc3", "freq_weights": "copies"}),
        ("y", ["hospital", "month"], {"correction": "hc3", "cluster": "g"}),
        ("y", ["ward", "month"], {"cluster": ["hospital", "g"], "freq_weights": "copies"}),
    ],
)
def test_variances_equal_those_with_dummies(response, factors, options):
    same(fitted(response, factors, **options), dummies(response, factors, **options))


@pytest.mark.parametrize("factors", [["hospital"], ["hospital", "month"]])
def test_hc3_leaves_out_a_cluster_with_its_levels(factors):
    def slopes(frame):
        formula = " + ".join(["y ~ a + b", *(f"C({name})" for name in factors)])
        return sm.OLS.from_formula(formula, frame).fit().params[["a", "b"]].to_numpy()

    shifts = np.array([slopes(F[F.hospital != h]) for h in F.hospital.unique()]) - slopes(F)
    close(fitted("y", factors, cluster="hospital", correction="hc3").cov, shifts.T @ shifts)


def test_influence_and_both_bootstraps_equal_those_with_dummies():
    ours, theirs = (f("count", ["hospital", "month"]) for f in (fitted, dummies))
    close(ours.influence(), theirs.influence(), 1e-6, 1e-9)
    for method in "refit", "multiplier":
        close(*(f.bootstrap(8, method=method).replicates for f in (ours, theirs)))


def test_effects_are_a_series_by_level_and_survive_a_pickle():
    fit = pickle.loads(pickle.dumps(fitted("count", ["hospital"])))
    theirs = sm.Poisson.from_formula("count ~ 0 + hospital + a + b", F).fit(disp=0).params
    assert list(fit.estimate["hospital"].index) == sorted(F.hospital.unique())
    close(fit.estimate["hospital"], theirs.iloc[:-2])
    close(fit.derive(lambda t: jnp.exp(t["beta"])).estimate, np.exp(theirs.iloc[-2:]))
    for of_levels in (lambda t: t["hospital"] * 2), (lambda t: t["hospital"].mean()):
        with pytest.raises(mest.InputError, match="cover the other parameters"):
            fit.derive(of_levels)


def test_a_vector_to_a_level_beside_an_interaction():
    def psi(theta, row):
        own = jnp.array([1.0, row["b"]])
        residual = row["y"] - row["a"] * theta["a"] - own @ theta["line"] - theta["cell"]
        return {"a": row["a"] * residual, "line": own * residual, "cell": residual}

    levels = {"line": mest.per_level("hospital", [0, 0]), "cell": mest.per_level(("ward", "month"))}
    ours = mest.fit(psi, F, {"a": 0.0} | levels)
    frame = F.assign(cell=F.ward * 100 + F.month)
    theirs = sm.OLS.from_formula("y ~ a + hospital * b + C(cell)", frame).fit(cov_type="HC0")
    close([ours.estimate["a"], ours.se["a"]], [theirs.params["a"], theirs.bse["a"]])
    assert ours.estimate["line"].shape == (40, 2)


def test_a_stack_whose_later_block_uses_the_effects():
    def stack(**propensity):
        e = eq.glm("z", family="binomial", **propensity)
        weighted = eq.mean("y", weight=lambda t, row: row["z"] / t.predict("e", row))
        return mest.fit(mest.stack(e=e, mean=weighted), F, cluster="g")["mean"]

    same(stack(x="a", absorb=["hospital", "month"]), stack(x="a + hospital + C(month)"))


def test_an_infinite_effect_in_a_stack_keeps_its_rows_for_the_other_blocks():
    frame = F.assign(event=F.event.where(F.hospital != "H03", 0))
    risk = eq.glm("event", "a", family="binomial", absorb="hospital")
    with pytest.warns(mest.MestWarning, match="1 levels of 'hospital' have infinite effects"):
        fit = mest.fit(mest.stack(risk=risk, mean=eq.mean(eq.prediction("risk"))), frame)
    theirs = sm.Logit.from_formula("event ~ a + hospital", frame[frame.hospital != "H03"])
    close(fit["risk[a]"].estimate, theirs.fit(disp=0).params["a"])
    close(fit["mean"].estimate, frame.event.mean())
    assert fit.level_effects["risk.hospital"]["H03"] == -np.inf


def test_a_probit_block_absorbs():
    ours = mest.fit(
        eq.glm("event", "a + b", family="binomial", link="probit", absorb="hospital"), F
    )
    theirs = sm.Probit.from_formula("event ~ a + b + hospital", F).fit(disp=0, cov_type="HC0")
    close(ours[["a", "b"]].summary()[["estimate", "se"]].T, [theirs.params[-2:], theirs.bse[-2:]])


@pytest.mark.parametrize("iterations", [150, 1], ids=["iterated", "sparse"])
def test_large_second_factors_take_other_routes_to_the_same_answer(iterations, monkeypatch):
    monkeypatch.setattr(elimination, "_FACTORISED", 2)
    monkeypatch.setattr(elimination, "_ITERATIONS", iterations)
    factors = ["hospital", "month", "ward"]
    same(fitted("count", factors), dummies("count", factors))


def test_files_equal_memory(tmp_path):
    frame = awkward()
    for number, start in enumerate(range(0, len(frame), 700)):
        frame.iloc[start : start + 700].to_parquet(tmp_path / f"{number}.parquet")
    options = {"cluster": "hospital", "correction": "hc1"}
    streamed, held = (
        fitted("event", ["hospital", "month"], data, **options)
        for data in (mest.scan(tmp_path), frame)
    )
    same(streamed, held)
    assert streamed.absorbed == held.absorbed


def test_few_rows_to_a_level_warn_in_a_logit_but_not_in_a_poisson():
    frame = F.assign(hospital=np.arange(len(F)) // 5)
    fitted("count", ["hospital"], frame, cluster="hospital")
    with pytest.warns(mest.MestWarning, match="incidental parameters"):
        fitted("event", ["hospital"], frame, cluster="hospital")
    with pytest.warns(mest.MestWarning, match="hc0 standard errors are too small"):
        fitted("y", ["hospital"], frame)


def test_what_the_effects_leave_unidentified_is_refused():
    psi, init = model("y", ["hospital", "month"])
    by_hospital = F.groupby("hospital").b.transform("mean")
    with pytest.raises(mest.IdentificationError, match=r"'beta\[1\]' is absorbed by .*'hospital'"):
        mest.fit(psi, F.assign(b=by_hospital + F.month), init)
    with pytest.raises(mest.IdentificationError, match="cannot be told apart"):
        mest.fit(psi, F.assign(b=by_hospital - F.a), init)
    with pytest.raises(mest.IdentificationError, match="only their sum is known"):
        mest.fit(lambda t, r: psi(t, r) | {"m": t["month"] - t["m"]}, F, init | {"m": 0.0})
    with pytest.raises(mest.ConvergenceError, match="separation"):
        fitted("event", ["hospital"], F.assign(b=(F.event == 1) & (F.a > 1)))


def effect_by_ward(theta, row):
    x = jnp.array([1.0, row["d"]])
    return {"ward": x * (row["y"] - x @ theta["ward"]), "mean_y": row["y"] - theta["mean_y"]}


BY_WARD = {"ward": mest.per_level("ward", [0.0, 0.0]), "mean_y": 0.0}
UNTREATED = F.assign(d=F.d * (F.ward > 1))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("power", [1, 2])
def test_an_effect_that_no_row_determines_cannot_be_averaged(power, unit):
    def psi(theta, row):
        return effect_by_ward(theta, row) | {"mean": theta["ward"][1] ** power - theta["mean"]}

    init, frame = BY_WARD | {"mean": 0.0}, UNTREATED.assign(y=unit * F.y)
    with pytest.raises(mest.IdentificationError, match="'mean' uses .* in 2 levels of 'ward'"):
        mest.fit(psi, frame, init)
    kept = frame[frame.ward > 1]
    means = kept.groupby(["d", "ward"]).y.mean()
    expected = (kept.ward.map(means[1] - means[0]) ** power).mean()
    close(mest.fit(psi, kept, init).estimate["mean"], expected)


def test_nor_can_it_reach_another_effect():
    def psi(theta, row):
        return effect_by_ward(theta, row) | {"twice": 2 * theta["ward"][1] - theta["twice"]}

    with pytest.raises(mest.IdentificationError, match="Another effect's equation uses"):
        mest.fit(psi, UNTREATED, BY_WARD | {"twice": mest.per_level("ward")})


def test_an_effect_that_no_row_determines_is_harmless_if_it_is_not_used():
    effects = mest.fit(effect_by_ward, UNTREATED, BY_WARD).estimate["ward"]
    means = UNTREATED.groupby(["ward", "d"]).y.mean().unstack()
    close(effects, np.column_stack([means[0], means[1] - means[0]]))
    among_treated = mest.fit(eq.glm("y", "a", absorb="ward", subset="d"), UNTREATED)
    theirs = pf.feols("y ~ a | ward", UNTREATED[UNTREATED.d == 1])
    close(among_treated["a"].estimate, theirs.coef()["a"])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_slope_whose_covariate_is_constant_in_a_level_is_not_reported(unit):
    frame = F.assign(d=unit * F.d.where(F.ward > 1, 1))
    effects = mest.fit(effect_by_ward, frame, BY_WARD).estimate["ward"]
    means = F.groupby(["ward", "d"]).y.mean().unstack()
    assert effects[:2].isna().all(axis=None)
    close(effects[2:], np.column_stack([means[0], (means[1] - means[0]) / unit])[2:])

    def psi(theta, row):
        return effect_by_ward(theta, row) | {"mean": theta["ward"][1] - theta["mean"]}

    with pytest.raises(mest.IdentificationError, match="In 2 levels of 'ward' they cannot be told"):
        mest.fit(psi, frame, BY_WARD | {"mean": 0.0})


def test_an_equation_that_ignores_its_own_effect_is_named():
    def psi(theta, row):
        residual = row["y"] - theta["level"] - theta["a"] * row["a"]
        return {"a": row["a"] * residual, "level": residual, "slope": row["d"] * residual}

    init = {"a": 0.0, "level": mest.per_level("ward"), "slope": mest.per_level("ward")}
    with pytest.raises(mest.InputError, match="^'slope' has an effect for each level of 'ward'"):
        mest.fit(psi, F, init)


LONELY = F.assign(ward=F.ward.where(np.arange(len(F)) >= 30, 1000 + np.arange(len(F))))
WITHIN = eq.glm("y", "a + d", absorb="ward")


@pytest.mark.parametrize(
    "other",
    [
        eq.mean("y"),
        eq.glm("a", "b", absorb="hospital"),
        eq.g_formula(eq.prediction("within", d=1), eq.prediction("within", d=0)),
    ],
    ids=["mean", "another factor", "predictions"],
)
def test_a_block_that_loses_rows_to_anothers_effects_is_warned_of(other):
    both = mest.stack(within=WITHIN, other=other)
    with pytest.warns(mest.MestWarning, match="^30 rows .* 'ward'.* population for 'other") as said:
        assert mest.fit(both, LONELY).n == len(F) - 30
    assert "within" not in str(said[0].message)
    pooled = LONELY.assign(ward=LONELY.ward.clip(upper=1000))
    assert mest.fit(both, pooled).n == len(F)


def test_models_that_lose_nothing_by_a_row_alone_in_its_level_are_not():
    twice = (lambda theta, row: 2 * theta["within"][1] - theta["twice"], 0.0)
    both = mest.stack(within=WITHIN, second=eq.glm("a", "b", absorb="ward"), twice=twice)
    expected = sm.OLS.from_formula("y ~ a + d + C(ward)", LONELY).fit().params["a"]
    close(mest.fit(both, LONELY).estimate["twice"], 2 * expected)


def test_what_cannot_be_honoured_is_refused_by_name():
    psi, init = model("y", ["hospital"])
    block = eq.glm("y", "a", absorb="hospital")
    for slip, message in [
        (lambda: mest.gmm(psi, F, init), "mest.gmm cannot take per_level"),
        (lambda: mest.solve(block, F), "mest.solve cannot take per_level"),
        (lambda: mest.fit(lambda t, r: block(t, r), F, np.zeros(2)), "block with absorb="),
        (lambda: mest.fit(lambda t, r: list(psi(t, r).values()), F, init), "under that same name"),
        (lambda: mest.fit(psi, F, init | {"hospital": mest.per_level("hosptal")}), "'hospital'"),
        (lambda: mest.fit(psi, F.assign(hospital=F.a), init), "No rows are left"),
        (lambda: mest.fit(psi, F, init, cluster=["g", "region"], correction="hc3"), "one way"),
        (lambda: mest.fit(lambda t, r: r["y"] - t, F, np.zeros(40_000)), "12,000.*per_level"),
    ]:
        with pytest.raises(mest.InputError, match=message):
            slip()


def test_a_step_in_a_psi_with_levels_is_still_refused():
    def psi(theta, row):
        residual = row["y"] - theta["hospital"]
        return {"hospital": residual, "median": 0.5 - (residual < theta["median"])}

    with pytest.raises(mest.IdentificationError, match="only through an indicator"):
        mest.fit(psi, F, {"hospital": mest.per_level("hospital"), "median": 0.0})


def test_any_labels_will_do():
    labels = {
        "dates": pd.Timestamp("2020") + pd.to_timedelta(F.month, "D"),
        "long": F.month + 2**60,
    }
    expected = fitted("y", ["month"])
    for month in *labels.values(), F.month.astype("category"), F.month.astype(str):
        same(fitted("y", ["month"], F.assign(month=month)), expected)


def test_a_level_whose_equation_is_flat_is_not_passed_over():
    def huber(theta, row):
        residual = (row["y"] - row["a"] * theta["a"] - theta["ward"]).clip(-2, 2)
        return {"a": row["a"] * residual, "ward": residual}

    frame = F.assign(y=F.y + 1000 * (F.ward == 2))
    with pytest.raises(mest.ConvergenceError, match="1 levels of 'ward'.*no derivative"):
        mest.fit(huber, frame, {"a": 0.0, "ward": mest.per_level("ward")})


@pytest.mark.parametrize("response", ["count", "event"])
def test_a_start_from_some_levels_changes_nothing(monkeypatch, response):
    frame = nested(30_000)
    plain = fitted(response, ["hospital", "month"], frame)
    monkeypatch.setattr(solver, "_SAMPLED_FROM", 0)
    monkeypatch.setattr(solver, "_SAMPLED_SHARE", 0.2)
    started = fitted(response, ["hospital", "month"], frame)
    same(started, plain)
    assert started.diagnostics.passes <= plain.diagnostics.passes


def test_a_start_from_some_levels_needs_no_compilation_of_its_own(monkeypatch):
    frame = nested(30_000)
    monkeypatch.setattr("mest.engine.model._programs", OrderedDict())  # none from other tests
    monkeypatch.setattr(compiling, "_SMALL", 2 * len(frame))  # the sample is under it
    plain = fitted("count", ["hospital"], frame)
    monkeypatch.setattr(solver, "_SAMPLED_FROM", 0)
    monkeypatch.setattr(solver, "_SAMPLED_SHARE", 0.2)
    monkeypatch.setattr(Program, "jit", lambda *_, **__: pytest.fail("A kernel was compiled."))
    same(fitted("count", ["hospital"], frame), plain)


@pytest.mark.parametrize("options", [{"cluster": "g"}, {"lags": 2}])
def test_holding_the_rows_level_by_level_changes_nothing(monkeypatch, options):
    plain = fitted("count", ["hospital", "month"], **options)
    monkeypatch.setattr(mest.data.level_counts, "_CACHED_LEVELS", 10)
    ordered = fitted("count", ["hospital", "month"], **options)
    same(ordered, plain)
    pd.testing.assert_frame_equal(ordered.influence(), plain.influence(), atol=1e-8)


def test_a_long_vector_per_level_whose_equation_is_one_hot():
    frame = F.assign(side=F.ward % 2, cell=F.g % 16)

    def psi(theta, row):
        residual = row["y"] - row["a"] * theta["slope"] - theta["side"][row["cell"]]
        return {"slope": row["a"] * residual, "side": jax.nn.one_hot(row["cell"], 16) * residual}

    fit = mest.fit(psi, frame, {"slope": 0.0, "side": mest.per_level("side", np.zeros(16))})
    y, a = (frame[k] - frame.groupby(["side", "cell"])[k].transform("mean") for k in "ya")
    slope = a @ y / (a @ a)
    close(
        [fit.estimate["slope"], fit.se["slope"]],
        [slope, np.linalg.norm(a * (y - slope * a)) / (a @ a)],
    )
