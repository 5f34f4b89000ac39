"""Independent pieces of work, side by side on the host's cores."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from mest.process import sharing_turn

T = TypeVar("T")
R = TypeVar("R")


@functools.cache
def workers() -> ThreadPoolExecutor:
    """A thread for each core, kept between passes. What they are given must not wait for them."""
    return ThreadPoolExecutor(os.cpu_count(), "mest")


def side_by_side(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`work` on each item, in threads. It helps where NumPy or XLA does nearly all of the work."""
    quiet = np.errstate(**np.geterr())  # which a new thread would not inherit
    return list(workers().map(sharing_turn(quiet(work)), items))
