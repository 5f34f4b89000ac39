"""The fast Jacobian against plain jacfwd, and the sparsity that it relies on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mest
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


def by_terms(t, r, last=1.0):
    return sum(t[j] * jnp.sin(j + r["x"][j % 4]) for j in range(P - 1)) + t[P - 1] * last


# Each gives a scalar, and says how many cuts should be found in it.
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
    "gather": (lambda t, r: t[(r["y"] > 0).astype(int) + 9] * r["x"][0], 1),
    "filled": (lambda t, r: t.at[(20 * r["y"]).astype(int)].get(mode="fill", fill_value=3.0), 1),
    "term by term": (lambda t, r: jnp.sin(by_terms(t, r)) * by_terms(t[::-1], r), 1),
    "one sum, twice": (lambda t, r: (lambda s: s * jnp.cos(s + t[0]))(by_terms(t, r)), 1),
    "scaled": (lambda t, r: jnp.tanh((r["x"] - t[:4]) / jnp.exp(t[4:8]) @ t[8:]), 1),
    "bottleneck on a bottleneck": (
        lambda t, r: (lambda s: s * by_terms(t, r, s) ** 2)(by_terms(t, r)),
        2,
    ),
    "masked after": (lambda t, r: jnp.where(r["y"] > 0, by_terms(t, r, jnp.log(r["y"])), 0), 1),
    "masked before": (
        lambda t, r: jnp.where(r["y"] > 0, t[0] * jnp.log(r["y"]), 0) + by_terms(t, r),
        0,
    ),
    "held in a sum": (lambda t, r: by_terms(t, r, jax.lax.stop_gradient(t[3])), 1),
    "moved about": (lambda t, r: (jnp.stack(jnp.split(t, 3)).T[1] * r["y"])[2] + [*t][3], 0),
    "batched": (lambda t, r: jnp.einsum("ij,ij->i", r["m"], t[:8].reshape(2, 4))[0], 0),
    "loop": (
        lambda t, r: r["x"] @ jax.lax.while_loop(lambda b: b @ b < 99, lambda b: 2 * b, t[:4]),
        0,
    ),
}


def check(psi, seed, size=P):
    random = np.random.default_rng(seed)
    rows = {name: random.normal(size=(ROWS, *shape)) for name, shape in SHAPES.items()}
    theta, weight = random.normal(size=size), random.uniform(0, 2, ROWS)
    with jax.enable_x64(True):
        model = trace_model(psi, size, COLUMNS)
        traced = model.program.traced

        @jax.jit
        def both(at):
            given = model.consts, at, [rows[k] for k in model.columns], weight
            kernels = model.program.values, model.program.linearised, model.program.outer
            slopes = jax.vmap(jax.jacfwd(psi), (None, 0))(at, rows)
            return [f(*given) for f in kernels], jax.vmap(psi, (None, 0))(at, rows), slopes

        (values, sums, outer), each, slopes = jax.tree.map(np.asarray, both(theta))
    plain = np.tensordot(weight, slopes, 1)
    close(values, each, 1e-11, 1e-12)
    close(sums, np.column_stack([weight @ each, weight @ each**2, plain]), 1e-11, 1e-12)
    close(outer, each.T * weight @ each, 1e-11, 1e-12)
    assert not plain[~traced.pattern].any()
    return traced


@pytest.mark.parametrize("name", TERMS)
def test_each_kind_of_term(name):
    term, cuts = TERMS[name]
    traced = check(lambda t, r: r["x"] * (r["y"] - term(t, r)), 0)
    assert len(traced.body_pattern[1]) == cuts


@pytest.mark.parametrize("seed", range(8))
def test_random_stacks_of_terms(seed):
    random = np.random.default_rng(seed)
    names = random.choice(list(TERMS), (3, 2))

    def psi(t, r):
        (a, b), (c, d), (e, f) = ([TERMS[name][0](t, r) for name in pair] for pair in names)
        return jnp.concatenate([r["x"] * jnp.sin(a * b), jnp.array([c - t[0], d]), e * t[5:] + f])

    check(psi, seed)


LEVELS = 40
ONE_HOTS = {
    "one hot": lambda g, s: jax.nn.one_hot(g, LEVELS) * s,
    "equal": lambda g, s: -s * (np.arange(LEVELS) == g) / 2,
    "from one": lambda g, s: s * (g + 1.0 == np.arange(1.0, LEVELS + 1)),
    "where": lambda g, s: jnp.where(jnp.arange(LEVELS) == g, s, 0),
    "set": lambda g, s: jnp.zeros(LEVELS).at[g].set(s),
    "added": lambda g, s: jnp.zeros(LEVELS).at[g].add(s, mode="clip") * jnp.linspace(1, 2, LEVELS),
    "identity": lambda g, s: jnp.eye(LEVELS)[g] * s,
}


def level(r, k=0):
    """Sometimes negative, and sometimes past the end."""
    return (25 * r["x"][k] + 20).astype(int)


@pytest.mark.parametrize("name", ONE_HOTS)
def test_equations_by_level_are_never_written_out(name):
    def psi(t, r):
        s = jnp.sin(t[P:][level(r)] + r["x"] @ t[:4] + by_terms(t[:P], r)) * t[0]
        one_hots = [ONE_HOTS[name](level(r, k), s + k * t[1]) for k in (0, 1)]
        return jnp.concatenate([one_hots[0], r["x"] * s, one_hots[1]])

    assert check(psi, 1, P + LEVELS).compact.sizes == [1, 4, 1]


def test_what_only_looks_like_one_level_is_left_alone():
    def psi(t, r):
        count = jnp.arange(LEVELS)
        shifted = jnp.eye(LEVELS, k=1)[level(r)], jnp.ones(LEVELS).at[level(r)].set(0)
        others = count // 2 == level(r), count == count * level(r), jnp.where(count == 3, 0, 1)
        return jnp.concatenate([vector * t[0] for vector in (*shifted, *others)])

    assert check(psi, 1).compact.sizes == [LEVELS] * 5


def test_a_gradient_is_taken_apart():
    def objective(t, r):
        return jnp.sin(t[0] * t[2] * r["y"] + t[P:][level(r)])

    assert check(jax.grad(objective), 1, P + LEVELS).compact.sizes == [1, 1, 1, P - 3, 1]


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


@pytest.mark.parametrize("size", [101, 104, 128, 129])
def test_a_wide_score_is_found_by_strips(size):
    def psi(t, r):
        first, second = jnp.tanh(r["x"] @ t[:size]), r["x"] @ jnp.sin(t[size:-1])
        scores = r["x"] * (first * second - t[-1]), r["x"] ** 2 * first
        return jnp.concatenate([*scores, second[None]])

    random, p = np.random.default_rng(size), 2 * size + 1
    x, theta = random.normal(size=(ROWS, size)), random.normal(size=p) / 10
    weight = np.arange(ROWS, dtype=float)
    with jax.enable_x64(True):
        model = trace_model(psi, p, {"x": jax.ShapeDtypeStruct((size,), np.float64)})
        assert [model.program.traced.is_symmetric(i, 0) for i in range(3)] == [True, False, False]
        found = jax.jit(model.program.linearised)(model.consts, theta, [x], weight)[:, 2:]
        each = jax.jit(jax.vmap(jax.jacfwd(psi), (None, 0)))(theta, {"x": x})
    close(found, np.tensordot(weight, each, 1))


def test_the_meat_of_wide_and_narrow_pieces():
    def psi(t, r):
        residual = jnp.tanh(r["x"] @ t)
        pieces = residual[None], r["x"] * residual, r["x"][:3], r["x"][:2], r["x"][:110] ** 2
        return jnp.concatenate(pieces)

    random, weight = np.random.default_rng(0), np.arange(ROWS, dtype=float)
    x, theta = random.normal(size=(ROWS, 150)), random.normal(size=150) / 10
    x[0] = np.nan  # which has no weight
    with jax.enable_x64(True):
        model = trace_model(psi, 150, {"x": jax.ShapeDtypeStruct((150,), np.float64)})
        found = jax.jit(model.program.outer)(model.consts, theta, [x], weight)
        each = np.asarray(jax.vmap(psi, (None, 0))(theta, {"x": x[1:]}))
    close(found, each.T @ (each * weight[1:, None]))


@pytest.mark.parametrize(
    "spread",
    [
        lambda cell, own: jax.nn.one_hot(cell, 4)[:, None] * own,
        lambda cell, own: jnp.outer(cell == np.arange(4), own),
        lambda cell, own: jnp.where((jnp.arange(4) == cell)[:, None], own, 0.0),
    ],
)
def test_a_persons_hazards_take_the_work_of_one_cell(spread):
    random, times = np.random.default_rng(0), np.arange(1, 13)
    data = {"cell": random.integers(4, size=3000), "t": random.geometric(0.1, 3000)}
    data["g"] = random.integers(50, size=3000)

    def hazards(theta, row):
        own = (row["t"] >= times) * ((row["t"] == times) - theta[row["cell"]])
        return spread(row["cell"], own)

    fit = mest.fit(hazards, data, np.zeros((4, 12)), cluster="g")
    assert fit._lineage.sandwich.scores.program.traced.compact.sizes == [12]
    in_cell, t = data["cell"][:, None, None] == np.arange(4)[:, None], data["t"][:, None, None]
    at_risk, events = in_cell * (t >= times), in_cell * (t == times)
    expected = events.sum(axis=0) / at_risk.sum(axis=0)
    influence = (events - at_risk * expected) / at_risk.sum(axis=0)
    by_cluster = np.array([influence[data["g"] == g].sum(axis=0) for g in range(50)])
    close([fit.estimate, fit.se], [expected, np.linalg.norm(by_cluster, axis=0)], 1e-9)
    close(fit.influence() / 3000, influence.reshape(3000, -1), 1e-9, 1e-15)
