"""What each covariate's imbalance would do to the estimate (Jackson and Swanson, 2015).

A table of balance flatters an instrument, because IV divides any imbalance by the first stage.
Equations are numbered as in docs/methods/checks.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta, Value
from mest.binding.functions import Static
from mest.errors import InputError, listing
from mest.plots import intervals, style
from mest.process import in_turn
from mest.study import Study
from mest.study.internal import Target, Unbounded, complete_rows
from mest.tolerances import ZERO_IN_ERRORS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COMPARISONS = {"as_treated": "As treated", "instrumental": "Instrumental"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BiasComponents(Target):
    """Each variable's difference by treatment, and by instrument over the first stage.

    It is indexed by the variable, and then by `"as_treated"` or `"instrumental"`.
    """

    def _draw(self) -> Figure:
        table = self.summary()
        variables = list(dict.fromkeys(table.index.get_level_values(0)))
        figure, panels = style.panels(len(variables), (3.1, 1.75), 3, sharey=True)
        for panel, variable in zip(panels, variables, strict=True):
            colours = [style.colour(1), style.colour(0)]
            intervals.draw_rows(panel, table.loc[variable], list(_COMPARISONS.values()), colours)
            style.zero_line(panel.axvline)
            panel.set_title(style.text(variable, 28), fontsize=11)
            panel.locator_params(axis="x", nbins=4)
        figure.supxlabel("Difference for one unit of treatment, and 95% interval", fontsize=10)
        return figure


@Static
def _psi(theta: Theta, row: Row) -> Equations:
    """Equation (5). The treatment's and the instrument's regressions are in the stack."""
    v, d, z = row["v"][1:], row["d"], row["z"]
    d_left, z_left = d - row["fitted treatment"], z - row["fitted instrument"]
    return {
        "as_treated": d_left * (v - theta["as_treated"] * d),
        "reduced_form": z_left * (v - theta["reduced_form"] * z),
        "first_stage": z_left * (d - theta["first_stage"] * z),
    }


@Static
def _components(theta: Theta) -> Value:
    """Equation (6)."""
    instrumental = theta["reduced_form"] / theta["first_stage"]
    return jnp.column_stack([theta["as_treated"], instrumental]).ravel()


@in_turn
def bias_components(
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
) -> BiasComponents:
    """The bias that leaving out each variable would bring, for each unit of its own effect.

    These are least squares and 2SLS with that variable as the outcome. Where the second is the
    larger, the instrument is the more confounded by that variable.

    Args:
        describe: The variables, as a list of names. A category gives each level.

    Examples:
        >>> roles = {"treatment": "educ", "instrument": "nearc4"}
        >>> card = mest.datasets.load("card")
        >>> found = mest.iv.bias_components(card, **roles, describe=["south", "smsa"])
    """
    for role, name in ("treatment", treatment), ("instrument", instrument):
        if name is None or isinstance(name, list | tuple):
            raise InputError(f"The {role} must be a column's name, and only one.")
    if describe is None or len(describe) == 0:
        raise InputError("describe must name at least one variable.")
    study = Study(
        data,
        treatment=treatment,
        instrument=instrument,
        covariates=covariates,
        describe=describe,
        absorb=absorb,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=complete_rows(missing),
        centre=True,
    )
    variables = list(study.designs["v"].names[1:])
    zeros = pd.Series(0.0, variables)
    fit = study.fit(
        _psi,
        {"as_treated": zeros, "reduced_form": zeros, "first_stage": np.zeros(())},
        {"fitted treatment": Unbounded("d"), "fitted instrument": Unbounded("z")},
        n_parameters=len(study.zeros()) + 1,
    )
    size = study.total(
        lambda rows: np.abs(rows["v"][:, 1:]).max(axis=0, initial=0.0), combine=np.maximum
    )
    errors = np.nan_to_num(fit.take(fit.positions["as_treated"]).se) * study.spread("d")
    if (is_fixed := errors * np.sqrt(study.n) <= ZERO_IN_ERRORS * size).any():
        raise InputError(
            f"{listing(np.array(variables)[is_fixed].tolist())} does not vary apart from the "
            "covariates, any absorbed effects and the treatment, so it can bring no bias. Describe "
            "variables that the analysis does not adjust for."
        )
    first_stage = study.first_stage(
        fit.take(int(fit.positions["first_stage"]), "first stage"),
        remedy="That holds for these components too.",
    )
    found = study.result(
        fit,
        _components,
        method="Bias components",
        estimand=f"Each variable's difference for one unit of {treatment}, as treated and by "
        f"{instrument}.",
        labels=pd.MultiIndex.from_product(
            [variables, _COMPARISONS], names=["variable", "comparison"]
        ),
    )
    return BiasComponents.of(found, first_stage=first_stage)
