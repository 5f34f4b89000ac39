"""Climbing an objective to where the solver can finish: a maximum, and no saddle.

Newton's method and L-BFGS fail on different likelihoods, so unless the objective is concave all the
way, both are tried and the highest maximum is taken.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine.model import Model, trace_model
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import linearise, mean_value
from mest.engine.solve.curvature import FLAT, curvatures
from mest.engine.solve.edges import lost_in_rounding
from mest.engine.stages import Stage
from mest.tolerances import SUM_ROUNDING

_HALVINGS = 40
_MEMORY = 20  # steps that L-BFGS remembers
_STEPS_OF_LBFGS = 4  # for each of Newton's
_ARRIVED = 1e-5  # a step, in each parameter's spread for one row, that the solver can finish
_LEVEL = 1e-7  # a difference in the objective, over its rise from the start, that counts as none
_SUFFICIENT, _CURVED = 1e-4, 0.9  # Wolfe's two constants


@dataclass(frozen=True, eq=False)
class Objective:
    """One row's objective, and the part of a psi that is its gradient."""

    value: Model
    part: Stage


class Maximum(NamedTuple):
    """Where a climb ended."""

    theta: np.ndarray
    height: float
    is_maximum: bool
    was_concave: bool = False
    has_stalled: bool = True  # rather than run out of steps


class Climb:
    """An objective on some rows, as a function of its own parameters alone."""

    def __init__(self, objective: Objective, psi: Model, rows: Rows, theta: np.ndarray) -> None:
        self._psi, self._rows, self._theta = psi, rows, theta
        self._part = objective.part

        def both(at: jax.Array, row: Mapping[Any, Any]) -> jax.Array:
            return jnp.append(objective.value(at, row), psi(at, row)[self._part.equations])

        self._both = trace_model(both, len(theta), objective.value.columns | psi.columns)

    def whole(self, own: np.ndarray) -> np.ndarray:
        """All of theta."""
        theta = self._theta.copy()
        theta[self._part.parameters] = own
        return theta

    def height(self, own: np.ndarray) -> tuple[float, np.ndarray]:
        """The mean objective and its gradient; minus infinity where either is undefined."""
        means = mean_value(self._both, self._rows, self.whole(own))
        return (float(means[0]) if np.isfinite(means).all() else -np.inf), means[1:]

    def point(self, own: np.ndarray) -> Point:
        """The gradient, with its typical size in a row and the Hessian."""
        return linearise(self._psi, self._rows, self.whole(own)).within(self._part)

    def best(self, max_steps: int) -> tuple[Maximum, bool]:
        """The highest maximum, or else the highest point; and whether a climb went higher yet."""
        start = self._theta[self._part.parameters]
        if not self._is_defined(start):  # as for a ratio of zeros
            start = start + 0.01 * np.random.default_rng(0).uniform(0.5, 1, len(start))
            if not self._is_defined(start):
                return Maximum(self._theta[self._part.parameters], -np.inf, False), False
        found = [self._by_newton(start, max_steps)]
        if not (found[0].was_concave and found[0].is_maximum):
            size = self.point(start).scale
            for units in np.ones(len(start)), 1 / np.where(size > 0, size, 1.0):
                near = self._by_lbfgs(start, units, _STEPS_OF_LBFGS * max_steps)
                found.append(self._by_newton(near, max_steps))
        best = max(found, key=lambda maximum: (maximum.is_maximum, maximum.height))
        level = _LEVEL * min(abs(best.height - self.height(start)[0]), abs(best.height))
        return best, max(maximum.height for maximum in found) > best.height + level

    def _is_defined(self, own: np.ndarray) -> bool:
        return self.height(own)[0] > -np.inf and bool(np.isfinite(self.point(own).jacobian).all())

    def _by_newton(self, own: np.ndarray, max_steps: int) -> Maximum:
        """Newton's steps with every curvature taken as downward. A saddle is left by its ridge."""
        height, was_concave = self.height(own)[0], True
        for _ in range(max_steps):
            point = self.point(own)
            if not np.isfinite(point.jacobian).all():
                break
            eigenvalues, directions = curvatures(point.jacobian)
            is_concave = bool(eigenvalues[-1] < -FLAT)
            was_concave &= is_concave
            inverse = directions / np.maximum(np.abs(eigenvalues), FLAT) @ directions.T
            steps = [inverse @ point.value]
            is_small = np.abs(steps[0]) <= _ARRIVED * np.abs(inverse) @ point.scale
            has_settled = is_small.all() and (np.abs(point.value) <= _ARRIVED * point.scale).all()
            if is_concave and (has_settled or point.value @ steps[0] < SUM_ROUNDING * abs(height)):
                is_maximum = self._is_a_peak(own, height) and not self._is_rounding(own, point)
                return Maximum(own, height, is_maximum, was_concave)
            if not is_concave:
                steps += [steps[0] + directions[:, -1], steps[0] - directions[:, -1]]
            # Far from level ground the plain step is enough.
            tried = (self._along(own, height, s) for s in (steps if has_settled else steps[:1]))
            higher, there = max(tried, key=lambda pair: pair[0])
            if not higher > height:
                is_maximum = is_concave and has_settled and not self._is_rounding(own, point)
                return Maximum(own, height, is_maximum, was_concave)
            own, height = there, higher
        else:
            return Maximum(own, height, False, was_concave, has_stalled=False)
        return Maximum(own, height, False, was_concave)

    def _is_rounding(self, own: np.ndarray, point: Point) -> bool:
        return bool(lost_in_rounding(lambda at: self.height(at)[1], own, point).any())

    def _is_a_peak(self, own: np.ndarray, height: float) -> bool:
        """Whether it falls away along its flattest direction, which on a plateau it does not."""
        eigenvalues, directions = curvatures(self.point(own).jacobian)
        reach = np.sqrt(max(abs(height), 1e-300) * 1e-6 / -eigenvalues[-1])
        return all(self.height(own + s * reach * directions[:, -1])[0] < height for s in (1, -1))

    def _along(self, own: np.ndarray, height: float, step: np.ndarray) -> tuple[float, np.ndarray]:
        """The first point that is higher, halving the step."""
        for _ in range(_HALVINGS):
            if (found := self.height(own + step)[0]) > height:
                return found, own + step
            step = step / 2
        return height, own

    def _by_lbfgs(self, own: np.ndarray, units: np.ndarray, max_steps: int) -> np.ndarray:
        """optax's L-BFGS. The line search is here, since each value is a pass from the host."""
        initial, update = _lbfgs()
        (height, jacobian), state = self.height(own), initial(own)
        for _ in range(max_steps):
            direction, state = update(-jacobian * units, state, own / units)
            step = -np.asarray(direction) * units
            if not jacobian @ step > SUM_ROUNDING * abs(height):
                break
            short, long, length = 0.0, np.inf, 1.0
            for _ in range(_HALVINGS):
                trial = self.height(own + length * step)
                if not trial[0] >= height + _SUFFICIENT * length * (jacobian @ step):
                    long = length
                elif trial[1] @ step > _CURVED * (jacobian @ step):
                    short = length
                else:
                    break
                length = 2 * short if long == np.inf else (short + long) / 2
            else:
                return own + short * step
            own, (height, jacobian) = own + length * step, trial
        return own


@functools.cache
def _lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    method = optax.scale_by_lbfgs(_MEMORY)
    return jax.jit(method.init), jax.jit(method.update)
