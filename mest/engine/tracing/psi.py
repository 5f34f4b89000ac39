"""A traced psi, split at its narrow places, into plain JAX functions.

The graph's first input is the flat parameter vector, and the rest are one row's columns.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine.tracing.compact import OneHot, compacted
from mest.engine.tracing.cuts import (
    Bottleneck,
    Lookup,
    Product,
    find_bottlenecks,
    find_lookups,
    find_products,
)
from mest.engine.tracing.graph import (
    Atom,
    Graph,
    has_constant_jacobian,
    largest_result,
    needed,
    primitive_names,
)
from mest.engine.tracing.indexing import any_out_of_bounds, disturbed, has_indices, index_inputs
from mest.engine.tracing.sparsity import Through, dependence, has_steps

_FACTORISATIONS = {"lu", "cholesky", "triangular_solve", "eig", "eigh", "svd", "qr", "geqrf"}


class TracedPsi:
    """psi(theta, row) = body(theta, predictors, row), each predictor being features @ coefficients.

    Features are (a, c) matrices, coefficients (c, b) and predictors (a, b). The body returns psi
    in pieces, so that a piece which a predictor does not reach is never formed.
    """

    def __init__(self, graph: Graph, one_hots: Mapping[Atom, OneHot] | None = None) -> None:
        self.graph = graph = dataclasses.replace(graph, outputs=_pieces(graph))
        self._theta, *self._row = graph.inputs
        self.sizes = [atom.aval.size for atom in graph.outputs]
        self._one_hots = [one_hots.get(atom) if one_hots else None for atom in graph.outputs]
        primitives = set(primitive_names(graph.operations))
        self.reverse_only = "custom_vjp_call" in primitives
        self.forward_only = "while" in primitives and not self.reverse_only
        self.uses_lapack = not _FACTORISATIONS.isdisjoint(primitives)

    @functools.cached_property
    def _products(self) -> list[Product]:
        return list(find_products(self.graph))

    @functools.cached_property
    def lookups(self) -> list[Lookup]:
        """Where a row reads a few parameters out of many."""
        return find_lookups(self.graph)

    @functools.cached_property
    def bottlenecks(self) -> list[Bottleneck]:
        """The other narrow places."""
        cuts = [cut.result for cut in self._products] + [cut.result for cut in self.lookups]
        return find_bottlenecks(self.graph, cuts)

    @functools.cached_property
    def compact(self) -> TracedPsi:
        """The same psi, with each of its long vectors that is mostly zeros as just the rest."""
        found = compacted(self.graph)
        return self if found is None else TracedPsi(*found)

    @property
    def lengths(self) -> list[int]:
        """The number of equations that each piece stands for."""
        pairs = zip(self.sizes, self._one_hots, strict=True)
        return [size if one_hot is None else one_hot.length for size, one_hot in pairs]

    @functools.cached_property
    def widest(self) -> int:
        """The most numbers in any value that is worked out for each row."""
        of_row = self.graph.downstream(self._row)
        return largest_result([op for op in self.graph.operations if of_row & {*op.outvars}])

    def places(self, consts: Any, theta: Any, row: Any) -> list[jax.Array | None]:
        """For each piece that is one stretch of a long vector, its place among such stretches."""
        atoms = [one_hot.place for one_hot in self._one_hots if one_hot is not None]
        found = iter(self._call(self.graph.inputs, atoms, *consts, theta, *row) if atoms else ())
        return [None if one_hot is None else next(found) for one_hot in self._one_hots]

    def leading(self, count: int) -> Graph:
        """The graph of the first few pieces."""
        outputs = self.graph.outputs[:count]
        operations = needed(self.graph.operations, outputs)
        return dataclasses.replace(self.graph, outputs=outputs, operations=operations)

    def _call(self, inputs: Sequence[Atom], outputs: Sequence[Atom], *args: Any) -> list[Any]:
        return self.graph.function([*self.graph.consts, *inputs], outputs)(*args)

    def pieces(self, consts: Any, theta: Any, row: Any) -> list[jax.Array]:
        """One row's psi."""
        return self._evaluate(self.graph.outputs, consts, theta, row)

    def some_pieces(
        self, consts: Any, theta: Any, row: Any, wanted: Sequence[int]
    ) -> list[jax.Array]:
        """The pieces with those numbers."""
        atoms = [self.graph.outputs[i] for i in wanted]
        return self._evaluate(atoms, consts, theta, row) if atoms else []

    def locate(self, equation: int) -> tuple[int, int]:
        """The piece that an equation is in, and its place there."""
        starts = np.cumsum([0, *self.lengths])
        piece = int(np.searchsorted(starts, equation, "right")) - 1
        return piece, equation - int(starts[piece])

    def disturbed_pieces(self, consts: Any, theta: Any, row: Any) -> list[jax.Array]:
        """One row's psi, spoilt wherever an index that is out of range reaches it."""
        graph = self.graph
        inputs = [*graph.consts, *graph.inputs]
        return disturbed(graph.operations, inputs, graph.outputs, *consts, theta, *row)

    def may_be_out_of_bounds(self, consts: Any, theta: Any, row: Any) -> jax.Array:
        """Whether any index of a row may be out of range, whatever comes of it."""
        return any_out_of_bounds(self.graph, *consts, theta, *row)

    def held_pieces(self, consts: Any, theta: Any, at: Any, row: Any) -> list[jax.Array]:
        """One row's psi, with what `stop_gradient` holds fixed worked out `at` other parameters."""
        held = self._call(self.graph.inputs, self.held, *consts, at, *row)
        inputs = [*self.graph.inputs, *self.held]
        return self._call(inputs, self.graph.outputs, *consts, theta, *row, *held)

    @functools.cached_property
    def held(self) -> list[Atom]:
        """The values that `stop_gradient` holds fixed."""
        operations = self.graph.operations
        return [op.outvars[0] for op in operations if op.primitive.name == "stop_gradient"]

    @functools.cached_property
    def has_indices(self) -> bool:
        """Whether it takes any index that could be out of range."""
        return has_indices(self.graph.operations)

    @property
    def index_columns(self) -> list[int]:
        """The places, among the row's columns, of those from which indices are computed."""
        return [place - 1 for place in index_inputs(self.graph) if place]

    @functools.cached_property
    def has_steps(self) -> bool:
        """Whether the parameters reach a comparison or a rounding, so that it could jump."""
        return has_steps(self.graph, self._theta)

    def factors(self, consts: Any, theta: Any, row: Any) -> list[list[jax.Array]]:
        """Each piece as [vector, scalar] where it is their product, and otherwise as [piece]."""
        groups = [self._as_factors(piece) for piece in self.graph.outputs]
        values = iter(
            self._evaluate([atom for group in groups for atom in group], consts, theta, row)
        )
        return [[next(values) for _ in group] for group in groups]

    @functools.cached_property
    def _producers(self) -> dict[Atom, Any]:
        return self.graph.producers()

    def _as_factors(self, atom: Atom) -> list[Atom]:
        op = self._producers.get(atom)
        parts = op.invars if op is not None and op.primitive.name == "mul" else []
        parts = sorted(parts, key=lambda part: -part.aval.ndim)
        return parts if [part.aval.ndim for part in parts] == [1, 0] else [atom]

    def is_symmetric(self, piece: int, cut: int) -> bool:
        """Whether a piece is x times a number and a cut is x @ beta, so that A has x x'."""
        if cut >= len(self._products) or self._products[cut].result.aval.size != 1:
            return False
        vector, *number = self._as_factors(self.graph.outputs[piece])
        return bool(number) and vector is self._products[cut].features

    def multiplier(self, piece: int) -> Atom:
        """The number, of a piece that is a vector times a number."""
        return self._as_factors(self.graph.outputs[piece])[1]

    def _evaluate(self, outputs: Sequence[Atom], consts: Any, theta: Any, row: Any) -> list[Any]:
        """Coefficients that differ by row would make a slow product, so they are split first."""
        if all(product.shift is None for product in self._products):
            return self._call(self.graph.inputs, outputs, *consts, theta, *row)
        features = enumerate(self.features(consts, row))
        predictors = [x @ self.coefficients(consts, theta, k) for k, x in features]
        return self.body(consts, theta, predictors, row, outputs)

    def features(self, consts: Any, row: Any) -> list[jax.Array]:
        """The row's side of each product."""
        values = self._call(self._row, [p.features for p in self._products], *consts, *row)
        return [_matrix(v, p.feature_axes).T for v, p in zip(values, self._products, strict=True)]

    def coefficients(self, consts: Any, theta: Any, which: int) -> jax.Array:
        """The parameters' side of one product."""
        product = self._products[which]
        (value,) = self.of_theta(consts, theta, [product.coefficients])
        return _matrix(value, product.coefficient_axes)

    def of_theta(self, consts: Any, theta: Any, atoms: Sequence[Atom]) -> list[jax.Array]:
        """Some values that are made from theta alone."""
        return self._call([self._theta], atoms, *consts, theta)

    def body(
        self,
        consts: Any,
        theta: Any,
        predictors: Any,
        row: Any,
        outputs: Sequence[Atom] = (),
        given: Sequence[tuple[Atom, Any]] = (),
    ) -> list[jax.Array]:
        """The pieces of psi, or other `outputs`, from the products and any values `given`."""
        results = []
        for value, p in zip(predictors, self._products, strict=True):
            if p.shift is not None:
                # A level's effect is a fixed vector times a number, and the vector is one product.
                parts = [p.features, *self._as_factors(p.shift)]
                features, shift, *number = self._call(self._row, parts, *consts, *row)
                moved = _matrix(features, p.feature_axes).T @ _matrix(shift, p.coefficient_axes)
                value += moved * number[0] if number else moved
            results.append((value if p.features_first else value.T).reshape(p.result.aval.shape))
        inputs = [self._theta, *(p.result for p in self._products), *self._row]
        known = dict(zip(inputs, [theta, *results, *row], strict=True)) | dict(given)
        return self._call(list(known), outputs or self.graph.outputs, *consts, *known.values())

    @functools.cached_property
    def body_pattern(self) -> tuple[np.ndarray, list[Any]]:
        """Which equations have a derivative in theta that passes no cut, and which in each cut."""
        cuts = [
            cut.result for kind in (self._products, self.lookups, self.bottlenecks) for cut in kind
        ]
        sources = [self._theta, *cuts]
        pattern = dependence(self.graph, sources, "derivatives")
        ends = np.cumsum([source.aval.size for source in sources])
        direct, *others = np.split(pattern, ends[:-1], axis=1)
        reached = [part.any(axis=1) for part in others]
        for k in range(
            len(cuts) if self.bottlenecks else 0
        ):  # a cut may act through a later bottleneck
            later = self.graph.downstream([cuts[k]])
            reached[k] = np.any(
                [r for cut, r in zip(cuts, reached, strict=True) if cut in later], 0
            )
        return direct, reached

    @functools.cached_property
    def pattern(self) -> np.ndarray:
        """Which equations involve which parameters."""
        return dependence(self.graph, [self._theta], "values")

    def pattern_in(self, column: int, through: Through = "values") -> np.ndarray:
        """Which equations involve which entries of one of the row's columns."""
        return dependence(self.graph, [self._row[column]], through)

    @functools.cached_property
    def jumps(self) -> np.ndarray:
        """Which equations plainly involve which parameters only through a step function."""
        live = dependence(self.graph, [self._theta], "live values")
        return np.asarray(live & ~dependence(self.graph, [self._theta], "derivatives"))

    def require_derivative(self) -> None:
        """Raise JAX's error now, if it cannot differentiate some operation."""
        _ = self.is_linear

    @functools.cached_property
    def is_linear(self) -> bool:
        """Whether the Jacobian is the same at every theta."""
        return not self.reverse_only and has_constant_jacobian(self.graph)


def _matrix(value: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    leading = jnp.moveaxis(value, axes, tuple(range(len(axes))))
    return leading.reshape(math.prod(value.shape[axis] for axis in axes), -1)


def _pieces(graph: Graph) -> list[Atom]:
    producers = graph.producers()

    def open_up(atom: Atom) -> list[Atom]:
        op = producers.get(atom)
        if op is None or op.primitive.name != "concatenate":
            return [atom]
        return [piece for part in op.invars for piece in open_up(part)]

    return [piece for atom in graph.outputs for piece in open_up(atom)]
