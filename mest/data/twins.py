"""Labels that are one code, but were rounded in two ways and so make two levels."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.errors import warn

_ARITHMETIC = 4 * np.finfo(float).eps  # as between 0.1 + 0.2 and 0.3
_WRITTEN_DIGITS = 11  # a code with more is taken to have got them by rounding


def warn_of_twins(name: Name, labels: Any) -> None:
    """Warn if two of a column's distinct labels differ only by rounding."""
    values = np.asarray(pd.Index(labels, tupleize_cols=False))
    if values.dtype != np.float64 or (values == np.floor(values)).all():
        return
    values = np.sort(values)
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    is_near = (single[:-1] == single[1:]) | (np.diff(values) <= _ARITHMETIC * np.abs(values[1:]))
    for lower, upper in zip(values[:-1][is_near], values[1:][is_near], strict=True):
        if _is_rounded(lower, upper) or _is_rounded(upper, lower):
            warn(
                f"The labels {lower} and {upper} of {name!r} differ only by rounding, as when a "
                "code is float32 in some files and float64 in others, and are taken as two. If "
                "they are one, round that column or store it as text."
            )
            return


def warn_of_twins_in_each(names: tuple[Name, ...], labels: pd.Index) -> None:
    """The same for the labels of one column, or of the interaction of several."""
    if not isinstance(labels, pd.MultiIndex):
        return warn_of_twins(names[0], labels)
    for name, own in zip(names, labels.remove_unused_levels().levels, strict=True):
        warn_of_twins(name, own)


def _is_rounded(copy: float, code: float) -> bool:
    if copy.is_integer() or float(f"{copy:.{_WRITTEN_DIGITS}g}") == copy:
        return False
    return bool(copy == float(np.float32(code)) or abs(copy - code) <= _ARITHMETIC * abs(code))
