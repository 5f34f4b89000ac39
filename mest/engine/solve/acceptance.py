"""The last pass, which gives A and B, and the one rule by which they make a theta a root."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mest.engine.model import Model, Program
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import Sum, linearised_sum, run_pass
from mest.engine.shapes import ArrayModule, Flag, Meat
from mest.engine.solve.newton import Newton
from mest.engine.variance.meat import Variance
from mest.tolerances import ILL_CONDITIONED, SUM_ROUNDING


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


def is_root(last: Newton, meat: Meat | None, tolerance: float, xp: ArrayModule = np) -> Flag:
    """Whether the step that is left is within a share of each parameter's spread for one row.

    Under separation the residual vanishes while the step does not, and only the true spread shows
    it. A is then ill-conditioned. So where it is not, and B is not wanted, a bound will do.
    """
    if meat is None:
        return last.within(tolerance, xp) & (last.condition < ILL_CONDITIONED)
    spread = xp.sqrt(xp.abs(((last.inverse @ meat) * last.inverse).sum(axis=1)))
    rounding = last.noise / xp.where(last.spread > 0, last.spread, np.inf)
    summation = SUM_ROUNDING * last.spread
    small = xp.abs(last.step) <= spread * (tolerance + rounding) + summation
    return last.finite & (small | ((rounding >= 1) & (xp.abs(last.step) <= last.noise))).all()
