"""The result of `complier_survival`, and its figure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest.plots import style
from mest.results.estimates import Estimates
from mest.study import Effect

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComplierSurvival(Effect):
    """The effect on the risk of the event by a horizon. It plots `"curves"` and `"effect"`.

    Attributes:
        curves: Survival by `(arm, time)`. Its `.summary()` is pointwise, and its `.bands()` joint.
        restricted_mean: The effect on the mean time without the event, up to the horizon.
    """

    curves: Estimates
    restricted_mean: Estimates

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        return {"curves": lambda: _draw_curves(self.curves.bands())} | super()._figures()


def _draw_curves(table: pd.DataFrame) -> Figure:
    """Step curves with their bands, from a table indexed by (arm, time)."""
    figure, (panel,) = style.panels()
    for number, (arm, own) in enumerate(table.groupby(level=0)):
        times, colour = np.append(0, own.index.get_level_values(1)), style.colour(number)
        curve, lower, upper = (np.append(1, own[name]) for name in ("estimate", "lower", "upper"))
        panel.step(times, curve, where="post", color=colour, label=f"Compliers, {arm}")
        panel.fill_between(times, lower, upper, step="post", color=colour, alpha=0.18, linewidth=0)
    panel.set(xlabel="Time", ylabel="Survival, with simultaneous 95% bands", xlim=(0, None))
    style.legend_above(figure, panel)
    return figure
