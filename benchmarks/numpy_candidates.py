"""The nine synthetic candidates in plain NumPy, written apart from mest to check and to time."""

from __future__ import annotations

import numpy as np


def candidates(
    y: np.ndarray, s: np.ndarray, z: np.ndarray, x: np.ndarray, equal: bool = False
) -> np.ndarray:
    """In the order of mest's labels. `x` has an intercept, and s and z are boolean."""

    def ols(design: np.ndarray, response: np.ndarray, weight: np.ndarray) -> np.ndarray:
        weighted = design.T * weight
        return np.linalg.solve(weighted @ design, weighted @ response)

    share, ones, with_s = s[z].mean(), np.ones(len(y)), np.column_stack([x, s])
    first = np.column_stack([x, z])
    plain = [
        (y[z].mean() - y[~z].mean()) / share,
        ols(np.column_stack([x, first @ ols(first, s, ones)]), y, ones)[-1],
        ols(with_s, y, s == z)[-1],
        ols(with_s, y, ones)[-1],
    ]
    gamma, assigned, took = np.zeros(x.shape[1]), x[z], s[z]
    for _ in range(25):
        e = 1 / (1 + np.exp(-assigned @ gamma))
        step = np.linalg.solve((assigned.T * (e * (1 - e))) @ assigned, assigned.T @ (took - e))
        gamma += step
        if np.abs(step).max() < 1e-8:
            break
    e = 1 / (1 + np.exp(-x @ gamma))
    w = e / share * ~z
    gap = x @ (ols(x, y, s) - ols(x, y, w))
    scored = [y[s].mean() - w @ y / (~z).sum(), gap @ (s + w) / (s | ~z).sum()]
    stratum = np.searchsorted(np.quantile(e, [0.2, 0.4, 0.6, 0.8]), e)

    def mean(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.bincount(stratum, values * rows, 5) / np.bincount(stratum, rows, 5)

    compliance, treated, control = mean(s, z), mean(y, s), mean(y, ~z)
    within = np.array(
        [(mean(y, z) - control) / compliance, treated - mean(y, ~s), treated - control]
    )
    weights = np.ones(5) if equal else np.bincount(stratum) * compliance
    return np.array([*plain, *scored, *(within @ weights / weights.sum())])
