"""Checking formulas, starting with the gradient in appendix A of Hangartner et al."""

import jax.numpy as jnp
import numpy as np
import pytest

import mest
from mest import equations as eq
from mest import verify
from tests.support import regression_data

AT = np.array([4.5, 0.9, 0.8, 0.17, 0.15, 0.58])


def complier_mean(beta):
    mu, m_n, m_a, q_n, q_a, p = beta
    return (mu - m_n / p - m_a / (1 - p)) / (1 - q_n / p - q_a / (1 - p))


def appendix(beta):
    mu, m_n, m_a, q_n, q_a, p = beta
    share, top = 1 - q_n / p - q_a / (1 - p), mu - m_n / p - m_a / (1 - p)
    never, always = q_n / p**2, q_a / (1 - p) ** 2
    last = (always - never) * mu + (1 - always) * m_n / p**2 + (never - 1) * m_a / (1 - p) ** 2
    return np.array([share, -share / p, -share / (1 - p), top / p, top / (1 - p), last]) / share**2


def test_the_papers_gradient_is_right():
    assert verify.gradient(complier_mean, appendix, AT).ok


@pytest.mark.parametrize(
    "component, factor, slip",
    [
        (0, -1, "sign"),
        (1, 2, "factor of 2"),
        (2, 0, "missing"),
        (3, 12 / 11, "n - 1"),
        (4, 1.001, "1.001"),
        (5, np.nan, "NaN"),
    ],
)
def test_a_corrupted_component_is_named(component, factor, slip):
    scale = np.where(np.arange(6) == component, factor, 1)
    report = verify.gradient(complier_mean, lambda beta: appendix(beta) * scale, AT, n=12)
    assert not report and report.wrong == [f"theta[{component}]"]
    assert slip in report.table["slip"].iloc[component] and slip in str(report)


def test_nearby_points_catch_a_formula_that_is_right_by_luck():
    options = (lambda t: t["a"] ** 2, lambda t: {"a": jnp.asarray(t["a"]) ** 2}, {"a": 2.0})
    assert verify.gradient(*options, nearby=0).ok
    assert verify.gradient(*options).wrong == ["a"]


def test_a_transposed_jacobian():
    def right(t):
        return np.array([[t[1], t[0]], [1, 0]])

    f, at = lambda t: jnp.array([t[0] * t[1], t[0]]), np.array([2.0, 3.0])
    assert verify.jacobian(f, right, at).ok
    assert set(verify.jacobian(f, lambda t: right(t).T, at).table["slip"]) == {
        "",
        "the matrix is transposed",
    }


def test_slips_in_an_influence_function_and_a_variance():
    y = regression_data()["w"]
    centre, third = y.mean(), ((y - y.mean()) ** 3).mean()
    cubed = eq.mean(lambda theta, row: (row["y"] - theta["centre"]) ** 3)
    fit = mest.fit(mest.stack(centre=eq.mean("y"), third=cubed), {"y": y})
    naive = (y - centre) ** 3 - third
    right = naive - 3 * y.var() * (y - centre)

    def slip(check, claimed, of=fit["third"]):
        return " ".join(check(of, claimed).table["slip"])

    assert verify.influence(fit["third"], right).ok
    assert "'centre' is treated as known" in slip(verify.influence, naive)
    assert "not centred" in slip(verify.influence, right + third)
    assert verify.variance(fit["third"], right.var() / 400).ok
    assert "n - 1 in place of n" in slip(verify.variance, right.var(ddof=1) / 400)
    assert "factor of n" in slip(verify.variance, right.var())
    assert "treated as known" in slip(verify.variance, naive.var() / 400)
    inverse = np.linalg.inv([[1, 0], [3 * y.var(), 1]])
    meat = np.cov([y, naive], ddof=0) / 400
    assert verify.variance(fit, inverse @ meat @ inverse.T).ok
    assert "A is transposed" in slip(verify.variance, inverse.T @ meat @ inverse, fit)
    assert "not transposed" in slip(verify.variance, inverse @ meat @ inverse, fit)
