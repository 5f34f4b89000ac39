"""How finely a column was stored, which is told from its values.

Its type would not tell: Stata's floats arrive as float64, and a user may have converted them.
"""

from __future__ import annotations

import numpy as np

SINGLE, DOUBLE = 2.0**-24, 2.0**-53  # the relative rounding of a float32, and of a float64

# Years, counts and halves fit in a float32 with bits to spare. A rounded number uses them all.
_SPARE_BITS = 4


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
