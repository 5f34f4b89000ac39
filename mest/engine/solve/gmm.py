"""GMM's first-order conditions, solved by the same Newton iteration as any other system."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mest.engine.model import Model, Program
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import RowWise, Sum, linearise, run_pass, total_of
from mest.engine.shapes import RowWeights
from mest.engine.solve import diagnosis
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.newton import Newton, iterate
from mest.engine.stages import one_stage
from mest.engine.variance.meat import WAY_SIGNS, ClusterSums, Variance
from mest.errors import ConvergenceError, IdentificationError, listing
from mest.process import quiet_blas
from mest.tolerances import ACCEPTABLE, CONDITION_LIMIT, TOLERANCE

# The first step's W: a matrix R with W = R'R, or a model f with W = inv(mean f f').
Weighting = np.ndarray | Model
_CONSTANT = 1e-7  # of its terms' size, below which an equation does not vary between rows
_GOOD_FIT = 0.2  # a misfit so small that no other start is worth trying


class Minimum(NamedTuple):
    """Where GMM ended. W is `whitener' whitener`, and `combination` is G'W."""

    start: np.ndarray
    theta: np.ndarray
    whitener: np.ndarray
    combination: np.ndarray
    objective: float
    residual: float
    passes: int


def solve_gmm(
    model: Model,
    rows: Rows,
    start: np.ndarray,
    names: Names,
    variance: Variance,
    method: str,
    first: Weighting,
    max_steps: int,
    partialled: np.ndarray | None = None,
) -> Minimum:
    """Minimise g'Wg, or raise. `partialled` marks the covariates' parameters, if they are known."""
    search = _Search(model, rows, names, variance, max_steps)

    def efficient(theta: np.ndarray) -> np.ndarray:
        meat = search.meat(theta)[0]
        if method != "cue":
            meat = _partial_out(meat, search.point(theta), theta, rows, partialled)
        return search.whitener(meat)

    with np.errstate(all="ignore"), quiet_blas():
        whitener = first if isinstance(first, np.ndarray) else search.first_whitener(first, start)
        last = search.first_step(whitener, start, of_psi=first is model)
        for _ in range(max_steps):
            before = last.theta
            whitener = efficient(before)
            last = search.with_fixed(whitener, before)
            if method != "iterated" or last.size(last.theta - before, TOLERANCE) <= 1:
                break
        else:
            raise ConvergenceError(
                f"Iterated GMM did not settle in {max_steps} updates, a sign of weak instruments "
                "or of moments that conflict. Use method='two-step', or raise max_steps."
            )
        if method == "cue":
            last = search.minimise(search.continuously_updated, last.theta)
            whitener = search.whitener(search.meat(last.theta)[0])
        point = search.point(last.theta)
    combination = (whitener @ point.jacobian).T @ whitener
    objective = float(((whitener @ point.value) ** 2).sum())
    residual = float(last.size(last.step, TOLERANCE) * TOLERANCE)
    return Minimum(start, last.theta, whitener, combination, objective, residual, search.passes)


class _Search:
    def __init__(
        self, model: Model, rows: Rows, names: Names, variance: Variance, max_steps: int
    ) -> None:
        self.model, self.rows, self.names = model, rows, names
        self.variance, self.max_steps = variance, max_steps
        self.passes = 0
        self.latest: tuple[np.ndarray, Point] | None = None

    def point(self, theta: np.ndarray) -> Point:
        if self.latest is None or not np.array_equal(self.latest[0], theta):
            self.passes += 1
            self.latest = theta, linearise(self.model, self.rows, theta)
        return self.latest[1]

    def meat(self, theta: np.ndarray) -> tuple[np.ndarray, Any]:
        self.passes += 1
        accumulator = self.variance.accumulator(self.model, self.rows, theta)
        (summed,) = run_pass(self.model, self.rows, accumulator)
        return self.variance.meat(summed, self.rows, len(theta)), accumulator

    def first_whitener(self, of: Model, theta: np.ndarray) -> np.ndarray:
        self.passes += 1
        outer = total_of(of, self.rows, Program.outer, theta) / self.rows.mass
        # Uncentred, it would discount the very direction in which a distant start is wrong.
        mean = self.point(theta).value if of is self.model else np.zeros(len(outer))
        try:
            return self.whitener(outer - np.outer(mean, mean))
        except IdentificationError:
            if of is not self.model:
                raise
        # psi can be degenerate at the start and nowhere else, and any W is consistent.
        return np.diag(np.where(np.diag(outer) > 0, np.diag(outer), 1.0) ** -0.5)

    def first_step(self, whitener: np.ndarray, start: np.ndarray, of_psi: bool) -> Newton:
        """A W taken at a distant start can trap the search, so a poor minimum gets a rival."""

        def misfit(last: Newton) -> float:
            point = self.point(last.theta)
            return float(np.nanmax(np.abs(point.value) / point.scale, initial=0.0))

        if not of_psi:
            return self.with_fixed(whitener, start)
        scale, found = self.point(start).scale, []
        for candidate in whitener, np.diag(1 / np.where(scale > 0, scale, 1.0)):
            try:
                found.append(self.with_fixed(candidate, start))
            except ConvergenceError as error:
                failure = error
            except IdentificationError:
                if not found:
                    raise
            if found and misfit(found[-1]) < _GOOD_FIT:
                break
        if not found:
            raise failure
        return min(found, key=misfit)

    def whitener(self, meat: np.ndarray) -> np.ndarray:
        if not np.isfinite(meat).all():
            return np.full_like(meat, np.nan)
        spread = np.sqrt(np.where(np.diag(meat) > 0, np.diag(meat), 1.0))
        eigenvalues, directions = np.linalg.eigh(meat / np.outer(spread, spread))
        if eigenvalues[0] < 1 / CONDITION_LIMIT:
            involved = np.flatnonzero(np.abs(directions[:, 0]) > diagnosis.INVOLVED).tolist()
            raise IdentificationError(
                f"The covariance of equations {listing(self.names.equations[i] for i in involved)} "
                "is singular, so GMM has no weight matrix. Drop a redundant equation or "
                "instrument, or use fewer equations than there are clusters."
            )
        return np.asarray((directions / np.sqrt(eigenvalues)).T / spread)

    def with_fixed(self, whitener: np.ndarray, start: np.ndarray) -> Newton:
        def conditions(theta: np.ndarray) -> Point:
            point = self.point(theta)
            return _gauss_newton(point, point.jacobian, whitener)

        return self.minimise(conditions, start)

    def continuously_updated(self, theta: np.ndarray) -> Point:
        """Differentiating through W amounts to another weighting of the rows' Jacobians."""
        rows, point = self.rows, self.point(theta)
        meat, accumulator = self.meat(theta)
        try:
            whitener = self.whitener(meat)
        except IdentificationError:  # at a trial point, which NaN makes the iteration reject
            whitener = np.full_like(meat, np.nan)
        pull = whitener.T @ (whitener @ point.value) * rows.n / rows.mass

        psi = RowWise(self.model, rows, theta)

        def reweighted(block: DeviceBlock) -> RowWeights:
            chunk, span = block.chunk, block.span
            if isinstance(accumulator, ClusterSums):
                ways = zip(WAY_SIGNS, accumulator.totals, chunk.clusters, strict=False)
                leverage = sum(sign * totals[codes[span]] @ pull for sign, totals, codes in ways)
            else:
                leverage = chunk.weight[span] * (psi.of(block) @ pull)
            return block.padded(chunk.mass[span] * (1 - leverage))

        self.passes += 1
        total = Sum(self.model, rows, Program.linearised, theta, reweighted)
        (sums,) = run_pass(self.model, rows, total)
        return _gauss_newton(point, sums[:, 2:] / rows.mass, whitener)

    def minimise(self, conditions: Callable[[np.ndarray], Point], start: np.ndarray) -> Newton:
        last = iterate(conditions, start, one_stage(len(start)), TOLERANCE / 100, self.max_steps)
        if last.has_converged(ACCEPTABLE):
            return last
        names = Names(self.names.parameters, self.names.parameters)
        raise diagnosis.explain(
            conditions(start).square(), conditions(last.theta).square(), last.theta - start, names
        )


def _partial_out(
    meat: np.ndarray, point: Point, theta: np.ndarray, rows: Rows, partialled: np.ndarray | None
) -> np.ndarray:
    """B, with variance lent to the equations that have none because a parameter absorbs them.

    The dummy of a single row has such an equation, as has that of a cluster. Adding G C G' to B
    changes neither the estimate nor J, whatever C is (Rao, 1973, section 4i), and the result is
    that of partialling those parameters out.
    """
    if not np.isfinite(meat).all():
        return meat
    has_spread = point.scale > _CONSTANT * (np.abs(point.jacobian) @ np.abs(theta))
    spread = np.where(has_spread, point.scale, np.inf)
    eigenvalues = np.linalg.eigvalsh(meat / np.outer(spread, spread))
    rank = (eigenvalues > 10 / CONDITION_LIMIT * eigenvalues[-1]).sum()
    # Without knowing the covariates, this cannot be told from having too few clusters.
    too_few = partialled is None and rank >= min(rows.cluster_counts, default=np.inf) - 1
    if rank in (0, len(meat)) or too_few:
        return meat
    jacobian = point.jacobian if partialled is None else point.jacobian[:, partialled]
    lengths = np.linalg.norm(jacobian / spread[:, None], axis=0)
    jacobian = jacobian / np.where(lengths > 0, lengths, 1.0)
    unit = np.where(has_spread, spread, np.abs(jacobian).max(axis=1))
    unit = np.where(unit > 0, unit, 1.0)
    basis = np.linalg.qr(jacobian / unit[:, None])[0] * unit[:, None]
    return meat + basis @ basis.T


def _gauss_newton(point: Point, jacobian: np.ndarray, whitener: np.ndarray) -> Point:
    """The conditions jacobian' W g = 0, with the curvature of g left out of their Jacobian."""
    return point._replace(combination=(whitener @ jacobian).T @ whitener)
