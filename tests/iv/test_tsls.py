"""Linear IV against linearmodels and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVLIML
from scipy import optimize, stats

import mest
from mest import iv
from tests.support import close, entries, peer

_, SPEC, CARD = peer("2sls_card")
CARD = CARD.assign(g=np.arange(len(CARD)) % 70, agesq=CARD.age**2)
EXOG = SPEC["exog"]
ON_CARD = {"outcome": "lwage", "treatment": "educ", "covariates": EXOG[1:]}


@pytest.mark.filterwarnings("ignore:The instrument is weak")
@pytest.mark.parametrize("name", entries("2sls", "wald", "liml", "gmm2"))
def test_stored_values(name):
    entry, spec, frame = peer(name)
    errors = entry["se"] if "hc0" in entry["se"] else {"hc0": entry["se"]}
    for correction in {"hc0", "hc1"} & set(errors):
        result = iv.tsls(
            frame.dropna(subset=spec["y"]),
            outcome=spec["y"],
            treatment=spec["endog"],
            instrument=spec["instruments"],
            covariates=spec["exog"][1:],
            method={"liml": "liml", "gmm2": "gmm"}.get(name[:4], "2sls"),
            correction=correction,
        )
        close(result.fit.estimate, entry["estimates"])
        close(result.fit.se, errors[correction])
        close(
            [result.estimate, result.se],
            [entry["estimates"][spec["endog"]], errors[correction][spec["endog"]]],
        )
        if correction == "hc0" and "first_stage_hc0" in entry:
            close(np.ravel(result.first_stage.se), entry["first_stage_hc0"]["se"])
    close(result.kappa, entry.get("kappa", 1), 1e-10)
    for key, test in {"J": "j_test", "sargan": "sargan"}.items():
        if key in entry:
            close(getattr(result, test).statistic, entry[key]["stat"])


@pytest.mark.parametrize("method, model", [("2sls", IV2SLS), ("liml", IVLIML)])
@pytest.mark.parametrize("cluster, correction", [(None, "hc0"), ("g", "hc0"), ("g", "hc1")])
def test_clusters_and_weights(method, model, cluster, correction):
    instruments = ["nearc2", "nearc4"]
    kind = {"cov_type": "clustered", "clusters": CARD.g} if cluster else {"cov_type": "robust"}
    theirs = model(CARD.lwage, CARD[EXOG], CARD.educ, CARD[instruments], weights=CARD.weight)
    expected = theirs.fit(debiased=correction == "hc1", **kind)
    options = {"method": method, "weights": "weight", "cluster": cluster, "correction": correction}
    with pytest.warns(mest.MestWarning, match="weak"):
        result = iv.tsls(CARD, **ON_CARD, instrument=instruments, **options)
    close(result.fit.estimate, expected.params)
    close(result.fit.cov, expected.cov, 1e-5, 1e-12)
    close(result.fit.se, expected.std_errors)
    inverse = np.linalg.inv(result.fit.bread)
    close(np.diag(inverse @ result.fit.meat @ inverse.T) / 3010, np.diag(expected.cov))


def robust_statistic(response, instruments, exog=EXOG):
    fit = sm.OLS(response, CARD[instruments + exog]).fit(cov_type="HC0")
    return fit.wald_test(
        np.eye(len(fit.params))[: len(instruments)], use_f=False, scalar=True
    ).statistic


@pytest.mark.filterwarnings("ignore:The instrument is weak")
@pytest.mark.parametrize(
    "instruments, kind",
    [(["nearc4"], "bounded"), (["nearc2"], "two-piece"), (["nearc2", "nearc4"], "bounded")],
)
def test_anderson_rubin_equals_brute_force(instruments, kind):
    def excess(b):
        return robust_statistic(CARD.lwage - b * CARD.educ, instruments) - stats.chi2.ppf(
            0.95, len(instruments)
        )

    grid = np.tan(np.linspace(-1.56, 1.56, 61))
    signs = np.array([excess(b) < 0 for b in grid])
    ends = [optimize.brentq(excess, *grid[i : i + 2]) for i in np.flatnonzero(np.diff(signs))]
    result = iv.tsls(CARD, **ON_CARD, instrument=instruments)
    close(
        np.ravel(result.weak_iv_set()),
        [-np.inf] * int(signs[0]) + ends + [np.inf] * int(signs[-1]),
        1e-8,
    )
    assert result.weak_iv_set().kind == kind
    close(
        result.first_stage.f_statistic, robust_statistic(CARD.educ, instruments) / len(instruments)
    )


@pytest.mark.parametrize("other, pieces", [("nearc2", 1), ("black", 0)])
def test_anderson_rubin_with_a_sharp_first_stage_and_a_spare_instrument(other, pieces):
    def excess(b):
        rest = sm.OLS(CARD.lwage - b * CARD.nearc4, CARD[["const", "smsa", "nearc4", other]])
        test = rest.fit(cov_type="HC0").wald_test(np.eye(4)[2:], scalar=True)
        return test.statistic - stats.chi2.ppf(0.999, 2)

    best = optimize.minimize_scalar(excess)
    ends = [optimize.brentq(excess, best.x, far) for far in (-1, 1) if best.fun < 0]
    roles = {"outcome": "lwage", "treatment": "d", "instrument": ["nearc4", other]}
    found = iv.tsls(CARD.assign(d=CARD.nearc4), **roles, covariates=["smsa"]).weak_iv_set(0.999)
    assert len(found) == pieces
    close(np.ravel(found), ends, 1e-8)


def test_several_treatments():
    treatments, instruments, exog = (
        ["educ", "exper"],
        ["nearc4", "age", "agesq"],
        ["const", "black"],
    )
    options = {"outcome": "lwage", "treatment": treatments, "instrument": instruments}
    result = iv.tsls(CARD, **options, covariates=["black"])
    expected = IV2SLS(CARD.lwage, CARD[exog], CARD[treatments], CARD[instruments]).fit()
    close(result.estimate, expected.params[treatments])
    close(result.se, expected.std_errors[treatments])
    for one, other in treatments, treatments[::-1]:
        left = IV2SLS(CARD[one], CARD[exog], CARD[other], CARD[instruments]).fit().resids
        close(result.first_stage.conditional_f[one], robust_statistic(left, instruments, exog) / 2)
    with pytest.raises(mest.InputError, match="one treatment"):
        result.weak_iv_set()
