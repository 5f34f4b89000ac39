"""Frames, dicts and files behind one interface."""

from __future__ import annotations

import abc
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Data, Name
from mest.data.columns import Column, as_stored, normalise
from mest.errors import InputError, listing, suggestion


class Batch:
    """Some rows of some columns. A column is converted, and cut to the rows kept, on demand."""

    def __init__(
        self, stored: Mapping[Any, Any], size: int, positions: np.ndarray | None = None
    ) -> None:
        self._stored, self._positions = stored, positions
        self._size = size if positions is None else len(positions)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, name: Name) -> Column:
        return normalise(name, self.stored(name))

    def stored(self, name: Name) -> Any:
        """A column in its own type."""
        values = self._stored[name]
        if self._positions is None:
            return values
        return (values.iloc if isinstance(values, pd.Series) else values)[self._positions]

    @property
    def positions(self) -> np.ndarray:
        """Where these rows stand in the batch that was first read."""
        return np.arange(self._size) if self._positions is None else self._positions

    @property
    def origin(self) -> object:
        """One object for all batches that were taken from the same rows."""
        return self._stored

    def take(self, positions: np.ndarray) -> Batch:
        """Some of the rows."""
        chosen = positions if self._positions is None else self._positions[positions]
        return Batch(self._stored, 0, chosen)

    def has(self, names: Sequence[Name]) -> bool:
        """Whether it holds these columns."""
        return all(name in self._stored for name in names)

    def with_values(self, values: Mapping[Any, Any], names: Sequence[Name]) -> Batch:
        """Some columns of these rows, with those in `values` set to one value in every row."""
        if not values:
            return self
        columns = {name: self.stored(name) for name in names}
        columns |= {name: pd.Series([value]).repeat(len(self)) for name, value in values.items()}
        return Batch(columns, len(self))

    def frame(self, names: Sequence[Name]) -> pd.DataFrame:
        """Some columns in their own types, numbered from zero."""
        columns = {name: pd.Series(self.stored(name)).reset_index(drop=True) for name in names}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self)))

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Batch:
        """A frame's rows."""
        return cls(dict(frame.items()), len(frame))


class Table(abc.ABC):
    """Named columns that can be read in batches."""

    in_memory: bool
    names: list[Name]
    value_labels: Mapping[Any, Mapping[Any, str]] = {}  # by column, from Stata or SPSS
    saved_as_categories: Sequence[Name] = ()  # which Parquet gave back as numbers

    @abc.abstractmethod
    def batches(self, names: Sequence[Name]) -> Iterator[Batch]:
        """Read some columns. A table in memory gives one batch."""

    @abc.abstractmethod
    def example(self, name: Name) -> Any:
        """A column's first few values, or none of them, in its own type."""

    def detach(self) -> None:  # noqa: B027
        """Make sure that columns read later are as they are now, whatever the user edits."""

    def require(self, names: Sequence[Name]) -> None:
        """Refuse a name that is no column, or that two columns share."""
        counts = Counter(self.names)
        for name in names:
            if not isinstance(name, Hashable):
                raise InputError(f"Give a column by its name, not as a {type(name).__name__}.")
            if name not in counts:
                raise InputError(f"There is no column {name!r}. {suggestion(name, self.names)}")
            if counts[name] > 1:
                raise InputError(f"Two columns are named {name!r}. Rename or drop one.")


class MemoryTable(Table):
    """A pandas or polars frame, an Arrow table, or a dict of arrays."""

    in_memory = True

    def __init__(self, data: Data) -> None:
        self._data = data
        if isinstance(data, pd.DataFrame):
            self._data = data.copy(deep=False)
            self.value_labels = data.attrs.get("value_labels", {})
            self.saved_as_categories = data.attrs.get("saved_as_categories", ())
        self.names = list(data.column_names if _is_arrow(data) else _column_names(data))
        self.index: pd.Index | None = data.index if isinstance(data, pd.DataFrame) else None
        self._columns: dict[Any, Any] = {}
        self.size: int | None = None if isinstance(data, Mapping) else len(data)

    def detach(self) -> None:
        """Copy the data, unless its library copies on a write."""
        data = self._data
        if isinstance(data, pd.DataFrame):
            copies_on_write = int(pd.__version__.split(".")[0]) >= 3
            self._data = data if copies_on_write else data.copy()
        elif isinstance(data, Mapping):
            self._data = {name: _own_copy(values) for name, values in data.items()}
        elif hasattr(data, "clone"):
            self._data = data.clone()
        self._columns = {k: _own_copy(v) for k, v in self._columns.items() if k not in self.names}

    def example(self, name: Name) -> np.ndarray | pd.Series:
        """The first values. A dict's entry that is no column is looked at only if it is used."""
        values = self._data[name]
        if not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
            return np.asarray(values)
        return as_stored(values.iloc[:50] if hasattr(values, "iloc") else values[:50])

    def batches(self, names: Sequence[Name]) -> Iterator[Batch]:
        """All rows at once."""
        for name in names:
            if name not in self._columns:
                self.attach(name, self._data[name])
        yield Batch(self._columns, self.size or 0)

    def attach(self, name: Name, values: Any) -> None:
        """Add a column, which must line up with the others."""
        if isinstance(values, pd.Series | pd.DataFrame):
            if self.index is None and isinstance(self._data, Mapping):
                self.index = values.index
            if self.index is not None and not self.index.equals(values.index):
                raise InputError(
                    f"The index of {name!r} differs from the data's, so their rows may not line "
                    "up. Reindex it, or pass its .to_numpy() to match rows by position."
                )
        column = as_stored(values)
        if column.ndim == 0:
            raise InputError(f"{name!r} is one value, not a column. Give one value for each row.")
        if self.size is not None and len(column) != self.size:
            others = f" ({listing(self._columns, 3)})" if self._columns else ""
            raise InputError(f"{name!r} has {len(column)} rows, but the data{others} {self.size}.")
        self._columns[name], self.size = column, len(column)


def _column_names(data: Data) -> Iterable[Name]:
    return data if isinstance(data, Mapping) else data.columns


def _own_copy(values: np.ndarray) -> np.ndarray:
    if isinstance(values, np.ndarray | pd.Series | pd.DataFrame | list):
        return values.copy()
    return values.clone() if hasattr(values, "clone") else values


def _is_arrow(data: Data) -> bool:
    return type(data).__module__.startswith("pyarrow")


def as_table(data: Data) -> Table:
    """Wrap the user's data."""
    if isinstance(data, Table):
        return data
    if type(data).__name__ in ("DataFrame", "Table") or isinstance(data, pd.DataFrame | Mapping):
        return MemoryTable(data)
    raise InputError(
        f"The data must be a pandas or polars DataFrame, a dict of arrays or mest.scan(...); got "
        f"a {type(data).__name__}. Read a file with mest.read_table, and put a query or a "
        "LazyFrame in mest.scan(...)."
    )
