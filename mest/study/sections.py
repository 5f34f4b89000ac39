"""What a result has to say in a report. The report lays these out, and knows no estimator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BALANCE = "Balance and overlap"
COMPLIERS = "Who the compliers are"
SENSITIVITY = "Sensitivity"


class Picture(NamedTuple):
    """A figure, which is drawn only if its section is used."""

    description: str
    draw: Callable[[], Figure]


class Grid(NamedTuple):
    """A table of text. Each cell is its main text and an aside, and each row starts with a name."""

    header: Sequence[str]
    rows: Sequence[Sequence[tuple[str, str]]]


Part = str | Picture | Grid  # a string is a paragraph
Sections = dict[str, list[Part]]  # by title


def number(value: float) -> str:
    """Four significant digits, without an exponent for ordinary sizes."""
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
