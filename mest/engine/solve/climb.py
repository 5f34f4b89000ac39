"""The climb to a maximum, from where the objective may not be concave.

There Newton's method heads for a saddle or for infinity, as with a scale that starts too small.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mest.engine.passes.point import Point
from mest.engine.solve.curvature import FLAT, curvatures
from mest.tolerances import ONE_STEP_AWAY

_TRIALS = 40  # of ever shorter steps
_NEAR_THE_TOP = 1e-3  # of psi's typical size, from where Newton's method is safe
_GROWTH = 3.0  # in psi's typical size, that one step may bring


class Hill(Protocol):
    """What is climbed: `ByGradient`, or `maximum.ByObjective` if the objective itself is known."""

    @property
    def has_heights(self) -> bool:
        """Whether the objective's values are known."""

    def point(self, theta: np.ndarray) -> Point:
        """The gradient, with its typical size in a row, and the Hessian."""

    def rise(self, theta: np.ndarray, here: Point, step: np.ndarray) -> float:
        """What a step gains. It is not positive for one that should not be taken."""

    def rounding(self, theta: np.ndarray) -> float:
        """The least gain that could be seen."""


class Climbed(NamedTuple):
    """Where a climb ended."""

    theta: np.ndarray
    is_level: bool  # and concave
    was_concave: bool  # all the way
    has_stalled: bool = True  # rather than run out of steps


def climb(hill: Hill, theta: np.ndarray, max_steps: int) -> Climbed:
    """Take Newton's steps with every curvature taken as downward, until they are small.

    They are damped as by Levenberg, and so follow the slope rather than leap a pole.
    """
    damping, was_concave = 0.0 if hill.has_heights else 1.0, True
    for _ in range(max_steps):
        point = hill.point(theta)
        if not np.isfinite(point.jacobian).all():
            return Climbed(theta, False, was_concave)
        eigenvalues, directions = curvatures(point.jacobian)
        is_concave, bends = bool(eigenvalues[-1] < -FLAT), np.maximum(np.abs(eigenvalues), FLAT)
        was_concave &= is_concave
        # Without heights nothing could judge a way off a saddle, and Newton's method can finish.
        if not hill.has_heights and (np.abs(point.value) < _NEAR_THE_TOP * point.scale).all():
            return Climbed(theta, is_concave, was_concave)
        inverse = directions / bends @ directions.T
        full = inverse @ point.value
        is_level = (np.abs(full) <= ONE_STEP_AWAY * np.abs(inverse) @ point.scale).all()
        is_level &= (np.abs(point.value) <= ONE_STEP_AWAY * point.scale).all()
        if is_concave and (is_level or point.value @ full < hill.rounding(theta)):
            return Climbed(theta, True, was_concave)
        for trial in range(_TRIALS):
            steps = [directions @ (point.value @ directions / (bends + damping))]
            if is_level:  # a saddle is left along its ridge
                steps += [steps[0] + sign * directions[:, -1] / 2**trial for sign in (1, -1)]
            rises = [hill.rise(theta, point, step) for step in steps]
            if max(rises) > 0:
                break
            damping = max(4 * damping, bends.min())
        else:
            return Climbed(theta, False, was_concave)
        theta, damping = theta + steps[np.argmax(rises)], damping / 3
    return Climbed(theta, False, was_concave, has_stalled=False)


@dataclass(frozen=True, eq=False)
class ByGradient:
    """An objective of which only the gradient is known, so that its steps must be careful."""

    point: Callable[[np.ndarray], Point]
    has_heights = False

    def rise(self, theta: np.ndarray, here: Point, step: np.ndarray) -> float:
        """By the trapezoid rule, if the slope shows no overshoot and changed as expected."""
        there = self.point(theta + step)
        before, after = here.value @ step, there.value @ step
        expected = step @ (here.jacobian + there.jacobian) @ step / 2
        is_smooth = abs(after - before - expected) < abs(before) / 2
        has_grown = np.abs(step) @ there.scale > _GROWTH * np.abs(step) @ here.scale
        is_safe = is_smooth and after > -before / 2 and not has_grown
        return float(before + after) / 2 if is_safe else -np.inf

    def rounding(self, theta: np.ndarray) -> float:
        """None is known."""
        return 0.0
