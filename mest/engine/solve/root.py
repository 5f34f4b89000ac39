"""Find a root in as few expensive passes as possible, and check it.

The stages are solved roughly, on a subsample if there are many rows. The whole system is then
polished on all rows, and a last pass gives A and B and tests the residual.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mest.engine.model import Model, Program, in_float64
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import Sum, linearised_sum, mean_value, run_pass
from mest.engine.solve.diagnosis import Names, unidentified
from mest.engine.solve.maximum import Objective
from mest.engine.solve.newton import Newton, is_root, iterate, newton_at
from mest.engine.solve.stagewise import SAMPLE_STEPS, StageSearch, starting_sample
from mest.engine.threads import quiet_blas
from mest.engine.variance.meat import Variance
from mest.tolerances import (
    ACCEPTABLE,
    CONDITION_LIMIT,
    ILL_CONDITIONED,
    ONE_STEP_AWAY,
    ROUGH,
    TOLERANCE,
)

_FINAL_PASSES = 4  # to confirm a root; the last accepts what rounding allows
_SLOW_CONTRACTION = 0.4  # a step over the one before, above which a new Jacobian pays
_RIDGE = 10  # times the condition number, reached in one negligible step
CHEAP_PASS = 2e7  # rows times parameters squared, below which compiling costs more than running


@dataclass(frozen=True, eq=False)
class Root:
    """A solution, with what the solver knew on arriving."""

    theta: np.ndarray
    point: Point
    inverse: np.ndarray
    meat: np.ndarray | None
    condition: float
    residual: float
    passes: int
    rounding: np.ndarray  # each equation's rounding error

    @classmethod
    def at(
        cls,
        theta: np.ndarray,
        last: Newton,
        point: Point,
        meat: np.ndarray | None,
        residual: float,
        passes: int,
    ) -> Root:
        """A root, from the last Newton step that was worked out near it."""
        return cls(
            theta=theta,
            point=point,
            inverse=last.inverse,
            meat=meat,
            condition=last.condition,
            residual=residual,
            passes=passes,
            rounding=last.value_noise,
        )


@in_float64
def find_root(
    model: Model,
    rows: Rows,
    init: np.ndarray | Root,
    names: Names,
    variance: Variance | None,
    max_steps: int = 100,
    objectives: Sequence[Objective] = (),
) -> Root:
    """Solve mean psi = 0, or raise. Without a `variance`, only theta is exact.

    `init` may be the root of the same psi on similar rows, whose Jacobian is then reused.
    Where a part of psi is the gradient of one of the `objectives`, only a maximum is accepted.
    """
    with np.errstate(all="ignore"), quiet_blas():
        search = _Search(model, rows, names, variance, max_steps, objectives)
        root = search.run(init)
        search.check_shape(root.theta, root.point)
        return root


class _Search(StageSearch):
    def __init__(
        self,
        model: Model,
        rows: Rows,
        names: Names,
        variance: Variance | None,
        max_steps: int,
        objectives: Sequence[Objective],
    ) -> None:
        super().__init__(model, rows, names, objectives)
        self.variance, self.max_steps = variance, max_steps
        self.cheap = rows.in_memory and rows.n * model.program.n_parameters**2 < CHEAP_PASS

    def run(self, init: np.ndarray | Root) -> Root:
        root = None
        if isinstance(init, Root):
            known, init = init, np.zeros_like(init.theta)
            root = self.polish(known.theta, known.point)
        elif not self.cheap:
            sample = starting_sample(self.rows, len(init))
            steps = self.max_steps if sample is self.rows else min(self.max_steps, SAMPLE_STEPS)
            theta, failed = self.by_stages(sample, init, ROUGH, steps)
            if failed is None:
                assert self.latest is not None
                root = self.polish(theta, self.latest[2])
        if root is not None:
            return root
        # Whatever went wrong, all rows and full Newton steps have the last word.
        theta, failed = self.by_stages(self.rows, init, ONE_STEP_AWAY, self.max_steps)
        if failed is None and (root := self.certify(theta)) is not None:
            return root
        raise self.failure(init, theta, failed)

    def polish(self, theta: np.ndarray, point: Point) -> Root | None:
        if self.model.program.traced.is_linear:  # one step is exact, and A need not be found again
            point = self.point(self.rows, theta)
            last = newton_at(theta, point, self.stages)
            return self.certify(theta + last.step, point)
        if not self.rows.in_memory:  # reading dominates, so every pass may as well bring A
            evaluate = functools.partial(self.point, self.rows)
            last = iterate(evaluate, theta, self.stages, ONE_STEP_AWAY, SAMPLE_STEPS)
            return self.certify(last.theta + last.step) if last.within(ONE_STEP_AWAY) else None
        for _ in range(_FINAL_PASSES):
            last = self.reuse_jacobian(newton_at(theta, point, self.stages))
            if last.within(TOLERANCE):
                if self.variance is None and self.is_plainly_identified(last):
                    return self.root(last, point, None)
                return self.certify(last.theta + last.step)
            theta = last.theta
            point = self.point(self.rows, theta)
        return None

    def is_plainly_identified(self, last: Newton) -> bool:
        """By a sample's A at the root. The one in use was found elsewhere, or on other rows."""
        sample = starting_sample(self.rows, len(last.theta))
        there = newton_at(last.theta, self.point(sample, last.theta), self.stages)
        return bool(max(last.condition, there.condition) < ILL_CONDITIONED)

    def reuse_jacobian(self, here: Newton) -> Newton:
        """Step with passes for psi alone while that contracts, mending A by Broyden's rule."""

        def value_at(theta: np.ndarray) -> np.ndarray:
            self.passes += 1
            return mean_value(self.model, self.rows, theta)

        value = value_at(here.theta)
        here = here._replace(value=value, step=-here.inverse @ value)
        metric = np.where(here.spread > 0, here.spread, np.inf) ** -2.0
        slow_steps = 0
        while slow_steps < 3 and not here.within(TOLERANCE):
            theta = here.theta + here.step
            next_value = value_at(theta)
            step = -here.inverse @ next_value
            ratio = here.size(step, TOLERANCE) / here.size(here.step, TOLERANCE)
            if not ratio < 1.5:
                break
            slow_steps += ratio > _SLOW_CONTRACTION
            along = metric * here.step
            correction = np.outer(step, along @ here.inverse) / (along @ (here.step - step))
            inverse = here.inverse + (correction if np.isfinite(correction).all() else 0.0)
            here = here._replace(
                theta=theta, value=next_value, inverse=inverse, step=-inverse @ next_value
            )
        return here

    def certify(self, theta: np.ndarray, known: Point | None = None) -> Root | None:
        """Compute A and B, and accept theta only if the step that they imply is negligible."""
        if self.variance is None and known is None:
            evaluate = functools.partial(self.point, self.rows)
            last = iterate(evaluate, theta, self.stages, TOLERANCE, max_steps=1)
            # A runaway passes this test only if A is ill-conditioned, so B is not needed.
            if last.within(TOLERANCE) and last.condition < ILL_CONDITIONED:
                return self.root(last, evaluate(last.theta), None)
        variance, moved = self.variance or Variance(), np.zeros_like(theta)
        for attempt in range(1, _FINAL_PASSES + 1):
            point, meat = final_pass(self.model, self.rows, theta, variance, known)
            self.passes += 1
            last = newton_at(theta, point, self.stages, moved)
            if not last.finite or last.condition > CONDITION_LIMIT:
                break
            if is_root(last, meat, TOLERANCE if attempt < _FINAL_PASSES else ACCEPTABLE):
                self.refuse_ridge(last)
                return self.root(last, point, meat)
            theta, moved = last.landing(), last.step
        return None

    def refuse_ridge(self, last: Newton) -> None:
        """Beside a curve of roots, A is invertible only by as much as theta is off the curve."""
        if last.condition > ILL_CONDITIONED and not self.model.program.traced.is_linear:
            nearer = self.point(self.rows, last.theta + last.step)
            if newton_at(last.theta, nearer, self.stages).condition > _RIDGE * last.condition:
                raise unidentified(nearer.jacobian, self.names.parameters, is_fixed=False)

    def root(self, last: Newton, point: Point, meat: np.ndarray | None) -> Root:
        residual = float(last.size(last.step, TOLERANCE) * TOLERANCE)
        theta = last.theta + last.step
        return Root.at(theta, last, point, meat, residual, self.passes)


def final_pass(
    model: Model, rows: Rows, theta: np.ndarray, variance: Variance, known: Point | None = None
) -> tuple[Point, np.ndarray]:
    """A and B from one reading of the rows. A linear psi's A may be `known` from a point nearby."""
    if known is None:
        first = linearised_sum(model, rows, theta)
    else:
        first = Sum(model, rows, Program.total, theta)
    sums, outer = run_pass(model, rows, first, variance.accumulator(model, rows, theta))
    means = sums / rows.mass
    point = Point.from_means(means) if known is None else known._replace(value=means)
    return point, variance.meat(outer, rows, len(theta))
