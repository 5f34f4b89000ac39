"""Clusters and weights, and the one mask that decides which rows are used."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Clusters, Name, PerRow
from mest.data.columns import absent, all_finite, as_stored, is_numeric, numbers
from mest.data.grouping import Crossed, labels_in
from mest.data.table import Batch, MemoryTable, Table
from mest.errors import InputError, listing


@dataclass(frozen=True)
class Sampling:
    """The names of the columns that hold clusters, weights and the absorbed factors."""

    clusters: tuple[Any, ...] = ()
    weights: PerRow = None
    counts: Any = None
    absorbed: tuple[Crossed, ...] = ()
    is_serial: bool = False  # whether the rows' order is that of time

    @classmethod
    def resolve(
        cls, table: Table, cluster: Clusters, weights: Any, freq_weights: PerRow
    ) -> Sampling:
        """Check the options, attaching to the table any that came as an array."""

        def column(option: str, value: Any) -> Any:
            if value is None:
                return None
            if isinstance(value, str | int):
                table.require([value])
                if not isinstance(table, MemoryTable) or np.ndim(table.example(value)) < 2:
                    return value
                value = _of_whole_groups(option, value, next(table.batches([value])).stored(value))
            if not isinstance(table, MemoryTable):
                raise InputError(f"With mest.scan, {option} must be the name of a column.")
            if hasattr(value, "to_arrow"):  # a polars column, which NumPy cannot always read
                value = as_stored(value)
                value = value.array if isinstance(value, pd.Series) else value
            if np.ndim(value) != 1:
                raise InputError(f"{option} must be a column's name or one value for each row.")
            table.attach(f"<{option}>", value)
            return f"<{option}>"

        ways = enumerate(_ways(cluster))
        clusters = tuple(column("second cluster" if i else "cluster", way) for i, way in ways)
        return cls(clusters, column("weights", weights), column("freq_weights", freq_weights))

    @property
    def names(self) -> list[Any]:
        """Every column involved."""
        of_factors = [name for columns in self.absorbed for name in columns]
        every = *self.clusters, self.weights, self.counts, *of_factors
        return [name for name in every if name is not None]

    def absorbing(self, table: Table, factors: Sequence[Crossed]) -> Sampling:
        """The same with these factors, whose columns must exist."""
        table.require([name for columns in factors for name in columns])
        return replace(self, absorbed=tuple(dict.fromkeys(factors)))

    def weights_of(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Each row's sampling weight and count."""
        weight, count = (
            np.ones(len(batch)) if name is None else np.array(numbers(name, batch[name]))
            for name in (self.weights, self.counts)
        )
        return weight, count

    def labels_of(self, batch: Batch) -> list[pd.Index]:
        """Each row's cluster in each way, and with two ways also in their intersection."""
        # As stored, since large integer identifiers would collide as floats.
        ways = [pd.Index(batch.stored(name), tupleize_cols=False) for name in self.clusters]
        return [*ways, pd.MultiIndex.from_arrays(ways)] if len(ways) == 2 else ways

    def groups_of(self, batch: Batch) -> list[pd.Index]:
        """Each row's level of each absorbed factor, and then its clusters."""
        return [labels_in(batch, columns) for columns in self.absorbed] + self.labels_of(batch)

    def usable(self, batch: Batch, names: Sequence[Name]) -> tuple[np.ndarray, int, Counter[Any]]:
        """Mask the rows to use. Count those with weight that miss a value, and in which columns."""
        weight, count = self.weights_of(batch)
        for name, values in (self.weights, weight), (self.counts, count):
            if (values < 0).any():
                raise InputError(f"The weights {name!r} are negative in {(values < 0).sum()} rows.")
        if self.counts is not None and (count > np.floor(count)).any():
            raise InputError(
                f"freq_weights {self.counts!r} must be whole numbers. For sampling weights, "
                "use weights= instead."
            )
        weighed = (weight != 0) & (count != 0)
        keep, gaps = weighed.copy(), Counter[Any]()
        infinite = {}
        for name in dict.fromkeys([*names, *self.names]):
            column = batch[name]
            if is_numeric(column):
                if all_finite(column):
                    continue
                infinite[name] = np.isinf(column).reshape(len(column), -1).any(axis=1)
            if (missing := absent(column)) is not None:
                gaps[name] = int((missing & weighed).sum())
                keep &= ~missing
        for name, mask in infinite.items():
            if found := (mask & keep).sum():
                raise InputError(
                    f"Column {name!r} is infinite in {found} rows. Correct those values, or set "
                    "them to NaN if they are missing."
                )
        return keep, int(weighed.sum() - keep.sum()), +gaps

    def require_complete(self, batch: Batch, names: Sequence[Name]) -> None:
        """Refuse missing values in columns that come after the rows have been chosen."""
        if gaps := self.usable(batch, names)[2]:
            raise InputError(
                f"Column {listing(gaps)} has missing values in the rows at hand. Drop or fill "
                "those rows first."
            )


def _of_whole_groups(option: str, name: Name, values: np.ndarray) -> np.ndarray:
    """One value for each row of a matrix such as `mest.grouped` makes."""
    values = values.reshape(len(values), -1)
    if not ((values == values[:, :1]) | (pd.isna(values) & pd.isna(values[:, :1]))).all():
        raise InputError(
            f"{option} needs one value for each row or group, but {name!r} varies within one."
        )
    return values[:, 0]


def _ways(cluster: Clusters) -> list[Any]:
    if cluster is None:
        return []
    if isinstance(cluster, pd.DataFrame):
        ways = [column for _, column in cluster.items()]
    elif isinstance(cluster, np.ndarray) and cluster.ndim == 2:
        ways = list(cluster.T)
    elif isinstance(cluster, list | tuple) and (len(cluster) <= 3 and not _are_numbers(cluster)):
        ways = list(cluster)
    else:
        return [pd.array(cluster, object) if isinstance(cluster, list | tuple) else cluster]
    if len(ways) > 2:
        raise InputError(f"mest clusters in one or two ways; got {len(ways)}.")
    return ways


def _are_numbers(values: Sequence[Any]) -> bool:
    return bool(values) and all(isinstance(value, int | float) for value in values)
