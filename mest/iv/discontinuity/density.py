"""Whether the running variable's density jumps at the cutoff."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Row, Theta
from mest.errors import InputError
from mest.iv.discontinuity.bins import place_in_bins, smallest_gap
from mest.iv.discontinuity.running import describe_running
from mest.iv.discontinuity.window import Window
from mest.results.wald import Test
from mest.study import Columns, Study

_REACH = 3.0  # standard deviations times n^(-1/7), the rate at which a quadratic's bias stays small
_BINS = 200  # on a side, unless the values are coarser
_FEWEST_BINS = 4
_POWERS = np.arange(3)


def _psi(products: np.ndarray, theta: Theta, row: Row) -> Equations:
    """K b - (the sum over bins of K b b') theta, on each side, for b a quadratic in the distance.

    b @ theta is then the local quadratic fit to the histogram.
    """
    return row["terms"] - jnp.einsum("sjk,sk->sj", products, theta)


def density_test(study: Study, window: Window) -> Test:
    """McCrary's (2008) test, with the quadratics of Cattaneo, Jansson and Ma (2020)."""
    running = describe_running(study, window)
    reach = _REACH * running.spread * study.n ** (-1 / 7)
    step = smallest_gap(study, window, running.reach.max())
    width = step * max(1, round(reach / _BINS / step))
    # A rounded value stands for the bin above it, so the data reaches one step further right.
    room = np.floor((running.reach + np.array([0.0, step])) / width + 0.01)
    counts = np.minimum(max(np.ceil(reach / width), 2 * _FEWEST_BINS), room).astype(int)
    if counts.min() < _FEWEST_BINS:
        raise InputError(f"The density test needs {_FEWEST_BINS} distinct values on each side.")
    places = np.arange(-counts[0], counts[1])
    middles = (places + 0.5) / counts.max()
    kernel = 1 - np.abs(places + 0.5) / counts[(places >= 0) * 1]
    terms = middles[:, None] ** _POWERS
    weighted = (
        np.stack([places < 0, places >= 0], axis=1)[..., None] * (kernel[:, None] * terms)[:, None]
    )
    padded = np.pad(weighted, [(1, 1), (0, 0), (0, 0)])  # for the rows beyond the bins

    def own_terms(rows: Columns) -> dict[str, np.ndarray]:
        place = place_in_bins(window, rows, width) + counts[0] + 1
        return {"terms": padded[place.clip(0, len(padded) - 1).astype(int)]}

    psi = functools.partial(_psi, np.einsum("isj,ik->sjk", weighted, terms) * width)
    # Clusters that are the running variable's values would take a heap of rows for one observation.
    plain = study.unadjusted().without_clusters_of(study.names("r")[0])
    fit = plain.with_columns(own_terms).fit(psi, np.zeros((2, len(_POWERS))))
    return fit.linear(np.kron([-1, 1], _POWERS == 0), ["jump"]).test()
