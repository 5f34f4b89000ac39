"""The sandwich's middle, for each kind of dependence between rows."""

from __future__ import annotations

from dataclasses import dataclass
from types import MethodType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine.compiling import Effort
from mest.engine.model import Model, Program, in_float64
from mest.engine.passes.blocks import CLUSTERS, MEAT_WEIGHT, DeviceBlock
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import (
    Accumulator,
    RowWise,
    Sum,
    Totals,
    effort,
    suits_threads,
    totalling,
)
from mest.engine.passes.squares import SquareSum
from mest.engine.sums import WIDE, add_at, joined_pieces, piece_sum, table_widths, without_absent
from mest.errors import InputError

# Two-way clustering adds the two ways and takes away their intersection.
WAY_SIGNS = (1.0, 1.0, -1.0)
_LEAST_PLACES = 256  # for clusters. Their number is rounded up, so that few sizes are compiled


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
            ways = {way: WAY_SIGNS[way] * factor for way, factor in enumerate(factors)}
            return ClusterSums(model, rows, theta, ways)
        if self.lags:
            return NeweyWest(model, rows, theta, self.lags)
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
    """What sums psi psi' over rows that are independent."""
    traced = model.program.traced
    is_wide = model.program.n_equations > WIDE and traced.compact is traced  # and not mostly zeros
    if suits_threads(model) and (is_wide or effort(model, rows) is Effort.LEAST):
        return _SquaredOnHost(model, rows, theta)
    return Sum(model, rows, Program.outer, theta, lambda block: block.column(MEAT_WEIGHT))


class _SquaredOnHost:
    """The same by the host's BLAS. It is quicker for a wide psi, and spares few rows a kernel."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray) -> None:
        self._psi, self._sum = RowWise(model, rows, theta), SquareSum(model.program.n_equations)

    def add(self, block: DeviceBlock) -> None:
        self._sum.add_weighted(self._psi.start(block), block.column(MEAT_WEIGHT))

    def finish(self, rows: Rows) -> np.ndarray:
        return np.asarray(rows.combine(self._sum.finish()))


class ClusterSums(Totals):
    """The outer products of each cluster's sum of psi. A cluster may span blocks and files.

    Args:
        ways: Some ways of clustering, each with its factor in the meat.

    Attributes:
        totals: After the pass, those sums for each way.
        moments: And the sums over all rows of psi and of its square.
    """

    @in_float64
    def __init__(self, model: Model, rows: Rows, theta: np.ndarray, ways: dict[int, float]) -> None:
        program, self._ways = model.program, ways
        widths = table_widths(program.traced.compact.sizes, program.traced.compact.lengths)
        shapes = [(_rounded_up(rows.cluster_counts[way]), *w) for way in ways for w in widths]
        kernel = MethodType(_add_to_clusters, program)

        def rows_of(block: DeviceBlock) -> Any:
            return [block.column(CLUSTERS[way], "int32") for way in ways], block.columns, block.mass

        super().__init__(
            totalling(program, _add_to_clusters, kernel, effort(model, rows)),
            [*shapes, (program.n_equations, 2)],
            model.given(theta),
            rows_of,
        )

    def finish(self, rows: Rows) -> np.ndarray:
        """The sum over all clusters and hosts."""
        *sums, self.moments = self.summed(rows)
        count, self.totals = len(sums) // len(self._ways), []
        for number, way in enumerate(self._ways):
            own = sums[number * count : (number + 1) * count]
            whole = np.hstack([part.reshape(len(part), -1) for part in own])
            self.totals.append(whole[: rows.cluster_counts[way]])
        each = zip(self._ways.values(), self.totals, strict=True)
        return np.sum([factor * (totals.T @ totals) for factor, totals in each], axis=0)


def _rounded_up(count: int) -> int:
    step = max(_LEAST_PLACES, 1 << max(0, count.bit_length() - 3))
    return step * -(-count // step)


def _add_to_clusters(program: Program, totals: list[jax.Array], fixed: Any, block: Any) -> Any:
    (*sums, moments), (consts, theta), (ways, columns, mass) = totals, fixed, block
    pieces = program.compact_pieces(consts, theta, columns, mass)
    pieces = joined_pieces(
        [(without_absent(mass, v), place, length) for v, place, length in pieces]
    )
    weighted = [(values * mass[:, None], place, length) for values, place, length in pieces]
    added = add_at(sums, [codes for codes in ways for _ in weighted], weighted * len(ways))
    powers = [[piece_sum(mass, v**k, at, size) for v, at, size in pieces] for k in (1, 2)]
    return [*added, moments + jnp.column_stack(list(map(jnp.concatenate, powers)))], ()


class NeweyWest:
    """Autocovariances of psi in row order, under Bartlett's kernel."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray, lags: int) -> None:
        self._psi, self._lags = RowWise(model, rows, theta), lags
        self._earlier = np.zeros((lags, model.program.n_equations))
        self._half = np.zeros((model.program.n_equations,) * 2)

    def add(self, block: DeviceBlock) -> None:
        """Take in the next block."""
        values = self._psi.of(block) * block.chunk.mass[block.span, None]
        series, lags = np.concatenate([self._earlier, values]), self._lags
        smoothed = values / 2
        for lag in range(1, lags + 1):
            smoothed += (1 - lag / (lags + 1)) * series[lags - lag : -lag]
        self._half += values.T @ smoothed
        self._earlier = series[-lags:]

    def finish(self, rows: Rows) -> np.ndarray:
        """The weighted sum over all lags, in both directions."""
        return np.asarray(self._half + self._half.T)
