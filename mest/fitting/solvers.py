"""The ways in which `estimate` comes by the root of a psi that has no level effects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mest.data.dataset import Dataset
from mest.data.precision import SINGLE, precision_from, signs_of_rounding
from mest.engine.model import Model, in_float64
from mest.engine.passes.rows import Chunk
from mest.engine.passes.run import linearise
from mest.engine.solve import diagnosis
from mest.engine.solve.acceptance import Root, final_pass
from mest.engine.solve.conditioning import DOUBTFUL, rotation
from mest.engine.solve.newton import newton_at
from mest.engine.solve.root import find_root
from mest.engine.stages import invert
from mest.engine.variance.meat import Variance
from mest.errors import ConvergenceError, IdentificationError, listing
from mest.fitting.problem import Problem
from mest.results.fit import Fit
from mest.results.lineage import Refit
from mest.tolerances import CONDITION_LIMIT


@dataclass(frozen=True, eq=False)
class System:
    """As many equations as parameters, at their root: all that a sandwich needs.

    Attributes:
        model: The psi, or what a solver has made of it, such as GMM's G'W psi.
        root: Theta, with A and B there.
        refit: What solves resamples, if Newton's method on `model` would not do.
        jackknife: What gives hc3, likewise.
        rotation: The matrix by which `model` is the psi, if that was ill-conditioned.
        result: What makes the result from a `Fit`'s fields.
    """

    model: Model
    dataset: Dataset
    root: Root
    variance: Variance | None
    refit: Refit | None = None
    jackknife: Callable[[], np.ndarray] | None = None
    rotation: np.ndarray | None = None
    result: Callable[..., Fit] = Fit

    @property
    def theta(self) -> np.ndarray:
        """The parameters that a row sees."""
        return self.root.theta


def by_newton(problem: Problem) -> System:
    """Solve the equations."""
    bound, dataset = problem.bound, problem.dataset
    bound.check_square()
    try:
        root = _find_root(problem, bound.model, problem.near or piloted(problem))
    except IdentificationError:
        if (system := _rotated(problem)) is None:
            raise
        return system
    # mest's own designs have been through the test of rank already.
    if bound.is_users and root.condition > DOUBTFUL and _precision(problem) == SINGLE:
        rotation(bound.model, dataset.rows, root.theta, root.point, SINGLE, bound.names)
    return System(bound.model, dataset, root, problem.variance)


def _find_root(problem: Problem, model: Model, start: np.ndarray | Root) -> Root:
    rows, names = problem.dataset.rows, problem.bound.names
    return find_root(
        model, rows, start, names, problem.variance, problem.max_steps, problem.objectives
    )


def piloted(problem: Problem) -> np.ndarray:
    """The starting values, improved by the pilot if there is one to solve."""
    pilot, rows = problem.pilot, problem.dataset.rows
    if pilot is None or len(pilot.result) != len(problem.start):
        return problem.start
    return find_root(
        pilot.model, rows, problem.start, pilot.names, None, problem.max_steps, problem.objectives
    ).theta


@in_float64
def _rotated(problem: Problem) -> System | None:
    """The root of a user's psi that is only ill-conditioned. A gradient must stay one to climb."""
    bound, dataset, start = problem.bound, problem.dataset, problem.start
    if problem.objectives or not bound.is_users:
        return None
    first = linearise(bound.model, dataset.rows, start)
    is_singular = invert(first.jacobian, bound.model.program.stages)[1] > CONDITION_LIMIT
    if not (is_singular and np.isfinite(first.jacobian).all()) or problem.meat is not None:
        return None
    try:
        matrix = rotation(bound.model, dataset.rows, start, first, _precision(problem), bound.names)
        model = bound.model.premultiplied(matrix)
        root = _find_root(problem, model, start)
    except (ConvergenceError, IdentificationError):
        return None
    return System(model, dataset, root, problem.variance, rotation=matrix)


def _precision(problem: Problem) -> float:
    """The relative rounding of the coarsest column that psi reads."""

    def signs(chunk: Chunk) -> np.ndarray:
        tables = (1.0 * chunk.columns[key] for key in problem.bound.model.columns)
        columns = (c for t in tables for c in t.reshape(len(t), int(np.prod(t.shape[1:]))).T)
        return np.array([signs_of_rounding(column) for column in columns])

    return max(map(precision_from, problem.dataset.reduce(signs, quick=True)))


@in_float64
def at_given_root(problem: Problem, tolerance: float) -> System:
    """Take the starting values as the root, if they are within so many standard errors of one."""
    bound, rows, at = problem.bound, problem.dataset.rows, problem.start
    bound.check_square()
    assert problem.variance is not None
    with np.errstate(all="ignore"):
        point, meat = final_pass(bound.model, rows, at, problem.variance)
        last = newton_at(at, point, bound.model.program.stages)
        if not last.finite or last.condition > CONDITION_LIMIT:
            raise diagnosis.explain(point, point, at, bound.names)
        errors = np.sqrt(np.abs(np.diag(last.inverse @ meat @ last.inverse.T)) / rows.n)
        distance = np.where(np.abs(last.step) <= last.noise, 0.0, np.abs(last.step) / errors)
    if distance.max() > tolerance:
        raise ConvergenceError(
            f"theta is not a root of psi: {listing(bound.layout.labels[distance > tolerance])} is "
            f"up to {distance.max():.3g} standard errors from one. Check that psi, the rows and "
            "the weights are those it was estimated with, or use it as init in mest.fit."
        )
    root = Root.at(at, last, point, meat, residual=distance.max() / np.sqrt(rows.n), passes=1)
    return System(bound.model, problem.dataset, root, problem.variance)
