"""Ignoring or collecting warnings in one thread, though all threads share the filters."""

from __future__ import annotations

import contextlib
import contextvars
import re
import warnings
from collections.abc import Iterator
from typing import Any, Literal

from mest.process.turns import turn

_own_filters = contextvars.ContextVar[tuple[object, ...]]("own_filters", default=())
_record = contextvars.ContextVar[list[warnings.WarningMessage] | None]("record", default=None)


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
