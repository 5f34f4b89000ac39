"""`read_table`: choosing a reader by what the file is."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import shutil
import tempfile
import unicodedata
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mest.data.arrow import from_arrow, open_parquet, saved_as_categories
from mest.data.columns import has_long_integers
from mest.data.reading.cells import Doubt, convert
from mest.data.reading.delimited import read_grid
from mest.data.reading.grid import find_table
from mest.errors import InputError, MestError, check_choice, listing, suggestion, warn
from mest.process import filtering

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD***": "SAS transport",
}
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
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
    frame, doubts = read_with_doubts(path, **options)
    for doubt in doubts.values():
        warn(doubt.message)
    return frame


def read_with_doubts(
    path: str | os.PathLike[str], **options: Any
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    """`read_table`, with the doubts about each column returned and not raised."""
    return _read(Path(path).expanduser(), str(path), options)


def _read(file: Path, shown: str, options: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    decimal = options.get("decimal")
    check_choice("decimal", decimal, [None, ".", ","])
    kind = "a table"
    try:
        with file.open("rb") as opened:
            start = opened.read(16)
        if (packed := _packed_in(file, start)) is not None:
            with packed[1] as content, tempfile.TemporaryDirectory() as folder:
                with Path(folder, packed[0]).open("wb") as unpacked:
                    shutil.copyfileobj(content, unpacked)
                return _read(Path(unpacked.name), shown, options)
        known = (name for mark, name in _SIGNATURES.items() if start.startswith(mark))
        kind = next(known, _SUFFIXES.get(file.suffix.lower(), "text"))
        for option in {k for k, v in options.items() if v} - _OPTIONS.get(kind, {"encoding"}):
            raise InputError(f"The option {option} does not apply to a {kind} file.")
        if kind == "Parquet":
            return _parquet(file), {}
        if kind == "Excel":
            grid, separator = _workbook(file, options.get("sheet")), None
        elif kind == "text":
            content = file.read_bytes()
            grid, separator = read_grid(content, options.get("encoding"), options.get("sep"))
        else:
            return _statistical(file, kind, options.get("encoding")), {}
    except MestError:
        raise
    except Exception as error:  # each reader has its own kinds of error for a damaged file
        reason = getattr(error, "strerror", None) or str(error).strip().split("\n")[0]
        raise InputError(f"Cannot read {shown!r} as {kind}: {reason}.") from error
    text = options.get("text") or ()
    return convert(find_table(grid), decimal, separator, [text] if isinstance(text, str) else text)


def _packed_in(file: Path, start: bytes) -> tuple[str, Any] | None:
    """The name and the open content of the one file inside a compressed one."""
    for mark, codec in _COMPRESSED.items():
        if start.startswith(mark):
            return file.stem, codec.open(file)
    if not start.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(file) as archive:
        names = [member.filename for member in archive.infolist() if not member.is_dir()]
        if "[Content_Types].xml" in names:  # a workbook is a zip file too
            return None
        names = [name for name in names if not Path(name).name.startswith(".")]
        if len(names) != 1:
            raise InputError(
                f"{str(file)!r} holds {len(names)} files ({listing(names)}). Unzip it, and read "
                "the one that is the data."
            )
        return Path(names[0]).name, archive.open(names[0])


def _parquet(file: Path) -> pd.DataFrame:
    """The frame that pandas would read, with its index as columns and long integers exact."""
    import json

    from pyarrow import types

    with open_parquet(file) as opened:
        table = opened.read()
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


def _statistical(file: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    readers: dict[str, Any] = {
        "Stata": pyreadstat.read_dta,
        "SAS": pyreadstat.read_sas7bdat,
        "SAS transport": pyreadstat.read_xport,
        "SPSS": pyreadstat.read_sav,
        "SPSS portable": pyreadstat.read_por,
    }
    frame, about = readers[kind](str(file), **({"encoding": encoding} if encoding else {}))
    frame = frame.mask(frame.isin([""]))  # which is how these packages store missing text
    frame.attrs["value_labels"] = dict(about.variable_value_labels)
    return frame


def _workbook(file: Path, sheet: str | None) -> pd.DataFrame:
    """A sheet's cells as text, so that the same rules read numbers typed as text."""
    with filtering("ignore", UserWarning), file.open("rb") as opened:  # about styles and extensions
        engine: Any = "openpyxl" if zipfile.is_zipfile(file) else "calamine"
        as_written: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
        sheets = pd.read_excel(opened, sheet_name=None, engine=engine, **as_written)
    if sheet is None:
        sizes = {name: int((cells != "").to_numpy().sum()) for name, cells in sheets.items()}
        sheet = max(sizes, key=sizes.__getitem__)
        rivals = [name for name, size in sizes.items() if size > sizes[sheet] / 10]
        if len(rivals) > 1:
            raise InputError(
                f"The workbook has data in {listing(rivals)}; choose one with the sheet option."
            )
        if sum(size > 0 for size in sizes.values()) > 1:
            warn(f"Read the sheet {sheet!r}, by far the largest. The sheet option chooses another.")
    elif sheet not in sheets:
        raise InputError(f"There is no sheet {sheet!r}. {suggestion(sheet, sheets)}")

    def written(cell: Any) -> str:
        text = unicodedata.normalize("NFC", str(cell))
        # With a fourth decimal, a true number cannot be mistaken for one with a thousands mark.
        return f"{text}0" if isinstance(cell, float) and text[-4:-3] == "." else text

    return sheets[sheet].map(written).astype("string[pyarrow]")
