"""Synthetic estimation against worked examples and plain NumPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS

import mest
from benchmarks.numpy_candidates import candidates
from mest import iv
from mest.randomness import row_generator
from tests.support import ROLES, close, same, trial

SIGMA = [[1, 0.3, 0.2], [0.3, 0.4, 0.15], [0.2, 0.15, 0.3]]
X = ["x1", "x2", "x3", "x4"]
DATA = mest.datasets.synthetic_1(eta=1.0)
ARRAYS = (
    DATA.y.to_numpy(),
    DATA.d.to_numpy(bool),
    DATA.z.to_numpy(bool),
    sm.add_constant(DATA[X]).to_numpy(),
)
pytestmark = pytest.mark.xdist_group("synthetic")


def run(frame=DATA, **options):
    return iv.synthetic_cace(frame, **ROLES | {"covariates": X} | options)


@pytest.mark.parametrize(
    "values, bias, weights, estimate, mse",
    [
        ([1, 1.5, 0.7], "raw", [0.008233, 0.371121, 0.620646], 0.999367, 0.729791),
        ([1, 1.5, 0.7], "shrunk", [0.010608, 0.359024, 0.630368], 0.990402, None),
        ([1, 2, 2.5], "raw", [11 / 18, 7 / 18, 0], 1.388889, 0.967492),
        ([1, 2, 2.5], "shrunk", [0.371207, 0.607612, 0.021181], 1.639384, None),
        ([1, 1, 1], "raw", None, 1, 0.665372),
    ],
)
@pytest.mark.parametrize("unit", [1, 1e-7])
def test_worked_examples(values, bias, weights, estimate, mse, unit):
    given = mest.Estimates.from_values(
        pd.Series(values, list("abc")) * unit, np.multiply(SIGMA, unit**2)
    )
    result = iv.combine(given[["b", "a", "c"]], "a", bias=bias)
    close(result.estimate / unit, estimate, 0, 1e-6)
    if weights:
        close(result.weights[list("abc")], weights, 0, 1e-6)
    if mse:
        close((result.se / unit) ** 2, mse, 0, 1e-6)


@pytest.mark.parametrize("strata_weights", ["complier", "equal"])
def test_each_candidate(strata_weights):
    result = run(strata_weights=strata_weights)
    close(result.candidates.estimate, candidates(*ARRAYS, equal=strata_weights == "equal"), 1e-9)
    y, s, z, x = ARRAYS
    peers = {
        "iv": IV2SLS(y, x[:, 0], 1.0 * s, 1.0 * z).fit().std_errors.iloc[-1],
        "tsls": IV2SLS(y, x, 1.0 * s, 1.0 * z).fit().std_errors.iloc[-1],
        "as_treated": sm.OLS(y, np.column_stack([x, s])).fit(cov_type="HC0").bse[-1],
    }
    close(result.candidates[list(peers)].se, peers)
    close(result.itt.estimate, y[z].mean() - y[~z].mean())
    assert "trades bias for variance" in str(result) and "not a plain sandwich" in str(result)


def test_the_bootstrap_refits_the_score_and_its_cuts():
    result = run(covariance="bootstrap", reps=40, seed=2)
    counts = row_generator(2).multinomial(1000, np.full(1000, 0.001), 40)
    refits = [candidates(*(np.repeat(a, count, axis=0) for a in ARRAYS)) for count in counts]
    close(result.candidates.replicates, refits, 1e-7)
    close(result.candidates.se, run().candidates.se, 0.35)


def test_the_split_estimate():
    result, raw = run(bias="split", reps=39), run()
    half = raw.fit.study.with_folds(2, 0).rows["fold"] == 0
    first, second = (
        pd.Series(candidates(*(a[rows] for a in ARRAYS)), raw.weights.index)
        for rows in (half, ~half)
    )
    weights = [
        iv.combine(mest.Estimates.from_values(v, raw.candidates.cov), "tsls").weights
        for v in (first, second)
    ]
    close(result.estimate, (weights[0] @ second + weights[1] @ first) / 2)
    assert "bootstrap" in result.variance_type and 0.4 < result.se / raw.se < 2


def test_a_subset_and_another_reference():
    result = run(candidates=["as_treated"], reference="iv")
    same(result, iv.combine(run().candidates[["iv", "as_treated"]], "iv"))
    same(run(candidates=[]), iv.tsls(DATA, **ROLES, covariates=X))


def test_no_covariates_and_full_compliance():
    plain = run(covariates=None)
    assert "identical to per_protocol" in plain.left_out["principal_score"]
    assert 0 < plain.se < 1.1 * plain.candidates["tsls"].se
    full = run(DATA.assign(d=DATA.z), covariates=None)
    same(full, full.itt)
    assert len(full.left_out) == 8


def test_tied_scores_and_a_stratum_without_compliers():
    tied = run(DATA.assign(x1=DATA.x1 > 0), covariates=["x1"])
    assert np.isfinite(tied.candidates.estimate).all() and tied.se > 0
    frame = DATA.assign(d=DATA.d * (DATA.x3 > -0.3))
    assert not run(frame, covariates=["x3"]).left_out
    with pytest.warns(mest.MestWarning, match="iv_stratified.*compliers"):
        assert len(run(frame, covariates=["x3"], strata_weights="equal").weights) == 6


def test_always_takers_rule_out_the_principal_score():
    with pytest.warns(mest.MestWarning, match="always-takers"):
        result = run(trial(), covariates=["income"])
    assert list(result.weights.index) == ["iv", "tsls", "per_protocol", "as_treated"]
    with pytest.raises(mest.InputError, match="cannot be the reference"):
        run(trial(), covariates=["income"], reference="principal_score")


def test_design_two_has_the_known_biases():
    frame = mest.datasets.synthetic_2(300_000, compliance_effect=0.5)
    arrays = (
        frame.y.to_numpy(),
        frame.d.to_numpy(bool),
        frame.z.to_numpy(bool),
        sm.add_constant(frame.x1).to_numpy(),
    )
    close(candidates(*arrays)[:6], [0, 0, 0.24, 0.33, 0.24, 0.24], 0, 0.025)


def test_a_logistic_first_stage_is_an_instrument():
    y, d, z, x = ARRAYS
    fitted = z * sm.Logit(d[z], x[z]).fit(disp=0).predict(x)
    found = run(candidates=["as_treated"], reference="tsls_logistic").candidates["tsls_logistic"]
    peer = IV2SLS(y, x, 1.0 * d, fitted).fit()
    close(found.estimate, peer.params.iloc[-1])
    close(found.se, peer.std_errors.iloc[-1], 0.05)  # which takes the first stage as known
