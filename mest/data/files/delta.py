"""A Delta table's present files, as `deltalake` finds them in its log."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import numpy as np

from mest.errors import InputError, listing

# What a table may ask of its readers. Any other feature could change what its files mean.
_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "typeWidening-preview",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}


class Logged(NamedTuple):
    """What the log says of one file, without which its rows are not the table's."""

    table: Path
    schema: Any  # Arrow's, of the table as it now is
    mapping: str  # how columns are found in the file: "none", by physical "name", or by "id"
    partition: dict[str, Any]  # Arrow's scalars, for the columns that are constant in the file
    deleted: np.ndarray  # the numbers of the rows that no longer count, in order

    def stored_names(self, stored: Any) -> dict[str, str]:
        """For each of the table's columns that a file with this schema holds, its name there."""
        fields = [field for field in self.schema if field.name not in self.partition]
        if self.mapping == "id":
            held = {_note(field, "PARQUET:field_id"): field.name for field in stored}
            if not any(held):
                raise _refusal(self.table, "a file lacks the ids of its columns")
            wanted = {field.name: _note(field, "delta.columnMapping.id") for field in fields}
        elif self.mapping == "name":
            held = {name: name for name in stored.names}
            wanted = {f.name: _note(f, "delta.columnMapping.physicalName") for f in fields}
        else:  # Delta's names ignore case
            held = {name.lower(): name for name in stored.names}
            wanted = {field.name: field.name.lower() for field in fields}
        return {name: held[key] for name, key in wanted.items() if key in held}

    def present_rows(self, rows: Any, start: int, names: list[Any], stored: dict[str, str]) -> Any:
        """Some columns of the file's rows from `start` on, as they stand in the table."""
        import pyarrow

        present = rows.select([])
        for name in names:
            of = self.schema.field(name).type
            if name in self.partition:
                values = pyarrow.repeat(self.partition[name], len(rows))
            elif name not in stored:  # it was added after this file was written
                values = pyarrow.nulls(len(rows), of)
            elif pyarrow.types.is_nested(of):
                values = rows.column(stored[name])
            else:
                values = rows.column(stored[name]).cast(of)
            present = present.append_column(name, values)
        first, last = np.searchsorted(self.deleted, [start, start + len(rows)])
        if first == last:
            return present
        keep = np.ones(len(rows), bool)
        keep[self.deleted[first:last] - start] = False
        return present.filter(keep) if names else present.slice(0, keep.sum())


def is_delta_table(folder: Path) -> bool:
    """Whether a folder has a Delta log."""
    return (folder / "_delta_log").is_dir()


def read_log(folder: Path) -> dict[Path, Logged]:
    """The files that hold a table's present rows. Their paths, like the folder's, are resolved."""
    import deltalake
    import pyarrow

    if unquote(str(folder)) != str(folder):
        raise InputError(
            f"deltalake would take the % in {str(folder)!r} for an escape, and look for the Delta "
            "table elsewhere. Rename the folder."
        )
    try:
        table = deltalake.DeltaTable(folder.as_uri())
        features = set(table.protocol().reader_features or ())
        schema = pyarrow.schema(table.schema().to_arrow())
        about = table.metadata()
        files = pyarrow.table(table.get_add_actions())
        deleted = _deleted_rows(folder, table) if "deletionVectors" in features else {}
    except InputError:
        raise
    except Exception as error:  # deltalake's errors have no common class
        raise _refusal(folder, str(error).strip().split("\n")[0]) from error
    if unknown := features - _FEATURES:
        raise _refusal(folder, f"it needs the feature {listing(sorted(unknown))}")
    mapping = about.configuration.get("delta.columnMapping.mode", "none").lower()
    logged = {}
    for place, uri in enumerate(files["path"].to_pylist()):
        path = _local_path(folder, uri)
        if not path.exists():
            raise InputError(f"The Delta table {str(folder)!r} lacks its file {str(path)!r}.")
        partition = {name: files["partition"][place][name] for name in about.partition_columns}
        gone = deleted.pop(path, np.zeros(0, int))
        logged[path] = Logged(folder, schema, mapping, partition, gone)
    if deleted:
        raise _refusal(folder, "a deletion vector belongs to none of its files")
    return logged


def _deleted_rows(folder: Path, table: Any) -> dict[Path, np.ndarray]:
    """By file, the rows that its deletion vector marks."""
    import pyarrow

    deleted = {}
    for batch in pyarrow.RecordBatchReader.from_stream(table.deletion_vectors()):
        for uri, keep in zip(batch["filepath"], batch["selection_vector"], strict=True):
            kept = keep.values.to_numpy(zero_copy_only=False)
            deleted[_local_path(folder, uri.as_py())] = np.flatnonzero(~kept)
    return deleted


def _local_path(folder: Path, uri: str) -> Path:
    """A log names a file from the table's folder, or in full if the table is a shallow clone."""
    from urllib.request import url2pathname

    if uri.startswith("file:"):
        return Path(url2pathname(urlsplit(uri).path)).resolve()
    if "://" in uri:
        raise _refusal(folder, f"its file {uri!r} is not on a local disk")
    return (folder / unquote(uri)).resolve()


def _note(field: Any, key: str) -> str:
    return (field.metadata or {}).get(key.encode(), b"").decode()


def _refusal(folder: Path, reason: str) -> InputError:
    return InputError(
        f"Cannot tell the present rows of the Delta table {str(folder)!r} ({reason}). Restore "
        "its log, or export it to plain Parquet with the program that wrote it."
    )
