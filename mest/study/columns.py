"""A study's rows as NumPy columns, under the same names as in a psi's row."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mest.aliases import Data, Name
from mest.data.columns import check_binary, normalise, numbers
from mest.data.dataset import cannot_stream
from mest.data.first_pass import distinct
from mest.data.table import MemoryTable, as_table
from mest.engine.passes.rows import Chunk
from mest.errors import InputError, suggestion

Predict = Callable[[Mapping[str, np.ndarray]], np.ndarray]  # from the stored columns
Computed = Mapping[str, Predict]

WEIGHTS = ("weight", "count")


class Columns(Mapping[str, np.ndarray]):
    """Some rows of a study, as an array for each entry of a row, and two more.

    `"count"` is each row's frequency weight, and `"weight"` is that times its sampling weight.
    """

    def __init__(self, chunk: Chunk, computed: Computed) -> None:
        self._chunk, self._computed = chunk, computed
        self._known: dict[str, np.ndarray] = {}

    def __getitem__(self, key: str) -> np.ndarray:
        if key in WEIGHTS:
            return self._chunk.mass if key == "weight" else self._chunk.count
        if key in self._computed:
            if key not in self._known:
                self._known[key] = self._computed[key](self._chunk.columns)
            return self._known[key]
        if key not in self._chunk.columns:
            raise InputError(f"The study has no column {key!r}. {suggestion(key, self)}")
        return self._chunk.columns[key]

    def get(self, key: str, default: Any = None) -> Any:
        """An entry, or the default if there is none."""
        return self[key] if key in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys([*self._chunk.columns, *self._computed, *WEIGHTS]))

    def __contains__(self, key: object) -> bool:
        return key in self._chunk.columns or key in self._computed or key in WEIGHTS

    def __len__(self) -> int:
        return len(list(iter(self)))

    def take(self, positions: np.ndarray) -> Columns:
        """The rows at some positions."""
        return Columns(self._chunk.take(positions), self._computed)


def one_for_each_row(made: Mapping[str, ArrayLike], count: int) -> dict[str, np.ndarray]:
    """New entries as arrays of numbers, once they are seen to fit so many rows."""
    if not isinstance(made, Mapping):
        raise InputError("with_columns takes a function that returns a dict of arrays.")
    arrays = {key: np.asarray(values) for key, values in made.items()}
    for key, values in arrays.items():
        if values.shape[:1] != (count,):
            raise InputError(
                f"The new entry {key!r} must have a value for each of the {count:,} rows, but its "
                f"shape is {values.shape}. For a constant, use numpy.full."
            )
    return arrays


def read_columns(data: Data, names: Sequence[Name], purpose: str) -> pd.DataFrame:
    """Some columns of any kind of table as a pandas frame, with every row and in their own types.

    It is for work that comes before a study, such as making an instrument. `purpose` names that
    work, in case the table is one of files.
    """
    table = as_table(data)
    if not isinstance(table, MemoryTable):
        raise cannot_stream(purpose)
    table.require(names)
    frame = next(table.batches(names)).frame(names)
    return frame if table.index is None else frame.set_axis(table.index)


def binary_values(role: str, column: pd.Series) -> np.ndarray:
    """A complete column as 0 and 1. Any coding that leaves doubt about which is 1 is refused."""
    values = normalise(column.name, column)
    check_binary(role, column.name, distinct(values))
    return numbers(column.name, values)
