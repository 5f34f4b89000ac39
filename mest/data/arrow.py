"""Arrow's columns as pandas holds them. Parquet, Arrow tables and polars all come this way."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from mest.errors import InputError

if TYPE_CHECKING:
    import pyarrow
    from pyarrow.parquet import ParquetFile

T = TypeVar("T", "pyarrow.Table", "pyarrow.RecordBatch")


def from_arrow(values: pyarrow.Array | pyarrow.ChunkedArray) -> pd.Series:
    """A column with every value intact. Left to itself, one null would turn integers to floats."""
    from pyarrow import types

    if types.is_interval(values.type):
        values = as_duration(values)
    if types.is_integer(values.type) and values.null_count:
        exact = pd.UInt64Dtype() if types.is_uint64(values.type) else pd.Int64Dtype()
        return values.to_pandas(types_mapper=lambda _: exact)
    if types.is_dictionary(values.type) and "view" in str(values.type.value_type):
        import pyarrow

        text = pyarrow.dictionary(pyarrow.int64(), pyarrow.large_string(), values.type.ordered)
        values = values.cast(text)
    return values.to_pandas(date_as_object=False)


def as_duration(values: pyarrow.Array | pyarrow.ChunkedArray) -> pyarrow.Array:
    """SQL's intervals, as Arrow or as Parquet holds them. A month is 30 days, as in DuckDB."""
    import pyarrow

    whole = pyarrow.chunked_array([values]) if isinstance(values, pyarrow.Array) else values
    array, is_arrows = whole.combine_chunks(), pyarrow.types.is_interval(values.type)
    layout = np.dtype("<i4, <i4, <i8" if is_arrows else "<u4, <u4, <u4")
    stored = np.frombuffer(array.buffers()[1] or b"", layout, array.offset + len(array))
    months, days, rest = (stored[name][array.offset :].astype(int) for name in layout.names or ())
    microseconds = (30 * months + days) * 86_400 * 10**6 + (
        rest // 1000 if is_arrows else rest * 1000
    )
    is_null = array.is_null().to_numpy(zero_copy_only=False)
    return pyarrow.array(microseconds, pyarrow.duration("us"), mask=is_null)


def with_durations(rows: T, file: ParquetFile) -> T:
    """Some columns of a Parquet file with its intervals as durations, and not as Arrow's bytes."""
    intervals = intervals_in(file)
    for place, name in enumerate(rows.schema.names):
        if name in intervals:
            rows = rows.set_column(place, name, as_duration(rows.column(place)))
    return rows


def intervals_in(file: ParquetFile) -> set[str]:
    """The names of those columns."""
    import pyarrow

    if pyarrow.binary(12) not in file.schema_arrow.types:
        return set()
    return {column.path for column in file.schema if column.converted_type == "INTERVAL"}


def require_finite_dates(name: str, values: pyarrow.ChunkedArray) -> None:
    """SQL's infinite dates are stored as the largest counts, and would pass for real ones."""
    import pyarrow
    from pyarrow import compute, types

    if types.is_date(values.type) or types.is_timestamp(values.type):
        bits = values.type.bit_width
        ends = compute.min_max(values.cast(pyarrow.type_for_alias(f"int{bits}"))).as_py()
        if max(abs(end or 0) for end in ends.values()) >= 2 ** (bits - 1) - 1:
            raise InputError(f"Column {name!r} holds an infinite date. Make it missing, or a date.")


def arrow_kind(of: pyarrow.DataType) -> str:
    """What an Arrow type holds, as far as that matters: the width of a number does not."""
    from pyarrow import types

    of = of.value_type if types.is_dictionary(of) else of
    if types.is_integer(of) or types.is_floating(of) or types.is_decimal(of):
        return "numbers"
    if types.is_timestamp(of) or types.is_date(of):
        return "dates with a time zone" if getattr(of, "tz", None) else "dates"
    if types.is_time(of) or types.is_duration(of) or types.is_interval(of):
        return "times"
    return "text" if "string" in str(of) else str(of)


def example_of(of: pyarrow.DataType) -> pd.Series:
    """A column of that kind, with no values from the data."""
    import pyarrow

    is_quantity = arrow_kind(of).split()[0] in ("numbers", "dates", "times", "bool")
    if not is_quantity and "period" not in str(of):
        return pd.Series([""])
    return from_arrow(pyarrow.nulls(0, of))


def saved_as_categories(schema: pyarrow.Schema) -> list[str]:
    """The columns that pandas wrote as categories, but that Parquet holds as plain numbers."""
    from pyarrow import types

    noted = (schema.pandas_metadata or {}).get("columns", [])
    names = {column["name"] for column in noted if column["pandas_type"] == "categorical"}
    return [f.name for f in schema if f.name in names and not types.is_dictionary(f.type)]


@contextlib.contextmanager
def open_parquet(path: Path) -> Iterator[ParquetFile]:
    """A Parquet file, any damage to which is an `InputError`."""
    from pyarrow.parquet import ParquetFile

    _teach_periods()
    with (
        blaming(path),
        ParquetFile(
            path,
            buffer_size=2**20,
            pre_buffer=False,
            page_checksum_verification=True,
            # Spark's timestamps, which as nanoseconds wrap round outside 1677 to 2262.
            coerce_int96_timestamp_unit="us",
        ) as file,
    ):
        yield file


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Within this, Arrow's errors are put down to a Parquet file."""
    import pyarrow

    try:
        yield
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(
            f"Cannot read {str(path)!r} as Parquet ({str(error).splitlines()[0]}). Replace the "
            "file or leave it out."
        ) from error


@functools.cache
def _teach_periods() -> None:
    """pandas tells Arrow of periods only on first converting one. Until then they are integers."""
    import pyarrow

    pyarrow.array(pd.array([], "period[D]"))
