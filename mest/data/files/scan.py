"""`scan`: choosing a reader by what the source is."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mest.data.files.parquet import scan_parquet
from mest.data.files.sas import scan_sas
from mest.data.files.scanned import Scan
from mest.data.files.sources import scan_source
from mest.errors import InputError, check_count

_SAS_NAMES = {"wlatin1": "cp1252", "wlatin2": "cp1250", "wcyrillic": "cp1251"}  # of encodings


def scan(source: Any, *, batch_rows: int = 2**16, encoding: str | None = None) -> Scan:
    """Use files or a query as data without loading them.

    Args:
        source: Parquet files, as a file, a folder (searched recursively), a glob, or a list of
            these. A folder named `key=value` adds the column `key`, of numbers, dates or booleans
            if every value is one. A Delta table gives its present rows. Or else `.sas7bdat`
            files, a pyarrow dataset, a DuckDB relation, a polars lazy frame, or anything with
            `__arrow_c_stream__`.
        batch_rows: How many rows to hold at a time. It does not affect results.
        encoding: That of SAS files, if it is not the one that they declare.

    Queries, streams and SAS files are read once, into a private temporary file. That goes when the
    scan and the results made from it do, or when the process ends.

    Under `jax.distributed`, the hosts' Parquet files together are the data, and a file that several
    hosts can see is read by one of them.

    Examples:
        >>> mest.datasets.load("401k").to_parquet("savings.parquet")
        >>> fit = mest.fit(mest.equations.mean("inc"), mest.scan("savings.parquet"))
    """
    check_count("batch_rows", batch_rows)
    if isinstance(source, Scan):
        raise InputError("This is a scan already. Pass it where you would pass a frame.")
    found = scan_source(source, batch_rows)
    paths = [] if found else _paths_in(source)
    if any(map(is_sas, paths)):
        return scan_sas(
            _sas_files(paths), _SAS_NAMES.get(str(encoding).lower(), encoding), batch_rows
        )
    if encoding is not None:
        raise InputError("The option encoding applies only to SAS files.")
    return found or scan_parquet(paths, batch_rows)


def is_sas(path: str) -> bool:
    """Whether a path or a glob is that of SAS data sets."""
    return path.lower().endswith(".sas7bdat")


def _paths_in(source: Any) -> list[str]:
    is_several = isinstance(source, Iterable) and not isinstance(source, str | dict)
    given = list(source) if is_several else [source]
    if not all(isinstance(one, str | os.PathLike) for one in given):
        raise InputError(
            "mest.scan takes paths of Parquet or SAS files, a pyarrow dataset, a DuckDB relation, "
            f"a polars lazy frame or an Arrow stream; got a {type(source).__name__}. For a "
            "DuckDB relation, use connection.sql(query)."
        )
    return list(map(os.fspath, given))


def _sas_files(sources: list[str]) -> list[Path]:
    found = []
    for source in map(os.path.expanduser, sources):
        if not is_sas(source):
            raise InputError(
                f"{source!r} is not a .sas7bdat file, so it cannot be scanned with one."
            )
        matches = [source] if os.path.isfile(source) else sorted(glob.glob(source, recursive=True))
        if not matches:
            raise InputError(f"No SAS file was found at {source!r}.")
        found += [Path(match).resolve() for match in matches]
    return list(dict.fromkeys(found))
