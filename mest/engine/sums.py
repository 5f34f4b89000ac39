"""Weighted sums and cross-products over the rows of one block, and sums by group on the host."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mest.engine.shapes import Meat

WIDE = 100  # equations, above which a product is worth arranging with care
_STRIPS = 4  # of a symmetric product; more would save arithmetic, and lose it in copying
_TILE = 32  # a strip's height is a multiple of this, as the CPU's product routines like

Piece = tuple[jax.Array, Any, int]  # values, their places if they are single entries, and a length


def weighted_sum(weight: jax.Array, values: jax.Array) -> jax.Array:
    """Sum over the leading axis. A row of weight zero is absent, even if its value is NaN."""
    return jnp.tensordot(weight, without_absent(weight, values), axes=1)


def without_absent(weight: jax.Array, values: jax.Array) -> jax.Array:
    """Zero the rows that have no weight."""
    # With lax, because tracing jnp.where anew for each shape is a fair part of a first call.
    is_present = lax.broadcast_in_dim(weight != 0, values.shape, [0])
    return lax.select(is_present, values, lax.full_like(values, 0))


def piece_sum(
    weight: jax.Array, values: jax.Array, place: jax.Array | None, length: int
) -> jax.Array:
    """`weighted_sum` of a piece of psi, which may be one entry at a `place` in a long vector."""
    if place is None:
        return weighted_sum(weight, values)
    return jax.ops.segment_sum(without_absent(weight, weight * values[:, 0]), place, length)


def symmetric_product(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left.T @ right` where that is symmetric, from strips that cover only its upper half."""
    height = _TILE * -(-left.shape[1] // (_STRIPS * _TILE))
    tops, turned = range(0, left.shape[1], height), left.T
    # Left alone, XLA folds the transpose into a slower kind of product.
    strips = {top: lax.optimization_barrier(turned[top:][:height]) @ right[:, top:] for top in tops}

    def mirrored(top: int) -> list[jax.Array]:
        return [strips[above][:, top - above :][:, :height].T for above in tops if above < top]

    return jnp.block([[*mirrored(top), strips[top]] for top in tops])


def outer_of_pieces(weight: jax.Array, pieces: list[Piece]) -> Meat:
    """The weighted sum of psi psi'. Narrow pieces are joined, and wide ones are left in place."""
    root, groups = jnp.sqrt(weight)[:, None], list[Piece]()
    for is_narrow, group in itertools.groupby(pieces, lambda p: p[1] is None and p[2] <= WIDE):
        members = list(group)
        if is_narrow:
            values = jnp.concatenate([piece[0] for piece in members], axis=1)
            members = [(values, None, values.shape[1])]
        groups += [(without_absent(weight, v * root), place, size) for v, place, size in members]

    @functools.cache
    def product(i: int, j: int) -> jax.Array:
        (u, u_place, u_length), (v, v_place, v_length) = groups[i], groups[j]
        if u_place is None and v_place is None:
            if i == j and u_length > WIDE:
                return symmetric_product(u, u)
            return u.T @ v if (u_length, i) <= (v_length, j) else product(j, i).T
        if u_place is None:
            return product(j, i).T
        if v_place is None:
            return jax.ops.segment_sum(u * v, u_place, u_length)
        return jnp.zeros((u_length, v_length)).at[u_place, v_place].add((u * v)[:, 0])

    return jnp.block([[product(i, j) for j in range(len(groups))] for i in range(len(groups))])


def add_by_group(
    totals: np.ndarray, codes: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None
) -> None:
    """Add each row of `values` to the row of `totals` that its code names."""
    from scipy import sparse

    groups: slice | np.ndarray
    if _is_compact(codes):
        groups, places = slice(codes.min(), codes.max() + 1), codes - codes.min()
    else:  # most of the groups are not among these rows
        groups, places = np.unique(codes, return_inverse=True)
    shape = places.max(initial=-1) + 1, len(codes)
    weights = np.ones(len(codes)) if weights is None else weights
    totals[groups] += sparse.csc_array((weights, places, np.arange(len(codes) + 1)), shape) @ values


def _is_compact(codes: np.ndarray) -> bool:
    return len(codes) > 0 and bool(np.ptp(codes) < 2 * len(codes))
