"""The convex combination of candidates that has the least estimated mean squared error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.errors import InputError, check_choice
from mest.iv.synthetic.mean_squared_error import asymptotic_mse, biases, mse_weights
from mest.plots import intervals, style
from mest.process import in_turn
from mest.results.estimates import Estimates
from mest.tolerances import ZERO_VARIANCE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Combination(Estimates):
    """A weighted mean of candidates, which accepts some bias for less variance.

    `se` is not a sandwich standard error: it is the root of an estimated mean squared error.

    Attributes:
        candidates: The candidates, with their joint covariance.
        weights: The weight of each.
        left_out: Why each candidate that could get no weight was left out.
    """

    candidates: Estimates
    weights: pd.Series
    left_out: dict[Name, str]

    def _footing(self) -> list[str]:
        used = ", ".join(f"{name} {w:.2f}" for name, w in self.weights.items() if w >= 0.005)
        return [
            *super()._footing(),
            "This estimate trades bias for variance, and its interval is not a plain sandwich one: "
            "its coverage is not guaranteed.",
            f"Weights: {used}.",
            *(f"Left out {name}: {why}." for name, why in self.left_out.items()),
        ]

    def plot(self, kind: str | None = None) -> Figure:
        """The candidates with their intervals and weights."""
        check_choice("kind", kind, [None, "candidates"])
        return _draw_candidates(self.candidates.summary(), self.weights, self.summary())


def distinct_candidates(
    candidates: Estimates, reference: Name
) -> tuple[np.ndarray, dict[Name, str]]:
    """The places of the candidates to combine, the reference first, and why not the rest."""
    labels, values, cov = list(candidates.labels), candidates.vector, candidates.cov.to_numpy()
    if not candidates[reference].se > 0:
        raise InputError(
            f"The reference {reference!r} has no positive standard error. It may fit "
            "every row, or each cluster's total, exactly."
        )
    kept, left_out = [labels.index(reference)], {}
    for j in (j for j in range(len(labels)) if j != kept[0]):
        apart = cov[j, j] - 2 * cov[j, kept] + np.diag(cov)[kept] + (values[j] - values[kept]) ** 2
        if not cov[j, j] >= 0:
            left_out[labels[j]] = "it is undefined" if np.isnan(values[j]) else "it has no variance"
        elif apart.min() <= ZERO_VARIANCE * cov[j, j]:
            left_out[labels[j]] = f"it is identical to {labels[kept[int(apart.argmin())]]} here"
        else:
            kept.append(j)
    return np.array(kept), left_out


@in_turn
def combine(estimates: Estimates, reference: Name, *, bias: str = "raw") -> Combination:
    """Combine estimates of one quantity, of which one is taken to be unbiased.

    Args:
        estimates: Any vector of candidates, such as the result of `.derive` or of
            `mest.Estimates.from_values`.
        reference: The label of the unbiased one.
        bias: `"raw"` takes a candidate's difference from the reference as its bias. `"shrunk"`
            shrinks that towards zero where it is small beside its standard error.

    Examples:
        >>> two = mest.Estimates.from_values({"iv": 1.0, "ols": 1.3}, [[0.2, 0.02], [0.02, 0.03]])
        >>> combined = mest.iv.combine(two, "iv")
    """
    check_choice("bias", bias, ["raw", "shrunk"])
    if not isinstance(estimates, Estimates):
        raise InputError("combine takes an Estimates; see mest.Estimates.from_values.")
    kept, left_out = distinct_candidates(estimates, reference)
    values, cov = estimates.vector[kept], estimates.cov.to_numpy()[np.ix_(kept, kept)]
    gaps = biases(values, cov, 0, bias == "shrunk")
    weights = np.zeros(len(estimates.vector))
    weights[kept] = mse_weights(cov, gaps)
    combined = Estimates.from_values(weights[kept] @ values, asymptotic_mse(cov, gaps, 0))
    return Combination.of(
        combined.take(0, "synthetic"),
        n=estimates.n,
        n_clusters=estimates.n_clusters,
        df=estimates.df,
        n_dropped=estimates.n_dropped,
        variance_type=f"estimated mean squared error, from the {estimates.variance_type}",
        candidates=estimates,
        weights=pd.Series(weights, estimates.labels, name="weight"),
        left_out=left_out,
    )


def _draw_candidates(table: pd.DataFrame, weights: pd.Series, combined: pd.DataFrame) -> Figure:
    """Candidates and their combination, beside the weight that each gets."""
    figure, (left, right) = style.panels(
        2, (4.0, 1.3 + 0.33 * len(table)), sharey=True, width_ratios=[3, 1]
    )
    labels = [*map(style.text, table.index), "Synthetic"]
    intervals.draw_rows(
        left,
        pd.concat([table, combined]),
        labels,
        [style.colour(0)] * len(table) + [style.colour(1)],
    )
    left.axvline(combined["estimate"].iloc[0], color=style.colour(1), linewidth=0.8, linestyle=":")
    left.set_xlabel("Estimate and 95% interval")
    bars = right.barh(range(len(table)), weights[table.index], height=0.55, color=style.colour(0))
    right.bar_label(bars, fmt="%.2f", padding=3, fontsize=9)
    right.set(xlabel="Weight", xlim=(0, 1.25), xticks=[0, 0.5, 1])
    right.tick_params(axis="y", length=0)
    return figure
