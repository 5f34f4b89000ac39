"""A wide psi's sums of squares are formed on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import mest
from mest.engine.model import trace_model
from mest.engine.passes import squares
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.passes.run import linearised_sum, run_pass
from mest.engine.variance import meat
from tests.support import close

SIZE = 101


def wide_scores(theta, row):
    """Slopes that are negative, positive and of both signs, among pieces that are no squares."""
    x = row["x"]
    first, second = x @ theta[:SIZE], x @ jnp.sin(theta[SIZE:-1])
    narrow = (first * theta[-1])[None]
    return jnp.concatenate([x * (jnp.exp(second) - first), narrow, x * jnp.sin(3 * first)])


def test_sums_equal_those_of_each_rows_jacobian(monkeypatch):
    random, n, p = np.random.default_rng(0), 2500, 2 * SIZE + 1
    x, theta = random.normal(size=(n, SIZE)), random.normal(size=p) / 10
    weight, count = random.uniform(0, 2, n), random.integers(0, 3, n).astype(float)
    mass, rows = weight * count, MemoryRows(Chunk({"x": x}, weight, count))
    with jax.enable_x64(True):
        model = trace_model(wide_scores, p, {"x": jax.ShapeDtypeStruct((SIZE,), np.float64)})

        def each(at):
            return jax.vmap(wide_scores, (None, 0))(at, {"x": x})

        @jax.jit
        def along(direction):
            """One column at a time, since all of them for every row would take a gigabyte."""
            return mass @ jax.jvp(each, (theta,), (direction,))[1]

        values = np.asarray(each(theta))
        slope = np.column_stack([along(direction) for direction in np.eye(p)])

    def summed():
        sums = linearised_sum(model, rows, theta), meat.independent_rows(model, rows, theta)
        assert [type(s) for s in sums] == [squares.LinearisedBySquares, meat._SquaredOnHost]
        return run_pass(model, rows, *sums)

    linearised, outer = summed()
    close(linearised, np.column_stack([mass @ values, mass @ values**2, slope]), 1e-11, 1e-10)
    close(outer, values.T * (mass * weight) @ values, 1e-11, 1e-10)
    monkeypatch.setattr(squares, "_MOST_WAITING", 0)  # as with another number of cores
    for again, before in zip(summed(), (linearised, outer), strict=True):
        np.testing.assert_array_equal(again, before)


def poisson(theta, row):
    return row["x"] * (row["y"] - jnp.exp(row["x"] @ theta))


@pytest.fixture(scope="module")
def counts():
    random, n = np.random.default_rng(1), 12_000
    x = random.normal(size=(n, SIZE))
    return {"x": x, "y": random.poisson(np.exp(x[:, 0] / 2)), "g": random.integers(300, size=n)}


@pytest.mark.parametrize("cluster", [None, "g"])
def test_a_wide_fit_equals_statsmodels(counts, cluster):
    fit = mest.fit(poisson, counts, np.zeros(SIZE), cluster=cluster)
    groups = counts["g"] if cluster else np.arange(len(counts["y"]))
    theirs = sm.Poisson(counts["y"], counts["x"]).fit(
        cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}, disp=0
    )
    close(fit.estimate, theirs.params, 1e-8)
    close(fit.se, theirs.bse, 1e-8)


def test_collinear_columns_are_still_named(counts):
    x = counts["x"].copy()
    x[:, 7] = x[:, 3] / 3 - x[:, 5]
    with pytest.raises(mest.IdentificationError, match=r"\[3\].*\[5\].*\[7\]"):
        mest.fit(poisson, counts | {"x": x}, np.zeros(SIZE))
