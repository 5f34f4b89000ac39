"""The weighted sum of per-row Jacobians, without ever forming one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier

from mest.engine.shapes import BlockColumns, Consts, Jacobian, PerParameter, RowWeights
from mest.engine.tracing.psi import TracedPsi

WIDE = 100  # equations, above which a product is worth arranging with care
_WORKSPACE = 4_000_000  # elements alive at once while differentiating a block


def weighted_sum(weight: jax.Array, values: jax.Array) -> jax.Array:
    """Sum over the leading axis. A row of weight zero is absent, even if its value is NaN."""
    return jnp.tensordot(weight, without_absent(weight, values), axes=1)


def without_absent(weight: jax.Array, values: jax.Array) -> jax.Array:
    """Zero the rows that have no weight."""
    return jnp.where(weight.reshape(-1, *[1] * (values.ndim - 1)) != 0, values, 0.0)


def summed_jacobian(
    traced: TracedPsi,
    consts: Consts,
    theta: PerParameter,
    columns: BlockColumns,
    weight: RowWeights,
) -> Jacobian:
    """The sum over a block's rows of weight * d psi / d theta."""

    def over_rows(function: Callable[..., Any], *args: Any) -> Any:
        return jax.vmap(function, axis_size=len(weight))(*args)

    def total(pieces: list[jax.Array]) -> jax.Array:
        return jnp.concatenate([weighted_sum(weight, piece) for piece in pieces])

    if traced.reverse_only:

        def summed(at: jax.Array) -> jax.Array:
            return total(over_rows(lambda row: traced.pieces(consts, at, row), columns))

        pull = jax.vjp(summed, theta)[1]
        return _in_batches(lambda seed: pull(seed)[0], jnp.eye(sum(traced.sizes)), traced, weight)

    features = over_rows(lambda row: traced.features(consts, row), columns)
    predictors = [x @ traced.coefficients(consts, theta, k) for k, x in enumerate(features)]

    def body(at: jax.Array, values: list[jax.Array]) -> list[jax.Array]:
        return over_rows(lambda v, row: traced.body(consts, at, v, row), values, columns)

    direct, reached = traced.body_pattern
    jacobian = jnp.zeros(direct.shape)
    if direct.any():
        # Parameters that share no equation are differentiated together, and told apart after.
        colours = _colour(direct)
        seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)

        def along(seed: jax.Array) -> jax.Array:
            return total(jax.jvp(lambda at: body(at, predictors), (theta,), (seed,))[1])

        jacobian = jnp.where(direct, _in_batches(along, seeds, traced, weight)[colours].T, 0.0)

    starts = np.cumsum([0, *traced.sizes])
    for k, equations in enumerate(reached):
        touched = [
            i for i in range(len(traced.sizes)) if equations[starts[i] : starts[i + 1]].any()
        ]
        if not touched:
            continue

        def local(values: Any, row: Any, k: int = k, touched: list[int] = touched) -> Any:
            def vary(value: jax.Array) -> list[jax.Array]:
                pieces = traced.body(consts, theta, [*values[:k], value, *values[k + 1 :]], row)
                return [pieces[i] for i in touched]

            return jax.jacfwd(vary)(values[k])

        slopes = over_rows(local, predictors, columns)
        in_coefficients = jnp.concatenate([_gram(weight, g, features[k]) for g in slopes])
        pull = jax.vjp(lambda at, k=k: traced.coefficients(consts, at, k), theta)[1]
        rows = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in touched])
        jacobian = jacobian.at[rows].add(jax.vmap(pull)(in_coefficients)[0])
    return jacobian


def _gram(weight: jax.Array, slopes: jax.Array, features: jax.Array) -> jax.Array:
    """G'X, for slopes (rows, equations, a, b) and features (rows, a, c)."""
    rows, equations, a, b = slopes.shape
    scaled = without_absent(weight, slopes * weight[:, None, None, None])
    left = scaled.transpose(0, 2, 1, 3).reshape(rows * a, equations * b)
    # Left alone, XLA fuses the scaling into a transpose that misses the cache when G is wide.
    left = optimization_barrier(optimization_barrier(left).T) if equations * b > WIDE else left.T
    # A row that `where` masks has a slope of zero, and its features may be anything, even log(0).
    product = left @ jnp.where(jnp.isfinite(features), features, 0.0).reshape(rows * a, -1)
    return product.reshape(equations, b, -1).transpose(0, 2, 1)


def _in_batches(
    function: Callable[..., Any], seeds: Any, traced: TracedPsi, weight: RowWeights
) -> jax.Array:
    at_once = max(1, _WORKSPACE // (len(weight) * sum(traced.sizes)))
    if len(seeds) <= at_once:
        return jax.vmap(function)(seeds)
    return jax.lax.map(function, seeds, batch_size=at_once)


def _colour(pattern: np.ndarray) -> np.ndarray:
    """Number the columns so that no two with one number share a row."""
    colours = np.zeros(pattern.shape[1], int)
    taken = np.zeros(pattern.shape, bool)
    used = 0
    for column in np.flatnonzero(pattern.any(axis=0)):
        rows = pattern[:, column]
        colours[column] = colour = int(np.argmin(taken[rows, : used + 1].any(axis=0)))
        taken[rows, colour] = True
        used = max(used, colour + 1)
    return colours
