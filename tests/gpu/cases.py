"""The analyses whose kernels are compiled for a GPU."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import mest
from tests.support import logistic

N = 6000
RANDOM = np.random.default_rng(0)
CLAIMS = mest.datasets.claims(N, hospitals=20, months=12, follow_up=True)
NOISE = pd.DataFrame(RANDOM.normal(size=(N, 49))).add_prefix("x")
DESIGN = {
    "data": CLAIMS.join(NOISE),
    "treatment": "surgery",
    "instrument": "prefers_surgery",
    "covariates": ["age", *NOISE],
}
NESTED = {"absorb": ["hospital", "month"], "cluster": "surgeon"}
FOLLOW_UP = {"time": "days", "event": "readmitted", "horizon": 90}
NODES, NODE_WEIGHTS = np.linspace(-5, 5, 900), np.exp(-(np.linspace(-5, 5, 900) ** 2) / 2)
LEVELS = 2000


def rows(width):
    x = RANDOM.normal(size=(N, width)) / width**0.5
    y = 1.0 * (RANDOM.logistic(size=N) < x.sum(axis=1))
    return {"x": x, "y": y, "level": np.arange(N) % LEVELS, "g": RANDOM.integers(300, size=N)}


def integrated(theta, row):
    """A logistic model with a normal error in its index, which quadrature takes out."""

    def log_likelihood(beta):
        chance = jax.nn.sigmoid(row["x"] @ beta + NODES) @ NODE_WEIGHTS / NODE_WEIGHTS.sum()
        return jnp.log(jnp.where(row["y"] == 1, chance, 1 - chance))

    return jax.grad(log_likelihood)(theta)


def looked_up(theta, row):
    residual = row["x"][0] - row["x"][1:] @ theta["slopes"] - theta["level"][row["level"]]
    own = jax.nn.one_hot(row["level"], LEVELS)
    return {"slopes": row["x"][1:] * residual, "level": own * residual}


def users(psi, width, init):
    data = rows(width)
    for cluster in None, "g":
        mest.fit(psi, data, init, cluster=cluster).derive(
            lambda t: jax.tree.leaves(t)[0][0]
        ).influence()


def estimator(name, **options):
    for nesting in {}, NESTED:
        getattr(mest.iv, name)(**DESIGN, **options, **nesting)


CASES = {
    "wide": partial(users, logistic, 226, np.zeros(226)),
    "quadrature": partial(users, integrated, 10, np.zeros(10)),
    "levels": partial(users, looked_up, 4, {"slopes": np.zeros(3), "level": np.zeros(LEVELS)}),
    **{
        name: partial(estimator, name, outcome="adverse")
        for name in ("tsls", "weighted_late", "dr_late")
    },
    "complier_survival": partial(estimator, "complier_survival", **FOLLOW_UP),
}
