"""Weighting and matching."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from delicatessen import MEstimator
from scipy.optimize import linear_sum_assignment

import mest
from mest import iv
from mest.iv.matching import pairing
from tests.support import ROLES, close, entries, expit, peer, same

DATA = mest.datasets.matching_weights(1500, strength=2.0, seed=1)
OPTIONS = ROLES | {"covariates": ["x1", "x2"]}
X, (Y, D, Z) = sm.add_constant(DATA[["x1", "x2"]]).to_numpy(), DATA[list("ydz")].to_numpy().T
ETA = sm.Logit(Z, X).fit(disp=0, tol=1e-13).params


@pytest.mark.filterwarnings("ignore:The instrument is weak")
@pytest.mark.parametrize("name", entries("ivmw", "ivipw"))
@pytest.mark.filterwarnings("ignore:.*badly calibrated", "ignore:One row")
def test_stored_values(name):
    entry, spec, frame = peer(name)
    result = iv.weighted_late(
        frame,
        outcome=spec["y"],
        treatment=spec["d"],
        instrument=spec["z"],
        covariates=spec["logit_x"][1:],
        weighting="matching" if name.startswith("ivmw") else "ipw",
    )
    for part, key in ("estimate", "estimates"), ("se", "se"):
        theta = getattr(result.fit, part)
        found = [getattr(result, part), *theta["y"], *theta["d"], *theta["propensity"]]
        close(found, entry[key], 1e-7, 1e-20)


@pytest.mark.parametrize("augment, k", [("outcome", 1), ("both", 2)])
def test_augmentation_against_delicatessen(augment, k):
    def psi(theta):
        eta, *models = np.reshape(theta[:15], (5, 3))
        e = 1 / (1 + np.exp(-X @ eta))
        w = np.where(k * e < 1 - e, k * e, 1 - e) / (Z * k * e + (1 - Z) * (1 - e))
        rows = [X.T * (Z - e)]
        for response, pair, means, on in (
            (Y, models[:2], theta[15:18], 1),
            (D, models[2:], theta[18:], augment == "both"),
        ):
            one, zero = (1 / (1 + np.exp(-X @ beta)) for beta in pair)
            rows += [X.T * Z * (response - one), X.T * (1 - Z) * (response - zero)]
            rows += [w * (on * (one - zero) - means[0]), w * Z * (response - on * one - means[1])]
            rows += [w * (1 - Z) * (response - on * zero - means[2])]
        return np.vstack(rows)

    solver = MEstimator(psi, [*ETA, *[0.0] * 18])
    solver.estimate(solver="lm", deriv_method="capprox", tolerance=1e-13, dx=1e-6)
    top, bottom = solver.theta[15:].reshape(2, 3) @ [1, 1, -1]
    gradient = np.kron([1 / bottom, -top / bottom**2], [1, 1, -1])
    result = iv.weighted_late(DATA, **OPTIONS, augment=augment, k=k)
    close(
        [result.estimate, result.se**2],
        [top / bottom, gradient @ solver.variance[15:, 15:] @ gradient],
    )


def test_overlap_weights_balance_exactly_and_equal_a_users_function():
    result = iv.weighted_late(DATA, **OPTIONS, weighting="overlap")
    own = iv.weighted_late(DATA, **OPTIONS, weighting=lambda e: jnp.exp(jnp.log(e)) * (1 - e))
    same(own, result)
    close(own.balance().loc["instrument", "smd_after"].iloc[:2], 0, atol=1e-10)
    assert "overlap" in result.estimand


def test_the_balance_table():
    table, e = iv.weighted_late(DATA, **OPTIONS).balance(), expit(X @ ETA)
    w = np.minimum(e, 1 - e) / np.where(Z, e, 1 - e)
    for by, group in ("instrument", Z == 1), ("treatment", D == 1):
        x, spread = X[:, 1], np.sqrt((X[group, 1].var() + X[~group, 1].var()) / 2)
        before = [x[g].mean() for g in (group, ~group)]
        after = [np.average(x[g], weights=w[g]) for g in (group, ~group)]
        close(
            table.loc[by, "x1"], [v for a, b in (before, after) for v in (a, b, (a - b) / spread)]
        )
        kish = w[group].sum() ** 2 / (w[group] ** 2).sum()
        close(
            table.loc[(by, "(effective n)"), ["mean_1_before", "mean_1_after"]], [group.sum(), kish]
        )


def test_rows_on_the_kink_warn():
    frame = DATA.assign(z=np.arange(1500) % 2, block=np.arange(1500) // 750)
    with pytest.warns(mest.MestWarning, match="kink"):
        iv.weighted_late(frame.assign(d=frame.z * frame.d), **ROLES, covariates=["block"])


def dense(first, second, caliper):
    distance = np.abs(first[:, None] - second)
    rows, columns = linear_sum_assignment(np.where(distance <= caliper, distance, 1e6))
    kept = distance[rows, columns] <= caliper
    return rows[kept], columns[kept]


@pytest.mark.parametrize("seed", range(60))
def test_exact_matching_equals_a_dense_assignment(seed):
    random = np.random.default_rng(seed)
    points = (random.normal(mean, 1, random.integers(1, 30)) for mean in (0.6, 0))
    first, second = (np.sort(p.round(1) if seed % 3 == 0 else p) for p in points)
    first, caliper = np.repeat(first, 1 + seed % 2), random.choice([0.05, 0.25, 1.05, np.inf])
    pairs, (rows, columns) = (
        pairing.exact_pairs(first, second, caliper),
        dense(first, second, caliper),
    )
    assert len(set(pairs[:, 0])) == len(set(pairs[:, 1])) == len(pairs) == len(rows)
    total = np.abs(first[pairs[:, 0]] - second[pairs[:, 1]]).sum()
    close(total, np.abs(first[rows] - second[columns]).sum(), atol=1e-9)


def test_greedy_matching_takes_the_closest_pair_first():
    first, second = np.sort(np.random.default_rng(0).normal(size=(2, 60)))
    distance, expected = np.abs(first[:, None] - second), set()
    while distance.min() <= 0.2:
        i, j = np.unravel_index(distance.argmin(), distance.shape)
        expected.add((i, j))
        distance[i] = distance[:, j] = np.inf
    assert set(map(tuple, pairing.greedy_pairs(first, second, 0.2))) == expected


def test_matched_late_is_the_wald_ratio_of_the_best_matching():
    logit, one, zero = X @ ETA, np.flatnonzero(Z), np.flatnonzero(1 - Z)
    rows, columns = dense(logit[one], logit[zero], 0.25 * logit.std(ddof=1))
    result = iv.matched_late(DATA, **OPTIONS, algorithm="exact")
    same(result, iv.tsls(DATA.iloc[[*one[rows], *zero[columns]]], **ROLES))
    assert result.algorithm == "exact" and set(result.pairs.unencouraged) == set(zero[columns])


def test_large_samples_are_matched_greedily():
    data = mest.datasets.matching_weights(30_000, strength=2.0)
    result = iv.matched_late(data, **OPTIONS, k=2)
    assert "greedy" in str(result) and result.pairs.encouraged.value_counts().max() == 2
    assert abs(result.estimate - data.attrs["truth"]["matching"]) < 3 * result.se
    assert result.balance().loc["instrument", "smd_after"].abs().max() < 0.03


def test_a_matching_that_leaves_the_arms_apart_warns():
    roles = {"outcome": "nettfa", "treatment": "p401k", "instrument": "e401k"}
    with pytest.warns(mest.MestWarning, match="still differ"):
        result = iv.matched_late(
            mest.datasets.load("401k"), **roles, covariates=["inc", "age"], algorithm="exact"
        )
    assert isinstance(result.pairs, pd.DataFrame)
