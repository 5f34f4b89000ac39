"""Weighted sums and cross-products over the rows of one block, and sums by group on the host."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mest.engine import devices
from mest.engine.shapes import Meat

WIDE = 100  # equations, above which a product is worth arranging with care
_STRIPS = 4  # of a symmetric product; more would save arithmetic, and lose it in copying
_TILE = 32  # a strip's height is a multiple of this, as the CPU's product routines like

# Some equations in each row: their values, a place and a length. Without a place the values are all
# of them. With one they are the only stretch that is not zero, and the place counts such stretches.
Piece = tuple[jax.Array, Any, int]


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
    """`weighted_sum` of a `Piece`."""
    if place is None:
        return weighted_sum(weight, values)
    return product_by_place((without_absent(weight, values), place, length), weight[:, None])[:, 0]


def in_full(values: jax.Array, place: jax.Array | None, length: int) -> jax.Array:
    """A `Piece` with its zeros written out."""
    if place is None:
        return values
    is_own = place[:, None] == jnp.arange(length // values.shape[1])
    return jnp.where(is_own[..., None], values[:, None], 0.0).reshape(len(values), length)


def product_by_place(piece: Piece, right: jax.Array) -> jax.Array:
    """`in_full(*piece).T @ right`, without writing out the piece's zeros."""
    values, place, length = piece
    size, width = values.shape[1], right.shape[1]
    if (count := length // size) > size:
        each = values[..., None] * right[:, None]
        return jax.ops.segment_sum(each, place, count).reshape(length, width)
    # With a few long stretches, one matrix product is quicker than a sum by place.
    product = values.T @ in_full(right, place, count * width)
    return product.reshape(size, count, width).swapaxes(0, 1).reshape(length, width)


def joined_pieces(pieces: Sequence[Piece]) -> list[Piece]:
    """With neighbours that are narrow and have no place side by side, as one."""
    found = []
    for is_narrow, group in itertools.groupby(pieces, lambda p: p[1] is None and p[2] <= WIDE):
        members = list(group)
        if is_narrow:
            values = jnp.concatenate([piece[0] for piece in members], axis=1)
            members = [(values, None, values.shape[1])]
        found += members
    return found


def table_widths(sizes: Sequence[int], lengths: Sequence[int]) -> list[tuple[int, int]]:
    """For each of the `joined_pieces`, the shape of one group's totals: (places, values)."""
    found, pairs = list[tuple[int, int]](), zip(sizes, lengths, strict=True)
    for is_narrow, group in itertools.groupby(pairs, lambda pair: pair[0] == pair[1] <= WIDE):
        shapes = [(length // size, size) for size, length in group if size]
        found += [(1, sum(size for _, size in shapes))] if is_narrow else shapes
    return found


def add_at(
    totals: Sequence[jax.Array], codes: Sequence[jax.Array], pieces: Sequence[Piece]
) -> list[jax.Array]:
    """Add each row of some pieces to its group's totals, which are shaped as by `table_widths`.

    A GPU sorts the rows for each such sum, which also takes seconds to compile. So there the pieces
    that have the same codes share one.
    """
    alike: dict[Hashable, list[int]] = {}
    for number, (own, (_, place, _)) in enumerate(zip(codes, pieces, strict=True)):
        key = id(own), id(place), totals[number].shape[:2]
        alike.setdefault(key if devices.is_accelerator() else number, []).append(number)
    added: dict[int, jax.Array] = {}
    for numbers in alike.values():
        own, place = codes[numbers[0]], pieces[numbers[0]][1]
        table = jnp.concatenate([totals[k] for k in numbers], axis=2)
        values = jnp.concatenate([pieces[k][0] for k in numbers], axis=1)
        table = table.at[own, 0 if place is None else place].add(values, mode="promise_in_bounds")
        ends = np.cumsum([totals[k].shape[2] for k in numbers])[:-1]
        added |= zip(numbers, jnp.split(table, ends, axis=2) if len(ends) else [table], strict=True)
    return [added[number] for number in range(len(totals))]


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
    root = jnp.sqrt(weight)[:, None]
    groups = [(without_absent(weight, v * root), at, size) for v, at, size in joined_pieces(pieces)]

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
            return product_by_place(groups[i], v)
        if u.shape[1] == v.shape[1] == 1:
            return jnp.zeros((u_length, v_length)).at[u_place, v_place].add((u * v)[:, 0])
        if i == j:  # a row is in one place, so only the blocks on the diagonal are not zero
            places = jnp.arange(u_length) // u.shape[1]
            return in_full(product_by_place(groups[i], u), places, u_length)
        if (u_length, i) < (v_length, j):
            return product(j, i).T
        return product_by_place(groups[i], in_full(*groups[j]))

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
