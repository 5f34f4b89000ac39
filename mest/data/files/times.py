"""Stata, SAS and SPSS store a date or a duration as a count. Its display format says of what."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from mest.data.files.cells import Doubt

_ORIGINS = {"Stata": "1960-01-01", "SAS": "1960-01-01", "SPSS": "1582-10-14"}
_SECONDS = {"milliseconds": 1e-3, "seconds": 1.0, "days": 86_400.0}
_FIRST, _LAST = np.datetime64("0001-01-01"), np.datetime64("10000-01-01")
_LONGEST = 10_000 * 366 * 86_400.0  # in seconds; no date or duration is as far from its origin

_ISO = "(?:[BE]|IS|ND)8601"
# By package: the formats, what they show, and the unit of the count. The first match holds.
# A "clock" shows only hours and minutes, either of a duration or of a date.
_FORMATS = {
    "Stata": [
        (
            r"%-?t[cC](?:[Hh]{1,2}|MM|mm|SS|ss|s|[aApP]\.?[mM]|!.|[-.,:_+ ])+",
            "clock",
            "milliseconds",
        ),
        (r"%-?t[cC].*", "date", "milliseconds"),
        (r"%-?t?d.*", "date", "days"),
        (r"%-?ty.*", "number", ""),  # the year itself
        (r"%-?t[wmqh].*", "period", ""),
        (r"%-?t.*", "unknown", ""),  # a business calendar is in a file of its own
    ],
    "SAS": [
        (r"TOD|TIMEAMPM|NLTIME|NLTIMAP", "clock", "seconds"),
        (rf"TIME|HHMM|HOUR|MMSS|{_ISO}(?:T[MXZ]|LZ)", "duration", "seconds"),
        (r"DATETIME|DATEAMPM|MDYAMPM|DT(?:DATE|MONYY|WKDATX|WEEKV|YEAR|YYQC)", "date", "seconds"),
        (rf"{_ISO}(?:D[NTXZ]|LX)|NLDATM[A-Z]*|[A-Z]{{3}}DFDT", "date", "seconds"),
        (r"(?:DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPSZ]?|MONYY|YYMON", "date", "days"),
        (r"DATE|DAY|DOWNAME|MONNAME|MONTH|QTRR?|YEAR|JULDAY|JULIAN|PDJUL[GI]", "date", "days"),
        (
            r"(?:WEEK|WORD)DAT[EX]|WEEKDAY|(?:YY)?WEEK[UVW]|NENGO|MINGUO|H(?:EB)?DATE",
            "date",
            "days",
        ),
        (rf"{_ISO}DA|NLDATE[A-Z]*|[A-Z]{{3}}DF(?:D[DEN]|DWN|M[NY]|W[DK]X)", "date", "days"),
        (r".*(?:DATE|TIME|DTM|YY|MMDD|DDMM|HHMM|8601).*", "unknown", ""),  # a user's own, perhaps
    ],
    # WKDAY and MONTH are not here, since they show the plain numbers 1 to 7 and 1 to 12.
    "SPSS": [
        (r"[AEJS]?DATE|QYR|MOYR|WKYR|DATETIME|YMDHMS", "date", "seconds"),
        (r"[DM]?TIME", "duration", "seconds"),
    ],
}
# The months that began just after a leap second.
_LEAP_SECONDS = np.array(
    """1972-07 1973-01 1974-01 1975-01 1976-01 1977-01 1978-01 1979-01 1980-01 1981-07 1982-07
    1983-07 1985-07 1988-01 1990-01 1991-01 1992-07 1993-07 1994-07 1996-01 1997-07 1999-01
    2006-01 2009-01 2012-07 2015-07 2017-01""".split(),
    "datetime64[us]",
)


def as_formatted(counts: pd.Series, package: str, display: str) -> pd.Series | Doubt:
    """A numeric column as the dates or durations that its format shows, if it shows any."""
    name = display if package == "Stata" else re.sub(r"\d*\.?\d*$", "", display.upper())
    found = (meaning for form, *meaning in _FORMATS[package] if re.fullmatch(form, name))
    shows, unit = next(found, ("number", ""))
    if shows == "number":
        return counts
    if shows == "unknown":
        return _left_as_numbers(counts, display, "whose calendar is not in the file")
    if shows == "period":  # as a date it would count days, and a trend would change its unit
        return Doubt(
            f"Column {counts.name!r} has the format {display}, and is left as Stata stores it: "
            "weeks, months, quarters or half-years since 1960. Do not subtract it from a date.",
            unread=False,
        )
    known = counts.dropna()
    times = _times(known.to_numpy(float), shows, unit, np.datetime64(_ORIGINS[package], "us"))
    if times is None:
        return _left_as_numbers(counts, display, "but values outside the years 1 to 9999")
    if display.lstrip("%-").startswith("tC") and times.dtype.kind == "M":
        times = _without_leap_seconds(times)
    return pd.Series(times, known.index).reindex(counts.index)


def _times(counts: np.ndarray, shows: str, unit: str, origin: np.datetime64) -> np.ndarray | None:
    """None if the counts cannot be what their format says."""
    seconds = counts * _SECONDS[unit]
    if (np.abs(seconds) > _LONGEST).any():
        return None
    elapsed = _elapsed(seconds)
    within_a_year = (np.abs(seconds) < 366 * _SECONDS["days"]).all()
    if shows == "duration" or (shows == "clock" and within_a_year):
        return elapsed
    dates = origin + elapsed
    return dates.astype("datetime64[us]") if ((dates >= _FIRST) & (dates <= _LAST)).all() else None


def _elapsed(seconds: np.ndarray) -> np.ndarray:
    """Whole seconds are kept apart, since no float counts the microseconds since 1582."""
    whole = np.floor(seconds)
    fraction = np.round((seconds - whole) * 1e6)
    return (whole.astype(np.int64) * 10**6 + fraction.astype(np.int64)).astype("timedelta64[us]")


def _without_leap_seconds(dates: np.ndarray) -> np.ndarray:
    """Stata's %tC counts leap seconds, which would put its dates up to 27 seconds late."""
    second = np.timedelta64(1, "s")
    as_counted = _LEAP_SECONDS + np.arange(len(_LEAP_SECONDS)) * second
    return dates - np.searchsorted(as_counted, dates, side="right") * second


def _left_as_numbers(counts: pd.Series, display: str, why: str) -> Doubt:
    return Doubt(
        f"Column {counts.name!r} has the format {display}, {why}, so it is left as the stored "
        "numbers. If it holds dates or times, give it a standard format before saving it.",
        unread=False,
    )
