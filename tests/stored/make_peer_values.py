"""Recompute peer_values.json, and print each entry's largest relative gap from what is stored.

    python -m tests.stored.make_peer_values [PREFIX ...]

It was written after the values, from each entry's "spec", and never writes them. Of mest it uses
only the data sets. It fails if a gap is over 1e-6, the tests' usual tolerance.

Rerun with the peer: linearmodels, statsmodels, DoubleML, rdrobust and delicatessen. The figures
`stacked_hc0` and `late_nuisances_known` never had a peer, and come from NumPy.

Not rerun with the peer:
- `ivdesc_*` came from R. They are recomputed here from the formulas, in NumPy. ivdesc.R has the
  call, and has not been run.
- `nist_longley` holds the certified values of NIST's Statistical Reference Datasets (linear
  regression, Longley). They are compared with least squares by QR in statsmodels.

Not recomputed: `check` and `float64_correct_digits`, which record the rounding of the first run.
"""

import sys

import numpy as np
import pandas as pd
import statsmodels.api as sm
from delicatessen import MEstimator
from doubleml import DoubleMLData, DoubleMLIIVM
from doubleml.utils import PSProcessorConfig
from linearmodels.iv import IV2SLS, IVGMM, IVLIML
from rdrobust import rdrobust
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.support import PEERS, expit, peer

TOLERANCE = 1e-6
NOT_FIGURES = {"spec", "check", "float64_correct_digits"}


def iv_columns(spec, frame):
    """The outcome, covariates, treatment and instruments, in their complete rows."""
    parts = spec["y"], spec["exog"], [spec["endog"]], spec["instruments"]
    rows = frame[[spec["y"], *spec["exog"], spec["endog"], *spec["instruments"]]].dropna()
    return [rows[part].astype(float) for part in parts]


def chi_squared(test):
    return {"stat": test.stat, "df": test.df, "pval": test.pval}


def stacked_errors(y, exog, endog, instruments, beta):
    """The sandwich of the first stage, z (d - z'pi), stacked on the second, xhat (y - x'beta)."""
    x, z = np.column_stack([exog, endog]), np.column_stack([exog, instruments])
    fitted = z @ np.linalg.lstsq(z, x)[0]
    residual, first_residual = y.to_numpy() - x @ beta, (x - fitted)[:, -1]
    scores = fitted * residual[:, None]
    # An error in pi moves the treatment's equation by as much as z explains of the residual.
    scores[:, -1] += first_residual * (z @ np.linalg.lstsq(z, residual)[0])
    return np.linalg.norm(np.linalg.solve(fitted.T @ x, scores.T), axis=1)


def two_stage_least_squares(spec, frame):
    _, exog, endog, instruments = columns = iv_columns(spec, frame)
    model = IV2SLS(*columns)
    fit = model.fit(cov_type="robust")
    errors = {
        "hc0": fit.std_errors,
        "hc1": model.fit(cov_type="robust", debiased=True).std_errors,
        "classical": model.fit(cov_type="unadjusted", debiased=True).std_errors,
        "stacked_hc0": pd.Series(stacked_errors(*columns, fit.params.to_numpy()), fit.params.index),
    }
    first = sm.OLS(endog, exog.join(instruments)).fit(cov_type="HC0")
    return {
        "estimates": fit.params,
        "se": errors,
        "sargan": chi_squared(fit.sargan),
        "first_stage_hc0": {"estimates": first.params, "se": first.bse},
    }


def two_step_gmm(spec, frame):
    model = IVGMM(*iv_columns(spec, frame), weight_type="robust", center=False)
    fit = model.fit(iter_limit=2, cov_type="robust")
    return {"estimates": fit.params, "se": fit.std_errors, "J": chi_squared(fit.j_stat)}


def liml(spec, frame):
    model = IVLIML(*iv_columns(spec, frame))
    fit, classical = model.fit(cov_type="robust"), model.fit(cov_type="unadjusted", debiased=True)
    errors = {"hc0": fit.std_errors, "classical": classical.std_errors}
    return {"estimates": fit.params, "se": errors, "kappa": fit.kappa}


def likelihood(spec, frame):
    model = {"logit": sm.Logit, "poisson": sm.Poisson}[spec["family"]]
    fit = model(frame[spec["y"]], frame[spec["x"]]).fit(tol=1e-12, cov_type="HC0", disp=False)
    return {"estimates": fit.params, "se": fit.bse, "loglik": fit.llf}


def double_ml(spec, frame):
    clip = 0.1 if "[0.1, 0.9]" in spec["trimming"] else 0.01
    roles = {"y_col": spec["y"], "d_cols": spec["d"], "z_cols": spec["z"], "x_cols": spec["x"]}
    logistic = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    model = DoubleMLIIVM(
        DoubleMLData(frame, **roles),
        LinearRegression(),
        logistic,
        logistic,
        subgroups={"always_takers": False, "never_takers": True},
        normalize_ipw=spec["normalize_ipw"],
        ps_processor_config=PSProcessorConfig(clipping_threshold=clip),
        draw_sample_splitting=False,
    )
    folds = [(np.flatnonzero(frame.fold != k), np.flatnonzero(frame.fold == k)) for k in range(5)]
    model.set_sample_splitting(folds).fit()
    x, z = frame[spec["x"]].to_numpy(), frame[spec["z"]].to_numpy()
    e = np.concatenate([logistic.fit(x[a], z[a]).predict_proba(x[b])[:, 1] for a, b in folds])
    return {
        "estimates": {"late": model.coef[0]},
        "se": {"late": model.se[0]},
        "robust_confset_95": model.robust_confset(),
        "propensity_range": [e.min(), e.max()],
        "n_clipped": np.sum((e < clip) | (e > 1 - clip)),
    }


def discontinuity(spec, frame):
    options = {key: spec[key] for key in ("p", "q", "h", "b", "kernel", "vce", "masspoints")}
    y, running, d = (frame[spec[key]] for key in ("y", "running", "fuzzy"))
    fuzzy = rdrobust(y, running, c=spec["cutoff"], fuzzy=d, **options)
    first = rdrobust(d, running, c=spec["cutoff"], **options)
    return {
        "estimates": {
            "conventional": fuzzy.coef.iloc[0, 0],
            "bias_corrected": fuzzy.coef.iloc[1, 0],
        },
        "se": {"conventional": fuzzy.se.iloc[0, 0], "robust": fuzzy.se.iloc[2, 0]},
        "first_stage": {"estimate": first.coef.iloc[0, 0], "se": first.se.iloc[0, 0]},
    }


def solved(psi, start):
    """delicatessen's root and standard errors."""
    estimator = MEstimator(psi, init=list(start))
    estimator.estimate(solver="lm", deriv_method="exact")
    return estimator.theta, np.sqrt(np.diag(estimator.variance))


def probability(x, coefficients):
    return expit(np.dot(x, coefficients))


def logit_start(response, x):
    return sm.Logit(response, x).fit(disp=False).params


def weighting(spec, frame):
    y, d, z = (frame[spec[key]].to_numpy(float) for key in "ydz")
    x = frame[spec["logit_x"]].to_numpy(float)

    def psi(theta):
        late, y1, y0, d1, d0 = theta[:5]
        e = probability(x, theta[5:])
        tilt = np.where(e < 0.5, e, 1 - e) if spec["weight"].startswith("min") else 1.0
        encouraged, others = tilt * z / e, tilt * (1 - z) / (1 - e)
        ratio = np.ones(len(y)) * (y1 - y0 - late * (d1 - d0))
        means = encouraged * (y - y1), others * (y - y0), encouraged * (d - d1), others * (d - d0)
        return np.vstack([ratio, *means, x.T * (z - e)])

    means = [column[z == arm].mean() for column in (y, d) for arm in (1, 0)]
    theta, se = solved(psi, [1.0, *means, *logit_start(z, x)])
    names = ["late", "mu_y1", "mu_y0", "mu_d1", "mu_d0", *(f"ps:{c}" for c in spec["logit_x"])]
    e = probability(x, theta[5:])
    return {
        "estimates": pd.Series(theta, names),
        "se": pd.Series(se, names),
        "propensity_range": [e.min(), e.max()],
    }


def augmented(spec, frame):
    y, d, z = (frame[spec[key]].to_numpy(float) for key in "ydz")
    x = frame[spec["x"]].to_numpy(float)

    def parts(theta):
        """The contrasts in the outcome and the treatment, and the four models' scores."""
        for_z, for_y1, for_y0, for_d1 = np.reshape(theta[1:], (4, -1))
        e, d1 = probability(x, for_z), probability(x, for_d1)
        y1, y0 = np.dot(x, for_y1), np.dot(x, for_y0)
        in_y = y1 - y0 + z * (y - y1) / e - (1 - z) * (y - y0) / (1 - e)
        in_d = d1 + z * (d - d1) / e - (1 - z) * d / (1 - e)
        residuals = z - e, z * (y - y1), (1 - z) * (y - y0), z * (d - d1)
        return in_y, in_d, [x.T * residual for residual in residuals]

    def psi(theta):
        in_y, in_d, scores = parts(theta)
        return np.vstack([in_y - in_d * theta[0], *scores])

    lines = [np.linalg.lstsq(x[z == arm], y[z == arm])[0] for arm in (1, 0)]
    start = np.concatenate([[1.0], logit_start(z, x), *lines, logit_start(d[z == 1], x[z == 1])])
    theta, se = solved(psi, start)
    in_y, in_d, _ = parts(theta)
    known = np.linalg.norm(in_y - theta[0] * in_d) / in_d.sum()
    return {"estimates": {"late": theta[0]}, "se": {"late": se[0], "late_nuisances_known": known}}


def profile(spec, frame):
    """ivdesc's figures for a design without always-takers, from their formulas."""
    x, d, z = (frame[spec[key]].to_numpy(float) for key in "XDZ")
    is_never = (z == 1) & (d == 0)
    never, share_se = is_never.sum() / z.sum(), stats.sem(d[z == 1])

    def observed(values, pi, pi_se):
        moments = {"mu": values.mean(), "mu_se": stats.sem(values), "var": values.var(ddof=1)}
        return moments | {"pi": pi, "pi_se": pi_se}

    sample, nt = observed(x, 1.0, 0.0), observed(x[is_never], never, share_se)
    mu = (sample["mu"] - never * nt["mu"]) / (1 - never)
    lost = is_never * (x - mu)
    influence = (x - z * (lost - lost[z == 1].mean()) / z.mean()) / (1 - never)
    between = never * (nt["mu"] - sample["mu"]) ** 2 + (1 - never) * (mu - sample["mu"]) ** 2
    var = (sample["var"] - never * nt["var"] - between) / (1 - never)
    co = {"mu": mu, "mu_se": stats.sem(influence), "var": var, "pi": 1 - never, "pi_se": share_se}
    at = {"pi": d[z == 0].mean(), "pi_se": stats.sem(d[z == 0])}
    return {
        "groups": {"sample": sample, "co": co, "nt": nt, "at": at},
        "balance_p": stats.ttest_ind(x[z == 1], x[z == 0], equal_var=False).pvalue,
        "cell_n": {"nt": is_never.sum(), "at": d[z == 0].sum(), "z1": z.sum()},
    }


def longley():
    data = sm.datasets.longley.load()
    x = sm.add_constant(data.exog).set_axis([f"B{j}" for j in range(7)], axis=1)
    fit = sm.OLS(data.endog, x).fit(method="qr")
    return {
        "estimates": fit.params,
        "se": fit.bse,
        "residual_sd": np.sqrt(fit.scale),
        "condition_number": np.linalg.cond(x),
    }


# By the first word of an entry's name.
RECIPES = {
    "2sls": two_stage_least_squares,
    "wald": two_stage_least_squares,
    "gmm2": two_step_gmm,
    "liml": liml,
    "logit": likelihood,
    "poisson": likelihood,
    "dml": double_ml,
    "rd": discontinuity,
    "ivdesc": profile,
    "ivmw": weighting,
    "ivipw": weighting,
    "aipw": augmented,
}


def recomputed(name):
    return longley() if name == "nist_longley" else RECIPES[name.split("_")[0]](*peer(name)[1:])


def figures(stored, path=()):
    """Each number in an entry, with the keys that lead to it."""
    if isinstance(stored, dict | list):
        for key, value in stored.items() if isinstance(stored, dict) else enumerate(stored):
            if key not in NOT_FIGURES:
                yield from figures(value, (*path, key))
    elif isinstance(stored, int | float):
        yield path, stored


def gaps(name):
    found = recomputed(name)
    for path, stored in figures(PEERS[name]):
        value = found
        for key in path:
            value = value[key]
        # A mean of zeros is stored as its rounding error, to which nothing is relative.
        is_zero = abs(stored) < 1e-15 and path != ("balance_p",)
        gap = abs(value - stored) / (1.0 if is_zero else abs(stored))
        yield np.nan_to_num(gap, nan=np.inf), "/".join(map(str, path))


def main(*prefixes):
    largest = 0.0
    for name in PEERS:
        if name.startswith(prefixes or ""):
            gap, where = max(gaps(name))
            largest = max(largest, gap)
            print(f"{name:36}{gap:9.1e}  {where}", flush=True)
    print(f"{'largest':36}{largest:9.1e}")
    return int(largest > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
