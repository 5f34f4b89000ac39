"""From a workbook to a grid of text, so that the same rules read numbers typed as text."""

from __future__ import annotations

import datetime
import decimal
import math
import unicodedata
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from mest.errors import InputError, listing, suggestion, warn
from mest.process import filtering

# Excel's built-in formats for Chinese, Japanese, Korean and Thai dates and times.
_ASIAN_DATE_FORMATS = {*range(27, 37), *range(50, 59), *range(71, 82)}
_EPOCH = datetime.datetime(1899, 12, 30)  # unless the workbook counts from 1904


def is_workbook(members: list[str]) -> bool:
    """Whether a zip file with these members is Excel's or OpenDocument's."""
    return "[Content_Types].xml" in members or {"mimetype", "content.xml"} <= set(members)


def read_sheet(file: Path, sheet: str | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A sheet's cells as text; and again, with its true numbers written without a decimal mark.

    A true number is in no doubt, and shows nothing of what the marks mean in cells of text.
    """
    sheets, epoch = _sheets(file)
    cells = sheets[_chosen(sheets, sheet)].apply(_with_durations, epoch=epoch)
    text = cells.map(lambda cell: unicodedata.normalize("NFC", str(cell)))
    return text.astype("string[pyarrow]"), cells.map(_without_mark).astype("string[pyarrow]")


def _sheets(file: Path) -> tuple[dict[Any, pd.DataFrame], datetime.datetime]:
    """Each sheet's cells, and the day from which the workbook counts."""
    is_xlsx = False
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            is_xlsx = "xl/workbook.xml" in archive.namelist()
    with (
        filtering("ignore", UserWarning),  # about styles and extensions
        file.open("rb") as opened,
        pd.ExcelFile(opened, engine="openpyxl" if is_xlsx else "calamine") as excel,
    ):
        if is_xlsx:
            _mark_asian_dates(excel.book)
        sheets = pd.read_excel(excel, sheet_name=None, header=None, dtype=object, na_filter=False)
        return sheets, excel.book.epoch if is_xlsx else _EPOCH


def _mark_asian_dates(book: Any) -> None:
    """openpyxl would leave these as counts of days, and has no public way to be told of them."""
    styles = enumerate(book._cell_styles)
    dates = {place for place, style in styles if style.numFmtId in _ASIAN_DATE_FORMATS}
    book._date_formats = {*book._date_formats, *dates}


def _chosen(sheets: dict[Any, pd.DataFrame], sheet: str | None) -> str:
    if sheet is not None:
        if sheet not in sheets:
            raise InputError(f"There is no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        return sheet
    sizes = {name: int((cells != "").to_numpy().sum()) for name, cells in sheets.items()}
    largest = max(sizes, key=sizes.__getitem__)
    rivals = [name for name, size in sizes.items() if size > sizes[largest] / 10]
    if len(rivals) > 1:
        raise InputError(
            f"The workbook has data in {listing(rivals)}; choose one with the sheet option."
        )
    if sum(size > 0 for size in sizes.values()) > 1:
        warn(f"Read the sheet {largest!r}, by far the largest. The sheet option chooses another.")
    return largest


def _with_durations(cells: pd.Series, epoch: datetime.datetime) -> pd.Series:
    """Shown as h:mm, 30 hours arrive as 6:00 on the calendar's first day. Undo that."""
    from openpyxl.utils.datetime import to_excel

    days = {c: to_excel(c, epoch) for c in cells if isinstance(c, datetime.datetime)}
    if not days or max(map(abs, days.values())) > 366:
        return cells
    has_clock = any(isinstance(cell, datetime.time | datetime.timedelta) for cell in cells)
    if not has_clock and all(count % 1 == 0 for count in days.values()):
        warn(
            f"The dates in the sheet's column {cells.name + 1} all fall in the first year of "
            "Excel's calendar, so they were read as lengths of time."
        )
    lengths = {c: datetime.timedelta(milliseconds=round(n * 86_400e3)) for c, n in days.items()}
    return pd.Series([lengths.get(cell, cell) for cell in cells], cells.index, object)


def _without_mark(cell: Any) -> str | None:
    """1.234 as 1234e-3, which is one number whichever mark is the decimal."""
    if not isinstance(cell, float) or not math.isfinite(cell):
        return None
    sign, digits, exponent = decimal.Decimal(str(cell)).as_tuple()
    return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
