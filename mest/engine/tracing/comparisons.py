"""A psi's comparisons. They can hide a missing value, or a branch that no row takes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from mest.engine.tracing.graph import Graph, variables

_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def _tests_for_nan(op: Any) -> bool:
    """`jnp.isnan` compares a value with itself."""
    name = op.primitive.name
    return name == "is_finite" or (name in _COMPARISONS and op.invars[0] is op.invars[1])


def tests_for_nan(graph: Graph, column: int) -> bool:
    """Whether it asks if one of the row's columns, or anything made from that, is NaN."""
    reached = graph.downstream([graph.inputs[1 + column]])
    return any(_tests_for_nan(op) and op.outvars[0] in reached for op in graph.operations)


def comparisons(graph: Graph) -> tuple[Callable[..., Any], list[list[int]]]:
    """Those of a row's real numbers, as a function of (*consts, theta, *row); and their columns."""
    from_each = [graph.downstream([column]) for column in graph.inputs[1:]]
    found = {
        op.outvars[0]: [k for k, reached in enumerate(from_each) if op.outvars[0] in reached]
        for op in graph.operations
        if op.primitive.name in _COMPARISONS and not _tests_for_nan(op)
        if any(jnp.issubdtype(atom.aval.dtype, jnp.floating) for atom in variables(op.invars))
    }
    found = {atom: columns for atom, columns in found.items() if columns}
    return graph.function([*graph.consts, *graph.inputs], list(found)), list(found.values())
