"""`read_table`: choosing a reader by what the file is."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mest.data.arrow import from_arrow, open_parquet, saved_as_categories, with_durations
from mest.data.columns import has_long_integers, kind_of
from mest.data.files.archives import unpack
from mest.data.files.cells import Doubt, convert, near_twin
from mest.data.files.delimited import read_grid
from mest.data.files.grid import find_table
from mest.data.files.statistical import read_statistical
from mest.data.files.workbooks import read_sheet
from mest.errors import InputError, MestError, check_choice, warn

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD***": "SAS transport",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_SUFFIXES = {
    ".parquet": "Parquet",
    ".xlsx": "Excel",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".sav": "SPSS",
    ".por": "SPSS portable",
}
_OPTIONS = {
    "text": {"encoding", "sep", "decimal", "text"},
    "Excel": {"sheet", "decimal", "text"},
    "Parquet": set(),
    "SPSS portable": {"text"},
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet, Stata, SAS, SPSS or Excel into a frame. It may be compressed.

    The encoding, separator, decimal mark and header row are worked out from the file. A column
    that cannot be read with certainty is left as text, with a warning that names the line.
    Variables with value labels stay numbers, and the labels are in `.attrs["value_labels"]`.

    Args:
        path: The file.
        encoding: Its encoding, if not Unicode or Windows-1252.
        sep: Its separator.
        decimal: `"."` or `","`, for a file whose numbers could be read either way.
        sheet: The name of a workbook's sheet.
        text: Columns to leave as text, such as codes made of digits.

    Examples:
        >>> mest.datasets.load("card").to_csv("card.csv", index=False)
        >>> data = mest.read_table("card.csv")
    """
    options = {"encoding": encoding, "sep": sep, "decimal": decimal, "sheet": sheet, "text": text}
    frame, doubts = _read(Path(path).expanduser(), str(path), options)
    for doubt in doubts.values():
        warn(doubt.message)
    return frame


def read_with_doubts(
    path: str | os.PathLike[str], **options: Any
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    """`read_table`, with its rows numbered from 0, and the doubts returned and not raised."""
    frame, doubts = _read(Path(path).expanduser(), str(path), options)
    return frame.reset_index(drop=True), doubts


def _read(file: Path, shown: str, options: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    decimal = options.get("decimal")
    check_choice("decimal", decimal, [None, ".", ","])
    text = options.get("text") or ()
    text = [text] if isinstance(text, str) else text
    kind = "a table"
    try:
        with file.open("rb") as opened:
            start = opened.read(512)
        with tempfile.TemporaryDirectory() as folder:
            if (unpacked := unpack(file, start, Path(folder), shown)) is not None:
                return _read(unpacked, shown, options)
        known = (name for mark, name in _SIGNATURES.items() if start.startswith(mark))
        kind = next(known, _SUFFIXES.get(file.suffix.lower(), "text"))
        allowed = _OPTIONS.get(kind, {"encoding", "text"})
        for option in {k for k, v in options.items() if v} - allowed:
            raise InputError(f"The option {option} does not apply to a {kind} file.")
        if kind == "Parquet":
            frame = _parquet(file)
            return frame, _twins_in(frame)
        if kind == "Excel":
            return _workbook(file, options.get("sheet"), decimal, text)
        if kind == "text":
            return _delimited(file, options.get("encoding"), options.get("sep"), decimal, text)
        return read_statistical(file, kind, options.get("encoding"), text)
    except MestError:
        raise
    except Exception as error:  # each reader has its own kinds of error for a damaged file
        reason = getattr(error, "strerror", None) or str(error).strip().split("\n")[0]
        raise InputError(f"Cannot read {shown!r} as {kind}: {reason}.") from error


def _delimited(
    file: Path, encoding: str | None, sep: str | None, decimal: str | None, text: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    grid, separator, has_row_names = read_grid(file.read_bytes(), encoding, sep)
    table, _ = find_table(grid)
    if not has_row_names:
        return convert(table, decimal, separator, text)
    frame, doubts = convert(table.iloc[:, 1:], decimal, separator, text)
    names = table.iloc[:, 0].tolist()
    is_numbered = all(name.isdecimal() and not name.startswith("0") for name in names)
    return frame.set_axis(list(map(int, names)) if is_numbered else names), doubts


def _workbook(
    file: Path, sheet: str | None, decimal: str | None, text: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    grid, numbers = read_sheet(file, sheet)
    table, places = find_table(grid)
    numbers = numbers.loc[table.index - 1, places].set_axis(table.index)
    return convert(table, decimal, None, text, numbers)


def _parquet(file: Path) -> pd.DataFrame:
    """The frame that pandas would read, with its index as columns and long integers exact."""
    import json

    from pyarrow import types

    with open_parquet(file) as opened:
        table = with_durations(opened.read(), opened)
    frame = table.to_pandas()
    frame.attrs = json.loads((table.schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))
    if categories := saved_as_categories(table.schema):
        frame.attrs["saved_as_categories"] = categories
    stored = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(stored) if stored else frame
    for name, values in zip(table.column_names, table.columns, strict=True):
        rounded = name in frame and values.null_count and types.is_integer(values.type)
        if rounded and has_long_integers(exact := from_arrow(values)):
            frame[name] = exact.array
    return frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)


def _twins_in(frame: pd.DataFrame) -> dict[str, Doubt]:
    """Parquet's text is left as it is, so that it equals a scan's, but it is looked over."""
    found = {
        name: near_twin(values.reset_index(drop=True))
        for name, values in frame.items()
        if kind_of(values) in ("text", "category")
        and pd.api.types.infer_dtype(getattr(values.dtype, "categories", values)) == "string"
    }
    return {name: doubt for name, doubt in found.items() if doubt is not None}
