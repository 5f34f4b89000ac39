"""What belongs to the whole process, and how mest borrows it.

Warning filters, the global random streams and BLAS's thread count are shared by all threads, and
pandas and scikit-learn swap the filters without a lock. On a CPU, batched LAPACK calls wait for
the thread pool that they run on, so as many at once as there are cores never return. Therefore
fits take turns, and each puts back what it borrowed before its turn ends.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import importlib
import random
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, Literal, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_PATIENCE = 0.25  # seconds, after which a waiting thread looks at whether the process is idle
_IDLE = 0.1  # of one core

_turns = [threading.Lock()]  # the process's own, and then any that are on loan
_has_turn = contextvars.ContextVar("has_turn", default=False)
_own_filters = contextvars.ContextVar[tuple[object, ...]]("own_filters", default=())
_record = contextvars.ContextVar[list[warnings.WarningMessage] | None]("record", default=None)


def in_turn(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function wait until no other thread is fitting."""

    @functools.wraps(function)
    def waiting(*args: P.args, **kwargs: P.kwargs) -> R:
        with turn():
            return function(*args, **kwargs)

    return waiting


@contextlib.contextmanager
def turn() -> Iterator[None]:
    """Within this no other thread is fitting. A thread that it starts needs `sharing_turn`."""
    if _has_turn.get():
        yield
        return
    lock = _wait_for_turn()
    try:
        _has_turn.set(True)
        yield
    finally:
        _has_turn.set(False)
        lock.release()


def _wait_for_turn() -> threading.Lock:
    lock = _turns[0]
    while True:
        worked = time.process_time()
        if lock.acquire(timeout=_PATIENCE):
            if lock in _turns:
                return lock
            lock.release()  # a loan that has ended
        is_idle = time.process_time() - worked < _IDLE * _PATIENCE
        lock = _turns[-1 if is_idle else 0]


@contextlib.contextmanager
def lending_turn() -> Iterator[None]:
    """Around a user's code, which may wait for fits in other threads. They run while it is idle."""
    loan = threading.Lock()
    _turns.append(loan)
    try:
        yield
    finally:
        with loan:
            _turns.remove(loan)


def sharing_turn(work: Callable[P, R]) -> Callable[P, R]:
    """Work for one of mest's own threads, which has its caller's turn and warning filters."""
    context = contextvars.copy_context()
    context.run(_has_turn.set, True)
    return lambda *args, **kwargs: context.copy().run(work, *args, **kwargs)


class _InThisThread:
    """A filter's pattern that matches nothing in other threads."""

    def __init__(self, pattern: str) -> None:
        self.pattern = pattern

    def match(self, message: str) -> bool:
        return self in _own_filters.get() and bool(re.match(self.pattern, message))

    def __reduce__(self) -> tuple[Any, ...]:  # scikit-learn sends the filters to its workers
        return re.compile, (self.pattern,)


@contextlib.contextmanager
def filtering(
    action: Literal["ignore", "error", "always"],
    category: type[Warning] = Warning,
    message: str = "",
) -> Iterator[None]:
    """A warning filter for this thread alone. Use it in place of `warnings.catch_warnings`."""
    pattern = _InThisThread(message)
    entry = action, pattern, category, None, 0
    with turn():
        filters: Any = warnings.filters
        filters.insert(0, entry)
        with warnings.catch_warnings():  # which makes Python forget what it has shown once
            pass
    token = _own_filters.set((*_own_filters.get(), pattern))
    try:
        yield
    finally:
        _own_filters.reset(token)
        with turn():
            current: Any = warnings.filters  # which may by now be a copy
            for each in filters, current:
                with contextlib.suppress(ValueError):
                    each.remove(entry)


class _Recorder:
    """A `warnings.showwarning` that keeps a recording thread's warnings, and shows the rest."""

    def __init__(self) -> None:
        self.show, self.holders = warnings.showwarning, 0

    def __call__(self, *warning: Any, **rest: Any) -> None:
        if (record := _record.get()) is None:
            self.show(*warning, **rest)
        else:
            record.append(warnings.WarningMessage(*warning, **rest))


@contextlib.contextmanager
def recording(always: type[Warning]) -> Iterator[list[warnings.WarningMessage]]:
    """Collect this thread's warnings in place of showing them. No filter stops those `always`."""
    with turn():
        current = warnings.showwarning
        recorder = current if isinstance(current, _Recorder) else _Recorder()
        recorder.holders += 1
        warnings.showwarning = recorder
    record: list[warnings.WarningMessage] = []
    token = _record.set(record)
    try:
        with filtering("always", always):
            yield record
    finally:
        _record.reset(token)
        with turn():
            recorder.holders -= 1
            if not recorder.holders and warnings.showwarning is recorder:
                warnings.showwarning = recorder.show


@contextlib.contextmanager
def restoring_filters() -> Iterator[None]:
    """Around a library whose own threads may leave the warning filters in disorder."""
    with turn(), warnings.catch_warnings():
        yield


@contextlib.contextmanager
def global_seed(seed: int | None) -> Iterator[None]:
    """Seed NumPy's and Python's global streams, and put the user's back after."""
    import numpy as np

    with turn():
        numpys, pythons = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpys)  # noqa: NPY002
            random.setstate(pythons)


def imported(name: str) -> ModuleType:
    """A module, with NumPy's global stream as it was. JAX draws on it when first imported."""
    if "jax" in sys.modules or "numpy.random" not in sys.modules:
        return importlib.import_module(name)
    with global_seed(None):
        return importlib.import_module(name)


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
