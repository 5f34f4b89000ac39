"""`gmm`: more equations than parameters."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mest.aliases import Clusters, Data, PerRow, Psi, Row, Theta, Value
from mest.binding.functions import Bound, bind
from mest.engine.model import in_float64
from mest.engine.passes.rows import Chunk, MemoryRows, Rows
from mest.engine.solve.acceptance import Root, final_pass
from mest.engine.solve.gmm import Minimum, Weighting, solve_gmm
from mest.engine.solve.newton import newton_at
from mest.engine.stages import one_stage
from mest.errors import InputError, MestError, check_choice, warn
from mest.fitting.estimate import estimate
from mest.fitting.problem import Problem
from mest.fitting.solvers import System, piloted
from mest.process import in_turn
from mest.results import wald
from mest.results.fit import Fit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GMMFit(Fit):
    """A GMM fit. Its bread and meat are those of G'W psi, with G'W held at its final value.

    Attributes:
        j_test: Hansen's test of the over-identifying restrictions; None if there are none.
        weight_matrix: The final W.
    """

    j_test: wald.Test | None
    weight_matrix: np.ndarray

    def _footing(self) -> list[str]:
        own = [] if self.j_test is None else [f"J test: {self.j_test}."]
        return [*super()._footing(), *own]


@in_turn
def gmm(
    psi: Psi,
    data: Data,
    init: Theta = None,
    *,
    method: str = "two-step",
    initial_weight: ArrayLike | Callable[[Row], Value] | None = None,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    lags: int | None = None,
    missing: str = "raise",
    max_steps: int = 100,
) -> GMMFit:
    """The generalised method of moments: minimise `g' W g`, where g is the mean of psi.

    Args:
        psi: As for `mest.fit`, but it may return more equations than there are parameters.
        data: As for `mest.fit`.
        init: As for `mest.fit`.
        method: `"two-step"`, `"iterated"` or `"cue"` (continuously updated).
        initial_weight: The first step's W, as a matrix. A function `f(row)` stands for the
            inverse of the mean of f f', so the instruments give 2SLS, as they do by default for
            `mest.equations.linear_iv`. Otherwise the default is the inverse of psi's
            covariance at `init`, which unlike the identity does not depend on units.
        cluster: As for `mest.fit`. Clusters, weights and lags enter W as well as the variance.
        weights: As for `mest.fit`.
        freq_weights: As for `mest.fit`.
        correction: As for `mest.fit`. It changes the variance only.
        lags: As for `mest.fit`.
        missing: As for `mest.fit`.
        max_steps: The most steps for each minimisation, and the most updates of W.

    Examples:
        >>> moments = mest.equations.linear_iv("lwage", "educ", ["nearc2", "nearc4"], ["exper"])
        >>> fit = mest.gmm(moments, mest.datasets.load("card"))
    """
    check_choice("method", method, ["two-step", "iterated", "cue"])
    if method == "cue" and lags:
        raise InputError("method='cue' cannot be combined with lags=; use method='iterated'.")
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
        max_steps=max_steps,
        caller="gmm",
    )
    first = getattr(psi, "_instruments", None) if initial_weight is None else initial_weight
    return estimate_by_gmm(problem, method, first)


def estimate_by_gmm(
    problem: Problem, method: str, first: Any, partialled: np.ndarray | None = None
) -> GMMFit:
    """`estimate` with GMM as its solver. `partialled` marks the parameters to partial out."""
    solver = functools.partial(_by_gmm, method=method, first=first, partialled=partialled)
    return cast(GMMFit, estimate(problem, solver).fit)


def _first_weighting(bound: Bound, first: Any) -> Weighting:
    size = len(bound.result)
    if first is None:
        return bound.model
    if callable(first):
        traced = bind(lambda _, row: first(row), bound.layout, bound.schema)
        if len(traced.result) != size:
            raise InputError(
                f"initial_weight gives {len(traced.result)} values for {size} equations."
            )
        return traced.model
    matrix = np.asarray(first, float)
    if matrix.shape != (size, size) or not np.isfinite(matrix).all():
        raise InputError(f"initial_weight must be a finite {size} by {size} matrix.")
    try:
        return np.linalg.cholesky((matrix + matrix.T) / 2).T
    except np.linalg.LinAlgError:
        raise InputError("initial_weight must be positive definite.") from None


@in_float64
def _by_gmm(problem: Problem, method: str, first: Any, partialled: np.ndarray | None) -> System:
    bound, dataset, variance = problem.bound, problem.dataset, problem.variance
    assert variance is not None
    if len(bound.result) < len(bound.layout):
        bound.check_square()
    plain, weighting = replace(variance, correction="hc0"), _first_weighting(bound, first)
    rows, start = dataset.rows, piloted(problem)

    @in_float64
    def minimise(rows: Rows) -> Minimum:
        options = bound.names, plain, method, weighting, problem.max_steps, partialled
        return solve_gmm(bound.model, rows, start, *options)

    def refit(counts: np.ndarray) -> np.ndarray:
        chunk = dataset.in_memory("The bootstrap").chunk
        draws = np.full((len(counts), len(start)), np.nan)
        for draw, count in zip(draws, counts, strict=True):
            try:
                draw[:] = minimise(_resampled(chunk, count)).theta
            except MestError:
                continue  # left as NaN, and counted by the bootstrap
        return draws

    found = minimise(rows)
    # With G'W held fixed the system is square, so every variance of `fit` applies to it.
    square = bound.model.premultiplied(found.combination)
    point, meat = final_pass(square, rows, found.theta, variance)
    with np.errstate(all="ignore"):
        last = newton_at(found.theta, point, one_stage(len(start)))
    root = Root.at(found.theta, last, point, meat, found.residual, found.passes + 1)
    spare = len(bound.result) - len(start)
    # J cannot exceed the number of independent units, so this is about as bad as a fit can be.
    if rows.n * found.objective > max(min(rows.cluster_counts, default=rows.n) / 2, 10 * spare):
        warn(
            "The equations are far from zero at the minimum found. Either the model is badly "
            "wrong or the minimum is only a local one; try another init."
        )
    result = functools.partial(
        GMMFit,
        j_test=wald.chi_squared(rows.n * found.objective, spare) if spare else None,
        weight_matrix=found.whitener.T @ found.whitener,
    )
    return System(square, dataset, root, variance, refit, result=result)


def _resampled(chunk: Chunk, count: np.ndarray) -> MemoryRows:
    """A resample in which each copy of a cluster is a cluster of its own, as W requires."""
    if not chunk.clusters:
        return MemoryRows(replace(chunk, count=count))
    copies = (count / chunk.count).round().astype(int)
    positions = np.repeat(np.arange(len(chunk)), copies)
    copy_number = np.arange(len(positions)) - np.repeat(np.cumsum(copies) - copies, copies)
    labels = chunk.clusters[0][positions] * copies.max() + copy_number
    codes = np.unique(labels, return_inverse=True)[1]
    return MemoryRows(replace(chunk.take(positions), clusters=(codes,)))
