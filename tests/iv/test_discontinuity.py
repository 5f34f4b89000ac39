"""Fuzzy regression discontinuity against rdrobust."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from rdrobust import rdrobust, rdrobust_RDsenate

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


def test_imbens_and_kalyanaramans_bandwidth_approaches_the_optimum():
    errors = []
    for n in 2000, 400_000:
        variances = 2 * 1.25 + 0.2 * 0.8 + 0.7 * 0.3
        best = 3.4375 * (variances / (0.5 * 12**2 * n)) ** 0.2
        found = [
            iv.fuzzy_rd(smooth(n, seed), **ROLES, cutoff=0, bandwidth="ik").bandwidth[0]
            for seed in range(4)
        ]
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


def senate():
    frame = rdrobust_RDsenate().reset_index().dropna(subset=["vote", "demvoteshlag1"])
    return frame.assign(y=frame.vote, r=frame.margin, d=frame.margin >= 0)


def veterans():
    names = {"home_ownership": "y", "vet_wwko": "d", "qob_minus_kw": "r"}
    return mest.datasets.load("mortgages").rename(columns=names)


def pensions():
    """Eligibility by income has no real cutoff, but the rule needs none."""
    frame = mest.datasets.load("401k")
    return frame.assign(y=frame.p401k, r=frame.inc - 30, d=frame.inc >= 30)


@pytest.mark.filterwarnings("ignore:The instrument is weak", "ignore:Mass points", "ignore:divide")
@pytest.mark.parametrize(
    "data, ours, theirs",
    [
        (senate, {}, {}),
        (senate, {"kernel": "epanechnikov"}, {}),
        (senate, {"kernel": "uniform"}, {}),
        (senate, {"cluster": "state"}, {"cluster": "state"}),
        (senate, {"covariates": ["demvoteshlag1"]}, {"covs": ["demvoteshlag1"]}),
        (veterans, {}, {"fuzzy": "d"}),
        (pensions, {}, {}),
    ],
)
def test_the_default_bandwidth_is_near_rdrobusts(data, ours, theirs):
    frame = data()
    result = iv.fuzzy_rd(frame, **ROLES, cutoff=0, **ours)
    columns = {option: frame[name] for option, name in theirs.items()}
    expected = rdrobust(frame.y, frame.r, kernel=ours.get("kernel", "triangular"), **columns)
    close([result.bandwidth, result.pilot_bandwidth], expected.bws, 0.15)


@pytest.mark.parametrize("kernel", ["triangular", "epanechnikov"])
def test_with_a_chosen_bandwidth_all_inference_is_robust(kernel):
    frame = smooth(3000)
    result = iv.fuzzy_rd(frame, **ROLES, cutoff=0, kernel=kernel)
    widths = {"h": result.bandwidth[0], "b": result.pilot_bandwidth[0], "kernel": kernel}
    plain, robust = (
        rdrobust(frame.y, frame.r, fuzzy=frame.d, vce=v, **widths) for v in ("hc0", "hc3")
    )
    table = result.summary().iloc[0]
    close(table[["estimate", "se"]], [plain.coef.iloc[0, 0], plain.se.iloc[0, 0]])
    close(table[["lower", "upper", "p_value"]], [*robust.ci.iloc[2], robust.pv.iloc[2, 0]])
    close(result.n_by_side, plain.N_h, 0)
    close(result.test().p_value, table.p_value)
    close(result.derive(lambda effect: 100 * effect).summary().lower, [100 * table.lower])
    assert "robust bias-corrected" in str(result)
    given = iv.fuzzy_rd(frame, **ROLES, cutoff=0, kernel=kernel, bandwidth=result.bandwidth)
    close(given.summary().iloc[0][["lower", "upper"]], plain.ci.iloc[0])


def test_exclusion_at_a_cutoff_has_the_robust_interval_of_the_rows_kept():
    frame = smooth(6000)
    options = ROLES | {"cutoff": 0, "predictors": ["x"], "learner": mest.learners.GLM()}
    result, whole = iv.exclude_noncompliers(frame, **options), iv.fuzzy_rd(frame, **ROLES, cutoff=0)
    close(result.on_full.summary(), whole.summary())
    close(result.summary().lower, result.on_kept.bias_corrected.summary().lower)
    assert result.n == result.kept.sum() and frame.r[result.kept].abs().max() < whole.bandwidth[0]


@pytest.mark.parametrize("digits", [None, 1])
def test_the_density_test_sees_sorting_and_nothing_else(digits):
    def p_value(seed, movers):
        random = np.random.default_rng(seed)
        r = random.gamma(5, 0.5, 8000) - 2
        r = r if digits is None else r.round(digits)
        r = np.where(
            (r < 0) & (r > -0.35) & (random.random(8000) < movers), -r - 0.1 * bool(digits), r
        )
        data = {"y": random.normal(size=8000), "d": r >= 0, "r": r}
        return iv.fuzzy_rd(data, **ROLES, cutoff=0, bandwidth=0.5).density_test().p_value

    from scipy.stats import kstest

    assert kstest([p_value(seed, 0.0) for seed in range(40)], "uniform").pvalue > 0.01
    assert p_value(0, 0.25) < 0.001


def test_continuity_drops_rows_that_lack_a_column():
    frame = smooth(3000).assign(later=lambda f: f.x.where(f.w < 1.3))
    result = iv.fuzzy_rd(frame, **ROLES, cutoff=0, bandwidth=0.5)
    with pytest.warns(mest.MestWarning, match="Dropped .* in 'later'"):
        found = result.continuity(["later"])
    kept = frame.dropna()
    close(found.estimate, [rdrobust(kept.x, kept.r, h=0.5).coef.iloc[0, 0]])


def test_a_far_tail_does_not_widen_the_default_bandwidth():
    random = np.random.default_rng(0)
    skewed, wild = random.lognormal(0, 3, 3000) - 1, np.append(random.uniform(-1, 1, 2999), 999)
    for r in skewed, wild:
        y = (r >= 0) + np.log(r + 1) + random.normal(0, 0.3, 3000)
        result = iv.fuzzy_rd({"y": y, "d": r >= 0, "r": r}, **ROLES, cutoff=0)
        theirs = rdrobust(y, r).ci.iloc[2]
        close(result.summary().iloc[0][["lower", "upper"]], theirs, 0, 0.1 * np.ptp(theirs))
    close(result.bandwidth[0], rdrobust(y[:-1], r[:-1]).bws.iloc[0, 0], 0.15)


@pytest.mark.filterwarnings("ignore:Do not cluster by the running variable")
def test_clustering_by_the_running_variable_does_not_hide_sorting():
    random = np.random.default_rng(0)
    r = random.integers(-50, 50, 5000)
    r = np.where((r < 0) & (r >= -5) & (random.random(5000) < 0.6), -r - 1, r)
    data = {"y": random.normal(size=5000), "d": r >= 0, "r": r}
    result = iv.fuzzy_rd(data, **ROLES, cutoff=0, bandwidth=45, cluster="r", correction="jackknife")
    assert result.density_test().p_value < 1e-10 and "chosen their side" in str(result)


def test_few_values_warn_under_the_default_rule():
    frame = smooth(3000).assign(r=lambda f: np.floor(3 * f.r))
    with pytest.warns(mest.MestWarning, match="only 3 distinct values"):
        assert iv.fuzzy_rd(frame, **ROLES, cutoff=0).n == 3000


def test_the_picture_has_intervals_and_no_line_beyond_the_data():
    frame = smooth(3000).query("r < 0.3")
    panel = iv.fuzzy_rd(frame, **ROLES, cutoff=0, bandwidth=0.6).plot("stages").axes[1]
    first = frame.y[(frame.r >= 0) & (frame.r < 0.05)]
    bars = np.array(panel.containers[0].lines[2][0].get_segments())
    close(bars[12, :, 1], first.mean() + np.array([-1, 1]) * 1.959964 * first.sem(ddof=0), 1e-3)
    assert max(line.get_xdata()[-1] for line in panel.lines) == frame.r.max()
