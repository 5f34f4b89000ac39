"""Functions of one row, such as a nuisance's response, which are also evaluated on columns."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row, Value
from mest.binding.functions import bind
from mest.binding.layout import Layout
from mest.binding.schema import Schema, TracedRow
from mest.engine.memory import aligned_copy
from mest.engine.model import Model
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.passes.run import row_values
from mest.errors import InputError
from mest.study.sample import Sample

OfRow = Callable[[Row], Value]


def schema_with(sample: Sample, shapes: Mapping[str, tuple[int, ...]]) -> Schema:
    """That of a sample's rows with some more entries, such as predictions that are yet to come."""
    schema = Schema.of_arrays(sample.stored)
    more = {key: jax.ShapeDtypeStruct(shape, np.float64) for key, shape in shapes.items()}
    return replace(schema, shapes=schema.shapes | more, has_gaps=bool(sample.gaps))


def changed(row: Row, entries: Mapping[str, Value]) -> TracedRow:
    """A traced row with some entries added or replaced."""
    assert isinstance(row, TracedRow)
    return row.schema.row({**row, **entries})


def only_where(inside: OfRow, f: OfRow, what: str) -> OfRow:
    """`f` in the rows that are `inside`, and zero in the others, whatever is missing there."""

    def masked(row: Row) -> Value:
        is_inside = inside(row) != 0
        if isinstance(row, TracedRow) and row.schema.has_gaps:  # NaN would reach a derivative
            floats = {k: v for k, v in row.items() if jnp.issubdtype(jnp.result_type(v), float)}
            filled = {
                k: jnp.where(~jnp.asarray(is_inside) & jnp.isnan(v), 1.0, v)
                for k, v in floats.items()
            }
            row = changed(row, filled)
        value = f(row)
        if not isinstance(value, jax.Array | np.ndarray | float | int) or jnp.size(value) != 1:
            raise InputError(f"{what} must give one number for a row.")
        return jnp.where(is_inside, jnp.asarray(value, float).reshape(()), 0.0)

    return masked


def on_columns(model: Model, theta: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """A traced function's values, with a row for each of some `Columns`' rows."""
    ones = np.ones(len(columns["count"]))
    chunk = Chunk({key: aligned_copy(columns[key]) for key in model.columns}, ones, ones)
    return row_values(model, MemoryRows(chunk), theta)


@dataclass(frozen=True, eq=False)
class RowFunction:
    """A function that gives one number for a row, with the entries that it reads."""

    f: OfRow
    model: Model
    unmasked: Model | None = None  # if the rows have gaps, the function before `only_where`

    @classmethod
    def where(cls, inside: OfRow, f: OfRow, what: str, schema: Schema) -> RowFunction:
        """Trace it for the rows that are `inside`."""
        masked = cls.of(only_where(inside, f, what), schema)
        if not schema.has_gaps:
            return masked
        return replace(masked, unmasked=cls.of(lambda row: 1.0 * f(row), schema).model)

    @classmethod
    def of(cls, f: OfRow, schema: Schema) -> RowFunction:
        """Trace it."""
        return cls(f, bind(lambda _, row: f(row), Layout.scalar("unused"), schema, "value").model)

    @property
    def reads(self) -> set[str]:
        """The keys of those entries."""
        return set(self.model.columns)

    def values(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """Its value in each of some rows."""
        return on_columns(self.model, np.zeros(1), columns)[:, 0]
