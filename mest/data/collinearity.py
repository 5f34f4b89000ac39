"""Columns that repeat one another, named as the user wrote them and not by their dummies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mest.aliases import Name
from mest.data.dataset import Dataset
from mest.data.design import INTERCEPT, Design
from mest.data.rank import RankTest
from mest.engine import rank
from mest.engine.passes.rows import Chunk
from mest.errors import ConvergenceError, IdentificationError, at_fault, listing


class Redundant(NamedTuple):
    """A column that adds nothing, and what determines it."""

    place: int  # among the columns under its key
    name: Name
    others: list[Name]  # the user's terms, not their dummies
    factors: list[str]  # that are absorbed
    is_nested: bool  # whether the only other term is a category

    @property
    def relation(self) -> str:
        """What to say of it, after its name."""
        if self.is_nested and not self.factors:
            return f"is constant within each level of {self.others[0]!r} (they are nested)"
        causes = [listing(self.others)] if self.others else []
        if self.factors:
            causes.append(f"the effects of {listing(self.factors)}")
        return f"is determined by {' and '.join(causes)}" if causes else "is constant"


def redundant_columns(
    dataset: Dataset,
    key: str,
    design: Design,
    roles: Mapping[str, Sequence[Name]],
    floor: float = rank.EXACT,
) -> dict[str, list[Redundant]]:
    """By key, the columns of a design, and of each role given that design, that add nothing."""
    found: dict[str, list[Redundant]] = {name: [] for name in (key, *roles)}
    names = [*design.names[1:], *(name for own in roles.values() for name in own)]
    width = len(design.names) - 1
    has_rivals = width or dataset.groupings or any(len(own) > 1 for own in roles.values())
    if not (names and has_rivals):
        return found

    def values(chunk: Chunk) -> np.ndarray:
        return np.column_stack([chunk.columns[key][:, 1:], *(chunk.columns[k] for k in roles)])

    origin = np.append(design.centre[1:], np.zeros(len(names) - width))
    test, terms = RankTest(dataset, values, origin, floor), [*design.terms[1:], *names[width:]]
    categories = {design.terms[c.columns[0]] for c in design.categories if len(c.columns)}
    ends = np.cumsum([0, width, *map(len, roles.values())])
    for own_key, start, stop in zip(found, ends, ends[1:], strict=False):
        columns = np.union1d(np.arange(width), np.arange(start, stop))
        own = [one for one in test.among(columns) if one.column >= start]
        for (column, on), factors in zip(own, test.factors_behind(own), strict=True):
            others = list(dict.fromkeys(terms[j] for j in on))
            if terms[column] in others and len(others) > 1:  # its own category's other dummies
                others.remove(terms[column])
            is_nested = len(others) == 1 and others[0] in categories - {terms[column]}
            is_nested &= terms.count(terms[column]) == 1
            place = int(column - start + (own_key == key))  # which counts the intercept
            found[own_key].append(Redundant(place, names[column], others, factors, is_nested))
    return found


def require_full_rank(
    dataset: Dataset, key: str, design: Design, roles: Mapping[str, Sequence[Name]] | None = None
) -> None:
    """Refuse a column that others determine too nearly for a model to be solved."""
    found = redundant_columns(dataset, key, design, roles or {}, rank.NEARLY)
    for column in (column for own in found.values() for column in own):
        raise IdentificationError(
            f"{column.name!r} {column.relation}, or so nearly that they cannot be told apart. "
            "Drop it; or if it is a power or a product of a variable that is far from zero, such "
            "as a year, centre that variable first."
        )


def no_overlap(
    dataset: Dataset, key: str, design: Design, instrument: str, cause: Exception
) -> Exception:
    """The error for a propensity model that has separated."""

    def counts(chunk: Chunk) -> np.ndarray:
        return np.stack([chunk.count, chunk.count * chunk.columns["z"]]) @ chunk.columns[key]

    totals, groups = dataset.reduce(counts), {}
    for j in np.flatnonzero(design.is_indicator):
        groups[f"{design.names[j]!r} is 1"] = totals[:, j]
        groups[f"{design.names[j]!r} is 0"] = totals[:, 0] - totals[:, j]
    for category in design.categories:
        groups[f"{category.reference!r} is 1"] = totals[:, 0] - totals[:, category.columns].sum(1)
    one_armed = [(n, where, ones) for where, (n, ones) in groups.items() if n and ones in (0, n)]
    if one_armed:
        n, where, ones = max(one_armed)
        fact = f"{instrument!r} is {ones / n:.0f} in all {n:,.0f} rows where {where}"
    else:
        columns = [label.partition("[")[2][:-1] for label in at_fault(cause)]
        terms = (t for t, name in zip(design.terms, design.names, strict=True) if name in columns)
        culprits = listing(term for term in dict.fromkeys(terms) if term != INTERCEPT)
        fact = f"in some rows {culprits} predicts {instrument!r} perfectly"
    return ConvergenceError(
        f"There is no overlap: {fact}, which is separation in the propensity model. Those rows "
        "have no counterparts in the other arm and say nothing of the effect. Drop those rows, "
        "and keep the covariate, which may be a confounder."
    )
