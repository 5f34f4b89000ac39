"""Solving a system a stage at a time."""

from __future__ import annotations

import numpy as np

from mest.engine.passes.rows import Rows
from mest.engine.solve.fallbacks import PATIENCE, StageProblem, helped
from mest.engine.solve.maximum import ByObjective, Objective, highest_maximum
from mest.engine.solve.newton import Newton
from mest.engine.solve.search import Search, starting_sample, with_part
from mest.tolerances import ROUGH


def by_stages(
    search: Search, rows: Rows, theta: np.ndarray, tolerance: float, max_steps: int
) -> tuple[np.ndarray, int | None]:
    """Solve each stage in turn. Also return the number of the stage that failed, if one did."""
    waiting, search.saddles, search.goes_higher = list(search.objectives), set(), False
    for number, stage in enumerate(search.stages):
        for objective in [o for o in waiting if np.isin(o.part.parameters, stage.parameters).any()]:
            waiting.remove(objective)
            theta = _climbed(search, objective, rows, theta, max_steps)
        last = _solved(StageProblem(search, rows, theta, stage, tolerance, max_steps))
        # A rough start is not worth its last step, after which A would have to be found again.
        end = last.theta if tolerance == ROUGH else last.finished(tolerance)
        theta = with_part(theta, stage, end)
        if not last.has_converged(tolerance):
            return theta, number
    return theta, None


def _climbed(
    search: Search, objective: Objective, rows: Rows, theta: np.ndarray, max_steps: int
) -> np.ndarray:
    """Theta near an objective's maximum. A sample is enough to find the right hill."""
    for some in dict.fromkeys([starting_sample(rows, len(theta)), rows]):
        hill = ByObjective(objective, search.model, some, theta)
        maximum, goes_higher = highest_maximum(hill, max_steps)
        if maximum.is_maximum:
            search.goes_higher |= goes_higher
            break
    search.has_stalled = maximum.has_stalled and maximum.height > -np.inf
    return hill.whole(maximum.theta)


def _solved(problem: StageProblem) -> Newton:
    """By Newton's method, with help if a few steps show that it is needed."""
    if problem.search.model.program.traced.is_linear:
        return problem.newton(problem.start, problem.max_steps)
    first = problem.point(problem.start)
    return helped(problem, first, problem.newton(problem.start, min(PATIENCE, problem.max_steps)))
