"""Each recipe in the manual, and the blocks that it names, against a peer."""

import re

import delicatessen.estimating_equations as ee
import numpy as np
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from scipy import optimize
from scipy.special import expit, ndtr
from scipy.stats import norm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import mest
from mest import equations as eq
from tests.support import close
from tests.test_docs import EXAMPLE, ROOT

pytestmark = pytest.mark.xdist_group("recipes")
PAGE = (ROOT / "docs" / "recipes.md").read_text()


class Page(dict):
    __getattr__ = dict.__getitem__


@pytest.fixture(scope="module")
def page():
    names = {}
    for example in EXAMPLE.findall(PAGE):
        exec(example, names)
    return Page(names | names["cohort"])


def sandwich(psi, near):
    """delicatessen's root and sandwich, from a start that is 1% off."""
    peer = MEstimator(lambda theta: np.array(psi(theta)), list(np.asarray(near) * 1.01))
    peer.estimate(solver="lm", tolerance=1e-13, deriv_method="capprox", dx=1e-6)
    return peer.theta, np.sqrt(np.diag(peer.variance))


def agrees(fit, psi, order=slice(None)):
    values, errors = fit.vector[order], fit.summary().se.to_numpy()[order]
    close([values, errors], sandwich(psi, values), 1e-5, 1e-9)


def with_intercept(*columns):
    return np.column_stack([np.ones(len(columns[0])), *columns])


def test_the_table_has_every_equation_of_delicatessen():
    table = PAGE[PAGE.index("| delicatessen's") :]
    named = {
        name for row in table.splitlines()[2:] for name in re.findall(r"`(\w+)`", row.split("|")[1])
    }
    assert named == {name[3:] for name in dir(ee) if name.startswith("ee_")} and len(named) == 42


def test_cox(page):
    x, time, event = page.x[:, 1:], page.time, page.event
    peer = sm.PHReg(time, x, event, ties="breslow").fit(tol=1e-12)
    # Lin and Wei's score residuals, written out, since statsmodels' leave out tied events' terms.
    risk = (time[:, None] >= time[event == 1]) * np.exp(x @ peer.params)[:, None]
    means = risk.T @ x / risk.sum(axis=0)[:, None]
    scores = -np.einsum("ie,iek->ik", risk / risk.sum(axis=0), x[:, None] - means)
    scores[event == 1] += x[event == 1] - means
    errors = np.linalg.norm(scores @ peer.cov_params(), axis=0)
    close([page.cox_fit.estimate, page.cox_fit.se], [peer.params, errors], 1e-5)


def test_gee(page):
    working = sm.cov_struct.Exchangeable()
    working.dep_params, fit = page.gee_fit.estimate["rho"], page.gee_fit
    model = sm.GEE(page.y, page.x, page.practice, cov_struct=working, update_dep=False)
    peer = model.fit(ctol=1e-12)
    close([fit.estimate["beta"], fit.se["beta"]], [peer.params, peer.bse], 1e-5)
    same_practice = (page.practice[:, None] == page.practice) & ~np.eye(page.n, dtype=bool)
    products = np.outer(peer.resid, peer.resid)
    close(fit.estimate["rho"], products[same_practice].mean() / products.diagonal().mean())


def test_ordinal_and_zero_inflated(page):
    ordered = OrderedModel(page.grade, page.x[:, 1:], distr="logit")
    inflated = sm.ZeroInflatedPoisson(page.visits, page.x)
    for fit, model in (page.ordinal_fit, ordered), (page.inflated_fit, inflated):

        def scores(theta, model=model):
            steps = 1e-4 * np.eye(len(theta))
            return [
                (model.loglikeobs(theta + s) - model.loglikeobs(theta - s)) / 2e-4 for s in steps
            ]

        peer = MEstimator(lambda theta: np.array(scores(theta)), list(fit.vector * 1.01))
        peer.estimate(solver="lm", tolerance=1e-13, deriv_method="capprox", dx=1e-4)
        close([fit.vector, fit.summary().se], [peer.theta, np.sqrt(np.diag(peer.variance))], 1e-5)


def test_regressions(page):
    x, y, penalty = page.x, page.y, np.array([0, 5.0, 5.0])
    agrees(page.beta_fit, lambda t: ee.ee_beta_regression(t, x, page.share))
    agrees(page.expectile_fit, lambda t: ee.ee_expectile_regression(t, x, y, "linear", 0.8))
    agrees(page.bridge_fit, lambda t: ee.ee_bridge_regression(t, x, y, "linear", penalty, 1.5))
    agrees(page.lasso_fit, lambda t: ee.ee_lasso_regression(t, x, y, "linear", penalty))
    agrees(page.net_fit, lambda t: ee.ee_elasticnet_regression(t, x, y, "linear", penalty, 0.5))
    agrees(
        page.smooth_lasso_fit, lambda t: ee.ee_dlasso_regression(t, x, y, "linear", penalty, 0.1)
    )
    spline = {"knots": [-1, 0, 1], "penalty": 20, "power": 2, "natural": False, "normalized": False}
    agrees(
        page.additive_fit,
        lambda t: ee.ee_additive_regression(t, x[:, :2], y, [None, spline], "linear"),
    )


def test_dose_and_response(page):
    dose, response = page.assay["dose"], page.assay["response"]
    agrees(page.emax_fit, lambda t: ee.ee_emax(t, dose, response))
    agrees(page.logistic_fit, lambda t: ee.ee_loglogistic(t, dose, response))
    for fit, derived, curve, at_dose in [
        (
            page.emax_fit,
            page.emax_dose,
            ee.ee_emax,
            lambda t: ee.ee_emax_ed(t[-1], dose, 0.9, t[2]),
        ),
        (
            page.logistic_fit,
            page.logistic_dose,
            ee.ee_loglogistic,
            lambda t: 0 * dose + 1 / (1 + (t[-1] / t[2]) ** t[3]) - 0.1,
        ),
    ]:
        values, errors = sandwich(
            lambda t, curve=curve, at_dose=at_dose: [*curve(t[:-1], dose, response), at_dose(t)],
            [*fit.vector, derived.estimate],
        )
        close([derived.estimate, derived.se], [values[-1], errors[-1]], 1e-5)


def test_survival(page):
    time, event, x = page.time, page.event, page.x[:, :2]
    gompertz = page.gompertz_fit.derive(lambda t: (page.jnp.exp(t[0]), t[1]))
    agrees(gompertz, lambda t: ee.ee_survival_model(t, time, event, "gompertz"))

    def weighted(t):
        uncensored = np.exp(-((time / np.exp(x @ t[:2])) ** np.exp(t[2])))
        return [
            *ee.ee_aft(t[:3], x, time, 1 - event, "weibull"),
            event * (time <= 10) / uncensored - t[3],
        ]

    values, errors = sandwich(weighted, [3, 0.1, 0.5, 0.5])
    close([page.censoring_fit.estimate, page.censoring_fit.se], [values[3], errors[3]], 1e-5)


def test_missing_by_design(page):
    works, wage, x = page.works, np.nan_to_num(page.wage), page.x[:, :2]
    selection = with_intercept(page.age, page.offer)

    def heckman(t):
        terms = with_intercept(page.age, norm.pdf(selection @ t[:3]) / ndtr(selection @ t[:3]))
        probit = ee.ee_glm(t[:3], selection, works, "binomial", "probit")
        return [*probit, *ee.ee_regression(t[3:], terms, wage, "linear", weights=works)]

    def fusion(t):
        odds = np.exp(-x @ t[1:])
        return [
            ee.ee_mean(t[0], wage, works * odds),
            *ee.ee_regression(t[1:], x, works, "logistic"),
        ]

    agrees(page.heckman_fit, heckman)
    agrees(page.fusion_fit, fusion)
    agrees(
        page.tilted_fit,
        lambda t: ee.ee_mean_sensitivity_analysis(t, wage, works, x, 0.3 * wage, expit),
    )


def test_causal_effects(page):
    a, x = page.treated, page.x[:, :2]
    agrees(
        page.balancing_fit,
        lambda t: ee.ee_ipw_cbps(t, page.y, a, x, weight_type="hajek"),
        [2, 3, 4, 0, 1],
    )
    agrees(
        page.marginal_fit,
        lambda t: ee.ee_ipw_msm(t, page.visits, a, x, with_intercept(a), "poisson", "log"),
        [2, 3, 0, 1],
    )


def test_summaries(page):
    offset = np.log(page.expected[page.grade])
    rate = sm.GLM(page.visits, np.ones(page.n), sm.families.Poisson(), offset=offset).fit(
        cov_type="HC0"
    )
    close(
        [page.lookup_fit.estimate, page.lookup_fit.se],
        np.exp(rate.params[0]) * np.array([1, rate.bse[0]]),
        1e-5,
    )
    agrees(page.geometric_fit, lambda t: ee.ee_mean_geometric(t[0], page.time))

    def deviation(t):  # delicatessen's own median has no derivative
        return [
            0.5 - ndtr((t[0] - page.y) / 0.1),
            ee.ee_positive_mean_deviation(t[::-1], page.y)[0],
        ]

    with pytest.warns(UserWarning, match="not differentiable"):
        agrees(page.deviation_fit, deviation)
    estimate, v, x = (page.studies[key] for key in ("estimate", "v", "x"))
    agrees(page.pooled_fit, lambda t: ee.ee_meta_random(t, estimate, v))
    # delicatessen gives each study its own leverage, where the recipe gives each their mean. The
    # root is the same, and so is the coefficients' variance at any one value of the last parameter.
    root = optimize.root(
        lambda t: ee.ee_meta_regression(t, estimate, v, x).sum(axis=1), [1, 0.5, -0.3], tol=1e-13
    )
    close(page.meta_fit.estimate, root.x, 1e-5)

    def averaged(t):
        equations = ee.ee_meta_regression(t, estimate, v, x)
        return [*equations[:2], (estimate - x @ t[:2]) ** 2 / (v + np.exp(t[2])) - 1 + 2 / len(v)]

    agrees(page.meta_fit, averaged)


@pytest.mark.parametrize("distribution", ["weibull", "exponential", "lognormal", "loglogistic"])
def test_parametric_survival(page, distribution):
    block = eq.parametric_survival("time", "event", ["age", "treated"], distribution=distribution)
    fit = mest.fit(block, page.cohort)
    fit = fit.linear(np.diag([1, 1, 1, -1][: len(fit.vector)]))
    agrees(fit, lambda t: ee.ee_aft(t, page.x, page.time, page.event, distribution))


@pytest.mark.parametrize("smooth", [False, True])
def test_pooled_logistic(page, smooth):
    time, event = np.minimum(page.time, 8), page.event * (page.time <= 8)
    steps = with_intercept(np.arange(1, 9), np.arange(1, 9) ** 2)
    block = eq.pooled_logistic(
        "time", "event", ["age"], times=range(1, 9), basis=steps[:, 1:] if smooth else None
    )
    model = mest.stack(hazard=block, survival=eq.mean(eq.prediction("hazard", time=2)))
    fit = mest.fit(model, page.cohort)

    def peer(t):
        hazards = expit(
            t[0] * page.x[:, 1:2] + (steps[:2] @ t[1:4] if smooth else t[1] + np.array([0, t[2]]))
        )
        own = ee.ee_plogit(t[:-1], page.x[:, 1:2], time, event, steps if smooth else None)
        return [*own, (1 - hazards).prod(axis=1) - t[-1]]

    agrees(fit, peer, [1, 0, *range(2, len(fit.vector))])


@pytest.mark.parametrize("lower, upper", [(1.0, None), (0.5, 2.5)])
def test_tobit(page, lower, upper):
    x, y = page.x[:200], page.y[:200].clip(lower, upper)  # the peer loops over rows in Python
    fit = mest.fit(eq.tobit("y", "x", lower=lower, upper=upper), {"x": x, "y": y})
    agrees(fit, lambda t: ee.ee_tobit(t, x, y, lower, upper))
    with pytest.raises(mest.InputError, match="'y' must be between"):
        mest.fit(eq.tobit("y", "x", lower=lower), page.cohort)


def test_measurement_error(page):
    random, main = np.random.default_rng(1), np.arange(page.n) % 2
    seen = np.where(random.random(page.n) < 0.85, page.treated, 1 - page.treated)
    true = np.where(main, np.nan, page.treated)
    data, x = page.cohort | {"seen": seen, "true": true, "checked": 1 - main}, page.x[:, :2]
    fit = mest.fit(eq.rogan_gladen("seen", "true", "checked", ["age"]), data)
    agrees(fit, lambda t: ee.ee_rogan_gladen_extended(t, true, seen, main, x))
    plain = mest.fit(eq.rogan_gladen("seen", "true", "checked"), data)["mean"]
    values, errors = sandwich(
        lambda t: ee.ee_rogan_gladen(t, true, seen, main), [0.5, 0.5, 0.8, 0.8]
    )
    close([plain.estimate, plain.se], [values[0], errors[0]], 1e-5)
    model = mest.stack(
        outcome=eq.glm("y", ["seen", "age"]),
        exposure=eq.regression_calibration(
            lambda t: t["outcome"][1], "seen", "true", "checked", ["age"]
        ),
    )

    def calibrated(t):
        naive = ee.ee_regression(t[:3], with_intercept(seen, page.age), page.y, "linear")
        return [*naive, *ee.ee_regression_calibration(t[3:], t[1], true, seen, main, x)]

    agrees(mest.fit(model, data), calibrated, [0, 1, 2, 6, 5, 3, 4])
