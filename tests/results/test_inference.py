"""What follows from a fit: derived quantities, tests, bands, sets and the bootstrap."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import mest
from mest.randomness import row_generator
from tests.support import close, least_squares, regression_data

DATA = regression_data()
PEER = sm.OLS(DATA["y"], DATA["x"]).fit(cov_type="HC0")


@pytest.fixture(scope="module")
def fit():
    return mest.fit(least_squares, DATA, pd.Series(0.0, ["const", "a", "<b>"]))


def test_summary(fit):
    table = fit.summary(0.9)
    assert list(table) == ["estimate", "se", "lower", "upper", "p_value"]
    close(table, np.column_stack([PEER.params, PEER.bse, PEER.conf_int(0.1), PEER.pvalues]))
    with pytest.raises(mest.InputError, match="level"):
        fit.summary(95)


def test_the_delta_method_and_its_influence(fit):
    ratio = fit.derive(lambda t: {"ratio": t[1] / t[2]}).derive(lambda t: 2 * t["ratio"])
    _, a, b = PEER.params
    gradient = np.array([0, 2 / b, -2 * a / b**2])
    close(ratio.se, np.sqrt(gradient @ PEER.cov_params() @ gradient))
    close(
        ratio.influence(),
        400 * (DATA["x"] * PEER.resid[:, None]) @ PEER.normalized_cov_params @ gradient,
    )


def test_a_derivative_that_does_not_exist_is_reported(fit):
    with pytest.raises(mest.InputError, match="NaN"):
        fit.derive(lambda t: jnp.log(t[2]))
    with pytest.warns(mest.MestWarning, match="step"):
        fit.derive(lambda t: t[0] > 0)


def test_results_are_immutable_and_print_safely(fit):
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.n = 1
    with pytest.raises(ValueError, match="read-only"):
        fit.bread[0] = 0
    fit.estimate[:] = 0
    close(fit.estimate, PEER.params)
    assert "400 rows used, 0 dropped" in str(fit) and "hc0" in str(fit)
    assert "<b>" not in fit._repr_html_() and "&lt;b&gt;" in fit._repr_html_()


def test_a_pickle_keeps_the_numbers_and_no_rows(fit):
    copy = pickle.loads(pickle.dumps(fit))
    close(copy.derive(lambda t: t[1]).se, PEER.bse[1])
    with pytest.raises(mest.InputError, match="pickle holds no rows"):
        copy.influence()


def test_wald_tests(fit):
    expected = PEER.wald_test((np.eye(3)[1:], [0.5, 0]), use_f=False, scalar=True)
    for what in ["a", "<b>"], lambda t: t[1:]:
        found = fit.test(what, [0.5, 0])
        close([found.statistic, found.df, found.p_value], [expected.statistic, 2, expected.pvalue])
    with pytest.raises(mest.IdentificationError, match="singular"):
        fit.test(lambda t: [t[0], t[1], t[0] - t[1]])


def test_bands_lie_between_pointwise_and_sidak():
    def multiple(cov):
        return mest.Estimates.from_values(np.zeros(5), cov).bands().attrs["critical_value"]

    close(multiple(np.diag([1, 2, 3, 4, 1e8])), stats.norm.ppf((1 + 0.95**0.2) / 2), 0.01)
    close(multiple(np.ones((5, 5))), stats.norm.ppf(0.975), 0.01)


@pytest.mark.parametrize(
    "top, bottom, kind",
    [(3, 5, "bounded"), (3, 0.5, "two-piece"), (0.5, 0.5, "unbounded"), (3e9, 5, "bounded")],
)
def test_fieller_solves_its_quadratic(top, bottom, kind):
    pair = mest.Estimates.from_values({"top": top, "bottom": bottom}, [[1, 0.3], [0.3, 1]])
    found, c = pair.fieller("top", "bottom"), stats.chi2.ppf(0.95, 1)
    roots = np.sort(np.roots([bottom**2 - c, -2 * (top * bottom - 0.3 * c), top**2 - c]).real)
    expected = {
        "bounded": [roots],
        "two-piece": [(-np.inf, roots[0]), (roots[1], np.inf)],
        "unbounded": [(-np.inf, np.inf)],
    }
    assert found.kind == kind and isinstance(found, list)
    close(found, expected[kind], 1e-9)


def test_instruments_that_disagree_give_an_empty_set():
    both = mest.Estimates.from_values(np.array([10.0, -10, 10, 10]), np.eye(4))
    found = both.anderson_rubin(lambda t: t[:2], lambda t: t[2:])
    assert found == [] and "empty" in str(found)


@pytest.mark.parametrize("method", ["refit", "multiplier"])
@pytest.mark.parametrize("design", ["rows", "clusters", "counts"])
def test_the_bootstrap_of_a_mean(method, design):
    random = np.random.default_rng(0)
    group, counts = np.repeat(np.arange(50), 4), random.integers(1, 6, 200)
    y = random.normal(size=50)[group] + 0.3 * random.normal(size=200)
    options, units = {
        "rows": ({}, y),
        "clusters": ({"cluster": group}, y.reshape(50, 4).mean(axis=1)),
        "counts": ({"freq_weights": counts}, np.repeat(y, counts)),
    }[design]
    fit = mest.fit(lambda mu, row: row["y"] - mu, {"y": y}, 0.0, **options)
    boot = fit.bootstrap(4000, method=method, seed=1)
    close(boot.se, units.std() / len(units) ** 0.5, 0.04)  # 3.5 Monte Carlo errors
    assert boot.failed == 0 and boot.estimate == fit.estimate
    assert boot.se == fit.bootstrap(4000, method=method, seed=1).se
    close(boot.derive(jnp.exp).replicates, np.exp(boot.replicates), 1e-12)


def test_each_refit_is_the_root_for_its_resample():
    x, y = DATA["x"], 1.0 * (DATA["y"] > 1)
    psi = mest.equations.glm("y", "x", family="binomial")
    boot = mest.fit(psi, {"x": x, "y": y}).bootstrap(3, seed=5)
    counts = row_generator(5).multinomial(400, np.full(400, 1 / 400), 3)
    for replicate, count in zip(boot.replicates.to_numpy(), counts, strict=True):
        close(replicate, sm.GLM(y, x, sm.families.Binomial(), freq_weights=count).fit().params)


def test_failed_replicates_are_counted():
    x = np.column_stack([DATA["x"][:, :2], np.arange(400) < 2])
    fit = mest.fit(least_squares, DATA | {"x": x}, np.zeros(3))
    with pytest.warns(mest.MestWarning, match="replicates failed"):
        boot = fit.bootstrap(200, seed=3)
    counts = row_generator(3).multinomial(400, np.full(400, 1 / 400), 200)
    assert boot.failed == (counts[:, :2].sum(axis=1) == 0).sum() == 200 - len(boot.replicates)


def test_the_bootstrap_refuses_dependence_that_it_would_ignore():
    with pytest.raises(mest.InputError, match="lags"):
        mest.fit(least_squares, DATA, np.zeros(3), lags=2).bootstrap()


def test_named_values_are_matched_by_name(fit):
    expected = fit.test(["a", "<b>"], [0.5, 0]).statistic
    for value in {"a": 0.5, "<b>": 0}, pd.Series({"<b>": 0, "a": 0.5}):
        assert fit.test(["a", "<b>"], value).statistic == expected
    with pytest.raises(mest.InputError, match="names in value"):
        fit.test(["a", "<b>"], {"a": 0.5, "c": 0})
