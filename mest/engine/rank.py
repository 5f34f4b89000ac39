"""The one test of rank: which columns the ones before them determine.

A column is redundant if what the earlier columns leave of it is no more than rounding. That
rounding is its own and, through its coefficients, theirs. So the test is free of units and origins,
and is as strict as the columns' stored precision allows.

It works on a triangular factor of the columns, and not on their cross-products. Those hold only
half the digits, and cannot tell a calendar year's square from a line.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# Shares of a centred column's length, below which what is left of it counts as nothing.
EXACT = 1e-12  # what arithmetic in float64 leaves, with effects taken out by iteration
FIRST_LOOK = 1e-7  # for a first look, in which that iteration is not refined
NEARLY = 3e-6  # a Jacobian holds its square, and is then too ill-conditioned to invert
IN_ONE_ROW = 1e-10  # the same for one row's terms, along a direction found from cross-products
# Of a dummy's sum of squares. Dummies hold no rounding, so one that is independent keeps far more.
DUMMIES = 1e-9

_AS_TEXT = 5e-15  # of a value, which any column may have lost by being written with 15 digits
_ROUNDINGS = 1.5  # times the most that storing moves a value; a sum of ten terms stays within it
_MOST_ROUNDING = 2e-5  # of a centred length; a column stored more coarsely is still worth keeping


class Dependence(NamedTuple):
    """A redundant column, and the earlier ones that it takes to determine it."""

    column: int
    on: np.ndarray


def triangular(*parts: np.ndarray) -> np.ndarray:
    """A short matrix with the same cross-products as the rows of all the parts."""
    return np.asarray(np.linalg.qr(parts[0] if len(parts) == 1 else np.vstack(parts), mode="r"))


def rounding_in(
    stored: np.ndarray, centred: np.ndarray, precision: np.ndarray | float, floor: float = EXACT
) -> np.ndarray:
    """How much of each column may be rounding, from its length as stored and once centred."""
    in_storing = np.minimum(_ROUNDINGS * precision * stored, _MOST_ROUNDING * centred)
    return np.asarray(in_storing + _AS_TEXT * stored + floor * centred)


def dependences(factor: np.ndarray, rounding: np.ndarray) -> list[Dependence]:
    """The redundant columns of a `triangular` factor, in order."""
    lengths = np.linalg.norm(factor, axis=0)
    is_nothing = lengths <= rounding
    found = [Dependence(int(j), np.zeros(0, int)) for j in np.flatnonzero(is_nothing)]
    others = np.flatnonzero(~is_nothing)
    scaled, noise = factor[:, others] / lengths[others], rounding[others] / lengths[others]
    if not _are_independent(scaled, noise):
        found += [Dependence(int(others[j]), others[on]) for j, on in _one_by_one(scaled, noise)]
    return sorted(found, key=lambda dependence: dependence.column)


def _are_independent(columns: np.ndarray, noise: np.ndarray) -> bool:
    """The same test as `_one_by_one`, for all columns at once, when none is to be skipped."""
    factor = triangular(columns) if np.tril(columns, -1).any() else columns[: columns.shape[1]]
    if len(factor) < len(noise) or not (np.abs(np.diag(factor)) > noise).all():
        return False
    with np.errstate(all="ignore"):
        return bool((np.linalg.norm(noise[:, None] * np.linalg.inv(factor), axis=0) < 1).all())


def _one_by_one(columns: np.ndarray, noise: np.ndarray) -> list[Dependence]:
    """Gram and Schmidt's process on columns of unit length, skipping each that is redundant."""
    count = columns.shape[1]
    basis, made_of = np.zeros((count, len(columns))), np.zeros((count, count))
    found, kept = [], 0
    for j in range(count):
        left, combination = columns[:, j].copy(), 1.0 * (np.arange(count) == j)
        for _ in range(2):  # the second round wins back what the first lost in cancelling
            along = basis[:kept] @ left
            left -= along @ basis[:kept]
            combination -= along @ made_of[:kept]
        length = np.linalg.norm(left)
        if length <= np.linalg.norm(noise * combination):
            chance = length + EXACT * np.abs(combination).sum()
            found.append(Dependence(j, np.flatnonzero(np.abs(combination[:j]) > chance)))
        else:
            basis[kept], made_of[kept] = left / length, combination / length
            kept += 1
    return found
