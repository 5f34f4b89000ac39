"""From the bytes of a delimited file to a grid of text."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter

import pandas as pd

from mest.data.files.cells import MISSING, looks_numeric
from mest.data.files.encodings import KEEP_APART, likely_encoding
from mest.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The comma is late because a file of decimal commas would seem to be separated by them.
_SEPARATORS = "\t;|, "
_SAMPLE_ROWS = 500  # from which a file's dialect is judged
_SPLIT_BY_SPACES = 0.9  # of lines; more than for other separators, since text has spaces too
_PREAMBLE = r"([ \t]*\n|#.*\n)*"  # the empty lines and comments that R passes over
# How R's write.table begins a file.
_QUOTED_AND_SPACED = _PREAMBLE + r'"[^"\n]*"( "|\n"[^"\n]*" [^\s,;|])'


def decode(content: bytes, encoding: str | None) -> str:
    """Text, by the encoding given, marked or evident."""
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if not marked and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or marked or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or marked:
            raise
        line = content.count(b"\n", 0, error.start) + 1
    return content.decode(likely_encoding(content, f"on line {line}"), KEEP_APART)


def read_grid(
    content: bytes, encoding: str | None, separator: str | None
) -> tuple[pd.DataFrame, str, bool]:
    """Every cell as text, by line from zero; the separator; and whether rows begin with names."""
    text = decode(content, encoding).replace("\ufeff", "").rstrip("\x1a\x00")
    text = unicodedata.normalize("NFC", text)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise InputError("The file is not text, nor Parquet, Stata, SAS, SPSS or Excel.")
    if not text.strip():
        raise InputError("The file is empty.")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if re.match(_QUOTED_AND_SPACED, text):
        separator, text = separator or " ", text.replace('\\"', '""')  # as R escapes a quote
    separator = "\t" if separator == r"\t" else separator or _find_separator(text)
    if len(separator) != 1:
        raise InputError(f"The separator must be one character; got {separator!r}.")
    if has_row_names := _has_row_names(text, separator):
        body = re.sub(_PREAMBLE, "", text, count=1)
        skipped = "\n" * (text.count("\n") - body.count("\n"))  # so that lines keep their numbers
        text = f'{skipped}"row name"{separator}{body}'
    width = max(_widths(text, separator))
    try:
        chunks = pd.read_csv(
            io.BytesIO(text.encode()),
            sep=separator,
            names=range(width + 1),
            dtype="string[pyarrow]",
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=100_000,
        )
        return pd.concat(chunks).fillna(""), separator, has_row_names
    except pd.errors.ParserError as error:
        reason = str(error).strip().rpartition("C error: ")[2]
        raise InputError(
            f"The rows do not line up ({reason}). Look for a stray quote or separator."
        ) from error


def _first_rows(text: str, separator: str) -> list[list[str]]:
    rows = csv.reader(io.StringIO(text[:2_000_000]), delimiter=separator, skipinitialspace=True)
    filled = (row for row in rows if any(map(str.strip, row)))
    try:
        return list(itertools.islice(filled, _SAMPLE_ROWS))
    except csv.Error:
        return []


def _widths(text: str, separator: str) -> Counter[int]:
    """How many of the first rows have each number of fields."""
    return Counter(map(len, _first_rows(text, separator))) or Counter([1])


def _has_row_names(text: str, separator: str) -> bool:
    """R's rule: the header is one field short of every row, and no first field is repeated."""
    text = re.sub(_PREAMBLE, "", text, count=1)
    header, *rows = _first_rows(text, separator) or [[]]
    if not rows or any(len(row) != len(header) + 1 for row in rows):
        return False
    if len({row[0] for row in rows}) < len(rows) or not any(row[-1].strip() for row in rows):
        return False
    if re.match(_QUOTED_AND_SPACED, text):
        return True
    if not _has_numbers(rows[0]) and (len(header) == 1 or _has_numbers(rows[-1])):
        return False  # the second line is the header, under a title
    if separator != "," or text.partition("\n")[2].startswith('"'):
        return True
    # An unquoted decimal comma in every row would add a field too.
    lines = [",".join(row) for row in rows]
    has_points = any(re.search(r"(^|,)-?\d*\.(\d\d?|\d{4,})(,|$)", line) for line in lines)
    return has_points or not all(re.search(r"\d,\d", line) for line in lines)


def _has_numbers(row: list[str]) -> bool:
    cells = pd.Series([cell for cell in row if cell], dtype="string[pyarrow]")
    return bool((looks_numeric(cells) | cells.isin(MISSING)).any())


def _find_separator(text: str) -> str:
    def share_split(separator: str) -> float:
        widths = _widths(text, separator)
        return 1 - widths[1] / widths.total()

    shares = {separator: share_split(separator) for separator in _SEPARATORS}
    best = max(share for separator, share in shares.items() if separator != " ")
    if best > 0.5:
        return next(separator for separator, share in shares.items() if share >= best)
    return " " if shares[" "] > _SPLIT_BY_SPACES and len(_widths(text, " ")) <= 3 else ","
