"""Doubly robust profiles and distributions of the principal strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest.aliases import Covariates, Equations, Name, Row, Theta
from mest.errors import InputError, check_between, listing, warn
from mest.iv.doubly_robust.sensitivity import grid
from mest.iv.doubly_robust.split import Scores, Split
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
from mest.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_DISCRETE = 20  # values, up to which a number gets probabilities and not a density


def _equations(scores: Scores, theta: Theta, row: Row) -> Equations:
    """The strata's equations, with kappa = d1 - d0, d0 and 1 - d1."""
    # The slides use d1 for never-takers, which describes everyone else.
    kappa = [scores.d1 - scores.d0, scores.d0, 1 - scores.d1]
    return strata_equations(kappa, row["v"][1:], theta)


def _means(splits: list[Split], names: Sequence[Name]) -> tuple[Estimates, Fit]:
    zeros = strata_zeros(splits[0].study, names)
    fits = [split.fit(_equations, zeros) for split in splits]
    return median_of([strata_table(fit, names) for fit in fits]), fits[0]


def check_adjusted_for(study: Study, columns: Sequence[Name]) -> None:
    """Refuse a column that has another role, and warn of one that the models did not see."""
    for key, role in ("y", "outcome"), ("d", "treatment"), ("z", "instrument"):
        if study.names(key)[0] in columns:
            raise InputError(f"{study.name(key)!r} is the {role}; use pre-treatment variables.")
    if unseen := [name for name in columns if name not in study.designs["x"].sources]:
        warn(
            f"{listing(unseen)} is not among the covariates, so the result is not doubly robust "
            "and its standard errors may be off. Add it to covariates=."
        )


def profile(splits: list[Split], describe: Covariates) -> Profile:
    """Means in each stratum."""
    splits = [replace(s, study=s.study.with_design("v", describe, describe=True)) for s in splits]
    study = splits[0].study
    check_adjusted_for(study, study.designs["v"].sources)
    table, fit = _means(splits, described(study))
    return as_profile(table, study, "Doubly robust profile", fit)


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


def density(splits: list[Split], variable: str, at: Any, bandwidth: float | None) -> Density:
    """Probabilities or a kernel density in each stratum."""
    study = splits[0].study
    column, levels = study.column(variable, "density()"), study.levels(variable)
    is_numeric = isinstance(column, np.ndarray)
    check_adjusted_for(study, [variable])
    if at is not None and is_numeric:
        at = grid("at", [study.as_number(variable, point, "at") for point in np.atleast_1d(at)])
    if not is_numeric and bandwidth is not None:
        raise InputError(f"{variable!r} holds labels, so a bandwidth does not apply.")
    if levels and bandwidth is None and (len(levels) <= _MOST_DISCRETE or not is_numeric):
        points = levels if at is None else np.atleast_1d(at).tolist()
        if unseen := [point for point in points if point not in levels]:
            raise InputError(f"Column {variable!r} never has the value {listing(unseen)}.")
    else:
        every = np.repeat(column, study.rows["count"].astype(int))
        low, first, third, high = np.quantile(every, [0.005, 0.25, 0.75, 0.995])
        if bandwidth is None:
            spread = min(every.std(ddof=1), (third - first) / 1.34 or np.inf)
            bandwidth = float(0.9 * spread * len(every) ** -0.2)
        check_between("bandwidth", bandwidth, 0, np.inf)
        points = list(np.linspace(low, high, 40) if at is None else at)

    def with_values(split: Split) -> Split:
        own = split.study.column(variable, "density()")
        if bandwidth is None:
            values = np.column_stack([np.asarray(own == point, float) for point in points])
        else:
            values = np.exp(-(((own[:, None] - points) / bandwidth) ** 2) / 2)
            values /= bandwidth * np.sqrt(2 * np.pi)
        with_intercept = {"v": np.insert(values, 0, 1, axis=1)}
        return replace(split, study=split.study.with_columns(lambda _: with_intercept))

    splits = list(map(with_values, splits))
    table, _ = _means(splits, range(len(points)))
    labels = pd.MultiIndex.from_product([points, GROUPS], names=[variable, "group"])
    return Density.of(table.take(np.arange(len(labels)), labels), bandwidth=bandwidth)
