"""Doubly robust profiles and distributions of the principal strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest.aliases import Covariates
from mest.binding.layout import Layout
from mest.data.columns import is_numeric, normalise
from mest.data.design import level_codes, levels_of
from mest.data.first_pass import distinct
from mest.errors import InputError, check_between, listing, warn
from mest.iv.doubly_robust.sensitivity import grid
from mest.iv.doubly_robust.split import Nuisances, Scores
from mest.iv.profiling import (
    GROUPS,
    Profile,
    as_profile,
    described,
    strata_equations,
    strata_table,
    strata_zeros,
)
from mest.plots import curves, style
from mest.results.combination import median_of
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study.rows import Study, later_design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DISCRETE = 20


def _equations(scores: Scores, theta: Any, row: Any) -> dict[str, Any]:
    # The slides use d1 for never-takers, which describes everyone else.
    kappa = [scores.d1 - scores.d0, scores.d0, 1 - scores.d1]
    return strata_equations(kappa, row["v"][1:], theta)


def _means(
    splits: list[Nuisances], values: np.ndarray, names: Sequence[Any]
) -> tuple[Estimates, Fit]:
    zeros = strata_zeros(splits[0].study, names)
    fits = [split.with_column("v", values).fit(_equations, zeros) for split in splits]
    return median_of([strata_table(fit, names) for fit in fits]), fits[0]


def check_adjusted_for(study: Study, columns: Sequence[Any]) -> None:
    """Refuse a column that has another role, and warn of one that the models did not see."""
    for role in study.roles.values():
        if role.kind != "label" and role.name in columns:
            raise InputError(f"{role.name!r} is the {role.title}; use pre-treatment variables.")
    if unseen := [name for name in columns if name not in study.designs["x"].sources]:
        warn(
            f"{listing(unseen)} is not among the covariates, so the result is not doubly robust "
            "and its standard errors may be off. Add it to covariates=."
        )


def profile(splits: list[Nuisances], describe: Covariates) -> Profile:
    """Means in each stratum."""
    design, values = later_design(splits[0].study, describe, "profile()", True)
    check_adjusted_for(splits[0].study, design.sources)
    table, fit = _means(splits, values, described(design))
    study = splits[0].with_column("v", values).study
    return as_profile(table, study, "Doubly robust profile", fit, design)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Density(Estimates):
    """A variable's distribution by `(value, group)`. Estimates are not truncated at zero.

    Attributes:
        bandwidth: The kernel's, or None for probabilities. Intervals cover the smoothed density.
    """

    bandwidth: float | None

    def plot(self) -> Figure:
        """The strata's distributions with pointwise intervals."""
        table = self.summary().dropna(subset="estimate").swaplevel()
        groups = [group for group in GROUPS[1:] if group in table.index.get_level_values(0)]
        return curves.curves(
            {style.group_name(group): table.xs(group) for group in groups},
            table.index.names[1],
            "Probability" if self.bandwidth is None else "Density",
            colours=[style.GROUP_COLOURS[group] for group in groups],
        )


def density(splits: list[Nuisances], variable: str, at: Any, bandwidth: float | None) -> Density:
    """Probabilities or a kernel density in each stratum."""
    dataset = splits[0].study.dataset
    column = dataset.batch([variable], "density()")[variable]
    check_adjusted_for(splits[0].study, [variable])
    if at is not None and is_numeric(column):
        at = grid("at", normalise("at", pd.Series(list(np.atleast_1d(at)))))  # dates become days
    levels = distinct(column) if is_numeric(column) else levels_of(variable, column)
    if not is_numeric(column) and bandwidth is not None:
        raise InputError(f"{variable!r} holds labels, so a bandwidth does not apply.")
    if levels and bandwidth is None and (len(levels) <= _MOST_DISCRETE or not is_numeric(column)):
        points = levels if at is None else np.atleast_1d(at).tolist()
        wanted = level_codes(variable, pd.Series(points), levels)
        values = level_codes(variable, column, levels)[:, None] == wanted
    else:
        every = np.repeat(column, dataset.chunk.count.astype(int))
        low, first, third, high = np.quantile(every, [0.005, 0.25, 0.75, 0.995])
        if bandwidth is None:
            spread = min(every.std(ddof=1), (third - first) / 1.34 or np.inf)
            bandwidth = float(0.9 * spread * len(every) ** -0.2)
        check_between("bandwidth", bandwidth, 0, np.inf)
        points = list(np.linspace(low, high, 40) if at is None else at)
        values = np.exp(-(((column[:, None] - points) / bandwidth) ** 2) / 2)
        values /= bandwidth * np.sqrt(2 * np.pi)
    table, _ = _means(splits, np.insert(values, 0, 1, axis=1), range(len(points)))
    labels = pd.MultiIndex.from_product([points, GROUPS], names=[variable, "group"])
    return table._at(np.arange(len(labels)), Layout.vector(labels))._as(
        Density, bandwidth=bandwidth
    )
