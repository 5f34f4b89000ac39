"""Every way to fit goes through `estimate`, and so has every guard."""

import warnings
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mest
from mest import equations as eq
from mest.engine import jacobian, model

RANDOM, N = np.random.default_rng(0), 400
F = pd.DataFrame(
    {
        "y": RANDOM.normal(1, 1, N),
        "d": RANDOM.normal(size=N),
        "k": np.arange(N) % 3,
        "few": np.arange(N) % 6,
        "unequal": np.where(np.arange(N) < N / 2, 0, np.arange(N) % 60),
    }
)
Y, SINGLE = F.y.to_numpy(), np.float32([0.1, 0.2])


def by_sandwich(objective, init, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            root = mest.fit(jax.grad(objective), F, init).estimate
        except mest.MestError:
            root = init
    return mest.sandwich(jax.grad(objective), F, root, **options)


def by_study(objective, init, **options):
    study = mest.iv.Study(F, outcome="y", treatment="d", columns={"k": "k"}, **options)
    return study.fit(jax.grad(objective), init)


ROUTES = {
    "fit": lambda f, init, **options: mest.fit(jax.grad(f), F, init, **options),
    "maximize": lambda f, init, **options: mest.maximize(f, F, init, **options),
    "sandwich": by_sandwich,
    "gmm": lambda f, init, **options: mest.gmm(jax.grad(f), F, init, **options),
    "Study.fit": by_study,
}


def mean(t, row):
    return -((row["y"] - t) ** 2)


def trimmed(t, row):
    return -jnp.minimum((row["y"] - t) ** 2, 4.0)


def regression(t, row):
    return -((row["y"] - jnp.array([1.0, row["d"]]) @ t) ** 2)


def only_in_steps(t, row):
    return t * (0.5 - (row["y"] < t))


# Each has an objective, its start, options, what is raised or warned, and some of its words.
GUARDS = {
    "rows see each other": (
        lambda t, row: -((jnp.tanh(row["y"] - Y).mean() - t) ** 2),
        0.0,
        {},
        mest.MestWarning,
        "closes over the whole column 'y'",
    ),
    "float32 constant": (
        lambda t, row: mean(t, row) + (SINGLE * t).sum(),
        0.0,
        {},
        mest.MestWarning,
        "float32 array",
    ),
    "index past the end": (
        lambda t, row: mean(t[row["k"].astype(int)], row),
        np.zeros(2),
        {},
        mest.InputError,
        "indexes past the end",
    ),
    "only in steps": (only_in_steps, 0.0, {}, mest.IdentificationError, "only through an indic"),
    "jump": (trimmed, 1.0, {}, mest.MestWarning, "jumps as the parameters move"),
    "unidentified": (
        lambda t, row: mean(t[0] + t[1], row),
        np.zeros(2),
        {},
        mest.IdentificationError,
        "cannot be told apart|is singular",
    ),
    "few clusters": (mean, 0.0, {"cluster": "few"}, mest.MestWarning, "6 clusters"),
    "unequal clusters": (mean, 0.0, {"cluster": "unequal"}, mest.MestWarning, "effectively"),
    "wrong rewriting": (regression, np.zeros(2), {}, mest.MestWarning, "mest has a fault"),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("guard", GUARDS)
def test_each_guard_fires_on_each_route(guard, route, monkeypatch):
    objective, init, options, kind, words = GUARDS[guard]
    if guard == "wrong rewriting":
        right = jacobian._gram
        monkeypatch.setattr(model, "_programs", OrderedDict())
        monkeypatch.setattr(jacobian, "_gram", lambda *given: 1.01 * right(*given))
    with pytest.raises(kind, match=words):  # the tests make mest's warnings errors
        ROUTES[route](objective, init, **options)


@pytest.mark.parametrize("route", ROUTES)
def test_a_sound_fit_is_the_same_on_each_route(route):
    fit, x = ROUTES[route](regression, np.zeros(2)), np.column_stack([np.ones(N), F.d])
    inverse = np.linalg.pinv(x)
    errors = np.sqrt(inverse**2 @ (Y - x @ inverse @ Y) ** 2)
    np.testing.assert_allclose([fit.estimate, fit.se], [inverse @ Y, errors], 1e-9)


def test_a_ready_block_keeps_its_own_guards_in_a_study():
    study = mest.iv.Study(F.assign(few=F.few // 3), outcome="y", treatment="few", covariates=["d"])
    with pytest.raises(mest.InputError, match="must be zero or more"):
        study.fit(eq.glm("y", "x", family="poisson"), np.zeros(2))
    with pytest.raises(mest.ConvergenceError, match="what the model allows.*family='poisson'"):
        study.fit(eq.glm("d", "x", family="negative_binomial"), np.array([-0.7, 0, -0.5]))
    with pytest.raises(mest.ConvergenceError, match="No maximum|edge"):
        study.fit(eq.likelihood(lambda t, row: -mean(t, row), 0.0), 0.0)
