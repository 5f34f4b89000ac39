"""`fit` and `sandwich`: from a psi and data to a `Fit`."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from mest.aliases import Clusters, Data, PerRow, Psi, Theta
from mest.data.precision import SINGLE, precision_from, signs_of_rounding
from mest.engine.model import in_float64
from mest.engine.passes.rows import Chunk
from mest.engine.passes.run import linearise
from mest.engine.solve import diagnosis
from mest.engine.solve.conditioning import DOUBTFUL, rotation
from mest.engine.solve.newton import newton_at
from mest.engine.solve.root import Root, final_pass, find_root
from mest.engine.stages import CONDITION_LIMIT, invert
from mest.errors import (
    ConvergenceError,
    IdentificationError,
    InputError,
    check_between,
    check_count,
    listing,
)
from mest.fitting.loaded import finish
from mest.fitting.problem import Problem
from mest.process import in_turn
from mest.results.fit import Fit


@in_turn
def fit(
    psi: Psi,
    data: Data,
    init: Theta = None,
    *,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    lags: int | None = None,
    missing: str = "raise",
    max_steps: int = 100,
) -> Fit:
    """Solve `sum psi(theta, row) = 0`, and give the sandwich variance.

    Args:
        psi: A function of the parameters and one row, written with `jax.numpy`. It returns a
            pytree shaped like theta, or one flat vector.
        data: A dict of arrays, a pandas or polars frame, or `mest.scan(...)`.
        init: Starting values, as any pytree. A pandas Series labels its elements. Optional for
            `mest.stack` and `mest.equations`. A leaf may be `mest.per_level(column)`.
        cluster: A column's name or an array of any labels; a list of two for two-way clusters.
        weights: Sampling weights, as a column's name or an array.
        freq_weights: How many times each row occurs.
        correction: `"hc0"`, `"hc1"` (Stata's factor), `"hc3"` (the one-step jackknife), or
            `"jackknife"`, which is hc3 with t intervals and suits few or unequal clusters.
        lags: For Newey-West variances, the number of lags. Rows must be in time order.
        missing: `"raise"` refuses missing values in the columns that psi reads. `"drop"` drops
            those rows, and warns. `"keep"` hands NaN to a psi that masks it with `jnp.where`.
        max_steps: The most Newton steps for each stage of the stack.

    Raises:
        InputError: The data or psi cannot be used, as with missing values.
        ConvergenceError: No root was found.
        IdentificationError: The equations do not determine some parameter.

    Examples:
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(lambda theta, row: row["inc"] - theta, data, 0.0)
    """
    check_count("max_steps", max_steps)
    problem = Problem.of(
        psi,
        data,
        init,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        lags=lags,
        missing=missing,
        caller="fit",
    )
    if problem.places:
        return problem.answer(problem.solved_with_levels(max_steps).fit(problem.variance))
    problem.bound.check_square()
    bound, rows, variance = problem.bound, problem.dataset.rows, problem.variance

    def solve() -> Root:
        start = problem.piloted(max_steps)
        return find_root(
            bound.model, rows, start, bound.names, variance, max_steps, problem.objectives
        )

    try:
        root = problem.solved(solve)
    except IdentificationError:
        if (rotated := _fit_rotated(problem, max_steps)) is None:
            raise
        return problem.answer(rotated)
    if root.condition > DOUBTFUL and (precision := _precision(problem)) == SINGLE:
        rotation(bound.model, rows, root.theta, root.point, precision, bound.names)
    return problem.answer(finish(bound.model, bound, problem.dataset, root, variance))


def _precision(problem: Problem) -> float:
    """The relative rounding of the coarsest column that psi reads."""

    def signs(chunk: Chunk) -> np.ndarray:
        tables = (1.0 * chunk.columns[key] for key in problem.bound.model.columns)
        return np.array([signs_of_rounding(c) for t in tables for c in np.atleast_2d(t.T)])

    return max(map(precision_from, problem.dataset.reduce(signs, quick=True)))


@in_float64
def _fit_rotated(problem: Problem, max_steps: int) -> Fit | None:
    """The fit of a psi that is only ill-conditioned, with the A and B of the psi as written."""
    bound, dataset, variance = problem.bound, problem.dataset, problem.variance
    rows, start = dataset.rows, problem.start
    first = linearise(bound.model, rows, start)
    is_singular = invert(first.jacobian, bound.model.program.stages)[1] > CONDITION_LIMIT
    # A gradient must stay one, for a climb.
    if problem.objectives or not (is_singular and np.isfinite(first.jacobian).all()):
        return None
    try:
        matrix = rotation(bound.model, rows, start, first, _precision(problem), bound.names)
        model = bound.model.premultiplied(matrix)
        solve = functools.partial(find_root, model, rows, start, bound.names, variance, max_steps)
        found = finish(model, bound, dataset, problem.solved(solve), variance)
    except (ConvergenceError, IdentificationError):
        return None
    back = np.linalg.inv(matrix)
    bread, meat = back @ found.bread, back @ found.meat @ back.T
    lineage = found._lineage and replace(found._lineage, bread=bread)
    return replace(found, bread=bread, meat=meat, _lineage=lineage)


def sandwich(
    psi: Psi,
    data: Data,
    theta: Theta,
    *,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    lags: int | None = None,
    missing: str = "raise",
    tolerance: float = 0.01,
) -> Fit:
    """The sandwich variance at a `theta` that was estimated elsewhere.

    The other arguments are those of `fit`. `theta` must be a root: if Newton's step from it
    exceeds `tolerance` standard errors, this raises `ConvergenceError`.

    Examples:
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.sandwich(lambda theta, row: row["inc"] - theta, data, data["inc"].mean())
    """
    check_between("tolerance", tolerance, 0, np.inf)
    if theta is None:
        raise InputError("sandwich needs theta. To estimate it, use mest.fit.")
    problem = Problem.of(
        psi,
        data,
        theta,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        lags=lags,
        missing=missing,
        caller="sandwich",
    )
    problem.bound.check_square()
    root = problem.solved(lambda: _given_root(problem, tolerance))
    bound = problem.bound
    return problem.answer(finish(bound.model, bound, problem.dataset, root, problem.variance))


def _given_root(problem: Problem, tolerance: float) -> Root:
    bound, rows, at = problem.bound, problem.dataset.rows, problem.start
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
    return Root.at(at, last, point, meat, residual=distance.max() / np.sqrt(rows.n), passes=1)
