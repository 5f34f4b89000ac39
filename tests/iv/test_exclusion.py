"""Data-driven exclusion, and planning."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression

import mest
from mest import iv
from mest.iv.exclusion.scoring import effective_sizes
from tests.support import ROLES, close, same

X = [f"x{j}" for j in range(1, 6)]
DATA = mest.datasets.exclusion(confounded=True).assign(fold=np.arange(2000) % 2)
DATA.index = DATA.index * 10
OPTIONS = ROLES | {"predictors": X, "folds": "fold"}


def test_the_default_finds_the_compliers():
    result = iv.exclude_noncompliers(DATA, **OPTIONS)
    assert result.kept.index.equals(DATA.index) and (result.kept == DATA.complier).mean() > 0.85
    same(result, iv.tsls(DATA[result.kept], **ROLES))
    same(result.on_full, iv.tsls(DATA, **ROLES))
    arms = DATA[result.kept].groupby("z").d.mean()
    close(result.n_eff, result.kept.sum() * (arms[1] - arms[0]) ** 2)
    table = result.comparison(0.25)
    assert table.loc["kept", "power"] > table.loc["full", "power"] + 0.1
    close(result.describe()["excluded"], DATA.loc[~result.kept, X].mean())
    assert "compliers who were kept" in result.estimand
    voted = pickle.loads(pickle.dumps(result)).predict(DATA[X].iloc[::-1])
    assert (voted.sort_index() == DATA.complier).mean() > 0.85


def test_a_rows_own_treatment_and_outcome_cannot_decide_whether_it_is_kept():
    own = DATA.fold == 0
    changed = DATA.assign(
        d=DATA.d.where(~own, DATA.z * (DATA.x1 < 0)), y=DATA.y.where(~own, -DATA.y)
    )
    before, after = (iv.exclude_noncompliers(frame, **OPTIONS) for frame in (DATA, changed))
    assert before.kept[own].equals(after.kept[own]) and before.scores[own].equals(after.scores[own])
    assert not before.kept[~own].equals(after.kept[~own])


def test_soft_weighting():
    result = iv.exclude_noncompliers(DATA, **OPTIONS, weighting="soft", learner=LinearRegression())
    same(result, iv.tsls(DATA, **ROLES, weights=result.scores.clip(lower=0)))


def test_a_causal_forest_is_accepted():
    from econml.grf import CausalForest

    result = iv.exclude_noncompliers(
        DATA, **OPTIONS, learner=CausalForest(24, max_depth=4, n_jobs=1)
    )
    assert DATA.complier[result.kept].mean() > 0.6


def test_effective_sizes_are_adjusted_and_give_defiers_nothing():
    random = np.random.default_rng(0)
    x, scores = random.normal(size=(2, 900))
    z = 1.0 * (x + random.normal(size=900) > 0)
    d, ones = 1.0 * (x + z * (scores > 0) + random.normal(size=900) > 0), np.ones(900)
    grid, columns = np.array([-np.inf, 0, 1, 9]), {"x": np.column_stack([ones, x]), "z": z}
    columns |= {"weight": ones, "count": ones}
    expected = [
        kept.sum() * sm.OLS(d[kept], np.column_stack([z, ones, x])[kept]).fit().params[0] ** 2
        for kept in scores >= grid[:3, None]
    ]
    close(effective_sizes(columns | {"d": d}, scores, grid), [*expected, 0])
    assert not effective_sizes(columns | {"d": 1 - d}, scores, grid).any()


def test_at_a_cutoff_it_finds_the_guideline():
    frame = mest.datasets.a1c(60_000)
    design = {"outcome": "followup_a1c", "treatment": "diagnosed", "running": "a1c", "cutoff": 6.5}
    design |= {"bandwidth": (0.4, 0.3), "kernel": "uniform"}
    result = iv.exclude_noncompliers(frame, **design, predictors=["date", "age", "insurance"])
    same(result, iv.fuzzy_rd(frame[result.kept], **design))
    assert (frame.date[result.kept] >= "2010").mean() > 0.9 and result.se < result.on_full.se
    assert abs(result.estimate + 0.5) < 3 * result.se
    close(result.n_eff, result.n * result.on_kept.first_stage.estimate**2)


def test_planning():
    close(iv.power(-0.5, np.array([0.1698, 0.1316])), [0.838, 0.967], atol=5e-4)
    assert iv.effective_sample_size(2000, 0.5) == 500
    needed = iv.required_sample_size(0.25, 0.2, 2000, power=0.9)
    assert (
        iv.power(0.25, 0.2 * (2000 / needed) ** 0.5)
        >= 0.9
        > iv.power(0.25, 0.2 * (2000 / (needed - 1)) ** 0.5)
    )
    with pytest.raises(mest.InputError, match="positive standard error"):
        iv.power(1, 0)


def test_a_covariate_that_is_constant_among_those_kept():
    frame = DATA.assign(group=DATA.complier)
    with pytest.warns(mest.MestWarning, match="'group'.*the rows kept"):
        result = iv.exclude_noncompliers(
            frame, **ROLES, covariates=["group"], learner=LinearRegression()
        )
    same(result, iv.tsls(frame[frame.complier], **ROLES))
