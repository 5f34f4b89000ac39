"""GMM against linearmodels and against its own definition."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVGMM
from scipy import optimize

import mest
from tests.support import close, entries, peer

RANDOM = np.random.default_rng(0)
F = pd.DataFrame(RANDOM.normal(size=(500, 5)), columns=["a", "b", "c", "x", "u"])
F = F.assign(d=F.a + 0.5 * F.b + 0.3 * F.c + F.u, g=RANDOM.integers(50, size=500), one=1.0)
F = F.assign(y=F.d + F.x + F.u * (1 + F.a.abs()), w=RANDOM.uniform(0.5, 2, 500))
BLOCK = mest.equations.linear_iv("y", "d", ["a", "b", "c"], ["x"])
X, Z = F[["one", "x", "d"]].to_numpy(), F[["one", "x", "a", "b", "c"]].to_numpy()


@pytest.mark.parametrize("name", entries("gmm2"))
def test_two_step_matches_the_stored_values(name):
    entry, spec, frame = peer(name)
    block = mest.equations.linear_iv(
        spec["y"], spec["endog"], spec["instruments"], spec["exog"][1:]
    )
    fit = mest.gmm(block, frame.dropna(subset=spec["y"]))
    close(fit.estimate, entry["estimates"])
    close(fit.se, entry["se"])
    close([fit.j_test.statistic, fit.j_test.df, fit.j_test.p_value], entry["J"])


@pytest.mark.parametrize("method, rounds", [("two-step", 2), ("iterated", 200)])
@pytest.mark.parametrize(
    "ours, kind, theirs",
    [
        ({"weights": "w"}, "robust", {}),
        ({"cluster": "g"}, "clustered", {"clusters": F.g}),
        ({"lags": 2}, "kernel", {"kernel": "bartlett", "bandwidth": 2}),
    ],
)
def test_clusters_weights_and_lags(method, rounds, ours, kind, theirs):
    weights = F.w if "weights" in ours else None
    model = IVGMM(
        F.y, F[["one", "x"]], F.d, F[["a", "b", "c"]], weights=weights, weight_type=kind, **theirs
    )
    expected = model.fit(iter_limit=rounds, tol=1e-24, cov_type=kind, **theirs)
    fit = mest.gmm(BLOCK, F, method=method, **ours)
    close(fit.estimate, expected.params)
    close(fit.se, expected.std_errors)
    close(fit.j_test.statistic, expected.j_stat.stat)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_continuous_updating_minimises_its_objective(cluster):
    def objective(beta):
        scores = Z * (F.w * (F.y - X @ beta)).to_numpy()[:, None]
        sums = pd.DataFrame(scores).groupby(F.g).sum().to_numpy() if cluster else scores
        return sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))

    best = optimize.minimize(
        objective, [0, 1, 1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-15}
    )
    fit = mest.gmm(BLOCK, F, method="cue", weights="w", cluster=cluster)
    close(fit.estimate, best.x, atol=1e-7)
    close(fit.j_test.statistic, best.fun, 1e-9)


def test_a_nonlinear_model_from_the_identity():
    y = np.random.default_rng(1).poisson(6.0, 400)

    def moments(rate, y):
        return [y - rate, y**2 - rate - rate**2]

    def step(weight):
        def slope(rate):
            return np.array([1, 1 + 2 * rate]) @ weight @ np.mean(moments(rate, y), axis=1)

        return optimize.brentq(slope, 3, 9, xtol=1e-14)

    first = np.array(moments(step(np.eye(2)), y))
    fit = mest.gmm(
        lambda t, r: moments(jnp.exp(t), r["y"]), {"y": y}, 0.0, initial_weight=np.eye(2)
    )
    close(np.exp(fit.estimate), step(np.linalg.inv(first @ first.T)), 1e-9)
    close(fit.bootstrap(60).se, fit.se, 0.3)


def test_a_redundant_instrument_is_named():
    with pytest.raises(mest.IdentificationError, match="singular"):
        mest.gmm(mest.equations.linear_iv("y", "d", ["a", "b", "e"]), F.assign(e=F.a - F.b))


@pytest.mark.parametrize("rate", [3, 10, 20])
def test_a_distant_start_does_not_trap_the_default_weights(rate):
    y = np.random.default_rng(0).poisson(rate, 2000)
    fit = mest.gmm(lambda t, r: [r["y"] - t, (r["y"] - t) ** 2 - t], {"y": y}, 0.0)
    assert abs(fit.estimate - rate) < 3 * fit.se and fit.j_test.p_value > 0.001
