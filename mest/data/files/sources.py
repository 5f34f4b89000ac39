"""Tables that other libraries hand over through Arrow: datasets, queries and streams."""

from __future__ import annotations

import abc
import contextlib
import functools
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import pandas as pd

from mest.aliases import Name
from mest.data.arrow import example_of
from mest.data.files.batching import Part, as_batches
from mest.data.files.cells import MISSING
from mest.data.files.scanned import Scan
from mest.data.files.spool import Spool
from mest.data.table import Batch
from mest.errors import InputError, MestError, listing

if TYPE_CHECKING:
    from pyarrow import RecordBatch, Schema

Query = Callable[[list[int]], Iterable["RecordBatch"]]  # from the places of the columns wanted


@contextlib.contextmanager
def blaming_source(title: str) -> Iterator[None]:
    """Within this, any error is put down to a source. Each library has its own kinds."""
    try:
        yield
    except MestError:
        raise
    except Exception as error:
        reason = str(error).strip().split("\n")[0].split(". Detail: Python exception")[0]
        remedy = ""
        if "Catalog Error" in reason:  # DuckDB looks for variables only in the calling function
            remedy = " If that is a Python variable, give it to the connection's register()."
        raise InputError(
            f"Cannot read {title} ({reason or type(error).__name__}). None of its rows were "
            f"used.{remedy}"
        ) from error


class ArrowScan(Scan):
    """A source with one schema, whose rows come as Arrow's record batches."""

    def __init__(self, title: str, schema: Schema, batch_rows: int) -> None:
        if jax.process_count() > 1:  # each would read every row, and count it again
            raise InputError(f"Several hosts cannot share out {title}. Write it to Parquet files.")
        super().__init__(list(schema.names), batch_rows)
        self._title, self._schema = title, schema

    def __repr__(self) -> str:
        return f"<mest.scan of {self._title}; columns {listing(self.names)}>"

    def example(self, name: Name) -> pd.Series:
        """A column of the right kind, with no values from the source."""
        return example_of(self._schema.types[self.names.index(name)])

    def _wanted(self, names: Sequence[Name]) -> list[Name]:
        """At least one column, since otherwise some libraries give no rows."""
        return list(dict.fromkeys(names)) or self.names[:1]

    @abc.abstractmethod
    def _record_batches(self, names: list[Name]) -> Iterable[RecordBatch]:
        """Just these columns."""

    def _batches(self, names: Sequence[Name]) -> Iterator[Batch]:
        blaming = functools.partial(blaming_source, self._title)
        parts = (Part(blaming, rows, {}) for rows in self._record_batches(self._wanted(names)))
        return as_batches(parts, self._batch_rows, {})


class DatasetScan(ArrowScan):
    """A pyarrow dataset, which is read where it lies."""

    def __init__(self, dataset: Any, batch_rows: int) -> None:
        super().__init__("the pyarrow dataset", dataset.schema, batch_rows)
        with blaming_source(self._title):
            self._dataset, self._size = dataset, dataset.count_rows()

    def count_rows(self, names: Sequence[Name]) -> int:
        """As they were when it was scanned."""
        return self._size

    def _record_batches(self, names: list[Name]) -> Iterator[RecordBatch]:
        from pyarrow import dataset

        # By default Arrow reads many files and whole row groups ahead.
        options: dict[str, Any] = {"batch_readahead": 1, "fragment_readahead": 1}
        if isinstance(getattr(self._dataset, "format", None), dataset.ParquetFileFormat):
            options["fragment_scan_options"] = dataset.ParquetFragmentScanOptions(
                use_buffered_stream=True, buffer_size=2**20, pre_buffer=False
            )
        is_text = isinstance(getattr(self._dataset, "format", None), dataset.CsvFileFormat)
        columns, count = {name: dataset.field(name) for name in names}, 0
        with blaming_source(self._title):
            for rows in self._dataset.to_batches(columns, batch_size=self._batch_rows, **options):
                count += len(rows)
                yield _blanks_as_missing(rows) if is_text else rows
        if count != self._size:
            raise InputError("The pyarrow dataset has changed; scan it again.")


def _blanks_as_missing(rows: RecordBatch) -> RecordBatch:
    """As in `read_table`. Arrow would make a level of a CSV file's empty cells."""
    import pyarrow
    from pyarrow import compute

    for place, values in enumerate(rows.columns):
        if values.type in (pyarrow.string(), pyarrow.large_string()):
            is_blank = compute.is_in(values, pyarrow.array(sorted(MISSING), values.type))
            rows = rows.set_column(
                place, rows.schema[place], compute.if_else(is_blank, None, values)
            )
    return rows


class QueryScan(ArrowScan):
    """A source that is run once for the columns that are used, and spooled.

    Run again, a query may give its rows in another order, or give other rows.
    """

    def __init__(self, title: str, schema: Schema, query: Query, batch_rows: int) -> None:
        super().__init__(title, schema, batch_rows)
        self._query, self._spools = query, list[tuple[set[Name], Spool]]()

    def spooled(self, names: Sequence[Name]) -> Spool:
        """The first spool that has these columns, so that every pass of a fit reads the same."""
        for held, spool in self._spools:
            if held.issuperset(names):
                return spool
        with blaming_source(self._title):
            spool = Spool(self._in_batches([k for k, n in enumerate(self.names) if n in names]))
        self._spools.append((set(names), spool))
        return spool

    def _in_batches(self, places: list[int]) -> Iterator[RecordBatch]:
        for rows in self._query(places):
            named = rows.rename_columns([self.names[place] for place in places])
            for start in range(0, len(named), self._batch_rows):
                yield named.slice(start, self._batch_rows)

    def count_rows(self, names: Sequence[Name]) -> int:
        """It runs the query."""
        return self.spooled(self._wanted(names)).size

    def _record_batches(self, names: list[Name]) -> Iterator[RecordBatch]:
        return (rows.select(names) for rows in self.spooled(names))


def scan_source(source: Any, batch_rows: int) -> Scan | None:
    """None if it is no table. mest needs none of these libraries, so it imports none."""

    def is_a(module: str, kind: str) -> bool:
        return module in sys.modules and isinstance(source, getattr(sys.modules[module], kind))

    if is_a("pyarrow.dataset", "Dataset"):
        return DatasetScan(source, batch_rows)
    if is_a("duckdb", "DuckDBPyRelation"):
        return _of_duckdb(source, batch_rows)
    if is_a("polars", "LazyFrame"):
        return _of_polars(source, batch_rows)
    if is_a("pyarrow.dataset", "Scanner"):
        return _of_stream(source.to_reader(), batch_rows)
    return _of_stream(source, batch_rows) if hasattr(source, "__arrow_c_stream__") else None


def _of_duckdb(relation: Any, batch_rows: int) -> QueryScan:
    def reader(rows: Any) -> Any:
        return (getattr(rows, "to_arrow_reader", None) or rows.fetch_arrow_reader)(batch_rows)

    def query(places: list[int]) -> Iterable[RecordBatch]:
        # By position, so that no column's name is ever read as SQL.
        return reader(relation.project(", ".join(f"#{place + 1}" for place in places)))

    with blaming_source(title := "the DuckDB query"):
        schema = reader(relation.limit(0)).read_all().rename_columns(relation.columns).schema
    return QueryScan(title, schema, query, batch_rows)


def _of_polars(frame: Any, batch_rows: int) -> QueryScan:
    polars = sys.modules["polars"]

    def query(places: list[int]) -> Iterator[RecordBatch]:
        for part in frame.select(polars.nth(places)).collect_batches(chunk_size=batch_rows):
            yield from part.to_arrow().to_batches()

    with blaming_source(title := "the polars query"):
        # Arrow has no such type. One that does not fit is an error, but only if it is used.
        frame = frame.cast({polars.Int128: polars.Int64})
        schema = polars.DataFrame(schema=frame.collect_schema()).to_arrow().schema
    return QueryScan(title, schema, query, batch_rows)


def _of_stream(stream: Any, batch_rows: int) -> QueryScan:
    """It can be read only once, so all its columns are spooled now."""
    import pyarrow

    with blaming_source(title := "the Arrow stream"):
        reader = pyarrow.RecordBatchReader.from_stream(stream)
    scan = QueryScan(title, reader.schema, lambda places: reader, batch_rows)
    if not scan.spooled(scan.names).size:
        raise InputError(
            "The Arrow stream gave no rows. A stream can be read only once; if it has been, use "
            "the scan that was made of it then."
        )
    return scan
