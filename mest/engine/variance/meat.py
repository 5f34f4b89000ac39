"""The sandwich's middle, for each kind of dependence between rows."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine import devices
from mest.engine.compiling import Effort
from mest.engine.model import Model, Program
from mest.engine.passes.blocks import CLUSTERS, DeviceBlock
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import Accumulator, RowWise, effort, outer_sum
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
            return cluster_sums(
                model, rows, theta, dict(enumerate(np.multiply(factors, WAY_SIGNS[: len(factors)])))
            )
        if self.lags:
            return _NeweyWest(model, rows, theta, self.lags)
        return independent_rows(model, rows, theta)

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


def independent_rows(model: Model, rows: Rows, theta: np.ndarray) -> Accumulator:
    """What sums the meat of rows that are independent."""
    if effort(model, rows) is not Effort.FULL and not devices.is_accelerator():
        return _OuterOnHost(model, rows, theta)
    return outer_sum(model, rows, theta)


class _OuterOnHost:
    """For few rows this spares a compilation, since their influence needs each row's psi too."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray) -> None:
        self._psi = RowWise(model, rows, theta)
        self._total = np.zeros((model.program.n_equations,) * 2)

    def add(self, block: DeviceBlock) -> None:
        weight = block.chunk.mass[block.span] * block.chunk.weight[block.span]
        scaled = self._psi.of(block) * np.sqrt(weight)[:, None]
        self._total += scaled.T @ scaled

    def finish(self, rows: Rows) -> np.ndarray:
        return np.asarray(rows.combine(self._total))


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
    """Each cluster's sum of psi. A cluster may span blocks and files."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray, ways: dict[int, float]) -> None:
        self._psi, self._ways = RowWise(model, rows, theta), ways
        self.totals = [np.zeros((rows.cluster_counts[k], model.program.n_equations)) for k in ways]
        self.moments: np.ndarray | None = None  # if set, psi and its square are added to it
        self._pending: list[tuple[DeviceBlock, Any]] = []

    def add(self, block: DeviceBlock) -> None:
        """Take in one block. The device works on it while the host adds up the earlier ones."""
        started = block, self._psi.start(block)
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
        for way, totals in zip(self._ways, self.totals, strict=True):
            codes = _joined([block.chunk.clusters[way][block.span] for block, _ in pending])
            add_by_group(totals, codes, values, mass)
        if self.moments is not None:
            self.moments += np.column_stack([mass @ values, mass @ values**2])

    def finish(self, rows: Rows) -> np.ndarray:
        """The sum of the clusters' outer products."""
        self._add_pending()
        self.totals = [rows.combine(totals) for totals in self.totals]
        each = zip(self._ways.values(), self.totals, strict=True)
        return np.sum([factor * (sums.T @ sums) for factor, sums in each], axis=0)


class _DeviceClusterSums(ClusterSums):
    """The same on an accelerator, which sends back the totals and not each row's psi."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray, ways: dict[int, float]) -> None:
        super().__init__(model, rows, theta, ways)
        program = model.program
        if "clusters" not in program.compiled:
            kernel = functools.partial(_add_to_clusters, program)
            program.compiled["clusters"] = program.jit(kernel, donate_argnums=0)
        self._kernel, self._fixed = program.compiled["clusters"], model.given(theta)
        self._sums = devices.replicate(self.totals)
        self._moments = devices.replicate(np.zeros((program.n_equations, 2)))

    def add(self, block: DeviceBlock) -> None:
        """Take in one block, staying one ahead of the device."""
        codes, earlier = [block.column(CLUSTERS[way], "int32") for way in self._ways], self._moments
        self._sums, self._moments = self._kernel(
            self._sums, earlier, codes, *self._fixed, block.columns, block.mass
        )
        earlier.block_until_ready()

    def finish(self, rows: Rows) -> np.ndarray:
        """The sum of the clusters' outer products."""
        self.totals, moments = jax.device_get((self._sums, self._moments))
        if self.moments is not None:
            self.moments += moments
        return super().finish(rows)


def _add_to_clusters(
    program: Program, sums: list[jax.Array], moments: jax.Array, codes: list[jax.Array], *given: Any
) -> tuple[list[jax.Array], jax.Array]:
    values, mass = program.values(*given), given[-1]
    added = [s.at[c].add(values * mass[:, None]) for s, c in zip(sums, codes, strict=True)]
    return added, moments + jnp.column_stack([mass @ values, mass @ values**2])


def cluster_sums(
    model: Model, rows: Rows, theta: np.ndarray, ways: dict[int, float]
) -> ClusterSums:
    """What sums psi by cluster, for some ways of clustering, each with its factor in the meat."""
    return (_DeviceClusterSums if devices.is_accelerator() else ClusterSums)(
        model, rows, theta, ways
    )


class _NeweyWest:
    """Autocovariances of psi in row order, under Bartlett's kernel."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray, lags: int) -> None:
        self._psi, self._lags = RowWise(model, rows, theta), lags
        self._earlier = np.zeros((lags, model.program.n_equations))
        self._half = np.zeros((model.program.n_equations,) * 2)

    def add(self, block: DeviceBlock) -> None:
        values = self._psi.of(block) * block.chunk.mass[block.span, None]
        series, lags = np.concatenate([self._earlier, values]), self._lags
        smoothed = values / 2
        for lag in range(1, lags + 1):
            smoothed += (1 - lag / (lags + 1)) * series[lags - lag : -lag]
        self._half += values.T @ smoothed
        self._earlier = series[-lags:]

    def finish(self, rows: Rows) -> np.ndarray:
        return np.asarray(self._half + self._half.T)
