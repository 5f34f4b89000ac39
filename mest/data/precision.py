"""How finely a column was stored, which is told from its values; and so what is at a threshold.

Its type would not tell: Stata's floats arrive as float64, and a user may have converted them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

SINGLE, DOUBLE = 2.0**-24, 2.0**-53  # the relative rounding of a float32, and of a float64

# Years, counts and halves fit in a float32 with bits to spare. A rounded number uses them all.
_SPARE_BITS = 4
_LEAST_SLACK = 1e-14  # relative: text keeps 15 digits, and arithmetic loses a few bits
_SINGLE_DIGITS = 6, 7  # of a decimal that a float32 gives back: always, and nearly always


def signs_of_rounding(values: np.ndarray) -> np.ndarray:
    """How many values no float32 can hold, and how many fill one. The counts add over batches."""
    values = values[np.isfinite(values)]
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    is_exact_integer = (values == np.floor(values)) & (np.abs(values) <= 1 / SINGLE)
    is_full = single.view(np.uint32) % 2**_SPARE_BITS != 0
    return np.array([(single != values).sum(), (is_full & ~is_exact_integer).sum()], float)


def precision_from(signs: np.ndarray) -> float:
    """A column's relative rounding, from its `signs_of_rounding`."""
    too_fine, full = signs
    return SINGLE if full and not too_fine else DOUBLE


def stored_precision(values: np.ndarray) -> float:
    """The relative rounding of a column of float64 that may once have been float32."""
    return precision_from(signs_of_rounding(values))


def slack(precision: float, size: float | np.ndarray) -> Any:
    """How far rounding may have moved a value of some size, in storing it and in one operation.

    This is the rule for every threshold that a user names: a value within its slack is at it.
    """
    return max(2 * precision, _LEAST_SLACK) * np.abs(size)


def is_at(values: Any, threshold: Any) -> Any:
    """Whether values are at a threshold, each by its own precision, so that a psi can ask too.

    `threshold` may be an array.
    """
    threshold = np.asarray(threshold, float)
    finite = np.where(np.isfinite(threshold), threshold, 0.0)
    found = abs(values - threshold) <= slack(DOUBLE, finite)
    with np.errstate(over="ignore"):
        single = finite.astype(np.float32)
    for stored in np.nextafter(single, -np.inf), single, np.nextafter(single, np.inf):
        is_near = np.abs(stored - finite) <= slack(SINGLE, finite)
        for form in stored.astype(float), stored.astype(str).astype(float):  # as text has it
            found = found | (is_near & ~_is_meant(form) & (values == form))
    return found


def _is_meant(values: np.ndarray) -> np.ndarray:
    """Whether each is too plain to have been rounded, as are 6.5 and the date 20200102."""
    is_short = np.char.mod("%.5g", values).astype(float) == values
    return np.asarray(is_short | (values == np.round(values)))


def snapped(values: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """The values, with each that is at one of the thresholds put exactly on it."""
    for threshold in thresholds:
        values = np.where(is_at(values, threshold), threshold, values)
    return values


def as_written(values: Any) -> np.ndarray:
    """The short decimals that some float32 were stored for, such as 0.3 for 0.30000001192."""
    values = np.asarray(values, float)
    with np.errstate(all="ignore"):  # zero has no leading digit, and stays as it is
        leading, written = np.floor(np.log10(np.abs(values))), values
        for digits in reversed(_SINGLE_DIGITS):
            power = 10.0 ** (digits - 1 - leading)
            decimal = np.round(values * power) / power
            is_its_float32 = (decimal.astype(np.float32) == values) & (power > 1)
            written = np.where(is_its_float32, decimal, written)
    return np.asarray(written)
