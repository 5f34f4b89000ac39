"""Fuzzy regression discontinuity against rdrobust."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from rdrobust import rdrobust

import mest
from mest import iv
from tests.support import close, entries, peer, same

ROLES = {"outcome": "y", "treatment": "d", "running": "r"}
A1C = {"outcome": "followup_a1c", "treatment": "diagnosed", "running": "a1c", "cutoff": 6.5}


def smooth(n, seed=0):
    """Mirrored about the cutoff, so that both sides have as many rows and clusters."""
    random = np.random.default_rng(seed)
    r = np.outer([1, -1], random.uniform(0, 1, n // 2)).ravel()
    x, noise = random.normal(size=n) + r, random.normal(size=n)
    d = random.random(n) < 0.2 + 0.5 * (r >= 0)
    y = d + r + 3 * np.sign(r) * r**2 + 0.5 * x + noise
    group = np.sign(r) * (1 + np.tile(np.arange(n // 2) % 40, 2))
    return pd.DataFrame({"y": y, "d": 1.0 * d, "r": r, "x": x, "w": np.exp(noise / 5), "g": group})


@pytest.mark.parametrize("name", entries("rd_fuzzy"))
def test_stored_values(name):
    entry, spec, frame = peer(name)
    roles = {"outcome": spec["y"], "treatment": spec["fuzzy"], "running": spec["running"]}
    result = iv.fuzzy_rd(frame, **roles, cutoff=0, bandwidth=spec["h"], kernel=spec["kernel"])
    close([result.estimate, result.bias_corrected.estimate], entry["estimates"])
    close([result.se, result.bias_corrected.se], entry["se"])
    close([result.first_stage.estimate, result.first_stage.se], entry["first_stage"])
    assert result.n == sum(spec["n_left_right"])
    ((lower, upper),) = result.weak_iv_set()
    assert lower < result.estimate < upper


@pytest.mark.parametrize("option", ["covariates", "weights", "cluster"])
def test_rdrobust(option):
    frame, widths = smooth(3000), [0.6, 0.6 if option == "cluster" else 0.4]
    ours, theirs = {
        "covariates": (["x"], {"covs": frame[["x"]], "vce": "hc0"}),
        "weights": ("w", {"weights": frame.w, "vce": "hc0"}),
        "cluster": ("g", {"cluster": frame.g, "vce": "cr1"}),
    }[option]
    expected = rdrobust(
        frame.y, frame.r, fuzzy=frame.d, h=widths, b=widths, masspoints="off", **theirs
    )
    result = iv.fuzzy_rd(frame, **ROLES, cutoff=0, bandwidth=widths, **{option: ours})
    side = result.n / 2  # rdrobust always applies CR1's factor, to each side
    factors = (
        np.sqrt(40 / 39 * (side - 1) / (side - np.array([2, 3]))) if option == "cluster" else 1
    )
    close([result.estimate, result.bias_corrected.estimate], expected.coef.iloc[:2, 0])
    close(np.multiply([result.se, result.bias_corrected.se], factors), expected.se.iloc[[0, 2], 0])


def test_a_sharp_design():
    frame = smooth(3000).assign(d=lambda f: f.r >= 0)
    expected = rdrobust(frame.y, frame.r, h=0.5, b=0.5, vce="hc0")
    result = iv.fuzzy_rd(frame, **ROLES, cutoff=0, bandwidth=0.5)
    close(
        [result.estimate, result.se, result.bias_corrected.se],
        [expected.coef.iloc[0, 0], *expected.se.iloc[[0, 2], 0]],
    )
    close(result.weak_iv_set(), expected.ci.iloc[:1])
    assert result.first_stage.f_statistic == np.inf


def test_the_bandwidth_approaches_the_optimum():
    errors = []
    for n in 2000, 400_000:
        variances = 2 * 1.25 + 0.2 * 0.8 + 0.7 * 0.3
        best = 3.4375 * (variances / (0.5 * 12**2 * n)) ** 0.2
        found = [iv.fuzzy_rd(smooth(n, seed), **ROLES, cutoff=0).bandwidth[0] for seed in range(4)]
        errors.append(np.abs(np.divide(found, best) - 1).mean())
    assert errors[1] < 0.04 and errors[1] < errors[0]


@pytest.mark.parametrize("stored", [np.float64, np.float32])
def test_rounded_readings_on_the_edges_are_kept(stored):
    frame = mest.datasets.a1c(30_000)
    tenths = (frame.a1c * 10).round().astype(int)
    near = frame[tenths.between(61, 68)]
    u, right = near.a1c - 6.5, 1.0 * (tenths[near.index] >= 65)
    expected = IV2SLS(
        near.followup_a1c, np.column_stack([u**0, u, u * right]), near.diagnosed, right
    ).fit()
    shifted = frame.assign(a1c=(frame.a1c + 0.1).astype(stored))  # 6.6 is not exact in binary
    result = iv.fuzzy_rd(shifted, **A1C | {"cutoff": 6.6}, bandwidth=(0.4, 0.3), kernel="uniform")
    assert result.n == len(near)
    close(
        [result.estimate, result.se], [expected.params.iloc[-1], expected.std_errors.iloc[-1]], 1e-5
    )
    counts = result.histogram()
    assert counts[6.65] == (tenths == 65).sum() and counts[6.55] == (tenths == 64).sum()


def test_too_few_values_name_the_side():
    frame = mest.datasets.a1c(20_000)
    for widths, side in ((0.1, 1), "left"), ((1, 0.05), "right"):
        with pytest.raises(mest.InputError, match=f"1 distinct.*on the {side}"):
            iv.fuzzy_rd(frame, **A1C, bandwidth=widths, kernel="uniform")
    with pytest.raises(mest.InputError, match="0 distinct.*on the right"):
        iv.fuzzy_rd(frame, **A1C | {"cutoff": 65})


def test_the_checks():
    frame = smooth(3000)
    result = iv.fuzzy_rd(frame, **ROLES, cutoff=0, bandwidth=0.5, covariates=["x"])
    jump = rdrobust(frame.x, frame.r, h=0.5, vce="hc0")
    for found in result.continuity(), result.continuity(["x"]):
        close([*found.estimate, *found.se], [jump.coef.iloc[0, 0], jump.se.iloc[0, 0]])
    path = result.bandwidth_path([1e-9, 1, 2])
    wider = iv.fuzzy_rd(frame, **ROLES, cutoff=0, bandwidth=1.0, covariates=["x"])
    close(path["estimate"], [np.nan, result.estimate, wider.estimate])
    assert "distinct" in path["problem"].iloc[0]
    scaled = iv.fuzzy_rd(
        frame.assign(r=1e6 * frame.r + 5e6), **ROLES, cutoff=5e6, bandwidth=5e5, covariates=["x"]
    )
    same(scaled, result)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("uptake", [1, 0.7])
def test_a_side_on_which_nobody_is_treated(seed, uptake):
    random = np.random.default_rng(seed)
    r = random.normal(6.3, 0.7, 2000).round(1)
    d = (r >= 6.5) & (random.random(2000) < uptake)
    frame = pd.DataFrame({"r": r, "d": d, "y": d + r + random.normal(size=2000)})
    result = iv.fuzzy_rd(frame, **ROLES, cutoff=6.5, bandwidth=0.5)
    near = frame[np.abs(r - 6.5).round(1) < 0.5]
    u, right = near.r - 6.5, 1.0 * (near.r >= 6.5)
    sides, kernel = np.column_stack([u**0, u, u * right]), (1 - 2 * u.abs()).to_numpy()
    instruments = np.column_stack([sides, right]).T * kernel
    close(
        result.estimate,
        np.linalg.solve(instruments @ np.column_stack([sides, near.d]), instruments @ near.y)[-1],
    )


def test_a_level_found_only_outside_the_bandwidth():
    frame = smooth(3000).assign(
        site=lambda f: np.where(f.r > 0.9, "clinic", np.where(f.x > 0, "a", "b"))
    )
    options = ROLES | {"cutoff": 0, "bandwidth": 0.5, "covariates": ["site"]}
    with pytest.warns(mest.MestWarning, match="clinic.*within the bandwidth"):
        same(iv.fuzzy_rd(frame, **options), iv.fuzzy_rd(frame[frame.r < 0.8], **options))
