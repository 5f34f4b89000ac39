"""What is tried for a stage that Newton's method does not plainly solve, in `helped`'s order."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from mest.engine.model import Program
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import Sum, run_pass
from mest.engine.shapes import RowWeights
from mest.engine.solve.climb import ByGradient, climb
from mest.engine.solve.curvature import curves_alike, gradient_form, is_saddle
from mest.engine.solve.newton import Newton, iterate
from mest.engine.solve.search import Search, starting_sample, with_part
from mest.engine.stages import Stage, components, invert, one_stage
from mest.tolerances import CONDITION_LIMIT, ROUGH

PATIENCE = 10  # steps, after which Newton's method may be running away from a maximum
_TURNS = 4  # for each piece of psi
_JACOBIANS = 4  # that are compared to see whether psi is a gradient
_NUDGE = 0.05  # of the distance over which psi changes by its own size


@dataclass(frozen=True, eq=False)
class StageProblem:
    """Some equations to solve for their own parameters, from `theta`, with the others held."""

    search: Search
    rows: Rows
    theta: np.ndarray
    stage: Stage
    tolerance: float
    max_steps: int

    @property
    def start(self) -> np.ndarray:
        """Its own parameters' starting values."""
        return np.asarray(self.theta[self.stage.parameters])

    def point(self, own: np.ndarray) -> Point:
        """Its equations and their Jacobian."""
        return self.search.stage_point(self.rows, self.theta, self.stage, own)

    def newton(self, start: np.ndarray, steps: int) -> Newton:
        """Where damped Newton gets to."""
        return iterate(self.point, start, one_stage(len(start)), self.tolerance, steps)


def helped(problem: StageProblem, first: Point, last: Newton) -> Newton:
    """The stage's root, given the `first` point and where a few of Newton's steps ended."""
    tolerance, max_steps = problem.tolerance, problem.max_steps

    def solved_from(start: np.ndarray | None) -> Newton | None:
        again = None if start is None else problem.newton(start, max_steps)
        return again if again is not None and again.has_converged(tolerance) else None

    # 1. A gradient that is not concave is climbed, even if Newton's method found some root.
    top = _by_climbing(problem, first, last)
    problem.search.has_struggled |= top is not None or not last.has_converged(tolerance)
    if found := solved_from(top):
        return found
    # 2. The rest of Newton's steps.
    if not last.within(tolerance) and max_steps > PATIENCE:
        last = problem.newton(last.theta, max_steps - PATIENCE)
    if last.has_converged(tolerance):
        return last
    # 3. A nudge off a singular start.
    if is_degenerate(first) and (found := solved_from(nudged(problem.start, first))):
        return found
    # 4. The pieces of psi in turns.
    return solved_from(_in_turns(problem)) or last


def _by_climbing(problem: StageProblem, first: Point, last: Newton) -> np.ndarray | None:
    """A start with each block that had to climb at its maximum, or None if none did."""
    end, has_climbed = problem.point(last.theta), False
    start = np.array(last.theta if last.has_converged(problem.tolerance) else problem.start)
    # Blocks that share a stage are each a gradient, or not, on their own.
    for places in blocks_in(problem.search.model.program.traced.pattern, problem.stage):
        before, after = (point.jacobian[np.ix_(places, places)] for point in (first, end))
        if len(places) < 2 or (curves_alike(before, after) and not is_saddle(before)):
            continue
        if (top := _extremum(replace(problem, stage=problem.stage.take(places)))) is not None:
            start[places], has_climbed = top, True
    return start if has_climbed else None


def _extremum(block: StageProblem) -> np.ndarray | None:
    """A block's maximum or minimum, if it is a gradient and a climb finds one."""
    if (mix := as_gradient(block.search, block.theta, block.stage)) is None:
        return None
    block.search.saddles |= set(block.stage.parameters.tolist())

    def gradient(sign: float, own: np.ndarray) -> Point:
        return block.point(own)._replace(combination=sign * mix).square()

    start = block.start
    if is_degenerate(first := gradient(1.0, start)):
        start = nudged(start, first)
    # psi may be a loss's gradient. Most of a likelihood's own curvatures are downward.
    likely = 1.0 if np.sign(np.diag(gradient(1.0, start).jacobian)).sum() <= 0 else -1.0
    for sign in likely, -likely:
        uphill = functools.partial(gradient, sign)
        near = climb(ByGradient(uphill), start, block.max_steps).theta
        last = iterate(uphill, near, one_stage(len(start)), block.tolerance, PATIENCE)
        if last.has_converged(block.tolerance) and not is_saddle(uphill(last.theta).jacobian):
            return np.asarray(last.theta)
    return None


def _in_turns(problem: StageProblem) -> np.ndarray:
    """Solve each piece of psi for its own parameters in turn, as one would a GEE by hand."""
    sizes, stage, theta = problem.search.model.program.traced.sizes, problem.stage, problem.theta
    piece = np.arange(len(sizes)).repeat(sizes)[stage.equations]
    parts = [stage.take(piece == k) for k in np.unique(piece)]
    if len(parts) == 1:
        return problem.start
    for part in parts * _TURNS:
        turn = replace(problem, theta=theta, stage=part, tolerance=ROUGH)
        if (last := turn.newton(turn.start, PATIENCE)).has_converged(ROUGH):
            theta = with_part(theta, part, last.theta)
    return np.asarray(theta[stage.parameters])


def as_gradient(search: Search, theta: np.ndarray, block: Stage) -> np.ndarray | None:
    """The matrix that makes a gradient of a block's equations, if one does."""
    sample = starting_sample(search.rows, len(theta))
    here, jacobians = search.stage_point(sample, theta, block, theta[block.parameters]), []

    def random_weights(seed: int, rows: DeviceBlock) -> RowWeights:
        mass = rows.chunk.mass[rows.span]
        random = np.random.default_rng([seed, rows.span.start])
        return rows.padded(mass * random.exponential(size=len(mass)) ** 3)

    for seed in range(_JACOBIANS):
        at = with_part(theta, block, nudged(theta[block.parameters], here, seed))
        weights = functools.partial(random_weights, seed)
        (sums,) = run_pass(
            search.model, sample, Sum(search.model, sample, Program.linearised, at, weights)
        )
        jacobians.append(Point.from_means(sums).within(block).jacobian)
    return gradient_form(np.array(jacobians))


def is_degenerate(point: Point) -> bool:
    """Whether psi is defined at a point, but its Jacobian is singular."""
    is_defined = np.isfinite(point.jacobian).all() and np.isfinite(point.scale).all()
    return bool(
        is_defined and invert(point.jacobian, one_stage(len(point.jacobian)))[1] > CONDITION_LIMIT
    )


def nudged(theta: np.ndarray, point: Point, seed: int = 0) -> np.ndarray:
    """A point nearby, at which no two parameters are alike and none is zero."""
    size = np.where(point.scale > 0, point.scale, np.inf)
    response = np.nan_to_num(np.abs(point.jacobian) / size[:, None]).max(axis=0)
    reach = np.minimum(1 / response, np.maximum(np.abs(theta), 1.0))
    return theta + _NUDGE * reach * np.random.default_rng(seed).uniform(0.2, 1, len(theta))


def blocks_in(pattern: np.ndarray, stage: Stage) -> list[np.ndarray]:
    """The places in a stage of each set of parameters whose equations involve no others there."""
    linked = pattern[np.ix_(*stage)]
    if linked.all():
        return [np.arange(len(linked))]
    if linked.sum() == linked.trace():  # as for means, which need not wait for SciPy's import
        return list(np.arange(len(linked))[:, None])
    return components(linked)
