"""The fast Jacobian against plain jacfwd, and the sparsity that it relies on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from mest.engine.jacobian import summed_jacobian
from mest.engine.model import trace_model
from tests.support import close

P, ROWS = 12, 9
SHAPES = {"x": (4,), "m": (2, 4), "y": ()}
COLUMNS = {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in SHAPES.items()}


@jax.custom_jvp
def odd(x):
    return jnp.tanh(x)


# Not the true derivative, so that ignoring the rule would show.
odd.defjvp(lambda primal, tangent: (odd(*primal), 3 * jnp.flip(tangent[0]) * primal[0]))
inner = jax.jit(lambda beta, x: jax.jit(jnp.sin)(x @ beta))

# Each gives a scalar, and says how many linear predictors should be found in it.
TERMS = {
    "plain": (lambda t, r: r["x"] @ t[:4], 1),
    "reversed": (lambda t, r: t[4:8] @ r["x"], 1),
    "used twice": (lambda t, r: (r["x"] @ t[:4]) * (r["m"][0] @ t[:4]), 2),
    "also outside": (lambda t, r: jnp.exp(r["x"] @ t[:4] / 4) * t[1] + (t[:4] ** 2).sum(), 1),
    "matrix": (lambda t, r: jax.nn.softmax(r["x"] @ t.reshape(4, 3))[1], 1),
    "matrix first": (lambda t, r: jnp.prod(t.reshape(3, 4) @ r["x"]), 1),
    "matrix row": (lambda t, r: jnp.sin(r["m"] @ t.reshape(4, 3))[1, 2], 1),
    "two axes": (lambda t, r: jnp.einsum("ij,ji->", r["m"], t[:8].reshape(4, 2)), 1),
    "transformed": (lambda t, r: jnp.log1p(r["x"] ** 2) @ jnp.exp(t[::3] * t[0]), 1),
    "summed product": (lambda t, r: (r["x"] * t[8:]).sum() ** 2, 1),
    "nested jit": (lambda t, r: inner(t[:4], r["x"]) * inner(t[8:], r["m"][1]), 2),
    "custom rule": (lambda t, r: odd(r["m"] @ t[4:8])[0] + odd(t[:3])[0], 1),
    "softplus": (lambda t, r: jax.nn.softplus(r["x"] @ t[2:6]), 1),
    "where": (lambda t, r: jnp.where(r["x"] @ t[:4] > 0, r["x"] @ t[4:8], t[11] ** 2), 2),
    "cond": (lambda t, r: jax.lax.cond(r["y"] > 0, lambda: r["x"] @ t[:4], lambda: t[5] ** 3), 0),
    "held fixed": (lambda t, r: jax.lax.stop_gradient(r["x"] @ t[:4]) * t[6], 1),
    "two layers": (lambda t, r: jnp.tanh(r["x"] @ t[:8].reshape(4, 2)) @ t[8:10], 1),
    "gather": (lambda t, r: t[(r["y"] > 0).astype(int) + 9] * r["x"][0], 0),
    "moved about": (lambda t, r: (jnp.stack(jnp.split(t, 3)).T[1] * r["y"])[2] + [*t][3], 0),
    "batched": (lambda t, r: jnp.einsum("ij,ij->i", r["m"], t[:8].reshape(2, 4))[0], 0),
    "loop": (
        lambda t, r: r["x"] @ jax.lax.while_loop(lambda b: b @ b < 99, lambda b: 2 * b, t[:4]),
        0,
    ),
}


def check(psi, seed):
    random = np.random.default_rng(seed)
    rows = {name: random.normal(size=(ROWS, *shape)) for name, shape in SHAPES.items()}
    theta, weight = random.normal(size=P), random.uniform(0, 2, ROWS)
    with jax.enable_x64(True):
        model = trace_model(psi, P, COLUMNS)
        traced = model.program.traced

        @jax.jit
        def both(at):
            fast = summed_jacobian(
                traced, model.consts, at, [rows[k] for k in model.columns], weight
            )
            each = jax.vmap(jax.jacfwd(psi), (None, 0))(at, rows)
            return fast, jnp.tensordot(weight, each, 1)

        fast, plain = map(np.asarray, both(theta))
    close(fast, plain, 1e-11, 1e-12)
    assert not plain[~traced.pattern].any()
    return traced


@pytest.mark.parametrize("name", TERMS)
def test_each_kind_of_term(name):
    term, predictors = TERMS[name]
    traced = check(lambda t, r: r["x"] * (r["y"] - term(t, r)), 0)
    assert len(traced.body_pattern[1]) == predictors


@pytest.mark.parametrize("seed", range(8))
def test_random_stacks_of_terms(seed):
    random = np.random.default_rng(seed)
    names = random.choice(list(TERMS), (3, 2))

    def psi(t, r):
        (a, b), (c, d), (e, f) = ([TERMS[name][0](t, r) for name in pair] for pair in names)
        return jnp.concatenate([r["x"] * jnp.sin(a * b), jnp.array([c - t[0], d]), e * t[5:] + f])

    check(psi, seed)


def test_rules_that_differ_only_in_their_derivative_are_not_confused():
    def with_slope(slope):
        f = jax.custom_jvp(lambda x: x)
        f.defjvp(lambda primal, tangent: (primal[0], slope * tangent[0]))
        return lambda t, r: r["x"] * f(r["x"] @ t[:4])

    assert check(with_slope(2.0), 0) is not check(with_slope(3.0), 0)


def test_a_triangular_stack_is_found_in_any_order():
    def psi(t, r):
        return jnp.array([t[0] * t[2] - t[1], r["y"] - t[2], r["y"] ** 2 - t[1]])

    with jax.enable_x64(True):
        stages = trace_model(psi, 3, COLUMNS).program.stages
    assert [sorted(stage.parameters) for stage in stages] == [[1, 2], [0]]
    assert [sorted(stage.equations) for stage in stages] == [[1, 2], [0]]
