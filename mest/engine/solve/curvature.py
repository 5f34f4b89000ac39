"""What Jacobians say of the shape of an objective, and whether psi is the gradient of one."""

from __future__ import annotations

import numpy as np

FLAT = 1e-9  # a curvature, free of units, that is no more than rounding
_ASYMMETRY = 1e-7  # what rounding can leave in a Hessian, free of units
_MOST_SORTED = 200  # equations, up to which their order is worth looking for
_COLUMNS_COMPARED = 8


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
