"""The conditional likelihood ratio set (Moreira, 2003; Kleibergen, 2005).

With spare instruments the Anderson-Rubin set is too wide when they are strong, and too short when
they disagree. This one is neither, and is as valid when they are weak.
"""

from __future__ import annotations

import math

import numpy as np

from mest.results.wald import wald_quantile
from mest.results.weak_sets import ConfidenceSet, invert_test

_ANGLES = np.linspace(-1, 1, 203)[1:-1] * np.pi / 2
_SCALES = 1.0, 30.0, 1000.0  # of the grid, in standard errors, since a set may have distant pieces
_FAR = 1e6  # times the largest trial value; the test is then as good as at infinity
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_RIDGE = 1e-13  # of a first stage's square, so that one without variance is infinitely strong


def likelihood_ratio_set(
    values: np.ndarray, cov: np.ndarray, level: float, units: float, df: float
) -> ConfidenceSet:
    """The arguments are those of `invert_test`, whose set it is with one instrument."""
    anderson_rubin, k = invert_test(values, cov, level, units, df), len(values) // 2
    if k == 1 or not cov.any():  # and that has refused any covariance that is of no use
        return anderson_rubin
    from scipy.optimize import brentq

    cov = cov * wald_quantile(level, 1, df) / wald_quantile(level, 1)
    # Each instrument in its own units, and the effect in rough standard errors from a rough value.
    size = np.sqrt(np.diag(cov)[:k])
    size = np.where(size > 0, size, 1.0)
    size = np.tile(size * np.linalg.norm(np.sqrt(values[k:] ** 2 + np.diag(cov)[k:]) / size), 2)
    values, cov = values / size, cov / np.outer(size, size)
    centre = values[:k] @ values[k:] / (values[k:] @ values[k:])
    gap = np.hstack([np.eye(k), -centre * np.eye(k)])
    unit = math.sqrt(np.trace(gap @ cov @ gap.T)) / k or 1.0
    change = np.vstack([gap / unit, np.eye(k, 2 * k, k)])
    values, cov = change @ values, change @ cov @ change.T

    def margin(b: float) -> float:
        return float(p_values(values, cov, np.array([b]))[0]) - (1 - level)

    # However narrow the set is, it holds the value that fits best.
    trials = np.append(np.outer(_SCALES, np.tan(_ANGLES)), _best_fitting(values, cov))
    trials = np.unique([*trials, *(_FAR * trials.max() * np.array([-1, 1]))])
    is_inside = p_values(values, cov, trials) >= 1 - level
    ends = [brentq(margin, *trials[j : j + 2]) for j in np.flatnonzero(np.diff(is_inside))]
    ends = [-math.inf] * int(is_inside[0]) + ends + [math.inf] * int(is_inside[-1])
    return ConfidenceSet(
        (float(centre + unit * lower), float(centre + unit * upper))
        for lower, upper in zip(ends[::2], ends[1::2], strict=True)
    )


def _best_fitting(values: np.ndarray, cov: np.ndarray) -> float:
    """The continuously updated estimate, where the score is zero; or else a value near it."""
    b = np.zeros(1)
    for _ in range(20):
        gap, variance, apart, _own = _moments(values, cov, b)
        weighted = np.linalg.solve(variance, apart[..., None])[..., 0]
        b = b + np.vecdot(weighted, gap) / np.vecdot(weighted, apart)
        if not abs(b[0]) < _SCALES[-1]:  # with weak instruments it may run away
            return 0.0
    return float(b[0])


def _moments(values: np.ndarray, cov: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each trial effect b: g, its variance V, the first stage D apart from g, and its own."""
    k, b = len(values) // 2, trials[:, None, None]
    reduced_form, first_stage = values[:k], values[k:]
    w1, w12, w2 = cov[:k, :k], cov[:k, k:], cov[k:, k:]
    gap = reduced_form - b[:, 0] * first_stage
    variance = w1 - b * (w12 + w12.T) + b**2 * w2
    # With x = pi + b delta in place of pi, nothing cancels as b grows. D is x's part over 1 + b^2.
    shared = b * w1 + w12.T - b**2 * w12 - b * w2
    own = b**2 * w1 + b * (w12 + w12.T) + w2
    slopes = np.linalg.solve(variance, shared.mT).mT
    apart = first_stage + b[:, 0] * reduced_form - (slopes @ gap[..., None])[..., 0]
    return gap, variance, apart / (1 + b[:, 0] ** 2), (own - slopes @ shared.mT) / (1 + b**2) ** 2


def p_values(values: np.ndarray, cov: np.ndarray, trials: np.ndarray) -> np.ndarray:
    """Those of some trial effects."""
    from scipy.special import chdtrc

    gap, variance, apart, own = _moments(values, cov, trials)
    k = gap.shape[1]
    own = own + _RIDGE * np.eye(k) * np.vecdot(apart, apart)[:, None, None]

    def form(left: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
        return np.vecdot(left, np.linalg.solve(matrix, right[..., None])[..., 0])

    anderson_rubin, strength = form(gap, variance, gap), np.abs(form(apart, own, apart))
    score = form(gap, variance, apart) ** 2 / form(apart, variance, apart)
    excess = anderson_rubin - strength
    root = np.sqrt(excess**2 + 4 * score * strength)
    with np.errstate(all="ignore"):  # the second form keeps its digits when the strength is great
        ratio = np.where(excess > 0, (excess + root) / 2, 2 * score * strength / (root - excess))
    # P(chi2(1) > ratio (1 - chi2(k - 1) / total)), with the first as ratio * cos(angle)^2.
    ratio, total = ratio[:, None], (ratio + strength)[:, None]
    widest = np.arcsin(np.sqrt(np.minimum(1.0, (4 * k + 80) / total)))
    angle = widest * (_NODES + 1) / 2
    density = np.sqrt(2 * ratio / np.pi) * np.sin(angle) * np.exp(-ratio * np.cos(angle) ** 2 / 2)
    inside = (density * chdtrc(k - 1, total * np.sin(angle) ** 2) * widest / 2) @ _WEIGHTS
    return np.asarray(chdtrc(1, ratio[:, 0]) + inside)
