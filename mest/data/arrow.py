"""Arrow's columns as pandas holds them. Parquet, Arrow tables and polars all come this way."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from mest.errors import InputError

if TYPE_CHECKING:
    import pyarrow
    from pyarrow.parquet import ParquetFile


def from_arrow(values: pyarrow.Array | pyarrow.ChunkedArray) -> pd.Series:
    """A column with every value intact. Left to itself, one null would turn integers to floats."""
    from pyarrow import types

    if types.is_integer(values.type) and values.null_count:
        exact = pd.UInt64Dtype() if types.is_uint64(values.type) else pd.Int64Dtype()
        return values.to_pandas(types_mapper=lambda _: exact)
    if types.is_dictionary(values.type) and "view" in str(values.type.value_type):
        import pyarrow

        text = pyarrow.dictionary(pyarrow.int64(), pyarrow.large_string(), values.type.ordered)
        values = values.cast(text)
    return values.to_pandas(date_as_object=False)


def arrow_kind(of: pyarrow.DataType) -> str:
    """What an Arrow type holds, as far as that matters: the width of a number does not."""
    from pyarrow import types

    of = of.value_type if types.is_dictionary(of) else of
    if types.is_integer(of) or types.is_floating(of) or types.is_decimal(of):
        return "numbers"
    if types.is_timestamp(of) or types.is_date(of):
        return "dates with a time zone" if getattr(of, "tz", None) else "dates"
    if types.is_time(of) or types.is_duration(of):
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
