"""The numbers behind the picture at a cutoff: means in bins, and the lines."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Equations, Row, Theta
from mest.binding.functions import Static
from mest.iv.discontinuity.window import Window, basis
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study import Columns, Study
from mest.tolerances import SAME_AS_BIN_EDGE

_BINS_PER_SIDE = 12  # enough to show a shape, and few enough for steady means
_POINTS = 15  # on each line, for its band's curve


def smallest_gap(study: Study, window: Window, reach: float) -> float:
    """The step to which the running variable is rounded near the cutoff; tiny if it is not."""

    def gap(batch: Columns) -> float:
        u = window.distance(batch)
        gaps = np.diff(np.unique(u[np.abs(u) <= 2 * reach]))
        gaps = gaps[gaps > 4 * window.slack]
        least = gaps.min(initial=reach)
        # Rounding makes equal steps differ, and the error of the least would add up over bins.
        steps = gaps[gaps <= least + 2 * window.slack]
        return float(steps.mean() if len(steps) else least)

    return float(study.total(gap, combine=min, enough=lambda _: True))


def place_in_bins(window: Window, rows: Columns, width: float) -> np.ndarray:
    """Each row's bin. Bin 0 starts at the cutoff."""
    u = window.distance(rows)
    place = np.floor((u + 2 * window.slack) / width + SAME_AS_BIN_EDGE)
    return np.where(u < 0, np.minimum(place, -1), place)


def binned(study: Study, window: Window) -> pd.DataFrame:
    """By interval out to twice the bandwidth: "rows", and the means "r", "d" and "y" inside it."""
    reach = max(window.widths)
    # Bins that held unequal numbers of a rounded variable's values would look like heaping.
    step = smallest_gap(study, window, reach)
    width = step * max(1, round(reach / _BINS_PER_SIDE / step))
    left, right = (int(np.ceil(2 * side / width - SAME_AS_BIN_EDGE)) + 1 for side in window.widths)

    def sums(batch: Columns) -> np.ndarray:
        place = place_in_bins(window, batch, width) + left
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


def _bin_means(theta: Theta, row: Row) -> Equations:
    """v - mean in the row's own bin, for v the treatment and the outcome."""
    own = row["bin"] == np.arange(theta.shape[1])
    return own * (jnp.stack([row["d"], row["y"]])[:, None] - theta)


def bin_reaches(near: Study, window: Window, bins: pd.DataFrame) -> np.ndarray:
    """Half the 95% interval of each mean that `binned` has. It is NaN if a bin is one cluster."""
    filled, width = bins.dropna(), bins.index.length[0]
    places = np.round((filled.index.left - window.cutoff) / width)

    def number(rows: Columns) -> dict[str, np.ndarray]:
        return {"bin": 1.0 * np.searchsorted(places, place_in_bins(window, rows, width))}

    study = near.unadjusted().with_correction("hc0").with_columns(number)
    fit = study.fit(Static(_bin_means), np.zeros((2, len(filled))))
    return _reach(fit).reshape(2, -1).T


def _reach(estimates: Estimates) -> np.ndarray:
    table = estimates.summary()
    return np.asarray(table["upper"] - table["estimate"])


def fitted_lines(near: Study, window: Window, fit: Fit) -> tuple[pd.DataFrame, np.ndarray]:
    """The lines out to the furthest rows, at the covariates' means; and half their 95% bands."""

    def furthest(rows: Columns) -> np.ndarray:
        u = window.distance(rows)
        return np.array([-u.min(initial=0), u.max(initial=0)])

    left, right = near.total(furthest, combine=np.maximum)
    u = np.append(np.linspace(-left, 0, _POINTS), np.linspace(0, right, _POINTS))
    terms = np.array(basis(u, np.repeat([0, 1], _POINTS))).T
    sums = near.total(lambda rows: (rows["weight"] * rows["k"]) @ rows["x"])
    lines, reaches = {}, []
    for key in "d", "y":
        own, line = fit.estimate[key], fit.take(fit.positions[key]["linear"])
        adjustment = own.get("covariates", np.zeros(4))[4:] @ sums[1:] / sums[0]
        adjustment += own["covariates"][0] if near.absorbed else 0.0
        lines[near.name(key)] = terms @ line.vector + adjustment
        reaches.append(_reach(line.linear(terms, range(len(u)))))
    index = pd.Index(u + window.cutoff, name=near.name("r"))
    return pd.DataFrame(lines, index), np.transpose(reaches)
