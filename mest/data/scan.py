"""Parquet files as a table that is read a block at a time."""

from __future__ import annotations

import contextlib
import glob
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax

from mest.data.table import Batch, Table
from mest.engine import devices
from mest.errors import InputError, check_count, listing
from mest.progress import progress

_SUFFIXES = {".parquet", ".parq", ".pq"}


class _File(NamedTuple):
    path: Path
    rows: int
    schema: Any
    partitions: dict[str, str]  # from folders named key=value
    stamp: tuple[int, int]
    content: str  # what its footer says, to recognise one file seen from two hosts


def scan(
    source: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], *, batch_rows: int = 2**16
) -> Scan:
    """Use Parquet files as data without loading them.

    Args:
        source: A file, a folder (searched recursively), a glob, or a list of these. Folders
            named `key=value` below a folder that is given add a text column `key`.
        batch_rows: How many rows to hold at a time. It does not affect results.

    Under `jax.distributed`, the hosts' files together are the data, and a file that several
    hosts can see is read by one of them.
    """
    check_count("batch_rows", batch_rows)
    sources = [source] if isinstance(source, str | os.PathLike) else source
    found = {path.resolve(): keys for one in sources for path, keys in _find(os.fspath(one))}
    if not found:
        raise InputError("The list of files to scan is empty.")
    return Scan([_describe(path, keys) for path, keys in found.items()], batch_rows)


def _find(source: str) -> list[tuple[Path, dict[str, str]]]:
    source = os.path.expanduser(source)
    matches = [source] if os.path.exists(source) else sorted(glob.glob(source, recursive=True))
    found: list[tuple[Path, dict[str, str]]] = []
    for match in map(Path, matches):
        for path in sorted(match.rglob("*")) if match.is_dir() else ():
            parts = path.relative_to(match).parts
            # Writers leave markers and checksums beside the data, under names like these.
            hidden = any(part.startswith((".", "_")) for part in parts)
            if path.is_file() and not hidden and _is_parquet(path):
                keys = dict(part.split("=", 1) for part in parts[:-1] if "=" in part)
                found.append((path, keys))
        if match.is_file():
            found.append((match, {}))
    if not found:
        raise InputError(f"No Parquet file was found at {source!r}.")
    return found


def _is_parquet(path: Path) -> bool:
    """By its name, so that a corrupt file is not passed over, or else by its first bytes."""
    with path.open("rb") as file:
        return bool(_SUFFIXES & {s.lower() for s in path.suffixes}) or file.read(4) == b"PAR1"


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pyarrow
    from pyarrow.parquet import ParquetFile

    options = {"buffer_size": 2**20, "pre_buffer": False, "page_checksum_verification": True}
    try:
        with ParquetFile(path, **options) as file:
            yield file
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(
            f"Cannot read {str(path)!r} as Parquet ({str(error).splitlines()[0]}). Replace the "
            "file or leave it out."
        ) from error


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _describe(path: Path, partitions: dict[str, str]) -> _File:
    with _opened(path) as file:
        footer = file.metadata
        shared = jax.process_count() > 1 and footer.num_row_groups
        content = f"{footer.num_rows} {footer.row_group(0).to_dict() if shared else ''}"
        return _File(path, footer.num_rows, file.schema_arrow, partitions, _stamp(path), content)


def _kinds(file: _File) -> dict[str, str]:
    """What each column holds, as far as that matters: the width of a number does not."""
    from pyarrow import types

    def kind(of: Any) -> str:
        of = of.value_type if types.is_dictionary(of) else of
        if types.is_integer(of) or types.is_floating(of) or types.is_decimal(of):
            return "numbers"
        if types.is_timestamp(of) or types.is_date(of):
            return "dates"
        return "text" if "string" in str(of) else str(of)

    stored = {f.name: kind(f.type) for f in file.schema if not f.name.startswith("__index_level_")}
    return dict.fromkeys(file.partitions, "text") | stored


class Scan(Table):
    """Parquet files that together are one table. Make one with `mest.scan`."""

    in_memory = False

    def __init__(self, files: list[_File], batch_rows: int) -> None:
        import hashlib

        listed = [
            (str(f.path), hashlib.sha256(f.content.encode()).hexdigest(), f.rows, _kinds(f))
            for f in files
        ]
        hosts = devices.gather_from_hosts(listed)
        self._kinds = {path: kinds for host in hosts for path, _, _, kinds in host}
        mine = _share_out(hosts)[jax.process_index()]
        self._files = [f for f, entry in zip(files, listed, strict=True) if entry[:2] in mine]
        self._schema, self._batch_rows = files[0].schema, batch_rows
        self.names = list(dict.fromkeys(name for kinds in self._kinds.values() for name in kinds))
        self.size = sum({entry[:2]: entry[2] for host in hosts for entry in host}.values())
        self.passes = 0

    def __repr__(self) -> str:
        return f"<mest.scan of {self.size:,} rows; columns {listing(self.names)}>"

    def require(self, names: Sequence[Any]) -> None:
        """Refuse also a column that some file lacks, or holds as another kind of thing."""
        super().require(names)
        for name in names:
            held = {path: kinds.get(name) for path, kinds in self._kinds.items()}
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

    def example(self, name: Any) -> Any:
        """An empty column of the right kind."""
        import pandas as pd

        kinds = {kinds.get(name) for kinds in self._kinds.values()}
        if not kinds & {"numbers", "dates", "bool"}:
            return pd.Series([""])
        whole = name in self._schema.names and "int" in str(self._schema.field(name).type)
        return pd.Series([], dtype=int if whole else float)

    def batches(self, names: Sequence[Any]) -> Iterator[Batch]:
        """Read this host's files once."""
        self.passes += 1
        with progress(sum(f.rows for f in self._files), f"pass {self.passes}", " rows") as bar:
            for entry in self._files:
                stored = [name for name in names if name in entry.schema.names]
                with _opened(entry.path) as file:
                    if _stamp(entry.path) != entry.stamp:
                        raise InputError(f"{str(entry.path)!r} has changed; scan it again.")
                    for part in file.iter_batches(self._batch_rows, columns=stored):
                        yield Batch({name: _column(part, entry, name) for name in names}, len(part))
                        bar.update(len(part))


def _column(part: Any, file: _File, name: str) -> Any:
    import pandas as pd
    from pyarrow import types

    if name not in file.schema.names:
        from urllib.parse import unquote

        value = file.partitions[name]
        return pd.Series([None if "HIVE_DEFAULT" in value else unquote(value)] * len(part))
    values = part.column(name)
    if types.is_dictionary(values.type):  # each file numbers its own levels
        values = values.dictionary_decode()
    if types.is_integer(values.type) and values.null_count:  # as floats, long identifiers collide
        return values.to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    if types.is_integer(values.type) or types.is_floating(values.type):
        return values.to_numpy(zero_copy_only=False)
    return values.to_pandas(date_as_object=False)


def _share_out(hosts: list[list[Any]]) -> list[set[Any]]:
    """Give each distinct file to the least loaded of the hosts that can see it."""
    seen_by: dict[Any, list[int]] = {}
    for number, host in enumerate(hosts):
        for path, content, rows, _ in host:
            seen_by.setdefault((path, content, rows), []).append(number)
    shares: list[set[Any]] = [set() for _ in hosts]
    loads = [0] * len(hosts)
    for (path, content, rows), numbers in seen_by.items():
        chosen = min(numbers, key=loads.__getitem__)
        shares[chosen].add((path, content))
        loads[chosen] += rows
    return shares
