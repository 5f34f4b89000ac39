"""Where the data has no answer, rounding error and NaN are not given as one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rdrobust import rdbwselect

import mest

RNG = np.random.default_rng(3)
R, NOISE = RNG.uniform(-1, 1, 1000), RNG.normal(0, 0.3, 1000)
TAKES = 1.0 * (RNG.random(1000) < 0.8)
ROLES = {"outcome": "y", "treatment": "d", "running": "r"}


@pytest.mark.parametrize(
    ("dose", "cutoff", "bandwidth"), [(1.0, 0.5, 0.3), (1.0, -0.5, 0.3), (0.7, 0.6, None)]
)
def test_a_cutoff_with_the_same_treatment_on_both_sides_is_refused(dose, cutoff, bandwidth):
    data = {"r": R, "d": dose * (R >= -0.1), "y": np.sin(5 * R) + NOISE}
    with pytest.raises(mest.IdentificationError, match="does not change at the cutoff"):
        mest.iv.fuzzy_rd(data, **ROLES, cutoff=cutoff, bandwidth=bandwidth)


@pytest.mark.parametrize("dose", [R, 1e7 + R, (3 + R).astype("float32")])
def test_a_dose_that_rises_smoothly_has_no_first_stage(dose):
    with pytest.raises(mest.IdentificationError, match="first stage is zero"):
        mest.iv.fuzzy_rd({"r": R, "d": dose, "y": NOISE}, **ROLES, cutoff=0, bandwidth=0.5)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (mest.iv.tsls, {"outcome": "t", "treatment": "dose"}),
        (mest.iv.weighted_late, {"outcome": "t", "treatment": "d"}),
        (mest.iv.complier_survival, {"time": "t", "event": "e", "horizon": 2, "treatment": "d"}),
    ],
)
def test_arms_with_the_same_treatments_have_no_first_stage(estimator, options):
    d = np.append(TAKES[:300], TAKES[:300][::-1])
    data = {"z": np.arange(600) // 300, "d": d, "dose": 1e7 + 0.1 * d}
    data |= {"t": 1 + np.arange(600) % 3, "e": np.ones(600)}
    with pytest.raises(mest.IdentificationError, match="first stage is zero"):
        estimator(data, instrument="z", **options)


@pytest.mark.parametrize("form", ["always-taker", "never-taker", "several"])
def test_far_rows_against_the_rule_do_not_decide_the_bandwidth(form):
    d = np.maximum(1 - TAKES, R >= 0) if form == "never-taker" else TAKES * (R >= 0)
    y, order = d + np.sin(5 * R) + NOISE, np.argsort(R)
    without = rdbwselect(y, R, c=0, fuzzy=d).bws.iloc[0, 0]
    far = {"always-taker": order[:1], "never-taker": order[-1:], "several": order[:50:10]}[form]
    d[far] = 1 - d[far]
    result = mest.iv.fuzzy_rd({"r": R, "d": d, "y": y}, **ROLES, cutoff=0)
    assert_allclose(result.bandwidth[0], without, 0.15)  # as the manual promises


@pytest.mark.parametrize("rule", ["cct", "ik"])
@pytest.mark.parametrize("y", [TAKES * (R > 0.7), 1 - TAKES * (R < -0.7), 0.1 + (R > 0.7) * NOISE])
def test_no_rule_chooses_a_bandwidth_where_the_outcome_is_constant(y, rule):
    data = {"r": R, "d": TAKES * (R >= 0), "y": y}
    with pytest.raises(mest.InputError, match=r"does not vary .* bandwidth="):
        mest.iv.fuzzy_rd(data, **ROLES, cutoff=0, bandwidth=rule)


def test_a_given_bandwidth_with_no_events_says_so():
    data = {"r": R, "d": TAKES * (R >= 0), "y": TAKES * (R > 0.7)}
    with pytest.warns(mest.MestWarning) as caught:
        mest.iv.fuzzy_rd(data, **ROLES, cutoff=0, bandwidth=0.5)
    assert "does not vary within the bandwidth" in str(caught[0].message)
