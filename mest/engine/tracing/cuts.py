"""The narrow places of a graph, through which many parameters reach psi."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mest.engine.tracing.graph import Atom, Graph, is_literal, needed, primitive_names, variables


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


def find_products(graph: Graph) -> Any:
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
        # The chain rule through the coefficients runs in reverse, which a `while` forbids.
        loops = "while" in primitive_names(needed(graph.operations, [product.coefficients]))
        in_float64 = all(a.aval.dtype == np.float64 for a in (left, right, product.result))
        saves_work = 0 < product.result.aval.size < product.coefficients.aval.size
        if in_float64 and saves_work and not loops:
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
