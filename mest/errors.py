"""The errors and warnings that mest raises."""

from __future__ import annotations

import difflib
import os
import re
import sys
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from numbers import Integral, Real
from typing import Any, TypeVar

from mest.process import turn

E = TypeVar("E", bound=Exception)


class MestError(Exception):
    """The base of every error that mest raises."""


class InputError(MestError, ValueError):
    """The data, an option or the estimating function cannot be used as given."""


class ConvergenceError(MestError):
    """The estimating equations have no root that the solver could reach."""


class IdentificationError(MestError):
    """The estimating equations do not determine every parameter."""


class MestWarning(UserWarning):
    """A result was produced, but something about it needs attention."""


def about(error: E, parameters: Sequence[str]) -> E:
    """An error with the labels of the parameters that it is about, for `at_fault` to give back."""
    vars(error)["parameters"] = list(parameters)
    return error


def at_fault(error: Exception) -> list[str]:
    """The labels of the parameters that a solver's error is about, if it knows them."""
    return list(vars(error).get("parameters", ()))


def warn(message: str) -> None:
    """Warn, pointing at the first line outside mest."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    with turn():  # a library in another thread's fit may be ignoring all warnings
        warnings.warn(message, MestWarning, stacklevel=level)


def listing(names: Iterable[Any], most: int = 8) -> str:
    """Quote the first few names for a message. A run of dummies is given as one, and last."""
    names = list(names)
    families = Counter(map(_family, names)) if len(names) > most else Counter[str]()
    large = {family: count for family, count in families.items() if count > 3}
    quoted = [repr(name) for name in names if _family(name) not in large]
    quoted += [f"{family!r} ({count} of them)" for family, count in large.items()]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def _family(name: Any) -> str:
    """A name without the part that tells one dummy from the next."""
    if not isinstance(name, str):
        return str(name)
    for level in r"(?<=\[T\.)[^][]*(?=\])", r"(?<=\[)[^][]*(?=\]\])", r"\d[\d.]*", r"(?<=_)[^_\]]+":
        family, found = re.subn(level, "*", str(name))
        if found:
            return family
    return str(name)


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence offering the nearest known name, or else listing them."""
    by_lower = {str(other).lower(): other for other in known}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"The choices are {listing(by_lower.values(), 12)}."


def check_choice(option: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not among an option's choices."""
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        raise InputError(f"{option}={value!r} is not recognised. {suggestion(value, choices)}")


def check_count(option: str, value: Any, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{option} must be a whole number of at least {least}; got {value!r}.")


def check_between(option: str, value: Any, low: float, high: float) -> None:
    """Refuse anything but a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        raise InputError(f"{option} must be a number between {low} and {high}; got {value!r}.")
