"""Confidence sets that stay valid when a denominator may be zero."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Polynomial

from mest.errors import IdentificationError, check_between
from mest.results.wald import INDEFINITE, SINGULAR, correlation, wald_quantile
from mest.storage import Stored, reduction


class ConfidenceSet(list[tuple[float, float]]):
    """A list of disjoint `(lower, upper)` intervals in order. Ends may be infinite."""

    @property
    def kind(self) -> str:
        """`"empty"`, `"bounded"`, `"unbounded"`, `"two-piece"` or `"several pieces"`."""
        if len(self) == 1:
            return "bounded" if all(map(math.isfinite, self[0])) else "unbounded"
        return {0: "empty", 2: "two-piece"}.get(len(self), "several pieces")

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction(type(self), {"items": list(self)})

    def __repr__(self) -> str:
        pieces = " and ".join(f"({lower:.5g}, {upper:.5g})" for lower, upper in self)
        return pieces if self.kind == "bounded" else f"{pieces or 'no value'} [{self.kind}]"


def invert_test(
    values: np.ndarray, cov: np.ndarray, level: float, units: float = math.inf, df: float = math.inf
) -> ConfidenceSet:
    """{b: g' inv(V) g <= c}, where g = first half - b * second half and V is its covariance.

    The boundary solves det(c V - g g') = 0, a quadratic eigenvalue problem, so no grid is needed.
    Given the number of independent `units`, V is instead the uncentred one of a score test.
    Given `df`, c is from the F distribution, which makes that allowance itself.
    """
    check_between("level", level, 0, 1)
    if not (np.diag(cov) >= 0).all() or np.linalg.eigvalsh(correlation(cov)[0])[0] < INDEFINITE:
        raise IdentificationError(
            "The confidence set is undefined, because a variance behind it is negative, or zero "
            "in every cluster. Cluster in one way, or on something finer."
        )
    k = len(values) // 2
    critical, units = wald_quantile(level, k, df), units if df == math.inf else math.inf
    if critical >= units:
        return ConfidenceSet([(-math.inf, math.inf)])
    critical /= 1 - critical / units
    size = np.sqrt(values**2 + np.abs(np.diag(cov))).reshape(2, k)
    rows = np.where(size[1] > 0, size[1], 1.0)
    errors = np.sqrt(np.diag(cov)[:k])
    if k > 1 and not cov[k:, k:].any() and errors.all() and size[1].any():
        # In a sharp first stage a coefficient may be mere rounding, which says nothing of units.
        rows = errors * (size[1] / errors).max()
    unit = float(np.linalg.norm(size[0] / rows)) or 1.0
    scale = np.concatenate([rows * unit, rows])
    values, cov = values / scale, cov / np.outer(scale, scale)
    # Centring on a rough estimate keeps digits when the set is narrow beside its distance from 0.
    top, bottom = values[:k], values[k:]
    centre = top @ bottom / (bottom @ bottom + np.abs(np.trace(cov[k:, k:])) or 1.0)
    identity, zero = np.eye(k), np.zeros((k, k))
    shift = np.block([[identity, -centre * identity], [zero, identity]])
    values, cov = shift @ values, shift @ cov @ shift.T

    def accepts(b: float) -> bool:
        contrast = np.hstack([identity, -b * identity])
        gap = contrast @ values
        try:
            return bool(gap @ np.linalg.solve(contrast @ cov @ contrast.T, gap) <= critical)
        except np.linalg.LinAlgError:  # an exact fit, at which any gap is infinitely many errors
            return not gap.any()

    if k > 1 and np.linalg.matrix_rank(cov[:k, :k] + cov[k:, k:], rtol=SINGULAR) < k:
        raise IdentificationError(
            "The Anderson-Rubin test is undefined: its covariance is singular. Use fewer "
            "instruments than there are clusters."
        )
    if not cov.any():
        return ConfidenceSet([(float(centre * unit),) * 2])  # type: ignore[list-item]
    form = critical * cov - np.outer(values, values)
    roots = _singular_at(form[:k, :k], form[:k, k:] + form[k:, :k], form[k:, k:])
    return _where(accepts, roots, centre, unit)


def _singular_at(constant: np.ndarray, linear: np.ndarray, square: np.ndarray) -> np.ndarray:
    """The b for which det(constant - b * linear + b^2 * square) is zero."""
    if len(constant) == 1:
        return np.roots([square.item(), -linear.item(), constant.item()])
    from scipy.linalg import eigvals

    identity, zero = np.eye(len(constant)), np.zeros_like(constant)
    left = np.block([[zero, identity], [-constant, linear]])
    return np.asarray(eigvals(left, np.block([[identity, zero], [zero, square]])))


def _where(
    accepts: Callable[[float], bool], roots: np.ndarray, centre: float, unit: float
) -> ConfidenceSet:
    """(b + centre) * unit for the b that a test accepts, given every b at which that can change."""
    # A root that is not real only adds a harmless cut, since each stretch is then tested.
    cuts = sorted(set(roots[np.isfinite(roots)].real.tolist())) or [0.0]
    edges = [-math.inf, *cuts, math.inf]
    probes = itertools.pairwise([cuts[0] - 2 - abs(cuts[0]), *cuts, cuts[-1] + 2 + abs(cuts[-1])])
    pieces: list[tuple[float, float]] = []
    for (lower, upper), probe in zip(itertools.pairwise(edges), probes, strict=True):
        if accepts(sum(probe) / 2):
            joined = pieces and pieces[-1][1] == lower
            pieces.append((pieces.pop()[0] if joined else lower, upper))
    return ConfidenceSet(
        (float((a + centre) * unit), float((b + centre) * unit)) for a, b in pieces
    )


@dataclass(frozen=True, eq=False)
class JackknifeTest(Stored):
    """A statistic Q = values @ (1, -b, b^2) that has mean zero if the effect is `centre` + b.

    With K instruments it is like X - K, for X chi-squared. Its variance is estimated under the
    null, and so is like 2 X. That gives the critical value, which tends to the normal one.
    """

    values: np.ndarray
    cov: np.ndarray
    centre: float
    n_instruments: int

    def confidence_set(self, level: float) -> ConfidenceSet:
        """The effects at which Q is not significantly positive."""
        check_between("level", level, 0, 1)
        if not (np.diag(self.cov) > 0).all():
            raise IdentificationError("The confidence set is undefined: the model fits exactly.")
        quantile = wald_quantile(level, self.n_instruments)
        critical = (quantile - self.n_instruments) / math.sqrt(2 * quantile)
        unit = (self.cov[0, 0] / self.cov[2, 2]) ** 0.25
        scale = np.array([1, -unit, unit**2]) / math.sqrt(self.cov[0, 0])
        flipped = np.fliplr(self.cov * np.outer(scale, scale))
        statistic = Polynomial(self.values * scale)
        variance = Polynomial([np.trace(flipped, 2 - power) for power in range(5)])

        def accepts(b: float) -> bool:
            return bool(statistic(b) <= critical * math.sqrt(max(variance(b), 0.0)))

        roots = (statistic**2 - critical**2 * variance).roots()
        return _where(accepts, roots, self.centre / unit, unit)
