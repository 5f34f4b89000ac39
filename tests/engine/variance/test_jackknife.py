"""`correction="jackknife"`: hc3's variance with t and F references."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import mest
from mest import iv
from tests.support import ROLES, close, least_squares, regression_data, trial

DATA = regression_data() | {"few": np.arange(400) % 8}


def fitted(correction="jackknife", **options):
    return mest.fit(least_squares, DATA, np.zeros(3), correction=correction, **options)


def test_it_is_the_spread_of_refits_without_each_cluster():
    x, y, few = DATA["x"], DATA["y"], DATA["few"]
    whole = sm.OLS(y, x).fit().params
    shifts = np.array([sm.OLS(y[few != g], x[few != g]).fit().params - whole for g in range(8)])
    cov, fit = shifts.T @ shifts, fitted(cluster="few")
    errors = np.sqrt(np.diag(cov))
    assert fit.df == 7 and "t(7)" in str(fit)
    close(fit.summary().upper, whole + stats.t.ppf(0.975, 7) * errors)
    close(fit.summary().p_value, 2 * stats.t.sf(np.abs(whole / errors), 7))
    f = whole[1:] @ np.linalg.solve(cov[1:, 1:], whole[1:]) / 2
    test = fit.test(lambda theta: theta[1:])
    close([test.statistic, test.p_value], [f, stats.f.sf(f, 2, 7)])
    assert str(test).startswith("F(2, 7)")


def test_the_degrees_of_freedom_follow_everything_derived():
    fit = fitted(cluster="few")
    ratio = fit.derive(lambda theta: theta[1] / theta[0])
    assert ratio.df == fit.take([0, 1]).df == 7
    ((lower, _),) = fit.fieller(lambda theta: theta[1], lambda theta: theta[0])
    close(fit.test(lambda theta: theta[1] - lower * theta[0]).p_value, 0.05)
    edge = np.full(3, fit.bands().attrs["critical_value"])
    shape = fit.cov.to_numpy() / np.outer(fit.se, fit.se)
    close(stats.multivariate_t(shape=shape, df=7, seed=0).cdf(edge, lower_limit=-edge), 0.95, 0.005)
    assert fitted().df == 399 and fitted(cluster=["g", "h"]).df == 34
    assert fitted("hc3").df == fitted().bootstrap(20, method="multiplier").df == np.inf


def test_the_weak_instrument_set_ends_where_the_reduced_form_test_does():
    frame = trial().assign(few=lambda f: f.g % 9)
    options = ROLES | {"cluster": "few", "correction": "jackknife"}
    for end in iv.tsls(frame, **options).weak_iv_set()[0]:
        left = frame.assign(y=frame.y - end * frame.d)
        block = mest.equations.glm("y", ["z"])
        reduced = mest.fit(block, left, cluster="few", correction="jackknife")
        close(reduced.summary().p_value["z"], 0.05)


@pytest.mark.usefixtures("small_heap")
def test_a_simulation_judges_it_by_its_own_interval():
    def mean(data):
        return mest.fit(lambda theta, row: row["y"] - theta, data, 0.0, correction="jackknife")

    study = mest.simulate(lambda random: {"y": random.normal(size=4)}, mean, reps=40, truth=0.0)
    scores = (study.estimates / study.standard_errors).abs().to_numpy()
    close(study.summary().coverage, [(scores < stats.t.ppf(0.975, 3)).mean()])
    assert (scores < 1.96).mean() < study.summary().coverage.iloc[0]


def test_it_refuses_what_hc3_does():
    with pytest.raises(mest.InputError, match="lags= cannot be combined"):
        fitted(lags=2)
