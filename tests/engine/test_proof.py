"""A rewrite of psi cannot change a result: it is right, and if it were not the fit would notice."""

import os
import subprocess
import sys
from collections import OrderedDict
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import mest
from mest import equations as eq
from mest.engine import jacobian, model
from mest.engine.tracing import compact, graph, sparsity
from tests.support import ROLES, close, nested, trial

CELLS = 40
RANDOM = np.random.default_rng(0)
DATA = {"cell": np.arange(2000) % CELLS, "y": RANDOM.normal(3, 1, 2000)}
U, V = np.arange(1.0, 6), np.arange(1.0, 9)
TABLES = {
    "outer product": lambda: jnp.outer(U, V).ravel(),
    "outer sum": lambda: (jnp.asarray(U)[:, None] + V).reshape(-1),
    "row numbers": lambda: 1 + jax.lax.broadcasted_iota(float, (5, 8), 0).ravel(),
    "transposing reshape": lambda: jax.lax.reshape(jnp.outer(U, V) ** 2, (CELLS,), (1, 0)),
}


@pytest.mark.parametrize("first", [0, 12, 24])
def test_random_functions_equal_plain_jax(first):
    """In a process of its own, since these tests otherwise tell XLA not to optimise."""
    command = [sys.executable, "-m", "tests.engine.random_psi", str(first), str(first + 12)]
    options = {"env": os.environ | {"XLA_FLAGS": ""}, "cwd": Path(__file__).parents[2]}
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert "0 of 12 failed" in done.stdout and not done.returncode, done.stdout + done.stderr


def rates(table):
    return lambda t, row: jax.nn.one_hot(row["cell"], CELLS) * (row["y"] - t * table())


def check_rates(fit, table):
    with jax.enable_x64(True):
        by_cell, exposure = DATA["y"].reshape(-1, CELLS), np.asarray(table())
    close(fit.vector, by_cell.mean(axis=0) / exposure, 1e-10)
    close(np.sqrt(np.diag(fit.cov)), by_cell.std(axis=0) / exposure / len(by_cell) ** 0.5, 1e-10)


@pytest.mark.parametrize("name", TABLES)
def test_a_one_hot_times_a_flattened_table(name):
    fit = mest.fit(rates(TABLES[name]), DATA, np.zeros(CELLS))
    check_rates(fit, TABLES[name])
    assert fit.diagnostics.checked < 1e-12


@pytest.fixture
def broken(monkeypatch):
    """Replace one step of the rewriting by a function of its right result."""
    monkeypatch.setattr(model, "_programs", OrderedDict())

    def breaking(owner, name, spoil):
        right = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args: spoil(right(*args)))

    return breaking


def fit_rates():
    return mest.fit(rates(TABLES["outer product"]), DATA, np.zeros(CELLS))


def by_study():
    study = mest.iv.Study(DATA, outcome="y", columns={"c": "cell"})
    psi = rates(TABLES["outer product"])
    return study.fit(lambda t, row: psi(t, {**row, "cell": row["c"].astype(int)}), np.zeros(CELLS))


@pytest.mark.parametrize(
    "route",
    [
        fit_rates,
        by_study,
        lambda: mest.gmm(rates(TABLES["outer product"]), DATA, np.zeros(CELLS)),
    ],
)
def test_a_wrong_entry_of_a_one_hot_is_caught(broken, route):
    broken(compact._Reader, "entry", lambda value: value * 2 if value.dtype == float else value)
    with pytest.warns(mest.MestWarning, match="mest has a fault"):
        fit = route()
    check_rates(fit, TABLES["outer product"])
    assert fit.diagnostics.checked > 0.01


F = nested(600)


def regression(t, row):
    x = jnp.array([1.0, row["a"], row["b"]])
    return x * (row["y"] - x @ t)


def with_effects(t, row):
    x = jnp.array([row["a"], row["b"]])
    residual = row["y"] - x @ t["slopes"] - t["ward"]
    return {"slopes": x * residual, "ward": residual}


def least_squares(x):
    inverse = np.linalg.pinv(x)
    beta = inverse @ F.y
    return beta, np.sqrt(inverse**2 @ (F.y - x @ beta) ** 2)


def test_a_slightly_wrong_jacobian_is_caught(broken):
    broken(jacobian, "_gram", lambda products: products * 1.001)
    with pytest.warns(mest.MestWarning, match="mest has a fault"):
        fit = mest.fit(regression, F, np.zeros(3))
    close([fit.estimate, fit.se], least_squares(np.column_stack([np.ones(600), F.a, F.b])), 1e-9)
    assert not mest.solve(regression, F, np.zeros(3)).converged
    init = {"slopes": np.zeros(2), "ward": mest.per_level("ward")}
    with pytest.warns(mest.MestWarning, match="mest has a fault"):
        fit = mest.fit(with_effects, F, init)
    expected = least_squares(np.column_stack([F.a, F.b, np.eye(5)[F.ward]]))
    close([fit.estimate["slopes"], fit.se["slopes"]], np.array(expected)[:, :2], 1e-9)


def test_a_dependence_that_the_analysis_misses_is_caught(broken, monkeypatch):
    monkeypatch.setitem(sparsity._RULES, "rev", lambda op, mask: [mask])

    def psi(t, row):
        return jnp.array([row["a"], row["b"]]) - t - 0.5 * t[::-1]

    with pytest.warns(mest.MestWarning, match="mest has a fault"):
        fit = mest.fit(psi, F, np.zeros(2))
    each = F[["a", "b"]].to_numpy() @ np.linalg.inv([[1, 0.5], [0.5, 1]])
    close([fit.estimate, fit.se], [each.mean(axis=0), each.std(axis=0) / 600**0.5], 1e-9)


def test_a_fault_that_the_plain_path_shares_is_not_silent(broken):
    broken(graph, "_as_count", lambda made: made and jax.make_jaxpr(lambda: jnp.ones(CELLS))())
    counts = np.arange(1.0, CELLS + 1)
    with pytest.warns(mest.MestWarning, match="cannot be confirmed"):
        mest.fit(lambda t, row: (row["y"] * counts).mean() - t, DATA, 0.0)


@pytest.mark.parametrize(
    "psi",
    [
        lambda t, row: row["income"] * (row["d"] - jnp.exp(t * row["income"])),
        lambda t, row: (row["y"].astype("float32") - t.astype("float32")) * row["w"],
        lambda t, row: (row["y"] + 1e9 * row["d"]) - (t + 1e9 * row["d"]),
    ],
)
def test_awkward_but_sound_functions_raise_no_alarm(psi):
    assert mest.fit(psi, trial(), 0.0).diagnostics.checked < 1e-6


def test_it_is_for_users_functions_and_blocks():
    assert mest.fit(eq.glm("y", ["a"], absorb="ward"), F).diagnostics.checked < 1e-12
    several = ROLES | {"instrument": ["z", "event"]}
    assert mest.iv.tsls(F, **several).fit.diagnostics.checked is None
    assert mest.iv.weighted_late(F, **ROLES).fit.diagnostics.checked is None
    own = mest.iv.weighted_late(F, **ROLES, covariates=["a"], weighting=lambda e: e * (1 - e))
    assert own.fit.diagnostics.checked < 1e-12


@jax.custom_vjp
def softplus(eta):
    return jnp.logaddexp(0, eta)


softplus.defvjp(lambda eta: (softplus(eta), eta), lambda eta, g: (g * jax.nn.sigmoid(eta),))


@pytest.mark.parametrize("route", ["fit", "maximize", "solve"])
def test_an_objective_with_a_rule_for_reverse_mode_alone(route):
    def likelihood(theta, row):
        return row["event"] * theta - softplus(theta)

    data = {"event": 1.0 * (np.arange(100) < 20)}
    with jax.enable_x64(True):
        psi = likelihood if route == "maximize" else jax.grad(likelihood)
        found = getattr(mest, route)(psi, data, 0.0)
    np.testing.assert_allclose([found.estimate, found.se], [np.log(1 / 4), 1 / 4], 1e-9)
