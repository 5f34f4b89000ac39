"""Counts and means in bins of the running variable."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mest.iv.discontinuity.window import Window
from mest.study import Columns, Study

_BINS_PER_SIDE = 12  # enough to show a shape, and few enough for steady means
_ON_THE_EDGE = 1e-4  # of a bin's width, so that rounding moves no value across an edge


def smallest_gap(study: Study, window: Window, reach: float) -> float:
    """The step to which the running variable is rounded near the cutoff; tiny if it is not."""

    def gap(batch: Columns) -> float:
        u = window.distance(batch)
        gaps = np.diff(np.unique(u[np.abs(u) <= 2 * reach]))
        return float(gaps[gaps > 4 * window.slack].min(initial=reach))

    return float(study.total(gap, combine=min, enough=lambda _: True))


def place_in_bins(u: np.ndarray, width: float) -> np.ndarray:
    """Each distance's bin. Bin 0 starts at the cutoff."""
    place = np.floor(u / width + _ON_THE_EDGE)
    return np.where(u < 0, np.minimum(place, -1), place)


def binned(study: Study, window: Window) -> pd.DataFrame:
    """By interval out to twice the bandwidth: "rows", and the means "r", "d" and "y" inside it."""
    reach = max(window.widths)
    # Bins that held unequal numbers of a rounded variable's values would look like heaping.
    step = smallest_gap(study, window, reach)
    width = step * max(1, round(reach / _BINS_PER_SIDE / step))
    left, right = (int(np.ceil(2 * side / width - _ON_THE_EDGE)) + 1 for side in window.widths)

    def sums(batch: Columns) -> np.ndarray:
        place = place_in_bins(window.distance(batch), width) + left
        shown, mass = (
            (place >= 0) & (place < left + right),
            batch["weight"] * (window.weight(batch) > 0),
        )
        values = [batch["count"], mass, *(mass * batch[key] for key in "rdy")]
        return np.array(
            [np.bincount(place[shown].astype(int), v[shown], left + right) for v in values]
        )

    rows, mass, *totals = study.total(sums)
    means = {
        key: total / np.where(mass > 0, mass, np.nan)
        for key, total in zip("rdy", totals, strict=True)
    }
    edges = window.cutoff + width * np.arange(-left, right + 1)
    table = pd.DataFrame(
        {"rows": rows.astype(int), **means}, pd.IntervalIndex.from_breaks(edges, "left")
    )
    filled = np.flatnonzero(rows)
    return table.iloc[filled[0] : filled[-1] + 1]
