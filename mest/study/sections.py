"""What a result has to say in a report. The report lays these out, and knows no estimator."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BALANCE = "Balance and overlap"
COMPLIERS = "Who the compliers are"
SENSITIVITY = "Sensitivity"
_MANY_LEVELS = 8


class Picture(NamedTuple):
    """A figure, which is drawn only if its section is used."""

    description: str  # its caption
    draw: Callable[[], Figure]


class Grid(NamedTuple):
    """A table of text. Each cell is its main text and an aside, and each row starts with a name."""

    header: Sequence[str]
    rows: Sequence[Sequence[tuple[str, str]]]


Part = str | Picture | Grid  # a string is a paragraph
Sections = dict[str, list[Part]]  # by title


def number(value: float, digits: int = 4) -> str:
    """A few significant digits, without an exponent for ordinary sizes."""
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.{digits}g}"


def many_levelled(labels: Iterable[Any]) -> dict[str, list[Any]]:
    """The labels of each category whose levels are too many to show one by one."""
    families: dict[str, list[Any]] = {}
    for label in labels:
        if found := re.fullmatch(r"(.+?)\[.*\]", str(label), re.DOTALL):
            families.setdefault(found[1], []).append(label)
    return {name: own for name, own in families.items() if len(own) > _MANY_LEVELS}
