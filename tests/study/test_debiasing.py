"""Derived scores against hand-derived ones, and against the derivative on a finite law."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import mest
from mest import iv
from mest.iv import Nuisance, Study
from tests.support import ROLES, close, nested, same, trial

F, X = trial(1500), {"covariates": ["income", "region"]}
INIT = {"y": 0.0, "d": 0.0}
WORDS = {"method": "Derived", "estimand": "The effect among compliers."}


def late(theta, row):
    return {"y": row["y1"] - row["y0"] - theta["y"], "d": row["d1"] - row["d0"] - theta["d"]}


def arms(learner=None):
    return {f"{v}{a}": Nuisance(v, arm=a, learner=learner) for v in "yd" for a in (1, 0)}


def derived_late(data, repeats=1, learner=None, with_propensity=True, **design):
    study = Study(data, **ROLES, **design)
    own = {"e": Nuisance("z", clip=0.01, learner=learner)} if with_propensity else {}
    fits = [
        split.fit(late, INIT, own | arms(learner), debias=learner or True)
        for split in study.splits(repeats)
    ]
    return study.effect(fits, lambda t: (t["y"], t["d"]), **WORDS)


TREE = DecisionTreeRegressor(max_depth=2, min_samples_leaf=100)


@pytest.mark.parametrize(
    "options",
    [
        {"folds": 5},
        {"folds": 1},
        {"folds": 3, "repeats": 3, "cluster": "g", "weights": "w", "correction": "hc1"},
        {"folds": 3, "freq_weights": np.arange(len(F)) % 3, "learner": TREE},
    ],
)
@pytest.mark.parametrize("with_propensity", [True, False])
def test_the_derived_late_equals_dr_late(options, with_propensity):
    if options.get("correction"):  # whose k is the number of parameters, and dr_late has four
        options = options | {"correction": "hc0"}
    found = derived_late(F, with_propensity=with_propensity, **X, **options)
    same(found, iv.dr_late(F, **ROLES, **X, **options), 1e-8)


@pytest.mark.parametrize("folds", [1, 3])
def test_with_absorbed_effects(folds):
    options = {"covariates": ["a"], "absorb": "hospital", "folds": folds}
    same(derived_late(nested(), **options), iv.dr_late(nested(), **ROLES, **options), 1e-8)


def test_the_corrections_add_up_to_the_move_from_the_plug_in():
    fit = Study(F, **ROLES, **X, folds=3).fit(
        late, INIT, {"e": Nuisance("z")} | arms(), debias=True
    )
    rows, table = fit.study.rows, fit.corrections
    close(table.loc["y1", "y"], np.mean(rows["z"] / rows["e"] * (rows["y"] - rows["y1"])))
    close(table["d"].sum(), fit.estimate["d"] - np.mean(rows["d1"] - rows["d0"]))
    assert table["derivative"].tolist() == ["zero", *["exact"] * 4]
    assert table["divided by"].tolist() == ["", *["e", "(1 - e)"] * 2]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).corrections, table)


# A law on a grid. Each of two folds holds the whole law, so saturated models are exactly right.
CELLS = pd.DataFrame(
    itertools.product(range(3), *[(0.0, 1.0)] * 4, (-1.0, 0.5, 2.0)), columns=list("uwszdy")
)
DESIGNS = {"x": ["u"], "xw": ["u", "w"], "xz": ["u", "z"]}


def random_estimand(random):
    """Some regressions, each perhaps of earlier ones; and a psi that reads them all."""
    nuisances = {"e": Nuisance("z")}

    def earlier():
        return str(random.choice(list(nuisances)))

    for name in "abc":
        v, first, second = str(random.choice(list("yd"))), earlier(), earlier()
        responses = [
            v,
            lambda r, v=v, m=first: r[v] * r["z"] / r["e"] + jnp.sin(r[m]),
            lambda r, v=v, m=first, k=second: (r[v] - r[m]) ** 2 + r[k] * r["s"],
        ]
        weights = [
            None,
            None,
            lambda r: 1 + r["d"],
            lambda r, m=first: 1 + (r["y"] * r[m]) ** 2,
            lambda r: r["e"],
        ]
        design = str(random.choice(list(DESIGNS)))
        givens = [{}, {"s": 1}] + ([] if design == "xz" else [{"z": 0}, {"z": 1, "s": 1}])
        nuisances[name] = Nuisance(
            responses[random.integers(3)],
            given=givens[random.integers(len(givens))],
            weight=weights[random.integers(5)],
            design=design,
        )
    tilts = [
        lambda r: 1.0,
        lambda r: jnp.minimum(r["e"], 1 - r["e"]),
        lambda r: r["z"],
        lambda r: 2 + r["y"],
    ]
    tilt = tilts[random.integers(4)]

    def psi(theta, row):
        ratio = tilt(row) * (row["a"] + row["c"] - theta["ratio"] * (1 + row["b"] ** 2))
        return {"mean": row["c"] * (1 + row["w"]) - theta["mean"], "ratio": ratio}

    return psi, nuisances


def estimand_under(law, psi, nuisances):
    row = {key: column.to_numpy() for key, column in CELLS.items()}
    for name, one in nuisances.items():
        strata = np.eye(6)[CELLS.groupby(DESIGNS[one.design]).ngroup()]
        strata = strata[:, strata.any(axis=0)]
        inside = np.prod([row[key] == value for key, value in (one.given or {}).items()], axis=0)
        mass = law * inside * (one.weight(row) if one.weight else 1)
        response = row[one.response] if isinstance(one.response, str) else one.response(row)
        row[name] = strata @ ((mass * response) @ strata / (mass @ strata))
    at_0, at_1 = (
        psi({"mean": t, "ratio": t}, row) for t in (0.0, 1.0)
    )  # each is linear in its own
    return jnp.array([law @ at_0[k] / (law @ (at_0[k] - at_1[k])) for k in ("mean", "ratio")])


@pytest.mark.parametrize("seed", range(6))
def test_a_derived_score_is_the_derivative_on_a_finite_law(seed):
    random = np.random.default_rng(seed)
    (psi, nuisances), law = random_estimand(random), random.dirichlet(np.full(len(CELLS), 5))
    with jax.enable_x64(True):
        of_law = jax.jacfwd(lambda p: estimand_under(p / p.sum(), psi, nuisances))
        efficient = np.asarray(jax.jit(of_law)(law)).T
    study = Study(
        pd.concat([CELLS.assign(law=law, fold=fold) for fold in (0, 1)], ignore_index=True),
        **ROLES,
        covariates="C(u)",
        designs={"xw": "C(u) * w", "xz": "C(u) * z"},
        columns={"w": "w", "s": "s"},
        weights="law",
        folds="fold",
    )
    fit = study.fit(psi, {"mean": 0.0, "ratio": 0.0}, nuisances, debias=True)
    score = fit.influence().to_numpy()[: len(CELLS)] / (law * len(CELLS))[:, None]
    close(score, efficient, 0, 1e-10)


def wang(learner=None):
    def pseudo_outcome(row):
        contrast = row["z"] / row["e"] - (1 - row["z"]) / (1 - row["e"])
        return contrast * row["y"] / (row["d1"] - row["d0"])

    first = {"e": Nuisance("z", clip=0.01), "d1": Nuisance("d", arm=1), "d0": Nuisance("d", arm=0)}
    return first | {"delta": Nuisance(pseudo_outcome, learner=learner)}


def weighted_by_delta(theta, row):
    """Its derivative in delta reads both y and theta, and so needs the pilot."""
    return {"a": jnp.tanh(row["y"]) ** 2 * (1 + row["delta"] ** 2) * (row["delta"] - theta["a"])}


@pytest.mark.filterwarnings("ignore:psi is not orthogonal")
@pytest.mark.parametrize("learner", [None, LinearRegression()])
def test_a_folds_outcomes_never_move_its_own_predictions(learner):
    def predictions(frame):
        study = Study(frame, **ROLES, covariates=["running"], folds="fold")
        fit = study.fit(weighted_by_delta, {"a": 0.0}, wang(learner), debias=learner or True)
        return fit.study.predictions()

    inside = F.fold == 0
    before = predictions(F)
    after = predictions(F.assign(y=F.y + inside * F.running, d=F.d.mask(inside, F.z)))
    assert before.shape[1] == 8
    close(after[inside], before[inside], 1e-9, 1e-9)
    assert ((after - before)[~inside].abs().max().drop("e") > 1e-4).all()


@pytest.mark.filterwarnings("ignore:psi is not orthogonal")
@pytest.mark.parametrize("folds", [1, "fold"])
def test_nested_stages_from_files_and_with_effects(folds, tmp_path):
    def fitted(data, **design):
        study = Study(data, **ROLES, folds=folds, **design)
        return study.fit(weighted_by_delta, {"a": 0.0}, wang(), debias=True)["a"]

    F.to_parquet(tmp_path / "rows.parquet")
    expected = fitted(F, covariates=["running", "region"], weights="w")
    files = mest.scan(tmp_path, batch_rows=400)
    same(fitted(files, covariates=["running", "region"], weights="w"), expected, 1e-8)
    absorbed = fitted(F, covariates=["running"], absorb="region", weights="w")
    same(absorbed, expected, 1e-7 if folds == 1 else 0.01)  # cross-fitted effects are shrunk


def trimmed(theta, row):
    return {v: (row["e"] > 0.5) * gap for v, gap in late(theta, row).items()}


def test_what_cannot_be_derived_is_named():
    study, nuisances = Study(F, **ROLES, **X, folds=3), {"e": Nuisance("z")} | arms()
    with pytest.raises(mest.InputError, match="nuisance 'e' only through a comparison"):
        study.fit(trimmed, INIT, nuisances, debias=True)
    with pytest.warns(mest.MestWarning, match="jumps as the nuisance 'e' moves"):
        study.fit(
            lambda t, r: {v: r["e"] * g for v, g in trimmed(t, r).items()},
            INIT,
            nuisances,
            debias=True,
        )
    with pytest.raises(mest.InputError, match="'y1', 'y0', 'd1', 'd0', which the study had fitted"):
        study.predict(arms()).fit(late, INIT, {"e": Nuisance("z")}, debias=True)
    with pytest.raises(mest.InputError, match="debias needs the nuisances"):
        study.fit(late, INIT, debias=True)
    with pytest.raises(mest.InputError, match="A learner must be"):
        study.fit(late, INIT, nuisances, debias="yes")


def test_a_step_that_is_held_fixed_or_is_continuous_is_no_fault():
    def held(theta, row):
        return trimmed(theta, row | {"e": jax.lax.stop_gradient(row["e"])})

    def matching(theta, row):
        tilt = jnp.where(row["e"] < 0.5, row["e"], 1 - row["e"])
        return {v: tilt * gap for v, gap in late(theta, row).items()}

    study, nuisances = Study(F, **ROLES, **X, folds="fold"), {"e": Nuisance("z")} | arms()
    assert study.fit(held, INIT, nuisances, debias=True).corrections.derivative["e"] == "zero"
    found = study.fit(matching, INIT, nuisances, debias=True).derive(lambda t: t["y"] / t["d"])
    same(found, iv.weighted_late(F, **ROLES, **X, folds="fold"), 1e-8)


@pytest.mark.filterwarnings("ignore:One row")
def test_poor_overlap_is_warned_of_unless_the_estimand_avoids_it():
    random = np.random.default_rng(0)
    frame = F.assign(z=1 * (random.logistic(size=len(F)) < 3 * F.running / F.running.std()))
    study = Study(frame, **ROLES, covariates=["running"], folds=3)
    with pytest.warns(mest.MestWarning, match="Overlap is poor.*'y1', 'y0', 'd1', 'd0'"):
        study.fit(late, INIT, arms(), debias=True)

    def overlapping(theta, row):
        return {v: row["e"] * (1 - row["e"]) * gap for v, gap in late(theta, row).items()}

    study.fit(overlapping, INIT, {"e": Nuisance("z")} | arms(), debias=True)
