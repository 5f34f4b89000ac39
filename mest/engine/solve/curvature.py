"""A way to the maximum for a psi that is a gradient, from where the objective is not concave.

There Newton's method heads for a saddle or for infinity, as with a scale that starts too small.
The objective itself is unknown here. `mest.maximize`, which knows it, is in `maximum.py`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mest.engine.passes.point import Point

Evaluate = Callable[[np.ndarray], Point]

FLAT = 1e-9  # a curvature, free of units, that is no more than rounding
_TRIALS = 30  # of ever shorter steps
_ASYMMETRY = 1e-7  # what rounding can leave in a Hessian, free of units
_NEAR_THE_TOP = 1e-3  # of psi's typical size, from where Newton's method is safe
_MOST_SORTED = 200  # equations, up to which their order is worth looking for
_COLUMNS_COMPARED = 8
_GROWTH = 3.0  # in psi's typical size, that one step may bring


def _units(jacobian: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.abs(np.diag(jacobian)))
    return np.where(size > 0, size, 1.0)


def is_symmetric(jacobian: np.ndarray) -> bool:
    """Whether a Jacobian could be a Hessian."""
    scaled = jacobian / np.outer(_units(jacobian), _units(jacobian))
    return bool(np.isfinite(scaled).all()) and np.allclose(scaled, scaled.T, _ASYMMETRY, _ASYMMETRY)


def curvatures(hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A Hessian's eigenvalues, free of units, and its directions in the parameters' own."""
    size = _units(hessian)
    eigenvalues, directions = np.linalg.eigh(hessian / np.outer(size, size))
    return eigenvalues, directions / size[:, None]


def _definite_sign(jacobian: np.ndarray) -> float:
    """1 or -1 for a Hessian that curves one way only, and otherwise 0. It spares eigenvalues."""
    sign = float(np.sign(jacobian[0, 0]))
    try:
        np.linalg.cholesky(sign * jacobian)
    except np.linalg.LinAlgError:
        return 0.0
    return sign if is_symmetric(jacobian) else 0.0


def is_saddle(jacobian: np.ndarray) -> bool:
    """Whether it is the Hessian of something that curves both up and down."""
    if _definite_sign(jacobian) or not is_symmetric(jacobian):
        return False
    eigenvalues = curvatures(jacobian)[0]
    return bool(eigenvalues[0] < -FLAT and eigenvalues[-1] > FLAT)


def curves_alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two Jacobians could both be those of one concave function, in any order and scale."""
    if _definite_sign(first) * _definite_sign(second) > 0:
        return True
    try:
        ratios = np.linalg.eigvals(np.linalg.solve(first, second))
    except np.linalg.LinAlgError:
        return False
    rounding = _ASYMMETRY * np.abs(ratios).max()
    return bool((ratios.real > -rounding).all() and (np.abs(ratios.imag) < rounding).all())


def gradient_form(jacobians: np.ndarray) -> np.ndarray | None:
    """The matrix that reorders and rescales psi into a gradient, or None if none does.

    `jacobians` are a few of psi's Jacobians, at different points and under different weights.
    """
    size = jacobians.shape[-1]
    if all(map(is_symmetric, jacobians)):
        return np.eye(size)
    if size > _MOST_SORTED or not np.isfinite(jacobians).all():
        return None
    for order in np.arange(size), _likely_order(jacobians):
        mix = _scales(jacobians[0, order])[:, None] * np.eye(size)[order]
        if all(is_symmetric(mix @ jacobian) for jacobian in jacobians):
            return mix
    return None


def _likely_order(jacobians: np.ndarray) -> np.ndarray:
    """Each parameter's own equation.

    If equation e is parameter i's, its entry for any j is in a fixed proportion, over all the
    Jacobians, to some equation's entry for i.
    """
    from scipy.optimize import linear_sum_assignment

    lengths = np.linalg.norm(jacobians, axis=0)
    unit, size = jacobians / np.where(lengths > 0, lengths, 1.0), jacobians.shape[-1]
    misfit = np.zeros((size, size))
    for j in np.unique(np.linspace(0, size - 1, _COLUMNS_COMPARED).astype(int)):
        cosines = np.abs(np.einsum("ke,kfi->ief", unit[:, :, j], unit)).max(axis=2)
        misfit += (1 - cosines > _ASYMMETRY**2 * 100) * (lengths[:, j] > 0)
    return np.asarray(linear_sum_assignment(misfit)[1])


def _scales(jacobian: np.ndarray) -> np.ndarray:
    """The factors of its rows that would make a matrix symmetric, along its strongest links."""
    strength = np.abs(jacobian * jacobian.T) / np.outer(_units(jacobian), _units(jacobian)) ** 2
    scales, is_known = np.ones(len(jacobian)), np.arange(len(jacobian)) == 0
    while not is_known.all():
        links = strength * np.outer(is_known, ~is_known)
        if not links.any():
            break
        i, j = np.unravel_index(links.argmax(), links.shape)
        scales[j], is_known[j] = scales[i] * jacobian[i, j] / jacobian[j, i], True
    return scales


def climb(evaluate: Evaluate, theta: np.ndarray, uphill: float, max_steps: int) -> np.ndarray:
    """Take Newton's steps with every curvature given the same sign, until they are small.

    They are damped as by Levenberg, and so follow the slope at first rather than leap a pole.
    `evaluate` gives a gradient. `uphill` is 1 for a likelihood's and -1 for a loss's.
    """
    point, damping = evaluate(theta), 1.0
    for _ in range(max_steps):
        if not np.isfinite(point.jacobian).all():
            break
        if (np.abs(point.value) < _NEAR_THE_TOP * point.scale).all():
            break
        eigenvalues, directions = curvatures(point.jacobian)
        for _ in range(_TRIALS):
            along = point.value @ directions / (np.maximum(np.abs(eigenvalues), FLAT) + damping)
            step = uphill * directions @ along
            if _is_safe(point, trial := evaluate(theta + step), step):
                break
            damping = max(4 * damping, np.abs(eigenvalues).min())
        else:
            break
        theta, point, damping = theta + step, trial, damping / 3
    return theta


def _is_safe(here: Point, there: Point, step: np.ndarray) -> bool:
    """Whether the slope along a step shows no overshoot, and changed as the curvatures say."""
    before, after = here.value @ step, there.value @ step
    expected = step @ (here.jacobian + there.jacobian) @ step / 2
    has_grown = np.abs(step) @ there.scale > _GROWTH * np.abs(step) @ here.scale
    is_smooth = abs(after - before - expected) < abs(before) / 2
    return bool(
        np.isfinite(there.jacobian).all() and after / before > -0.5 and is_smooth and not has_grown
    )
