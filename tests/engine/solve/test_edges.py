"""A likelihood whose maximum is at an edge of the model gives no quiet estimate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose
from scipy import optimize, special

import mest

RNG = np.random.default_rng(2)
NARROW = {"y": RNG.binomial(10, 0.3, 300)}  # with less variance, and fewer zeros, than Poisson's
KNOWN = RNG.uniform(0.5, 2, 300)
STUDIES = {"variance": KNOWN, "y": 0.8 * np.sqrt(KNOWN) * RNG.normal(size=300)}
FLAT = {"y": RNG.uniform(size=300)}


def negative_binomial(theta, row):
    y, mean, size = row["y"], jnp.exp(theta["mean"]), jnp.exp(-theta["extra"])
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean))


def zero_inflated(theta, row):
    share, count = (
        jax.nn.sigmoid(theta["extra"]),
        stats.poisson.pmf(row["y"], jnp.exp(theta["mean"])),
    )
    return jnp.log(share * (row["y"] == 0) + (1 - share) * count)


def student(theta, row):
    return stats.t.logpdf(row["y"], jnp.exp(theta["extra"]), theta["mean"], 0.29)


def random_effects(between):
    def log_likelihood(theta, row):
        sd = jnp.sqrt(row["variance"] + between(theta["extra"]))
        return stats.norm.logpdf(row["y"], theta["mean"], sd)

    return log_likelihood


START = {"mean": 0.0, "extra": 1.0}


@pytest.mark.parametrize(
    ("objective", "data"),
    [
        (negative_binomial, NARROW),
        (zero_inflated, NARROW),
        (student, FLAT),
        (random_effects(jnp.exp), STUDIES),
    ],
)
def test_an_edge_at_infinity_is_refused_by_name(objective, data):
    with pytest.raises(mest.ConvergenceError, match=r"'extra'.*lies on an edge") as caught:
        mest.maximize(objective, data, START)
    assert "separation" not in str(caught.value)


@pytest.mark.parametrize("fit", [mest.maximize, lambda f, *given: mest.fit(jax.grad(f), *given)])
def test_a_standard_deviation_of_zero_warns(fit):
    with pytest.warns(mest.MestWarning, match="'extra'.*edge of the model"):
        found = fit(random_effects(jnp.square), STUDIES, START)
    assert_allclose(found.estimate["mean"], np.average(STUDIES["y"], weights=1 / KNOWN))


def test_a_maximum_near_an_edge_is_found():
    y = np.random.default_rng(3).poisson(4, 200)  # its variance is 3% over its mean

    def score(size):
        return np.mean(special.digamma(y + size) - special.digamma(size)) - np.log1p(
            y.mean() / size
        )

    found = mest.maximize(negative_binomial, {"y": y}, START)
    assert_allclose(found.estimate["extra"], -np.log(optimize.brentq(score, 1, 1e4)), 1e-6)


def test_a_group_that_is_fitted_exactly_is_at_no_edge():
    data = {"y": np.append(FLAT["y"], 1.0), "last": np.arange(301) == 300}

    def squares(theta, row):
        return -((row["y"] - jnp.exp(jnp.where(row["last"], theta[1], theta[0]))) ** 2)

    found = mest.maximize(squares, data, np.full(2, 0.3))
    assert_allclose(found.vector, [np.log(FLAT["y"].mean()), 0], atol=1e-9)
