"""Independent pieces of work, side by side on the host's cores."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")


def side_by_side(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`work` on each item, in threads. It helps where NumPy or XLA does nearly all of the work."""
    quiet = np.errstate(**np.geterr())  # which a new thread would not inherit
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        return list(pool.map(quiet(work), items))
