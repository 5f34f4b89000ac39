"""Inference from a vector and its covariance, by the normal or the t distribution."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from mest.errors import IdentificationError, InputError, check_between, listing
from mest.storage import Stored
from mest.tolerances import VARIANCE_ROUNDING

INDEFINITE = -1e-8  # an eigenvalue of a correlation matrix that is more than rounding
SINGULAR = 1e-12  # and one that is zero but for rounding
_NEGATIVE = -1e-12  # in the units of `VARIANCE_ROUNDING`, a variance that is truly negative
_INVOLVED = 1e-6  # a loading on a singular direction that is more than rounding
_NO_DIRECTION = 1e-10  # an eigenvalue that adds nothing to a simulated maximum


@dataclass(frozen=True)
class Test(Stored):
    """A chi-squared test: its `statistic`, degrees of freedom `df` and `p_value`.

    If `df_denominator` is finite it is an F test, whose statistic is Wald's divided by `df`.
    """

    __test__ = False  # not a pytest class

    statistic: float
    df: int
    p_value: float
    df_denominator: float = math.inf
    _name: str = ""  # of a statistic that is neither

    def __repr__(self) -> str:
        is_f = self.df_denominator < math.inf
        name = f"F({self.df}, {self.df_denominator:.0f})" if is_f else f"chi2({self.df})"
        return f"{self._name or name} = {self.statistic:.5g}, p = {self.p_value:.4g}"


def chi_squared(statistic: float, df: int) -> Test:
    """The test with this statistic."""
    if df == 1 and statistic >= 0:  # the usual case, which need not wait for SciPy's import
        return Test(float(statistic), 1, math.erfc(math.sqrt(statistic / 2)))
    from scipy.special import chdtrc

    return Test(float(statistic), int(df), float(chdtrc(df, statistic)))


def critical_value(level: float, df: float = math.inf) -> float:
    """The normal or t quantile of a two-sided interval."""
    check_between("level", level, 0, 1)
    if df < math.inf:
        return math.sqrt(wald_quantile(level, 1, df))
    return NormalDist().inv_cdf((1 + level) / 2)


def wald_quantile(level: float, size: int, df: float = math.inf) -> float:
    """The quantile of Wald's statistic for so many restrictions: chi-squared, or `size` times F."""
    if size == 1 and df == math.inf:
        return NormalDist().inv_cdf((1 - level) / 2) ** 2
    from scipy.special import chdtri, fdtri

    return float(size * fdtri(size, df, level) if df < math.inf else chdtri(size, 1 - level))


def p_values(values: np.ndarray, errors: np.ndarray, df: float = math.inf) -> np.ndarray:
    """Two-sided, against zero. A quantity without sampling error has none."""
    scores = np.abs(values) / np.where(errors > 0, errors, np.nan)
    if df < math.inf:
        from scipy.special import stdtr

        return np.asarray(2 * stdtr(df, -scores))
    return np.array([math.erfc(score / math.sqrt(2)) for score in scores])


def correlation(cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A correlation matrix and the standard deviations, with 1 in place of any that is zero."""
    spread = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1.0))
    return cov / np.outer(spread, spread), spread


def check_covariance(cov: np.ndarray, size: int) -> None:
    """Refuse a matrix that is no covariance of `size` quantities."""
    if cov.shape != (size, size) or not np.isfinite(cov).all():
        raise InputError(f"cov must be a finite {size} by {size} matrix; its shape is {cov.shape}.")
    scaled = correlation(cov)[0]
    if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < INDEFINITE:
        raise InputError("cov must be symmetric and positive semi-definite.")


def checked(cov: np.ndarray, may_be_negative: Any) -> np.ndarray:
    """Zero the variances that are negative only by rounding."""
    variances = np.diag(cov)
    return cov - np.diag(np.where((variances < 0) & ~np.asarray(may_be_negative), variances, 0.0))


def transformed(cov: np.ndarray, jacobian: np.ndarray, undefined: np.ndarray) -> np.ndarray:
    """J V J'. An undefined estimate or variance spoils only the results that rest on it."""
    jacobian = np.where(undefined[:, None], 0.0, jacobian)
    known = np.nan_to_num(cov)
    result = jacobian @ known @ jacobian.T
    bound = (np.abs(jacobian) @ np.sqrt(np.abs(np.diag(known)))) ** 2
    result = checked((result + result.T) / 2, np.diag(result) < _NEGATIVE * bound)
    real = np.abs(np.diag(result)) > VARIANCE_ROUNDING * bound
    result = np.where(np.outer(real, real), result, 0.0)
    unknown = ~real & jacobian[:, np.isnan(np.diag(cov))].any(axis=1)
    result[unknown, unknown] = result[undefined] = result[:, undefined] = np.nan
    return result


def lacking_variance(values: np.ndarray, cov: np.ndarray, labels: pd.Index) -> list[str]:
    """A sentence for each cause that leaves some estimates with no standard error."""
    variances, causes = np.diag(cov), []
    if (negative := variances < 0).any():
        causes.append(
            f"The variance of {listing(labels[negative])} is negative, as two-way clustering "
            "allows, so it has no standard error. Cluster in one way."
        )
    if (vanished := np.isnan(variances) & ~np.isnan(values)).any():
        causes.append(
            f"The variance of {listing(labels[vanished])} is zero but for rounding, so it has no "
            "standard error. Either the model fits every row exactly, or it fits each cluster's "
            "total exactly, as when a cluster has its own dummy or is a whole arm. Check the "
            "columns, or cluster on something finer."
        )
    return causes


def wald_test(
    difference: np.ndarray, cov: np.ndarray, labels: pd.Index, df: float = math.inf
) -> Test:
    """Test that a vector is zero."""
    if np.isnan(difference).any():
        raise InputError(f"Cannot test {listing(labels[np.isnan(difference)])}: it is undefined.")
    for cause in lacking_variance(difference, cov, labels):
        raise IdentificationError(f"There is no test. {cause}")
    scaled, spread = correlation(cov)
    eigenvalues, directions = np.linalg.eigh(scaled)
    if eigenvalues[0] < INDEFINITE:
        raise IdentificationError(
            f"Cannot test {listing(labels)} jointly: some combination of them has a negative "
            "variance, as two-way clustering allows. Cluster in one way."
        )
    if eigenvalues[0] < SINGULAR:
        raise IdentificationError(
            f"Cannot test {listing(labels[np.abs(directions[:, 0]) > _INVOLVED])} jointly: the "
            "covariance is singular. Drop a redundant restriction, or test fewer than there are "
            "clusters."
        )
    statistic, size = ((directions.T @ (difference / spread)) ** 2 / eigenvalues).sum(), len(spread)
    if df == math.inf:
        return chi_squared(statistic, size)
    from scipy.special import fdtrc

    return Test(float(statistic / size), size, float(fdtrc(size, df, statistic / size)), df)


def welch(means: np.ndarray, cov: np.ndarray, sizes: np.ndarray, most_df: float) -> float:
    """The p-value of Welch's t test, from two group means, their hc0 covariance and sizes."""
    from scipy.special import stdtr

    if sizes.min() < 2 or not (np.diag(cov) > 0).any():
        return math.nan
    parts = np.diag(cov) * sizes / (sizes - 1)
    df = min(parts.sum() ** 2 / (parts**2 / (sizes - 1)).sum(), most_df)
    return float(2 * stdtr(df, -abs(means[0] - means[1]) / math.sqrt(parts.sum() - 2 * cov[0, 1])))


def sup_t(cov: np.ndarray, level: float, draws: int, seed: int, df: float = math.inf) -> float:
    """The quantile of the largest absolute t statistic, by simulation."""
    pointwise = critical_value(level, df)
    varying = np.diag(cov) > 0
    if varying.sum() < 2:
        return pointwise
    eigenvalues, directions = np.linalg.eigh(correlation(cov[np.ix_(varying, varying)])[0])
    # The symmetric root is unique, so the result does not hang on the eigenvectors' signs.
    basis = directions[:, eigenvalues > _NO_DIRECTION]
    factor = (basis * np.sqrt(eigenvalues[eigenvalues > _NO_DIRECTION])).T
    random = np.random.default_rng(seed)
    sizes = np.diff([*range(0, draws, 2000), draws])
    normals = (random.standard_normal((size, len(basis))) for size in sizes)
    largest = np.concatenate([np.abs(normal @ basis @ factor).max(axis=1) for normal in normals])
    if df < math.inf:
        largest /= np.sqrt(random.chisquare(df, draws) / df)
    return max(pointwise, float(np.quantile(largest, level)))


def on_another_scale(table: pd.DataFrame, transform: Callable[[Any], Any]) -> pd.DataFrame:
    """A table of estimates, errors and intervals under a monotone function."""
    if not callable(transform):
        raise InputError("transform must be a function, such as np.exp.")

    def at(values: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"), jax.enable_x64(True):
            return np.array([float(transform(v)) for v in values.flat]).reshape(values.shape)

    estimate, se, lower, upper = table.to_numpy().T
    along = at(np.linspace(lower, upper, 21))
    with np.errstate(all="ignore"):
        rises = np.diff(along, axis=0)
        turns = (rises > 0).any(axis=0) & (rises < 0).any(axis=0)
        if (broken := turns | (np.isnan(along).any(axis=0) & ~np.isnan(lower))).any():
            raise InputError(
                f"transform is not defined and monotone over the interval of "
                f"{listing(table.index[broken])}. Use .derive() for such a function."
            )
        step = np.maximum(1e-5 * se, 1e-9 * np.abs(estimate))
        slope = (at(estimate + step) - at(estimate - step)) / (2 * np.where(step > 0, step, 1.0))
    columns = at(estimate), np.abs(slope) * se, along.min(axis=0), along.max(axis=0)
    return pd.DataFrame(np.transpose(columns), table.index, table.columns)
