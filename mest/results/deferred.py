"""A part of a result that is computed only if it is asked for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

from mest.errors import MestError
from mest.storage import Stored

T = TypeVar("T")


class Deferred(Stored, Generic[T]):
    """Call it for the value. Pickling computes the value, so the copy needs no rows."""

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute
        self._outcome: T | MestError

    def _resolved(self) -> T | MestError:
        if self._compute is not None:
            try:
                self._outcome = self._compute()
            except MestError as error:
                self._outcome = error
            self._compute = None
        return self._outcome

    def __call__(self) -> T:
        outcome = self._resolved()
        if isinstance(outcome, MestError):
            raise outcome
        return outcome

    def __getstate__(self) -> dict[str, Any]:
        return {"_compute": None, "_outcome": self._resolved()}
