"""The solver and the sandwich as pure JAX, for use under `jit`, `vmap` and `grad`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine import devices
from mest.engine.model import Program
from mest.engine.passes.point import Point
from mest.engine.shapes import BlockColumns, Consts, PerParameter, RowWeights, Scalar
from mest.engine.solve.acceptance import is_root
from mest.engine.solve.guards import FLAT, SMALLEST_JUMP
from mest.engine.solve.newton import Newton, iterate, newton_at
from mest.engine.stages import invert, one_stage, pairing
from mest.engine.sums import weighted_sum
from mest.tolerances import ACCEPTABLE, TOLERANCE

# Lower than the host's limit, since there is no second pass here to win back digits.
_CONDITION_LIMIT = 1e12


def summed(
    program: Program,
    kernel: Callable[..., Any],
    consts: Consts,
    theta: PerParameter,
    columns: BlockColumns,
    weight: RowWeights,
) -> jax.Array:
    """A kernel over any number of rows, a block at a time."""
    size = devices.block_size(program.width)
    if len(weight) <= 2 * size:
        return kernel(consts, theta, columns, weight)

    def in_blocks(values: jax.Array, mode: str) -> jax.Array:
        padding = [(0, -len(values) % size)] + [(0, 0)] * (values.ndim - 1)
        return jnp.pad(values, padding, mode).reshape(-1, size, *values.shape[1:])

    blocks = [in_blocks(c, "edge") for c in columns], in_blocks(weight, "constant")
    shape = jax.eval_shape(kernel, consts, theta, *jax.tree.map(lambda b: b[0], blocks)).shape
    return jax.lax.scan(
        lambda total, block: (total + kernel(consts, theta, *block), None), jnp.zeros(shape), blocks
    )[0]


def _point(
    program: Program, theta: PerParameter, consts: Consts, columns: BlockColumns, mass: RowWeights
) -> Point:
    sums = summed(program, program.linearised, consts, theta, columns, mass)
    return Point.from_means(sums / mass.sum())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _root(program: Program, max_steps: int, init: PerParameter, given: Any) -> jax.Array:
    equation_of, level = pairing(program.stages)

    # One loop body serves every stage, the others being masked, since compiling it is the cost.
    def solve_stage(number: jax.Array, theta: PerParameter) -> jax.Array:
        active = level == number

        def evaluate(at: PerParameter) -> Point:
            value, scale, jacobian = (part[equation_of] for part in _point(program, at, *given)[:3])
            jacobian = jnp.where(active[:, None] & active, jacobian, np.eye(len(level)))
            return Point(jnp.where(active, value, 0.0), jnp.where(active, scale, 0.0), jacobian)

        last = iterate(evaluate, theta, one_stage(len(level)), 10 * TOLERANCE, max_steps, jnp)
        return last.finished(10 * TOLERANCE, jnp)

    return jax.lax.fori_loop(0, len(program.stages), solve_stage, init)


@_root.defjvp
def _implicit(program: Program, max_steps: int, primals: Any, tangents: Any) -> Any:
    """The implicit function theorem. It calls `_root`, so higher derivatives are right too."""
    init, given = primals
    theta = _root(program, max_steps, init, given)

    def mean(consts: Consts, columns: BlockColumns, mass: RowWeights) -> jax.Array:
        return summed(program, program.total, consts, theta, columns, mass) / mass.sum()

    inverse, _ = invert(_point(program, theta, *given).jacobian, program.stages, jnp)
    return theta, -inverse @ jax.jvp(mean, given, tangents[1])[1]


def _is_unsound(
    program: Program,
    theta: PerParameter,
    last: Newton,
    consts: Consts,
    columns: BlockColumns,
    mass: RowWeights,
) -> jax.Array:
    """Whether an out-of-bounds index matters, or an equation moves only in steps."""
    traced, unsound = program.traced, jnp.zeros((), bool)
    if traced.has_indices:
        count = summed(
            program, lambda *a: 1.0 * program.out_of_bounds(*a).sum(), consts, theta, columns, mass
        )
        unsound |= count > 0
    if traced.reverse_only or not traced.has_steps:
        return unsound | traced.jumps.any()

    def total(
        consts: Consts, at: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> jax.Array:
        pieces = jax.vmap(functools.partial(traced.held_pieces, consts, at, theta))(columns)
        return weighted_sum(weight, jnp.concatenate(pieces, axis=1)) / mass.sum()

    def in_steps(direction: PerParameter) -> jax.Array:
        def at(distance: Scalar) -> Any:
            mean = functools.partial(summed, program, total, consts, columns=columns, weight=mass)
            return jax.jvp(mean, (theta + distance * last.spread * direction,), (direction,))

        values, jacobians = jax.vmap(at)(np.array([0.0, -3.0, -0.1, 0.1, 3.0]))
        moved = jnp.abs(values - values[0]) > SMALLEST_JUMP * last.value_spread
        flat = jnp.abs(jacobians) * (last.spread @ direction) <= 100 * FLAT * last.value_spread
        return (moved & flat & flat[0]).any()

    return unsound | jax.lax.map(in_steps, jnp.eye(len(theta))).any()


def solve_arrays(
    program: Program,
    max_steps: int,
    init: PerParameter,
    consts: Consts,
    columns: BlockColumns,
    weight: RowWeights,
    count: RowWeights,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The root, its hc0 covariance and whether it converged. Both are NaN if it did not."""
    mass = weight * count
    theta = _root(program, max_steps, init, (consts, columns, mass))
    last = newton_at(theta, _point(program, theta, consts, columns, mass), program.stages, 0.0, jnp)
    outer = summed(program, program.outer, consts, theta, columns, mass * weight) / mass.sum() ** 2
    converged = (
        is_root(last, outer * count.sum(), ACCEPTABLE, jnp)
        & (last.condition < _CONDITION_LIMIT)
        & (jnp.minimum(weight, count) >= 0).all()
        & ~_is_unsound(program, *jax.lax.stop_gradient((theta, last, consts, columns, mass)))
    )
    # Multiplying, unlike selecting, makes a failure's derivatives NaN as well.
    validity = jnp.where(converged, 1.0, jnp.nan)
    return theta * validity, last.inverse @ outer @ last.inverse.T * validity, converged


def compiled_solver(program: Program, max_steps: int, is_nested: bool) -> Callable[..., Any]:
    """`solve_arrays` under `jit`, kept with its program. Only an outermost `jit` takes options."""
    needs_options = program.traced.uses_lapack and not is_nested
    key = "solve", max_steps, needs_options
    if key not in program.compiled:
        jit: Any = program.jit if needs_options else jax.jit
        program.compiled[key] = jit(functools.partial(solve_arrays, program, max_steps))
    return program.compiled[key]
