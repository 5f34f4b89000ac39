"""From columns of text to numbers and dates, without guessing."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mest.data.columns import LARGEST_EXACT
from mest.errors import InputError, suggestion

BLANKS = " \t\n\u00a0\u202f\u2009\u200b"
MISSING = [
    "",
    ".",
    "NA",
    "N/A",
    "n/a",
    "NaN",
    "nan",
    "NULL",
    "null",
    "#N/A",
    "#NULL!",
    "<NA>",
    r"\N",
]
# These could be labels, so they count as missing only among numbers.
_MISSING_NUMBER = r"(?i)-+|\x{2013}|\x{2014}|\?|\.\.|\.[a-z]|n\.?a\.?|none|null|nan|missing"
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_WHOLE = r"0|-?[1-9]\d{0,17}"  # with no zero in front, as a code may have
_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_CLOCK = r"\d+:[0-5]\d(:[0-5]\d(\.\d+)?)?"
_DURATION = rf"-?\d{{1,5}} days?(,? \+?{_CLOCK})?|-?{_CLOCK}"
_ISO_DATE = r"\d{4}[-/]\d\d?[-/]\d\d?([ T].*)?"
_SLASHED_DATE = r"\d\d?[-/.]\d\d?[-/.]\d{4}"
_TWELVE_HOURS = r"(?i:(0?\d|1[0-2]):[0-5]\d(:[0-5]\d)? ?[ap]m)"
_INVISIBLE = r"[\pZ\s\p{Cf}]"  # every kind of space, and marks such as the soft hyphen
# G stands for a thousands mark and P for the decimal mark.
_NUMBER = r"[+-]?(((\d+|[1-9]\d{0,2}(G\d{2,3})*G\d{3})(P\d*)?|P\d+)([eE][+-]?\d+)?%?|(?i:inf))"
_FORMS = {
    mark: _NUMBER.replace("G", f"[{other} ]").replace("P", f"[{mark}]")
    for mark, other in [(".", ","), (",", ".")]
}
_DECORATIONS = [
    (r'^="(.*)"$|^\'(.*)$', r"\1\2"),  # how spreadsheets keep a number as text
    (r"[\x{2212}\x{2013}]", "-"),
    (r"\s*[$€£¥]\s*|\s+(%)", r"\1"),
    (r"[\x{a0}\x{202f}\x{2009}\x{2019}']", " "),
    (r"^\((.*)\)$|^([\d., ]+)-$", r"-\1\2"),
]
_TOO_LONG = "has too many digits for a number, so the column is left as text"
_WITH_UNITS = 0.9  # the share of cells like "12 kg" from which a column is a quantity
_DOSES = 12  # up to so many different cells, they may be the levels of a category instead


class Doubt(NamedTuple):
    """Something uncertain about a column. If it is `unread`, its text is of no use as it stands.

    If it `splits`, what may be one label is spelt in two ways.
    """

    message: str
    unread: bool = True
    splits: bool = False


def _matches(cells: pd.Series, pattern: str) -> pd.Series:
    import pyarrow
    from pyarrow import compute

    found = compute.match_substring_regex(
        pyarrow.array(cells, pyarrow.string()), f"^(?:{pattern})$"
    )
    return pd.Series(found.to_numpy(zero_copy_only=False), cells.index, bool)


def _undecorated(cells: pd.Series) -> pd.Series:
    import pyarrow
    from pyarrow import compute

    array = pyarrow.array(cells, pyarrow.string())
    for pattern, replacement in _DECORATIONS:
        array = compute.replace_substring_regex(array, pattern, replacement)
    return pd.Series(pd.arrays.ArrowStringArray(array), cells.index)


def looks_numeric(cells: pd.Series) -> pd.Series:
    """Which cells are numbers under either decimal mark."""
    return _matches(_undecorated(cells), "|".join(_FORMS.values()))


class _Numbers(NamedTuple):
    """A column's numeric cells, and the decimal marks under which they can all be read."""

    cells: pd.Series
    marks: list[str]


def require_columns(table: pd.DataFrame, names: Sequence[str]) -> None:
    """Refuse a name in the text option that is no column."""
    for name in set(names) - set(table.columns):
        raise InputError(f"There is no column {name!r}. {suggestion(name, table.columns)}")


def convert(
    table: pd.DataFrame,
    decimal: str | None,
    separator: str | None,
    text: Sequence[str],
    true_numbers: pd.DataFrame | None = None,
) -> tuple[pd.DataFrame, dict[str, Doubt]]:
    """Give each column its type, and say what could not be settled.

    A workbook has no `separator`. Its `true_numbers` spell those cells without a decimal mark.
    """
    require_columns(table, text)
    present = spelt = [cells[~cells.isin(MISSING)] for _, cells in table.items()]
    if true_numbers is not None:
        pairs = zip(present, true_numbers.items(), strict=True)
        spelt = [own[cells.index].fillna(cells).rename(cells.name) for cells, (_, own) in pairs]
    found = [None if cells.name in text else _numbers(cells) for cells in spelt]
    # A column that can be read only one way shows how the whole file was written.
    shown = {one.marks[0] for one in found if isinstance(one, _Numbers) and len(one.marks) == 1}
    usual = decimal or (shown.pop() if len(shown) == 1 else None)
    if separator == "," and table.shape[1] == 1:
        separator = " "  # a lone column has no separator to show anything
    columns, doubts = [], {}
    for cells, one in zip(present, found, strict=True):
        values: Any = one
        if isinstance(one, _Numbers):
            values = _parse(one, usual)
            if usual is None and separator not in (";", None) and _has_only_points(one):
                # As pandas and R read it. Between commas, a comma is not the decimal mark.
                values = _parse(one, ".")
                if separator != ",":
                    doubts[cells.name] = _point_assumed(one.cells)
            if not isinstance(values, Doubt) and (padded := _matches(one.cells, r"0\d+")).any():
                doubts[cells.name] = doubt = _leading_zeros(one.cells, values, padded)
                values = cells if doubt.splits else values
        elif one is None:
            values = cells if cells.name in text else _words_or_dates(cells)
            if values is cells and (twin := near_twin(cells)) is not None:
                doubts[cells.name] = twin
        if isinstance(values, Doubt):
            doubts[cells.name], values = values, cells
        if isinstance(values.dtype, pd.StringDtype):
            values = values.astype(object).infer_objects()
        columns.append(values.reindex(table.index).reset_index(drop=True))
    return pd.concat(columns, axis=1).set_axis(table.columns, axis=1), doubts


def _doubt(
    cells: pd.Series, where: pd.Series, what: str, unread: bool = True, splits: bool = False
) -> Doubt:
    first = where.idxmax()
    place = f"on line {first}" if cells.index.name == "line" else f"in row {first + 1}"
    return Doubt(f"In column {cells.name!r}, {cells[first]!r} {place} {what}.", unread, splits)


def _has_only_points(column: _Numbers) -> bool:
    """Whether a column can be read in two ways, and its marks are all points."""
    cells, marks = column
    return (
        len(marks) > 1 and _matches(cells, r".*\..*").any() and not _matches(cells, ".*,.*").any()
    )


def _point_assumed(cells: pd.Series) -> Doubt:
    what = (
        "was read with a decimal point, but that may be a thousands mark; give the decimal option"
    )
    return _doubt(cells, _matches(cells, r".*\..*"), what, unread=False)


def _leading_zeros(cells: pd.Series, values: pd.Series, padded: pd.Series) -> Doubt:
    """These may be codes. As numbers, 06 and 6 would be one, and so would 250.1 and 250.10."""
    spellings = values[~cells.duplicated()]
    if not (merged := values.isin(spellings[spellings.duplicated()])).any():
        what = "was read as a number; if it is a code, name it in the text option"
        return _doubt(cells, padded, what, False)
    what = (
        "is also written with other zeros, so the column is taken for codes and left as text, "
        "with the two kept apart; make them agree if they are one, or name it in the text option"
    )
    return _doubt(cells, merged, what, unread=False, splits=True)


def near_twin(cells: pd.Series) -> Doubt | None:
    """A label that hardly differs from another, and may be the same one."""
    import pyarrow
    from pyarrow import compute

    labels = cells.dropna().drop_duplicates().astype("string[pyarrow]")
    spellings = pyarrow.array(labels, pyarrow.large_string())
    spellings = compute.utf8_lower(compute.utf8_normalize(spellings, "NFKC"))
    spellings = compute.utf8_rtrim(compute.replace_substring_regex(spellings, _INVISIBLE, ""), ".")
    twins = pd.Series(pd.arrays.ArrowStringArray(spellings), labels.index).duplicated()
    if not twins.any():
        return None
    difference = "its spaces or unseen characters"
    if (in_case := labels.str.lower().str.rstrip(".").duplicated()).any():
        twins, difference = in_case, "case or a full stop"
    what = f"differs from another label only in {difference}, and is kept apart from it"
    return _doubt(labels, twins, what, unread=False, splits=True)


def _numbers(cells: pd.Series) -> _Numbers | pd.Series | Doubt | None:
    """None for a column that is not mostly numbers. Whole numbers leave nothing to settle."""
    if len(cells) and _matches(cells, _WHOLE).all():
        return _integers(cells)
    plain = _matches(cells, _PLAIN).all()
    if not plain and _matches(cells, _DURATION).all():
        return None
    bare = (
        cells
        if plain
        else _undecorated(cells[~_matches(cells, _MISSING_NUMBER)]).rename(cells.name)
    )
    fits = {mark: _matches(bare, form) for mark, form in _FORMS.items()}
    if marks := [mark for mark, fit in fits.items() if fit.all()]:
        return _Numbers(bare, marks)
    either = fits["."] | fits[","]
    if either.all():
        rarer = ~max(fits.values(), key=pd.Series.sum)
        return _doubt(cells, rarer, "has a different decimal mark from the rest; make them agree")
    # Numbers with units, as in "12 kg", are numbers too, and must not become categories unseen.
    if either.mean() >= 0.5 or (
        _matches(bare, r"[<>~]?-?[\d.,]+ ?\pL{1,4}").mean() > _WITH_UNITS
        and bare.nunique() > _DOSES
    ):
        remedy = "correct it, or name the column in the text option if it holds codes"
        return _doubt(
            cells, ~either, f"is not a plain number, so the column is left as text; {remedy}"
        )
    return None


def _integers(digits: pd.Series) -> pd.Series:
    whole = digits.astype("int64[pyarrow]").astype("int64")
    return whole.astype("Int64") if whole.abs().max() > LARGEST_EXACT else whole


def _parse(column: _Numbers, usual: str | None) -> pd.Series | Doubt:
    cells, marks = column
    marked = _matches(cells, r".*[.,].*")
    mark = marks[0] if len(marks) == 1 or not marked.any() else usual
    if mark is None:
        return _doubt(
            cells, marked, "may have a decimal mark or a thousands mark; give the decimal option"
        )
    digits = cells.str.replace(r"[, %+]" if mark == "." else r"[. %+]", "", regex=True)
    if _matches(cells, r"-?\d{1,18}").all() and len(cells):
        return _integers(digits)
    if (long := _matches(cells, r"\d{19,}")).any():
        if _matches(cells, r"\d{1,20}").all() and (most := max(map(int, cells))) < 2**64:
            exact = pd.array(list(map(int, cells)), "Int64" if most < 2**63 else "UInt64")
            return pd.Series(exact, cells.index)
        return _doubt(cells, long, _TOO_LONG)
    percent = _matches(cells, ".*%")
    if percent.any() and not percent.all():
        return _doubt(cells, percent, "is a percentage but others are not; make them agree")
    values = digits.str.replace(",", ".", regex=False).astype("float64[pyarrow]").astype("float64")
    if (is_huge := values.abs() >= LARGEST_EXACT).any():
        huge = digits[is_huge & _matches(digits, r"-?\d+([.,]0*)?")]
        spellings = huge.str.replace(r"[.,]0*", "", regex=True).drop_duplicates()
        if (merged := values[spellings.index].duplicated()).any():  # as identifiers would be
            return _doubt(cells, merged, _TOO_LONG)
    return values / 100 if percent.any() else values


def _words_or_dates(cells: pd.Series) -> pd.Series | Doubt:
    lower = cells.str.lower()
    if lower.isin(_TRUTH).all():
        return lower.astype(object).map(_TRUTH).astype(float)
    if _matches(cells, _DURATION).all():
        return _durations(cells)
    if _matches(cells, _TWELVE_HOURS).all():
        return _time_of_day(cells)
    if _matches(cells, _ISO_DATE).all():
        readings = [_dates(cells.str.replace("/", "-"), "ISO8601")]
    elif _matches(cells, rf"{_SLASHED_DATE}( {_CLOCK}| {_TWELVE_HOURS})?").all():
        slashed = cells.str.replace(" .*", "", regex=True).str.replace(r"[-.]", "/", regex=True)
        clock = _time_of_day(cells.str.replace(r"^\S+ ?", "", regex=True))
        readings = [_dates(slashed, form) + clock for form in ("%d/%m/%Y", "%m/%d/%Y")]
    elif _matches(cells, r"(\d\d?[ -]\pL{3,9}[ -]|\pL{3,9} \d\d?, |\d\d\pL{3})\d{4}").all():
        readings = [_dates(cells, "mixed")]
    else:
        return _stray_among_times(cells) or cells
    valid = [dates for dates in readings if dates.notna().all()]
    if not valid:
        return _doubt(cells, readings[0].isna(), "is not a valid date like the rest")
    if np.any(differ := valid[0] != valid[-1]):
        return _doubt(
            cells, differ, "may have its day or its month first; write dates as 2024-01-31"
        )
    return valid[0]


def _time_of_day(cells: pd.Series) -> pd.Series:
    moments = _dates("1970-01-01 " + cells, "mixed").dt.as_unit("us")
    return moments - moments.dt.normalize()


def _durations(cells: pd.Series) -> pd.Series:
    """From 30:00, 1 day, 6:00:00 and the like. In -1 day, 19:00:00 the sign is the days' alone."""
    parts = cells.astype(object).str.extract(
        r"^(?:(?P<days>-?\d+) days?,? ?\+?)?"
        r"(?:(?P<sign>-)?(?P<hours>\d+):(?P<minutes>\d+)(?::(?P<seconds>[\d.]+))?)?$"
    )
    days, hours, minutes, seconds = (
        parts[unit].astype(float).fillna(0) for unit in ("days", "hours", "minutes", "seconds")
    )
    clock = (3600 * hours + 60 * minutes + seconds) * np.where(parts["sign"].isna(), 1, -1)
    microseconds = np.round(1e6 * (86_400 * days + clock))
    return microseconds.astype("int64").astype("timedelta64[us]")


def _stray_among_times(cells: pd.Series) -> Doubt | None:
    """Dates or durations with something else among them must not become a category unseen."""
    dates, durations = (
        _matches(cells, f"{_ISO_DATE}|{_SLASHED_DATE}( .*)?"),
        _matches(cells, _DURATION),
    )
    if (dates | durations).mean() < 0.5:
        return None
    if dates.all():
        return _doubt(
            cells, dates, "is a date in a column of several forms; write dates as 2024-01-31"
        )
    usual, kind = (dates, "date") if dates.sum() >= durations.sum() else (durations, "time")
    remedy = "correct it, or name the column in the text option if it holds labels"
    what = f"is not a {kind} like the rest, so the column is left as text; {remedy}"
    return _doubt(cells, ~usual, what)


def _dates(cells: pd.Series, form: str) -> pd.Series:
    """Dates in UTC, and NaT where a cell is none."""
    dates = pd.to_datetime(cells, format=form, errors="coerce", utc=True).dt.tz_localize(None)
    if dates.notna().all():
        return dates

    # Nanoseconds end in 2262, and claims mark an open period with 9999-12-31.
    def far_date(cell: str) -> Any:
        try:
            date = datetime.datetime.strptime(cell, form) if "%" in form else cell
            return pd.Timestamp(date).to_datetime64()
        except ValueError:
            return None

    codes, unread = pd.factorize(cells[dates.isna()])
    values = dates.to_numpy().astype("datetime64[us]")
    values[dates.isna().to_numpy()] = np.array(list(map(far_date, unread)), values.dtype)[codes]
    return pd.Series(values, cells.index)
