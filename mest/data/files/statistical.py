"""The files of Stata, SAS and SPSS. ReadStat gives their numbers and bytes as they are stored."""

from __future__ import annotations

import codecs
import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from mest.data.files.cells import BLANKS, MISSING, Doubt, near_twin, require_columns
from mest.data.files.encodings import KEEP_APART, likely_encoding
from mest.data.files.times import as_formatted
from mest.errors import InputError, warn

_READERS = {
    "Stata": "read_dta",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
}
BYTES = "ISO-8859-1"  # gives each byte a character of its own, so that it can be decoded later
_FIRST_UNICODE_RELEASE = 118  # of the .dta format, which came with Stata 14


class _Stored(NamedTuple):
    """A file's columns, and by column the value labels and the display format."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]]
    formats: dict[str, str | None]


def read_statistical(
    file: Path, kind: str, encoding: str | None, text: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    """The frame, with its value labels in `attrs`, and the doubts about its columns."""
    frame, labels, formats = _decoded(file, kind, encoding)
    require_columns(frame, text)
    columns, doubts = {}, {}
    for name, values in frame.items():
        if name in text and values.dtype.kind != "O":
            values = values.map(lambda code: str(code).removesuffix(".0"), na_action="ignore")
        if values.dtype.kind == "O":
            values = tidied(values)
            found = near_twin(values)
        else:
            found = as_formatted(values, kind.split()[0], formats.get(name) or "")
        if isinstance(found, Doubt):
            doubts[name] = found
        columns[name] = found if isinstance(found, pd.Series) else values
    frame = pd.DataFrame(columns)
    frame.attrs["value_labels"] = labels
    return frame, doubts


def tidied(cells: pd.Series) -> pd.Series:
    """Text as it would be from a CSV file: unpadded, and missing where it says so."""
    tidy = {c: unicodedata.normalize("NFC", c).strip(BLANKS) for c in cells.dropna().unique()}
    return cells.map({cell: label for cell, label in tidy.items() if label not in MISSING})


def read_stored(file: Path, kind: str, **options: Any) -> tuple[_Stored, Any]:
    """What ReadStat gives with some options, and its description of the file."""
    import pyreadstat

    read = getattr(pyreadstat, _READERS[kind])
    frame, about = read(str(file), disable_datetime_conversion=True, **options)
    for name, of in about.readstat_variable_types.items():
        if of != "string" and frame[name].dtype.kind == "O":  # integers with some missing
            frame[name] = frame[name].astype(float)
    return _Stored(frame, dict(about.variable_value_labels), about.original_variable_types), about


def _decoded(file: Path, kind: str, encoding: str | None) -> _Stored:
    """The file, with its text in the encoding that is given, evident or declared."""
    import pyreadstat

    if kind == "SPSS portable":  # which carries its own table of characters
        return read_stored(file, kind)[0]
    if encoding is None and _declared_encoding(file, kind) == "utf-8":
        with contextlib.suppress(UnicodeDecodeError, pyreadstat.ReadstatError):
            return read_stored(file, kind)[0]  # a damaged file fails again below
    stored = _stata_bytes(file) if kind == "Stata" else read_stored(file, kind, encoding=BYTES)[0]
    texts = list(_texts(stored))
    return _recoded(stored, decoder(file, kind, encoding, texts, has_failed=True))


def _declared_encoding(file: Path, kind: str) -> str | None:
    import pyreadstat

    with contextlib.suppress(LookupError, UnicodeDecodeError, pyreadstat.ReadstatError):
        if named := read_stored(file, kind, metadataonly=True)[1].file_encoding:
            return codecs.lookup(named).name
    return None if kind == "Stata" and _stata_release(file) < _FIRST_UNICODE_RELEASE else "utf-8"


def decoder(
    file: Path, kind: str, encoding: str | None, texts: Iterable[str], has_failed: bool = False
) -> Callable[[str], str]:
    """What decodes a file's `texts`, which were read as `BYTES`.

    `has_failed` says that a file which declares UTF-8 could not be read as that.
    """
    raw = [text.encode(BYTES) for text in texts if not text.isascii()]
    if encoding is not None:
        codecs.lookup(encoding)
        if (odd := _first_undecodable(raw, encoding)) is not None:
            raise InputError(f"The text {odd!r} is not {encoding}. Correct the encoding option.")
        return lambda text: text.encode(BYTES).decode(encoding)
    declared = _declared_encoding(file, kind)
    is_as_declared = declared == "utf-8" and _first_undecodable(raw, "utf-8") is None
    chosen = "utf-8" if is_as_declared and not has_failed else _evident_encoding(raw, declared)
    return lambda text: text.encode(BYTES).decode(chosen, KEEP_APART)


def _evident_encoding(texts: list[bytes], declared: str | None) -> str:
    """Text in another encoding is hardly ever valid UTF-8, so that outweighs what is declared."""
    if (odd := _first_undecodable(texts, "utf-8")) is None:
        if declared == "utf-8":
            warn(
                "The file's descriptions are not UTF-8. Its names, text and value labels are, and "
                "were read so. If they look wrong, give the encoding option."
            )
        elif texts:
            warn(
                "The file is not marked as Unicode, but its text is UTF-8, and was read so. If "
                "names or labels look wrong, give the encoding option."
            )
        return "utf-8"
    if declared is None or declared in ("utf-8", "ascii"):
        return likely_encoding(b" ".join(texts), f"in {odd!r}")
    if (odd := _first_undecodable(texts, declared)) is not None:
        warn(
            f"The file is marked as {declared}, but the text {odd!r} is not. If names or labels "
            "look wrong, give the encoding option."
        )
    return declared


def _first_undecodable(texts: list[bytes], encoding: str) -> bytes | None:
    for text in texts:
        try:
            text.decode(encoding)
        except UnicodeDecodeError:
            return text
    return None


def _texts(stored: _Stored) -> Iterable[str]:
    """The names, the distinct cells of text, and the value labels."""
    for name, values in stored.frame.items():
        yield name
        if values.dtype.kind == "O":
            yield from values.dropna().unique()
    for labels in stored.labels.values():
        yield from (part for pair in labels.items() for part in pair if isinstance(part, str))


def _recoded(stored: _Stored, decode: Callable[[str], str]) -> _Stored:
    meanings = {text: decode(text) for text in _texts(stored)}
    columns = {
        meanings[name]: values.map(meanings.get) if values.dtype.kind == "O" else values
        for name, values in stored.frame.items()
    }
    labels = {
        meanings[name]: {meanings.get(code, code): meanings[label] for code, label in own.items()}
        for name, own in stored.labels.items()
    }
    formats = {meanings[name]: display for name, display in stored.formats.items()}
    return _Stored(pd.DataFrame(columns), labels, formats)


def _stata_release(file: Path) -> int:
    with file.open("rb") as opened:
        start = opened.read(64)
    tagged = re.search(rb"<release>(\d+)", start)
    return int(tagged[1]) if tagged else int.from_bytes(start[:1])


def _stata_bytes(file: Path) -> _Stored:
    """ReadStat takes long strings (strL) for UTF-8, whatever it is told, so pandas reads those."""
    header, about = read_stored(file, "Stata", encoding=BYTES, metadataonly=True)
    names = list(header.frame.columns)
    long = [name for name in names if about.variable_storage_width[name] == 0]
    if not long:
        return read_stored(file, "Stata", encoding=BYTES)[0]
    short = [name for name in names if name not in long]
    frame = read_stored(file, "Stata", encoding=BYTES, usecols=short)[0].frame if short else {}
    by_pandas = pd.read_stata(file, convert_dates=False, convert_categoricals=False)
    used = "utf-8" if _stata_release(file) >= _FIRST_UNICODE_RELEASE else BYTES
    for name in long:
        cells = by_pandas.iloc[:, names.index(name)]
        frame[name] = cells.map(lambda cell: cell.encode(used).decode(BYTES))
    return header._replace(frame=pd.DataFrame(frame)[names])
