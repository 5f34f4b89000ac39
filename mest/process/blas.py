"""The number of threads that NumPy's and SciPy's BLAS may use."""

from __future__ import annotations

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

from mest.process.turns import turn


@functools.cache
def _thread_pools(with_scipys: bool) -> Any:
    """Finding them is slow, so it is done again only when SciPy has brought a BLAS of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The first to enter sets the limit, and the last to leave lifts it."""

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


_blas_limit = _BlasLimit()


@contextlib.contextmanager
def quiet_blas() -> Iterator[None]:
    """Keep NumPy to one thread: its idle threads spin, and take cores from XLA's next pass."""
    with turn(), _blas_limit:
        yield


def load_scipy_blas() -> None:
    """Call this before `quiet_blas` if SciPy's is to be used, so that the limit covers it too."""
    importlib.import_module("scipy.linalg")
