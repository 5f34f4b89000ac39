"""Find indices that are out of range, which JAX clamps or drops without a word.

Such an index is harmless if `where` masks what comes of it. So the graph is run again with every
out-of-bounds read or write disturbed, and the index is at fault only if that changes the result.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.lax import GatherScatterMode

from mest.engine.tracing.graph import Atom, Graph, is_literal, needed, primitive_names, variables

_INLINED = {"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call"}


def _indexes(name: str) -> bool:
    return name in ("gather", "dynamic_slice", "dynamic_update_slice") or name.startswith("scatter")


def has_indices(operations: Sequence[Any]) -> bool:
    """Whether any operation, however nested, takes an index that was not checked on tracing."""
    return any(map(_indexes, primitive_names(operations)))


def index_inputs(graph: Graph) -> list[int]:
    """The places of the graph's inputs from which indices are computed."""
    operands = [atom for op in graph.operations if has_indices([op]) for atom in op.invars]
    indices = [atom for atom in variables(operands) if np.dtype(atom.aval.dtype).kind in "iu"]
    read = {
        *indices,
        *(a for op in needed(graph.operations, indices) for a in variables(op.invars)),
    }
    return [place for place, atom in enumerate(graph.inputs) if atom in read]


def disturbed(
    operations: Sequence[Any], inputs: Sequence[Atom], outputs: Sequence[Atom], *args: Any
) -> list[Any]:
    """Evaluate operations, spoiling whatever is read from or written to beyond an array."""
    values = dict(zip(inputs, args, strict=True))

    def read(atom: Atom) -> Any:
        return atom.val if is_literal(atom) else values[atom]

    for op in operations:
        values.update(zip(op.outvars, _apply(op, list(map(read, op.invars))), strict=True))
    return list(map(read, outputs))


def _call(closed: core.ClosedJaxpr, *args: Any) -> list[Any]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return disturbed(jaxpr.eqns, inputs, jaxpr.outvars, *consts, *args)


def _rewritten(param: Any) -> Any:
    """A loop's body or a branch with the same signature, disturbed."""
    if type(param) is tuple:
        return tuple(map(_rewritten, param))
    if not isinstance(param, core.ClosedJaxpr):
        return param
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in param.in_avals]
    return jax.make_jaxpr(lambda *args: _call(param, *args))(*shapes)


def _apply(op: Any, args: list[Any]) -> list[Any]:
    name = op.primitive.name
    if name in _INLINED:
        return _call(op.params.get("jaxpr") or op.params["call_jaxpr"], *args)
    if name in ("cond", "scan", "while") and has_indices([op]):
        op = op.replace(params={key: _rewritten(value) for key, value in op.params.items()})
    inputs = [core.Var(atom.aval) for atom in op.invars]
    alone = Graph([], inputs, op.outvars, [op.replace(invars=inputs)], _debug_info())
    results = alone.function(inputs, op.outvars)(*args)
    if _indexes(name) and not _is_deliberate(op) and results[0].dtype.kind in "fiub":
        return [_spoilt(op, list(map(jnp.asarray, args)), results[0])]
    return list(results)


def _debug_info() -> Any:
    return jax.make_jaxpr(lambda: ())().jaxpr.debug_info


def _is_deliberate(op: Any) -> bool:
    """Whether the user said what an index past the end gives, by `mode="clip"` or a fill value."""
    mode, fill = op.params.get("mode"), op.params.get("fill_value")
    is_filled = mode == GatherScatterMode.FILL_OR_DROP and fill is not None and fill == fill
    is_default = is_filled and np.dtype(op.outvars[0].aval.dtype).kind == "i" and fill < -(2**30)
    return mode == GatherScatterMode.CLIP or (is_filled and not is_default)


def any_out_of_bounds(graph: Graph, *args: Any) -> jax.Array:
    """Whether any index is out of range. One inside a loop or a branch is taken to be."""
    indexing = [op for op in graph.operations if has_indices([op])]
    if not all(_indexes(op.primitive.name) for op in indexing):
        return jnp.ones((), bool)
    found = jnp.zeros((), bool)
    for op in indexing:
        operands = graph.function([*graph.consts, *graph.inputs], op.invars)(*args)
        found |= _is_out_of_bounds(op, list(map(jnp.asarray, operands)), op.outvars[0].aval).any()
    return found


def _is_out_of_bounds(op: core.JaxprEqn, args: list[jax.Array], result: Any) -> jax.Array:
    name, array = op.primitive.name, args[0]
    if name == "dynamic_slice":
        outside = _outside(args[1:], array.shape, result.shape)
    elif name == "dynamic_update_slice":
        outside = _outside(args[2:], array.shape, args[1].shape) & (args[1] != 0).any()
    elif name == "gather":
        numbers, sizes = op.params["dimension_numbers"], op.params["slice_sizes"]
        outside = _outside_along(args[1], numbers.start_index_map, array.shape, sizes)
        outside = jnp.expand_dims(outside, numbers.offset_dims)
    else:
        numbers, updates = op.params["dimension_numbers"], args[2]
        single = {*numbers.inserted_window_dims, *numbers.operand_batching_dims}
        windows = iter(numbers.update_window_dims)
        sizes = [
            1 if axis in single else updates.shape[next(windows)] for axis in range(array.ndim)
        ]
        outside = _outside_along(args[1], numbers.scatter_dims_to_operand_dims, array.shape, sizes)
        outside = (jnp.expand_dims(outside, numbers.update_window_dims) & (updates != 0)).any()
    return outside


def _spoilt(op: core.JaxprEqn, args: list[jax.Array], result: jax.Array) -> jax.Array:
    outside = _is_out_of_bounds(op, args, result)
    if result.dtype.kind == "b":
        return result ^ outside
    other = 1.37 * jnp.nan_to_num(result) + 0.61 if result.dtype.kind == "f" else result + 1
    return jnp.where(outside, other, result)


def _outside(starts: Sequence[Any], shape: Sequence[int], sizes: Sequence[int]) -> jax.Array:
    outside = jnp.zeros((), bool)
    for start, length, size in zip(starts, shape, sizes, strict=True):
        outside |= (start < 0) | (start > length - size)
    return outside


def _outside_along(indices: jax.Array, axes: Sequence[int], shape: Any, sizes: Any) -> jax.Array:
    starts = [indices[..., k] for k in range(len(axes))]
    outside = _outside(starts, [shape[axis] for axis in axes], [sizes[axis] for axis in axes])
    return jnp.broadcast_to(outside, indices.shape[:-1])
