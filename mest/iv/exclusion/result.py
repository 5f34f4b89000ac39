"""The result of `exclude_noncompliers`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest.aliases import Data
from mest.iv.planning import power
from mest.plots import intervals, style
from mest.results.deferred import Deferred
from mest.study import Design, Effect
from mest.study.internal import Features, Predictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Exclusion(Effect):
    """The effect among the compliers who were kept. It plots `"threshold"` and `"effect"`.

    Attributes:
        kept: A boolean for each input row. Rows dropped, or outside the bandwidth, are false.
        scores: Each input row's cross-fitted compliance score, where it has one.
        thresholds: The lowest score kept in each fold. Minus infinity keeps everybody.
        n_eff: The rows kept (Kish's number, under weights) times their first stage squared.
        on_kept: The result of `tsls` or `fuzzy_rd` on the rows kept.
        on_full: The same on all the rows.
    """

    kept: pd.Series
    scores: pd.Series
    thresholds: pd.Series
    n_eff: float
    on_kept: Effect
    on_full: Effect
    _full_n_eff: float
    _search: pd.DataFrame | None
    _description: Deferred[pd.DataFrame]
    _design: Design
    _voters: list[Predictor]

    def comparison(self, effect: float | None = None) -> pd.DataFrame:
        """The full sample against the kept one: n, effective n, effect, se and power.

        Args:
            effect: The effect for which to give the power. By default the full-sample estimate.
        """
        nominal = self.on_full.estimate if effect is None else effect

        def power_of(result: Effect) -> float:
            return power(nominal, result.se) if result.se > 0 else np.nan

        rows = [
            (r.n, n_eff, r.first_stage.estimate, r.estimate, r.se, power_of(r))
            for r, n_eff in ((self.on_full, self._full_n_eff), (self.on_kept, self.n_eff))
        ]
        columns = ["n", "n_eff", "first_stage", "estimate", "se", "power"]
        return pd.DataFrame(rows, ["full", "kept"], columns)

    def describe(self) -> pd.DataFrame:
        """The predictors' means among those kept and excluded, and the standardised difference."""
        return self._description().copy()

    def predict(self, new_rows: Data) -> pd.Series:
        """Whether each new row would be kept by at least half of the folds' models."""
        features = Features.of_new_rows(new_rows, self._design)
        ballots = zip(self._voters, self.thresholds, strict=True)
        votes = np.mean([score(features) >= threshold for score, threshold in ballots], axis=0)
        return pd.Series(votes >= 0.5, self._design.frame_of(new_rows).index, name="kept")

    def _footing(self) -> list[str]:
        full = self.on_full
        against = (
            f"Effective n {self.n_eff:,.0f}, against {self._full_n_eff:,.0f} in all {full.n:,} rows"
        )
        return [
            *super()._footing(),
            f"{against}, where the effect is {full.estimate:.5g} (se {full.se:.5g}).",
        ]

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        both = {"All rows": self.on_full, "Rows kept": self.on_kept}
        search = self._search
        figures: dict[str, Callable[[], Figure]] = {}
        if search is not None:
            figures["threshold"] = lambda: _draw_thresholds(search, self.thresholds)
        figures["effect"] = lambda: intervals.forest(both)
        return figures


def _draw_thresholds(table: pd.DataFrame, chosen: pd.Series) -> Figure:
    """Each fold's held-out effective sample size against the threshold, with its choice marked."""
    figure, (panel,) = style.panels()
    for number, (fold, curve) in enumerate(table.groupby("fold")):
        curve, colour = curve[np.isfinite(curve["threshold"])], style.colour(number)
        panel.plot(curve["threshold"], curve["n_eff"], color=colour, label=f"Fold {fold}")
        panel.axvline(
            max(chosen[fold], curve["threshold"].min()), color=colour, linestyle="--", linewidth=1
        )
    panel.set(
        xlabel="Lowest compliance score kept (dashed: chosen)",
        ylabel="Held-out effective sample size",
        ylim=(0, None),
    )
    style.legend_above(figure, panel)
    return figure
