"""The columns that a psi may read, and the row in which it gets them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from mest.aliases import Name, Value
from mest.data.columns import is_numeric, normalise
from mest.data.table import Table
from mest.errors import InputError, suggestion

Shapes = dict[Any, jax.ShapeDtypeStruct]
Integers = frozenset[tuple[Any, type]]  # the integer and boolean columns, each with its type

_OWN_TYPES: dict[str, type] = {"i": np.int64, "u": np.int64, "b": np.bool_}


class Term(NamedTuple):
    """What a block reads that is no numeric column: a formula, or a column of labels."""

    text: str
    is_covariate: bool  # so labels become indicators; otherwise they must mean 0 and 1
    settings: tuple[tuple[str, Any], ...] = ()  # columns that are set to a value, for a prediction


class Encoded(NamedTuple):
    """A term as numbers: their names, and the columns from which they are made."""

    names: list[str]
    sources: list[Name]
    has_categories: bool


class UnknownTermError(InputError):
    """A block has asked for a term that is not yet among the columns."""

    def __init__(self, term: Term) -> None:
        super().__init__(f"There is no numeric column {term.text!r}.")
        self.term = term


@dataclass(frozen=True, eq=False)
class Schema:
    """The shapes of the columns that a psi may read, and why it may not read the others."""

    shapes: Shapes
    integers: Integers = frozenset()
    unusable: Mapping[Any, str] = field(default_factory=dict)
    terms: Mapping[Term, Encoded] = field(default_factory=dict)
    has_gaps: bool = False  # whether a column may hold NaN, which psi is to mask

    @classmethod
    def of_arrays(cls, columns: Mapping[Name, Any]) -> Schema:
        """The schema of arrays of rows."""
        shapes = {k: jax.ShapeDtypeStruct(v.shape[1:], np.float64) for k, v in columns.items()}
        kinds = {name: _OWN_TYPES.get(values.dtype.kind) for name, values in columns.items()}
        return cls(shapes, frozenset((name, kind) for name, kind in kinds.items() if kind))

    @classmethod
    def of_table(cls, table: Table) -> Schema:
        """The schema of a table's numeric columns."""
        arrays, unusable = {}, {}
        for name in table.names:
            try:
                table.require([name] if table.names.count(name) > 1 else [])
                stored = table.example(name)
                column = normalise(name, stored)
            except (TypeError, ValueError, KeyError) as error:
                unusable[name] = f"cannot be read ({error})"
                continue
            if is_numeric(column):
                arrays[name] = np.empty(column.shape, _OWN_TYPES.get(stored.dtype.kind, float))
            else:
                unusable[name] = "is not numeric. Encode it first, as with pandas.get_dummies"
        return replace(cls.of_arrays(arrays), unusable=unusable)

    def with_terms(self, terms: Mapping[Term, Encoded]) -> Schema:
        """The schema with some terms as well, each a vector."""
        shapes = {k: jax.ShapeDtypeStruct((len(v.names),), np.float64) for k, v in terms.items()}
        return replace(self, shapes=self.shapes | shapes, terms=terms)

    def typed(self, integers: Integers) -> Shapes:
        """The shapes, with some columns in their own types."""
        return self.shapes | {name: self.shapes[name].update(dtype=kind) for name, kind in integers}

    def row(self, values: Mapping[Any, Any]) -> TracedRow:
        """Wrap traced values."""
        row = TracedRow(values)
        row.schema, row.changed = self, set()
        return row


class TracedRow(dict[Any, Any]):
    """One row's values by column, as psi receives them."""

    schema: Schema
    changed: set[Name]

    def __missing__(self, name: Name) -> Value:
        if name in self.schema.unusable:
            raise InputError(f"psi reads column {name!r}, which {self.schema.unusable[name]}.")
        columns = (key for key in self if not isinstance(key, Term))
        raise InputError(f"There is no column {name!r}. {suggestion(name, columns)}")

    def __setitem__(self, name: Name, value: Value) -> None:
        self.changed.add(name)
        super().__setitem__(name, value)

    def term(self, term: Term) -> tuple[Value, Encoded]:
        """A term's values in this row, and what they are."""
        if term not in self.schema.terms:
            raise UnknownTermError(term)
        if self.changed & set(self.schema.terms[term].sources):
            raise changed_by_hand(term)
        return self[term], self.schema.terms[term]


def changed_by_hand(term: Term) -> InputError:
    """The error for a row whose columns may no longer be those from which its terms were made."""
    return InputError(
        f"{term.text!r} is not a numeric column of this row. A formula or a category cannot be "
        "worked out for a row that was changed by hand; use prediction(name, column=value)."
    )


jax.tree_util.register_pytree_node(
    TracedRow,
    lambda row: (list(row.values()), (tuple(row), row.schema)),
    lambda about, values: about[1].row(dict(zip(about[0], values, strict=True))),
)
