"""Weighted sums and cross-products over the rows of one block."""

from __future__ import annotations

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from mest.engine.shapes import Meat

WIDE = 100  # equations, above which a product is worth arranging with care


def weighted_sum(weight: jax.Array, values: jax.Array) -> jax.Array:
    """Sum over the leading axis. A row of weight zero is absent, even if its value is NaN."""
    return jnp.tensordot(weight, without_absent(weight, values), axes=1)


def without_absent(weight: jax.Array, values: jax.Array) -> jax.Array:
    """Zero the rows that have no weight."""
    return jnp.where(weight.reshape(-1, *[1] * (values.ndim - 1)) != 0, values, 0.0)


def piece_sum(weight: jax.Array, values: jax.Array, place: Any, length: int) -> jax.Array:
    """`weighted_sum` of a piece of psi, which may be one entry at a `place` in a long vector."""
    if place is None:
        return weighted_sum(weight, values)
    return jax.ops.segment_sum(without_absent(weight, weight * values[:, 0]), place, length)


def outer_of_spikes(weight: jax.Array, pieces: list[tuple[jax.Array, Any, int]]) -> Meat:
    """The weighted sum of psi psi', from pieces as `piece_sum` takes them."""
    groups: list[tuple[jax.Array, Any, int]] = []
    for is_dense, group in itertools.groupby(pieces, lambda piece: piece[1] is None):
        members = list(group)
        if is_dense:
            values = jnp.concatenate([piece[0] for piece in members], axis=1)
            members = [(values, None, values.shape[1])]
        root = jnp.sqrt(weight)[:, None]
        groups += [(without_absent(weight, v * root), *where) for v, *where in members]  # type: ignore[misc]

    def product(first: Any, second: Any) -> jax.Array:
        (u, u_place, u_length), (v, v_place, v_length) = first, second
        if u_place is None:
            return u.T @ v if v_place is None else product(second, first).T
        if v_place is None:
            return jax.ops.segment_sum(u * v, u_place, u_length)
        return jnp.zeros((u_length, v_length)).at[u_place, v_place].add((u * v)[:, 0])

    return jnp.block([[product(first, second) for second in groups] for first in groups])
