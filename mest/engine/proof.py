"""Every fit of a user's psi is checked against plain JAX.

mest rewrites a psi to make it fast, and a slip there would be a wrong estimate that nothing
notices. So the kernels that the fit is about to run are tried on a few hundred rows, beside `vmap`
and a directional derivative of the psi as it was written. The rows get random weights, so that
their errors cannot cancel.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row
from mest.engine import devices
from mest.engine.compiling import Effort
from mest.engine.model import Model, in_float64, trace_model
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.passes.run import linearise
from mest.engine.shapes import Consts
from mest.engine.solve.acceptance import final_pass
from mest.engine.tracing.definition import Definition
from mest.engine.variance.meat import Variance
from mest.errors import warn

ROWS = 256
# One wrong row leaves a gap of about 1e-3, and a psi that works in float32 one of about 1e-7.
_LARGEST_GAP = 1e-6
_CANCELLED = 1e-6  # of an equation's terms, so that what they lose in cancelling is no gap
# Moves from the start, as shares of `reach`. The first at which psi is defined is taken.
MOVES = (0.5, 1e-3, 0.0)

Gap = Callable[[Model, MemoryRows], float]  # NaN if psi is defined in none of the rows


@in_float64
def proved(model: Model, rows: MemoryRows, gap_of: Gap) -> tuple[Model, float | None]:
    """The model to fit, and the largest relative gap between mest's rewriting and plain JAX."""
    sample = _weighted_sample(rows)

    def largest(candidate: Model) -> float:
        with np.errstate(all="ignore"):
            own = gap_of(candidate, sample) if len(sample.chunk) else np.nan
        return float(np.fmax.reduce(devices.gather_from_hosts(own) if rows.across_hosts else [own]))

    gap = largest(model)
    if np.isnan(gap) or gap <= _LARGEST_GAP:
        return model, None if np.isnan(gap) else gap
    plain = _sealed(model)
    if largest(plain) <= _LARGEST_GAP:
        warn(
            f"mest has a fault: its fast form of this psi differs from plain JAX by {gap:.1e}. "
            "It was fitted as written instead, which is slower and gives the right numbers. "
            "Please report it."
        )
    else:
        warn(
            f"Two compilations of psi differ by {gap:.1e}, so the estimates cannot be confirmed. "
            "If psi subtracts large and nearly equal numbers, centre its columns. Otherwise mest "
            "has a fault; please report it."
        )
    return plain, gap


def _sealed(model: Model) -> Model:
    """The psi as one operation that the tracer cannot see into, and so cannot rewrite."""
    psi = jax.checkpoint(lambda theta, row: model.definition(model.written_consts, theta, row))
    ends = np.cumsum(model.program.traced.sizes)  # of its pieces, by which the solvers go

    def in_pieces(theta: jax.Array, row: Row) -> jax.Array:
        return jnp.concatenate(jnp.split(psi(theta, _Row(row)), ends[:-1]))

    return trace_model(in_pieces, model.program.n_parameters, model.columns)


class _Row(dict[Any, Any]):
    """A row whose keys JAX need not sort, as it could not if they were of several types."""


jax.tree_util.register_pytree_node(
    _Row,
    lambda row: (list(row.values()), tuple(row)),
    lambda names, values: _Row(zip(names, values, strict=True)),
)


def _weighted_sample(rows: MemoryRows) -> MemoryRows:
    """Some random rows. Clustered ones become singletons, so that B takes the fit's own route."""
    random, chunk = np.random.default_rng(0), rows.chunk
    some = chunk.take(random.choice(len(chunk), min(ROWS, len(chunk)), replace=False))
    clusters = (np.arange(len(some)),) if chunk.clusters else ()
    weighted = Chunk(some.columns, random.uniform(1, 2, len(some)), np.ones(len(some)), clusters)
    return MemoryRows(weighted, length=rows.length)


def dense_gap(start: np.ndarray, model: Model, sample: MemoryRows) -> float:
    """The largest gap in the mean of psi and of its square, and in A and B times a direction."""
    random = np.random.default_rng(1)
    units = reach(start, linearise(model, sample, start))
    away, direction = units * random.uniform(0.2, 1, (2, len(start))) / np.sqrt(len(start))
    direction *= random.choice([-1, 1], len(start))
    for move in MOVES:
        theta = start + move * away
        values, derivatives = as_written(model, sample.chunk.columns, theta, direction)
        if (defined := where_defined(values, derivatives)).any():
            break
    else:
        return np.nan
    if not defined.all():
        sample = sample.sample_at(np.flatnonzero(defined))
        values, derivatives = values[defined], derivatives[defined]

    point, meat = final_pass(model, sample, theta, Variance())
    # The solver takes the pattern's zeros on trust, so they are on trial too.
    jacobian = np.where(model.program.traced.pattern, point.jacobian, 0.0)
    share = sample.chunk.mass / sample.mass
    scale = np.sqrt(share @ values**2)
    size = scale + cancelled(jacobian, theta)
    blend = random.uniform(1, 2, len(size)) / np.where(size > 0, size, 1.0) / len(size)
    return max(
        relative_gap(point.value, share @ values, size),
        relative_gap(point.scale, scale, size),
        relative_gap(
            jacobian @ direction, share @ derivatives, size + abs(jacobian) @ abs(direction)
        ),
        relative_gap(meat @ blend / sample.n, (share**2 * (values @ blend)) @ values, size / ROWS),
    )


def reach(theta: np.ndarray, point: Point) -> np.ndarray:
    """How far each parameter can move before it changes some equation by that one's own size."""
    size = np.where(point.scale > 0, point.scale, np.inf)
    response = np.nan_to_num(np.abs(point.jacobian) / size[:, None]).max(axis=0)
    return np.asarray(np.minimum(1 / response, np.maximum(np.abs(theta), 1.0)))


def cancelled(jacobian: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """What is added to each equation's size, for the terms that cancel in it."""
    return np.asarray(_CANCELLED * np.nan_to_num(np.abs(jacobian) @ np.abs(theta), posinf=0.0))


def where_defined(values: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
    """The rows in which psi, its square and its derivative are finite."""
    return np.asarray(np.isfinite(values**2 + derivatives).all(axis=1))


def relative_gap(fast: np.ndarray, plain: np.ndarray, size: np.ndarray) -> float:
    """The largest difference as a share of `size`. It is infinite if `fast` is not finite."""
    gaps = np.where(fast == plain, 0.0, np.abs(fast - plain) / size)
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0.0))


def as_written(
    model: Model,
    columns: Mapping[Any, np.ndarray],
    theta: np.ndarray,
    direction: np.ndarray,
    moving: Mapping[Any, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """By plain JAX, each row's psi, and its derivative as theta and any `moving` columns move."""
    program, definition = model.program, model.definition
    if (key := ("as written", definition.key)) not in program.compiled:
        kernel = functools.partial(_plain, definition)
        program.compiled[key] = program.jit(kernel, Effort.LEAST)

    count = len(columns[next(iter(model.columns))])
    padded = np.arange(ROWS) % count  # so that one compilation serves any number of rows
    row = _Row({k: columns[k][padded].astype(s.dtype) for k, s in model.columns.items()})
    moves = _Row({name: move[padded] for name, move in (moving or {}).items() if name in row})
    given = devices.replicate((model.written_consts, theta, direction, row, moves))
    values, derivatives = program.compiled[key](*given)
    return np.asarray(values)[:count], np.asarray(derivatives)[:count]


def _plain(
    definition: Definition,
    consts: Consts,
    theta: jax.Array,
    direction: jax.Array,
    rows: _Row,
    moves: _Row,
) -> tuple[jax.Array, jax.Array]:
    def one_row(row: _Row, own_moves: _Row) -> tuple[jax.Array, jax.Array]:
        def psi(distance: jax.Array) -> tuple[jax.Array, jax.Array]:
            moved = {name: row[name] + distance * move for name, move in own_moves.items()}
            value = definition(consts, theta + distance * direction, row | moved)
            return value, value

        differentiate = jax.jacrev if definition.reverse_only else jax.jacfwd
        derivative, value = differentiate(psi, has_aux=True)(0.0)
        return value, derivative

    return jax.vmap(one_row)(rows, moves)  # type: ignore[no-any-return]


def is_refuted(model: Model, theta: jax.Array, columns: Sequence[jax.Array]) -> jax.Array:
    """The same check as pure JAX, for `mest.solve`. It cannot fall back, and so reports failure."""
    program, definition, names = model.program, model.definition, list(model.columns)

    def check(consts: Any, written: Any, at: jax.Array, some: list[jax.Array]) -> jax.Array:
        random = np.random.default_rng(0)
        share = random.dirichlet(np.full(len(some[0]), 10.0))
        point = Point.from_means(program.linearised(consts, at, some, share))
        jacobian = jnp.where(program.traced.pattern, point.jacobian, 0.0)
        size = point.scale + _CANCELLED * jnp.abs(jacobian) @ jnp.abs(at)
        response = (jnp.abs(jacobian) / jnp.where(size > 0, size, np.inf)[:, None]).max(axis=0)
        direction = jnp.where(response > 0, 1 / response, 1.0) * random.uniform(0.2, 1, len(at))
        rows = _Row(zip(names, some, strict=True))
        values, derivatives = _plain(definition, written, at, direction, rows, _Row())
        of_derivative = size + jnp.abs(jacobian) @ direction
        meat = program.outer(consts, at, some, share)
        gaps = [
            (point.value - share @ values) / size,
            (jacobian @ direction - share @ derivatives) / of_derivative,
            (meat - (values.T * share) @ values) / jnp.outer(size, size),
        ]
        return jnp.array([(jnp.abs(gap) > _LARGEST_GAP).any() for gap in gaps]).any()

    if (key := ("refuted", definition.key)) not in program.compiled:
        program.compiled[key] = jax.jit(check)
    given = model.consts, model.written_consts, theta, [column[:ROWS] for column in columns]
    return jnp.asarray(program.compiled[key](*jax.lax.stop_gradient(given)))
