"""A linearisation with the level effects eliminated, and Newton's step from it."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from mest.engine.absorb.elimination import LevelSystem
from mest.engine.absorb.model import LevelModel
from mest.engine.absorb.sums import Linearisation
from mest.engine.passes.point import Point
from mest.engine.stages import Stage

_NO_SOLUTION = 1e-7  # a residual, as a share of its terms, that no rounding explains


@dataclass(frozen=True, eq=False)
class Reduction:
    """The equations of some slots and of a part of beta, with the slots' effects eliminated."""

    levels: LevelModel
    sums: Linearisation
    finite: np.ndarray
    shared: Stage
    slots: np.ndarray

    @functools.cached_property
    def active(self) -> np.ndarray:
        """The effects that are solved for: finite, and with some row that responds to them."""
        return np.asarray(
            self.levels.mask(self.slots) & self.finite & (self.sums.own_derivative != 0)
        )

    @property
    def confounded(self) -> np.ndarray:
        """The effects that cannot be told from others of the same level and model."""
        return self._system.confounded

    def unseen(self, transposed: bool) -> np.ndarray:
        """A move of the confounded effects that their levels' summed equations do not see."""
        return self._system.unseen(transposed)

    @property
    def is_defined(self) -> bool:
        """Whether these equations are finite. A later stage's need not be yet."""
        sums, inside = self.sums, self.levels.mask(self.slots)
        point = sums.shared.within(self.shared)
        parts = point.scale, point.jacobian, sums.square[inside], sums.own_derivative[inside]
        return all(np.isfinite(part).all() for part in parts)

    @functools.cached_property
    def level_scale(self) -> np.ndarray:
        """For each effect, the size that its equation's sum would have with typical rows."""
        return np.asarray(self._row_scale * self.sums.mass)

    @property
    def spreads(self) -> np.ndarray:
        """An effect's spread for one row, which is the only unit known for it."""
        return np.asarray(self._row_scale / self._slot_totals(np.abs(self.sums.own_derivative)))

    @property
    def _row_scale(self) -> np.ndarray:
        return np.asarray(np.sqrt(self._slot_totals(self.sums.square)))

    def _slot_totals(self, values: np.ndarray) -> np.ndarray:
        return self.levels.spread_out(np.add.reduceat(values, self.levels.starts[:-1]))

    @functools.cached_property
    def _system(self) -> LevelSystem:
        return LevelSystem(self.sums.blocks, self.levels.slots, self.active, self.slots.tolist())

    @functools.cached_property
    def _solved(self) -> np.ndarray:
        """inv(A_aa) (A_ab, the levels' residuals)."""
        sums, parameters = self.sums, self.shared.parameters
        of_values = np.add.reduceat(sums.size, self.levels.starts[:-1])
        return self._system.solve(
            np.column_stack([sums.from_shared.take(parameters, axis=1), sums.value]),
            np.column_stack([sums.magnitudes[1][:, parameters], of_values]),
        )

    @property
    def response(self) -> np.ndarray:
        """How each effect moves with beta, if the levels' equations are to stay solved."""
        return -self._solved[:, :-1]

    @functools.cached_property
    def gamma(self) -> np.ndarray:
        """What beta's equations take over of each level's, with a row for each effect."""
        sums, (equations, parameters) = self.sums, self.shared
        # In a symmetric system, a column that A_ba shares with A_ab has been solved for already.
        is_new = np.ones(len(equations), bool)
        if self._system.is_symmetric and np.array_equal(equations, parameters):
            is_new = (sums.into_shared != sums.from_shared).any(axis=0)[equations]
        gamma, new = self._solved[:, :-1].copy(), equations[is_new]
        if len(new):
            right, sizes = sums.into_shared.take(new, axis=1), sums.magnitudes[0][:, new]
            gamma[:, is_new] = self._system.solve(right, sizes, transposed=True)
        return gamma

    @functools.cached_property
    def _through_levels(self) -> np.ndarray:
        return np.asarray((self.sums.into_shared.T @ self._solved)[self.shared.equations])

    @functools.cached_property
    def point(self) -> Point:
        """The reduced system. Its scale is that of the equations before the elimination."""
        value, scale, jacobian, _ = self.sums.shared.within(self.shared)
        through = self._through_levels
        return Point(value - through[:, -1], scale, jacobian - through[:, :-1])

    @property
    def terms(self) -> np.ndarray:
        """The size of what was subtracted to make each entry of the reduced Jacobian."""
        direct = self.sums.shared.within(self.shared).jacobian
        return np.asarray(np.abs(direct) + np.abs(self._through_levels[:, :-1]))

    def residual_of(self, other: Reduction) -> np.ndarray:
        """The reduced equations at another point, with the effects eliminated as they are here."""
        if other is self:
            return np.asarray(self.point.value)
        sizes = np.add.reduceat(other.sums.size, self.levels.starts[:-1])
        moves = self._system.solve(other.sums.value[:, None], sizes[:, None])[:, 0]
        return np.asarray(
            (other.sums.shared.value - moves @ self.sums.into_shared)[self.shared.equations]
        )

    def steps_from(
        self, inverse: np.ndarray, shared: np.ndarray, by_level: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The steps for beta and alpha by this Jacobian, for each row of some other residuals."""
        sizes = np.add.reduceat(np.abs(by_level.T), self.levels.starts[:-1])
        moves = self._system.solve(by_level.T, sizes).T
        steps = -(shared - moves @ self.sums.into_shared) @ inverse.T
        return steps, steps @ self.response.T - moves

    def level_step(self, shared_step: np.ndarray) -> np.ndarray:
        """Newton's step for the effects, given that for beta."""
        return np.asarray(-(self._solved @ np.append(shared_step, 1.0)))

    def unidentified(self) -> np.ndarray:
        """The equations of beta that change when a constant moves between two factors."""
        sums, equations = self.sums, self.shared.equations
        sizes = sums.magnitudes[0].sum(axis=0)[equations]
        return self._unsolved(sums.into_shared, equations, self.gamma, sizes, transposed=True)

    def unsolvable(self) -> bool:
        """Whether the levels' equations contradict each other as beta moves."""
        sums, parameters = self.sums, self.shared.parameters
        sizes = sums.magnitudes[1].sum(axis=0)[parameters]
        solution = self._solved[:, :-1]
        return bool(self._unsolved(sums.from_shared, parameters, solution, sizes, False).any())

    def _unsolved(
        self,
        every: np.ndarray,
        which: np.ndarray,
        solution: np.ndarray,
        sizes: np.ndarray,
        transposed: bool,
    ) -> np.ndarray:
        """The columns that have no solution. One random blend of them shows if there are any."""
        blend = np.random.default_rng(0).uniform(1, 2, len(sizes)) / np.where(sizes > 0, sizes, 1.0)
        of_every = np.bincount(which, blend, every.shape[1])
        blended = (every @ of_every)[:, None], (solution @ blend)[:, None]
        if self._system.misfit(*blended, transposed)[0] <= _NO_SOLUTION:
            return np.zeros(len(sizes), bool)
        misfit = self._system.misfit(every[:, which], solution, transposed)
        return np.asarray(misfit > _NO_SOLUTION * sizes)


def whole_reduction(levels: LevelModel, sums: Linearisation, finite: np.ndarray) -> Reduction:
    """The reduction of every equation."""
    every = np.arange(levels.n_shared)
    return Reduction(levels, sums, finite, Stage(every, every), np.arange(len(levels.slots)))
