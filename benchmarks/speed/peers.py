"""The peers' side of each case, at their default settings."""

from __future__ import annotations

import tempfile
from typing import Any

import numpy as np

from benchmarks.numpy_candidates import candidates
from benchmarks.speed.data import covariates


def matching_psi(data: Any) -> Any:
    """Matching weights in delicatessen."""
    from delicatessen import MEstimator

    x, z, d, y = (data[key] for key in "xzdy")

    def psi(theta: np.ndarray) -> np.ndarray:
        e = 1 / (1 + np.exp(-x @ theta[4:]))
        w = np.minimum(e, 1 - e) / (z * e + (1 - z) * (1 - e))
        one, zero = w * z, w * (1 - z)
        means = [
            one * (y - theta[0]),
            zero * (y - theta[1]),
            one * (d - theta[2]),
            zero * (d - theta[3]),
        ]
        return np.vstack([*means, x.T * (z - e)])

    fit = MEstimator(psi, [0.0] * (4 + x.shape[1]))
    fit.estimate()
    top, bottom = fit.theta[0] - fit.theta[1], fit.theta[2] - fit.theta[3]
    gradient = np.array([1, -1, -top / bottom, top / bottom]) / bottom
    return top / bottom, np.sqrt(gradient @ fit.variance[:4, :4] @ gradient)


def many_fits(datasets: list[Any]) -> Any:
    """A loop over delicatessen."""
    return np.transpose([matching_psi(data) for data in datasets]).ravel()


def tsls(table: Any) -> Any:
    """linearmodels."""
    from linearmodels.iv import IV2SLS

    exogenous = table[covariates(table)].assign(const=1.0)
    fit = IV2SLS(table["y"], exogenous, table["d"], table["z"]).fit(cov_type="robust")
    return fit.params["d"], fit.std_errors["d"]


def pyfixest_tsls(table: Any) -> Any:
    """pyfixest, without its small-sample factors."""
    import pyfixest

    formula = f"y ~ {' + '.join(covariates(table))} | d ~ z"
    fit = pyfixest.feols(formula, table, vcov="hetero", ssc=pyfixest.ssc(k_adj=False, G_adj=False))
    return fit.coef()["d"], fit.se()["d"]


def dr_late(table: Any) -> Any:
    """DoubleML with linear and logistic learners, on the same folds."""
    from doubleml import DoubleMLData, DoubleMLIIVM
    from sklearn.linear_model import LinearRegression, LogisticRegression

    data = DoubleMLData(table, y_col="y", d_cols="d", z_cols="z", x_cols=covariates(table))
    logit = LogisticRegression(C=np.inf)
    model = DoubleMLIIVM(data, LinearRegression(), logit, logit, draw_sample_splitting=False)
    folds = [table["fold"].to_numpy() == k for k in range(5)]
    model.set_sample_splitting([(np.flatnonzero(~fold), np.flatnonzero(fold)) for fold in folds])
    model.fit()
    return model.coef[0], model.se[0]


def exclusion(table: Any) -> Any:
    """The procedure of Liu et al. with EconML's causal forest, at their settings."""
    from econml.grf import CausalForest

    x, (y, d, z) = table[covariates(table)].to_numpy(), table[list("ydz")].to_numpy().T
    random, kept = np.random.default_rng(0), np.zeros(len(y), bool)

    def scores(train: np.ndarray, test: np.ndarray, **settings: Any) -> np.ndarray:
        forest = CausalForest(random_state=0, **settings).fit(x[train], z[train], d[train])
        return forest.predict(x[test]).ravel()

    def effective(rows: np.ndarray) -> float:
        arms = [d[rows][z[rows] == arm] for arm in (1, 0)]
        return (
            len(rows) * (arms[0].mean() - arms[1].mean()) ** 2 if all(map(len, arms)) else -np.inf
        )

    halves = np.array_split(random.permutation(len(y)), 2)
    for train, test in halves, halves[::-1]:
        inner = np.array_split(train, 5)
        tuning = {"n_estimators": 500, "max_depth": 3, "max_features": None}
        held = [scores(np.setdiff1d(train, rows), rows, **tuning) for rows in inner]
        grid = np.linspace(held[0].min(), held[0].max(), 100)
        sizes = [[effective(r[s >= cut]) for r, s in zip(inner, held, strict=True)] for cut in grid]
        kept[test] = scores(train, test) > grid[np.argmax(np.mean(sizes, axis=1))]
    y, d, z = (values[kept] - values[kept].mean() for values in (y, d, z))
    effect = z @ y / (z @ d)
    return effect, np.linalg.norm(z * (y - effect * d)) / (z @ d)


def synthetic(table: Any) -> Any:
    """The candidates, and their covariance from 200 refits."""
    x = np.column_stack([np.ones(len(table)), table[covariates(table)]])
    columns = table["y"].to_numpy(), table["d"].to_numpy(bool), table["z"].to_numpy(bool), x
    random = np.random.default_rng(0)
    resamples = (random.integers(len(x), size=len(x)) for _ in range(200))
    cov = np.cov([candidates(*(c[rows] for c in columns)) for rows in resamples], rowvar=False)
    return [*candidates(*columns), cov[1, 1] ** 0.5]


def absorbed_tsls(table: Any) -> Any:
    """pyfixest."""
    import pyfixest

    formula = f"y ~ {' + '.join(covariates(table))} | hospital + month | d ~ z"
    fit = pyfixest.feols(formula, table, vcov={"CRV1": "hospital"})
    return fit.coef()["d"], fit.se()["d"]


def absorbed_logit(table: Any) -> Any:
    """pyfixest's logistic regression."""
    import pyfixest

    formula = f"z ~ {' + '.join(covariates(table))} | hospital + month"
    fit = pyfixest.feglm(formula, table, family="logit", vcov={"CRV1": "hospital"})
    return fit.coef()["x0"], fit.se()["x0"]


def absorbed_from_files(folder: Any) -> Any:
    """hdfe-stream, which keeps what it works on in a folder of its own."""
    from hdfe_stream import feols_stream

    formula = f"y ~ {' + '.join(f'x{j}' for j in range(20))} | hospital + month | d ~ z"
    with tempfile.TemporaryDirectory() as work:
        fit = feols_stream(formula, f"{folder}/*.parquet", workdir=work, vcov={"CRV1": "hospital"})
        return fit.coef()["d"], fit.se[list(fit.coef().keys()).index("d")]
