"""The two loops that step towards a root: damped Newton, and steps that reuse one Jacobian.

A step is measured against each parameter's own spread, so no rule here depends on units. Damped
Newton is written once for NumPy, where it allows batch axes, and for `jax.numpy` under `jit`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from mest.engine.passes.point import Point
from mest.engine.shapes import (
    ArrayModule,
    Flag,
    Inverse,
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
_SLOW_CONTRACTION = 0.4  # a step over the one before, above which a new Jacobian pays
_SLOW_STEPS = 3  # that are put up with
_DIVERGING = 1.5  # the same ratio, from which a step is not taken
_NOT_BEGUN = -1.0  # the condition number of a start that has yet to be evaluated

State = TypeVar("State")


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

    def with_value(self, value: PerEquation) -> Newton:
        """The step for another residual, as of more rows, by the same Jacobian."""
        return self._replace(value=value, step=-times(self.inverse, value))

    def with_rounding(self, lost: PerEquation) -> Newton:
        """The same, given that rounding has cost each equation so much more."""
        noise = self.noise + times(np.abs(self.inverse), lost)
        return self._replace(noise=noise, value_noise=self.value_noise + lost)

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


class LinearSolver(Protocol[State]):
    """What works out Newton's steps: `Dense`, or that of `absorb/solver.py` for level effects.

    A state is a point, with the step from it.
    """

    def is_finished(self, here: State) -> Flag:
        """Whether the step is within tolerance, or there is none worth taking."""

    def trial(self, here: State, damping: Scalar) -> tuple[State, Scalar]:
        """The state after a share of the step, and the next step's length over this one's.

        Both lengths go by the Jacobian `here`, which is Deuflhard's test.
        """


def damped_newton(
    solver: LinearSolver[State], start: State, max_steps: int, xp: ArrayModule = np
) -> State:
    """Step until the solver is finished. A step that leaves a longer one is shortened."""

    def unfinished(loop: tuple[State, Scalar, int]) -> Flag:
        here, damping, count = loop
        is_hopeful = xp.logical_not(solver.is_finished(here)) & (damping > _SMALLEST_DAMPING)
        return xp.any(is_hopeful) & (count < max_steps)

    def advance(loop: tuple[State, Scalar, int]) -> tuple[State, Scalar, int]:
        here, damping, count = loop
        there, ratio = solver.trial(here, damping)
        shortened = damping * xp.where(ratio < _BLOW_UP, 0.5, 0.1)
        damping = xp.where(ratio < 1, xp.minimum(1.0, 10 * damping), shortened)
        return _where(ratio < 1, there, here, xp), damping, count + 1

    loop = start, np.ones(()), 0
    if xp is not np:
        return jax.lax.while_loop(unfinished, advance, loop)[0]  # type: ignore[no-any-return]
    while unfinished(loop):
        loop = advance(loop)
    return loop[0]


def _where(flag: Flag, chosen: State, other: State, xp: ArrayModule = np) -> State:
    """One state or the other, for each member of a batch."""
    if xp is np and np.ndim(flag) == 0:
        return chosen if flag else other

    def pick(a: Any, b: Any) -> Any:
        return xp.where(flag.reshape(flag.shape + (1,) * (a.ndim - flag.ndim)), a, b)

    return jax.tree.map(pick, chosen, other)  # type: ignore[no-any-return]


@dataclass(frozen=True, eq=False)
class Dense:
    """Newton's steps by inverting the whole Jacobian."""

    evaluate: Callable[[PerParameter], Point]
    stages: Sequence[Stage]
    tolerance: float
    xp: ArrayModule = np

    def at(self, theta: PerParameter) -> Newton:
        """The state at a start."""
        return newton_at(theta, self.evaluate(theta), self.stages)

    def is_finished(self, here: Newton) -> Flag:
        """Whether the step is within tolerance, or is undefined."""
        has_begun = here.condition != _NOT_BEGUN
        return has_begun & (~here.finite | here.within(self.tolerance, self.xp))

    def trial(self, here: Newton, damping: Scalar) -> tuple[Newton, Scalar]:
        """The state after a share of the step, and the next step's length over this one's."""
        xp, move = self.xp, damping[..., None] * here.step
        point = self.evaluate(here.theta + move)
        there = newton_at(here.theta + move, point, self.stages, move, xp)
        following = times(here.inverse, point.value)
        ratio = here.size(following, self.tolerance, xp) / here.size(here.step, self.tolerance, xp)
        # A long step into a flat region can pass that test, and leaves no way back.
        is_lost = (there.condition > CONDITION_LIMIT) & (here.condition < CONDITION_LIMIT**0.5)
        ratio = xp.where(is_lost | ~there.finite, xp.maximum(ratio, 1.0), ratio)
        # So can a step far up an exponential, in a direction that the test's norm hardly sees.
        is_random = xp.abs(here.value) < _CONSTANT * here.value_spread
        has_grown = is_random & ~(there.value_spread <= _BLOW_UP * here.value_spread)
        ratio = xp.where(has_grown.any(axis=-1), np.inf, ratio)
        return there, xp.where(here.condition == _NOT_BEGUN, 0.0, ratio)


def iterate(
    evaluate: Callable[[PerParameter], Point],
    theta: PerParameter,
    stages: Sequence[Stage],
    tolerance: float,
    max_steps: int,
    xp: ArrayModule = np,
) -> Newton:
    """Damped Newton with the dense solver."""
    solver = Dense(evaluate, stages, tolerance, xp)
    if xp is np:
        return damped_newton(solver, solver.at(theta), max_steps)
    # The first round takes a step of zero, so that `evaluate` is compiled only once.
    zeros = np.zeros(len(theta))
    start = Newton(*[zeros] * len(Newton._fields))._replace(
        theta=theta, inverse=np.diag(zeros), condition=np.float64(_NOT_BEGUN), finite=np.True_
    )
    return damped_newton(solver, start, max_steps + 1, xp)


def reuse_jacobian(
    value_at: Callable[[PerParameter], PerEquation], here: Newton, tolerance: float
) -> Newton:
    """Step with passes for psi alone while that contracts, mending A by Broyden's rule."""
    metric = np.where(here.spread > 0, here.spread, np.inf) ** -2.0
    slow_steps = np.zeros(np.shape(here.condition))
    while (is_going := (slow_steps < _SLOW_STEPS) & ~here.within(tolerance)).any():
        theta = here.theta + here.step
        value = value_at(theta)
        step = -times(here.inverse, value)
        ratio = here.size(step, tolerance) / here.size(here.step, tolerance)
        slow_steps += np.where(ratio < _DIVERGING, ratio > _SLOW_CONTRACTION, np.inf)
        along = metric * here.step
        row = times(here.inverse.mT, along) / np.vecdot(along, here.step - step)[..., None]
        correction = step[..., :, None] * row[..., None, :]
        is_defined = np.isfinite(correction).all(axis=(-2, -1), keepdims=True)
        inverse = here.inverse + np.where(is_defined, correction, 0.0)
        there = here._replace(theta=theta, inverse=inverse).with_value(value)
        here = _where(is_going & (ratio < _DIVERGING), there, here)
    return here
