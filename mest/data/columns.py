"""Every column is read as numbers (a float array) or as labels (a pandas Series)."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from mest.errors import InputError, listing

Column = Any  # np.ndarray of float64, or pd.Series

_NUMBER_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_DATE_KINDS = {"date", "datetime", "datetime64"}
_BINARY_WORDS = {"0": 0, "no": 0, "n": 0, "false": 0, "1": 1, "yes": 1, "y": 1, "true": 1}
_DAY = pd.Timedelta(days=1).as_unit("s")


class NotBinaryError(InputError):
    """A column has more than two values, so another kind of estimator is needed."""


def as_stored(values: Any) -> Any:
    """A column of any supported library as a NumPy array or a pandas Series."""
    if hasattr(values, "to_pandas"):
        values = values.to_pandas()
    if isinstance(values, pd.Series):
        return values
    if isinstance(values, pd.api.extensions.ExtensionArray | pd.Index):
        return pd.Series(values)
    if isinstance(values, pd.DataFrame):
        return values.to_numpy(dtype=float, na_value=np.nan)
    if np.ma.isMaskedArray(values):
        return np.ma.filled(values.astype(float), np.nan)
    array = np.asarray(values)
    return pd.Series(values) if array.ndim == 1 and array.dtype.kind not in "biuf" else array


def normalise(name: Any, values: Any) -> Column:
    """Numbers for anything numeric, with dates as days since 1970; otherwise labels."""
    if isinstance(values, np.ndarray):
        if values.dtype.kind not in "biuf":
            raise InputError(f"Column {name!r} must hold real numbers; it holds {values.dtype}.")
        return values.astype(np.float64, copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values
    kind = values.dtype.kind
    inferred = pd.api.types.infer_dtype(values, skipna=True) if kind == "O" else None
    if kind == "c":
        raise InputError(f"Column {name!r} holds complex numbers; split it into two real columns.")
    if isinstance(values.dtype, pd.PeriodDtype):
        values, kind = values.dt.to_timestamp(), "M"
    if kind == "M" or inferred in _DATE_KINDS:
        times = pd.to_datetime(values.astype(object) if _is_arrow(values) else values, utc=True)
        values = (times - pd.Timestamp(0, tz="UTC").as_unit("s")) / _DAY
    elif kind == "m" or inferred == "timedelta":
        values = pd.to_timedelta(values.astype(object) if _is_arrow(values) else values) / _DAY
    elif kind not in "biuf" and inferred not in _NUMBER_KINDS:
        return values
    if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
        return values.to_numpy(dtype=np.float64)
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def _is_arrow(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.ArrowDtype)


def is_numeric(column: Column) -> bool:
    """Whether a normalised column holds numbers."""
    return isinstance(column, np.ndarray)


def numbers(name: Any, column: Column) -> np.ndarray:
    """A column that must be numeric. Labels pass only if they are numbers or plainly yes and no."""
    if is_numeric(column):
        return column
    codes, levels = pd.factorize(column)
    meanings = [_meaning(level) for level in levels]
    if None in meanings:
        unreadable = [level for level, m in zip(levels, meanings, strict=True) if m is None]
        raise InputError(
            f"Column {name!r} must be numeric, but holds the text {listing(unreadable, 3)}. "
            "Convert it with pandas.to_numeric, or recode it as 0 and 1."
        )
    return np.array([*meanings, np.nan], float)[codes]


def _meaning(level: Any) -> float | None:
    if isinstance(level, str):
        return _BINARY_WORDS.get(level.strip().lower())
    return float(level) if isinstance(level, int | float | np.number | np.bool_) else None


def check_binary(role: str, name: Any, levels: Iterable[Any] | None) -> None:
    """Refuse a coding in which it is not obvious which level is 1. `None` is many levels."""
    found = None if levels is None else list(levels)
    if found is not None and all(_meaning(level) in (0, 1) for level in found):
        return
    if found is not None and len(found) <= 2:
        raise InputError(
            f"The {role} {name!r} is coded {listing(found)}, and mest will not guess which level "
            f"means yes. Choose it yourself, as in data[{name!r}] == {found[-1]!r}, or recode the "
            "column as 0/1, True/False or yes/no."
        )
    count = "many values" if found is None else f"{len(found)} values ({listing(found, 5)})"
    raise NotBinaryError(
        f"The {role} {name!r} must be binary, but takes {count}. Recode it as 0/1, or use "
        "mest.iv.tsls, which takes any numeric treatment and instrument."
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
