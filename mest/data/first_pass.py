"""What must be known of the whole table before any of it can be encoded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.data.categories import all_levels, joined
from mest.data.columns import Column, is_numeric, kind_of, restore
from mest.data.sampling import Sampling
from mest.data.table import Batch
from mest.randomness import row_generator

MOST_LEVELS = 2000  # a column with more values is a quantity or an identifier
SAMPLE_ROWS = 2**17  # held in memory from files, for starting values, knots and screening
_QUANTILES = np.linspace(0, 1, 4 * MOST_LEVELS + 1)


def distinct(column: Column) -> list[Any] | None:
    """A column's values in order, or None if there are more than `MOST_LEVELS`."""
    if is_numeric(column) and len(pd.unique(column[: 2 * MOST_LEVELS])) > MOST_LEVELS:
        return None
    found = pd.unique(column)
    if len(found) > MOST_LEVELS:
        return None
    if isinstance(found, pd.Categorical):
        return list(found.sort_values().tolist())
    return in_order(found.tolist())


def in_order(values: Iterable[Any]) -> list[Any]:
    """Sort labels, even of mixed types."""
    listed = list(values)
    try:
        return sorted(listed)
    except TypeError:
        return sorted(listed, key=str)


@dataclass
class FirstPass:
    """One pass over files: counts, cluster labels, a random sample, and witnesses.

    The witnesses are rows that show each column's extremes and each of its levels, so that a
    design learnt from them and the sample fits every row.
    """

    names: Sequence[Name]
    sampling: Sampling
    usable: Callable[[Batch], tuple[np.ndarray, int, Counter[Any]]]
    share: float
    with_witnesses: bool
    read: Sequence[Name]  # every column, with those that may have missing values
    totals: np.ndarray = field(default_factory=lambda: np.zeros(2))  # count and mass
    rows: int = 0  # that are used, each counted once
    dropped: int = 0
    skipped: bool = False
    gaps: Counter[Any] = field(default_factory=Counter)
    _labels: list[list[pd.Index]] = field(default_factory=list)
    _sample: list[pd.DataFrame] = field(default_factory=list)
    _witnesses: list[pd.DataFrame] = field(default_factory=list)
    _levels: dict[Any, set[Any] | None] = field(default_factory=dict)
    _ranges: dict[Any, tuple[float, float]] = field(default_factory=dict)
    _random: np.random.Generator = field(default_factory=lambda: row_generator(0))

    def add(self, batch: Batch) -> None:
        """Take in one batch."""
        keep, dropped, gaps = self.usable(batch)
        self.dropped, self.gaps = self.dropped + dropped, self.gaps + gaps
        if not keep.all():
            self.skipped, batch = True, batch.take(np.flatnonzero(keep))
        if not len(batch):
            return
        weight, count = self.sampling.weights_of(batch)
        self.totals += count.sum(), (weight * count).sum()
        self.rows += len(batch)
        self._labels.append([way.unique() for way in self.sampling.groups_of(batch)])
        if len(self._labels) > 64:
            self._labels = [self.labels()]
        chosen = self._random.random(len(batch)) < self.share
        self._sample.append(batch.take(np.flatnonzero(chosen)).frame(self._all_names))
        if self.with_witnesses:
            news = [row for name in self.names for row in self._news(name, batch[name])]
            if unsampled := sorted({row for row in news if not chosen[row]}):
                self._witnesses.append(batch.take(np.array(unsampled)).frame(self._all_names))

    @property
    def _all_names(self) -> list[Any]:
        return list(self.read)

    def _news(self, name: Name, column: Column) -> list[int]:
        """The rows that extend a column's range or bring a new level."""
        rows = []
        if is_numeric(column):
            low, high = self._ranges.get(name, (np.inf, -np.inf))
            least, most = int(column.argmin()), int(column.argmax())
            if column[least] < low:
                rows.append(least)
            if column[most] > high:
                rows.append(most)
            self._ranges[name] = min(low, column[least]), max(high, column[most])
        if (seen := self._levels.setdefault(name, set())) is not None:
            found = pd.unique(column).tolist()
            if not seen.issuperset(found):
                firsts = np.flatnonzero(~pd.Series(column).duplicated().to_numpy()).tolist()
                fresh = [row for row, level in zip(firsts, found, strict=True) if level not in seen]
                rows += fresh[: MOST_LEVELS + 1]
                seen.update(found)
            if len(seen) > MOST_LEVELS:
                self._levels[name] = None
        return rows

    def labels(self) -> list[pd.Index]:
        """The distinct labels of each absorbed factor, and then of each way of clustering."""
        return merge_labels(self._labels)

    def sample(self) -> Batch:
        """The random rows."""
        return Batch.of(self._joined(self._sample))

    def examples(self) -> Batch:
        """The sample and the witnesses."""
        return Batch.of(self._joined([*self._sample, *self._witnesses]))

    def _joined(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        return joined(frames) if frames else pd.DataFrame(columns=self._all_names)

    def sketch(self) -> dict[Any, tuple[Any, np.ndarray | None, int, Any]]:
        """Each column's levels, quantiles, rows and type. Hosts exchange this, and never rows."""
        examples, sketch = self.examples(), {}
        if not len(examples):
            return {}
        for name in self.names:
            column = examples[name]
            quantiles = (
                np.quantile(column, _QUANTILES, method="nearest") if is_numeric(column) else None
            )
            levels = distinct(column)
            if levels is None and quantiles is None:
                levels = list(range(MOST_LEVELS + 1))  # enough to be refused; no identifier leaves
            stored = examples.stored(name)
            is_category = kind_of(stored) == "category" and len(levels or ()) <= MOST_LEVELS
            kind = stored.dtype if is_category else kind_of(stored)
            sketch[name] = levels, quantiles, int(self.totals[0]), kind
        return sketch


def merge_labels(parts: list[list[pd.Index]]) -> list[pd.Index]:
    """The distinct labels of each way, over several batches or hosts."""
    ways = zip(*(part for part in parts if part), strict=True)
    return [way[0].append(list(way[1:])).unique() for way in ways]


def examples_from(sketches: list[dict[Any, Any]]) -> Batch:
    """Made-up rows with the pooled levels, ranges and rough quantiles of several hosts."""
    sketches = [sketch for sketch in sketches if sketch]
    columns = {}
    for name in next(iter(sketches), {}):
        levels, quantiles, sizes, kinds = zip(*(sketch[name] for sketch in sketches), strict=True)
        known = None if None in levels else in_order(set().union(*levels))
        if quantiles[0] is None:
            assert known is not None
            labels = np.resize(np.array(known, object), len(_QUANTILES))
            columns[name] = pd.Series(labels, dtype=all_levels(kinds))
            continue
        values = np.quantile(
            np.concatenate(quantiles),
            _QUANTILES,
            weights=np.repeat(sizes, len(_QUANTILES)),
            method="inverted_cdf",
        )
        if known is not None and len(unseen := np.setdiff1d(known, values)):
            repeats = np.flatnonzero(np.diff(values) == 0)
            values[repeats[np.linspace(0, len(repeats) - 1, len(unseen)).astype(int)]] = unseen
        columns[name] = restore(values, kinds[0])
    return Batch.of(pd.DataFrame(columns))
