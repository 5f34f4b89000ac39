"""Telling a root from the edge of a model, such as a variance or a mixture's weight of zero.

On the way to an edge at infinity psi fades into its own rounding error, which has roots of its
own. At an edge that the model folds over, as a variance does in its square root, every row's
score is zero. Either would pass for an estimate with a tiny standard error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from mest.engine.model import Model
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import row_values
from mest.engine.solve.newton import newton_at
from mest.engine.stages import Stage, one_stage

_CHANGES = 1e-3, 1e-5, 1e-7  # in psi, as shares of its typical size
_ABOVE_ROUNDING = 1e3  # a change in psi, over the rounding error that is expected of it
_MISMATCH = 0.5  # of a change that the Jacobian predicts; a kink at the root leaves no more
_NUDGE = 1e-3  # in standard deviations for one row, as the curvature gives them
_VANISHED = 1e-6  # of the scores after that nudge
_ROWS = 2**16  # whose scores are looked at
_DISSENT = 1e-3  # a share of the scores that is more than the error in a direction


def lost_in_rounding(
    mean_psi: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, point: Point
) -> np.ndarray:
    """The equations that do not change as their Jacobian says, over a step of any length."""
    is_lost = np.ones(len(theta), bool)
    for step in _trial_steps(theta, point):
        change, seen = point.jacobian @ step, (mean_psi(theta + step) - mean_psi(theta - step)) / 2
        is_lost &= ~(np.abs(seen - change) <= _MISMATCH * np.abs(change))
        if not is_lost.any():
            break
    return is_lost


def _trial_steps(theta: np.ndarray, point: Point) -> Iterator[np.ndarray]:
    """Steps over which a true root's psi should be linear, and change by more than rounding."""
    here = newton_at(theta, point, one_stage(len(theta)))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(theta))
    sizes = [np.maximum(s * point.scale, _ABOVE_ROUNDING * here.value_noise) for s in _CHANGES]
    # An equation that fits exactly, at a parameter of zero, has no size of its own.
    sizes.append(np.maximum(sizes[-1], _CHANGES[-1] * np.abs(point.jacobian).max(axis=1)))
    for size in sizes:
        yield here.inverse @ (signs * size)
    # If A is ill-conditioned those go far along a ridge, so move each parameter by its own effect.
    size = np.where(point.scale > 0, _CHANGES[0] * point.scale, np.inf)
    yield signs / (np.abs(point.jacobian) / size[:, None]).max(axis=0)


def at_a_fold(model: Model, rows: Rows, theta: np.ndarray, point: Point, part: Stage) -> np.ndarray:
    """Which of an objective's parameters have a score of zero even in rows that would move them.

    An exact fit has scores of zero too, but there every row is at its own maximum.
    """
    own = point.within(part)
    curvature = np.abs(np.diag(own.jacobian))
    is_folded = own.scale < _VANISHED * _NUDGE * np.sqrt(curvature)
    for j in np.flatnonzero(is_folded):
        nudged = theta.copy()
        nudged[part.parameters[j]] += _NUDGE / np.sqrt(curvature[j])
        is_folded[j] = rows_disagree(model, rows, nudged, part, np.arange(len(curvature)) == j)
    return np.asarray(is_folded)


def rows_disagree(
    model: Model, rows: Rows, theta: np.ndarray, part: Stage, direction: np.ndarray
) -> bool:
    """Whether some rows gain and others lose along a direction. Under separation none loses."""
    onto = np.zeros((model.program.n_equations, 1))
    onto[part.equations, 0] = direction
    scores = row_values(model, rows.subsample(_ROWS), theta, onto)
    gains, losses = rows.combine(np.array([scores.clip(min=0).sum(), -scores.clip(max=0).sum()]))
    return bool(min(gains, losses) > _DISSENT * (gains + losses))
