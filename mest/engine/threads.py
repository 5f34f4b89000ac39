"""Independent pieces of work, side by side on the host's cores."""

from __future__ import annotations

import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")


@functools.cache
def workers() -> ThreadPoolExecutor:
    """A thread for each core, kept between passes. What they are given must not wait for them."""
    return ThreadPoolExecutor(os.cpu_count(), "mest")


def side_by_side(work: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """`work` on each item, in threads. It helps where NumPy or XLA does nearly all of the work."""
    quiet = np.errstate(**np.geterr())  # which a new thread would not inherit
    return list(workers().map(quiet(work), items))


@functools.cache
def _thread_pools(with_scipys: bool) -> ThreadpoolController:
    """Finding them is slow, so it is done again only when SciPy has brought a BLAS of its own."""
    return ThreadpoolController()


def load_scipy_blas() -> None:
    """Call this before `quiet_blas` if SciPy's is to be used, so that the limit covers it too."""
    importlib.import_module("scipy.linalg")


class _QuietBlas(ContextDecorator):
    """The limit is the whole process's, so the first thread in sets it and the last lifts it."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                pools = _thread_pools("scipy.linalg" in sys.modules)
                self._limit = pools.limit(limits=1, user_api="blas")
            self._holders += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limit.restore_original_limits()


_quiet_blas = _QuietBlas()


def quiet_blas() -> _QuietBlas:
    """Keep NumPy to one thread: its idle threads spin, and take cores from XLA's next pass."""
    return _quiet_blas
