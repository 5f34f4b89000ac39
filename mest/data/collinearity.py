"""Columns that repeat one another, named as the user wrote them and not by their dummies."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from mest.aliases import Name
from mest.data.dataset import Dataset
from mest.data.design import INTERCEPT, Design
from mest.engine.rows import Chunk
from mest.engine.threads import quiet_blas
from mest.errors import ConvergenceError, IdentificationError, listing

_DETERMINED = 1e-11  # a column's unexplained share of its sum of squares that is only rounding
_RIDGE = 1e-14  # lets collinear columns be regressed on
_FIRST_ROWS = 1000  # tried first, since what varies in these varies in all
_INVOLVED = 1e-5  # a standardised coefficient that is more than the ridge's rounding


class _Gram:
    """The cross-products of some columns, free of units, and the term that each belongs to."""

    def __init__(self, products: np.ndarray, terms: Sequence[str]) -> None:
        size = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
        self.matrix, self.terms = products / np.outer(size, size), np.array(terms, object)

    def regress(self, columns: Any, on: Any) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of some columns on others, and whether these determine each."""
        cross = self.matrix[np.ix_(on, columns)]
        slopes = np.linalg.solve(
            self.matrix[np.ix_(on, on)] + _RIDGE * len(on) * np.eye(len(on)), cross
        )
        explained = 2 * (cross * slopes).sum(0) - (
            slopes * (self.matrix[np.ix_(on, on)] @ slopes)
        ).sum(0)
        return slopes, np.diag(self.matrix)[columns] - explained < _DETERMINED

    def of(self, terms: Sequence[str]) -> np.ndarray:
        """The places of the intercept and of some terms' columns."""
        return np.flatnonzero([term in (INTERCEPT, *terms) for term in self.terms])

    def determining(self, column: int, on: np.ndarray) -> list[str]:
        """Among the columns `on`, which together determine a column, the terms that it takes."""
        sizes = np.abs(self.regress([column], on)[0][:, 0])
        return [t for t in dict.fromkeys(self.terms[on][sizes > _INVOLVED]) if t != INTERCEPT]

    def first_redundant(self) -> int | None:
        """The first column that the ones before it determine."""
        from scipy.linalg.lapack import dpotrf

        factor, failed = dpotrf(self.matrix + _RIDGE * np.eye(len(self.matrix)))
        left = np.diag(factor)[: failed - 1 if failed else None] ** 2
        redundant = np.flatnonzero(left < _DETERMINED)
        return int(redundant[0]) if len(redundant) else failed - 1 if failed else None


def _relation(others: Sequence[str], design: Design) -> str:
    if len(others) == 1 and any(
        design.terms[c.columns[0]] == others[0] for c in design.categories if len(c.columns)
    ):
        return f"is constant within each level of {others[0]!r} (they are nested)"
    return f"is determined by {listing(others)}"


def require_full_rank(dataset: Dataset, key: str, design: Design) -> None:
    """Refuse covariates that are collinear in all the rows."""
    gram = _Gram(dataset.reduce(lambda c: c.columns[key].T @ c.columns[key]), design.terms)
    if (column := gram.first_redundant()) is None:
        return
    own = gram.terms[column]
    involved = list(dict.fromkeys([*gram.determining(column, np.arange(column)), own]))
    if len(involved) == 1:
        is_whole = design.terms.count(own) == 1
        fault = "is constant" if is_whole else f"has the redundant column {design.names[column]!r}"
        raise IdentificationError(
            f"The covariate {own!r} {fault} in the rows used. Drop it; or if some combination of "
            "levels has no rows, make one category of the combinations that occur."
        )
    for term in involved[::-1]:
        others = [other for other in involved if other != term]
        if gram.regress(gram.of([term])[1:], gram.of(others))[1].all():
            fault = f"{term!r} {_relation(others, design)}. Drop {term!r}"
            break
    else:
        fault = f"the others determine {design.names[column]!r}. Merge that level with another"
    if not design.is_indicator[column]:
        fault += "; or if they are powers of one variable, centre it first"
    raise IdentificationError(f"The covariates {listing(involved)} cannot be told apart: {fault}.")


def redundant_columns(dataset: Dataset, key: str) -> np.ndarray:
    """Which columns of a design the ones before them determine."""

    def redundant(gram: np.ndarray) -> np.ndarray:
        left, found = gram.copy(), np.zeros(len(gram), bool)
        for j in range(len(gram)):
            found[j] = left[j, j] <= _DETERMINED * gram[j, j]
            if not found[j]:
                left -= np.outer(left[j], left[j] / left[j, j])
        return found

    def products(chunk: Chunk) -> np.ndarray:
        return chunk.columns[key].T @ chunk.columns[key]

    return redundant(dataset.screen(products, lambda gram: redundant(gram).any()))


def require_variation(
    dataset: Dataset,
    design: Design,
    key: str,
    title: str,
    names: Sequence[Name],
    jointly: bool = False,
) -> None:
    """Refuse a treatment or instrument that the covariates determine, or `jointly` its fellows."""
    width = len(design.names)
    if width == 1 and not jointly:
        return
    own = dataset.preview.chunk.columns[key]
    # Centring keeps the digits of a column whose mean is large. Every host must use one centre.
    centre = own[:1].reshape(-1) if dataset.rows.in_memory else 0.0

    def products(chunk: Chunk) -> np.ndarray:
        both = np.column_stack([chunk.columns["x"], chunk.columns[key] - centre])
        return both.T @ both

    def determined(found: np.ndarray) -> np.ndarray:
        return _Gram(found, ()).regress(np.arange(width, len(found)), np.arange(width))[1]

    if dataset.rows.in_memory and not jointly:  # what varies in some rows varies in them all
        chunk = dataset.preview.chunk
        some = np.arange(0, len(chunk), max(1, len(chunk) // max(_FIRST_ROWS, 2 * width)))
        with quiet_blas():
            if not determined(products(chunk.take(some))).any():
                return
    found = dataset.screen(products, lambda found: jointly or determined(found).any())
    gram = _Gram(found, [*design.terms, *map(str, names)])
    if jointly:
        if (column := gram.first_redundant()) is None or column < width:
            return
        others = gram.determining(column, np.arange(column))
    elif (places := np.flatnonzero(determined(found))).size:
        column = width + int(places[0])
        others = gram.determining(column, np.arange(width))
    else:
        return
    if others:
        remedy = f"Drop that {title}" if len(names) > 1 else f"Drop {listing(others)}, if you can"
        raise IdentificationError(
            f"The {title} {gram.terms[column]!r} {_relation(others, design)}, so nothing is left "
            f"of it after adjusting. {remedy}."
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
        columns = [label.partition("[")[2][:-1] for label in getattr(cause, "parameters", ())]
        terms = (t for t, name in zip(design.terms, design.names, strict=True) if name in columns)
        culprits = listing(term for term in dict.fromkeys(terms) if term != INTERCEPT)
        fact = f"in some rows {culprits} predicts {instrument!r} perfectly"
    return ConvergenceError(
        f"There is no overlap: {fact}, which is separation in the propensity model. Those rows "
        "have no counterparts in the other arm and say nothing of the effect. Drop those rows, "
        "and keep the covariate, which may be a confounder."
    )
