"""The instrument's propensity: its model, its overlap, and covariate balance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mest.data.dataset import Dataset
from mest.engine.rows import Chunk
from mest.errors import warn
from mest.learners.regression import Regression
from mest.plots import diagnostics
from mest.results.deferred import Deferred
from mest.study.effect import Effect
from mest.study.rows import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PerRow = Callable[[Chunk], np.ndarray]

PROPENSITY = Regression("z", "x", logistic=True)
_EDGES = np.linspace(0, 1, 51)


def in_arm(response: str, design: str, arm: int, study: Study) -> Regression:
    """A regression within one arm of the instrument; logistic if the response is 0/1."""
    return Regression(response, design, response in study.binary, (("z", arm, True),))


def check_overlap(dataset: Dataset, propensity: PerRow, inverse_weights: bool, remedy: str) -> None:
    """Warn if many rows, or any row that inverse weights would inflate, lack counterparts."""

    def count(chunk: Chunk) -> np.ndarray:
        e = propensity(chunk)
        own = np.where(chunk.columns["z"] == 1, e, 1 - e)
        return np.stack([e == e, np.minimum(e, 1 - e) < 0.02, own < 0.01]) @ chunk.count

    rows, extreme, inflated = dataset.reduce(count, quick=True)
    if extreme > 0.01 * rows or (inverse_weights and inflated):
        warn(
            f"Overlap is poor: {extreme / rows:.2%} of rows have an instrument propensity outside "
            f"0.02 to 0.98. {remedy}"
        )


def propensity_histogram(dataset: Dataset, propensity: PerRow) -> pd.DataFrame:
    """The share of each arm in each bin of the propensity."""

    def count(chunk: Chunk) -> np.ndarray:
        e, z = propensity(chunk), chunk.columns["z"]
        return np.array([np.histogram(e, _EDGES, weights=chunk.mass * a)[0] for a in (1 - z, z)])

    totals = dataset.reduce(count)
    shares = (totals / totals.sum(axis=1, keepdims=True)).T
    bins = pd.IntervalIndex.from_breaks(_EDGES, name="propensity")
    return pd.DataFrame(shares, bins, ["instrument = 0", "instrument = 1"])


def balance_table(study: Study, weight: PerRow, by: str) -> pd.DataFrame:
    """Means and standardised differences between the two levels of a column."""
    design = study.designs["x"]

    def moments(chunk: Chunk) -> np.ndarray:
        x, group = chunk.columns["x"], chunk.columns[by]
        each = np.stack([w * g for w in (1.0, weight(chunk)) for g in (group, 1 - group)])
        masses = each * chunk.mass
        squares = [np.einsum("i,ij,ij->j", mass, x, x) for mass in masses]
        kish = (masses * each * chunk.weight).sum(axis=1)
        return np.stack([masses @ x, squares, np.outer(kish, np.ones(x.shape[1]))])

    sums, squares, kish = study.dataset.reduce(moments)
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BalancedEffect(Effect):
    """An effect from weighting or matching. It plots `"balance"`, `"overlap"` and `"effect"`."""

    _balance: Deferred[pd.DataFrame]
    _overlap: Deferred[pd.DataFrame]

    def balance(self) -> pd.DataFrame:
        """Each covariate's means and standardised difference, before and after adjustment.

        The index is `(by, variable)`, where `by` is `"instrument"` or `"treatment"`. The
        variable `"(effective n)"` holds Kish's effective sample sizes.
        """
        return self._balance().copy()

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        def balance() -> Figure:
            return diagnostics.balance(self.balance().loc["instrument"].iloc[:-1])

        own = {"balance": balance, "overlap": lambda: diagnostics.overlap(self._overlap())}
        has_covariates = len(self._balance()) > 2
        return own | super()._figures() if has_covariates else super()._figures() | own


def balance_fields(
    study: Study, propensity: PerRow, weight: PerRow
) -> dict[str, Deferred[pd.DataFrame]]:
    """The fields of a `BalancedEffect`."""

    def balance() -> pd.DataFrame:
        tables = {study.roles[key].title: balance_table(study, weight, key) for key in ("z", "d")}
        return pd.concat(tables, names=["by", "variable"])

    histogram = Deferred(lambda: propensity_histogram(study.dataset, propensity))
    return {"_balance": Deferred(balance), "_overlap": histogram}
