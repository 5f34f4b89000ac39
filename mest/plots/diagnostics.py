"""Balance, overlap and other distributions."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.errors import InputError
from mest.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 30


def balance(table: pd.DataFrame, most: int = _MOST_ROWS) -> Figure:
    """Standardised differences before and after adjustment, worst first."""
    if table.empty:
        raise InputError("There are no covariates, so there is no balance to plot.")
    sizes = table[["smd_before", "smd_after"]].abs()
    shown = sizes.loc[sizes.max(axis=1).nlargest(most).index]
    figure, (panel,) = style.panels(size=(6.4, 1.5 + 0.27 * len(shown)))
    places = range(len(shown))
    panel.hlines(places, shown["smd_before"], shown["smd_after"], color="#CCCCCC", zorder=0)
    panel.scatter(
        shown["smd_before"],
        places,
        facecolors="white",
        edgecolors=style.colour(1),
        label="Before",
        clip_on=False,
    )
    panel.scatter(shown["smd_after"], places, color=style.colour(0), label="After", clip_on=False)
    panel.axvline(0.1, color=style.GREY, linewidth=0.8, linestyle="--")
    panel.set_yticks(places, map(style.text, shown.index))
    is_cut = len(shown) < len(table)
    some = f"\n(the worst {len(shown)} of {len(table)} covariates)" if is_cut else ""
    panel.set(ylim=(len(shown) - 0.4, -0.6), xlim=(0, None))
    panel.set_xlabel(f"Absolute standardised difference between the arms{some}")
    style.legend_above(figure, panel)
    return figure


def _edges(bins: pd.Index) -> np.ndarray:
    return np.append(bins.left, bins.right[-1])


def overlap(shares: pd.DataFrame) -> Figure:
    """The two arms' propensities, as histograms back to back."""
    figure, (panel,) = style.panels(size=(6.4, 3.6))
    for number, (sign, name) in enumerate([(1, "instrument = 1"), (-1, "instrument = 0")]):
        panel.stairs(
            sign * shares[name],
            _edges(shares.index),
            alpha=0.85,
            fill=True,
            color=style.colour(number),
            label=name.capitalize(),
        )
    panel.axhline(0, color="black", linewidth=0.6)
    panel.yaxis.set_major_formatter(lambda value, _: f"{100 * abs(value):g}%")
    panel.set(xlim=(0, 1), xlabel="Instrument propensity", ylabel="Share of the arm")
    style.legend_above(figure, panel)
    return figure


def histogram(counts: pd.Series, label: Name, mark: float, mark_name: str) -> Figure:
    """Counts by interval, with one value marked."""
    figure, (panel,) = style.panels(size=(6.4, 3.6))
    bins = counts.index
    panel.bar(
        bins.left,
        counts,
        bins.length,
        align="edge",
        color=style.colour(0),
        edgecolor="white",
        linewidth=0.4,
    )
    panel.axvline(mark, color=style.colour(1), linestyle="--", label=mark_name)
    panel.set(xlabel=style.text(label, 70), ylabel="Rows")
    style.legend_above(figure, panel)
    return figure
