"""A column that was once float32 is on the same side of every threshold as its float64 twin."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import mest
from mest import equations as eq
from mest.data.precision import is_at

STORED = {
    "float32": lambda v: v.astype("float32"),
    "converted": lambda v: v.astype("float32").astype(float),
    "as text": lambda v: v.astype("float32").astype(str).astype(float),
    "in half the rows": lambda v: np.where(np.arange(len(v)) % 2, v, v.astype("float32")),
}
stored = pytest.mark.parametrize("store", STORED.values(), ids=STORED)


def visits(per_year):
    """Events that are found at one of nine visits, with no censoring before the last."""
    rng = np.random.default_rng(5)
    z = rng.integers(0, 2, 900)
    d = z * (rng.random(900) < 0.8)
    visit = rng.geometric(0.2 - 0.08 * d)
    return {"z": z, "d": d, "event": 1 * (visit <= 9), "t": visit.clip(max=9) / per_year}


@stored
@pytest.mark.parametrize(("per_year", "visit"), [(10, 3), (10, 9), (13, 9)])
def test_events_at_the_horizon_are_counted(store, per_year, visit):
    data, horizon = visits(per_year), visit / per_year
    z, happened = data["z"] == 1, data["event"] * (data["t"] <= horizon)
    wald = (happened[z].mean() - happened[~z].mean()) / data["d"][z].mean()
    roles = {"time": "t", "event": "event", "treatment": "d", "instrument": "z"}
    result = mest.iv.complier_survival(data | {"t": store(data["t"])}, **roles, horizon=horizon)
    assert_allclose(result.estimate, wald, 1e-8)
    assert result.curves.labels[-1] == ("untreated", horizon)


@pytest.mark.parametrize("visit", [3, 9])
def test_the_kits_steps_reach_the_horizon(visit):
    data = visits(10)
    data["t"] = data["t"].astype("float32")
    roles = {"outcome": "t", "treatment": "d", "instrument": "z", "columns": {"event": "event"}}
    steps = mest.iv.event_steps(mest.iv.Study(data, **roles), visit / 10)
    assert steps.last == tuple(np.unique(data["t"])[:visit])
    assert not np.any(steps.is_censored)


@stored
def test_a_pooled_logistic_models_intervals_hold_their_ends(store):
    data, ends = visits(10), np.arange(1, 10) / 10
    hazards = [
        (data["event"] * (data["t"] == end)).sum() / (data["t"] >= end).sum() for end in ends
    ]
    logits = np.log(hazards) - np.log1p(-np.array(hazards))
    fit = mest.fit(eq.pooled_logistic("t", "event", times=ends), data | {"t": store(data["t"])})
    assert_allclose(fit.vector, [logits[0], *(logits[1:] - logits[0])], atol=1e-9)


@stored
@pytest.mark.parametrize(("origin", "per_year"), [(0, 10), (2010, 10), (0, 12)])
def test_a_window_holds_its_cutoff_and_its_edges(store, origin, per_year):
    rng = np.random.default_rng(1)
    step = rng.integers(-14, 15, 900)
    d = 1.0 * (step >= 0)
    y, running = d + rng.normal(size=900), origin + (7 + step) / per_year
    near = np.abs(step) <= 6
    lines = sm.OLS(y[near], np.column_stack([d, 1 + 0 * d, step, step * d])[near]).fit()
    result = mest.iv.fuzzy_rd(
        {"y": y, "d": d, "r": store(running)},
        **{"outcome": "y", "treatment": "d", "running": "r", "kernel": "uniform"},
        cutoff=origin + 7 / per_year,
        bandwidth=6 / per_year,
    )
    assert result.n_by_side == ((near & (step < 0)).sum(), (near & (step >= 0)).sum())
    assert_allclose(result.estimate, lines.params[0], 1e-4)
    counts = result.histogram()
    assert counts[counts.index.left > origin + 6.5 / per_year].iloc[:7].tolist() == [
        (step == k).sum() for k in range(7)
    ]


@pytest.mark.parametrize("origin", [0, 50])
def test_a_pair_exactly_as_far_apart_as_asked_is_allowed(origin):
    low = origin + np.arange(1, 21) / 10
    z = np.append(low, low + 0.3).astype("float32")
    data = {"z": z, "x": np.random.default_rng(0).normal(size=40), "site": np.arange(40) % 20}
    design = {"instrument": "z", "covariates": ["x"], "exact": "site", "caliper": None}
    assert mest.iv.near_far(data, **design, separation=0.3)["pair"].nunique() == 20


def test_the_period_of_analysis_holds_its_start():
    year = np.tile([2010.1, 2010.2, 2010.7, 2010.9], 10)
    data = pd.DataFrame({"year": year, "by": np.arange(40) // 20, "d": np.arange(40) // 20})
    found = mest.iv.preference_instrument(
        data.astype({"year": "float32"}),
        **{"provider": "by", "treatment": "d", "method": "earlier", "time": "year"},
        start=2010.7,
    )
    assert found.notna().tolist() == (year >= 2010.7).tolist()


def test_a_censoring_limit_far_from_zero_takes_in_no_more_rows():
    y = np.random.default_rng(0).normal(size=300).clip(-0.5)
    near = mest.fit(eq.tobit("y", lower=-0.5), {"y": y})
    far = mest.fit(eq.tobit("y", lower=1e6 - 0.5), {"y": y + 1e6}, np.array([1e6, 0.0]))
    assert_allclose(far.vector - [1e6, 0], near.vector, atol=1e-7)


@pytest.mark.parametrize(
    ("value", "threshold"), [(6.5, 6.5000001), (6.1, 6.1000001), (20200104.0, 20200103)]
)
def test_a_plain_number_is_not_taken_for_a_rounded_one(value, threshold):
    assert not is_at(np.array([value]), threshold).any()
