"""Complier survival against weighting, Kaplan and Meier, and a known truth."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from statsmodels.duration.survfunc import SurvfuncRight

import mest
from mest import iv
from mest.engine.absorb import solver
from tests.support import close, nested, same, trial

ROLES = {"time": "t", "event": "event", "treatment": "d", "instrument": "z"}
F = trial(800).assign(t=lambda f: np.exp((f.y - f.y.mean()) / 2), event=1)
X = {"covariates": ["income", "region"]}


def by_weighting(frame, outcome, **options):
    roles = {"outcome": "v", "treatment": "d", "instrument": "z"}
    return iv.weighted_late(frame.assign(v=outcome), **roles, weighting="ipw", **options)


@pytest.mark.parametrize("steps", [None, 7])
def test_without_censoring_it_is_inverse_weighting(steps):
    options = X | {"cluster": "g", "weights": "w"}
    found = iv.complier_survival(F, **ROLES, horizon=1.0, steps=steps, **options)
    peer = by_weighting(F, 1 * (F.t <= 1), **options)
    same(found, peer)
    same(found.complier_means, peer.complier_means)
    close(found.risk_ratio(), peer.risk_ratio(), 1e-6)
    if steps is None:
        same(found.restricted_mean, by_weighting(F, F.t.clip(upper=1), **options))


def test_absorbed_effects_equal_dummies_in_the_propensity():
    frame = nested().assign(
        t=lambda f: np.ceil(3 * np.exp(f.y / 3)), event=lambda f: 1 * (f.g % 7 > 0)
    )
    options = ROLES | {"horizon": 4, "censoring_covariates": ["a"]}
    absorbed = iv.complier_survival(frame, covariates=["a"], absorb="hospital", **options)
    same(absorbed, iv.complier_survival(frame, covariates="a + hospital", **options), 1e-7)


@pytest.mark.parametrize("digits", [1, 9])
def test_with_full_compliance_the_curves_are_those_of_kaplan_and_meier(digits):
    lost = np.random.default_rng(0).exponential(3, len(F)).round(digits)
    t = F.t.round(digits)
    frame = F.assign(d=F.z, t=np.minimum(t, lost), event=t <= lost)
    curves = iv.complier_survival(frame, **ROLES, horizon=1.0).curves.summary()
    for arm, z in ("treated", 1), ("untreated", 0):
        peer = SurvfuncRight(frame.t[frame.z == z], frame.event[frame.z == z])
        early = peer.surv_times <= 1
        own = curves.loc[arm].loc[peer.surv_times[early]]
        close(own[["estimate", "se"]].T, [peer.surv_prob[early], peer.surv_prob_se[early]])


def test_censoring_that_depends_on_a_covariate_is_undone():
    random, n = np.random.default_rng(0), 40_000
    x, kind = random.normal(size=n), random.choice(3, n, p=[0.6, 0.2, 0.2])
    z = 1 * (random.logistic(size=n) < 0.5 * x)
    d = np.choose(kind, [z, 1, 0])
    scale = np.exp(-x - 0.5 * (kind == 1))
    lifetime, lost = random.exponential(scale * 3**d), random.exponential(2 * np.exp(-0.8 * x))
    frame = pd.DataFrame({"t": np.minimum(lifetime, lost), "event": lifetime < lost})
    frame = frame.assign(x=x, z=z, d=d)
    untreated, treated = (1 - np.exp(-1 / (k * scale[kind == 0])).mean() for k in (1, 3))
    errors = []
    for model in None, []:
        means = iv.complier_survival(
            frame, **ROLES, covariates=["x"], horizon=1, steps=20, censoring_covariates=model
        ).complier_means
        errors.append(np.abs(means.estimate - [treated, untreated]) / means.se)
    assert errors[0].max() < 2.5 and errors[1].min() > 3


def test_bad_follow_up_is_named():
    def run(horizon=1.0, **columns):
        return iv.complier_survival(F.assign(**columns), **ROLES, horizon=horizon, steps=7)

    with pytest.raises(mest.InputError, match="'event' must be 1 for an event"):
        run(event=1 + F.z)
    with pytest.raises(mest.InputError, match="'t' must be zero or more, but holds -99"):
        run(t=F.t.where(F.g > 0, -99))
    with pytest.raises(mest.InputError, match="'d' cannot be the event"):
        iv.complier_survival(F, **ROLES | {"event": "d"}, horizon=1)
    with pytest.raises(mest.InputError, match="No row has an event"):
        run(horizon=1e-9)
    is_cut = (F.z == 1) & (F.d == 0) & (F.t > 0.5)
    with pytest.warns(mest.MestWarning, match="z = 1 and d = 0 is followed beyond 0.5"):
        run(t=F.t.mask(is_cut, 0.5), event=1 * ~is_cut)


def counted(lifetime, lost, **columns):
    frame = pd.DataFrame(columns | {"t": np.minimum(lifetime, lost), "event": lifetime <= lost})
    return frame.assign(d=frame.z).value_counts().reset_index()


@pytest.mark.parametrize("horizon", [5, 5.001])
def test_times_in_whole_years_give_the_true_risks(horizon):
    random, n = np.random.default_rng(5), 1_000_000
    x, z = random.integers(0, 2, (2, n))
    lifetime = random.exponential(6 * np.exp(0.7 * z - 1.2 * x))
    frame = counted(np.ceil(lifetime), np.ceil(random.exponential(10 * np.exp(-1.5 * x))), x=x, z=z)
    options = {"horizon": horizon, "covariates": ["x"], "freq_weights": "count"}
    means = iv.complier_survival(frame, **ROLES, **options).complier_means
    truth = 1 - np.exp(-5 / (6 * np.exp(np.array([[0.7], [0]]) - [0, 1.2]))).mean(axis=1)
    assert (np.abs(means.estimate - truth) < 3 * means.se).all() and means.se.max() < 0.002


def test_a_group_that_is_never_followed_to_the_horizon_is_named():
    random, n = np.random.default_rng(0), 20_000
    late, z = random.integers(0, 2, (2, n))
    lifetime = np.ceil(random.exponential(6 * np.exp(0.7 * z - 1.2 * late)))
    frame = counted(lifetime, np.where(late, 2, 8), late=late, z=z)
    options = ROLES | {"covariates": ["late"], "freq_weights": "count"}
    with pytest.warns(mest.MestWarning, match="differ from all rows in 'late'.*shorter horizon"):
        iv.complier_survival(frame, horizon=5, **options)
    found = iv.complier_survival(frame, horizon=2, **options)
    risk = (frame.t <= 2) & frame.event
    same(found, by_weighting(frame, 1 * risk, covariates=["late"], freq_weights="count"))


def test_a_tie_that_ends_follow_up_says_nothing_of_who_is_censored():
    """The frail die early, so those who reach the end are robust; but censoring ignores frailty."""
    random, n = np.random.default_rng(0), 3000
    frail, z = random.uniform(-1, 1, n), np.arange(n) % 2
    lifetime = random.exponential(3 * np.exp(-frail))
    lost = np.minimum(random.exponential(5, n), np.where(z == 0, 2.0, 9.0))
    frame = pd.DataFrame({"t": np.minimum(lifetime, lost), "event": 1 * (lifetime <= lost)})
    frame = frame.assign(z=z, d=z, frail=frail)
    with pytest.warns(mest.MestWarning, match="is followed beyond 2"):
        found = iv.complier_survival(frame, **ROLES, horizon=3, censoring_covariates=["frail"])
    assert abs(np.ravel(found.fit.estimate["censoring"])[0]) < 2.5 * found.fit.se["censoring"][0]


def effect_by_hand(frame, mass, horizon):
    """The estimator of docs/methods/events.md in NumPy, for rows with any weights."""
    t, event, z, d = (frame[name].to_numpy(float) for name in ("t", "event", "z", "d"))
    v, cell = frame.x.to_numpy() - frame.x.mean(), (2 * z + d).astype(int)
    x, eta = np.c_[np.ones(len(v)), v], np.zeros(2)
    for _ in range(8):
        e = 1 / (1 + np.exp(-x @ eta))
        eta += np.linalg.solve(x.T * (mass * e * (1 - e)) @ x, x.T @ (mass * (z - e)))
    weight = mass / np.where(z == 1, e, 1 - e)

    def exposure(until):
        return (np.asarray(until)[..., None] * 5 / horizon - np.arange(5)).clip(0, 1)

    lost = (1 - event)[:, None] * (np.floor(t * 5 / horizon)[:, None] == np.arange(5))
    members = np.eye(4)[cell].T * mass

    def rates_given(gamma):  # with each cell's baseline profiled out
        risk = np.exp(gamma * v)[:, None]
        return (members @ lost / (members @ (exposure(t) * risk)))[cell] * risk

    def score(gamma):
        residual = (lost - exposure(t) * rates_given(gamma)).sum(axis=1)
        return mass @ (v * (residual - v * gamma / len(v)))

    rates, survival = rates_given(brentq(score, -3, 3, xtol=1e-14)), np.ones(4)
    for time in np.unique(t[(event == 1) & (t <= horizon)]):
        at_risk = weight * (t >= time) * np.exp(rates @ exposure(time))
        survival *= 1 - np.bincount(cell, at_risk * event * (t == time)) / np.bincount(
            cell, at_risk
        )
    p0, p1 = (np.average(d[z == arm], weights=weight[z == arm]) for arm in (0, 1))
    s00, s01, s10, s11 = survival
    return ((1 - p0) * s00 - (1 - p1) * s10 - (p1 * s11 - p0 * s01)) / (p1 - p0)


def test_the_standard_error_under_dependent_censoring_is_the_infinitesimal_jackknife():
    random, n = np.random.default_rng(3), 900
    x, kind = random.normal(size=n), random.choice(3, n, p=[0.5, 0.25, 0.25])
    z = 1 * (random.logistic(size=n) < 0.5 * x)
    d = np.choose(kind, [z, 1, 0])
    lifetime = np.ceil(random.exponential(8 * np.exp(-0.7 * x) * 2**d))
    lost = random.exponential(9 * np.exp(-0.8 * x))
    frame = pd.DataFrame({"t": np.minimum(lifetime, lost), "event": 1 * (lifetime <= lost)})
    frame = frame.assign(x=x, z=z, d=d, g=np.arange(n) % 100)
    found = iv.complier_survival(frame, **ROLES, covariates=["x"], horizon=5, cluster="g")
    moves = 1e-4 * (frame.g.to_numpy() == np.arange(100)[:, None])
    up, down = (np.array([effect_by_hand(frame, 1 + s * m, 5) for m in moves]) for s in (1, -1))
    close(found.estimate, effect_by_hand(frame, np.ones(n), 5), 1e-9)
    close(found.se, np.linalg.norm((up - down) / 2e-4), 1e-7)


def test_a_wide_stack_started_from_its_parts_takes_one_whole_pass(monkeypatch):
    frame = nested().assign(
        t=lambda f: np.ceil(9 * np.exp(f.y / 3)), event=lambda f: 1 * (f.g % 7 > 0)
    )
    options = ROLES | {"horizon": 12, "covariates": ["a"], "absorb": ["hospital", "ward"]}
    expected = iv.complier_survival(frame, **options)
    monkeypatch.setattr(solver, "_WORTH_COMPILING", 0)
    found = iv.complier_survival(frame, **options)
    same(found, expected, 1e-7)
    assert found.fit.diagnostics.passes == 2 < expected.fit.diagnostics.passes  # for A, and for B
