"""Estimates with their intervals, one to a row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from mest.errors import InputError
from mest.plots import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_rows(
    panel: Axes, table: pd.DataFrame, labels: Sequence[str], colours: Sequence[str]
) -> None:
    """A point and an interval for each row of a summary, from the top down."""
    places = range(len(table))
    panel.hlines(places, table["lower"], table["upper"], colors=colours, linewidth=1.8)
    panel.scatter(table["estimate"], places, c=list(colours), zorder=3, s=30)
    panel.set_yticks(places, labels)
    panel.set_ylim(len(table) - 0.4, -0.6)
    panel.tick_params(axis="y", length=0)


def forest(results: Mapping[str, Any] | Sequence[Any], level: float = 0.95) -> Figure:
    """A forest plot of several results: a dict by name, or a list of `mest.iv` results.

    Examples:
        >>> data = mest.datasets.matching_weights(500)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> figure = mest.plots.forest({"Wald": mest.iv.tsls(data, **roles)})
    """
    if isinstance(results, Mapping):
        named = list(results.items())
    else:
        named = [(getattr(r, "method", f"Result {i + 1}"), r) for i, r in enumerate(results)]
    if not named:
        raise InputError("forest needs at least one result.")
    tables = [result.summary(level) for _, result in named]
    labels = [
        style.text(name if len(table) == 1 else (name, label))
        for (name, _), table in zip(named, tables, strict=True)
        for label in table.index
    ]
    table = pd.concat(tables)
    figure, (panel,) = style.panels(size=(8.0, 0.9 + 0.42 * len(table)))
    draw_rows(panel, table, labels, [style.colour(0)] * len(table))
    style.zero_line(panel.axvline)
    panel.set_xlabel(f"Estimate and {100 * level:g}% interval")
    numbers = panel.secondary_yaxis("right")
    printed = [f"{r.estimate:.3g}  ({r.lower:.3g}, {r.upper:.3g})" for r in table.itertuples()]
    numbers.set_yticks(range(len(table)), printed)
    numbers.tick_params(length=0)
    numbers.spines["right"].set_visible(False)
    return figure
