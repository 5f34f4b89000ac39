"""Solving a system a stage at a time, with what to try where Newton's method alone fails."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from mest.engine.model import Model, Program
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import Sum, linearise, mean_value, run_pass
from mest.engine.solve import diagnosis
from mest.engine.solve.curvature import (
    climb,
    curvatures,
    curves_alike,
    gradient_form,
    is_saddle,
    is_symmetric,
)
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.edges import at_a_fold, lost_in_rounding, rows_disagree
from mest.engine.solve.maximum import Climb, Objective
from mest.engine.solve.newton import Newton, iterate, newton_at
from mest.engine.stages import Stage, components, invert, one_stage
from mest.errors import ConvergenceError, listing, warn
from mest.tolerances import CONDITION_LIMIT, ILL_CONDITIONED, ROUGH, TOLERANCE

SAMPLE_STEPS = 25  # a sample that needs more is no short cut
_TURNS = 4  # for each piece of psi
_JACOBIANS = 4  # that are compared to see whether psi is a gradient
_NUDGE = 0.05  # of the distance over which psi changes by its own size
_PATIENCE = 10  # steps, after which Newton's method may be running away from a maximum


def sample_size(n_parameters: int) -> int:
    """Enough rows for their Jacobian to serve for the whole."""
    return 4096 * (1 + n_parameters // 150)


def starting_sample(rows: Rows, n_parameters: int) -> Rows:
    """So many rows, or all of them if they are not many more."""
    return rows.subsample(sample_size(n_parameters))


class StageSearch:
    """A psi and its rows, with what the last attempt at its stages has seen."""

    def __init__(
        self, model: Model, rows: Rows, names: Names, objectives: Sequence[Objective]
    ) -> None:
        self.model, self.rows, self.names, self.objectives = model, rows, names, objectives
        self.stages, self.passes = model.program.stages, 0
        self.latest: tuple[Rows, np.ndarray, Point] | None = None
        self.saddles: set[int] = set()  # the parameters that may have been left at one
        self.goes_higher = False  # whether an objective did, than at the maximum found
        self.has_stalled = False  # whether one could be raised no further
        self.has_struggled = False  # whether Newton's method needed help, or many steps

    def point(self, rows: Rows, theta: np.ndarray) -> Point:
        if not (self.latest and self.latest[0] is rows and np.array_equal(self.latest[1], theta)):
            self.passes += rows is self.rows
            self.latest = rows, theta, linearise(self.model, rows, theta)
        return self.latest[2]

    def stage_point(self, rows: Rows, theta: np.ndarray, stage: Stage, part: np.ndarray) -> Point:
        return self.point(rows, _with_part(theta, stage, part)).within(stage)

    def by_stages(
        self, rows: Rows, theta: np.ndarray, tolerance: float, max_steps: int
    ) -> tuple[np.ndarray, int | None]:
        """Solve each stage in turn. Also return the number of the stage that failed, if one did."""
        waiting, self.saddles, self.goes_higher = list(self.objectives), set(), False
        for number, stage in enumerate(self.stages):
            for objective in [
                o for o in waiting if np.isin(o.part.parameters, stage.parameters).any()
            ]:
                waiting.remove(objective)
                theta = self.climbed(objective, rows, theta, max_steps)
            last = self.solve_stage(rows, theta, stage, tolerance, max_steps)
            # A rough start is not worth its last step, after which A would have to be found again.
            end = last.theta if tolerance == ROUGH else last.finished(tolerance)
            theta = _with_part(theta, stage, end)
            if not _is_solved(last, tolerance):
                return theta, number
        return theta, None

    def climbed(
        self, objective: Objective, rows: Rows, theta: np.ndarray, max_steps: int
    ) -> np.ndarray:
        """Theta near an objective's maximum. A sample is enough to find the right hill."""
        for some in dict.fromkeys([starting_sample(rows, len(theta)), rows]):
            ascent = Climb(objective, self.model, some, theta)
            maximum, goes_higher = ascent.best(max_steps)
            if maximum.is_maximum:
                self.goes_higher |= goes_higher
                break
        self.has_stalled = maximum.has_stalled and maximum.height > -np.inf
        return ascent.whole(maximum.theta)

    def solve_stage(
        self, rows: Rows, theta: np.ndarray, stage: Stage, tolerance: float, max_steps: int
    ) -> Newton:
        """By Newton's method; but first by climbing, where psi is a gradient and is not concave."""

        def newton(start: np.ndarray, steps: int) -> Newton:
            return iterate(evaluate, start, one_stage(len(start)), tolerance, steps)

        evaluate = functools.partial(self.stage_point, rows, theta, stage)
        start, program = theta[stage.parameters], self.model.program
        if program.traced.is_linear:
            return newton(start, max_steps)
        first, last = evaluate(start), newton(start, min(_PATIENCE, max_steps))
        end = evaluate(last.theta)
        # Blocks that share a stage are each a gradient, or not, on their own.
        moved = start.copy() if not _is_solved(last, tolerance) else last.theta.copy()
        has_climbed = False
        for places in _blocks(program.traced.pattern, stage):
            square, block = np.ix_(places, places), Stage(*(side[places] for side in stage))
            is_concave = curves_alike(first.jacobian[square], end.jacobian[square])
            if len(places) < 2 or (is_concave and not is_saddle(first.jacobian[square])):
                continue
            if (maximum := self.maximum(rows, theta, block, tolerance, max_steps)) is not None:
                moved[places], has_climbed = maximum, True
        self.has_struggled |= has_climbed or not _is_solved(last, tolerance)
        if has_climbed and _is_solved(again := newton(moved, max_steps), tolerance):
            return again
        if not last.within(tolerance) and max_steps > _PATIENCE:
            last = newton(last.theta, max_steps - _PATIENCE)
        if not _is_solved(last, tolerance) and _is_degenerate(first):
            again = newton(_nudged(start, first), max_steps)
            last = again if _is_solved(again, tolerance) else last
        if not _is_solved(last, tolerance):
            again = newton(self.in_turns(rows, theta, stage), max_steps)
            last = again if _is_solved(again, tolerance) else last
        return last

    def in_turns(self, rows: Rows, theta: np.ndarray, stage: Stage) -> np.ndarray:
        """Solve each piece of psi for its own parameters in turn, as one would a GEE by hand."""
        sizes = self.model.program.traced.sizes
        piece = np.arange(len(sizes)).repeat(sizes)[stage.equations]
        parts = [Stage(*(side[piece == k] for side in stage)) for k in np.unique(piece)]
        for part in parts * _TURNS if len(parts) > 1 else ():
            evaluate = functools.partial(self.stage_point, rows, theta, part)
            own = theta[part.parameters]
            last = iterate(evaluate, own, one_stage(len(own)), ROUGH, _PATIENCE)
            theta = _with_part(theta, part, last.theta if _is_solved(last, ROUGH) else own)
        return theta[stage.parameters]

    def maximum(
        self, rows: Rows, theta: np.ndarray, block: Stage, tolerance: float, max_steps: int
    ) -> np.ndarray | None:
        """A block's maximum or minimum, if it is a gradient and a climb finds one."""
        if (mix := self.as_gradient(theta, block)) is None:
            return None
        self.saddles |= set(block.parameters.tolist())

        def evaluate(own: np.ndarray) -> Point:
            return self.stage_point(rows, theta, block, own)._replace(combination=mix).square()

        start = theta[block.parameters]
        start = _nudged(start, first) if _is_degenerate(first := evaluate(start)) else start
        # psi may be a loss's gradient. Most of a likelihood's own curvatures are downward.
        likely = 1.0 if np.sign(np.diag(evaluate(start).jacobian)).sum() <= 0 else -1.0
        for uphill in likely, -likely:
            near = climb(evaluate, start, uphill, max_steps)
            last = iterate(evaluate, near, one_stage(len(start)), tolerance, _PATIENCE)
            if _is_solved(last, tolerance) and not is_saddle(evaluate(last.theta).jacobian):
                return np.asarray(last.theta)
        return None

    def as_gradient(self, theta: np.ndarray, block: Stage) -> np.ndarray | None:
        """The matrix that makes a gradient of a block's equations, if one does."""
        sample = starting_sample(self.rows, len(theta))
        here, jacobians = self.stage_point(sample, theta, block, theta[block.parameters]), []

        def random_weights(seed: int, rows: DeviceBlock) -> Any:
            mass = rows.chunk.mass[rows.span]
            random = np.random.default_rng([seed, rows.span.start])
            return rows.padded(mass * random.exponential(size=len(mass)) ** 3)

        for seed in range(_JACOBIANS):
            at = _with_part(theta, block, _nudged(theta[block.parameters], here, seed))
            weights = functools.partial(random_weights, seed)
            (sums,) = run_pass(
                self.model, sample, Sum(self.model, sample, Program.linearised, at, weights)
            )
            jacobians.append(Point.from_means(sums).within(block).jacobian)
        return gradient_form(np.array(jacobians))

    def check_shape(self, theta: np.ndarray, point: Point) -> None:
        """Refuse a root that should be a maximum and is not, and warn of any other saddle."""
        if self.objectives or self.has_struggled:
            self.check_rounding(theta, point)
        for objective in self.objectives:
            require_maximum(
                point.within(objective.part).jacobian, self.names.within(objective.part)
            )
        self.check_folds(theta, point)
        if self.goes_higher:
            warn(
                "This is a local maximum. The objective rose higher elsewhere, without reaching "
                "another, as when a variance goes to zero. Compare other values of init."
            )
        for stage in self.stages if self.saddles else ():
            for places in _blocks(self.model.program.traced.pattern, stage):
                block = Stage(*(side[places] for side in stage))
                if block.parameters[0] not in self.saddles:
                    continue
                mix = self.as_gradient(theta, block)
                if mix is not None and is_saddle(mix @ point.within(block).jacobian):
                    warn(
                        "psi is the gradient of an objective, and this root is a saddle of it in "
                        f"{listing(self.names.within(block).parameters)}: neither a maximum nor a "
                        "minimum. Give the objective itself to mest.maximize, or try another init."
                    )

    def check_rounding(self, theta: np.ndarray, point: Point) -> None:
        """Refuse a maximum that is only rounding error, and warn of any other such root."""

        def lost_in(model: Model) -> np.ndarray:
            return lost_in_rounding(functools.partial(mean_value, model, self.rows), theta, point)

        # The Jacobian leaves out what `stop_gradient` holds, but holding can break a function.
        if (is_lost := lost_in(self.model)).any():
            is_lost &= lost_in(self.model.held_at(theta))
        lost = listing(np.array(self.names.equations)[is_lost].tolist())
        if any(is_lost[objective.part.equations].any() for objective in self.objectives):
            raise ConvergenceError(
                f"No maximum was found: the gradient in {lost} fades into rounding error. "
                f"{diagnosis.EDGE}"
            )
        if is_lost.any():
            warn(
                f"Equation {lost} does not change as its derivative says, so this root may be "
                f"only rounding error. The usual cause is this. {diagnosis.EDGE}"
            )

    def check_folds(self, theta: np.ndarray, point: Point) -> None:
        """Warn of a parameter that is at an edge such as a standard deviation of zero."""
        parts = [objective.part for objective in self.objectives]
        if not (parts or self.model.program.traced.is_linear) and is_symmetric(point.jacobian):
            parts = one_stage(len(theta)) if len(theta) > 1 else []  # it looks like a gradient
        for part in parts:
            if (is_folded := at_a_fold(self.model, self.rows, theta, point, part)).any():
                folded = np.array(self.names.within(part).parameters)[is_folded].tolist()
                warn(f"Every row's score for {listing(folded)} is zero. {diagnosis.EDGE}")

    def failure(self, init: np.ndarray, theta: np.ndarray, failed: int | None) -> Exception:
        if failed is None:
            # A runaway can pass the stages' test; let it run until it shows.
            theta, _ = self.by_stages(self.rows, theta, TOLERANCE, SAMPLE_STEPS)
            last = newton_at(theta, self.point(self.rows, theta), self.stages)
            conditions = [_condition(self.point(self.rows, theta), s) for s in self.stages]
            steps = np.abs(last.step) / np.where(last.spread > 0, last.spread, np.inf)
            worst = [steps[stage.parameters].max() for stage in self.stages]
            failed = int(np.argmax(conditions if max(conditions) > ILL_CONDITIONED else worst))
        stage = self.stages[failed]
        end, start = self.point(self.rows, theta), _with_part(theta, stage, init[stage.parameters])
        first = self.point(self.rows, start).within(stage)

        def between(share: float) -> Point:
            own = (start + share * (theta - start))[stage.parameters]
            return self.stage_point(self.rows, start, stage, own)

        nearby = [
            self.stage_point(self.rows, start, stage, _nudged(start[stage.parameters], first, seed))
            for seed in ((0, 1) if _is_degenerate(first) else ())
        ]
        is_concave = not is_saddle(first.jacobian) and all(
            curves_alike(first.jacobian, between(share).jacobian) for share in (0.03, 0.1, 0.3, 1.0)
        )
        moved = (theta - start)[stage.parameters]
        can_separate = is_concave and _has_counts(self.model, self.rows)
        if can_separate and is_symmetric(first.jacobian):
            travel, units = diagnosis.flat_travel(first.jacobian, end.within(stage).jacobian, moved)
            is_alone = (np.abs(travel) > diagnosis.INVOLVED * np.abs(travel).max()).sum() == 1
            if self.objectives or is_alone:
                before = _with_part(theta, stage, theta[stage.parameters] - travel * units)
                can_separate = not rows_disagree(
                    self.model, self.rows, before, stage, travel * units
                )
        return diagnosis.explain(
            first,
            end.within(stage),
            moved,
            self.names.within(stage),
            can_separate=can_separate,
            was_climbed=bool(self.objectives),
            has_stalled=self.has_stalled,
            nearby=nearby,
        )


def _has_counts(model: Model, rows: Rows) -> bool:
    """Whether psi reads whole numbers with zeros, as a response that can separate is."""
    chunk = next(rows.subsample(4096).chunks())
    tables = (chunk.columns[name].reshape(len(chunk), -1) * 1.0 for name in model.columns)
    return any(((v == 0).any(axis=0) & ~(v % 1 > 0).any(axis=0)).any() for v in tables)


def require_maximum(hessian: np.ndarray, names: Names) -> None:
    """Refuse a root at which an objective does not curve downward in every direction."""
    if curvatures((hessian + hessian.T) / 2)[0][-1] >= 0:
        raise ConvergenceError(
            f"No maximum was found for {listing(names.parameters)}, only a saddle or a minimum. "
            "If the objective is a loss, return minus it. Otherwise try another init."
        )


def _is_solved(last: Newton, tolerance: float) -> bool:
    return bool(last.within(tolerance) and last.condition <= CONDITION_LIMIT)


def _is_degenerate(point: Point) -> bool:
    """Whether psi is defined at a point, but its Jacobian is singular."""
    is_defined = np.isfinite(point.jacobian).all() and np.isfinite(point.scale).all()
    return bool(
        is_defined and invert(point.jacobian, one_stage(len(point.jacobian)))[1] > CONDITION_LIMIT
    )


def _nudged(theta: np.ndarray, point: Point, seed: int = 0) -> np.ndarray:
    """A point nearby, at which no two parameters are alike and none is zero."""
    size = np.where(point.scale > 0, point.scale, np.inf)
    response = np.nan_to_num(np.abs(point.jacobian) / size[:, None]).max(axis=0)
    reach = np.minimum(1 / response, np.maximum(np.abs(theta), 1.0))
    return theta + _NUDGE * reach * np.random.default_rng(seed).uniform(0.2, 1, len(theta))


def _blocks(pattern: np.ndarray, stage: Stage) -> list[np.ndarray]:
    """The places in a stage of each set of parameters whose equations involve no others there."""
    linked = pattern[np.ix_(*stage)]
    if linked.all():
        return [np.arange(len(linked))]
    if linked.sum() == linked.trace():  # as for means, which need not wait for SciPy's import
        return list(np.arange(len(linked))[:, None])
    return components(linked)


def _with_part(theta: np.ndarray, stage: Stage, part: np.ndarray) -> np.ndarray:
    whole = theta.copy()
    whole[stage.parameters] = part
    return whole


def _condition(point: Point, stage: Stage) -> float:
    return float(invert(point.within(stage).jacobian, one_stage(len(stage.parameters)))[1])
