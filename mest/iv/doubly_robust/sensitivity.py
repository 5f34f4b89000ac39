"""The complier effect under defiers or a direct effect. The two corrections differ in sign."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mest.aliases import Value
from mest.errors import InputError, check_choice, warn
from mest.iv.doubly_robust.figures import heat_maps
from mest.plots import curves
from mest.results.combination import median_of
from mest.results.estimates import Estimates
from mest.tolerances import SAME_VALUE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AXES = {
    "defier_share": "Share of defiers",
    "effect_gap": "Defiers' effect less compliers'",
    "direct_effect": "Direct effect of the instrument",
}
_NO_DEFIERS = (
    "The line is flat because the share of defiers is zero. Where noncompliance is one-sided, "
    "there can be none."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Sensitivity(Estimates):
    """The corrected complier effect on a grid of assumptions.

    Attributes:
        tipping_point: Where the corrected effect is zero: a value of `direct_effect`, or of
            `defier_share * effect_gap`.
    """

    tipping_point: Estimates

    def _footing(self) -> list[str]:
        where, point = self.tipping_point.labels[0], self.tipping_point
        return [*super()._footing(), f"The effect is zero at {where} = {point.estimate:.4g}."]

    def plot(self) -> Figure:
        """A heat map over two parameters, or a curve over one."""
        table, note = self.summary(), ""
        if table.index.nlevels == 2:
            if not table.index.get_level_values("defier_share").to_numpy().max() > SAME_VALUE:
                note = _NO_DEFIERS
            if min(table.index.levshape) > 1:
                x, y = (_AXES[name] for name in table.index.names)
                return heat_maps({"": table}, x, y, "Corrected complier effect")
            has_several_shares = table.index.levshape[0] > 1
            table = table.droplevel("effect_gap" if has_several_shares else "defier_share")
        return curves.curves(
            {"": table}, _AXES[table.index.name], "Corrected effect and 95% interval", note=note
        )


def grid(option: str, values: ArrayLike) -> np.ndarray:
    """One number or several, as a vector."""
    points = pd.to_numeric(np.ravel(values), errors="coerce").astype(float)
    if not len(points) or not np.isfinite(points).all():
        raise InputError(f"{option} must be one or more finite numbers; got {values!r}.")
    return points


def _over_splits(
    arm_means: list[Estimates], f: Callable[[Value, Value], Value], labels: pd.Index | list[str]
) -> Estimates:
    """A function of the instrument's effects on the outcome and on the treatment."""
    return median_of(
        [m.derive(lambda t: f(t[0] - t[1], t[2] - t[3]), labels=labels) for m in arm_means]
    )


def _around_zero(tipping: Estimates, per: float = 1.0) -> np.ndarray:
    return np.linspace(-1, 1, 21) * (1.5 * abs(tipping.estimate) + 2 * tipping.se) / per


def defiers(
    arm_means: list[Estimates], shares: ArrayLike | None, gaps: ArrayLike | None
) -> Sensitivity:
    """effect + share * gap / (P(complier) - P(defier))."""
    tipping = _over_splits(arm_means, lambda y, d: -y, ["defier_share * effect_gap"])
    _, _, encouraged, unencouraged = median_of(arm_means).estimate
    # A defier is treated when not encouraged and untreated when encouraged.
    most = max(0.0, min(unencouraged, 1 - encouraged))
    shares = np.unique(np.linspace(0, most, 21)) if shares is None else grid("defier_share", shares)
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError("defier_share must be between 0 and 1.")
    if shares.max() > most + 2 * median_of(arm_means).se[2:].max():
        warn(f"The data allows a defier share of at most {most:.3g}; the grid goes beyond that.")
    gaps = _around_zero(tipping, shares.max() or 1.0) if gaps is None else grid("effect_gap", gaps)
    labels = pd.MultiIndex.from_product([shares, gaps], names=["defier_share", "effect_gap"])
    bias = np.outer(shares, gaps).ravel()
    corrected = _over_splits(arm_means, lambda y, d: (y + bias) / d, labels)
    return Sensitivity.of(corrected, tipping_point=tipping)


def exclusion(arm_means: list[Estimates], direct: ArrayLike | None, affects: str) -> Sensitivity:
    """effect - direct * P(affected) / P(complier)."""
    check_choice("affects", affects, ["noncompliers", "everyone"])

    def affected(compliers: Value) -> Value:
        return 1.0 if affects == "everyone" else 1 - compliers

    if affected(arm_means[0].estimate[2] - arm_means[0].estimate[3]) < SAME_VALUE:
        raise InputError("Everybody complies, so there is only affects='everyone' to consider.")
    tipping = _over_splits(arm_means, lambda y, d: y / affected(d), ["direct_effect"])
    direct = _around_zero(tipping) if direct is None else grid("direct_effect", direct)
    labels = pd.Index(direct, name="direct_effect")
    corrected = _over_splits(arm_means, lambda y, d: (y - direct * affected(d)) / d, labels)
    return Sensitivity.of(corrected, tipping_point=tipping)
