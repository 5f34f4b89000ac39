"""Which elements of a graph's outputs can depend on which elements of its inputs.

Each value gets a boolean mask of its own shape plus one axis over the inputs. An operation
without a rule makes every output depend on everything that went in, which is slow but never wrong.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from jax.extend import core

from mest.engine.tracing.graph import Atom, Graph, is_literal, needed, primitive_names, variables

Mask = np.ndarray
Through = Literal["values", "live values", "derivatives"]

_LARGEST_MASK = 50_000_000  # elements, beyond which everything is taken to depend on everything

ELEMENTWISE = frozenset(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp
    convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or polygamma pow
    rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor""".split()
)
_STEPS = frozenset(["sign", "floor", "ceil", "round"])
_SIZES = frozenset(["abs", "sqrt", "rsqrt", "pow"])
_JUMPING = _STEPS | {"lt", "le", "gt", "ge", "argmax", "argmin", "rem", "convert_element_type"}


def dependence(graph: Graph, sources: Sequence[Atom], through: Through) -> Mask:
    """An (outputs, source elements) mask. A computed source is cut off from its own operands.

    "values" follows everything, "live values" halts at `stop_gradient`, and "derivatives" halts
    also at comparisons and rounding.
    """
    masks = Masks(sources, through)
    for op in needed(graph.operations, graph.outputs, given=sources):
        masks.follow(op)
    return np.concatenate([masks.of(atom) for atom in graph.outputs])


class Masks:
    """What each value so far depends on, as a graph is followed from some sources."""

    def __init__(self, sources: Sequence[Atom], through: Through) -> None:
        sizes = [source.aval.size for source in sources]
        self._width, self._through = sum(sizes), through
        self.known = {
            source: np.eye(size, sum(sizes), at, dtype=bool).reshape(*source.aval.shape, sum(sizes))
            for source, size, at in zip(sources, sizes, np.cumsum([0, *sizes]), strict=False)
        }

    def _read(self, atom: Atom) -> Mask:
        if not is_literal(atom) and atom in self.known:
            return self.known[atom]
        return np.broadcast_to(False, (*atom.aval.shape, self._width))

    def of(self, atom: Atom) -> Mask:
        """A value's mask, with a row for each of its elements."""
        return self._read(atom).reshape(atom.aval.size, self._width)

    def follow(self, op: Any) -> None:
        """Take in the next operation."""
        if any(atom in self.known for atom in variables(op.invars)) and not _halts(
            op, self._through
        ):
            results = _propagate(op, [self._read(atom) for atom in op.invars])
            for var, mask in zip(op.outvars, results, strict=True):
                self.known[var] = np.broadcast_to(mask, (*var.aval.shape, self._width))


def has_steps(graph: Graph, source: Atom) -> bool:
    """Whether a value reaches any operation that may not be continuous."""
    reached, sizes = {source}, set[Atom]()
    for op in graph.operations:
        if op.primitive.name != "stop_gradient" and not reached.isdisjoint(variables(op.invars)):
            nested = set(list(primitive_names([op]))[1:])
            if _halts(op, "derivatives") or op.primitive.name == "rem" or _JUMPING & nested:
                return True
            # u / |u| is a sign, made with no comparison.
            is_size = op.primitive.name in _SIZES or not sizes.isdisjoint(variables(op.invars))
            if is_size and (op.primitive.name in ("div", "rsqrt") or op.params.get("y", 1) < 0):
                return True
            sizes.update(op.outvars if is_size else ())
            reached.update(op.outvars)
    return False


def _halts(op: Any, through: Through) -> bool:
    if op.primitive.name == "stop_gradient":
        return through != "values"
    if through != "derivatives":
        return False
    discrete = all(getattr(var.aval.dtype, "kind", "O") in "biu" for var in op.outvars)
    return discrete or op.primitive.name in _STEPS


def _propagate(op: Any, masks: list[Mask]) -> Sequence[Mask]:
    name = op.primitive.name
    if sum(var.aval.size for var in op.outvars) * masks[0].shape[-1] <= _LARGEST_MASK:
        if name in ELEMENTWISE:
            return [functools.reduce(np.logical_or, masks)]
        if name in _RULES and (results := _RULES[name](op, *masks)) is not None:
            return results
    union = functools.reduce(np.logical_or, map(_collapse, masks))
    return [union] * len(op.outvars)


def _collapse(mask: Mask) -> Mask:
    unrepeated = tuple(slice(0, 1) if step == 0 else slice(None) for step in mask.strides[:-1])
    return np.asarray(mask[unrepeated].any(axis=tuple(range(mask.ndim - 1))))


def _slice(op: core.JaxprEqn, mask: Mask) -> list[Mask]:
    starts, limits = op.params["start_indices"], op.params["limit_indices"]
    strides = op.params["strides"] or [1] * len(starts)
    return [mask[tuple(map(slice, starts, limits, strides))]]


def _dynamic_slice(op: core.JaxprEqn, mask: Mask, *starts: Mask) -> list[Mask]:
    """An axis that is taken whole stays as it is. Any part of another may be read."""
    pairs = enumerate(zip(op.params["slice_sizes"], mask.shape, strict=False))
    read = mask.any(axis=tuple(k for k, (size, whole) in pairs if size < whole), keepdims=True)
    return [functools.reduce(np.logical_or, starts, np.asarray(read))]


def _reshape(op: Any, mask: Mask) -> list[Mask] | None:
    if op.primitive.name == "reshape" and op.params["dimensions"] is not None:
        return None
    return [mask.reshape(*op.outvars[0].aval.shape, mask.shape[-1])]


def _broadcast(op: Any, mask: Mask) -> list[Mask] | None:
    axes = list(op.params["broadcast_dimensions"])
    if axes != sorted(axes):
        return None
    shape = [1] * op.outvars[0].aval.ndim
    for axis, size in zip(axes, mask.shape, strict=False):
        shape[axis] = size
    return [mask.reshape(*shape, mask.shape[-1])]


def _dot(op: Any, left: Any, right: Any) -> list[Mask] | None:
    (left_axes, right_axes), (batch, _) = op.params["dimension_numbers"]
    if batch:
        return None
    left, right = left.any(axis=tuple(left_axes)), right.any(axis=tuple(right_axes))
    return [left.reshape(*left.shape[:-1], *[1] * (right.ndim - 1), left.shape[-1]) | right]


_RULES: dict[str, Callable[..., Any]] = {
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "transpose": lambda op, mask: [mask.transpose(*op.params["permutation"], mask.ndim - 1)],
    "reduce_sum": lambda op, mask: [mask.any(axis=tuple(op.params["axes"]))],
    "concatenate": lambda op, *masks: [np.concatenate(masks, op.params["dimension"])],
    "stack": lambda op, *masks: [np.stack(masks, op.params["axis"])],
    "unstack": lambda op, mask: list(np.moveaxis(mask, op.params["axis"], 0)),
    "split": lambda op, mask: np.split(mask, np.cumsum(op.params["sizes"])[:-1], op.params["axis"]),
}
