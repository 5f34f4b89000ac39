"""Every column is read as numbers (a float array) or as labels (a pandas Series)."""

from __future__ import annotations

import datetime
import functools
import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.data.arrow import from_arrow
from mest.errors import InputError, listing

Column = Any  # np.ndarray of float64, or pd.Series

# By NumPy's letter for a type, or by what pandas infers of objects.
_KINDS = {
    **dict.fromkeys(["b", "boolean"], "bool"),
    **dict.fromkeys(["i", "u", "integer"], "integer"),
    **dict.fromkeys(["f", "floating", "mixed-integer-float", "decimal", "empty"], "number"),
    **dict.fromkeys(["M", "date", "datetime", "datetime64", "period"], "date"),
    **dict.fromkeys(["m", "time", "timedelta", "timedelta64"], "time"),
}
_BINARY_WORDS = {"0": 0, "no": 0, "n": 0, "false": 0, "1": 1, "yes": 1, "y": 1, "true": 1}
_USE_TSLS = ", or use mest.iv.tsls, which takes any numeric treatment and instrument"
_EPOCH = np.datetime64("1970-01-01")
_MICROSECONDS_A_DAY = 86_400e6
LARGEST_EXACT = 2**53  # beyond this, a float cannot tell one integer from the next


class NotBinaryError(InputError):
    """A column has more than two values, so another kind of estimator is needed."""


def as_stored(values: Any) -> np.ndarray | pd.Series:
    """A column of any supported library as a NumPy array or a pandas Series."""
    if hasattr(values, "to_arrow"):  # polars
        wide = "Int128" in str(getattr(values, "dtype", ""))  # which Arrow lacks
        values = values.to_list() if wide else values.to_arrow()
    if type(values).__module__.startswith("pyarrow") and hasattr(values, "null_count"):
        return from_arrow(values)
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values)
    if isinstance(values, pd.DataFrame):
        return values.to_numpy(dtype=float, na_value=np.nan)
    if np.ma.isMaskedArray(values):
        if values.ndim == 1 and values.dtype.kind != "f":
            return pd.Series(values.data).convert_dtypes().mask(np.ma.getmaskarray(values))
        return np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    if array.ndim != 1:
        return array
    if isinstance(values, list | tuple) and array.dtype.kind not in "biuMm":
        # NumPy would round integers beside a NaN, and write a NaN beside text as "nan".
        rounded = array.dtype.kind == "f" and (np.abs(array) > LARGEST_EXACT).any()
        return pd.Series(values, dtype=object) if rounded or array.dtype.kind != "f" else array
    return array if array.dtype.kind in "biuf" else pd.Series(values)


def kind_of(values: np.ndarray | pd.Series) -> str:
    """`"bool"`, `"integer"`, `"number"`, `"date"`, `"time"`, `"category"` or `"text"`."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(values.dtype, pd.PeriodDtype):
        return "date"
    if values.dtype.kind == "O":
        return _KINDS.get(pd.api.types.infer_dtype(values, skipna=True), "text")
    return _KINDS.get(values.dtype.kind, "text")


def normalise(name: Name, values: np.ndarray | pd.Series) -> Column:
    """Numbers for anything numeric, with dates and times in days; otherwise labels."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind not in "biuf":
            raise InputError(f"Column {name!r} must hold real numbers; it holds {values.dtype}.")
        return values.astype(np.float64, copy=False)
    if values.dtype.kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers; split it into two real columns.")
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy(dtype=np.float64)
    kind = kind_of(values)
    if kind == "text":
        _refuse_collections(name, values)
    if kind in ("category", "text"):
        return values
    if kind in ("date", "time"):
        return _in_days(values)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def _refuse_collections(name: Name, values: pd.Series) -> None:
    """Lists, arrays and dicts can be neither numbers nor labels."""
    if isinstance(values.dtype, pd.StringDtype) or pd.api.types.infer_dtype(values) == "string":
        return
    try:
        set(values.to_numpy(object))
    except TypeError:
        raise InputError(
            f"Column {name!r} holds lists or records, but each row needs one number or label. "
            "Make a column of each part that is wanted, or join the parts into text."
        ) from None


def _in_days(values: pd.Series) -> np.ndarray:
    """Days since 1970, or since midnight. Never by way of nanoseconds, which end in 2262."""
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert(None)
    if not isinstance(values.dtype, np.dtype) or values.dtype.kind == "O":
        codes, found = pd.factorize(values)
        return np.array([*map(days_of, found), np.nan])[codes]
    times = values.to_numpy()
    return (times - _EPOCH if times.dtype.kind == "M" else times) / np.timedelta64(1, "D")


def days_of(value: Any) -> float:
    """One date, length of time or time of day, in days."""
    if isinstance(value, pd.Period):
        value = np.datetime64(value.asfreq("s", "start").ordinal, "s")
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value.replace(tzinfo=None))
        value -= datetime.datetime.min
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if not isinstance(value, np.timedelta64):
        value = pd.Timestamp(value).to_datetime64() - _EPOCH
    return float(value / np.timedelta64(1, "D"))


def restore(values: np.ndarray, kind: str) -> pd.Series:
    """Numbers with none missing, back in the kind of column that `normalise` took them from."""
    if kind in ("date", "time"):
        times = np.round(values * _MICROSECONDS_A_DAY).astype(np.int64).astype("timedelta64[us]")
        return pd.Series(_EPOCH + times if kind == "date" else times)
    if kind == "bool":
        return pd.Series(values != 0)
    whole = kind == "integer" and (values % 1 == 0).all() and (np.abs(values) < 2**63).all()
    return pd.Series(values.astype(np.int64) if whole else values)


def has_long_integers(values: np.ndarray | pd.Series) -> bool:
    """Whether a column as stored holds integers that a float would round."""
    if values.dtype.kind == "f" or kind_of(values) not in ("integer", "number"):
        return False
    sizes = np.abs(normalise("", values))
    return bool((sizes >= LARGEST_EXACT).any() and np.isfinite(sizes[sizes > 0]).all())


def is_numeric(column: Column) -> bool:
    """Whether a normalised column holds numbers."""
    return isinstance(column, np.ndarray)


def numbers(name: Name, column: Column) -> np.ndarray:
    """A column that must be numeric. Labels pass only if they are numbers or plainly yes and no."""
    if is_numeric(column):
        return column
    codes, levels = pd.factorize(column)
    meanings = [_meaning(level) for level in levels]
    if None in meanings:
        unreadable = [level for level, m in zip(levels, meanings, strict=True) if m is None]
        raise InputError(
            f"Column {name!r} must be numeric, but holds the text {listing(unreadable, 3)}. "
            "Convert it with pandas.to_numeric or pandas.to_datetime, or recode it as 0 and 1."
        )
    return np.array([*meanings, np.nan], float)[codes]


def _meaning(level: Any) -> float | None:
    if isinstance(level, str):
        return _BINARY_WORDS.get(level.strip().lower())
    return float(level) if isinstance(level, int | float | np.number | np.bool_) else None


def reads_as_binary(levels: Iterable[Any] | None) -> bool:
    """Whether every level plainly means 0 or 1. `None` is many levels."""
    return levels is not None and all(_meaning(level) in (0, 1) for level in levels)


def check_binary(
    role: str, name: Name, levels: Iterable[Any] | None, remedy: str = _USE_TSLS
) -> None:
    """Refuse a coding in which it is not obvious which level is 1. `None` is many levels."""
    found = None if levels is None else list(levels)
    if reads_as_binary(found):
        return
    if found is not None and len(found) <= 2:
        raise InputError(
            f"The {role} {name!r} is coded {listing(found)}, and mest will not guess which level "
            f"means yes. Choose it yourself, as in data[{name!r}] == {found[-1]!r}, or recode the "
            "column as 0/1, True/False or yes/no."
        )
    if role == "treatment" and remedy:
        remedy += ". weighted_late and dr_late also take a numeric treatment, with dose=True"
    count = "many values" if found is None else f"{len(found)} values ({listing(found, 5)})"
    raise NotBinaryError(
        f"The {role} {name!r} must be binary, but takes {count}. Recode it as 0/1{remedy}."
    )


def absent(column: Any) -> np.ndarray | None:
    """Which rows are missing, or None if none is."""
    if not is_numeric(column):
        mask = column.isna().to_numpy()
    elif column.dtype.kind != "f" or all_finite(column):
        return None
    else:
        mask = np.isnan(column).reshape(len(column), -1).any(axis=1)
    return mask if mask.any() else None


def all_finite(values: np.ndarray) -> bool:
    """Whether no entry is NaN or infinite. A sum tells, without a mask the size of the data."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(values.sum()) or np.isfinite(values).all())


def told_apart(names: Iterable[str]) -> list[str]:
    """Printed names, with " (2)" and so on after one that repeats, as the levels 1 and "1" do."""
    names = list(names)
    taken, found = set(names), dict[str, None]()
    for name in names:
        if name in found:
            numbered = (f"{name} ({count})" for count in itertools.count(2))
            taken.add(name := next(new for new in numbered if new not in taken))
        found[name] = None
    return list(found)


def as_index(labels: Iterable[Name]) -> pd.Index:
    """An index of labels. One of strings is kept, as making it is a fair part of a small fit."""
    listed = tuple(labels)
    if all(type(label) is str for label in listed):
        return _index_of_strings(listed).copy()
    return pd.Index(list(listed))


@functools.lru_cache(256)
def _index_of_strings(labels: tuple[str, ...]) -> pd.Index:
    return pd.Index(list(labels))
