"""The test of rank on a dataset's columns, centred within its level effects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mest.data.dataset import Dataset
from mest.data.level_counts import factors_of
from mest.data.precision import SINGLE, precision_from, signs_of_rounding
from mest.engine import rank
from mest.engine.absorb.model import Factor
from mest.engine.absorb.within import indicators, level_effects
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.rank import Dependence
from mest.process import quiet_blas

Values = Callable[[Chunk], np.ndarray]  # a matrix with a row for each of a chunk's

_SAMPLE_ROWS = 1000  # beyond twice the columns, or four times as many within levels
_ROWS_AT_ONCE = 2**15  # in one factorisation, which bounds its memory


class RankTest:
    """Which of some columns are determined by the others, the level effects and a constant.

    What is independent in some rows is independent in all. So a sample is tried first, and only
    the columns that it leaves in doubt are tested on every row.

    Args:
        values: The columns, without a constant.
        origin: What has been subtracted from each, since rounding goes by a value as stored.
        floor: `rank.EXACT`, or `rank.NEARLY` to find what keeps a model from being solved.
    """

    def __init__(
        self, dataset: Dataset, values: Values, origin: np.ndarray, floor: float = rank.EXACT
    ) -> None:
        self._dataset, self._values, self._origin, self._floor = dataset, values, origin, floor
        self._factors = factors_of(dataset)
        sample = _sample(dataset, len(origin))
        self._centre = _typical(sample, values)
        self._precision = np.full(len(origin), SINGLE)  # until a column is in doubt
        every = np.arange(len(origin))
        rough = self._factorised(
            sample, every, self._factors, max(floor, rank.FIRST_LOOK), rounds=1
        )
        involved = [j for found in rank.dependences(*rough) for j in (found.column, *found.on)]
        self._doubtful = doubtful = np.unique(involved).astype(int)
        if len(doubtful):

            def signs(chunk: Chunk) -> np.ndarray:
                stored = values(chunk)[:, doubtful] + origin[doubtful]
                return np.array([signs_of_rounding(column) for column in stored.T])

            self._precision[doubtful] = list(map(precision_from, dataset.reduce(signs, quick=True)))
            self._exact = self._factorised(dataset, doubtful, self._factors, floor)

    def among(self, columns: Sequence[int] | np.ndarray) -> list[Dependence]:
        """The redundant ones of some columns, taken in that order."""
        columns = np.array([j for j in columns if j in self._doubtful], int)
        if not len(columns):
            return []
        (factor, rounding), places = self._exact, np.searchsorted(self._doubtful, columns)
        found = rank.dependences(factor[:, places], rounding[places])
        return [Dependence(int(columns[j]), columns[on]) for j, on in found]

    def factors_behind(self, found: Sequence[Dependence]) -> list[list[str]]:
        """For each, the names of the fewest factors that it takes: none, one or all."""
        if not (found and self._factors):
            return [[] for _ in found]
        columns = np.unique([j for one in found for j in (one.column, *one.on)])
        names: list[list[str] | None] = [None] * len(found)
        alone = [[factor] for factor in self._factors] if len(self._factors) > 1 else []
        for factors in [], *alone:
            factor, rounding = self._factorised(self._dataset, columns, factors, self._floor)
            for number, one in enumerate(found):
                places = np.searchsorted(columns, [*one.on, one.column])
                if names[number] is None and rank.dependences(factor[:, places], rounding[places]):
                    names[number] = [factor.name for factor in factors]
            if None not in names:
                break
        return [[f.name for f in self._factors] if own is None else own for own in names]

    @quiet_blas()
    def _factorised(
        self,
        rows: Dataset,
        columns: np.ndarray,
        factors: Sequence[Factor],
        floor: float,
        rounds: int = 2,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The triangular factor of some columns within some factors, and each one's rounding."""
        centre, effects = self._centre[columns], None

        def centred(chunk: Chunk) -> np.ndarray:
            return np.asarray(self._values(chunk)[:, columns] - centre)

        def within(chunk: Chunk) -> np.ndarray:
            own = centred(chunk)
            return own if effects is None else own - indicators(chunk, factors) @ effects

        for _ in range(rounds if factors else 0):
            more = level_effects(rows.rows, factors, within, len(columns))
            effects = more if effects is None else effects + more

        def summary(chunk: Chunk) -> tuple[np.ndarray, np.ndarray]:
            own, root = centred(chunk), np.sqrt(chunk.mass)[:, None]
            weighted = np.hstack([root, root * (own if effects is None else within(chunk))])
            parts = np.array_split(weighted, 1 + len(weighted) // _ROWS_AT_ONCE)
            sums = np.array([chunk.mass @ own, chunk.mass @ own**2])
            return rank.triangular(*map(rank.triangular, parts)), sums

        factor, (first, second) = rows.reduce(
            summary, lambda a, b: (rank.triangular(a[0], b[0]), a[1] + b[1])
        )
        shift = centre + self._origin[columns]
        stored = np.sqrt(np.abs(second + 2 * shift * first + shift**2 * rows.rows.mass))
        rounding = rank.rounding_in(stored, np.sqrt(second), self._precision[columns], floor)
        return factor[1:, 1:], rounding  # its first row and column are the constant's


def _sample(dataset: Dataset, width: int) -> Dataset:
    """Evenly spaced rows, or some whole levels of the largest factor."""
    preview, factors = dataset.preview, factors_of(dataset)
    if preview.across_hosts:
        return dataset
    chunk, size = preview.chunk, _SAMPLE_ROWS + 2 * width
    if factors:
        codes = chunk.columns[max(factors, key=lambda factor: factor.size).key]
        last = np.searchsorted(np.cumsum(np.bincount(codes)), 4 * size)
        positions = np.flatnonzero(codes <= last)
    else:
        positions = np.arange(0, len(chunk), max(1, len(chunk) // size))
    return replace(dataset, rows=MemoryRows(replace(chunk, clusters=()).take(positions)))


def _typical(sample: Dataset, values: Values) -> np.ndarray:
    """A value of each column, the same on every host, which makes a constant one exactly zero."""

    def some(chunk: Chunk) -> np.ndarray:
        return values(chunk.take(np.arange(0, len(chunk), max(1, len(chunk) // 30))))

    rows = sample.reduce(some, lambda a, b: np.vstack([a, b]), quick=True)
    return np.asarray(np.sort(rows, axis=0)[len(rows) // 2])
