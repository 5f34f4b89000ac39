"""Estimates with their intervals, one to a row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from mest.errors import InputError
from mest.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _rows(panel: Any, table: pd.DataFrame, labels: Sequence[str], colours: Sequence[str]) -> None:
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
    _rows(panel, table, labels, [style.colour(0)] * len(table))
    style.zero_line(panel.axvline)
    panel.set_xlabel(f"Estimate and {100 * level:g}% interval")
    numbers = panel.secondary_yaxis("right")
    printed = [f"{r.estimate:.3g}  ({r.lower:.3g}, {r.upper:.3g})" for r in table.itertuples()]
    numbers.set_yticks(range(len(table)), printed)
    numbers.tick_params(length=0)
    numbers.spines["right"].set_visible(False)
    return figure


def profile(summary: pd.DataFrame, across: int = 3) -> Figure:
    """A panel for each variable, with a row for each group that is not empty."""
    variables = list(dict.fromkeys(summary.index.get_level_values(0)))
    groups = [g for g, share in summary.loc["share", "estimate"].items() if share != 0]
    figure, axes = style.panels(
        len(variables), (3.1, 1.15 + 0.3 * len(groups)), across, sharey=True
    )
    for panel, variable in zip(axes, variables, strict=True):
        table = summary.loc[variable].loc[groups]
        _rows(
            panel,
            table,
            list(map(style.group_name, groups)),
            [style.GROUP_COLOURS[g] for g in groups],
        )
        if variable != "share":
            panel.axvline(table["estimate"].iloc[0], color=style.GREY, linewidth=0.8, linestyle=":")
        panel.set_title(
            style.text("Share of the sample" if variable == "share" else variable, 28), fontsize=11
        )
        panel.locator_params(axis="x", nbins=4)
    figure.supxlabel("Mean and 95% interval", fontsize=10)
    return figure


def candidates(table: pd.DataFrame, weights: pd.Series, combined: pd.DataFrame) -> Figure:
    """Candidates and their combination, beside the weight that each gets."""
    figure, (left, right) = style.panels(
        2, (4.0, 1.3 + 0.33 * len(table)), sharey=True, width_ratios=[3, 1]
    )
    labels = [*map(style.text, table.index), "Synthetic"]
    _rows(
        left,
        pd.concat([table, combined]),
        labels,
        [style.colour(0)] * len(table) + [style.colour(1)],
    )
    left.axvline(combined["estimate"].iloc[0], color=style.colour(1), linewidth=0.8, linestyle=":")
    left.set_xlabel("Estimate and 95% interval")
    bars = right.barh(range(len(table)), weights[table.index], height=0.55, color=style.colour(0))
    right.bar_label(bars, fmt="%.2f", padding=3, fontsize=9)
    right.set(xlabel="Weight", xlim=(0, 1.25), xticks=[0, 0.5, 1])
    right.tick_params(axis="y", length=0)
    return figure
