"""From the runs of rows that Arrow reads, which may be very short, to batches of a useful size."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.data.arrow import from_arrow, require_finite_dates
from mest.data.files.folders import Keys
from mest.data.table import Batch

KeyValues = Mapping[str, pd.Series]  # for each key of the folders' names, its values by their text

_MOST_BYTES = 2**26  # in parts that wait to be joined, each of which may list all of a category


class Part(NamedTuple):
    """Rows of one file or query, as Arrow gave them. From a partition they may be very few."""

    blaming: Callable[[], AbstractContextManager[None]]  # puts an error down to where they are from
    rows: Any  # a RecordBatch
    keys: Keys  # those of its folders' names that are wanted as columns

    def can_join(self, other: Part) -> bool:
        """Whether the two have the same columns, in the same types and orders of levels."""
        if self.keys.keys() != other.keys.keys() or self.rows.schema != other.rows.schema:
            return False
        return all(
            self.rows[place].dictionary == other.rows[place].dictionary
            for place, of in enumerate(self.rows.schema.types)
            if getattr(of, "ordered", False)
        )


def as_batches(parts: Iterable[Part], most_rows: int, keys: KeyValues) -> Iterator[Batch]:
    """The rows in order, in as few batches as their types allow."""
    for run in _in_runs(parts, most_rows):
        yield from _batches_of(run, keys)


def _in_runs(parts: Iterable[Part], most_rows: int) -> Iterator[list[Part]]:
    """Gather consecutive parts of one type, since a batch costs much the same however short."""
    run: list[Part] = []
    rows = held = 0
    for part in parts:
        if run and (rows + len(part.rows) > most_rows or not part.can_join(run[0])):
            yield run
            run, rows, held = [], 0, 0
        run.append(part)
        rows, held = rows + len(part.rows), held + part.rows.get_total_buffer_size()
        if rows == most_rows or held > _MOST_BYTES:
            yield run
            run, rows, held = [], 0, 0
    if run:
        yield run


def _batches_of(parts: list[Part], keys: KeyValues) -> list[Batch]:
    """One batch, unless Arrow cannot join the parts or one of them is at fault."""
    import pyarrow

    if len(parts) == 1:
        with parts[0].blaming():
            return [_joined(parts, keys)]
    try:
        return [_joined(parts, keys)]
    except pyarrow.ArrowException:
        return [batch for part in parts for batch in _batches_of([part], keys)]


def _joined(parts: list[Part], keys: KeyValues) -> Batch:
    import pyarrow

    table = pyarrow.Table.from_batches([part.rows for part in parts])
    for name in table.column_names:
        require_finite_dates(name, table.column(name))
    columns = {name: _column(table.column(name)) for name in table.column_names}
    sizes = [len(part.rows) for part in parts]
    for key in parts[0].keys:
        values = keys[key].reindex([part.keys[key] for part in parts])
        columns[key] = pd.Series(values.array.repeat(sizes))
    return Batch(columns, sum(sizes))


def in_common_types(rows: Any, common: dict[Name, Any]) -> Any:
    """With numbers of one type, and times in one zone. Arrow's cast refuses to lose a digit."""
    from pyarrow import timestamp, types

    for place, field in enumerate(rows.schema):
        wanted = common[field.name]
        if getattr(field.type, "tz", None) and getattr(wanted, "tz", None):
            wanted = timestamp(field.type.unit, wanted.tz)
        elif not (types.is_integer(wanted) or types.is_floating(wanted)):
            continue
        if field.type != wanted:
            rows = rows.set_column(place, field.name, rows.column(place).cast(wanted))
    return rows


def _column(values: Any) -> np.ndarray | pd.Series:
    import pyarrow
    from pyarrow import types

    of = values.type
    if types.is_floating(of) or (types.is_integer(of) and not values.null_count):
        return values.to_numpy()
    if types.is_dictionary(of) and values.num_chunks > 1:  # short codes may not hold all levels
        values = values.cast(pyarrow.dictionary(pyarrow.int32(), of.value_type, of.ordered))
    return from_arrow(values)
