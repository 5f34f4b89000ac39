"""Counts and means in bins of the running variable."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mest.engine.rows import Chunk
from mest.iv.discontinuity.window import Window
from mest.study.rows import Study

_BINS_PER_SIDE = 12


def binned(study: Study, window: Window) -> pd.DataFrame:
    """By interval out to twice the bandwidth: "rows", and the means "r", "d" and "y" inside it."""
    reach = max(window.widths)

    def smallest_gap(chunk: Chunk) -> float:
        u = window.distance(chunk)
        gaps = np.diff(np.unique(u[np.abs(u) <= 2 * reach]))
        return float(gaps[gaps > 4 * window.slack].min(initial=reach))

    # Bins that held unequal numbers of a rounded variable's values would look like heaping.
    step = study.dataset.reduce(smallest_gap, min, quick=True)
    width = step * max(1, round(reach / _BINS_PER_SIDE / step))
    left, right = (int(np.ceil(2 * side / width - 1e-4)) + 1 for side in window.widths)

    def sums(chunk: Chunk) -> np.ndarray:
        u = window.distance(chunk)
        place = np.floor(u / width + 1e-4)
        place = np.where(u < 0, np.minimum(place, -1), place) + left
        shown, mass = (place >= 0) & (place < left + right), chunk.mass * (window.weight(chunk) > 0)
        values = [chunk.count, mass, *(mass * chunk.columns[key] for key in "rdy")]
        return np.array(
            [np.bincount(place[shown].astype(int), v[shown], left + right) for v in values]
        )

    rows, mass, *totals = study.dataset.reduce(sums)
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
