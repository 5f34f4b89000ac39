"""Options that are values of a column of dates, such as a cutoff."""

from __future__ import annotations

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.data.columns import days_of, kind_of, restore
from mest.errors import InputError

_MOMENT = datetime.date | datetime.time | np.datetime64 | pd.Period
_LENGTH = datetime.timedelta | np.timedelta64


def as_number(name: Name, column: pd.Series, value: Any, option: str, is_length: bool) -> Any:
    """A date, a time or a length of time in days. Anything else is left for the caller to judge."""
    if not isinstance(value, str | _MOMENT | _LENGTH):
        return value
    if kind_of(column) not in ("date", "time"):
        raise InputError(
            f"{option}={value!r} is not a number, which suits only a column of dates or times, and "
            f"{name!r} holds none. Convert it with pandas.to_datetime."
        )
    if is_length and isinstance(value, _MOMENT):
        raise InputError(f"{option} must be a length of time, such as pandas.Timedelta(days=180).")
    if isinstance(value, str) and re.match(r"\s*\d\d?[-/.]\d\d?[-/.]", value):
        raise InputError(f"{option}={value!r} may have its day or month first; write 2024-01-31.")
    try:
        if is_length or kind_of(column) == "time":
            if isinstance(value, str) and value.strip().isdigit():
                raise ValueError("it has no unit")
            return days_of(pd.Timedelta(value) if isinstance(value, str) else value)
        moment = pd.Timestamp(value.start_time if isinstance(value, pd.Period) else value)
        zone = _zone(column)
        return days_of(moment if moment.tz or zone is None else moment.tz_localize(zone))
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot read {option}={value!r}: {error}.") from error


def as_text(column: pd.Series, value: float) -> str:
    """A value of a column as the user knows it."""
    if kind_of(column) != "date":
        return f"{value:g}"
    moment = restore(np.array([value]), "date")[0].round("s").tz_localize("UTC")
    local = moment.tz_convert(_zone(column) or "UTC").tz_localize(None)
    return str(local).removesuffix(" 00:00:00")


def _zone(column: pd.Series) -> Any:
    return getattr(column.dt, "tz", None) if column.dtype.kind == "M" else None
