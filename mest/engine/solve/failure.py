"""The evidence on why a solve failed, which `diagnosis.py` puts into words."""

from __future__ import annotations

import numpy as np

from mest.engine.model import Model
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.solve import diagnosis
from mest.engine.solve.curvature import curves_alike, is_saddle, is_symmetric
from mest.engine.solve.edges import rows_disagree
from mest.engine.solve.fallbacks import is_degenerate, nudged
from mest.engine.solve.newton import newton_at
from mest.engine.solve.search import SAMPLE_STEPS, Search, with_part
from mest.engine.solve.stagewise import by_stages
from mest.engine.stages import Stage, invert, one_stage
from mest.errors import MestError
from mest.tolerances import ILL_CONDITIONED, TOLERANCE


def failure(search: Search, init: np.ndarray, theta: np.ndarray, failed: int | None) -> MestError:
    """The error for a search that ended at theta, in the stage that `failed` if one did."""
    if failed is None:
        # A runaway can pass the stages' test; let it run until it shows.
        theta, _ = by_stages(search, search.rows, theta, TOLERANCE, SAMPLE_STEPS)
        last = newton_at(theta, search.point(search.rows, theta), search.stages)
        conditions = [_condition(search.point(search.rows, theta), s) for s in search.stages]
        steps = np.abs(last.step) / np.where(last.spread > 0, last.spread, np.inf)
        worst = [steps[stage.parameters].max() for stage in search.stages]
        failed = int(np.argmax(conditions if max(conditions) > ILL_CONDITIONED else worst))
    stage = search.stages[failed]
    end, start = search.point(search.rows, theta), with_part(theta, stage, init[stage.parameters])
    first = search.point(search.rows, start).within(stage)

    def between(share: float) -> Point:
        own = (start + share * (theta - start))[stage.parameters]
        return search.stage_point(search.rows, start, stage, own)

    nearby = []
    if is_degenerate(first):
        beside = (nudged(start[stage.parameters], first, seed) for seed in (0, 1))
        nearby = [search.stage_point(search.rows, start, stage, own) for own in beside]
    is_concave = not is_saddle(first.jacobian) and all(
        curves_alike(first.jacobian, between(share).jacobian) for share in (0.03, 0.1, 0.3, 1.0)
    )
    moved = (theta - start)[stage.parameters]
    can_separate = is_concave and _has_counts(search.model, search.rows)
    if can_separate and is_symmetric(first.jacobian):
        travel, units = diagnosis.flat_travel(first.jacobian, end.within(stage).jacobian, moved)
        is_alone = (np.abs(travel) > diagnosis.INVOLVED * np.abs(travel).max()).sum() == 1
        if search.objectives or is_alone:
            before = with_part(theta, stage, theta[stage.parameters] - travel * units)
            can_separate = not rows_disagree(
                search.model, search.rows, before, stage, travel * units
            )
    return diagnosis.explain(
        first,
        end.within(stage),
        moved,
        search.names.within(stage),
        can_separate=can_separate,
        was_climbed=bool(search.objectives),
        has_stalled=search.has_stalled,
        nearby=nearby,
    )


def _has_counts(model: Model, rows: Rows) -> bool:
    """Whether psi reads whole numbers with zeros, as a response that can separate is."""
    chunk = next(rows.subsample(4096).chunks())
    tables = (chunk.columns[name].reshape(len(chunk), -1) * 1.0 for name in model.columns)
    return any(((v == 0).any(axis=0) & ~(v % 1 > 0).any(axis=0)).any() for v in tables)


def _condition(point: Point, stage: Stage) -> float:
    return float(invert(point.within(stage).jacobian, one_stage(len(stage.parameters)))[1])
