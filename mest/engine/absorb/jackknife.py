"""hc3 with level effects, equal to that of the same model with dummies.

The factors that leave with a unit, or the largest if units are rows, are eliminated exactly.
The others must be few enough to become ordinary parameters.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row
from mest.engine.absorb.model import FINITE, OWN, Factor, LevelModel, on_device
from mest.engine.absorb.reduction import Reduction, whole_reduction
from mest.engine.absorb.solver import LevelRoot
from mest.engine.absorb.sums import linearise_levels
from mest.engine.memory import aligned_copy
from mest.engine.model import Model, in_float64, trace_model
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.passes.run import linearise, row_values
from mest.engine.stages import balance
from mest.engine.variance.jackknife import SOLE_SUPPORT, jackknife_cov, sole_support
from mest.errors import InputError, listing

_MOST_DUMMIES = 400  # a pass costs their square for each row
_SINGULAR = 1e-10  # the direction in which a constant moves between two factors
_SHARE = "<share of the weight>"


def leaving_factors(slots: Sequence[Factor], nested: Sequence[str], ways: int) -> list[str]:
    """The keys of the factors to eliminate. It refuses what hc3 cannot do."""
    keys = list(nested) if ways else [max(slots, key=lambda factor: factor.size).key]
    others = [factor for factor in slots if factor.key not in keys]
    if ways > 1:
        raise InputError(
            "With level effects, the jackknife (hc3) allows one way of clustering. Cluster in one "
            "way, or give the absorbed columns as covariates."
        )
    if (count := sum(factor.size for factor in others)) > _MOST_DUMMIES:
        raise InputError(
            f"The jackknife (hc3) treats the effects of {listing({f.name: 0 for f in others})} as "
            f"dummies, and allows {_MOST_DUMMIES} of those; here are {count:,}. Use "
            "correction='hc1', or clusters that each hold whole levels."
        )
    return keys


@in_float64
def level_jackknife(
    levels: LevelModel, rows: MemoryRows, found: LevelRoot, leaving: Sequence[str]
) -> np.ndarray:
    """The covariance of beta."""
    kept = [slot for slot, factor in enumerate(levels.slots) if factor.key in leaving]
    inner, theta = _with_dummies(levels, found, kept)
    mask, chunk = levels.mask(kept), rows.chunk
    if kept:
        alpha, finite = found.alpha[mask], found.reduction.finite[mask]
        sums = linearise_levels(inner, rows, theta, alpha, finite)
        reduction = whole_reduction(inner, sums, finite)
        jacobian, terms = reduction.point.jacobian, reduction.terms
        model = _moving_with_beta(reduction, theta, alpha, by_row=not chunk.clusters)
        columns = {**chunk.columns, _SHARE: aligned_copy(chunk.weight / rows.mass)}
        rows = MemoryRows(Chunk(columns, chunk.weight, chunk.count, chunk.clusters))
        if not np.isfinite(row_values(model, rows, theta)).all():
            raise sole_support()
    else:
        model = inner.model
        jacobian = terms = linearise(model, rows, theta).jacobian
    left, right = balance(terms)
    inverse = right[:, None] * np.linalg.pinv(left[:, None] * jacobian * right, _SINGULAR) * left
    return jackknife_cov(model, model, rows, theta, inverse)[: levels.n_shared, : levels.n_shared]


def _with_dummies(
    levels: LevelModel, found: LevelRoot, kept: list[int]
) -> tuple[LevelModel, np.ndarray]:
    """The model in which the effects of the slots that are not `kept` are a part of beta."""
    p, slots = levels.n_shared, levels.slots
    moved = [slot for slot in range(len(slots)) if slot not in kept]
    alpha = found.alpha[levels.mask(moved)]
    finite, active = on_device(found.reduction.finite * 1.0), on_device(found.reduction.active)
    starts = np.cumsum([0, *(slots[slot].size for slot in moved)])

    def psi(theta: jax.Array, row: Row) -> jax.Array:
        own = {slot: row[OWN][number] for number, slot in enumerate(kept)}
        dummies = {s: jax.nn.one_hot(row[slots[s].key], slots[s].size) for s in moved}
        for slot, start in zip(moved, starts, strict=False):
            own[slot] = dummies[slot] @ theta[p + start : p + start + slots[slot].size]
        places = levels.places(row)
        values = levels(theta[:p], jnp.stack([own[s] for s in sorted(own)]), finite[places], row)
        by_level = [dummies[s] * (values[p + s] * active[places[s]]) for s in moved]
        return jnp.concatenate([values[:p], *by_level, values[p + np.array(kept, int)]])

    shape = jax.ShapeDtypeStruct((len(kept),), np.float64)
    model = trace_model(psi, p + len(alpha), levels.columns | {OWN: shape, FINITE: shape})
    return LevelModel(model, tuple(slots[s] for s in kept)), np.concatenate([found.theta, alpha])


def _moving_with_beta(
    reduction: Reduction, estimate: np.ndarray, effects: np.ndarray, by_row: bool
) -> Model:
    """psi~ with effects that follow beta, so that a unit's Jacobian is what leaves with it.

    A row that is left out also moves its level's effect, by inv(A_level - A_row) psi_a.
    """
    levels, sums = reduction.levels, reduction.sums
    p, m = levels.n_shared, len(levels.slots)
    tables = effects, reduction.finite * 1.0, reduction.response, reduction.gamma, reduction.active
    alpha, finite, response, gamma, active = map(on_device, tables)
    by_level = np.zeros((levels.slots[0].size, m, m))
    if by_row:
        for (j, k), block in sums.blocks.items():
            by_level[:, j, k] = block.diagonal()
    blocks = on_device(by_level)

    def psi(theta: jax.Array, row: Row) -> jax.Array:
        places = levels.places(row)

        def equations(at: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
            values = levels(at, own, finite[places], row)
            return values[:p] - values[p:] @ gamma[places], values[p:] * active[places]

        shared, own = equations(theta, alpha[places] + response[places] @ (theta - estimate))
        if not by_row:
            return shared
        into_shared, into_own = jax.jacfwd(equations, 1)(jnp.asarray(estimate), alpha[places])
        both = jnp.outer(active[places], active[places])
        whole = jnp.where(both, blocks[places[0]], jnp.eye(m))
        rest = whole - row[_SHARE] * into_own * both
        is_alone = jnp.abs(jnp.linalg.det(rest) / jnp.linalg.det(whole)) < SOLE_SUPPORT
        pull = jnp.where(is_alone, jnp.nan, row[_SHARE] * into_shared @ jnp.linalg.inv(rest))
        return shared + pull @ own

    return trace_model(psi, p, levels.columns | {_SHARE: jax.ShapeDtypeStruct((), np.float64)})
