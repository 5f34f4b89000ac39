"""A traced function as a flat list of operations."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

Atom = Any  # a core.Var or a core.Literal

_LONG_COUNT = 3


@dataclass(frozen=True, eq=False)
class Graph:
    """Operations in order, with nested `jit` calls opened and dead code removed."""

    consts: list[Atom]
    inputs: list[Atom]
    outputs: list[Atom]
    operations: list[Any]
    debug_info: Any

    def function(self, inputs: Sequence[Atom], outputs: Sequence[Atom]) -> Callable[..., Any]:
        """The part of the graph between two sets of values, as a JAX function."""
        operations = needed(self.operations, outputs, given=inputs)
        effects = frozenset(effect for op in operations for effect in op.effects)
        jaxpr = core.Jaxpr([], list(inputs), list(outputs), operations, effects, self.debug_info)
        return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))

    def downstream(self, sources: Iterable[Atom]) -> set[Atom]:
        """The sources and every value computed from them."""
        reached = set(sources)
        for op in self.operations:
            if not reached.isdisjoint(variables(op.invars)):
                reached.update(op.outvars)
        return reached

    def reads(self) -> set[Atom]:
        """Every value that an operation or an output uses."""
        used = [atom for op in self.operations for atom in op.invars]
        return set(variables([*used, *self.outputs]))

    def producers(self) -> dict[Atom, Any]:
        """The operation that makes each value."""
        return {var: op for op in self.operations for var in op.outvars}


def trace(function: Callable[..., Any], *shapes: Any) -> tuple[Graph, list[Any]]:
    """Trace a function, and return its graph and the values of the constants it closes over."""
    return flattened(as_jaxpr(function, *shapes))


def as_jaxpr(function: Callable[..., Any], *shapes: Any) -> core.ClosedJaxpr:
    """JAX's own trace of a function."""
    # The fresh lambda defeats JAX's trace cache, which would miss a changed global.
    return jax.make_jaxpr(lambda *args: function(*args))(*shapes)


def flattened(closed: core.ClosedJaxpr) -> tuple[Graph, list[Any]]:
    """A trace as a graph, and the values of the constants that the graph reads."""
    consts: dict[Atom, Any] = {}
    operations: list[Any] = []
    inputs = [core.Var(var.aval) for var in closed.jaxpr.invars]
    outputs = _inline(closed, inputs, consts, operations)
    operations = needed(operations, outputs)
    live = Graph([], inputs, outputs, operations, None).reads()
    consts = {var: value for var, value in consts.items() if var in live}
    graph = Graph(list(consts), inputs, outputs, operations, closed.jaxpr.debug_info)
    return graph, list(consts.values())


def _inline(
    closed: core.ClosedJaxpr,
    arguments: Sequence[Atom],
    consts: dict[Atom, Any],
    operations: list[Any],
) -> list[Atom]:
    # One jaxpr may be called twice, so each visit gets variables of its own.
    renamed = dict(zip(closed.jaxpr.invars, arguments, strict=True))
    for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
        if (counted := _as_count(value)) is not None:
            (renamed[var],) = _inline(counted, [], consts, operations)
            continue
        renamed[var] = core.Var(var.aval)
        consts[renamed[var]] = value

    def read(atoms: Sequence[Atom]) -> list[Atom]:
        return [atom if is_literal(atom) else renamed[atom] for atom in atoms]

    for op in closed.jaxpr.eqns:
        if op.primitive is core.primitives.jit_p:
            results = _inline(op.params["jaxpr"], read(op.invars), consts, operations)
        else:
            results = [core.Var(var.aval) for var in op.outvars]
            operations.append(op.replace(invars=read(op.invars), outvars=results))
        renamed.update(zip(op.outvars, results, strict=True))
    return read(closed.jaxpr.outvars)


def _as_count(value: Any) -> core.ClosedJaxpr | None:
    """A jaxpr for a constant such as `np.arange(500)`, so that the graph shows what it holds."""
    if np.ndim(value) != 1 or len(value) < _LONG_COUNT or value.dtype not in ("int64", "float64"):
        return None
    try:
        array = np.asarray(value)
    except TypeError:  # a tracer
        return None
    if array[0] not in (0, 1) or (np.diff(array) != 1).any():
        return None
    return jax.make_jaxpr(lambda: jax.lax.iota(array.dtype, len(array)) + array[0])()


def is_literal(atom: Atom) -> bool:
    """Whether an operand is a number written into the graph."""
    return isinstance(atom, core.Literal)


def variables(atoms: Iterable[Atom]) -> list[Atom]:
    """The operands that are not literals."""
    return [atom for atom in atoms if not is_literal(atom)]


def needed(
    operations: Sequence[Any], outputs: Sequence[Atom], given: Sequence[Atom] = ()
) -> list[Any]:
    """The operations that it takes to compute `outputs` from the values `given`."""
    known = set(given)
    wanted = set(variables(outputs)) - known
    kept = []
    for op in reversed(operations):
        if not wanted.isdisjoint(op.outvars):
            kept.append(op)
            wanted.update(var for var in variables(op.invars) if var not in known)
    return kept[::-1]


def primitive_names(operations: Iterable[Any]) -> Iterator[str]:
    """The name of each operation, nested ones included."""
    for op in operations:
        yield op.primitive.name
        for inner in core.jaxprs_in_params(op.params):
            yield from primitive_names(inner.eqns)


def largest_result(operations: Iterable[Any]) -> int:
    """The most numbers that any operation gives, nested ones included."""
    sizes = [1]
    for op in operations:
        sizes += [getattr(var.aval, "size", 1) for var in op.outvars]
        sizes += [largest_result(inner.eqns) for inner in core.jaxprs_in_params(op.params)]
    return max(sizes)


def fingerprint(graph: Graph) -> Hashable:
    """A key that is equal for two graphs only if they compute and differentiate alike."""
    inputs = [*graph.consts, *graph.inputs]
    key = _structure(inputs, graph.operations, graph.outputs)
    names = set(primitive_names(graph.operations))
    if "custom_vjp_call" in names:
        return object()
    if "custom_jvp_call" not in names:
        return key
    # A custom rule is opaque until it is applied.
    derivative, values = _trace_derivative(graph)
    rule = _structure(
        [*derivative.consts, *derivative.inputs], derivative.operations, derivative.outputs
    )
    return key, rule, _key(values)


def computes_alike(function: Callable[..., Any], *shapes: Any, times: int) -> bool:
    """Whether tracing a function several times gives the same operations on the same constants."""

    def traced() -> Hashable:
        graph, consts = trace(function, *shapes)
        inputs = [*graph.consts, *graph.inputs]
        return _structure(inputs, graph.operations, graph.outputs), _key(consts)

    first = traced()
    return all(traced() == first for _ in range(times - 1))


def has_constant_jacobian(graph: Graph) -> bool:
    """Whether the derivative in the first input is the same wherever it is taken."""
    derivative, _ = _trace_derivative(graph)
    return derivative.inputs[1 + len(graph.consts)] not in derivative.reads()


def _trace_derivative(graph: Graph) -> tuple[Graph, list[Any]]:
    """Trace the derivative in the first input. Its inputs: a tangent, the constants, the inputs."""
    inputs = [*graph.consts, *graph.inputs]
    function = graph.function(inputs, graph.outputs)
    at = len(graph.consts)

    def derivative(tangent: jax.Array, *args: Any) -> Any:
        def vary(value: jax.Array) -> Any:
            return function(*args[:at], value, *args[at + 1 :])

        return jax.jvp(vary, (args[at],), (tangent,))[1]

    return trace(derivative, *shapes_of([graph.inputs[0], *inputs]))


def shapes_of(atoms: Iterable[Atom]) -> list[jax.ShapeDtypeStruct]:
    """Stand-ins with which to trace a function of these values."""
    return [
        jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type)
        for atom in atoms
    ]


def structure_of(jaxpr: Any) -> Hashable:
    """A key that is equal for two jaxprs only if they have the same operations."""
    return _structure([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)


def _structure(inputs: Sequence[Atom], operations: Sequence[Any], outputs: Sequence[Atom]) -> Any:
    numbers = {var: number for number, var in enumerate(inputs)}

    def name(atom: Atom) -> Hashable:
        return (atom.aval, _key(np.asarray(atom.val))) if is_literal(atom) else numbers[atom]

    steps = []
    for number, op in enumerate(operations):
        params = tuple((k, _key(v)) for k, v in op.params.items() if k != "jvp_jaxpr_fun")
        steps.append((op.primitive, tuple(map(name, op.invars)), params))
        for position, var in enumerate(op.outvars):
            numbers[var] = (number, position)  # type: ignore[assignment]
    return tuple(var.aval for var in inputs), tuple(steps), tuple(map(name, outputs))


def _key(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        body = structure_of(getattr(value, "jaxpr", value))
        return body, _key(list(getattr(value, "consts", None) or ()))
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    try:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return _key(jax.random.key_data(value))
        if hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            return array.dtype, array.shape, array.tobytes()
        hash(value)
    except TypeError:  # unhashable, or a tracer: equal to nothing, so compiled afresh
        return object()
    return value
