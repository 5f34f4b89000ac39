"""Which files in a folder are the data, and what the folders' names add to their rows."""

from __future__ import annotations

import glob
import itertools
import json
import os
import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from mest.errors import InputError

Keys = dict[str, str | None]  # from folders named key=value

_SUFFIXES = {".parquet", ".parq", ".pq"}
_NULLS = {"__HIVE_DEFAULT_PARTITION__", "NULL"}  # Hive's and Spark's, and DuckDB's
# These keep deleted and superseded rows beside the live ones, and a log of which is which.
_TABLE_FORMATS = {
    "_delta_log": "a Delta table with a trimmed log, deletion vectors or renamed columns",
    ".hoodie": "a Hudi table",
    "metadata/*.metadata.json*": "an Iceberg table",
    "snapshot/snapshot-*": "a Paimon table",
    "_spark_metadata": "the output of a Spark stream",
    "ducklake-*.parquet": "a DuckLake table",
}
_WHOLE_NUMBER = r"-?(0|[1-9]\d*)"  # no writer pads a number with zeros, so that would be a code
_NUMBER = rf"(?i){_WHOLE_NUMBER}(\.\d+)?(e[+-]?\d+)?|nan|-?inf(inity)?"
_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?"


def find_files(source: str) -> dict[Path, Keys]:
    """The Parquet files at a path or a glob, each with the keys of the folders that it is in."""
    source = os.path.expanduser(source)
    if os.path.isfile(source):
        return {Path(source): _keys(Path(source))}
    if os.path.isdir(source):
        root, matches = Path(source), [source]
    else:
        root = Path(*itertools.takewhile(lambda p: not glob.has_magic(p), Path(source).parts))
        matches = glob.glob(source, recursive=True)
    paths = sorted({path for match in matches for path in _files_under(Path(match))})
    paths = [p for p in paths if not _is_hidden(p.relative_to(root)) and _is_parquet(p)]
    if not (paths := _live(paths)):
        raise InputError(f"No Parquet file was found at {source!r}.")
    return {path: _keys(path) for path in paths}


def _files_under(match: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot list {error.filename!r}: {error.strerror}.") from error

    if not match.is_dir():
        yield match
        return
    visited = set()
    for folder, subfolders, names in os.walk(match, onerror=refuse, followlinks=True):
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


def _live(paths: list[Path]) -> list[Path]:
    """The files that hold a table's present rows. Where that cannot be told, it is an error."""
    parents = {path.parent.resolve() for path in paths}
    for folder in sorted(parents.union(*(parent.parents for parent in parents))):
        if (current := _delta_files(folder)) is not None:
            paths = [
                p for p in paths if p.resolve() in current or folder not in p.resolve().parents
            ]
            continue
        for mark, what in _TABLE_FORMATS.items():
            if glob.glob(mark, root_dir=folder):
                raise InputError(
                    f"{str(folder)!r} is {what}, whose files may include rows that were deleted "
                    "or replaced. Export it to plain Parquet with its own library, or read it "
                    "into a frame."
                )
    return paths


def _delta_files(folder: Path) -> set[Path] | None:
    """A Delta table's present files, if its log is whole and they can be read as they are."""
    commits = sorted(glob.glob("_delta_log/" + "[0-9]" * 20 + ".json", root_dir=folder))
    if not commits or int(Path(commits[-1]).stem) != len(commits) - 1:
        return None
    current = set()
    try:
        for commit in commits:
            for line in filter(str.strip, (folder / commit).read_text("utf-8").splitlines()):
                action = json.loads(line)
                added, removed = action.get("add"), action.get("remove")
                settings = (action.get("metaData") or {}).get("configuration") or {}
                renamed = settings.get("delta.columnMapping.mode", "none") != "none"
                if renamed or (added and added.get("deletionVector")):
                    return None
                if added:
                    current.add((folder / unquote(added["path"])).resolve())
                if removed:
                    current.discard((folder / unquote(removed["path"])).resolve())
    except (OSError, ValueError, KeyError, AttributeError):
        return None
    if lost := [path for path in current if not path.exists()]:
        raise InputError(f"The Delta table {str(folder)!r} lacks its file {str(lost[0])!r}.")
    return current


def declared_types(path: Path) -> dict[str, str]:
    """The keys that the log of the Delta table round a file declares to be text."""
    for folder in path.parents:
        if (folder / "_delta_log").is_dir():
            return dict.fromkeys(_delta_text_columns(folder), "unicode")
    return {}


def _delta_text_columns(folder: Path) -> list[str]:
    for commit in sorted(folder.glob("_delta_log/*.json")):
        for line in commit.read_text("utf-8").splitlines():
            if '"schemaString"' in line and "metaData" in (action := json.loads(line)):
                fields = json.loads(action["metaData"]["schemaString"])["fields"]
                return [field["name"] for field in fields if field["type"] == "string"]
    return []


def _keys(path: Path) -> Keys:
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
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
