"""The sandwich's middle, for each kind of dependence between rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mest.engine.model import Model
from mest.engine.passes import Accumulator, Sum, block_values, start_values
from mest.engine.rows import DeviceBlock, Rows
from mest.errors import InputError

# Two-way clustering adds the two ways and takes away their intersection.
WAY_SIGNS = (1.0, 1.0, -1.0)
_HELD_ROWS = 2**17  # the most whose values wait on the host, which bounds the memory


@dataclass(frozen=True)
class Variance:
    """How to estimate a variance. `fitted` is the k of hc1, by default every parameter."""

    correction: str = "hc0"
    lags: int | None = None
    fitted: int | None = None

    @property
    def leaves_out(self) -> bool:
        """Whether it is the one-step jackknife."""
        return self.correction in ("hc3", "jackknife")

    def df(self, rows: Rows) -> float:
        """The degrees of freedom of the t and F references. Infinity gives the normal ones."""
        return (
            min(rows.cluster_counts, default=rows.n) - 1.0
            if self.correction == "jackknife"
            else np.inf
        )

    def accumulator(self, model: Model, rows: Rows, theta: np.ndarray) -> Accumulator:
        """What sums the meat during a pass."""
        if rows.cluster_counts:
            factors = [g / (g - 1) if self.correction == "hc1" else 1 for g in rows.cluster_counts]
            return ClusterSums(model, rows, theta, np.multiply(factors, WAY_SIGNS[: len(factors)]))
        if self.lags:
            return _NeweyWest(model, theta, self.lags)
        return independent_rows(model, theta)

    def meat(self, summed: np.ndarray, rows: Rows, n_parameters: int) -> np.ndarray:
        """B, from its accumulator's sum, with sampling weights scaled to a mean of one."""
        factor = 1.0
        if self.correction == "hc1":
            k = self.fitted or n_parameters
            if rows.n <= k:
                raise InputError(
                    f"correction='hc1' needs more rows ({rows.n:.0f}) than parameters ({k})."
                )
            factor = (rows.n - bool(rows.cluster_counts)) / (rows.n - k)
        return summed * (factor * rows.n / rows.mass**2)


def independent_rows(model: Model, theta: np.ndarray) -> Accumulator:
    """What sums the meat of rows that are independent."""
    return Sum(
        model, "outer", theta, lambda b: b.padded(b.chunk.mass[b.span] * b.chunk.weight[b.span])
    )


def add_by_group(
    totals: np.ndarray, codes: np.ndarray, values: np.ndarray, weights: np.ndarray | None = None
) -> None:
    """Add each row of `values` to the row of `totals` that its code names."""
    from scipy import sparse

    groups: Any
    if _is_compact(codes):
        groups, places = slice(codes.min(), codes.max() + 1), codes - codes.min()
    else:  # most of the groups are not among these rows
        groups, places = np.unique(codes, return_inverse=True)
    shape = places.max(initial=-1) + 1, len(codes)
    weights = np.ones(len(codes)) if weights is None else weights
    totals[groups] += sparse.csc_array((weights, places, np.arange(len(codes) + 1)), shape) @ values


def _is_compact(codes: np.ndarray) -> bool:
    return len(codes) > 0 and bool(np.ptp(codes) < 2 * len(codes))


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class ClusterSums:
    """Each cluster's sum of psi. It is on the host, so a cluster may span blocks and files."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray, factors: np.ndarray) -> None:
        self._model, self._theta, self._factors = model, np.array(theta), factors
        self.totals = [np.zeros((g, model.program.n_equations)) for g in rows.cluster_counts]
        self.moments: np.ndarray | None = None  # if set, psi and its square are added to it
        self._pending: list[tuple[DeviceBlock, Any]] = []

    def add(self, block: DeviceBlock) -> None:
        """Take in one block. The device works on it while the host adds up the earlier ones."""
        started = block, start_values(self._model, self._theta, block)
        # If an addition would touch every cluster, it waits for as many rows as there are of those.
        enough = min(max(map(len, self.totals)), _HELD_ROWS)
        is_compact = all(_is_compact(codes[block.span]) for codes in block.chunk.clusters)
        if is_compact or len(self._pending) * len(block.mass) >= enough:
            self._add_pending()
        self._pending.append(started)

    def _add_pending(self) -> None:
        pending, self._pending = self._pending, []
        if not pending:
            return
        mass = _joined([block.chunk.mass[block.span] for block, _ in pending])
        values = _joined([np.asarray(v)[: b.span.stop - b.span.start] for b, v in pending])
        for way, totals in enumerate(self.totals):
            codes = _joined([block.chunk.clusters[way][block.span] for block, _ in pending])
            add_by_group(totals, codes, values, mass)
        if self.moments is not None:
            self.moments += np.column_stack([mass @ values, mass @ values**2])

    def finish(self, rows: Rows) -> np.ndarray:
        """The sum of the clusters' outer products."""
        self._add_pending()
        self.totals = [rows.combine(totals) for totals in self.totals]
        return np.sum([f * (s.T @ s) for f, s in zip(self._factors, self.totals, strict=True)], 0)


class _NeweyWest:
    """Autocovariances of psi in row order, under Bartlett's kernel."""

    def __init__(self, model: Model, theta: np.ndarray, lags: int) -> None:
        self._model, self._theta, self._lags = model, np.array(theta), lags
        self._earlier = np.zeros((lags, model.program.n_equations))
        self._half = np.zeros((model.program.n_equations,) * 2)

    def add(self, block: DeviceBlock) -> None:
        values = block_values(self._model, self._theta, block) * block.chunk.mass[block.span, None]
        series, lags = np.concatenate([self._earlier, values]), self._lags
        smoothed = values / 2
        for lag in range(1, lags + 1):
            smoothed += (1 - lag / (lags + 1)) * series[lags - lag : -lag]
        self._half += values.T @ smoothed
        self._earlier = series[-lags:]

    def finish(self, rows: Rows) -> np.ndarray:
        return np.asarray(self._half + self._half.T)
