"""A way to the maximum of a likelihood from where it is not concave.

There Newton's method heads for a saddle or for infinity, as with a scale that starts too small.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mest.engine.newton import Point

_FLAT = 1e-9  # a curvature, free of units, that is no more than rounding
_HALVINGS = 30  # of a step, by which it is a billionth of its length
_ASYMMETRY = 1e-8  # what rounding can leave in a Hessian, free of units
_NEAR_THE_TOP = 1e-3  # of psi's typical size, from where Newton's method is safe


def _curvatures(slope: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The eigenvalues and directions of a Hessian, free of units; None if it is no Hessian."""
    size = np.sqrt(np.abs(np.diag(slope)))
    scaled = slope / np.outer(size, size)
    if not np.isfinite(scaled).all() or not np.allclose(scaled, scaled.T, atol=_ASYMMETRY):
        return None
    strengths, directions = np.linalg.eigh(scaled)
    return strengths, directions / size[:, None]


def is_saddle(point: Point) -> bool:
    """Whether psi is the gradient of something that here curves both up and down."""
    found = _curvatures(point.slope)
    return found is not None and found[0][0] < -_FLAT and found[0][-1] > _FLAT


def climb(evaluate: Callable[[np.ndarray], Point], theta: np.ndarray, max_steps: int) -> np.ndarray:
    """Take Newton's steps with every curvature given the same sign, until they are small."""
    point = evaluate(theta)
    uphill = 1.0 if np.sign(np.diag(point.slope)).sum() <= 0 else -1.0  # psi may be a loss's
    for _ in range(max_steps):
        if (found := _curvatures(point.slope)) is None:
            break
        if (np.abs(point.value) < _NEAR_THE_TOP * point.scale).all() and not is_saddle(point):
            break
        strengths, directions = found
        step = (
            uphill * directions @ (point.value @ directions / np.maximum(np.abs(strengths), _FLAT))
        )
        for _ in range(_HALVINGS):
            # The objective is unknown, but its slope along the step shows an overshoot.
            trial = evaluate(theta + step)
            if (trial.value @ step) / (point.value @ step) > -0.5 and np.isfinite(
                trial.slope
            ).all():
                break
            step /= 2
        theta, point = theta + step, trial
    return theta
