"""`read_table`: choosing a reader by what the file is."""

from __future__ import annotations

import gzip
import os
import unicodedata
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from mest.data.reading.cells import Doubt, convert
from mest.data.reading.delimited import read_grid
from mest.data.reading.grid import find_table
from mest.errors import InputError, MestError, check_choice, listing, suggestion, warn

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
}
_SUFFIXES = {
    ".parquet": "Parquet",
    ".xlsx": "Excel",
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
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
    """Read CSV, TSV (perhaps gzipped), Parquet, Stata, SAS or Excel into a frame.

    The encoding, separator, decimal mark and header row are worked out from the file. A column
    that cannot be read with certainty is left as text, with a warning that names the line.
    Stata's variables stay numbers, and their value labels are in `.attrs["value_labels"]`.

    Args:
        path: The file.
        encoding: Its encoding, if not Unicode or Windows-1252.
        sep: Its separator.
        decimal: `"."` or `","`, for a file whose numbers could be read either way.
        sheet: The name of a workbook's sheet.
        text: Columns to leave as text, such as codes made of digits.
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
    file, decimal = Path(path).expanduser(), options.get("decimal")
    check_choice("decimal", decimal, [None, ".", ","])
    kind = "a table"
    try:
        with file.open("rb") as opened:
            start = opened.read(16)
        known = (name for mark, name in _SIGNATURES.items() if start.startswith(mark))
        kind = next(known, _SUFFIXES.get(file.suffix.lower(), "text"))
        for option in {k for k, v in options.items() if v} - _OPTIONS.get(kind, {"encoding"}):
            raise InputError(f"The option {option} does not apply to a {kind} file.")
        if kind == "Parquet":
            return _tidy(pd.read_parquet(file)), {}
        if kind == "Excel":
            grid, separator = _workbook(file, options.get("sheet")), None
        elif kind == "text":
            content = file.read_bytes()
            content = gzip.decompress(content) if start.startswith(b"\x1f\x8b") else content
            grid, separator = read_grid(content, options.get("encoding"), options.get("sep"))
        else:
            return _statistical(file, kind, options.get("encoding")), {}
    except MestError:
        raise
    except Exception as error:  # each reader has its own kinds of error for a damaged file
        reason = getattr(error, "strerror", None) or str(error).strip().split("\n")[0]
        raise InputError(f"Cannot read {str(path)!r} as {kind}: {reason}.") from error
    text = options.get("text") or ()
    return convert(find_table(grid), decimal, separator, [text] if isinstance(text, str) else text)


def _tidy(frame: pd.DataFrame) -> pd.DataFrame:
    """Bring a stored index back as columns, and trim the names."""
    stored = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(stored) if stored else frame
    return frame.rename(columns=lambda name: name.strip() if isinstance(name, str) else name)


def _statistical(file: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    import pyreadstat

    readers: dict[str, Any] = {
        "Stata": pyreadstat.read_dta,
        "SAS": pyreadstat.read_sas7bdat,
        "SAS transport": pyreadstat.read_xport,
    }
    frame, about = readers[kind](str(file), encoding=encoding)
    frame = frame.mask(frame.isin([""]))  # which is how both packages store missing text
    frame.attrs["value_labels"] = dict(about.variable_value_labels)
    return frame


def _workbook(file: Path, sheet: str | None) -> pd.DataFrame:
    """A sheet's cells as text, so that the same rules read numbers typed as text."""
    with warnings.catch_warnings(), file.open("rb") as opened:
        warnings.simplefilter("ignore", UserWarning)  # about styles and extensions
        sheets = pd.read_excel(opened, sheet_name=None, header=None, dtype=object, na_filter=False)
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
        return text + "0" * (isinstance(cell, float) and text[-4:-3] == ".")

    return sheets[sheet].map(written).astype("string[pyarrow]")
