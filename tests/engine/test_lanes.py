"""A large pass runs in two threads."""

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import mest
from mest.engine import passes
from tests.support import close, expit


def test_a_large_fit_equals_statsmodels_and_repeats_to_the_last_digit(monkeypatch):
    random, n, p = np.random.default_rng(0), 16_001, 120
    x, count = random.normal(size=(n, p)), random.integers(1, 4, n)
    data = {"x": x, "y": 1.0 * (random.random(n) < expit(x[:, 0])), "count": count}
    lanes, run = [], passes.side_by_side
    monkeypatch.setattr(passes, "side_by_side", lambda *a: lanes.append(len(a[1])) or run(*a))

    def psi(theta, row):
        return row["x"] * (row["y"] - 1 / (1 + jnp.exp(-row["x"] @ theta)))

    fit, again = (mest.fit(psi, data, np.zeros(p), freq_weights="count") for _ in range(2))
    theirs = sm.Logit(data["y"].repeat(count), x.repeat(count, axis=0)).fit(cov_type="HC0", disp=0)
    assert set(lanes) == {2}
    close(fit.estimate, theirs.params, 1e-8)
    close(fit.se, theirs.bse, 1e-8)
    np.testing.assert_array_equal(fit.cov, again.cov)
