"""Designs that leave a statistic undefined, and what is said of them."""

import datetime
import json
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IVGMM

import mest
from mest import equations as eq
from mest import iv
from mest.cli import main
from tests.support import ROLES, close, numpy_iv, same, trial

F = trial(900).reset_index(drop=True)
CUT = {"outcome": "y", "treatment": "above", "running": "running", "cutoff": 0.0, "bandwidth": 0.9}
BINARY = [iv.tsls, iv.weighted_late, iv.dr_late, partial(iv.dr_late, folds=1), iv.matched_late]


@pytest.mark.parametrize("covariates", [None, ["running"], "C(year) + running + income"])
@pytest.mark.parametrize("correction", ["hc0", "hc3"])
@pytest.mark.filterwarnings("ignore:.*has only 10 clusters")
def test_instruments_that_are_the_clusters_have_no_f(covariates, correction):
    frame = F.assign(judge=F.g % 10)
    dummies = pd.get_dummies(frame.judge, prefix="j", drop_first=True)
    design = ROLES | {"instrument": list(dummies), "covariates": covariates}
    with pytest.warns(mest.MestWarning, match="F is undefined"):
        result = iv.tsls(frame.join(dummies), **design, cluster="judge", correction=correction)
    assert np.isnan(result.first_stage.f_statistic) and result.first_stage.weak
    assert "F is undefined" in str(result) and np.isfinite(result.se)


@pytest.mark.parametrize("estimator", [iv.tsls, iv.weighted_late, iv.matched_late])
@pytest.mark.filterwarnings("ignore:.*has only 2 clusters")
def test_arms_that_are_the_clusters_have_no_standard_error(estimator):
    with pytest.warns(mest.MestWarning) as caught:
        result = estimator(F.assign(site=F.z), **ROLES, cluster="site")
    said = " ".join(str(warning.message) for warning in caught)
    assert "'d' is zero but for rounding" in said and "F is undefined" in said
    assert np.isnan([result.se, result.summary().p_value.iloc[0]]).all() and result.first_stage.weak
    with pytest.raises(mest.IdentificationError):
        result.weak_iv_set()


def test_a_clusters_own_mean_has_no_standard_error_but_its_neighbours_keep_theirs():
    frame = pd.get_dummies(F.g, prefix="g", drop_first=True).assign(y=F.y)
    model = mest.stack(means=eq.glm("y", list(frame)[:-1]), overall=eq.mean("y"))
    with pytest.warns(mest.MestWarning, match=r"means\[Intercept\].*zero but for rounding"):
        fit = mest.fit(model, frame, cluster=F.g)
    assert np.isnan(fit.se["means"]).all()
    close(fit.se["overall"], np.linalg.norm((F.y - F.y.mean()).groupby(F.g).sum()) / len(F), 1e-9)
    with pytest.raises(mest.IdentificationError, match="no test"):
        fit.test("means[g_3]")
    assert np.isnan(fit["means[g_3]"].bootstrap(50, method="multiplier").se)


@pytest.mark.parametrize("cluster", [None, "g"])
@pytest.mark.parametrize(
    "run",
    [
        lambda f, **o: iv.tsls(
            f.assign(y=0.3 * f.d + f.running), **ROLES, covariates="running", **o
        ),
        lambda f, **o: iv.weighted_late(f.assign(y=0.3 * f.d), **ROLES, covariates="running", **o),
        lambda f, **o: iv.fuzzy_rd(f.assign(y=0.3 * f.above + f.running), **CUT, **o),
        lambda f, **o: mest.fit(eq.glm("y", ["d"]), f.assign(y=0.1 + 0.3 * f.d), **o),
    ],
    ids=["tsls", "weighted", "rd", "fit"],
)
def test_an_exact_fit_gives_its_estimate_and_no_standard_error(run, cluster):
    with pytest.warns(mest.MestWarning, match="fits every row exactly"):
        result = run(F, cluster=cluster)
    close(np.ravel(result.estimate)[-1], 0.3, 1e-10)
    assert np.isnan(result.se).all()


@pytest.mark.parametrize("cluster", [None, "g"])
def test_full_compliance_is_still_strong(cluster):
    full = F.assign(d=F.z, above=1 * (F.running >= 0))
    results = [run(full, **ROLES, covariates=["running"], cluster=cluster) for run in BINARY[:4]]
    for result in [*results, iv.fuzzy_rd(full, **CUT, cluster=cluster)]:
        assert result.first_stage.f_statistic == np.inf and result.se > 0.01


def test_a_first_stage_that_is_only_rounding_is_refused():
    balanced = pd.DataFrame(
        {"z": [-0.1, -0.1, 0.1, 0.1] * 50, "d": [-0.3, 0.3] * 100, "y": F.y[:200]}
    )
    for run in [
        lambda: iv.tsls(balanced, **ROLES),
        lambda: iv.weighted_late(balanced.assign(z=balanced.z > 0, d=balanced.d > 0), **ROLES),
        lambda: iv.synthetic_cace(balanced.assign(z=balanced.z > 0, d=balanced.d > 0), **ROLES),
        lambda: iv.fuzzy_rd(F.assign(above=0.1 + 0.7 * F.running), **CUT),
    ]:
        with pytest.raises(mest.IdentificationError, match="first stage is zero"):
            run()


def two_step_by_hand(frame, covariates, cluster):
    x = np.column_stack([np.ones(len(frame)), covariates]).astype(float)
    values = frame[["y", "d", "z", "running"]].to_numpy(float)
    y, d, *z = (values - x @ np.linalg.lstsq(x, values, rcond=None)[0]).T
    z = np.transpose(z)

    def step(weight):
        return (d @ z @ weight @ z.T @ y) / (d @ z @ weight @ z.T @ d)

    scores = pd.DataFrame(z * (y - d * step(np.linalg.inv(z.T @ z)))[:, None])
    sums = scores.groupby(np.asarray(cluster)).sum().to_numpy()
    weight = np.linalg.inv(sums.T @ sums)
    moments = z.T @ (y - d * step(weight))
    return step(weight), moments @ weight @ moments


@pytest.mark.parametrize(
    "labels, cluster",
    [
        (F.region.mask(F.index == 0, "a lone reference"), None),
        (F.g // 2, "g // 2"),
        (F.index // 9, "g"),  # more dummies than clusters
    ],
    ids=["one row", "clusters", "many"],
)
@pytest.mark.filterwarnings("ignore:The variance of")
def test_j_and_gmm_partial_the_covariates_out(labels, cluster):
    frame = F.assign(y=F.y - F.above - F.running, site=np.asarray(labels).astype(str))
    by = None if cluster is None else frame.eval(cluster)
    dummies = pd.get_dummies(frame.site, prefix="s", drop_first=True)
    effect, j = two_step_by_hand(frame, dummies, frame.index if by is None else by)
    design = ROLES | {"instrument": ["z", "running"], "covariates": "site", "cluster": by}
    close(iv.tsls(frame, **design, method="gmm").estimate, effect, 1e-7)
    close(iv.tsls(frame, **design).j_test.statistic, j, 1e-7)
    if len(dummies.columns) < 60:
        block = eq.linear_iv("y", "d", ["z", "running"], list(dummies))
        close(mest.gmm(block, frame.join(dummies), cluster=by).j_test.statistic, j, 1e-7)


@pytest.mark.filterwarnings("ignore:The instrument is weak")
def test_a_row_with_its_own_dummy_leaves_j_as_if_it_were_dropped():
    card = mest.datasets.load("card").assign(lone=lambda f: f.index == 4)
    design = {"outcome": "lwage", "treatment": "educ", "instrument": ["nearc2", "nearc4"]}
    rest = card[~card.lone].assign(const=1.0)
    theirs = IVGMM(
        rest.lwage, rest[["const", "exper"]], rest.educ, rest[design["instrument"]]
    ).fit()
    close(iv.tsls(card, **design, covariates="exper + lone").j_test.statistic, theirs.j_stat.stat)


@pytest.mark.filterwarnings("ignore::mest.MestWarning")
def test_the_command_line_gives_the_estimate_when_there_is_no_set(tmp_path, capsys):
    F.assign(site=F.z).to_csv(tmp_path / "a.csv", index=False)
    roles = ["--outcome", "y", "--treatment", "d", "--instrument", "z", "--cluster", "site"]
    report = ["--json", "--report", str(tmp_path / "r.html")]
    assert main(["analyze", str(tmp_path / "a.csv"), *roles, *report]) == 0
    found = json.loads(capsys.readouterr().out)["tsls"]
    close(found["estimate"], numpy_iv(F)[0])
    assert found["se"] is found["weak_iv_set"] is None


NAMED = F.assign(site=(F.g // 2).astype(str), state=(F.g // 20).astype(str), beds=F.g // 2 * 1.5)


@pytest.mark.parametrize("estimator", [*BINARY, iv.synthetic_cace])
@pytest.mark.parametrize(
    "covariates, rest, words",
    [
        (["site", "state"], ["site"], r"'state\[1\]', 'state\[2\]': it is determined by 'site'"),
        (
            "C(site) + running + beds",
            "C(site) + running",
            "'beds': it is constant within each level of 'site'",
        ),
    ],
)
def test_a_nested_covariate_is_left_out_and_named(estimator, covariates, rest, words):
    with pytest.warns(mest.MestWarning) as caught:
        result = estimator(NAMED, **ROLES, covariates=covariates)
        same(result, estimator(NAMED, **ROLES, covariates=rest))
    assert re.search(f"^Left out the covariate {words}", str(caught[0].message))


@pytest.mark.parametrize("estimator", BINARY)
@pytest.mark.parametrize("key, role", [("z", "instrument"), ("d", "treatment")])
def test_a_role_that_the_covariates_absorb_is_named(estimator, key, role):
    with pytest.raises(
        mest.IdentificationError, match=f"{role} '{key}' is constant within.*'site'"
    ):
        estimator(NAMED.assign(**{key: F.g // 2 % 2}), **ROLES, covariates=["running", "site"])


def test_the_dummy_trap_among_instruments_and_in_a_users_psi():
    dummies = pd.get_dummies(F.g // 4, prefix="judge")
    with pytest.warns(mest.MestWarning) as caught:
        result = iv.tsls(F.join(dummies), **ROLES | {"instrument": list(dummies)})
    assert re.search(r"instrument 'judge_14'.*judge_\*", str(caught[0].message))
    close(result.estimate, numpy_iv(F.assign(z=F.d.groupby(F.g // 4).transform("mean")))[0])
    with pytest.raises(mest.IdentificationError, match=r"'senior'.*judge_\*' \(\d+ of them\)"):
        mest.fit(
            eq.glm("y", [*list(dummies)[1:], "senior"]), F.join(dummies).assign(senior=F.g > 7)
        )


@pytest.mark.parametrize(
    "estimator",
    [iv.weighted_late, iv.matched_late, partial(iv.dr_late, folds=1), iv.dr_late],
)
def test_no_overlap_says_to_drop_the_rows_and_keep_the_confounder(estimator):
    north = F.region == "north"
    with pytest.raises(mest.ConvergenceError, match=rf"'z' is 0 in all {north.sum()} rows.*north"):
        estimator(F.assign(z=F.z.mask(north, 0)), **ROLES, covariates=["region"])
    with pytest.raises(mest.ConvergenceError, match="'running' predicts 'z'.*keep the covariate"):
        estimator(F.assign(z=F.running > 0), **ROLES, covariates=["running"])


@pytest.mark.parametrize(
    "cutoff, bandwidth, zone",
    [
        ("2010-01-01", "180 days", None),
        (datetime.date(2010, 1, 1), datetime.timedelta(180), None),
        (np.datetime64("2010-01-01"), (np.timedelta64(180, "D"), 180), None),
        (pd.Timestamp("2010-01-01"), pd.Timedelta(days=180), "Asia/Tokyo"),
    ],
)
def test_a_cutoff_may_be_a_date(cutoff, bandwidth, zone):
    days = np.floor(F.running * 200)
    born = (pd.Timestamp("2010-01-01") + pd.to_timedelta(days, "D")).dt.tz_localize(zone)
    dated = CUT | {"cutoff": cutoff, "bandwidth": bandwidth}
    result = iv.fuzzy_rd(F.assign(running=born), **dated)
    same(result, iv.fuzzy_rd(F.assign(running=days), **CUT | {"bandwidth": 180}))
    assert "running = 2010-01-01." in result.estimand
    with pytest.raises(mest.InputError, match="'running' holds none"):
        iv.fuzzy_rd(F, **dated)
