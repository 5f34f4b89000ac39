"""The one route from a psi and its rows to a `Fit`. Every eager fit goes through `estimate`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mest.aliases import Theta
from mest.data.dataset import Dataset
from mest.data.level_counts import level_sizes
from mest.engine.sandwich import Sandwich, sandwich
from mest.engine.solve.guards import guarded
from mest.engine.solve.replicates import solve_replicates
from mest.engine.variance.meat import Variance
from mest.errors import ConvergenceError
from mest.fitting import guards
from mest.fitting.level_effects import LevelSolution, with_level_effects
from mest.fitting.problem import Problem
from mest.fitting.solvers import System, by_newton
from mest.results import wald
from mest.results.absorbed import Absorbed
from mest.results.concentration import check_clusters_of_fit
from mest.results.fit import Diagnostics, Fit
from mest.results.lineage import Lineage

Solver = Callable[[Problem], System]


class Estimated(NamedTuple):
    """A result, and the solution that it was made from."""

    fit: Fit
    solution: System | LevelSolution


def estimate(problem: Problem, solver: Solver = by_newton) -> Estimated:
    """Guard, solve, take A and B at the root, and form inv(A) B inv(A)' / n."""
    problem = guards.vetted(problem)
    assert problem.variance is not None
    solution = _solve(problem, solver)
    # With their level effects eliminated, the equations are an ordinary system in the rest.
    system = (
        solution.profiled(problem.variance) if isinstance(solution, LevelSolution) else solution
    )
    assert system.variance is not None
    covariance = sandwich(
        system.model,
        system.dataset.rows,
        system.root,
        system.variance,
        scores=problem.meat.model if problem.meat else None,
        jackknife=system.jackknife,
    )
    fit = _as_fit(problem, system, system.variance, covariance)
    if problem.is_answer:
        check_clusters_of_fit(fit, system.variance.correction, problem.is_in_study)
        fit = fit._finished()
    return Estimated(fit, solution)


def solve(problem: Problem) -> System | LevelSolution:
    """The first half of `estimate`, for a problem whose root alone is wanted."""
    return _solve(guards.vetted(problem), by_newton)


def root_of(problem: Problem) -> Theta:
    """That root, shaped like the starting values."""
    return problem.bound.layout.unflatten(solve(problem).root.theta)


def _solve(problem: Problem, solver: Solver) -> System | LevelSolution:
    """Run the solver, and say if what it finds, or fails to find, is outside the model."""

    def run() -> System | LevelSolution:
        return with_level_effects(problem) if problem.places else solver(problem)

    try:
        if problem.bound.is_users:
            model, start, names = problem.as_one_row_sees_it()
            solution = guarded(model, problem.dataset.rows, start, names, run)
        else:
            solution = run()
    except ConvergenceError as error:
        guards.explain_failure(problem, error)
        raise
    guards.check_gaps(problem, solution.root.theta)
    guards.check_limits(problem, solution.root.theta)
    return solution


def _as_fit(problem: Problem, system: System, variance: Variance, covariance: Sandwich) -> Fit:
    dataset, root, layout = system.dataset, system.root, problem.bound.layout
    bread, meat = -root.point.jacobian, covariance.meat
    if system.rotation is not None:  # A and B are reported for the psi as it was written
        back = np.linalg.inv(system.rotation)
        bread, meat = back @ bread, back @ meat @ back.T
    refit = system.refit or functools.partial(
        solve_replicates, system.model, dataset.preview.chunk, root.theta
    )
    is_serial, identity = bool(variance.lags), np.eye(len(layout))
    return system.result(
        n=round(dataset.rows.n),
        n_dropped=dataset.dropped,
        variance_type=_in_words(variance, dataset),
        n_clusters=dataset.rows.cluster_counts[:2],
        absorbed=_absorbed(dataset),
        df=variance.df(dataset.rows),
        _values=root.theta + 0.0,  # which turns -0.0 into 0.0
        _cov=wald.checked(covariance.cov, len(dataset.sampling.clusters) > 1),
        _layout=layout,
        _lineage=Lineage(dataset, covariance, bread, layout, refit, is_serial, identity),
        bread=bread,
        meat=meat,
        diagnostics=Diagnostics(
            root.passes, root.residual, float(root.condition), problem.bound.checked
        ),
    )


def _absorbed(dataset: Dataset) -> Absorbed | None:
    if not dataset.groupings:
        return None
    counts = {f.name: int(np.count_nonzero(sizes)) for f, sizes in level_sizes(dataset).items()}
    return Absorbed(counts, dict(dataset.left_out))


def _in_words(variance: Variance, dataset: Dataset) -> str:
    sampling = dataset.sampling
    df = variance.df(dataset.rows)
    words = [f"jackknife with t({df:,.0f})" if df < np.inf else f"{variance.correction} sandwich"]
    ways = zip(sampling.clusters, dataset.rows.cluster_counts, strict=False)
    words += [f"{count:,} clusters of {name}" for name, count in ways]
    if variance.lags:
        words.append(f"Newey-West with {variance.lags} lags")
    if sampling.weights is not None:
        words.append("sampling weights")
    if sampling.counts is not None:
        words.append("frequency weights")
    return ", ".join(words)
