"""Estimates along one or two continuous axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _draw(
    panel: Any, table: pd.DataFrame, colour: str, label: str | None, shift: float = 0.0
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
    tables: Mapping[Any, pd.DataFrame],
    x: Any,
    y: str,
    title: Any = None,
    colours: Any = None,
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


def heat_maps(tables: Mapping[Any, pd.DataFrame], x: Any, y: Any, label: str) -> Figure:
    """Estimates indexed by (x, y), a panel for each table. A dot marks an interval with zero."""
    from matplotlib.colors import CenteredNorm

    size = (6.4, 4.6) if len(tables) == 1 else (4.4, 4.2)
    figure, axes = style.panels(len(tables), size, sharey=True)
    largest = max(float(table["estimate"].abs().max()) for table in tables.values())
    for panel, (name, table) in zip(axes, tables.items(), strict=True):
        grid = table["estimate"].unstack(0)
        scale = CenteredNorm(halfrange=largest)
        cells = panel.pcolormesh(
            grid.columns, grid.index, grid, cmap="RdBu_r", norm=scale, rasterized=True
        )
        if min(grid.shape) > 1 and grid.min(axis=None) < 0 < grid.max(axis=None):
            panel.contour(grid.columns, grid.index, grid, [0], colors="black", linewidths=1.2)
        unsure = table.index[(table["lower"] <= 0) & (table["upper"] >= 0)]
        panel.scatter(unsure.get_level_values(0), unsure.get_level_values(1), s=2, color=style.GREY)
        panel.set(xlabel=style.text(x, 50), title=style.text(name) if len(tables) > 1 else "")
    axes[0].set_ylabel(style.text(y, 45))
    figure.colorbar(cells, ax=axes, label=style.text(label, 45))
    figure.supxlabel(
        "Line: no effect. Dots: the 95% interval includes zero.", fontsize=9, color=style.GREY
    )
    return figure


def discontinuity(bins: pd.DataFrame, lines: pd.DataFrame, reaches: Any, cutoff: float) -> Figure:
    """Binned means of each column, with the lines on each side; `reaches` give both intervals."""
    figure, axes = style.panels(len(lines.columns), (4.4, 3.7))
    of_bins, of_lines = map(np.asarray, reaches)
    for k, (panel, name) in enumerate(zip(axes, lines.columns, strict=True)):
        panel.errorbar(
            bins.index, bins[name], of_bins[:, k], fmt="o", color=style.colour(0), ms=4, lw=0.9
        )
        for side in np.split(np.arange(len(lines)), 2):
            x, y, reach = lines.index[side], lines[name].iloc[side], of_lines[side, k]
            panel.plot(x, y, color=style.colour(1))
            panel.fill_between(x, y - reach, y + reach, color=style.colour(1), alpha=0.18, lw=0)
        panel.axvline(cutoff, color=style.GREY, linewidth=0.8, linestyle="--")
        panel.set(xlabel=style.text(lines.index.name), ylabel=style.text(f"Mean of {name}"))
        panel.set_title(["First stage", "Outcome"][k])
    return figure


def thresholds(table: pd.DataFrame, chosen: pd.Series) -> Figure:
    """Each fold's held-out effective sample size against the threshold, with its choice marked."""
    figure, (panel,) = style.panels()
    for number, (fold, curve) in enumerate(table.groupby("fold")):
        curve, colour = curve[np.isfinite(curve["threshold"])], style.colour(number)
        panel.plot(curve["threshold"], curve["n_eff"], color=colour, label=f"Fold {fold}")
        panel.axvline(
            max(chosen[fold], curve["threshold"].min()), color=colour, linestyle="--", linewidth=1
        )
    panel.set(
        xlabel="Lowest compliance score kept (dashed: chosen)",
        ylabel="Held-out effective sample size",
        ylim=(0, None),
    )
    style.legend_above(figure, panel)
    return figure


def separations(table: pd.DataFrame) -> Figure:
    """The pairs kept and the first stage, against the index."""
    figure, (kept, strength) = style.panels(2, (4.2, 3.4))
    kept.plot(table["pairs"], color=style.colour(0), marker="o", markersize=4)
    kept.set(xlabel="Separation", ylabel="Pairs kept", ylim=(0, None))
    strength.errorbar(
        table.index,
        table["first_stage"],
        [table["first_stage"] - table["lower"], table["upper"] - table["first_stage"]],
        color=style.colour(1),
        marker="o",
        markersize=4,
    )
    strength.set(xlabel="Separation", ylabel="First stage, with 95% interval")
    return figure
