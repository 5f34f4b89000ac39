"""Designs on which the plain interval misleads. Their coverage is in benchmarks/coverage."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

import mest
from benchmarks.coverage import designs
from mest import iv
from tests.support import ROLES, close, numpy_iv, same, trial


def drawn(design, *settings):
    return design(np.random.default_rng(0), *settings)


def said(analysis, *arguments, **options):
    with pytest.warns(mest.MestWarning) as caught:
        analysis(*arguments, **options)
    return " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize(
    "learner", [None, mest.learners.Stack([mest.learners.GLM(), LinearRegression()])]
)
def test_counts_are_dealt_to_the_folds_as_their_rows_would_be(learner, tmp_path):
    cells = drawn(designs.cells, 3000)
    options = ROLES | {"covariates": ["x1", "x2"], "learner": learner, "folds": 3}
    counted = iv.dr_late(cells, **options, freq_weights="n")
    repeated = iv.dr_late(cells.loc[cells.index.repeat(cells.n)], **options)
    close(
        [counted.estimate, counted.se],
        [repeated.estimate, repeated.se],
        1e-8 if learner is None else 5e-3,
    )
    assert counted.influence().index.equals(cells.index)
    close(
        counted.predictions,
        repeated.predictions.groupby(level=0).mean(),
        0,
        1e-8 if learner is None else 5e-3,
    )
    if learner is None:
        cells.to_parquet(tmp_path / "cells.parquet")
        same(iv.dr_late(mest.scan(tmp_path, batch_rows=10), **options, freq_weights="n"), counted)


def test_follow_ups_of_repeated_splits_of_counts():
    frame = trial().assign(n=np.arange(600) % 3 + 1)
    result = iv.dr_late(
        frame, **ROLES, covariates=["running"], freq_weights="n", repeats=2, folds=2
    )
    assert result.conditional(learner=LinearRegression()).effects.index.equals(frame.index)
    density = result.density("running", at=[0.0], bandwidth=0.3)
    kernel = np.exp(-((frame.running / 0.3) ** 2) / 2) / (0.3 * np.sqrt(2 * np.pi))
    close(density[0.0, "sample"].estimate, np.average(kernel, weights=frame.n))


@pytest.mark.filterwarnings("ignore:Some rare")
@pytest.mark.parametrize("spelling", ["category", "by hand", "absorbed"])
def test_surgeons_in_hospitals(spelling):
    frame = drawn(designs.preferences)
    frame = frame[frame.hospital.cat.codes < 32].astype({"hospital": str})
    dummies = pd.get_dummies(frame.hospital, drop_first=True)
    options = (
        ROLES
        | {
            "category": {"covariates": ["hospital"]},
            "by hand": {"covariates": list(dummies)},
            "absorbed": {"absorb": "hospital"},
        }[spelling]
    )
    frame = frame.join(dummies)
    with pytest.warns(mest.MestWarning, match="only a few clusters of 'surgeon'.*Cluster by"):
        result = iv.dr_late(frame, **options, cluster="surgeon", folds=3)
    assert "folds that split clusters within the levels of" in result.method
    # With effects alone it is the Wald ratio of the hospitals' own differences.
    arms = frame.groupby(["z", "hospital"])[["y", "d"]].mean()
    top, bottom = frame.groupby("hospital").size() @ (arms.loc[1] - arms.loc[0])
    assert abs(result.estimate - top / bottom) < 0.15 * result.se and result.n_clipped == 0
    assert "only a few clusters" in said(iv.tsls, frame, **options, cluster="surgeon")
    iv.tsls(frame, **options, cluster="hospital")
    # An instrument that goes by patient loses nothing to the hospitals' effects.
    iv.tsls(
        frame.assign(
            z=frame.d
            - frame.groupby("surgeon").d.transform("mean")
            + np.random.default_rng(0).normal(size=len(frame))
        ),
        **options,
        cluster="surgeon",
    )


def test_the_effective_number_of_clusters_is_that_of_the_design():
    frame = drawn(designs.clustered, 40, 3, 0.0)
    # Three encouraged clusters each have a part (1/3)^2 of the variance, and 37 others (1/37)^2.
    parts = np.array([3**-2] * 3 + [37**-2] * 37)
    for correction in "hc0", "jackknife":
        message = said(iv.tsls, frame, **ROLES, cluster="g", correction=correction)
        found = float(message.split("effectively ")[1].split()[0])
        close(found, parts.sum() ** 2 / (parts**2).sum(), 0.1)
        assert "no remedy" in message
    assert "no remedy" in said(mest.fit, mest.equations.glm("y", ["z"]), frame, cluster="g")


@pytest.mark.parametrize("estimator", [iv.tsls, iv.weighted_late, iv.dr_late])
def test_unequal_clusters_point_to_the_jackknife_and_equal_ones_do_not(estimator):
    unequal, equal = (drawn(designs.clustered, 40, 20, spread) for spread in (0.8, 0.0))
    assert "correction='jackknife'" in said(estimator, unequal, **ROLES, cluster="g")
    assert estimator(unequal, **ROLES, cluster="g", correction="jackknife").df == 39
    estimator(equal, **ROLES, cluster="g")


def test_a_dominant_row_or_cluster_is_named(tmp_path):
    frame = trial()
    frame.loc["r17", "y"] += 60
    residual = frame.y - numpy_iv(frame)[0] * frame.d
    squares = ((frame.z - frame.z.mean()) * (residual - residual.mean())) ** 2
    share = f"holds {squares.max() / squares.sum():.0%}"
    for estimator in iv.tsls, iv.weighted_late:
        assert f"One row, 'r17', {share}" in said(estimator, frame, **ROLES)
    for estimator in iv.dr_late, iv.synthetic_cace:
        assert "One row, 'r17'" in said(estimator, frame, **ROLES)
    assert "'r17'" in said(iv.profile, frame, treatment="d", instrument="z", describe=["y"])
    frame.to_parquet(tmp_path / "rows.parquet")
    files, named = mest.scan(tmp_path, batch_rows=10), f"One cluster, {frame.g['r17']} of 'g'"
    assert f"number 18 of those used, {share}" in said(iv.tsls, files, **ROLES)
    assert all(named in said(iv.tsls, data, **ROLES, cluster="g") for data in (frame, files))


def test_the_401k_data_needs_a_spline_in_income():
    frame = mest.datasets.load("401k")
    roles = {"outcome": "nettfa", "treatment": "p401k", "instrument": "e401k"}
    others = "age + I(age**2) + marr + fsize"
    message = said(iv.dr_late, frame, **roles, covariates=f"inc + {others}")
    assert "badly calibrated" in message and "One row" in message
    iv.dr_late(frame, **roles, covariates=f"bs(inc, df=5) + {others}")


def test_printing_shows_a_weak_instrument_set_that_differs():
    card = mest.datasets.load("card")
    roles = {"outcome": "lwage", "treatment": "educ", "instrument": "nearc4"}
    result = iv.tsls(card, **roles, covariates="exper + expersq + black + south + smsa")
    assert result.first_stage.f_statistic > 10 and str(result.weak_iv_set()) in str(result)
    assert "weak-instrument set" not in str(iv.tsls(drawn(designs.confounded), **ROLES))


def test_matching_takes_the_closest_pairs_and_leaves_no_gap():
    frame = drawn(designs.confounded, 4000, 1.0)
    options = ROLES | {"covariates": ["x"]}
    assert abs(iv.matched_late(frame, **options).balance().smd_after["instrument", "x"]) < 0.01
    assert "still differ" in said(iv.matched_late, frame, **options, algorithm="exact")
