"""How the running variable is spread, found without holding all its values at once."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from mest.iv.discontinuity.window import Window
from mest.study import Columns, Study

_MOST_COUNTED = 2**20  # distinct values, beyond which every row is taken to have its own
_NEAREST = 10
_BINS = 2**16  # over which the quartiles are sought
_FINE = 1e-3  # a bin's width over its distance from the cutoff, below which it needs no second look
_NORMAL_IQR = 1.349


class Running(NamedTuple):
    """The running variable, as distances from the cutoff.

    Attributes:
        spread: The smaller of the standard deviation and the one that the quartiles imply.
        distinct: The number of different values.
        reach: The furthest distance on the left, and on the right.
        nearest: For each side, the nearest few different distances.
    """

    spread: float
    distinct: float
    reach: np.ndarray
    nearest: list[np.ndarray]


def describe_running(study: Study, window: Window) -> Running:
    """Describe the distances from a window's cutoff, in all the study's rows."""

    def values(rows: Columns) -> np.ndarray:
        return _nearest(np.unique(window.distance(rows)))

    def moments(rows: Columns) -> np.ndarray:
        return np.array([rows["count"] @ window.distance(rows) ** k for k in range(3)])

    def extremes(rows: Columns) -> np.ndarray:
        u = window.distance(rows)
        return np.array([-u.min(initial=0.0), u.max(initial=0.0)])

    found = study.total(values, combine=lambda a, b: _nearest(np.union1d(a, b)))
    n, first, second = study.total(moments)
    mean, sd = first / n, np.sqrt((second - first**2 / n) / (n - 1))

    def quantile(share: float) -> float:
        """A quartile, which is within two deviations of the mean, by ever finer histograms."""
        lower, upper = mean - 2 * sd, mean + 2 * sd
        for _ in range(2):
            edges = np.linspace(lower, upper, _BINS)
            place = study.total(functools.partial(counts, edges)).cumsum().searchsorted(share * n)
            lower, upper = edges[np.clip([place - 1, place], 0, _BINS - 1)]
            if upper - lower < _FINE * (abs(upper) + abs(lower)):
                break
        return float(upper)

    def counts(edges: np.ndarray, rows: Columns) -> np.ndarray:
        return (
            np.bincount(edges.searchsorted(window.distance(rows)), rows["count"], _BINS + 1) * 1.0
        )

    lower, upper = quantile(0.25), quantile(0.75)
    return Running(
        spread=float(min(sd, (upper - lower) / _NORMAL_IQR or np.inf)),
        distinct=len(found) if len(found) < _MOST_COUNTED else n,
        reach=study.total(extremes, combine=np.maximum),
        nearest=[-found[found < 0][::-1][:_NEAREST], found[found >= 0][:_NEAREST]],
    )


def _nearest(ordered: np.ndarray) -> np.ndarray:
    """At most so many values on each side of zero."""
    middle = ordered.searchsorted(0.0)
    return ordered[max(0, middle - _MOST_COUNTED) : middle + _MOST_COUNTED]
