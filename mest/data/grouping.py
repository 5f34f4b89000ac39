"""The factors whose levels each have a parameter, and their codes in each row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.data.table import Batch
from mest.engine.absorb.model import Factor
from mest.engine.memory import aligned_copy
from mest.errors import InputError

Crossed: TypeAlias = tuple[Name, ...]  # one column, or several for their interaction


def crossed(entry: Any, option: str) -> Crossed:
    """One factor as a user names it."""
    columns = tuple(entry) if isinstance(entry, tuple | list) else (entry,)
    if not columns or not all(isinstance(name, str | int) for name in columns):
        raise InputError(
            f"{option} takes columns by name, or a tuple of names for their interaction; got a "
            f"{type(entry).__name__}."
        )
    return columns


def factors_in(absorb: Any) -> tuple[Crossed, ...]:
    """The factors of an `absorb=` argument."""
    if absorb is None:
        return ()
    entries = absorb if isinstance(absorb, list | tuple) else [absorb]
    return tuple(dict.fromkeys(crossed(entry, "absorb") for entry in entries))


def name_of(columns: Crossed) -> str:
    """A factor's name in messages and results."""
    return ":".join(map(str, columns))


def key_of(columns: Crossed) -> str:
    """The key of a factor's codes among the encoded columns."""
    return f"<levels of {columns!r}>"  # the name would not tell ("a", "b") from "a:b"


def labels_in(batch: Batch, columns: Crossed) -> pd.Index:
    """Each row's level. It is as stored, since long identifiers would collide as floats."""
    ways = [pd.Index(batch.stored(name), tupleize_cols=False) for name in columns]
    return ways[0] if len(ways) == 1 else pd.MultiIndex.from_arrays(ways)


@dataclass(frozen=True, eq=False)
class Grouping:
    """A factor and its levels. A level keeps its code when its rows are dropped."""

    columns: Crossed
    labels: pd.Index

    @classmethod
    def found_in(cls, batch: Batch, columns: Crossed) -> tuple[Grouping, np.ndarray]:
        """The levels of rows in memory, and each row's code."""
        labels = labels_in(batch, columns)
        if not isinstance(labels, pd.MultiIndex):
            codes, levels = labels.factorize()
            return cls(columns, levels), aligned_copy(codes, np.int32)
        codes = np.zeros(len(labels), np.int64)
        for own, levels in zip(labels.codes, labels.levels, strict=True):  # quicker than by tuples
            codes = pd.factorize(codes * len(levels) + own)[0]
        firsts = np.flatnonzero(~pd.Index(codes).duplicated())
        return cls(columns, labels[firsts]), aligned_copy(codes, np.int32)

    @property
    def factor(self) -> Factor:
        """The factor as the engine knows it."""
        return Factor(key_of(self.columns), name_of(self.columns), len(self.labels))

    def codes(self, batch: Batch) -> np.ndarray:
        """Each row's code."""
        found = self.labels.get_indexer(labels_in(batch, self.columns)) if len(batch) else []
        return aligned_copy(np.asarray(found), np.int32)

    def labelled(self, values: np.ndarray, present: np.ndarray) -> pd.Series | pd.DataFrame:
        """A value or a row for each level that is `present`, in the labels' order."""
        index = self.labels[present].set_names(list(self.columns))
        table = (pd.Series if values.ndim == 1 else pd.DataFrame)(values[present], index)
        try:
            return table.sort_index()
        except TypeError:  # labels of mixed types
            return table
