"""Covariates as a centred matrix with an intercept."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Data, Name
from mest.data.columns import as_index, is_numeric, kind_of, numbers, told_apart
from mest.data.first_pass import MOST_LEVELS, distinct
from mest.data.sampling import Sampling
from mest.data.table import Batch, as_table
from mest.data.twins import warn_of_twins
from mest.engine.memory import aligned
from mest.errors import InputError, listing
from mest.storage import Stored

INTERCEPT = "Intercept"
MOST_COLUMNS = 2000  # beyond which a dense Jacobian takes minutes and gigabytes
_SLAB_ROWS = 2000  # not a power of two, whose strides would collide in the cache
_PLAUSIBLE_LEVELS = 12  # numbers as text with more values than this are hardly categories
_NEARLY_ALL = 0.8  # a share that makes the rest exceptions


@dataclass(frozen=True)
class Category(Stored):
    """The columns that stand for one categorical variable, and the level that has none."""

    columns: np.ndarray
    reference: str


@dataclass(frozen=True, eq=False)
class Design(Stored):
    """A fixed recipe for a design matrix, the same for every batch.

    Continuous columns are centred, which with the engine's indifference to scale is what makes a
    calendar year and its square harmless. Indicators are left alone.
    """

    sources: list[Name]  # the table's columns that it reads
    names: list[str]
    centre: np.ndarray
    is_indicator: np.ndarray
    is_sparse: np.ndarray  # not an indicator, but once centred nearly always zero
    categories: list[Category]
    fill: Callable[[Batch, np.ndarray], None]
    terms: Sequence[str] = ()  # for each column, the user's column or term that it comes from

    @property
    def is_formula(self) -> bool:
        """Whether the user gave a formula rather than a list of columns."""
        return not isinstance(self._source, _Columns)

    @property
    def has_labels(self) -> bool:
        """Whether it has a category, whose first level is left to the intercept."""
        return bool(getattr(self._source, "labelled", None))

    @property
    def _source(self) -> Callable[[Batch, np.ndarray], None]:
        """What makes the columns, before any are left out."""
        return self.fill.whole._source if isinstance(self.fill, _Kept) else self.fill

    def matrix(self, batch: Batch) -> np.ndarray:
        """The centred matrix."""
        out = aligned((len(batch), len(self.names)))
        if len(batch):
            self.fill(batch, out)
        return out

    def matrix_of(self, data: Data) -> np.ndarray:
        """The centred matrix for rows that a user supplies after the fit."""
        return self.matrix(self.batch_of(data))

    def frame_of(self, data: Data) -> pd.DataFrame:
        """The columns that it reads of such rows, on their index."""
        frame = self.batch_of(data).frame(self.sources)
        return frame.set_axis(data.index) if isinstance(data, pd.DataFrame) else frame

    def batch_of(self, data: Data) -> Batch:
        """Such rows, which must be complete."""
        table = as_table(data)
        table.require(self.sources)
        if not table.in_memory:
            raise InputError("Give the new rows as a frame.")
        batch = next(table.batches(self.sources))
        Sampling().require_complete(batch, self.sources)
        return batch

    def keeping(self, keep: np.ndarray) -> Design:
        """The design of some of the columns."""
        names = [name for name, kept in zip(self.names, keep, strict=True) if kept]
        traits = self.centre[keep], self.is_indicator[keep], self.is_sparse[keep]
        terms = [term for term, kept in zip(self.terms, keep, strict=True) if kept]
        places = np.cumsum(keep) - 1
        categories = [
            Category(places[category.columns[keep[category.columns]]], category.reference)
            for category in self.categories
            if keep[category.columns].any()
        ]
        return Design(self.sources, names, *traits, categories, _Kept(self, keep), terms)

    def zeros(self) -> pd.Series:
        """Labelled starting values for a regression on this design."""
        return pd.Series(0.0, as_index(self.names))

    def uncentring(self) -> np.ndarray:
        """The matrix that takes coefficients on the centred columns to those on the user's."""
        change = np.eye(len(self.names))
        change[0] -= self.centre
        return change


@dataclass(frozen=True, eq=False)
class _Kept(Stored):
    """Writes some of the columns of another design."""

    whole: Design
    keep: np.ndarray

    def __call__(self, batch: Batch, out: np.ndarray) -> None:
        out[...] = self.whole.matrix(batch)[:, self.keep]


def levels_of(name: Name, column: np.ndarray | pd.Series) -> list[Any]:
    """The levels of a column that is to be a category, unless it is plainly something else."""
    levels = distinct(column)
    if levels is not None and not is_numeric(column) and kind_of(column) == "text":
        parsed = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce")
        mostly_numbers = parsed.notna().mean() > _NEARLY_ALL
        if len(levels) > _PLAUSIBLE_LEVELS and mostly_numbers and not (parsed % 1 == 0).all():
            odd = [level for level, bad in zip(levels, parsed.isna(), strict=True) if bad]
            raise InputError(
                f"Column {name!r} holds numbers as text{f', and {listing(odd, 3)}' if odd else ''}"
                ". Convert it with pandas.to_numeric, or if they are codes .astype('category')."
            )
    if levels is None or len(levels) > max(50, len(column) / 2):
        count = f"over {MOST_LEVELS}" if levels is None else len(levels)
        raise InputError(
            f"Column {name!r} has {count} levels, too many for a category (at most {MOST_LEVELS}, "
            "and half the rows). For an effect for each level, put it in absorb=. If it is a row's "
            "identifier, leave it out; if it holds numbers or dates as text, convert it."
        )
    warn_of_twins(name, levels)
    return levels


def check_width(width: int) -> None:
    """Refuse a design that is too wide, before it is allocated."""
    if width > MOST_COLUMNS:
        raise InputError(
            f"The covariates make {width:,} columns, and mest takes at most {MOST_COLUMNS:,}. "
            "Put a category with many levels in absorb=, merge rare levels, or drop an interaction."
        )


def is_zero_or_one(values: np.ndarray) -> bool:
    """Whether a column is an indicator."""
    return all(((part == 0) | (part == 1)).all() for part in (values[:100], values))


def _level_name(name: Name, level: Any) -> str:
    return f"{name}[{int(level) if isinstance(level, float) and level.is_integer() else level}]"


def from_columns(columns: list[Any], examples: Batch, describing: bool) -> Design:
    """The design of a list of columns. Labels become indicators."""
    names, centre, is_indicator, categories = [INTERCEPT], [0.0], [False], []
    numeric: dict[Any, int] = {}
    sparse: list[int] = []
    labelled: dict[Any, tuple[int, list[Any]]] = {}
    skipped, terms = 0 if describing else 1, [INTERCEPT]
    for name in columns:
        column = examples[name]
        if column.ndim != 1:
            raise InputError(f"Covariate {name!r} has several columns; pass them one by one.")
        if is_numeric(column):
            numeric[name] = len(names)
            names.append(str(name))
            terms.append(str(name))
            is_indicator.append(is_zero_or_one(column))
            usual = None if is_indicator[-1] else dominant(column)
            if usual is not None:
                sparse.append(numeric[name])
            centre.append(0.0 if describing or is_indicator[-1] else middle(column, usual))
            continue
        levels = levels_of(name, column)
        width = len(levels) - skipped
        labelled[name] = len(names), levels
        categories.append(Category(len(names) + np.arange(width), _level_name(name, levels[0])))
        names += [_level_name(name, level) for level in levels[skipped:]]
        terms += [str(name)] * width
        centre += [0.0] * width
        is_indicator += [True] * width
    check_width(len(names))

    fill = _Columns(numeric, labelled, np.array(centre), skipped)
    return Design(
        list(columns),
        told_apart(names),
        fill.centre,
        np.array(is_indicator),
        np.isin(range(len(names)), sparse),
        categories,
        fill,
        terms,
    )


@dataclass(frozen=True, eq=False)
class _Columns(Stored):
    """Writes listed columns into their places in a design matrix."""

    numeric: dict[Any, int]
    labelled: dict[Any, tuple[int, list[Any]]]
    centre: np.ndarray
    skipped: int

    def __call__(self, batch: Batch, out: np.ndarray) -> None:
        values = {place: numbers(name, batch[name]) for name, place in self.numeric.items()}
        # Writing whole columns into a row-major matrix would miss the cache on every row.
        slab = np.zeros((len(self.centre), min(len(batch), _SLAB_ROWS)))
        slab[0] = 1.0
        for start in range(0, len(batch), _SLAB_ROWS):
            rows = out[start : start + _SLAB_ROWS]
            for place, column in values.items():
                part = column[start : start + _SLAB_ROWS]
                np.subtract(part, self.centre[place], out=slab[place, : len(rows)])
            rows[...] = slab[:, : len(rows)].T
        for name, (place, levels) in self.labelled.items():
            codes = level_codes(name, batch[name], levels) - self.skipped
            out[np.flatnonzero(codes >= 0), place + codes[codes >= 0]] = 1.0


def dominant(values: np.ndarray) -> float | None:
    """The value that nearly all rows have, if there is one, as with a count of rare events."""
    some = values[:: max(1, len(values) // 1000)]
    usual = np.partition(some, len(some) // 2)[len(some) // 2]
    return float(usual) if (some == usual).mean() > _NEARLY_ALL else None


def middle(values: np.ndarray, usual: float | None) -> float:
    """The `dominant` value, or else a central one of the data's, so that a constant becomes 0."""
    if usual is not None:
        return usual
    some = values[:: max(1, len(values) // 1000)]
    return float(some[np.abs(some - some.mean()).argmin()])


def level_codes(name: Name, column: np.ndarray | pd.Series, levels: list[Any]) -> np.ndarray:
    """Each row's position among known levels."""
    codes, found = pd.factorize(column)
    known = {level: place for place, level in enumerate(levels)}
    places = np.array([known.get(level, -1) for level in found.tolist()], int)
    if (places < 0).any():
        unseen = listing(found[places < 0].tolist())
        raise InputError(f"Column {name!r} has the level {unseen}, which the fit never saw.")
    return places[codes]
