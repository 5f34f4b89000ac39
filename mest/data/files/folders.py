"""Which files in a folder are the data, and what the folders' names add to their rows."""

from __future__ import annotations

import functools
import glob
import itertools
import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mest.data.files.delta import Logged, is_delta_table, read_log
from mest.errors import InputError, listing, warn

Keys = dict[str, str | None]  # from folders named key=value

_SUFFIXES = {".parquet", ".parq", ".pq"}
_NULLS = {"__HIVE_DEFAULT_PARTITION__", "NULL"}  # Hive's and Spark's, and DuckDB's
# These keep deleted and superseded rows beside the live ones, and a log of which is which.
_TABLE_FORMATS = {
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json*": "an Iceberg table",
    "snapshot/snapshot-*": "a Paimon table",
    "_spark_metadata": "the output of a Spark stream",
    "ducklake-*.parquet": "a DuckLake table",
}
_WHOLE_NUMBER = r"-?(0|[1-9]\d*)"  # no writer pads a number with zeros, so that would be a code
_NUMBER = rf"(?i){_WHOLE_NUMBER}(\.\d+)?(e[+-]?\d+)?|nan|-?inf(inity)?"
_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?"


class Found(NamedTuple):
    """What is known of a file from where it lies."""

    keys: Keys
    logged: Logged | None = None  # if it is one of a Delta table's


def find_files(sources: Iterable[str]) -> dict[Path, Found]:
    """The Parquet files at some paths or globs, by their resolved paths."""
    log_of, table_round = functools.cache(read_log), functools.cache(_delta_table_round)
    found: dict[Path, Found] = {}
    superseded = []
    for source in map(os.path.expanduser, sources):
        is_named = os.path.isfile(source)
        paths = [Path(source)] if is_named else _matches(source)
        tables = {path: path if path.is_dir() else table_round(path.parent) for path in paths}
        if not is_named:
            _refuse_other_tables([path for path, table in tables.items() if table is None])
        files = {}
        for path, table in tables.items():
            if table is None:
                files[path.resolve()] = Found(_keys(path.parent))
            elif present := _present(path, table, log_of):
                files |= present
            elif is_named:
                superseded.append(source)
                files[path.resolve()] = Found(_keys(path.parent))
        if not files:
            raise InputError(
                f"No Parquet file was found at {source!r}. For SAS files, give a path or a glob "
                "that ends in .sas7bdat; and for a query, the relation that duckdb.sql makes of it."
            )
        found |= files
    if superseded:
        warn(
            f"{listing(superseded, 3)} lies in a Delta table, but holds none of its present rows. "
            "It is read as it stands. For the table's rows, scan its folder."
        )
    return found


def _present(
    path: Path, table: Path, log_of: Callable[[Path], dict[Path, Logged]]
) -> dict[Path, Found]:
    """All of a Delta table's present files, or the one at `path` if it is among them."""
    log = log_of(table.resolve())
    wanted = sorted(log) if path == table else [path.resolve()]
    # Within the table, only the log says what a folder's name means.
    return {file: Found(_keys(table), log[file]) for file in wanted if file in log}


def _delta_table_round(folder: Path) -> Path | None:
    """The Delta table that a folder is in, by its own path or by way of a link."""
    for start in folder, Path(os.path.abspath(folder)), folder.resolve():
        for one in start, *start.parents:
            if is_delta_table(one) and ".." not in start.relative_to(one).parts:
                return one
    return None


def _matches(source: str) -> list[Path]:
    """The Parquet files, and the folders of whole Delta tables, under a folder or a glob."""
    if os.path.isdir(source):
        root, matches = Path(source), [source]
    else:
        root = Path(*itertools.takewhile(lambda p: not glob.has_magic(p), Path(source).parts))
        matches = glob.glob(source, recursive=True)
    paths = sorted({path for match in matches for path in _files_under(Path(match))})
    visible = [path for path in paths if not _is_hidden(path.relative_to(root))]
    return [path for path in visible if path.is_dir() or _is_parquet(path)]


def _files_under(match: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot list {error.filename!r}: {error.strerror}.") from error

    if not match.is_dir():
        yield match
        return
    visited = set()
    for folder, subfolders, names in os.walk(match, onerror=refuse, followlinks=True):
        if is_delta_table(Path(folder)):
            subfolders.clear()
            yield Path(folder)
            continue
        visited.add(os.path.realpath(folder))
        subfolders[:] = [
            name
            for name in subfolders
            if not _is_hidden(Path(name)) and os.path.realpath(Path(folder, name)) not in visited
        ]
        yield from (Path(folder, name) for name in names)


def _is_hidden(path: Path) -> bool:
    """Writers leave markers, checksums and unfinished work under names like these."""
    return any(p.startswith(".") or (p.startswith("_") and "=" not in p) for p in path.parts)


def _is_parquet(path: Path) -> bool:
    """By its name, so that a corrupt file is not passed over, or else by its first bytes."""
    if _SUFFIXES & {suffix.lower() for suffix in path.suffixes}:
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _refuse_other_tables(paths: list[Path]) -> None:
    """Refuse files of a table whose present rows cannot be told."""
    parents = {path.parent.resolve() for path in paths}
    for folder in sorted(parents.union(*(parent.parents for parent in parents))):
        for mark, what in _TABLE_FORMATS.items():
            if glob.glob(mark, root_dir=folder):
                raise InputError(
                    f"{str(folder)!r} is {what}, whose files may include rows that were deleted "
                    "or replaced. Export it to plain Parquet with its own library, or read it "
                    "into a frame."
                )


def _keys(folder: Path) -> Keys:
    pairs = (part.split("=", 1) for part in folder.parts if "=" in part)
    return {unquote(key): None if value in _NULLS else unquote(value) for key, value in pairs}


def typed_keys(texts: Collection[str | None], declared: str | None) -> pd.Series:
    """A key's values by their text, in the type that was `declared` or else that all fit."""
    known = sorted(text for text in texts if text is not None)

    def all_are(pattern: str) -> bool:
        return all(re.fullmatch(pattern, text) for text in known)

    values: Any
    if declared in ("unicode", "object") and not all_are(_DATE):
        values = known
    elif all_are(r"(?i)true|false"):
        values = pd.array([text.lower() == "true" for text in known], "boolean")
    elif all_are(_WHOLE_NUMBER):
        values = pd.array([int(text) for text in known])
    elif all_are(_NUMBER) and _stay_apart(known):
        values = np.array(known, float)
    elif all_are(_DATE) and declared != "unicode" and (dates := _dates(known)) is not None:
        values = dates
    else:
        values = known
    typed = pd.Series(values, pd.Index(known, object))
    return typed.astype("category") if declared == "categorical" else typed


def _stay_apart(texts: list[str]) -> bool:
    """Whether no two are one number, as the diagnoses 250.1 and 250.10 are. 2 and 2.0 may be."""
    spellings = {text.removesuffix(".0").lower() for text in texts}
    return len(spellings) == len({repr(float(text)) for text in spellings})


def _dates(texts: list[str]) -> np.ndarray | None:
    try:
        stamps = [pd.Timestamp(re.sub(r"(\.\d{6})\d+", r"\1", text)) for text in texts]
    except ValueError:
        return None
    return np.array([stamp.to_datetime64() for stamp in stamps], "datetime64[us]")
