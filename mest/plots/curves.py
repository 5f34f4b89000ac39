"""Estimates along an axis, with their intervals."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _draw(
    panel: Axes, table: pd.DataFrame, colour: str, label: str | None, shift: float = 0.0
) -> None:
    """A line with its band where the index is numeric, and separate intervals where it is not."""
    if table.index.dtype.kind in "iufM" and len(table) > 3:
        table = table.sort_index()
        marker = "o" if len(table) <= 12 else None
        panel.plot(
            table.index, table["estimate"], color=colour, label=label, marker=marker, markersize=4
        )
        panel.fill_between(
            table.index, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0
        )
        return
    places = np.arange(len(table))
    panel.vlines(places + shift, table["lower"], table["upper"], color=colour)
    panel.scatter(places + shift, table["estimate"], color=colour, label=label)
    panel.set_xticks(places, [style.text(value, 14) for value in table.index])
    panel.set_xlim(-0.6, len(table) - 0.4)


def curves(
    tables: Mapping[str, pd.DataFrame],
    x: Name,
    y: str,
    title: Name = None,
    colours: Sequence[str] | None = None,
    mark: tuple[float, str] | None = None,
    note: str = "",
) -> Figure:
    """Estimates with intervals against their index, a colour for each table."""
    figure, (panel,) = style.panels()
    for number, (name, table) in enumerate(tables.items()):
        colour = colours[number] if colours else style.colour(number)
        _draw(panel, table, colour, style.text(name), 0.15 * (number - (len(tables) - 1) / 2))
    style.zero_line(panel.axhline)
    panel.set(xlabel=style.text(x, 70), ylabel=style.text(y, 45))
    panel.set_title(style.text(note, 70), fontsize=10, color=style.GREY)
    if mark is not None:
        panel.axvline(mark[0], color=style.colour(1), linestyle="--", label=mark[1])
    if len(tables) > 1 or mark is not None:
        style.legend_above(figure, panel, title)
    return figure
