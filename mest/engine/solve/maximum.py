"""Climbing an objective to where the solver can finish: a maximum, and no saddle.

Newton's method and L-BFGS fail on different likelihoods, so unless the objective is concave all the
way, both are tried and the highest maximum is taken.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row
from mest.engine.model import Model, trace_model
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import linearise, mean_value
from mest.engine.solve.climb import climb
from mest.engine.solve.curvature import curvatures
from mest.engine.solve.edges import lost_in_rounding
from mest.engine.stages import Stage
from mest.tolerances import SUM_ROUNDING

_HALVINGS = 40
_MEMORY = 20  # steps that L-BFGS remembers
_STEPS_OF_LBFGS = 4  # for each of Newton's
_LEVEL = 1e-7  # a difference in the objective, over its rise from the start, that counts as none
_SUFFICIENT, _CURVED = 1e-4, 0.9  # Wolfe's two constants


@dataclass(frozen=True, eq=False)
class Objective:
    """One row's objective, and the part of a psi that is its gradient."""

    value: Model
    part: Stage


class Maximum(NamedTuple):
    """Where a climb ended, and how high that is."""

    theta: np.ndarray
    height: float
    is_maximum: bool
    was_concave: bool = False
    has_stalled: bool = True  # rather than run out of steps


class ByObjective:
    """An objective on some rows, as a function of its own parameters alone."""

    has_heights = True

    def __init__(self, objective: Objective, psi: Model, rows: Rows, theta: np.ndarray) -> None:
        self._psi, self._rows, self._theta = psi, rows, theta
        self._part, self.start = objective.part, theta[objective.part.parameters]
        self._means: dict[bytes, np.ndarray] = {}

        def both(at: jax.Array, row: Row) -> jax.Array:
            return jnp.append(objective.value(at, row), psi(at, row)[self._part.equations])

        self._both = trace_model(both, len(theta), objective.value.columns | psi.columns)

    def whole(self, own: np.ndarray) -> np.ndarray:
        """All of theta."""
        theta = self._theta.copy()
        theta[self._part.parameters] = own
        return theta

    def height(self, own: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean objective and its gradient; minus infinity where either is undefined."""
        if (key := own.tobytes()) not in self._means:
            self._means[key] = mean_value(self._both, self._rows, self.whole(own))
        means = self._means[key]
        return (float(means[0]) if np.isfinite(means).all() else -np.inf), means[1:]

    def point(self, theta: np.ndarray) -> Point:
        """The gradient, with its typical size in a row and the Hessian."""
        return linearise(self._psi, self._rows, self.whole(theta)).within(self._part)

    def rise(self, theta: np.ndarray, here: Point, step: np.ndarray) -> float:
        """What a step gains."""
        return self.height(theta + step)[0] - self.height(theta)[0]

    def rounding(self, theta: np.ndarray) -> float:
        """The least gain that could be seen."""
        return SUM_ROUNDING * abs(self.height(theta)[0])


def highest_maximum(hill: ByObjective, max_steps: int) -> tuple[Maximum, bool]:
    """The highest maximum, or else the highest point; and whether a climb went higher yet."""
    start = hill.start
    if not _is_defined(hill, start):  # as for a ratio of zeros
        start = start + 0.01 * np.random.default_rng(0).uniform(0.5, 1, len(start))
        if not _is_defined(hill, start):
            return Maximum(hill.start, -np.inf, False), False
    found = [_climbed(hill, start, max_steps)]
    if not (found[0].was_concave and found[0].is_maximum):
        size = hill.point(start).scale
        for units in np.ones(len(start)), 1 / np.where(size > 0, size, 1.0):
            near = _by_lbfgs(hill, start, units, _STEPS_OF_LBFGS * max_steps)
            found.append(_climbed(hill, near, max_steps))
    best = max(found, key=lambda maximum: (maximum.is_maximum, maximum.height))
    level = _LEVEL * min(abs(best.height - hill.height(start)[0]), abs(best.height))
    return best, max(maximum.height for maximum in found) > best.height + level


def _is_defined(hill: ByObjective, own: np.ndarray) -> bool:
    return hill.height(own)[0] > -np.inf and bool(np.isfinite(hill.point(own).jacobian).all())


def _climbed(hill: ByObjective, start: np.ndarray, max_steps: int) -> Maximum:
    end = climb(hill, start, max_steps)
    is_maximum = end.is_level and _is_a_peak(hill, end.theta)
    height = hill.height(end.theta)[0]
    return Maximum(end.theta, height, is_maximum, end.was_concave, end.has_stalled)


def _is_a_peak(hill: ByObjective, own: np.ndarray) -> bool:
    """Whether level ground is no plateau, and its gradient no mere rounding error."""
    point, height = hill.point(own), hill.height(own)[0]
    eigenvalues, directions = curvatures(point.jacobian)
    flattest = directions[:, -1] * np.sqrt(max(abs(height), 1e-300) * 1e-6 / -eigenvalues[-1])
    falls_away = all(hill.height(own + sign * flattest)[0] < height for sign in (1, -1))
    return falls_away and not lost_in_rounding(lambda at: hill.height(at)[1], own, point).any()


def _by_lbfgs(hill: ByObjective, own: np.ndarray, units: np.ndarray, max_steps: int) -> np.ndarray:
    """optax's L-BFGS. The line search is here, since each value is a pass from the host."""
    initial, update = _lbfgs()
    (height, gradient), state = hill.height(own), initial(own)
    for _ in range(max_steps):
        direction, state = update(-gradient * units, state, own / units)
        step = -np.asarray(direction) * units
        if not gradient @ step > SUM_ROUNDING * abs(height):
            break
        short, long, length = 0.0, np.inf, 1.0
        for _ in range(_HALVINGS):
            trial = hill.height(own + length * step)
            if not trial[0] >= height + _SUFFICIENT * length * (gradient @ step):
                long = length
            elif trial[1] @ step > _CURVED * (gradient @ step):
                short = length
            else:
                break
            length = 2 * short if long == np.inf else (short + long) / 2
        else:
            return own + short * step
        own, (height, gradient) = own + length * step, trial
    return own


@functools.cache
def _lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    method = optax.scale_by_lbfgs(_MEMORY)
    return jax.jit(method.init), jax.jit(method.update)
