"""Newton's method for beta and the level effects together, a stage of the stack at a time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mest.engine import devices
from mest.engine.absorb import checks
from mest.engine.absorb.model import LevelModel
from mest.engine.absorb.parts import narrowed, parts_of
from mest.engine.absorb.reduction import Reduction
from mest.engine.absorb.sums import Linearisation, linearise_levels, size_within
from mest.engine.model import in_float64
from mest.engine.passes.point import Point
from mest.engine.passes.rows import MemoryRows, Rows
from mest.engine.shapes import Scalar
from mest.engine.solve import diagnosis
from mest.engine.solve.curvature import curves_alike, is_saddle
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.newton import Newton, damped_newton, newton_at
from mest.engine.solve.root import CHEAP_PASS, find_root
from mest.engine.stages import Stage, one_stage
from mest.errors import ConvergenceError, IdentificationError, MestError, listing
from mest.process import load_scipy_blas, quiet_blas
from mest.tolerances import (
    ACCEPTABLE,
    CONDITION_LIMIT,
    DIFFERENCE_ROUNDING,
    ONE_STEP_AWAY,
    TOLERANCE,
)

_CANCELLED = 1e10  # the factor by which elimination may shrink the Jacobian before it is rounding
_COLLAPSED = 1e8  # and by which one of its directions may go flat, beside the others
_LONGEST_STEP = 3.0  # for one effect, in units of its first spread; further out a logit is flat
# Multiples of Newton's step that take a probit's score, and a logit's or a Poisson's, to nothing.
_PROBES = 6.0, 40.0
_VANISHED = 1e-12  # of a level's equation, once its effect is as good as infinite
_SAMPLED_FROM = 100_000  # rows, above which a start from some whole levels saves a pass
_WORTH_COMPILING = 2e9  # rows times parameters squared, above which parts repay their own kernels
_SAMPLED_SHARE = 1 / 32
_SAMPLE_STEPS = 12  # a sample that needs more is no short cut
_ROUGH = 1e-2  # a tolerance for that start
_STILL_MOVING = 1e-2  # a last step, in units of the first spread, that shows an effect is infinite


class UninformativeLevelsError(MestError):
    """Some levels have infinite effects, with which every equation is zero in their rows."""

    def __init__(self, which: np.ndarray) -> None:
        super().__init__("Some levels have infinite effects.")
        self.which = which


@dataclass(frozen=True, eq=False)
class LevelRoot:
    """A solution, with the last linearisation, which is valid there."""

    theta: np.ndarray
    alpha: np.ndarray  # an infinite effect is held at a large value
    runaway: np.ndarray  # 1 or -1 where an effect is infinite
    reduction: Reduction
    passes: int

    @property
    def effects(self) -> np.ndarray:
        """The effects, with infinities, and NaN for those that a level's rows do not determine."""
        known = np.where(self.reduction.active & ~self.reduction.confounded, self.alpha, np.nan)
        return np.where(self.runaway != 0, np.copysign(np.inf, self.runaway), known)


class _State(NamedTuple):
    """A point, and Newton's step from it."""

    theta: np.ndarray
    alpha: np.ndarray
    reduction: Reduction
    newton: Newton | None  # None if the stage has no part of beta


@in_float64
def find_level_root(
    levels: LevelModel,
    rows: Rows,
    start: tuple[np.ndarray, np.ndarray],
    names: Names,
    max_steps: int = 100,
    keep_rows: bool = False,
) -> LevelRoot:
    """Solve for beta and alpha from a start for each, or raise.

    Unless `keep_rows`, rows that an infinite effect makes useless are left to the caller to drop.
    """
    load_scipy_blas()
    with np.errstate(all="ignore"), quiet_blas():
        search = _Search(levels, rows, names, max_steps, keep_rows)
        by_parts = _start_from_parts(levels, rows, start, names)
        if (near := by_parts or start_from_some_levels(levels, rows, start, names)) is None:
            return search.run(*start)
        try:
            return search.run(*near, by_stages=by_parts is None)
        except (ConvergenceError, IdentificationError):  # the given start has the last word
            return _Search(levels, rows, names, max_steps, keep_rows).run(*start)


def _start_from_parts(
    levels: LevelModel, rows: Rows, start: tuple[np.ndarray, np.ndarray], names: Names
) -> tuple[np.ndarray, np.ndarray] | None:
    """The root of a wide stack in which few parameters go with effects, from each part by itself.

    A pass for the whole A would cost many times what any part's does.
    """
    is_dear = rows.in_memory and rows.n * levels.n_shared**2 > _WORTH_COMPILING
    if not is_dear or levels.is_linear or start[1].any():
        return None
    parts = parts_of(levels)
    with_effects = [len(stage.parameters) for stage, slots in parts if len(slots)]
    if not all(with_effects) or 2 * sum(with_effects) > levels.n_shared:
        return None
    theta, alpha = (part.copy() for part in start)
    try:
        for stage, slots in parts:
            own, mask = narrowed(levels, theta, alpha, stage, slots), levels.mask(slots)
            begin, called = theta[stage.parameters], names.within(stage)
            if isinstance(own, LevelModel):
                root = find_level_root(own, rows, (begin, alpha[mask]), called, keep_rows=True)
                if root.runaway.any():
                    return None
                theta[stage.parameters], alpha[mask] = root.theta, root.alpha
            else:
                theta[stage.parameters] = find_root(own, rows, begin, called, None).theta
    except MestError:
        return None
    return theta, alpha


def start_from_some_levels(
    levels: LevelModel, rows: Rows, start: tuple[np.ndarray, np.ndarray], names: Names
) -> tuple[np.ndarray, np.ndarray] | None:
    """A rough root from some whole levels of the largest factor, if that is worth having."""
    is_large = isinstance(rows, MemoryRows) and len(rows.chunk) > _SAMPLED_FROM
    if not is_large or devices.is_accelerator() or levels.is_linear or start[1].any():
        return None
    assert isinstance(rows, MemoryRows)
    largest = max(levels.slots, key=lambda factor: factor.size)
    is_drawn = np.random.default_rng(0).random(largest.size) < _SAMPLED_SHARE
    positions = np.flatnonzero(is_drawn[rows.chunk.columns[largest.key]])
    if not 0 < len(positions) < 4 * _SAMPLED_SHARE * len(rows.chunk):
        return None
    search = _Search(levels, rows.sample_at(positions), names, _SAMPLE_STEPS, True)
    theta, alpha = start
    try:
        for stage in levels.stages:
            theta, alpha = search.moved(search.solve(theta, alpha, *stage, _ROUGH), 1.0)
    except MestError:
        return None
    # The other factors have too few rows here, so each keeps only the mean of its effects.
    is_known = (alpha != 0) & (search.runaway == 0)
    spans = map(levels.span, range(len(levels.slots)))
    typical = [alpha[span][is_known[span]].sum() / max(1, is_known[span].sum()) for span in spans]
    return theta, levels.spread_out(np.array(typical))


class _Search:
    def __init__(
        self, levels: LevelModel, rows: Rows, names: Names, max_steps: int, keep_rows: bool
    ) -> None:
        self.levels, self.rows, self.names = levels, rows, names
        self.max_steps, self.keep_rows, self.passes = max_steps, keep_rows, 0
        size = levels.starts[-1]
        self.runaway, self.units = np.zeros(size), np.full(size, np.inf)
        self.bounded = np.zeros(size, bool)  # shown to have a finite root
        self.latest: tuple[np.ndarray, Linearisation] | None = None

    def run(self, theta: np.ndarray, alpha: np.ndarray, by_stages: bool = True) -> LevelRoot:
        levels = self.levels
        every = np.arange(levels.n_shared)
        whole = Stage(every, every), np.arange(len(levels.slots))
        if levels.is_linear:
            here = self.state(theta, alpha, *whole)
            self.require_identified(here, here)
        else:
            if by_stages and len(levels.stages) > 1:
                for stage in levels.stages:
                    theta, alpha = self.moved(self.solve(theta, alpha, *stage, ONE_STEP_AWAY), 1.0)
            # The last step squares the error in theta. What is left is in A, to so many digits.
            is_cheap = self.rows.n * levels.n_shared**2 < CHEAP_PASS
            here = self.solve(theta, alpha, *whole, 10 * TOLERANCE if is_cheap else ACCEPTABLE)
        checks.require_responsive(here.reduction)
        checks.require_consistent(here.reduction, self.names)
        theta, alpha = self.moved(here, 1.0)
        step = alpha - here.alpha
        runaway = np.where(np.abs(step) > _STILL_MOVING * self.units, np.sign(step), self.runaway)
        return LevelRoot(theta, alpha, runaway, here.reduction, self.passes)

    def sums(self, theta: np.ndarray, alpha: np.ndarray, runaway: np.ndarray) -> Linearisation:
        at = np.concatenate([theta, alpha, runaway])
        if self.latest is None or not np.array_equal(self.latest[0], at):
            self.passes += 1
            self.latest = at, linearise_levels(self.levels, self.rows, theta, alpha, runaway == 0)
        return self.latest[1]

    def state(
        self, theta: np.ndarray, alpha: np.ndarray, shared: Stage, slots: np.ndarray
    ) -> _State:
        sums = self.sums(theta, alpha, self.runaway)
        reduction = Reduction(self.levels, sums, self.runaway == 0, shared, slots)
        size, newton = len(shared.parameters), None
        if size and reduction.is_defined:
            stages = self.levels.shared_stages if size == len(theta) else one_stage(size)
            newton = newton_at(theta[shared.parameters], reduction.point, stages)
            # Elimination leaves the rounding of the terms that cancelled.
            lost = DIFFERENCE_ROUNDING * (reduction.terms @ np.abs(newton.theta))
            newton = newton.with_rounding(lost)
        return _State(theta, alpha, reduction, newton)

    def moved(self, here: _State, damping: float) -> tuple[np.ndarray, np.ndarray]:
        step = np.zeros(0) if here.newton is None else here.newton.step
        theta = here.theta.copy()
        theta[here.reduction.shared.parameters] += damping * step
        longest = np.maximum(_LONGEST_STEP * self.units, np.abs(here.alpha))
        by_level = damping * here.reduction.level_step(step)
        return theta, here.alpha + by_level.clip(-longest, longest)

    def solve(
        self,
        theta: np.ndarray,
        alpha: np.ndarray,
        shared: Stage,
        slots: np.ndarray,
        tolerance: float,
    ) -> _State:
        first = self.state(theta, alpha, shared, slots)
        if not first.reduction.is_defined:
            raise checks.undefined(first.reduction, self.names)
        self.set_units(first.reduction)
        if (start := self.with_infinite_held(first)) is first:
            self.require_identified(first, first, only_absorbed=True)
        solver = _Absorbing(self, first, tolerance)
        last = damped_newton(solver, start, self.max_steps)
        if solver.is_solved(last) and not solver.has_collapsed(last):
            self.require_identified(last, first)
            if not _is_running_away(first, last):
                return last
        raise self.failure(first, last)

    def with_infinite_held(self, here: _State) -> _State:
        while (alpha := self.hold_infinite(here)) is not None:
            here = self.state(here.theta, alpha, here.reduction.shared, here.reduction.slots)
        return here

    def set_units(self, reduction: Reduction) -> None:
        units = reduction.spreads
        is_new = self.levels.mask(reduction.slots) & np.isinf(self.units) & (units > 0)
        self.units = np.where(is_new, units, self.units)

    def hold_infinite(self, here: _State) -> np.ndarray | None:
        """Find the levels whose equation has one sign, and goes to zero with the effect.

        Return alpha with those held far out, or None if there are none.
        """
        sums = here.reduction.sums
        is_one_signed = (np.abs(sums.value) >= (1 - _VANISHED) * sums.size) & (sums.size > 0)
        doubtful = here.reduction.active & is_one_signed & ~self.bounded
        if not doubtful.any():
            return None
        step = np.where(doubtful, -sums.value / sums.own_derivative, 0.0)
        # One slot at a time, since a row may lie in doubtful levels of two factors.
        inside = next(
            m for s in here.reduction.slots if (m := doubtful & self.levels.mask([s])).any()
        )
        alpha, found = here.alpha.copy(), np.zeros_like(inside)
        self.bounded |= inside
        for multiple in _PROBES:
            pushed = np.where(inside, here.alpha + multiple * step, here.alpha)
            far = self.sums(here.theta, pushed, np.where(inside, np.sign(step), self.runaway))
            vanished = inside & (far.size <= _VANISHED * sums.size)
            vanished &= np.abs(far.own_derivative) <= np.sqrt(_VANISHED) * np.abs(
                sums.own_derivative
            )
            alpha[vanished], found = pushed[vanished], found | vanished
            inside = inside & ~vanished & ~(far.value * sums.value < 0)
            if not inside.any():
                break
        if not found.any():
            return self.hold_infinite(here)
        self.runaway = np.where(found, np.sign(step), self.runaway)
        if self.levels.is_one_model and not self.keep_rows:
            before = size_within(self.levels, self.rows, here.theta, here.alpha, found)
            if size_within(self.levels, self.rows, here.theta, alpha, found) <= _VANISHED * before:
                raise UninformativeLevelsError(found)
        return alpha

    def require_identified(self, here: _State, first: _State, only_absorbed: bool = False) -> None:
        if not here.reduction.is_defined:
            raise checks.undefined(here.reduction, self.names)
        if here is first:
            checks.require_resolved(here.reduction, self.rows, here.theta, here.alpha)
        if here.newton is None:
            return
        jacobian, terms = here.reduction.point.jacobian, here.reduction.terms
        names = self.names.within(here.reduction.shared)
        cleaned = np.where(np.abs(jacobian) * _CANCELLED > terms, jacobian, 0.0)
        factors = listing(dict.fromkeys(self.levels.slots[s].name for s in here.reduction.slots))
        if (absorbed := terms.any(axis=0) & ~cleaned.any(axis=0)).any():
            if here is not first:  # so it varies, but only in rows that have run to their limit
                lost = np.array(names.parameters)[absorbed].tolist()
                raise diagnosis.ran_away(lost, diagnosis.SEPARATION)
            raise IdentificationError(
                f"{listing(np.array(names.parameters)[absorbed].tolist())} is absorbed by the "
                f"effects of {factors}: its column does not vary apart from them. Drop it. With "
                "an effect for each level, a model needs no intercept."
            )
        if only_absorbed:
            return
        if not np.isfinite(here.newton.inverse).all():
            raise self.failure(first, here)
        if _is_singular(here):
            if not _is_singular(first):  # so the columns are sound, and some rows have gone flat
                raise self.failure(first, here)
            error = diagnosis.unidentified(cleaned, names.parameters)
            raise IdentificationError(f"Given the effects of {factors}, {error}")

    def failure(self, first: _State, here: _State) -> MestError:
        sums, shared = here.reduction.sums, here.reduction.shared
        unsolved = np.abs(sums.value) > ONE_STEP_AWAY * here.reduction.level_scale
        unsolved &= self.levels.mask(here.reduction.slots)
        if here.newton is None or (unsolved.any() and here.newton.within(ONE_STEP_AWAY)):
            which = checks.some_levels(self.levels, unsolved) or "the levels"
            return ConvergenceError(
                f"The solver did not converge for {which}. Check that each level's equation has "
                "a root, or raise `max_steps`."
            )
        travelled = (here.theta - first.theta)[shared.parameters]
        start: Point = first.reduction.point
        end = here.reduction.point
        is_concave = not is_saddle(start.jacobian) and curves_alike(start.jacobian, end.jacobian)
        names = self.names.within(shared)
        return diagnosis.explain(start, end, travelled, names, can_separate=is_concave)


@dataclass(frozen=True, eq=False)
class _Absorbing:
    """Newton's steps by eliminating the effects: the `LinearSolver` for one stage of a search."""

    search: _Search
    first: _State
    tolerance: float

    def is_solved(self, here: _State) -> bool:
        is_near = _distance(here, here, self.tolerance) <= 1
        return is_near and bool(here.newton is None or here.newton.within(self.tolerance))

    def has_collapsed(self, here: _State) -> bool:
        if here is self.first or here.newton is None:
            return False
        return _has_collapsed(self.first.newton, here.newton)

    def is_finished(self, here: _State) -> bool:
        has_no_step = not _distance(here, here, self.tolerance) > 0
        return has_no_step or self.is_solved(here) or self.has_collapsed(here)

    def trial(self, here: _State, damping: Scalar) -> tuple[_State, float]:
        search, reduction = self.search, here.reduction
        there = search.state(*search.moved(here, damping), reduction.shared, reduction.slots)
        if not there.reduction.is_defined:
            return there, np.inf
        ratio = _distance(there, here, self.tolerance) / _distance(here, here, self.tolerance)
        if ratio < 1 and not self.has_collapsed(there):
            there = search.with_infinite_held(there)
        return there, ratio


def _distance(there: _State, by: _State, tolerance: float) -> float:
    """How far a point is from the root, in tolerances as they were `by` another point."""
    sums, active = by.reduction.sums, by.reduction.active
    inherited = np.abs(sums.own_derivative * by.alpha) + np.abs(sums.from_shared) @ np.abs(by.theta)
    allowed = tolerance * by.reduction.level_scale + DIFFERENCE_ROUNDING * inherited
    misfit = np.abs(there.reduction.sums.value) / np.where(allowed > 0, allowed, np.inf)
    sizes = [misfit[active].max(initial=0.0)]
    if by.newton is not None:
        step = by.newton.inverse @ by.reduction.residual_of(there.reduction)
        sizes.append(by.newton.size(step, tolerance))
    return float(np.max(sizes))


def _is_singular(state: _State) -> bool:
    """Whether the reduced Jacobian is singular, or is only the elimination's rounding."""
    if state.newton is None or not np.isfinite(state.newton.inverse).all():
        return state.newton is not None
    shrinkage = np.abs(np.linalg.eigvals(np.abs(state.newton.inverse) @ state.reduction.terms))
    return bool(state.newton.condition > CONDITION_LIMIT or shrinkage.max() > _CANCELLED)


def _is_running_away(first: _State, here: _State) -> bool:
    """Whether beta's step is within tolerance only because its equations have gone flat."""
    if first.newton is None or here.newton is None or here is first:
        return False
    units = np.where(first.newton.spread > 0, first.newton.spread, np.inf)
    step, travelled = np.abs([here.newton.step, here.newton.theta - first.newton.theta]) / units
    is_moving = step.max() > _STILL_MOVING * travelled.max()
    return bool(is_moving) and _has_collapsed(first.newton, here.newton, np.sqrt(_COLLAPSED))


def _has_collapsed(first: Newton | None, last: Newton, by: float = _COLLAPSED) -> bool:
    """Whether a Jacobian that was sound at the start has gone flat, as under separation."""
    if first is None or not np.isfinite(last.inverse).all() or first.condition > CONDITION_LIMIT:
        return False
    growth = np.abs(np.linalg.eigvals(np.linalg.solve(first.inverse, last.inverse)))
    return bool(growth.max() > by * growth.min())
