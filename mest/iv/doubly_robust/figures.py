"""The heat map of conditional effects and of sensitivity to defiers."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd

from mest.aliases import Name
from mest.plots import style

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def heat_maps(tables: Mapping[str, pd.DataFrame], x: Name, y: Name, label: str) -> Figure:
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
