"""Who the compliers are (Hangartner, Marbach, Henckel, Maathuis, Kelz and Keele)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import (
    Absorb,
    Clusters,
    Covariates,
    Data,
    Equations,
    Name,
    PerRow,
    Row,
    Theta,
    Value,
)
from mest.binding.functions import Static
from mest.errors import InputError
from mest.plots import intervals, style
from mest.process import in_turn
from mest.results import wald
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study import Columns, IVResult, Nuisance, Study
from mest.study.internal import (
    COMPLIERS,
    Grid,
    Picture,
    Sections,
    complete_rows,
    many_levelled,
    number,
    require_positive,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

GROUPS = ("sample", "complier", "always_taker", "never_taker")
_MOST_DRAWN = 5  # variables in a report's figure
_CONTRASTS = [(1, 0), (1, 2), (1, 3), (2, 3)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Profile(IVResult):
    """Means by `(variable, group)`. The variable `"share"` holds the groups' sizes.

    An empty group has share 0 and missing means.
    """

    _balance: Deferred[pd.DataFrame]

    def contrasts(self) -> Estimates:
        """Differences in means between groups, by `(variable, contrast)`."""
        variables = self.labels.get_level_values(0)[:: len(GROUPS)][:-1]

        def differences(flat: Value) -> Value:
            table = flat.reshape(-1, len(GROUPS))[:-1]
            columns = [table[:, a] - table[:, b] for a, b in _CONTRASTS]
            return jnp.stack(columns, axis=1).ravel()

        names = [f"{GROUPS[a]} - {GROUPS[b]}" for a, b in _CONTRASTS]
        labels = pd.MultiIndex.from_product([variables, names], names=["variable", "contrast"])
        return self.derive(differences, labels=labels)

    def balance(self) -> pd.DataFrame:
        """Each variable's unadjusted mean in the instrument's arms, with Welch's p-value."""
        return self._balance().copy()

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        return {"profile": lambda: _draw_profile(self.summary())}

    def _sections(self) -> Sections:
        means = self.summary()
        variables = means.index.get_level_values(0).unique()
        large = many_levelled(variables)
        shown = variables.drop([level for levels in large.values() for level in levels])

        def row(variable: Name) -> list[tuple[str, str]]:
            cells = [
                (number(group.estimate) or "none", f"({group.se:.2g})" if group.se > 0 else "")
                for group in means.loc[variable].itertuples()
            ]
            return [(str(variable), ""), *cells]

        def in_brief(name: str, levels: list[Name]) -> str:
            shares = means["estimate"].unstack().loc[levels]
            level = (shares["complier"] - shares["sample"]).abs().fillna(0).idxmax()
            return (
                f"{name} has {len(levels):,} levels. Compliers differ most from the sample in "
                f"{level}, which holds {shares.complier[level]:.1%} of them and "
                f"{shares['sample'][level]:.1%} of the sample. Among so many, that may be chance."
            )

        header = ["Variable", "Whole sample", "Compliers", "Always-takers", "Never-takers"]
        drawn = [*shown[:-1][:_MOST_DRAWN], "share"]
        return {
            COMPLIERS: [
                "Means, with standard errors in brackets. Compliers take the treatment if and only "
                "if encouraged.",
                Grid(header, list(map(row, shown))),
                *(in_brief(name, levels) for name, levels in large.items()),
                Picture(
                    f"The mean in each group of {'each' if len(drawn) == len(shown) else 'some'} "
                    f"variable{'' if len(drawn) == len(shown) else 's'}, and the groups' shares.",
                    lambda: _draw_profile(means.loc[drawn], across=2),
                ),
            ]
        }


def strata_equations(kappa: Sequence[Value], values: Value, theta: Theta) -> Equations:
    """kappa (v - mean) and kappa - share, for each group's weight kappa."""
    weights = dict(zip(GROUPS, [1.0, *kappa], strict=True))
    return {
        "mean": {g: weights[g] * (values - mean) for g, mean in theta["mean"].items()},
        "share": {g: weights[g] - share for g, share in theta["share"].items()},
    }


def strata_zeros(study: Study, names: Sequence[Name]) -> Theta:
    """Starting values for `strata_equations`, without the groups that are empty."""

    def sizes(rows: Columns) -> np.ndarray:
        z, d = rows["z"], rows["d"]
        return np.array([d @ (1 - z), (1 - d) @ z])

    always, never = study.total(sizes, enough=np.all)
    present = [g for g, size in zip(GROUPS, [1, 1, always, never], strict=True) if size]
    means = dict.fromkeys(present, pd.Series(0.0, list(names)))
    return {"mean": means, "share": dict.fromkeys(present[1:], 0.0)}


def strata_table(fit: Fit, names: Sequence[Name]) -> Estimates:
    """A fit of `strata_equations` as estimates by `(variable, group)`."""
    positions, cells = fit.positions, []
    for j in range(len(names)):
        cells += [positions["mean"][g][j] if g in positions["mean"] else None for g in GROUPS]
    cells += [positions["share"].get(group) for group in GROUPS]
    matrix = np.array([np.arange(len(fit.vector)) == cell for cell in cells])
    # A group that is empty has no means and a share of 0, and the whole sample's share is 1.
    constants = np.array([np.nan if cell is None else 0.0 for cell in cells])
    constants[-len(GROUPS) :] = [1, 0, 0, 0]
    labels = pd.MultiIndex.from_product([[*names, "share"], GROUPS], names=["variable", "group"])
    return fit.linear(matrix, labels, plus=constants)


def described(study: Study) -> list[str]:
    """The names of the variables to describe."""
    names = study.designs["v"].names[1:] if "v" in study.designs else []
    if not names:
        raise InputError("describe= needs at least one column.")
    if "share" in names:
        raise InputError("The name 'share' is kept for the groups' sizes; rename that column.")
    return names


def as_profile(table: Estimates, study: Study, method: str, fit: Fit) -> Profile:
    """Check the complier share, and finish a profile."""
    compliers = table["share", "complier"]
    require_positive(compliers)
    # The mean of a rare indicator always hangs on a row or two, and its standard error shows that.
    design = study.designs["v"]
    plain = np.flatnonzero(~design.is_indicator & ~design.is_sparse)[1:]
    watched = [*(design.names[j] for j in plain), "share"]
    study.check_variance(table[[(name, "complier") for name in watched]].relabel(watched))
    return Profile.of(
        table,
        method=method,
        estimand=f"Means by how {study.name('d')} responds to {study.name('z')}, given no defiers."
        + study.restriction,
        first_stage=study.first_stage(
            compliers, remedy="The compliers' means are then unreliable."
        ),
        fit=fit,
        _balance=Deferred(lambda: _balance(study)),
    )


def _psi(theta: Theta, row: Row) -> Equations:
    """The strata's equations, with kappa for compliers, always-takers and never-takers."""
    z, d, p = row["z"], row["d"], row["propensity"]
    always, never = d * (1 - z) / (1 - p), (1 - d) * z / p
    return strata_equations([1 - always - never, always, never], row["v"][1:], theta)


@in_turn
def profile(
    data: Data,
    *,
    treatment: str,
    instrument: str,
    describe: Covariates,
    covariates: Covariates = None,
    absorb: Absorb = None,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
) -> Profile:
    """The means of pre-treatment variables among compliers, always-takers and never-takers.

    Args:
        describe: The columns to describe. A categorical one is described level by level.
        covariates: Adjust for these with a logistic propensity, if the instrument is random only
            given them.

    Examples:
        >>> data = mest.datasets.load("401k")
        >>> result = mest.iv.profile(data, treatment="p401k", instrument="e401k", describe=["age"])
    """
    study = Study(
        data,
        treatment=treatment,
        instrument=instrument,
        covariates=covariates,
        absorb=absorb,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=complete_rows(missing),
        describe=describe,
        binary=True,
        centre=True,
    ).with_overlap()
    names = described(study)
    fit = study.fit(
        Static(_psi),
        strata_zeros(study, names),
        {"propensity": Nuisance("z")},
        # The same k whatever is described, so that one variable's hc1 does not hang on the rest.
        n_parameters=len(study.zeros()) + 1,
    )
    fit.study.check_overlap("Restrict the sample to where both arms occur.")
    return as_profile(strata_table(fit, names), study, "Complier profile", fit)


def _arm_means(theta: Theta, row: Row) -> Equations:
    """(z, 1 - z) (v - means)."""
    return jnp.array([row["z"], 1 - row["z"]])[:, None] * (row["v"][1:] - theta["means"])


def _balance(study: Study) -> pd.DataFrame:
    names = described(study)
    plain = study.with_correction("hc0").unadjusted()
    fit = plain.fit(Static(_arm_means), {"means": np.zeros((2, len(names)))})
    sizes = study.total(lambda rows: np.array([rows["z"], 1 - rows["z"]]) @ rows["count"])
    most_df = min(study.n_clusters, default=np.inf) - 1
    pairs = (fit.take(places) for places in fit.positions["means"].T)
    p_values = [wald.welch(pair.vector, pair.cov.to_numpy(), sizes, most_df) for pair in pairs]
    one, zero = fit.estimate["means"]
    columns = {"mean_1": one, "mean_0": zero, "difference": one - zero, "p_value": p_values}
    return pd.DataFrame(columns, pd.Index(names, name="variable"))


def _draw_profile(summary: pd.DataFrame, across: int = 3) -> Figure:
    """A panel for each variable, with a row for each group that is not empty."""
    variables = list(dict.fromkeys(summary.index.get_level_values(0)))
    groups = [g for g, share in summary.loc["share", "estimate"].items() if share != 0]
    figure, axes = style.panels(
        len(variables), (3.1, 1.15 + 0.3 * len(groups)), across, sharey=True
    )
    for panel, variable in zip(axes, variables, strict=True):
        table = summary.loc[variable].loc[groups]
        intervals.draw_rows(
            panel,
            table,
            list(map(style.group_name, groups)),
            [style.GROUP_COLOURS[g] for g in groups],
        )
        if variable != "share":
            panel.axvline(table["estimate"].iloc[0], color=style.GREY, linewidth=0.8, linestyle=":")
        panel.set_title(
            style.text("Share of the sample" if variable == "share" else variable, 28), fontsize=11
        )
        panel.locator_params(axis="x", nbins=4)
    figure.supxlabel("Mean and 95% interval", fontsize=10)
    return figure
