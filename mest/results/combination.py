"""Combining estimates of one quantity: over sample splits, or to trade bias for variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mest.results import wald
from mest.results.estimates import Estimates

_NULL = 1e-10  # an eigenvalue of a correlation matrix that is zero but for rounding


def median_of(results: Sequence[Estimates]) -> Estimates:
    """The median over repeated splits, with the spread between them added to the variance.

    This is the rule of Chernozhukov et al. (2018), entry by entry; correlations are averaged.
    """
    if len(results) == 1:
        return results[0]
    values = np.array([result._values for result in results])
    median = np.median(values, axis=0)
    covs = np.array([r._cov + np.outer(r._values - median, r._values - median) for r in results])
    spread = np.sqrt(np.median(np.diagonal(covs, axis1=1, axis2=2), axis=0))
    return replace(
        results[0],
        variance_type=f"{results[0].variance_type}, median of {len(results)} splits",
        _values=median,
        _cov=wald.correlation(covs.mean(axis=0))[0] * np.outer(spread, spread),
        _lineage=None,
    )


def simplex_weights(quadratic: np.ndarray) -> np.ndarray:
    """The exact minimiser of b'Qb over b >= 0 with sum(b) = 1. Q may be singular.

    With Q = R'R, the non-negative least squares of (R; 1') u = (0; 1) is proportional to it.
    """
    from scipy.optimize import nnls

    scaled, spread = wald.correlation(quadratic)
    strengths, directions = np.linalg.eigh(scaled)
    root = (directions * np.sqrt(np.maximum(strengths, 0.0))).T
    ones = spread.min() / spread
    weights = nnls(np.vstack([root, ones]), np.eye(len(ones) + 1)[-1], maxiter=1000)[0] * ones
    return weights / weights.sum()


def biases(values: np.ndarray, cov: np.ndarray, reference: int, shrunk: bool) -> np.ndarray:
    """Each candidate's difference from the unbiased one, shrunk towards zero if asked."""
    gaps = values - values[reference]
    if not shrunk:
        return gaps
    total = gaps**2 + np.maximum(np.diag(cov) - 2 * cov[reference] + cov[reference, reference], 0)
    return gaps**3 / np.where(total > 0, total, 1.0)


def mse_weights(cov: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """The convex weights with the least estimated mean squared error."""
    return simplex_weights(cov + np.outer(bias, bias))


def asymptotic_mse(cov: np.ndarray, bias: np.ndarray, reference: int) -> float:
    """The combination's mean squared error in the limit experiment of Agniel, Han and Cefalu.

    With T the differences' covariance, P minus their covariance with the reference, d the bias,
    A = P'inv(T)P, B = P'inv(T)d, a(q) = q / (1 + q), and Q_m noncentral chi-squared:

        V0 - A (1 - E a(Q_k+2)^2) + B^2 (1 - 2 E a(Q_k+2) + E a(Q_k+4)^2)
    """
    identity = np.eye(len(cov))
    contrast = np.delete(identity - identity[reference], reference, axis=0)
    own = cov[reference, reference]
    scale = np.sqrt(np.abs(contrast) @ np.diag(cov))
    contrast = contrast / np.where(scale > 0, scale, 1.0)[:, None]
    strengths, directions = np.linalg.eigh(contrast @ cov @ contrast.T)
    white = (directions[:, strengths > _NULL] / np.sqrt(strengths[strengths > _NULL])).T @ contrast
    gain, shift = -white @ cov[reference], white @ bias
    # E (1 + Q)^-j is an integral of Q's Laplace transform; on a log grid it is exact to rounding.
    spacing = 0.1
    t = np.exp(np.arange(-70, 5, spacing))
    exponent = -t - (shift @ shift) * t / (1 + 2 * t)
    measure = spacing * t * np.exp(exponent) * (1 + 2 * t) ** (-(len(shift) + 2) / 2)
    saved = (gain @ gain) * (measure @ (2 - t))
    return float(own - saved + (gain @ shift) ** 2 * (measure @ (5 * t / (1 + 2 * t))))
