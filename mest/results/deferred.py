"""The parts of a result that need rows: those computed on demand, and those that no pickle has."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field
from typing import Any, Generic, TypeVar

from mest.engine.passes.blocks import release_device
from mest.errors import InputError, MestError
from mest.process import in_turn
from mest.storage import Stored

T = TypeVar("T")


class Deferred(Stored, Generic[T]):
    """Call it for the value. Pickling computes the value, so the copy needs no rows."""

    def __init__(self, compute: Callable[[], T]) -> None:
        self._compute: Callable[[], T] | None = compute
        self._outcome: T | MestError

    @in_turn
    def _resolved(self) -> T | MestError:
        if self._compute is not None:
            try:
                self._outcome = self._compute()
            except MestError as error:
                self._outcome = error
            self._compute = None
            release_device()
        return self._outcome

    def __call__(self) -> T:
        outcome = self._resolved()
        if isinstance(outcome, MestError):
            raise outcome
        return outcome

    def __getstate__(self) -> dict[str, Any]:
        return {"_compute": None, "_outcome": self._resolved()}


def needs_rows() -> Any:
    """A field that holds rows or code. A pickle leaves it out, and it comes back as None."""
    return field(default=None, metadata={"pickled": False})


def available(value: Any, what: str) -> Any:
    """The value of a `needs_rows` field, if it is there."""
    if value is None:
        raise InputError(
            f"{what} needs the one fit to rows that lies behind this result, and there is none: a "
            "pickle holds no rows, nor does a result that was given as numbers or that combines "
            "several fits. Fit the model again, or use the result's .fit."
        )
    return value
