"""Parquet files as a table that is read a block at a time."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import pandas as pd

from mest.aliases import Name
from mest.data.arrow import (
    arrow_kind,
    blaming,
    example_of,
    intervals_in,
    open_parquet,
    saved_as_categories,
    with_durations,
)
from mest.data.files.batching import Part, as_batches, in_common_types
from mest.data.files.delta import Logged
from mest.data.files.folders import Keys, find_files, typed_keys
from mest.data.files.scanned import Scan
from mest.data.table import Batch
from mest.engine import devices
from mest.errors import InputError, listing

_WORTH_THREADS = 2**14  # rows in a file


class _File(NamedTuple):
    """What a file's footer and its folders say. Hosts exchange this."""

    path: Path
    rows: int
    types: dict[str, Any]  # Arrow's, by column
    keys: Keys
    key_types: dict[str, str]  # as pandas noted them
    categories: list[str]  # that it holds as numbers
    stamp: tuple[int, int]
    content: str  # a digest of the footer, to recognise one file seen from two hosts
    logged: Logged | None

    @property
    def identity(self) -> tuple[Path, str]:
        """Equal for one file, whichever host sees it."""
        return self.path, self.content


def scan_parquet(sources: Sequence[str], batch_rows: int) -> ParquetScan:
    """The Parquet files at some paths or globs."""
    found = find_files(sources)
    if not found:
        raise InputError("The list of files to scan is empty.")
    return ParquetScan([_describe(path, *about) for path, about in found.items()], batch_rows)


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _describe(path: Path, keys: Keys, logged: Logged | None) -> _File:
    import hashlib

    with open_parquet(path) as file:
        footer, schema = file.metadata, file.schema_arrow
        if intervals_in(file):
            schema = with_durations(schema.empty_table(), file).schema
        shared = jax.process_count() > 1 and footer.num_row_groups
        content = f"{footer.num_rows} {footer.row_group(0).to_dict() if shared else ''}"
    if logged is not None:
        schema = logged.schema
    noted = (schema.pandas_metadata or {}).get("columns", [])
    return _File(
        path=path,
        rows=footer.num_rows - (0 if logged is None else len(logged.deleted)),
        types={f.name: f.type for f in schema if not f.name.startswith("__index_level_")},
        keys={key: value for key, value in keys.items() if key not in schema.names},
        key_types={c["name"]: c["pandas_type"] for c in noted if c["name"] in keys},
        categories=saved_as_categories(schema),
        stamp=_stamp(path),
        content=hashlib.sha256(content.encode()).hexdigest(),
        logged=logged,
    )


class ParquetScan(Scan):
    """Parquet files that together are one table."""

    def __init__(self, files: list[_File], batch_rows: int) -> None:
        hosts = devices.gather_from_hosts(files)
        every = list({file.identity: file for host in hosts for file in host}.values())
        mine = _share_out(hosts)[jax.process_index()]
        self._files = [file for file in files if file.identity in mine]
        self._keys = _key_values(every)
        self._types = _types_by_path(every, self._keys)
        names = dict.fromkeys(name for types in self._types.values() for name in types)
        super().__init__(list(names), batch_rows)
        self.size = sum(file.rows for file in every)
        self.saved_as_categories = sorted({name for file in every for name in file.categories})

    def __repr__(self) -> str:
        return f"<mest.scan of {self.size:,} rows; columns {listing(self.names)}>"

    def require(self, names: Sequence[Name]) -> None:
        """Refuse also a column that some file lacks, or holds as another kind of thing."""
        super().require(names)
        for name in names:
            held = {
                path: arrow_kind(ts[name]) if name in ts else None
                for path, ts in self._types.items()
            }
            first, usual = next(
                ((path, kind) for path, kind in held.items() if kind not in (None, "null")),
                ("", "null"),
            )
            for path, kind in held.items():
                if kind not in (usual, "null"):
                    how = "is absent from" if kind is None else f"holds {kind} in"
                    raise InputError(
                        f"Column {name!r} {how} {path!r}, but holds {usual} in {first!r}. "
                        "Rewrite that file or leave it out."
                    )

    def _common_type(self, name: Name) -> Any:
        """One type for a column in every file, so that its integers never meet floats."""
        import pyarrow

        found = [types[name] for types in self._types.values() if name in types]
        found = list(dict.fromkeys(of for of in found if of != pyarrow.null())) or found
        if len(found) == 1 or arrow_kind(found[0]) != "numbers":
            return found[0]
        if all(map(pyarrow.types.is_integer, found)):
            return pyarrow.uint64() if pyarrow.uint64() in found else pyarrow.int64()
        return found[0] if all(map(pyarrow.types.is_decimal, found)) else pyarrow.float64()

    def example(self, name: Name) -> pd.Series:
        """A column of the right kind, with no values from the files."""
        return self._keys[name] if name in self._keys else example_of(self._common_type(name))

    def count_rows(self, names: Sequence[Name]) -> int:
        """From the footers."""
        return self.size

    def _batches(self, names: Sequence[Name]) -> Iterator[Batch]:
        return as_batches(self._parts(names), self._batch_rows, self._keys)

    def _parts(self, names: Sequence[Name]) -> Iterator[Part]:
        types = {name: self._common_type(name) for name in names}
        for entry in self._files:
            stored = [name for name in names if name in entry.types]
            keys = {key: text for key, text in entry.keys.items() if key in types}
            blaming_file = functools.partial(blaming, entry.path)
            with open_parquet(entry.path) as file:
                if _stamp(entry.path) != entry.stamp:
                    raise InputError(f"{str(entry.path)!r} has changed; scan it again.")
                for rows in _rows_of(file, entry, stored, self._batch_rows):
                    yield Part(blaming_file, in_common_types(rows, types), keys)


def _rows_of(file: Any, entry: _File, names: list[Any], most_rows: int) -> Iterator[Any]:
    """Some columns of an open file, as Arrow's record batches."""
    threads = entry.rows > _WORTH_THREADS
    if entry.logged is None:
        for rows in file.iter_batches(most_rows, columns=names, use_threads=threads):
            yield with_durations(rows, file)
        return
    names = list(dict.fromkeys(names))
    stored, start = entry.logged.stored_names(file.schema_arrow), 0
    columns = [stored[name] for name in names if name in stored]
    for rows in file.iter_batches(most_rows, columns=columns, use_threads=threads):
        if len(present := entry.logged.present_rows(rows, start, names, stored)):
            yield present
        start += len(rows)


def _key_values(files: list[_File]) -> dict[str, pd.Series]:
    """For each key of the folders' names, its values by their text."""
    declared = {key: kind for file in files for key, kind in file.key_types.items()}
    return {
        key: typed_keys({file.keys.get(key) for file in files}, declared.get(key))
        for key in dict.fromkeys(key for file in files for key in file.keys)
    }


def _types_by_path(files: list[_File], keys: dict[str, pd.Series]) -> dict[str, dict[str, Any]]:
    """Arrow's type for each file's columns, with those that its folders add."""
    import pyarrow

    of_keys = {key: pyarrow.array(values[:1]).type for key, values in keys.items()}
    return {str(file.path): file.types | {k: of_keys[k] for k in file.keys} for file in files}


def _share_out(hosts: list[list[_File]]) -> list[set[Any]]:
    """Give each distinct file to the least loaded of the hosts that can see it."""
    seen_by: dict[Any, list[int]] = {}
    for number, host in enumerate(hosts):
        for file in host:
            seen_by.setdefault((file.identity, file.rows), []).append(number)
    shares: list[set[Any]] = [set() for _ in hosts]
    loads = [0] * len(hosts)
    for (identity, rows), numbers in seen_by.items():
        chosen = min(numbers, key=loads.__getitem__)
        shares[chosen].add(identity)
        loads[chosen] += rows
    return shares
