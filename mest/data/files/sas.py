"""SAS data sets as a scan. They are read in batches, and give what `read_table` would."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest.data.files.cells import Doubt
from mest.data.files.sources import QueryScan, blaming_source
from mest.data.files.spool import Spool
from mest.data.files.statistical import BYTES, decoder, read_stored, tidied
from mest.data.files.times import as_formatted
from mest.errors import InputError, MestWarning, warn
from mest.process import filtering

if TYPE_CHECKING:
    from pyarrow import RecordBatch, Schema

_MOST_READINGS = 32  # of one file, since ReadStat passes over the rows before each batch


class _DataSet:
    """One file. How its text and dates are read depends on all its values, as in `read_table`."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.title, self._path, self._encoding = f"{str(path)!r} as SAS", path, encoding
        with blaming_source(self.title):
            header, about = read_stored(path, "SAS", encoding=BYTES, metadataonly=True)
            self._stored_names, self._formats = list(header.frame.columns), header.formats
            with filtering("ignore", MestWarning):  # reading the rows gives these
                decode = decoder(path, "SAS", encoding, self._stored_names)
        if about.number_rows is None:
            raise InputError(f"Cannot read {self.title}: it does not say how many rows it has.")
        self.names, self._size = list(map(decode, self._stored_names)), about.number_rows
        self._is_text = {k: of == "string" for k, of in about.readstat_variable_types.items()}

    @property
    def schema(self) -> Schema:
        """The columns' types, as far as the header tells."""
        empty = pd.DataFrame(columns=self._stored_names, dtype=float)
        converted = self._converted(self._as_arrow(empty), str, empty)
        return converted.rename_columns(self.names).schema

    def place_of(self, name: str) -> int:
        """That of a column. Like SAS, it ignores the case of names."""
        if name.casefold() not in (folded := [own.casefold() for own in self.names]):
            raise InputError(f"Cannot read {self.title}: it has no column {name!r}.")
        return folded.index(name.casefold())

    def read(self, names: list[str], batch_rows: int) -> Iterator[RecordBatch]:
        """Some of its columns."""
        stored_names = [self._stored_names[self.place_of(name)] for name in names]
        texts, ends = set(self._stored_names), pd.DataFrame(dtype=float)

        def noted() -> Iterator[RecordBatch]:
            nonlocal ends
            for frame in self._frames(stored_names, batch_rows):
                numbers = frame[[name for name in frame if not self._is_text[name]]]
                ends = pd.concat([ends, pd.DataFrame([numbers.min(), numbers.max()])])
                for name in frame.columns.difference(numbers.columns):
                    texts.update(t for t in frame[name].dropna().unique() if not t.isascii())
                yield self._as_arrow(frame[stored_names])

        with blaming_source(self.title):
            spool = Spool(noted())
            try:
                decode = decoder(self._path, "SAS", self._encoding, sorted(texts))
                for name, stored in zip(names, stored_names, strict=True):
                    if stored in ends:
                        self._warn_of_doubt(ends[stored].rename(name), stored)
                for rows in spool:
                    yield self._converted(rows, decode, ends)
            finally:
                spool.close()

    def _frames(self, names: list[str], batch_rows: int) -> Iterator[pd.DataFrame]:
        step = max(batch_rows, -(-self._size // _MOST_READINGS))
        for start in range(0, self._size, step):
            options = {"usecols": names, "row_offset": start, "row_limit": step}
            frame = read_stored(self._path, "SAS", encoding=BYTES, **options)[0].frame
            if len(frame) != min(step, self._size - start):
                raise InputError(f"{str(self._path)!r} is cut short or has changed.")
            yield frame

    def _as_arrow(self, frame: pd.DataFrame) -> RecordBatch:
        import pyarrow

        columns = [
            pyarrow.array(values.to_numpy(object), pyarrow.large_string(), from_pandas=True)
            if self._is_text[name]
            else pyarrow.array(values.to_numpy(float), from_pandas=True)
            for name, values in frame.items()
        ]
        return pyarrow.record_batch(columns, names=list(frame.columns))

    def _formatted(self, values: pd.Series, name: str) -> pd.Series | Doubt:
        return as_formatted(values, "SAS", self._formats.get(name) or "")

    def _warn_of_doubt(self, ends: pd.Series, name: str) -> None:
        if isinstance(found := self._formatted(ends.reset_index(drop=True), name), Doubt):
            warn(found.message)

    def _converted(
        self, rows: RecordBatch, decode: Callable[[str], str], ends: pd.DataFrame
    ) -> RecordBatch:
        """With text decoded, and dates told from durations by the `ends` of the whole column."""
        import pyarrow

        def converted(name: str, stored: Any) -> Any:
            if self._is_text[name]:
                coded = stored.dictionary_encode()
                labels = tidied(pd.Series(map(decode, coded.dictionary.to_pylist()), dtype=object))
                labels = pyarrow.array(labels.astype(object), stored.type, from_pandas=True)
                return labels.take(coded.indices)
            values = np.append(stored.to_numpy(zero_copy_only=False), ends[name].to_numpy(float))
            found = self._formatted(pd.Series(values), name)
            return stored if isinstance(found, Doubt) else pyarrow.array(found[: len(stored)])

        names = rows.schema.names
        return pyarrow.record_batch(list(map(converted, names, rows.columns)), names=names)


def scan_sas(paths: Sequence[Path], encoding: str | None, batch_rows: int) -> QueryScan:
    """One or more data sets as one table, with the columns of the first."""
    files = [_DataSet(path, encoding) for path in paths]
    query = functools.partial(_read_each, files, batch_rows)
    return QueryScan("the SAS data", files[0].schema, query, batch_rows)


def _read_each(files: list[_DataSet], batch_rows: int, places: list[int]) -> Iterator[RecordBatch]:
    names, types = [files[0].names[place] for place in places], None
    for file in files:
        for name in names:  # before the long work
            file.place_of(name)
    for file in files:
        for rows in file.read(names, batch_rows):
            types = types or rows.schema.types
            for name, own, usual in zip(names, rows.schema.types, types, strict=True):
                if own != usual:
                    raise InputError(
                        f"Cannot read {file.title}: its column {name!r} holds {own}, but holds "
                        f"{usual} in an earlier file. Rewrite that file or leave it out."
                    )
            yield rows
