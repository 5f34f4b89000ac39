"""Compliers' means and their ratio, against Abadie's formulas and a hand-made delta method."""

import pickle
from functools import partial

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS

import mest
from mest import iv
from tests.support import ROLES, close, same, trial

F = trial(1500).assign(y=lambda f: 1.0 * (f.y > f.y.median()))
X = {"covariates": ["income", "region"]}
ESTIMATORS = {
    "wald": iv.tsls,
    "ipw": partial(iv.weighted_late, **X, weighting="ipw"),
    "augmented": partial(iv.weighted_late, **X, augment="both"),
    "outcome": partial(iv.weighted_late, **X, augment="outcome"),
    "matched": partial(iv.matched_late, **X, caliper=0.05),
    "dr": partial(iv.dr_late, **X),
    "stacked": partial(iv.dr_late, **X, folds=1),
}


def test_the_wald_means_are_two_regressions_and_the_ratio_is_theirs():
    fits = [IV2SLS(F.y * d, np.ones(len(F)), d, F.z).fit() for d in (F.d, 1 - F.d)]
    effect = iv.tsls(F, **ROLES)
    means = effect.complier_means
    assert list(means.labels) == ["treated", "untreated"]
    close(means.estimate, [fit.params.iloc[1] for fit in fits])
    close(means.se, [fit.std_errors.iloc[1] for fit in fits])
    z = F.z - F.z.mean()
    logs = [z * fit.resids / (z @ (F.y * d)) for fit, d in zip(fits, (F.d, 1 - F.d), strict=True)]
    ratio, se = np.divide(*means.estimate), np.linalg.norm(logs[0] - logs[1])
    row = effect.risk_ratio(0.9).iloc[0]
    close(
        row[["estimate", "lower", "upper"]], ratio * np.exp(np.array([0, -1, 1]) * 1.644853627 * se)
    )
    close(row["se"], ratio * se, 1e-6)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_they_differ_by_the_effect_and_the_treated_one_is_the_effect_on_y_times_d(name):
    effect = ESTIMATORS[name](F, **ROLES, cluster="g")
    means = pickle.loads(pickle.dumps(effect)).complier_means
    same(means.linear([1, -1], ["d"]).take(0), effect)
    if name != "matched":  # whose ties go by the outcome
        same(means["treated"], ESTIMATORS[name](F.assign(y=F.y * F.d), **ROLES, cluster="g"))


def test_they_move_with_the_origin_of_the_outcome():
    here, there = (iv.dr_late(trial().eval(f"y = y + {c}"), **ROLES, **X) for c in (0, 1000))
    same(there.complier_means.linear(np.eye(2), plus=-1000), here.complier_means, 1e-6)


def test_an_impossible_risk_warns_and_has_no_ratio():
    effect = iv.tsls(F.assign(y=F.z * (1 - F.d)), **ROLES)
    doubt = pytest.warns(mest.MestWarning, match="untreated compliers' risk is -.*in doubt")
    with doubt, pytest.raises(mest.InputError, match="two risks above zero"):
        effect.risk_ratio()
    with pytest.raises(mest.InputError, match="weighted_late"):
        iv.tsls(F, **ROLES, **X).risk_ratio()


def test_a_transformed_summary_keeps_its_test():
    peer = sm.Logit(F.d, sm.add_constant(F.z)).fit(cov_type="HC0", disp=0)
    fit = mest.fit(mest.equations.glm("d", ["z"], family="binomial"), F)
    odds, inverse = fit.summary(transform=np.exp), fit.summary(transform=lambda b: np.exp(-b))
    close(odds[["lower", "upper"]], np.exp(peer.conf_int()))
    close(inverse[["upper", "lower"]], np.exp(-peer.conf_int()))
    close(odds[["estimate", "p_value"]].T, [np.exp(peer.params), peer.pvalues], 1e-6)
    with pytest.raises(mest.InputError, match="monotone"):
        fit.summary(transform=lambda b: (b - fit.estimate[1]) ** 2)


def test_a_ratio_of_an_outcome_coded_1_and_2_warns():
    effect = iv.tsls(F.assign(y=1 + (F.y > F.y.median())), **ROLES)
    with pytest.warns(mest.MestWarning, match="ratio of means and not of risks"):
        effect.risk_ratio()
