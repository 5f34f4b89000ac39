"""The same mathematics gets the same verdict and the same numbers, however psi is spelt."""

import gc
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mest
from mest import equations as eq
from tests.support import close, expit, regression_data, same

RANDOM = np.random.default_rng(0)
N = 600
DATA = {"g": np.arange(N) % 2, "y": RANDOM.normal(10, 2, N), "dose": RANDOM.gamma(3, 1, N)}
DATA["dose"] *= DATA["g"]

READS = {
    "index": lambda t, k: t[k],
    "gather": lambda t, k: t[jnp.array([k])][0],
    "take": lambda t, k: jnp.take(t, k),
    "slice": lambda t, k: jax.lax.dynamic_index_in_dim(t, k, keepdims=False),
    "branch": lambda t, k: jax.lax.cond(k >= 0, lambda: t[k], lambda: t[0]),
    "loop": lambda t, k: jax.lax.fori_loop(0, 2, lambda _, s: s + t[k] / 2, 0.0),
}
ASSEMBLIES = {
    "array": jnp.array,
    "scatter": lambda v: jnp.zeros(len(v)).at[np.arange(len(v))].set(jnp.array(v)),
    "sets": lambda v: jnp.zeros(4).at[0].set(v[0]).at[1].add(v[1]).at[2].set(v[2]).at[3].set(v[3]),
    "products": lambda v: sum(np.eye(len(v))[i] * one for i, one in enumerate(v)),
    "masks": lambda v: sum(jnp.where(np.arange(4) == i, one, 0.0) for i, one in enumerate(v)),
    "permuted": lambda v: jnp.array(v[::-1])[np.arange(len(v))[::-1]],
}
MASKS = {
    "where": lambda keep, v: jnp.where(keep, v, 0.0),
    "select": lambda keep, v: jnp.select([keep], [v], 0.0),
    "cond": lambda keep, v: jax.lax.cond(keep, lambda: v, lambda: 0 * jnp.zeros_like(v)),
}
BELOW = {
    "less": lambda y, m: 1.0 * (y < m),
    "where": lambda y, m: jnp.where(m - y > 0, 1.0, 0.0),
    "sign": lambda y, m: (1 + jnp.sign(m - y)) / 2,
    "ratio": lambda y, m: (1 + (m - y) / jnp.abs(m - y)) / 2,
    "heaviside": lambda y, m: jnp.heaviside(m - y, 0.0),
}


def spelt(kind, random):
    """Each group's mean, a regression where the dose is positive, and one thing of this kind."""
    read, assemble, mask, below = (
        forms[random.choice(list(forms))] for forms in (READS, ASSEMBLIES, MASKS, BELOW)
    )
    product = [jnp.dot, lambda x, b: (x * b).sum(), lambda x, b: x[0] * b[0] + x[1] * b[1]]
    product = product[random.integers(3)]

    def psi(t, r):
        g, y = r["g"].astype(int), r["y"]
        centre = read(t, 0)
        x = jnp.array([1.0, jnp.log(r["dose"])])
        regression = mask(g == 1, x * (y - product(x, t[1:3])))
        last = {
            "kink": lambda: below(y, centre) * (centre - y),
            "step": lambda: below(y, centre),
            "held step": lambda: (
                below(y, jax.lax.stop_gradient(centre)) * (1 + jnp.abs(centre) * 0)
            ),
            "jump": lambda: below(y, centre) * centre,
            "stray index": lambda: y - read(t, 4 * g),
            "masked index": lambda: mask(g == 0, (y - read(t, 4 * g)) ** 2),
        }[kind]()
        return assemble([y - centre, regression[0], regression[1], last - read(t, 3)])

    return psi


def expected_last(kind):
    """The last parameter and its standard error, from its influence function."""
    y, g = DATA["y"], DATA["g"]
    deviation = y - y.mean()
    value, slope = {
        "kink": (np.maximum(-deviation, 0), (deviation < 0).mean()),
        "held step": (1.0 * (deviation < 0), 0.0),
        "masked index": ((g == 0) * deviation**2, -2 * ((g == 0) * deviation).mean()),
    }[kind]
    return value.mean(), (value + slope * deviation).std() / N**0.5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "kind", ["kink", "held step", "masked index", "step", "jump", "stray index"]
)
def test_one_psi_in_many_spellings(kind, seed):
    psi = spelt(kind, np.random.default_rng([seed, *kind.encode()]))
    init = np.array([9.0, 0, 0, 0])
    if kind == "step":
        with pytest.raises(
            mest.IdentificationError, match=r"'theta\[3\]' depends on 'theta\[0\]' only"
        ):
            mest.fit(psi, DATA, init)
    elif kind == "stray index":
        with pytest.raises(mest.InputError, match="past the end of an array where 'g' is 1"):
            mest.fit(psi, DATA, init)
    elif kind == "jump":
        with pytest.warns(mest.MestWarning, match=r"Equation 'theta\[3\]' jumps"):
            mest.fit(psi, DATA, init)
    else:
        fit, dosed = mest.fit(psi, DATA, init), DATA["g"] == 1
        close([fit.estimate[3], fit.se[3]], expected_last(kind), 1e-8)
        line = sm.OLS(DATA["y"][dosed], sm.add_constant(np.log(DATA["dose"][dosed])))
        close(fit.se[1:3], line.fit(cov_type="HC0").bse, 1e-8)
    if seed == 0 and kind != "jump":
        assert mest.solve(psi, DATA, init).converged == (kind not in ("step", "stray index"))


def share_below(t, r):
    return jnp.zeros(2).at[0].set(r["y"] - t[0]).at[1].set((r["y"] < t[0]) - t[1])


def test_every_way_in_is_guarded():
    y = DATA["y"]
    with pytest.raises(mest.IdentificationError, match="indicator"):
        mest.sandwich(share_below, DATA, np.array([y.mean(), (y < y.mean()).mean()]))
    with pytest.raises(mest.IdentificationError, match="indicator"):
        mest.gmm(
            lambda t, r: jnp.append(share_below(t, r), r["g"] * (r["y"] - t[0])), DATA, np.ones(2)
        )
    with pytest.raises(mest.IdentificationError, match="indicator"):  # a median, far from the start
        mest.fit(
            lambda t, r: (
                share_below(t * 1e-2, r)[::-1] * np.array([1, 0]) + t[1] * np.array([0, 1])
            ),
            DATA,
            np.ones(2),
        )
    fit = mest.fit(lambda t, r: jnp.array([r["y"], r["dose"]]) - t, DATA, np.zeros(2))
    with pytest.raises(mest.InputError, match="past the end"):
        fit.derive(lambda t: t[1] - t[2])
    with pytest.warns(mest.MestWarning, match=r"^'value\[0\]'.*step"):
        fit.derive(lambda t: jnp.zeros(2).at[0].set(t[0] > 10).at[1].set(t[0]))


@pytest.mark.parametrize("size", [jnp.abs, lambda u: jnp.sqrt(u**2)])
def test_a_sign_made_without_a_comparison(size):
    def psi(t, r):
        return jnp.array([r["y"] - t[0], (r["y"] - t[0]) / size(r["y"] - t[0]) - t[1]])

    with pytest.raises(mest.IdentificationError, match="indicator"):
        mest.fit(psi, DATA, np.zeros(2))
    assert not mest.solve(psi, DATA, np.zeros(2)).converged


def test_a_stray_index_in_a_few_rows_of_large_files(tmp_path, monkeypatch):
    monkeypatch.setattr(mest.data.loading, "SAMPLE_ROWS", 50)
    pd.DataFrame(DATA).assign(g=lambda f: f.g.mask(f.index == 7, 2)).to_parquet(tmp_path / "a.pq")
    with pytest.raises(mest.InputError, match="'g' is 2"):
        mest.fit(jax.grad(lambda t, r: (r["y"] - t[r["g"]]) ** 2), mest.scan(tmp_path), np.zeros(2))


def test_an_index_with_a_stated_mode_is_the_users_choice():
    def psi(t, r):
        return r["y"] - t - jnp.asarray([1.0]).at[r["g"]].get(mode="fill", fill_value=0.0)

    close(mest.fit(psi, DATA, 0.0).estimate, DATA["y"].mean() - 0.5, 1e-12)


def test_the_ordinal_logit_as_textbooks_write_it():
    x = RANDOM.normal(size=300)
    y = np.digitize(x + RANDOM.logistic(size=300), [-1, 0, 1])

    def log_likelihood(t, r):
        upper, lower = (jax.nn.sigmoid(t["cut"][r["y"] - k] - t["b"] * r["x"]) for k in (0, 1))
        return jnp.log(jnp.where(r["y"] == 3, 1.0, upper) - jnp.where(r["y"] == 0, 0.0, lower))

    fit = mest.fit(jax.grad(log_likelihood), {"x": x, "y": y}, {"cut": np.arange(3.0), "b": 0.0})
    theirs = OrderedModel(y, x[:, None], distr="logit").fit(method="newton", disp=0, tol=1e-12)
    close(fit.estimate["b"], theirs.params[0], 1e-6)


def test_trimming_at_an_estimated_propensity_warns():
    frame = mest.datasets.matching_weights(2000, seed=1)
    roles = {"outcome": "y", "treatment": "d", "instrument": "z", "covariates": ["x1", "x2"]}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Overlap is poor")
        with pytest.warns(mest.MestWarning, match="jumps"):
            mest.iv.weighted_late(frame, **roles, weighting=lambda e: 1.0 * (e < 0.6))


X = RANDOM.normal(size=500)
RISKY = pd.DataFrame({"x": X, "y": 1.0 * (RANDOM.random(500) < expit(2 * X))})
RISKY["few"] = RANDOM.binomial(6, 0.5, 500)


@pytest.mark.parametrize(
    "model, words",
    [
        (eq.glm("y", ["x"], family="binomial", link="log"), "family='poisson'"),
        (eq.glm("y", ["x"], family="binomial", link="identity"), "family='gaussian'"),
        (eq.glm("y", ["x"], family="poisson", link="identity"), "link='log'"),
        (
            mest.stack(m=eq.mean("x"), count=eq.glm("few", ["x"], family="negative_binomial")),
            "block 'count'.*alpha is negative.*family='poisson'",
        ),
        (
            mest.stack(e=eq.glm("y", ["x"]), effect=eq.ipw("few", "y", eq.prediction("e"))),
            "propensity is outside 0 to 1.*family='binomial'",
        ),
    ],
)
def test_a_root_outside_the_model_is_never_quiet(model, words):
    with pytest.raises((mest.MestWarning, mest.ConvergenceError), match=words):
        mest.fit(model, RISKY)
    assert not mest.solve(model, RISKY).converged


def test_a_log_binomial_that_stays_inside_is_quiet():
    frame = RISKY.assign(x=RISKY.x > 0)
    fit = mest.fit(eq.glm("y", ["x"], family="binomial", link="log"), frame)
    risks = frame.groupby("x").y.mean()
    close(np.exp(fit.estimate[1]), risks[True] / risks[False], 1e-9)


@pytest.mark.parametrize(
    "psi, words",
    [
        (lambda t, r: jax.scipy.special.betainc(1 + t**2, 2.0, 0.5) - r["g"], "lacks a derivative"),
        (
            lambda t, r: jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), float), t) - r["y"],
            "lacks a derivative",
        ),
        (lambda t, r: [0.2, 0.8][r["g"]] * r["y"] - t, r"jnp.asarray\(table\)"),
        (lambda t, r: {0: 0.2, 1: 0.8}[r["g"]] * r["y"] - t, r"jnp.asarray\(table\)"),
        (lambda t, r: jnp.ones(9)[r["dose"]] - t, r"astype\(int\)"),
        (lambda t, r: jnp.ones(2) @ jnp.ones(3) - t, "The function failed"),
    ],
)
def test_what_jax_cannot_do_is_an_input_error(psi, words):
    with pytest.raises(mest.InputError, match=words):
        mest.fit(psi, DATA, 0.5)


def test_the_advice_on_tables_works():
    table = np.array([0.1, 0.3])
    fit = mest.fit(lambda t, r: (r["y"] - t) / jnp.asarray(table)[r["g"]], DATA, 0.0)
    close(fit.estimate, np.average(DATA["y"], weights=1 / table[DATA["g"]]), 1e-12)


def test_claims_are_matched_by_their_labels():
    data = regression_data()
    frame = pd.DataFrame(data["x"], columns=["const", "a", "b"]).assign(y=data["y"])
    frame.index = frame.index * 2 + 1
    fit = mest.fit(mest.stack(m=eq.glm("y", ["a", "b"])), frame)
    x = frame[["b", "const", "a"]]
    theirs = sm.OLS(frame.y, x).fit(cov_type="HC0")
    influence = (
        (x @ np.linalg.inv(x.T @ x / 400)).set_axis(x.columns, axis=1).mul(theirs.resid, axis=0)
    )
    assert mest.verify.variance(fit, theirs.bse**2).ok
    assert mest.verify.variance(fit, theirs.cov_params()).ok
    assert mest.verify.influence(fit, influence[::-1]).ok
    assert mest.verify.influence(fit, pl.from_pandas(influence)).ok
    assert not mest.verify.variance(fit, (theirs.bse**2).set_axis(["a", "const", "b"])).ok
    with pytest.raises(mest.InputError, match="cannot all be matched"):
        mest.verify.variance(fit, (theirs.bse**2).set_axis(["b", "one", "two"]))
    same(mest.Estimates.from_values(theirs.params[["const", "a", "b"]], theirs.cov_params()), fit)
    at = pd.Series({"p": 2.0, "q": 3.0})
    for claim in lambda v: pd.Series({"q": v[0], "p": v[1]}), lambda v: {"q": v[0], "p": v[1]}:
        assert mest.verify.gradient(lambda v: v[0] * v[1], claim, at).ok


def simulated(estimator):
    def draw(random):
        return {"y": random.normal(size=20)}

    def mean(data):
        return mest.solve(lambda t, r: r["y"] - t, {"y": estimator(data["y"])}, 0.0)

    return mest.simulate(draw, mean, reps=30, truth=0.0)


GLOBAL_GENERATOR = np.random.default_rng(1)


def seldom():
    return 9.0 * (GLOBAL_GENERATOR.random() < 0.2)


class Noisy:
    generators = {"own": np.random.default_rng(1)}  # noqa: RUF012

    def __call__(self, y):
        return y + 9.0 * (self.generators["own"].random() < 0.2)


def test_simulate_loops_over_what_it_would_freeze(monkeypatch):
    monkeypatch.delattr(gc, "get_objects")  # which would search the user's whole heap
    generator, counter = np.random.default_rng(1), iter(range(999))
    for estimator in [
        lambda y: y + 9.0 * (generator.random() < 0.2),  # the same in most traces
        lambda y: y + 9.0 * np.random.default_rng().normal(),
        lambda y: y + seldom(),
        Noisy(),
        lambda y: y + next(counter),
        lambda y: y + 9.0 * jax.random.normal(jax.random.key(next(counter))),
    ]:
        study = simulated(estimator)
        assert not study.batched and study.summary()["sd"].iloc[0] > 2
    assert simulated(lambda y: y + np.random.default_rng(0).normal(size=20)).batched


def test_a_smooth_function_that_stops_gradients_inside_is_not_taken_for_a_jump():
    def logarithm(x):  # by mantissa and exponent, much as JAX 0.12 does in betaln
        exponent = jnp.floor(64 * jnp.log2(x)) / 64
        hold = jax.lax.stop_gradient
        mantissa = hold(x / 2**exponent) + (x - hold(x)) / 2**exponent
        return jnp.log(mantissa) + exponent * np.log(2)

    fit = mest.fit(lambda t, row: jnp.log(row["y"]) - logarithm(t), DATA, 9.0)
    logs = np.log(DATA["y"])
    close([fit.estimate, fit.se], np.exp(logs.mean()) * np.array([1, logs.std() / N**0.5]))
