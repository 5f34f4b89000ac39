"""The check against plain JAX, for the pass that gives the sums by level."""

from __future__ import annotations

import numpy as np

from mest.engine import proof
from mest.engine.absorb.model import FINITE, OWN, Factor, LevelModel
from mest.engine.absorb.reduction import whole_reduction
from mest.engine.absorb.sums import linearise_levels
from mest.engine.model import Model
from mest.engine.passes.rows import MemoryRows


def level_gap(
    slots: tuple[Factor, ...],
    start: tuple[np.ndarray, np.ndarray],
    model: Model,
    sample: MemoryRows,
) -> float:
    """The largest gap in beta's equations and the levels', and in A times a direction."""
    levels, random, finite = LevelModel(model, slots), np.random.default_rng(1), start[1] < np.inf
    p, both = levels.n_shared, np.concatenate(start)
    first = linearise_levels(levels, sample, *start, finite)
    spreads = whole_reduction(levels, first, finite).spreads
    units = np.append(proof.reach(start[0], first.shared), np.where(spreads < 1, spreads, 1.0))
    away, direction = units * random.uniform(0.2, 1, (2, len(both))) / np.sqrt(p + len(slots))
    columns = sample.chunk.columns
    places = np.column_stack([columns[factor.key] for factor in slots]) + levels.starts[:-1]
    for move in proof.MOVES:
        theta, alpha = np.split(both + move * away, [p])
        given = {**columns, OWN: alpha[places], FINITE: np.ones(places.shape)}
        moving = {OWN: direction[p:][places]}
        values, derivatives = proof.as_written(model, given, theta, direction[:p], moving)
        if (defined := proof.where_defined(values, derivatives)).any():
            break
    else:
        return np.nan
    sample, places = sample.sample_at(np.flatnonzero(defined)), places[defined]
    values, derivatives, share = (
        values[defined],
        derivatives[defined],
        sample.chunk.mass / sample.mass,
    )

    def summed(by_row: np.ndarray) -> np.ndarray:
        weighted = share[:, None] * by_row
        by_level = np.bincount(places.ravel(), weighted[:, p:].ravel(), len(alpha))
        return np.append(weighted[:, :p].sum(axis=0), by_level)

    sums, (of_beta, of_alpha) = (
        linearise_levels(levels, sample, theta, alpha, finite),
        np.split(direction, [p]),
    )
    jacobian = np.where(levels.pattern[:p, :p], sums.shared.jacobian, 0.0)
    in_levels = sums.from_shared @ of_beta
    for (j, k), block in sums.blocks.items():
        in_levels[levels.span(j)] += block @ of_alpha[levels.span(k)]
    along = np.append(jacobian @ of_beta + of_alpha @ sums.into_shared, in_levels)
    scale = np.sqrt(share @ (values**2 + derivatives**2))
    size = np.append(scale[:p] + proof.cancelled(jacobian, theta), levels.spread_out(scale[p:]))
    return max(
        proof.relative_gap(np.append(sums.shared.value, sums.value), summed(values), size),
        proof.relative_gap(along, summed(derivatives), size),
    )
