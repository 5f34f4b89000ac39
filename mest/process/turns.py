"""Fits in several threads take turns.

Warning filters, the global random streams and BLAS's thread count are shared by all threads, and
pandas and scikit-learn swap the filters without a lock. On a CPU, batched LAPACK calls wait for
the thread pool that they run on, so as many at once as there are cores never return.
"""

from __future__ import annotations

import contextlib
import contextvars
import functools
import threading
import time
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

_PATIENCE = 0.25  # seconds, after which a waiting thread looks at whether the process is idle
_IDLE = 0.1  # of one core

_turns = [threading.Lock()]  # the process's own, and then any that are on loan
_has_turn = contextvars.ContextVar("has_turn", default=False)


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
