"""Damped Newton iteration, written once for NumPy on the host and for `jax.numpy` under `jit`.

A step is measured against each parameter's own spread, so no rule here depends on units.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from mest.engine.passes.point import Point
from mest.engine.shapes import (
    ArrayModule,
    Flag,
    Inverse,
    Meat,
    PerEquation,
    PerParameter,
    Scalar,
)
from mest.engine.stages import Stage, invert, pairing, times
from mest.tolerances import CONDITION_LIMIT, SUM_ROUNDING

_SMALLEST_DAMPING = 1e-14  # a shorter step than this no longer changes theta
_NO_STEP = 1e-13  # a tolerance so small that a step within it is only rounding
_WELL_CONDITIONED = 1e3  # up to which equations share their rounding in full
_CONSTANT = 0.999  # an equation's mean over its size, from which it hardly varies between rows
_BLOW_UP = 100  # growth in one step that shows it to be far too long


class Newton(NamedTuple):
    """A point, and Newton's step from it."""

    theta: PerParameter
    step: PerParameter
    inverse: Inverse
    condition: Scalar
    spread: PerParameter  # a bound on each parameter's standard deviation per row
    noise: PerParameter  # how much of the step is rounding error
    value: PerEquation  # the residual, with its own spread and noise
    value_spread: PerEquation
    value_noise: PerEquation
    finite: Flag

    def size(self, step: PerParameter, tolerance: float, xp: ArrayModule = np) -> Scalar:
        """A step's largest entry, in multiples of what `tolerance` allows."""
        allowed = tolerance * self.spread + self.noise
        return xp.max(xp.abs(step) / xp.where(allowed > 0, allowed, np.inf), axis=-1)

    def within(self, tolerance: float, xp: ArrayModule = np) -> Flag:
        """Whether the step is negligible, and the residual too.

        In an ill-conditioned system the bound on the spread is loose, and hides a stiff direction.
        """
        settled = xp.abs(self.value) <= tolerance * self.value_spread + self.value_noise
        return self.finite & (self.size(self.step, tolerance, xp) <= 1) & settled.all(axis=-1)

    def has_converged(self, tolerance: float) -> Flag:
        """Whether an iteration may stop here, with a Jacobian that is not singular."""
        return self.within(tolerance) & (self.condition <= CONDITION_LIMIT)

    def landing(self) -> PerParameter:
        """Theta after the step, with zero for a parameter that it cancels up to rounding.

        An equation that is proportional to that parameter would otherwise shrink for ever.
        """
        theta = self.theta + self.step
        return np.where(np.abs(theta) <= SUM_ROUNDING * np.abs(self.step), 0.0, theta)

    def finished(self, tolerance: float, xp: ArrayModule = np) -> PerParameter:
        """Theta after the last step, if that is within tolerance and more than mere rounding."""
        worth_taking = self.within(tolerance, xp) & ~self.within(_NO_STEP, xp)
        return self.theta + xp.where(worth_taking, self.step, 0.0)


def newton_at(
    theta: PerParameter,
    point: Point,
    stages: Sequence[Stage],
    last_step: PerParameter = 0.0,
    xp: ArrayModule = np,
) -> Newton:
    """Work out the step from a point."""
    value, scale, jacobian, _ = point.square()
    inverse, condition = invert(jacobian, stages, xp)
    magnitude, weights = xp.abs(inverse), xp.abs(jacobian)
    rounding = SUM_ROUNDING * (times(weights, xp.abs(theta) + xp.abs(last_step)) + scale)
    step, spread = -times(inverse, value), times(magnitude, scale)
    if len(stages) > 1:  # an equation with no randomness of its own inherits the earlier stages'
        equation_of, level = pairing(stages)
        scale = scale + times(weights * (level[np.argsort(equation_of), None] > level), spread)
    inverse = inverse if point.combination is None else inverse @ point.combination
    finite, noise = xp.isfinite(step + spread).all(axis=-1), times(magnitude, rounding)
    # An equation that fits exactly, at parameters of zero, still gets its neighbours' rounding.
    rounding = (
        rounding + times(weights, noise) / xp.maximum(1.0, condition / _WELL_CONDITIONED)[..., None]
    )
    return Newton(theta, step, inverse, condition, spread, noise, value, scale, rounding, finite)


def iterate(
    evaluate: Callable[[PerParameter], Point],
    theta: PerParameter,
    stages: Sequence[Stage],
    tolerance: float,
    max_steps: int,
    xp: ArrayModule = np,
) -> Newton:
    """Step until the next step is within tolerance, or no step helps."""

    def unfinished(state: tuple[Newton, Scalar, Scalar]) -> Flag:
        here, damping, count = state
        hopeful = here.finite & (damping > _SMALLEST_DAMPING) & (count <= max_steps)
        return (count == 0) | (hopeful & ~here.within(tolerance, xp))

    def advance(state: tuple[Newton, Scalar, Scalar]) -> tuple[Newton, Scalar, Scalar]:
        here, damping, count = state
        move = damping * here.step
        point = evaluate(here.theta + move)
        there = newton_at(here.theta + move, point, stages, move, xp)
        # Deuflhard's test: with the old Jacobian, the next step must be the shorter one.
        left = here.inverse @ point.value if xp is not np or count else here.step
        following = here.size(left, tolerance, xp)
        ratio = following / here.size(here.step, tolerance, xp)
        # A long step into a flat region also passes that test, and leaves no way back.
        lost = (there.condition > CONDITION_LIMIT) & (here.condition < CONDITION_LIMIT**0.5)
        # So can a step far up an exponential, in a direction that the test's norm hardly sees.
        random = xp.abs(here.value) < _CONSTANT * here.value_spread
        blown = (random & ~(there.value_spread <= _BLOW_UP * here.value_spread)).any()
        accept = (count == 0) | (there.finite & (ratio < 1) & ~lost & ~blown)
        shrink = xp.where((ratio < _BLOW_UP) & ~blown, 0.5, 0.1)
        damping = xp.where(accept, xp.minimum(1.0, 10 * damping), shrink * damping)
        if xp is np:
            return there if accept else here, damping, count + 1
        return jax.tree.map(lambda a, b: xp.where(accept, a, b), there, here), damping, count + 1

    # The first round takes a step of zero, so that `evaluate` is compiled only once.
    zeros = np.zeros(len(theta))
    start = Newton(*[zeros] * len(Newton._fields))
    start = start._replace(
        theta=theta, inverse=np.diag(zeros), condition=np.float64(0), finite=np.True_
    )
    state = start, np.float64(1), np.int64(0)
    if xp is not np:
        return jax.lax.while_loop(unfinished, advance, state)[0]
    while unfinished(state):
        state = advance(state)
    return state[0]


def is_root(last: Newton, meat: Meat, tolerance: float, xp: ArrayModule = np) -> Flag:
    """The final test, against each parameter's true spread rather than a bound on it.

    Under separation the residual vanishes while the step does not, and only this test can tell.
    """
    spread = xp.sqrt(xp.abs(((last.inverse @ meat) * last.inverse).sum(axis=1)))
    rounding = last.noise / xp.where(last.spread > 0, last.spread, np.inf)
    summation = SUM_ROUNDING * last.spread
    small = xp.abs(last.step) <= spread * (tolerance + rounding) + summation
    return last.finite & (small | ((rounding >= 1) & (xp.abs(last.step) <= last.noise))).all()
