"""The picture at a cutoff."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mest.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_stages(
    bins: pd.DataFrame, lines: pd.DataFrame, reaches: tuple[ArrayLike, ArrayLike], cutoff: float
) -> Figure:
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
