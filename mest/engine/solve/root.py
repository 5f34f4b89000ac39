"""Find a root in as few expensive passes as possible.

The stages are solved roughly, on a subsample if there are many rows. The whole system is then
polished on all rows, and a last pass gives A and B and tests the residual.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from mest.engine.model import Model, in_float64
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.solve.acceptance import Root, final_pass, is_root
from mest.engine.solve.diagnosis import Names, unidentified
from mest.engine.solve.failure import failure
from mest.engine.solve.maximum import Objective
from mest.engine.solve.newton import Newton, iterate, newton_at, reuse_jacobian
from mest.engine.solve.search import SAMPLE_STEPS, Search, starting_sample
from mest.engine.solve.shape import check_shape
from mest.engine.solve.stagewise import by_stages
from mest.engine.variance.meat import Variance
from mest.process import quiet_blas
from mest.tolerances import (
    ACCEPTABLE,
    CONDITION_LIMIT,
    ILL_CONDITIONED,
    ONE_STEP_AWAY,
    ROUGH,
    TOLERANCE,
)

_JACOBIANS = 4  # that polishing may take
_FINAL_TOLERANCES = TOLERANCE, TOLERANCE, TOLERANCE, ACCEPTABLE  # one for each pass for A and B
_RIDGE = 10  # times the condition number, reached in one negligible step
CHEAP_PASS = 2e7  # rows times parameters squared, below which compiling costs more than running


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
    search, root = Search(model, rows, names, variance, objectives), None
    is_cheap = rows.in_memory and rows.n * model.program.n_parameters**2 < CHEAP_PASS
    with np.errstate(all="ignore"), quiet_blas():
        if isinstance(init, Root):
            root, init = _polished(search, init.theta, init.point), np.zeros_like(init.theta)
        elif not is_cheap:
            root = _from_a_sample(search, init, max_steps)
        # Whatever went wrong, all rows and full Newton steps have the last word.
        root = root or _from_all_rows(search, init, max_steps)
        check_shape(search, root.theta, root.point)
    return root


def _from_all_rows(search: Search, init: np.ndarray, max_steps: int) -> Root:
    theta, failed = by_stages(search, search.rows, init, ONE_STEP_AWAY, max_steps)
    if failed is None and (root := _accepted(search, theta)) is not None:
        return root
    raise failure(search, init, theta, failed)


def _from_a_sample(search: Search, init: np.ndarray, max_steps: int) -> Root | None:
    sample = starting_sample(search.rows, len(init))
    steps = max_steps if sample is search.rows else min(max_steps, SAMPLE_STEPS)
    theta, failed = by_stages(search, sample, init, ROUGH, steps)
    return _polished(search, theta, search.latest_point) if failed is None else None


def _polished(search: Search, theta: np.ndarray, point: Point) -> Root | None:
    """The root, from a theta that is near it and a Jacobian of some other rows."""
    rows, stages = search.rows, search.stages
    if search.model.program.traced.is_linear:  # one step is exact, and A need not be found again
        point = search.point(rows, theta)
        return _accepted(search, theta + newton_at(theta, point, stages).step, point)
    if not rows.in_memory:  # reading dominates, so every pass may as well bring A
        evaluate = functools.partial(search.point, rows)
        last = iterate(evaluate, theta, stages, ONE_STEP_AWAY, SAMPLE_STEPS)
        return _accepted(search, last.theta + last.step) if last.within(ONE_STEP_AWAY) else None
    for _ in range(_JACOBIANS):
        here = newton_at(theta, point, stages).with_value(search.value(theta))
        last = reuse_jacobian(search.value, here, TOLERANCE)
        if last.within(TOLERANCE):
            if search.variance is None and is_root(_as_conditioned(search, last), None, TOLERANCE):
                return _root(search, last, point, None)
            return _accepted(search, last.theta + last.step)
        theta, point = last.theta, search.point(rows, last.theta)
    return None


def _as_conditioned(search: Search, last: Newton) -> Newton:
    """With the condition number of a sample's A there, if that is worse than the one in use."""
    sample = starting_sample(search.rows, len(last.theta))
    there = newton_at(last.theta, search.point(sample, last.theta), search.stages)
    return last._replace(condition=max(last.condition, there.condition))


def _accepted(search: Search, theta: np.ndarray, known: Point | None = None) -> Root | None:
    """Take A and B, and the step that they imply, until that is negligible."""
    model, rows, stages = search.model, search.rows, search.stages
    if search.variance is None and known is None:
        last = iterate(functools.partial(search.point, rows), theta, stages, TOLERANCE, max_steps=1)
        if is_root(last, None, TOLERANCE):
            return _root(search, last, search.point(rows, last.theta), None)
    moved = np.zeros_like(theta)
    for tolerance in _FINAL_TOLERANCES:
        point, meat = final_pass(model, rows, theta, search.variance or Variance(), known)
        search.passes += 1
        last = newton_at(theta, point, stages, moved)
        if not last.finite or last.condition > CONDITION_LIMIT:
            break
        if is_root(last, meat, tolerance):
            _refuse_ridge(search, last)
            return _root(search, last, point, meat)
        theta, moved = last.landing(), last.step
    return None


def _refuse_ridge(search: Search, last: Newton) -> None:
    """Beside a curve of roots, A is invertible only by as much as theta is off the curve."""
    if last.condition > ILL_CONDITIONED and not search.model.program.traced.is_linear:
        nearer = search.point(search.rows, last.theta + last.step)
        if newton_at(last.theta, nearer, search.stages).condition > _RIDGE * last.condition:
            raise unidentified(nearer.jacobian, search.names.parameters, is_fixed=False)


def _root(search: Search, last: Newton, point: Point, meat: np.ndarray | None) -> Root:
    residual = float(last.size(last.step, TOLERANCE) * TOLERANCE)
    return Root.at(last.theta + last.step, last, point, meat, residual, search.passes)
