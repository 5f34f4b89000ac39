"""An estimating function, traced once and compiled on demand."""

from __future__ import annotations

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from types import MethodType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Name, Row
from mest.engine import devices
from mest.engine.compiling import Effort, compiler_options
from mest.engine.jacobian import jacobian_apart, summed_jacobian, with_squares
from mest.engine.shapes import (
    BlockColumns,
    Consts,
    Meat,
    PerEquation,
    PerParameter,
    RowValues,
    RowWeights,
)
from mest.engine.stages import Stage, find_stages
from mest.engine.sums import Piece, in_full, outer_of_pieces, piece_sum, without_absent
from mest.engine.tracing import graph as graphs
from mest.engine.tracing.definition import Definition
from mest.engine.tracing.psi import TracedPsi
from mest.process import in_turn, load_scipy_blas
from mest.process.compiled_code import make_room
from mest.tolerances import BETWEEN_COMPILATIONS

P = ParamSpec("P")
R = TypeVar("R")
Kernel = Callable[..., Any]  # of (consts, theta, columns, weight), for one block of rows

_MOST_PROGRAMS = 128  # kept compiled, so that a long session does not fill the memory
_programs: OrderedDict[Hashable, Program] = OrderedDict()
_programs_lock = threading.Lock()
_ALIVE = 4  # copies of a row's widest value, with its derivatives, that a kernel holds at once
_FEW = 300  # parameters, up to which a function of them alone runs in no time however compiled


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with JAX in 64 bits, leaving the user's own setting alone."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.enable_x64(True), devices.on_usable():
            return function(*args, **kwargs)

    return wrapped


class Program:
    """The code of a psi apart from its constants, so that equal code is compiled once.

    Each kernel takes (consts, theta, columns, weight) for one block of rows.
    """

    def __init__(self, graph: graphs.Graph) -> None:
        self.traced = TracedPsi(graph)
        self.n_parameters: int = graph.inputs[0].aval.size
        self.n_equations = sum(self.traced.sizes)
        self.row_width: int = sum(var.aval.size for var in graph.inputs[1:])
        self.compiled: dict[Hashable, Any] = {}
        if self.traced.uses_lapack:  # JAX takes it from SciPy
            load_scipy_blas()

    @functools.cached_property
    def stages(self) -> list[Stage]:
        """The order in which the equations can be solved."""
        return find_stages(self.traced.pattern)

    @property
    def width(self) -> int:
        """About how many numbers a row takes to work on.

        A CPU's blocks are short whatever it is. An accelerator's must allow for temporaries.
        """
        compact = self.traced.compact
        temporaries = _ALIVE * compact.widest if devices.is_accelerator() else 0
        return max(self.row_width, sum(compact.sizes), temporaries)

    def jit(
        self, kernel: Callable[..., Any], effort: Effort = Effort.FULL, **options: Any
    ) -> Callable[..., Any]:
        """`jax.jit` for a kernel of this psi that is called from Python, not from traced code."""
        make_room()
        told = compiler_options(self.traced.uses_lapack, effort)
        return jax.jit(kernel, compiler_options=told, **options)

    def kernel(self, method: Kernel, over: Callable[[Kernel], Kernel], effort: Effort) -> Kernel:
        """One of its own methods, spread `over` the devices and compiled on first use."""
        if (method, effort) not in self.compiled:
            self.compiled[method, effort] = self.jit(over(MethodType(method, self)), effort)
        return self.compiled[method, effort]  # type: ignore[no-any-return]

    def leading(self, count: int) -> Program:
        """The program of the first few pieces of psi."""
        return Program(self.traced.leading(count))

    def _pieces(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> list[jax.Array]:
        one_row = functools.partial(self.traced.pieces, consts, theta)
        return jax.vmap(one_row, axis_size=len(weight))(columns)

    def values(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> RowValues:
        """Each row's psi."""
        pieces = [in_full(*one) for one in self.compact_pieces(consts, theta, columns, weight)]
        return without_absent(weight, jnp.concatenate(pieces, axis=1))

    def projected(
        self,
        consts: Consts,
        given: tuple[PerParameter, jax.Array],
        columns: BlockColumns,
        weight: RowWeights,
    ) -> jax.Array:
        """Each row's psi times a matrix, which is `given` after theta."""
        (theta, onto), start, parts = given, 0, []
        for values, place, length in self.compact_pieces(consts, theta, columns, weight):
            own, start = onto[start : start + length], start + length
            if place is None:
                parts.append(values @ own)
            else:
                by_place = own.reshape(-1, values.shape[1], own.shape[1])
                parts.append((values[..., None] * by_place[place]).sum(axis=1))
        return without_absent(weight, sum(parts[1:], parts[0]))

    def compact_pieces(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> list[Piece]:
        """Each piece's values, their places if they are a part of it, and its length."""
        traced = self.traced.compact
        values, places = jax.vmap(
            lambda row: (traced.pieces(consts, theta, row), traced.places(consts, theta, row)),
            axis_size=len(weight),
        )(columns)
        return list(zip(values, places, traced.lengths, strict=True))

    def may_be_out_of_bounds(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> jax.Array:
        """Whether each row may have an index out of range. It is quicker than `out_of_bounds`."""
        one_row = functools.partial(self.traced.may_be_out_of_bounds, consts, theta)
        return jnp.asarray(jax.vmap(one_row, axis_size=len(weight))(columns) & (weight != 0))

    def out_of_bounds(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> jax.Array:
        """Whether an index that is out of range affects each row's psi."""
        one_row = functools.partial(self.traced.disturbed_pieces, consts, theta)
        spoilt = jnp.concatenate(jax.vmap(one_row, axis_size=len(weight))(columns), axis=1)
        plain = jnp.concatenate(self._pieces(consts, theta, columns, weight), axis=1)
        rounding = BETWEEN_COMPILATIONS * jnp.where(jnp.isfinite(plain), jnp.abs(plain), 0.0).max(
            axis=0
        )
        differs = (jnp.abs(spoilt - plain) > rounding) | (jnp.isnan(spoilt) != jnp.isnan(plain))
        return differs.any(axis=1) & (weight != 0)

    def total(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> PerEquation:
        """The weighted sum of psi."""
        return self._power_sums(consts, theta, columns, weight, [1])[:, 0]

    def moments(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> jax.Array:
        """Side by side, the weighted sums of psi and of its square."""
        return self._power_sums(consts, theta, columns, weight, [1, 2])

    def _power_sums(
        self,
        consts: Consts,
        theta: PerParameter,
        columns: BlockColumns,
        weight: RowWeights,
        powers: list[int],
    ) -> jax.Array:
        traced, sums = self.traced.compact, []
        factors, places = jax.vmap(
            lambda row: (traced.factors(consts, theta, row), traced.places(consts, theta, row)),
            axis_size=len(weight),
        )(columns)
        for (vector, *scalar), place, length in zip(factors, places, traced.lengths, strict=True):
            if scalar and place is None:
                # Folding a residual into the weights sums x * residual without ever forming it.
                each = [without_absent(weight, weight * scalar[0] ** k) @ vector**k for k in powers]
            else:
                values = vector * scalar[0][:, None] if scalar else vector
                each = [piece_sum(weight, values**k, place, length) for k in powers]
            sums.append(each)
        return jnp.stack([jnp.concatenate(pieces) for pieces in zip(*sums, strict=True)], axis=1)

    def totals(
        self, consts: Consts, thetas: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> jax.Array:
        """`total` for each row of `thetas`."""
        return jax.vmap(self.total, (None, 0, None, None))(consts, thetas, columns, weight)

    def linearised(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> jax.Array:
        """Side by side, the weighted sums of psi, of its square, and of its Jacobian."""
        jacobian = summed_jacobian(self.traced, consts, theta, columns, weight)
        return jnp.column_stack([self.moments(consts, theta, columns, weight), jacobian])

    def linearised_apart(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> tuple[jax.Array, list[tuple[jax.Array, jax.Array]]]:
        """`linearised` but for its wide squares, and the vectors and signs that make each."""
        rest, squares = jacobian_apart(self.traced, consts, theta, columns, weight)
        rooted = [(v * jnp.sqrt(jnp.abs(w))[:, None], jnp.sign(w)) for v, w in squares]
        return jnp.column_stack([self.moments(consts, theta, columns, weight), rest]), rooted

    def with_squares(
        self, consts: Consts, theta: PerParameter, rest: jax.Array, formed: list[jax.Array]
    ) -> jax.Array:
        """`linearised`, from the two parts of `linearised_apart`, summed over any rows."""
        jacobian = with_squares(self.traced, consts, theta, rest[:, 2:], formed)
        return jnp.column_stack([rest[:, :2], jacobian])

    def outer(
        self, consts: Consts, theta: PerParameter, columns: BlockColumns, weight: RowWeights
    ) -> Meat:
        """The weighted sum of psi psi'."""
        return outer_of_pieces(weight, self.compact_pieces(consts, theta, columns, weight))


@dataclass(frozen=True, eq=False)
class Model:
    """A program, the values of its constants, and the columns that it reads."""

    program: Program
    consts: list[Any]
    columns: dict[Any, jax.ShapeDtypeStruct]
    definition: Definition  # the function before any rewriting, to check the program against
    written_consts: list[Any]  # the definition's constants

    def given(self, theta: Any) -> tuple[Consts, PerParameter]:
        """What each block of a pass reads, on the device."""
        return devices.replicate((self.consts, jax.tree.map(np.array, theta)))  # type: ignore[no-any-return]

    def __call__(self, theta: jax.Array, row: Mapping[Any, Any]) -> jax.Array:
        """One row's psi, for use inside another traced function."""
        values = [row[name] for name in self.columns]
        return jnp.concatenate(self.program.traced.pieces(self.consts, theta, values))

    def held_at(self, at: np.ndarray) -> Model:
        """The model in which what `stop_gradient` holds keeps the value that it has `at` there."""
        traced = self.program.traced

        def psi(theta: jax.Array, row: Row) -> jax.Array:
            values = [row[name] for name in self.columns]
            return jnp.concatenate(traced.held_pieces(self.consts, theta, at, values))

        return trace_model(psi, len(at), self.columns) if traced.held else self

    def premultiplied(self, matrix: np.ndarray) -> Model:
        """The model whose psi is `matrix @ psi`."""
        size = self.program.n_parameters
        return trace_model(lambda theta, row: matrix @ self(theta, row), size, self.columns)


def trace_model(
    function: Callable[[jax.Array, dict[Any, Any]], jax.Array],
    n_parameters: int,
    columns: Mapping[Name, jax.ShapeDtypeStruct],
) -> Model:
    """Trace a function from flat parameters and one row to a flat vector.

    It is traced on every call, which is cheap, so a changed closure or global is never missed.
    """
    written = graphs.as_jaxpr(
        lambda theta, *row: [function(theta, dict(zip(columns, row, strict=True)))],
        jax.ShapeDtypeStruct((n_parameters,), np.float64),
        *columns.values(),
    )
    graph, consts = graphs.flattened(written)
    theta, *row = graph.inputs
    reads = graph.reads()
    used = {name: var for name, var in zip(columns, row, strict=True) if var in reads}
    graph = replace(graph, inputs=[theta, *used.values()])
    key = graphs.fingerprint(graph)
    if key not in _programs:
        make_room()
    with _programs_lock:
        program = _programs[key] = _programs.pop(key) if key in _programs else Program(graph)
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    # Copied, so that a result does not change when the user later edits a captured array.
    consts = [c if isinstance(c, jax.Array) else np.array(c) for c in consts]
    definition = Definition(written.jaxpr, list(columns))
    read = {name: columns[name] for name in used}
    return Model(program, consts, read, definition, list(written.consts))


@in_turn
@in_float64
def value_and_jacobian(model: Model, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Evaluate and differentiate a model that reads no columns."""
    program = model.program
    if "pointwise" not in program.compiled:
        effort = Effort.LEAST if program.n_parameters <= _FEW else Effort.FULL
        differentiate = jax.jacrev if program.traced.reverse_only else jax.jacfwd

        def twice(at: jax.Array, consts: Consts) -> tuple[jax.Array, jax.Array]:
            value = jnp.concatenate(program.traced.pieces(consts, at, []))
            return value, value

        program.compiled["pointwise"] = program.jit(differentiate(twice, has_aux=True), effort)
    jacobian, value = program.compiled["pointwise"](np.array(theta), model.consts)
    return np.array(value), np.array(jacobian)


@in_turn
@in_float64
def at_each(model: Model, thetas: np.ndarray) -> np.ndarray:
    """Evaluate a model that reads no columns at each row of `thetas`."""
    program = model.program
    if "at each" not in program.compiled:
        program.compiled["at each"] = program.jit(
            jax.vmap(lambda c, at: jnp.concatenate(program.traced.pieces(c, at, [])), (None, 0))
        )
    return np.array(program.compiled["at each"](model.consts, np.array(thetas)))
