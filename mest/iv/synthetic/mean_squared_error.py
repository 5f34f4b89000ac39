"""The weights with the least mean squared error, and how large that error is."""

from __future__ import annotations

import numpy as np

from mest.results.combination import simplex_weights
from mest.tolerances import ZERO_VARIANCE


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
    eigenvalues, directions = np.linalg.eigh(contrast @ cov @ contrast.T)
    white = (
        directions[:, eigenvalues > ZERO_VARIANCE]
        / np.sqrt(eigenvalues[eigenvalues > ZERO_VARIANCE])
    ).T @ contrast
    gain, shift = -white @ cov[reference], white @ bias
    # E (1 + Q)^-j is an integral of Q's Laplace transform; on a log grid it is exact to rounding.
    spacing = 0.1
    t = np.exp(np.arange(-70, 5, spacing))
    exponent = -t - (shift @ shift) * t / (1 + 2 * t)
    measure = spacing * t * np.exp(exponent) * (1 + 2 * t) ** (-(len(shift) + 2) / 2)
    saved = (gain @ gain) * (measure @ (2 - t))
    return float(own - saved + (gain @ shift) ** 2 * (measure @ (5 * t / (1 + 2 * t))))
