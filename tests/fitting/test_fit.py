"""The engine against peers, on hard problems, and on bad input."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm

import mest
from tests.support import (
    PEERS,
    close,
    entries,
    expit,
    least_squares,
    logistic,
    matching,
    peer,
    poisson,
    regression_data,
    same,
    wald_ratio,
)


@pytest.mark.parametrize("name", entries("logit", "poisson"))
def test_glms_match_statsmodels(name):
    entry, spec, frame = peer(name)
    psi = logistic if spec["family"] == "logit" else poisson
    fit = mest.fit(psi, {"x": frame[spec["x"]], "y": frame[spec["y"]]}, np.zeros(len(spec["x"])))
    close(fit.estimate, entry["estimates"], 1e-7)
    close(fit.se, entry["se"], 1e-7)


@pytest.mark.parametrize("name", entries("ivmw"))
def test_a_written_out_matching_psi_matches_delicatessen(name):
    entry, spec, frame = peer(name)
    data = {"x": frame[spec["logit_x"]], **{key: frame[spec[key]] for key in "ydz"}}
    init = {"eta": np.zeros(len(spec["logit_x"])), "y": np.zeros(2), "d": np.zeros(2)}
    fit = mest.fit(matching, data, init)
    late = fit.derive(wald_ratio)
    for part, key in ("estimate", "estimates"), ("se", "se"):
        theta = getattr(fit, part)
        close(
            [getattr(late, part), *theta["y"], *theta["d"], *theta["eta"]], entry[key], 1e-7, 1e-20
        )


def test_longley_to_eight_digits():
    data = sm.datasets.longley.load()
    x = sm.add_constant(data.exog).to_numpy()
    fit = mest.fit(least_squares, {"x": x, "y": data.endog}, np.zeros(7))
    close(fit.estimate, PEERS["nist_longley"]["estimates"], 1e-9)
    q, r = np.linalg.qr(x)
    influence = np.linalg.solve(r, q.T) * (data.endog - q @ (q.T @ data.endog)).to_numpy()
    close(fit.se, np.linalg.norm(influence, axis=1), 1e-8)


def test_a_polynomial_beyond_float64_is_refused():
    x = np.linspace(-9, -3, 82)
    with pytest.raises(mest.IdentificationError, match="ill-conditioned"):
        mest.fit(least_squares, {"x": np.vander(x, 11), "y": np.sin(x)}, np.zeros(11))


@pytest.mark.parametrize("mean", [0.05, 3e3, 1e9])
@pytest.mark.parametrize("n", [500, 300_000])
def test_poisson_from_zeros_with_dollars_and_a_calendar_year(mean, n):
    random = np.random.default_rng(1)
    income, year = random.lognormal(11, 0.5, n), random.integers(1995, 2021, n) * 1.0
    y = random.poisson(mean * np.exp(4e-6 * income + 0.02 * (year - 2010)))
    tame = np.column_stack([np.ones(n), income / 1e5, year - 2010, (year - 2010) ** 2])
    expected = sm.GLM(y, tame, sm.families.Poisson()).fit(cov_type="HC0", tol=1e-13, maxiter=12)
    raw = np.column_stack([np.ones(n), income, year, year**2])
    fit = mest.fit(poisson, {"x": raw, "y": y}, np.zeros(4))
    close(fit.estimate[[1, 3]] * [1e5, 1], expected.params[[1, 3]], 1e-6, 1e-6 * expected.bse[3])
    close(fit.se[[1, 3]] * [1e5, 1], expected.bse[[1, 3]])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_stopping_rule_ignores_units(unit):
    data = regression_data()
    data["y"] = 1.0 * (data["y"] > 1)
    plain = mest.fit(logistic, data, np.zeros(3))
    scaled = mest.fit(logistic, data | {"x": data["x"] * [1, unit, 1]}, np.zeros(3))
    close(scaled.estimate * [1, unit, 1], plain.estimate, 1e-12)
    assert scaled.diagnostics.passes == plain.diagnostics.passes


def test_a_later_stage_may_be_undefined_at_the_start():
    def psi(theta, row):
        mean, square, log_ratio = theta
        return jnp.array(
            [row["w"] - mean, row["w"] ** 2 - square, jnp.log(square / mean) - log_ratio]
        )

    w = regression_data()["w"]
    close(mest.fit(psi, {"w": w}, [0, 0, 0]).estimate[2], np.log((w**2).mean() / w.mean()), 1e-12)


def test_theta_may_be_an_equinox_module():
    data = regression_data()

    def psi(model, row):
        return jax.grad(lambda m: (row["y"] - m(row["x"][1:])) ** 2)(model)

    fit = mest.fit(psi, data, eqx.nn.Linear(2, "scalar", key=jax.random.key(0)))
    expected = sm.OLS(data["y"], data["x"]).fit(cov_type="HC0")
    close([*fit.se.bias, *fit.se.weight[0]], expected.bse)
    assert list(fit.cov.index) == ["weight[0, 0]", "weight[0, 1]", "bias[0]"]


def test_a_reverse_only_derivative_is_supported():
    exp = jax.custom_vjp(jnp.exp)
    exp.defvjp(lambda x: (jnp.exp(x),) * 2, lambda value, g: (value * g,))
    data = regression_data()
    data["y"] = data["w"]
    fit = mest.fit(lambda t, r: r["x"] * (r["y"] - exp(r["x"] @ t)), data, np.zeros(3))
    same(fit, mest.fit(poisson, data, np.zeros(3)))


def test_integer_columns_can_index_and_do_not_overflow():
    frame = pd.DataFrame({"group": [0, 1, 0, 1], "income": [100_000, 200_000, 300_000, 400_000]})

    def psi(theta, row):
        return jnp.zeros(2).at[row["group"]].set(row["income"] ** 4 - theta[row["group"]])

    close(mest.fit(psi, frame, np.zeros(2)).estimate, [41e20, 136e20], 1e-12)


def test_frames_of_either_library_and_unused_columns():
    frame = pd.DataFrame({"y": [1.0, 2, 6], "text": list("abc"), "gaps": [np.nan, np.inf, 1]})
    for data in frame, pl.from_pandas(frame), dict(frame) | {"note": "unused", "short": [1]}:
        fit = mest.fit(lambda mu, row: row["y"] - mu, data, 0)
        assert type(fit.estimate) is float
        close([fit.estimate, fit.se], [3, (14 / 9) ** 0.5], 1e-14)


def test_float64_without_touching_the_global_setting():
    fit = mest.fit(lambda mu, row: row["y"] - mu, {"y": 1 + np.array([1e-12, 3e-12])}, 0.0)
    close(fit.estimate - 1, 2e-12, 1e-3)
    assert jnp.ones(1).dtype == np.float32


def test_a_float32_constant_is_reported():
    centre = jnp.array([0.1, 0.2])
    with pytest.warns(mest.MestWarning, match="float32"):
        mest.fit(lambda t, row: row["y"] - centre - t, regression_data(), np.zeros(2))


def test_a_changed_closure_is_seen():
    shift, data = {"scalar": 0.0, "array": np.zeros(1)}, {"y": np.array([1.0, 3.0])}

    def psi(mu, row):
        return row["y"] + shift["scalar"] + shift["array"] - mu

    assert mest.fit(psi, data, 0.0).estimate == 2
    shift["scalar"], shift["array"][0] = 1.0, 10
    assert mest.fit(psi, data, 0.0).estimate == 13


def test_another_n_needs_no_compilation(caplog):
    def fit(n):
        mest.fit(lambda t, row: least_squares(t, row) * 7.25, regression_data(n), np.zeros(3))

    with jax.log_compiles():
        fit(100)
        assert "Compiling" in caplog.text
        caplog.clear()
        for n in 101, 5000, 20_000:
            fit(n)
        assert "Compiling" not in caplog.text


def test_padding_does_not_make_nan():
    y = regression_data()["w"]
    close(mest.fit(lambda mu, r: jnp.log(r["y"]) - mu, {"y": y}, 0.0).estimate, np.log(y).mean())


def _separated(kind):
    random = np.random.default_rng(2)
    x, level = random.normal(size=300), random.integers(3, size=300)
    y = random.random(300) < expit(x)
    y = {"complete": x > 0, "dummy": y | (level == 1), "reference": y & (level > 0)}[kind]
    return {"x": np.column_stack([np.ones(300), x, level == 1, level == 2]), "y": y}


@pytest.mark.parametrize(
    "kind, column", [("complete", "age"), ("dummy", "north"), ("reference", "north")]
)
def test_separation_names_the_column(kind, column):
    init = pd.Series(0.0, ["const", "age", "north", "south"])
    with pytest.raises(mest.ConvergenceError, match=f"'{column}'.*separation"):
        mest.fit(logistic, _separated(kind), init)
    assert not mest.solve(logistic, _separated(kind), init).converged


def test_collinear_columns_are_named():
    data = regression_data()
    data["x"] = np.column_stack([data["x"], 0.1 * data["x"][:, 1] + 7])
    with pytest.raises(mest.IdentificationError, match="^'const', 'a', 'c' cannot"):
        mest.fit(least_squares, data, pd.Series(0.0, ["const", "a", "b", "c"]))


@pytest.mark.parametrize(
    "psi, init, error, words",
    [
        (lambda t, r: t**2 + r["w"], 1.0, mest.ConvergenceError, "theta"),
        (lambda t, r: jnp.exp(t) * r["w"], 0.0, mest.ConvergenceError, "theta"),
        (
            lambda t, r: jnp.log(t) - r["y"],
            0.0,
            mest.ConvergenceError,
            "NaN or infinite at the start",
        ),
        (
            lambda t, r: (r["y"] < t["m"]) - 0.5,
            {"m": 0.0},
            mest.IdentificationError,
            "'m'.*indicator",
        ),
        (
            lambda t, r: [r["y"] - t[0], (r["y"] < t[0]) - t[1]],
            np.zeros(2),
            mest.IdentificationError,
            "indicator",
        ),
        (
            lambda t, r: [r["y"] - t["a"]] * 2,
            {"a": 0, "b": 0},
            mest.IdentificationError,
            "responds to 'b'",
        ),
        (lambda t, r: r["x"] - t, 0.0, mest.InputError, "3 equations for 1.*gmm"),
        (lambda t, r: r["yy"] - t, 0.0, mest.InputError, "Did you mean 'y'"),
        (lambda t, r: np.exp(t) - r["w"], 0.0, mest.InputError, "jax.numpy"),
        (lambda t, r: t - 1, 0.0, mest.InputError, "reads no column"),
    ],
)
def test_a_bad_psi_gets_a_clear_error(psi, init, error, words):
    with pytest.raises(error, match=words):
        mest.fit(psi, regression_data(), init)


def _with(values, value):
    return np.where(np.arange(len(values)) == 3, value, values)


@pytest.mark.parametrize(
    "change, options, words",
    [
        ({"y": _with(np.ones(400), np.nan)}, {}, "missing.*'y'"),
        ({"y": _with(np.ones(400), np.inf)}, {}, "'y' is infinite"),
        ({"y": np.ones(399)}, {}, "399"),
        ({"y": ["a"] * 400}, {}, "'y'.*not numeric"),
        ({}, {"weights": _with(np.ones(400), -1)}, "negative"),
        ({}, {"weights": np.zeros(400)}, "Too few rows"),
        ({}, {"freq_weights": "w"}, "whole numbers"),
        ({}, {"cluster": np.zeros(400)}, "one cluster"),
        ({}, {"cluster": _with(np.arange(400), np.nan)}, "missing.*cluster"),
        ({}, {"correction": "HC1"}, "Did you mean 'hc1'"),
        ({}, {"cluster": "g", "lags": 2}, "cannot be combined"),
        ({"y": pd.Series(np.ones(400))}, {"weights": pd.Series(1.0, range(1, 401))}, "index"),
    ],
)
def test_bad_data_gets_a_clear_error(change, options, words):
    with pytest.raises(mest.InputError, match=words):
        mest.fit(least_squares, regression_data() | change, np.zeros(3), **options)


def test_few_clusters_warn():
    data = regression_data()
    with pytest.warns(mest.MestWarning, match="only 5 clusters"):
        mest.fit(least_squares, data, np.zeros(3), cluster=data["g"] % 5)


@pytest.mark.parametrize("mean, sd, sign", [(2, 1, 1), (5e4, 1e4, 1), (0.3, 0.01, -1)])
def test_a_likelihood_that_is_not_concave_at_the_start(mean, sd, sign):
    def objective(t, row):
        return sign * jax.scipy.stats.norm.logpdf(row["y"], t[0], jnp.exp(t[1]))

    y = np.random.default_rng(0).normal(mean, sd, 500)
    close(
        mest.fit(jax.grad(objective), {"y": y}, np.zeros(2)).estimate,
        [y.mean(), np.log(y.std())],
        1e-9,
    )


def test_booleans_work_as_numbers_and_as_flags():
    data = {"y": np.array([1.0, 2, 4, 8]), "a": np.array([True, True, False, False])}
    assert mest.fit(lambda t, r: r["a"] + r["a"] - t, data, 0.0).estimate == 1
    assert mest.fit(lambda t, r: ~r["a"] * (r["y"] - t), data, 0.0).estimate == 6


def test_an_index_past_the_end_is_refused():
    with pytest.raises(mest.InputError, match="'g' is 39"):
        mest.fit(
            lambda t, r: jnp.zeros(39).at[r["g"]].set(r["y"] - t[r["g"]]),
            regression_data(),
            np.zeros(39),
        )
