"""Combining estimates of one quantity: over sample splits, or by convex weights."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mest.results import wald
from mest.results.estimates import Estimates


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
    eigenvalues, directions = np.linalg.eigh(scaled)
    root = (directions * np.sqrt(np.maximum(eigenvalues, 0.0))).T
    ones = spread.min() / spread
    weights = nnls(np.vstack([root, ones]), np.eye(len(ones) + 1)[-1], maxiter=1000)[0] * ones
    return weights / weights.sum()
