"""Each ready block against statsmodels, linearmodels, delicatessen or a derivation."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from delicatessen import estimating_equations as ee
from linearmodels.iv import IV2SLS
from scipy.stats import norm

import mest
from mest import equations as eq
from tests.support import close, expit

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")

N, X = 800, ["u", "v"]
RANDOM = np.random.default_rng(0)
F = pd.DataFrame(
    {"u": RANDOM.normal(size=N), "v": RANDOM.uniform(size=N), "off": RANDOM.uniform(0, 0.2, N)}
)
F["z"] = RANDOM.random(N) < expit(0.4 * F.u)
F["a"] = RANDOM.random(N) < expit(-1 + 2 * F.z + 0.5 * F.v)
F["gaussian"] = 50 + 4 * F.u + 3 * F.a + 5 * RANDOM.standard_t(4, N)
F["binomial"] = RANDOM.random(N) < 0.3 + 0.04 * F.u + 0.1 * F.v
F["poisson"] = RANDOM.poisson(np.exp(4 + 0.1 * F.u))
F["gamma"] = RANDOM.gamma(3, np.exp(8 + 0.1 * F.u))
F["negative_binomial"] = RANDOM.negative_binomial(2, 2 / (2 + np.exp(2 + 0.3 * F.u)))
F["kind"] = RANDOM.integers(3, size=N)
F = F.astype(float)
W, Y, A, Z = sm.add_constant(F[X]).to_numpy(), *(F[k].to_numpy() for k in ("gaussian", "a", "z"))
WA = np.column_stack([W, A])


def agrees(fit, estimates, errors, order=slice(None)):
    table = fit.summary().iloc[order]
    close(table["estimate"], estimates)
    close(table["se"], errors)


def by_delicatessen(psi, init):
    solver = MEstimator(lambda theta: psi(theta), list(init))
    solver.estimate(solver="lm", deriv_method="exact", tolerance=1e-13)
    return solver.theta, np.sqrt(np.diag(solver.variance))


def test_moments():
    psi = mest.stack(m=eq.mean("gaussian"), v=eq.variance("gaussian"), r=eq.ratio("gaussian", "v"))
    ratio = Y.mean() / F.v.mean()
    influence = [Y, Y, (Y - Y.mean()) ** 2, (Y - ratio * F.v) / F.v.mean()]
    agrees(
        mest.fit(psi, F), [Y.mean(), Y.mean(), Y.var(), ratio], np.std(influence, axis=1) / N**0.5
    )


@pytest.mark.parametrize(
    "family, link",
    [
        *(("gaussian", link) for link in ("identity", "log")),
        *(("binomial", link) for link in ("identity", "log", "logit", "probit", "cloglog")),
        *(("poisson", link) for link in ("identity", "log")),
        *(("gamma", link) for link in ("identity", "log")),
        ("negative_binomial", "log"),
    ],
)
def test_glms(family, link):
    links = sm.families.links
    chosen = {
        "identity": links.Identity,
        "log": links.Log,
        "logit": links.Logit,
        "probit": links.Probit,
        "cloglog": links.CLogLog,
    }[link]()
    fixed = family == "negative_binomial"
    theirs = getattr(sm.families, family.title().replace("_", ""))(chosen, *[0.5] * fixed)
    model = sm.GLM(F[family], W, theirs, offset=F.off)
    # Newton's method makes statsmodels use the observed Hessian, as a sandwich should.
    expected = model.fit(model.fit().params, method="newton", cov_type="HC0", tol=1e-12)
    block = eq.glm(
        family, X, family=family, link=link, offset="off", dispersion=0.5 if fixed else None
    )
    agrees(mest.fit(block, F), expected.params, expected.bse)


def test_negative_binomial_with_its_dispersion():
    model = sm.NegativeBinomial(F.negative_binomial, W)
    expected = model.fit(model.fit(disp=0).params, "newton", disp=0, cov_type="HC0", tol=1e-12)
    fit = mest.fit(eq.glm("negative_binomial", X, family="negative_binomial"), F)
    agrees(fit, expected.params, expected.bse)
    assert list(fit.cov.index) == ["Intercept", "u", "v", "alpha"]


def test_multinomial():
    expected = sm.MNLogit(F.kind, W).fit(disp=0, cov_type="HC0", tol=1e-12)
    agrees(
        mest.fit(eq.multinomial("kind", X, classes=3), F),
        np.ravel(expected.params),
        np.ravel(expected.bse),
    )


def test_ridge():
    def theirs(theta):
        return ee.ee_ridge_regression(theta, W, Y, "linear", penalty=[0, 40, 40])

    agrees(mest.fit(eq.ridge("gaussian", X, penalty=40 / N), F), *by_delicatessen(theirs, [0] * 3))


def test_huber():
    def theirs(theta):
        return ee.ee_robust_regression(theta, W, Y, "linear", k=6.0, loss="huber")

    agrees(mest.fit(eq.huber("gaussian", X, k=6.0), F), *by_delicatessen(theirs, [50, 4, 0]))


def test_smoothed_quantile():
    fit = mest.fit(eq.quantile("gaussian", X, q=0.9, bandwidth=0.7), F)
    scaled = (Y - W @ fit.estimate) / 0.7
    scores = W * (0.9 - norm.cdf(-scaled))[:, None]
    close(scores.mean(axis=0), 0, atol=1e-11)
    influence = np.linalg.solve((W.T * norm.pdf(scaled) / 0.7) @ W, scores.T)
    close(fit.se, np.linalg.norm(influence, axis=1))
    assert (abs(fit.estimate - sm.QuantReg(Y, W).fit(0.9).params) < fit.se).all()


def test_linear_iv():
    expected = IV2SLS(Y, W, A, Z).fit(cov_type="robust")
    agrees(mest.fit(eq.linear_iv("gaussian", "a", "z", X), F), expected.params, expected.std_errors)


def test_residual_inclusion():
    psi = mest.stack(
        first=eq.glm("a", [*X, "z"]),
        second=eq.residual_inclusion("binomial", "a", eq.prediction("first"), X, family="binomial"),
    )
    first = np.column_stack([W, Z])

    def theirs(theta):
        residual = A - first @ theta[:4]
        second = np.column_stack([WA, residual])
        logit = ee.ee_regression(theta[4:], second, F.binomial, "logistic")
        return np.vstack([first.T * residual, logit])

    agrees(mest.fit(psi, F), *by_delicatessen(theirs, [0.3, 0, 0, 0.4, 0, 0, 0, 0, 0]))


@pytest.mark.parametrize("model, name", [("additive", "linear"), ("multiplicative", "poisson")])
def test_structural_mean_models(model, name):
    effect = eq.structural_mean(
        "gaussian", "a", "z", eq.prediction("e"), modifiers=["v"], model=model
    )
    fit = mest.fit(mest.stack(e=eq.glm("z", X, family="binomial"), effect=effect), F)

    def theirs(theta):
        return ee.ee_gestimation_snmm_iv(theta, Y, Z, A, W, W[:, [0, 2]], model=name)

    agrees(fit, *by_delicatessen(theirs, [0.0] * 5), order=[3, 4, 0, 1, 2])


MODELS = {"e": eq.glm("a", X, family="binomial"), "m": eq.glm("gaussian", [*X, "a"])}
ARMS = eq.prediction("m", a=1), eq.prediction("m", a=0)
W1, W0 = (np.column_stack([W, np.full(N, arm)]) for arm in (1, 0))


def hajek(theta):
    e = 1 / (1 + np.exp(-W @ theta[3:]))
    arms = [A / e * (Y - theta[1]), (1 - A) / (1 - e) * (Y - theta[2])]
    return np.vstack([np.ones(N) * (theta[1] - theta[2] - theta[0]), *arms, W.T * (A - e)])


@pytest.mark.parametrize(
    "block, theirs, size",
    [
        (eq.g_formula(*ARMS), lambda t: ee.ee_gformula(t, Y, WA, W1, W0), 7),
        (
            eq.ipw("gaussian", "a", eq.prediction("e"), normalise=False),
            lambda t: ee.ee_ipw(t, Y, A, W),
            6,
        ),
        (eq.ipw("gaussian", "a", eq.prediction("e")), hajek, 6),
        (
            eq.aipw("gaussian", "a", eq.prediction("e"), *ARMS),
            lambda t: ee.ee_aipw(t, Y, A, W, WA, W1, W0),
            10,
        ),
    ],
)
def test_average_treatment_effects(block, theirs, size):
    estimates, errors = by_delicatessen(theirs, [0.0] * size)
    agrees(
        mest.fit(mest.stack(**MODELS, effect=block), F), estimates[:3], errors[:3], slice(-3, None)
    )


def test_a_subset_and_a_block_of_ones_own():
    def gap(theta, row):
        return row["gaussian"] - theta.predict("control", row) - theta["gap"]

    psi = mest.stack(
        control=eq.glm("gaussian", X, subset=lambda theta, row: row["a"] == 0),
        gap=eq.block(gap, 0.0, subset="a"),
        double=(lambda theta, row: 2 * theta["gap"] - theta["double"], 0.0),
    )
    control = sm.OLS(Y[A == 0], W[A == 0]).fit(cov_type="HC0")
    gaps, centre = (Y - W @ control.params)[A == 1], W[A == 1].mean(axis=0)
    se = np.sqrt(gaps.var() / len(gaps) + centre @ control.cov_params() @ centre)
    agrees(
        mest.fit(psi, F),
        [*control.params, gaps.mean(), 2 * gaps.mean()],
        [*control.bse, se, 2 * se],
    )


@pytest.mark.parametrize(
    "psi, words",
    [
        (eq.glm("gaussian", X, family="binomial"), "'gaussian' must be between 0 and 1"),
        (eq.multinomial("kind", X, classes=2), "0 to 1"),
        (mest.stack(early=eq.mean(eq.prediction("e")), e=MODELS["e"]), "No earlier block"),
        (mest.stack(m=eq.glm("gaussian", X), ate=eq.g_formula(*ARMS)), "does not read 'a'"),
        (eq.multinomial("kind", X, classes=2, subset=lambda theta, row: row["u"] > 0), "0 to 1"),
        (eq.ipw("gaussian", "a", "v", normalise=False, subset="a"), "one arm is empty"),
        (eq.ipw("gaussian", "a", "u"), "'u' must be strictly between"),
        (lambda theta, row: jnp.ones(1), "init is needed"),
    ],
)
def test_mistakes(psi, words):
    with pytest.raises(mest.InputError, match=words):
        mest.fit(psi, F)


def test_one_column_gets_an_intercept_and_a_matrix_does_not():
    expected = sm.OLS(Y, W[:, :2]).fit(cov_type="HC0")
    for x in "u", "matrix":
        fit = mest.fit(eq.glm("gaussian", x), dict(F) | {"matrix": W[:, :2]})
        agrees(fit, expected.params, expected.bse)
