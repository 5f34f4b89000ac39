"""Host arrays that XLA can read where they are."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from mest.process import release_host_arrays

_LARGE = 2**26  # bytes
_ALIGNMENT = 64  # XLA reads host memory in place only at this alignment


def aligned(shape: Sequence[int], dtype: DTypeLike = np.float64) -> np.ndarray:
    """An uninitialised array that the CPU back end can use without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > _LARGE:
        release_host_arrays()
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def aligned_copy(values: np.ndarray, dtype: DTypeLike = np.float64) -> np.ndarray:
    """A private, aligned copy."""
    copy = aligned(values.shape, dtype)
    copy[...] = values
    return copy


def take(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """An aligned copy of some rows."""
    out = aligned((len(positions), *values.shape[1:]), values.dtype)
    return np.take(values, positions, axis=0, out=out, mode="clip")
