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

from mest.errors import InputError, warn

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
    nearly = content.decode("utf-8", "replace")
    if len(nearly) - len(nearly.encode("ascii", "ignore")) > 3 * nearly.count("\ufffd"):
        warn(f"The file is UTF-8 but for some stray bytes, the first on line {line}.")
        return content.decode("utf-8", "backslashreplace")
    warn(
        f"The file is not UTF-8 (see line {line}), so it was read as Windows-1252. If names or "
        "labels look wrong, give the encoding option."
    )
    # The five bytes that Windows-1252 lacks stay distinct, so that no two labels can merge.
    return content.decode("cp1252", "backslashreplace")


def read_grid(
    content: bytes, encoding: str | None, separator: str | None
) -> tuple[pd.DataFrame, str]:
    """Every cell as text, indexed by line from zero, and the separator."""
    text = decode(content, encoding).replace("\ufeff", "").rstrip("\x1a\x00")
    text = unicodedata.normalize("NFC", text)
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text:
        raise InputError("The file is not text, nor Parquet, Stata, SAS, SPSS or Excel.")
    if not text.strip():
        raise InputError("The file is empty.")
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    separator = "\t" if separator == r"\t" else separator or _find_separator(text)
    if len(separator) != 1:
        raise InputError(f"The separator must be one character; got {separator!r}.")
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
        return pd.concat(chunks).fillna(""), separator
    except pd.errors.ParserError as error:
        reason = str(error).strip().rpartition("C error: ")[2]
        raise InputError(
            f"The rows do not line up ({reason}). Look for a stray quote or separator."
        ) from error


def _widths(text: str, separator: str) -> Counter[int]:
    """How many of the first rows have each number of fields."""
    rows = csv.reader(io.StringIO(text[:2_000_000]), delimiter=separator, skipinitialspace=True)
    filled = (row for row in rows if any(map(str.strip, row)))
    try:
        return Counter(map(len, itertools.islice(filled, _SAMPLE_ROWS))) or Counter([1])
    except csv.Error:
        return Counter([1])


def _find_separator(text: str) -> str:
    def share_split(separator: str) -> float:
        widths = _widths(text, separator)
        return 1 - widths[1] / widths.total()

    shares = {separator: share_split(separator) for separator in _SEPARATORS}
    best = max(share for separator, share in shares.items() if separator != " ")
    if best > 0.5:
        return next(separator for separator, share in shares.items() if share >= best)
    return " " if shares[" "] > _SPLIT_BY_SPACES and len(_widths(text, " ")) <= 3 else ","
