"""Covariate balance between two groups, before and after a weighting."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest.aliases import Value
from mest.plots import diagnostics
from mest.results.deferred import Deferred
from mest.study.columns import Columns
from mest.study.effect import Effect
from mest.study.sections import BALANCE, Part, Picture, Sections, many_levelled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mest.study.study import Study

_MOST_REPORTED = 12  # covariates

Weight = Callable[[Columns], Value]


def balance_table(study: Study, by: str, weight: Weight, key: str) -> pd.DataFrame:
    """Means and standardised differences between the two values of a 0/1 entry of the rows."""
    design = study.designs[key]

    def moments(rows: Columns) -> np.ndarray:
        x = rows[key] if study._sample.is_centred else rows[key] - design.centre
        each = np.stack([w * g for w in (1.0, weight(rows)) for g in (rows[by], 1 - rows[by])])
        masses = each * rows["weight"]
        squares = [np.einsum("i,ij,ij->j", mass, x, x) for mass in masses]
        kish = (masses**2 / rows["count"]).sum(axis=1)
        return np.stack([masses @ x, squares, np.outer(kish, np.ones(x.shape[1]))])

    sums, squares, kish = study.total(moments)
    mass = sums[:, :1]
    with np.errstate(all="ignore"):
        means = sums / mass
        # The unweighted spread serves both, so a change reflects the means alone.
        spread = np.sqrt(np.maximum(squares / mass - means**2, 0)[:2].mean(axis=0))
        differences = (means[::2] - means[1::2]) / spread
        sizes = mass[:, 0] ** 2 / kish[:, 0]
    table = {}
    for k, when in enumerate(["before", "after"]):
        for row, level in (2 * k, 1), (2 * k + 1, 0):
            table[f"mean_{level}_{when}"] = [*(means[row] + design.centre)[1:], sizes[row]]
        table[f"smd_{when}"] = [*differences[k, 1:], np.nan]
    return pd.DataFrame(table, [*design.names[1:], "(effective n)"])


def by_both_roles(study: Study, weight: Weight) -> pd.DataFrame:
    """The balance by instrument, and by treatment if that is binary too."""
    roles = {"instrument": "z", "treatment": "d"}
    usable = {
        k: by for k, by in roles.items() if by not in study._sample.gaps and study.is_binary(by)
    }
    tables = {k: balance_table(study, by, weight, "x") for k, by in usable.items()}
    return pd.concat(tables, names=["by", "variable"])


def _summarised(balance: pd.DataFrame) -> pd.DataFrame:
    """The balance by instrument, with one row for each category of many levels."""
    table = balance.loc["instrument"].iloc[:-1]
    for name, levels in many_levelled(table.index).items():
        worst = table.loc[levels].abs().max().rename(f"{name} (its worst level)")
        table = pd.concat([table.drop(levels), worst.to_frame().T])
    return table


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BalancedEffect(Effect):
    """An effect from weighting or matching. It plots `"balance"`, `"overlap"` and `"effect"`."""

    _balance: Deferred[pd.DataFrame]

    def balance(self) -> pd.DataFrame:
        """Each covariate's means and standardised difference, before and after adjustment.

        The index is `(by, variable)`, where `by` is `"instrument"` or `"treatment"`. The
        variable `"(effective n)"` holds Kish's effective sample sizes.
        """
        return self._balance().copy()

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        def balance() -> Figure:
            return diagnostics.balance(self.balance().loc["instrument"].iloc[:-1])

        own = {"balance": balance}
        return own | super()._figures() if self._has_covariates() else super()._figures() | own

    def _has_covariates(self) -> bool:
        return len(self._balance().loc["instrument"]) > 1

    def _sections(self) -> Sections:
        if not self._has_covariates():
            return {}
        parts: list[Part] = [
            "How far the instrument's arms differ before and after adjustment "
            f"({self.method.lower()}). Under 0.1 is commonly taken as balanced.",
            Picture(
                "Standardised differences between the instrument's arms, before and after "
                "adjustment.",
                lambda: diagnostics.balance(_summarised(self.balance()), _MOST_REPORTED),
            ),
        ]
        return {BALANCE: parts + super()._sections().get(BALANCE, [])}
