"""The narrow places of a graph, through which many parameters reach psi."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from mest.engine.tracing.graph import Atom, Graph, is_literal, needed, primitive_names, variables
from mest.engine.tracing.sparsity import Masks

_MANY = 8  # parameters for each number that they pass through, from which a cut there pays
_CHOICES = ("select_n", "slice", "dynamic_slice", "gather")
_MOST_DERIVATIVES = 20_000  # that a row may have to hold for one bottleneck


class Product(NamedTuple):
    """`result` contracts `features` (made from the row) with `coefficients` (made from theta)."""

    result: Atom
    features: Atom
    coefficients: Atom
    feature_axes: tuple[int, ...]
    coefficient_axes: tuple[int, ...]
    features_first: bool
    shift: Atom | None = (
        None  # made from the row and added to the coefficients, as a level's effect
    )


class Lookup(NamedTuple):
    """`result` is read from a `table` made from theta, at an index made from the row."""

    result: Atom
    table: Atom


class Bottleneck(NamedTuple):
    """Any other few numbers that many parameters pass through, by way of the `entries`.

    Those are made from theta alone, so that a row differentiates only its own part of the work.
    """

    result: Atom
    entries: list[Atom]


def find_lookups(graph: Graph) -> list[Lookup]:
    """Each place where a row reads a few parameters out of many, as `theta[row["group"]]` does."""
    theta, *row = graph.inputs
    from_theta, from_row = graph.downstream([theta]), graph.downstream(row)
    found = []
    for op in graph.operations:
        if op.primitive.name in ("gather", "dynamic_slice"):
            (table, *indices), (result,) = op.invars, op.outvars
            is_table = table in from_theta and table not in from_row and _is_float64(table)
            by_row = result in from_row and from_theta.isdisjoint(variables(indices))
            pays = 0 < _MANY * result.aval.size <= table.aval.size
            if is_table and by_row and pays and _is_reversible(graph, table):
                found.append(Lookup(result, table))
    return found


def find_bottlenecks(graph: Graph, held: Sequence[Atom]) -> list[Bottleneck]:
    """The bottlenecks that are left once the values `held` are cut off from theta.

    A bottleneck is taken as late as can be, just before it is used twice or widens, so that a sum
    written term by term has one. It is differentiated in reverse, where a branch that `where`
    discards can still make NaN; so nothing after such a choice is a bottleneck.
    """
    theta, *row = graph.inputs
    from_row, masks = graph.downstream(row), Masks([theta], "derivatives")
    operations = needed(graph.operations, graph.outputs, given=held)
    users: dict[Atom, list[Any]] = {}
    for op in operations:
        for atom in set(variables(op.invars)):
            users.setdefault(atom, []).append(op)
    results: list[Atom] = []
    unsafe, outputs = set[Atom](), set(variables(graph.outputs))
    for op in operations:
        masks.follow(op)
        result = op.outvars[0]
        if result not in from_row or result not in masks.known:
            continue
        live = [atom for atom in variables(op.invars) if atom in masks.known]
        if not unsafe.isdisjoint(live) or _hides_branches(op, not from_row.isdisjoint(live)):
            unsafe.update(op.outvars)
            continue
        later, size = users.get(result, []), result.aval.size
        narrows = len(later) == 1 and sum(v.aval.size for v in later[0].outvars) <= size
        can_wait = narrows and result not in outputs and not _hides_branches(later[0], True)
        if can_wait or len(op.outvars) > 1 or not (size and _is_float64(result)):
            continue
        reach = masks.of(result).any(axis=0).sum()
        if reach >= _MANY * size:
            entries = _entries(graph, result, [*held, *results], from_row, masks)
            width = sum(entry.aval.size for entry in entries)
            is_cheap = width <= _MANY * reach and width * size <= _MOST_DERIVATIVES
            if is_cheap and all(_is_float64(e) and _is_reversible(graph, e) for e in entries):
                results.append(result)
                del masks.known[result]
    return [
        Bottleneck(result, _entries(graph, result, [*held, *results[:k]], from_row, masks))
        for k, result in enumerate(results)
    ]


def _entries(
    graph: Graph, result: Atom, given: Sequence[Atom], from_row: set[Atom], masks: Masks
) -> list[Atom]:
    operations = needed(graph.operations, [result], given)
    read = (a for op in operations if op.outvars[0] in from_row for a in variables(op.invars))
    return [atom for atom in dict.fromkeys(read) if atom in masks.known and atom not in from_row]


def _hides_branches(op: core.JaxprEqn, of_row: bool) -> bool:
    """Whether it chooses between values that a row works out, or has an inside that might."""
    is_nested = len(list(primitive_names([op]))) > 1
    return is_nested or (of_row and op.primitive.name in _CHOICES)


def _is_float64(atom: Atom) -> bool:
    return bool(atom.aval.dtype == np.float64)


def _is_reversible(graph: Graph, atom: Atom) -> bool:
    """The chain rule from theta to a value runs in reverse, which a `while` forbids."""
    return "while" not in primitive_names(needed(graph.operations, [atom]))


def find_products(graph: Graph) -> Any:
    """Each linear predictor."""
    theta, *row = graph.inputs
    from_theta, from_row = graph.downstream([theta]), graph.downstream(row)
    theta_only, row_only = from_theta - from_row, from_row - from_theta
    producers = graph.producers()

    def as_coefficients(atom: Atom) -> tuple[Atom, Atom | None] | None:
        """The part made from theta, and any part made from the row that is added to it."""
        if atom in theta_only:
            return atom, None
        op = producers.get(atom)
        if op is None or op.primitive.name != "add":
            return None
        parts = [part for part in variables(op.invars) if part.aval.shape == atom.aval.shape]
        fixed, shift = ([part for part in parts if part in kind] for kind in (theta_only, row_only))
        return (fixed[0], shift[0]) if fixed and shift else None

    for op in graph.operations:
        contraction = _contraction(op, producers)
        if contraction is None:
            continue
        (left, left_axes), (right, right_axes) = contraction
        if left in row_only and (found := as_coefficients(right)):
            product = Product(op.outvars[0], left, found[0], left_axes, right_axes, True, found[1])
        elif right in row_only and (found := as_coefficients(left)):
            product = Product(
                op.outvars[0], right, found[0], right_axes, left_axes, False, found[1]
            )
        else:
            continue
        in_float64 = all(map(_is_float64, (left, right, product.result)))
        saves_work = 0 < product.result.aval.size < product.coefficients.aval.size
        if in_float64 and saves_work and _is_reversible(graph, product.coefficients):
            yield product


def _contraction(op: Any, producers: dict[Atom, Any]) -> Any:
    """The operands and summed axes of `x @ b` or `(x * b).sum()`; None for anything else."""
    if op.primitive.name == "dot_general":
        axes, (batch, _) = op.params["dimension_numbers"]
        operands = op.invars
        if batch:
            return None
    elif op.primitive.name == "reduce_sum" and not is_literal(op.invars[0]):
        source = producers.get(op.invars[0])
        if source is None or source.primitive.name != "mul" or op.outvars[0].aval.ndim:
            return None
        axes, operands = [op.params["axes"]] * 2, source.invars
        if operands[0].aval.shape != operands[1].aval.shape:
            return None
    else:
        return None
    if len(variables(operands)) < 2:
        return None
    return [(operand, tuple(map(int, a))) for operand, a in zip(operands, axes, strict=True)]
