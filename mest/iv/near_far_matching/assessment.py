"""How well a near-far matching did, and what more separation would cost."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Covariates, Data, Equations, Row, Theta
from mest.binding.functions import Static
from mest.errors import InputError, MestWarning
from mest.iv.near_far_matching.pairs import Matching, Names
from mest.plots import style
from mest.process import filtering, in_turn
from mest.results.estimates import Estimates
from mest.storage import Stored
from mest.study import Study, read_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@in_turn
def pair_balance(
    data: Data, pairs: pd.DataFrame, *, instrument: str, covariates: Covariates
) -> pd.DataFrame:
    """Each covariate's means and standardised difference between the arms, before and after.

    Before matching, a continuous instrument is cut at its median. The columns are those of
    `BalancedEffect.balance()`.

    Args:
        pairs: What `near_far` gave for this data.

    Examples:
        >>> data = mest.datasets.claims(3000, hospitals=20, surgeons=80)
        >>> design = {"instrument": "prefers_surgery", "covariates": ["age", "female"]}
        >>> balance = mest.iv.pair_balance(data, mest.iv.near_far(data, **design), **design)
    """
    study = Study(
        data, instrument=instrument, describe=covariates, centre=True, in_memory="pair_balance"
    )
    z = study.rows["z"]
    is_used = study.on_input(np.ones(len(z), bool), False)
    if not isinstance(pairs, pd.DataFrame) or not pairs.index.equals(is_used.index):
        raise InputError("pairs must be what near_far gave for this data, with all its rows.")
    encouraged = pairs["encouraged"].to_numpy(float)[is_used.to_numpy()]
    above = z > np.median(z) if np.median(z) < z.max() else z == z.max()
    arms = {"above": 1.0 * above, "encouraged": 1.0 * (encouraged == 1)}
    study, x = study.with_columns(lambda _: arms), study.rows["v"][:, 1:]
    before = study.balance("above", design="v").iloc[:, :3]
    after = study.balance("encouraged", lambda _: 1.0 * ~np.isnan(encouraged), "v").iloc[:, 3:5]
    # The spread before matching serves both, so a change reflects the means alone.
    spread = np.sqrt((x[above].var(axis=0) + x[~above].var(axis=0)) / 2)
    gaps = after["mean_1_after"] - after["mean_0_after"]
    return before.join(after.assign(smd_after=gaps / np.append(spread, np.nan)))


@dataclass(frozen=True, eq=False, repr=False)
class SeparationPath(Stored):
    """A near-far matching at several separations.

    Attributes:
        table: By separation: the `pairs`, and the `first_stage` with its interval and its `f`.
    """

    table: pd.DataFrame

    def plot(self) -> Figure:
        """The pairs kept and the first stage, against the separation."""
        return _draw_separations(self.table)

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)


@in_turn
def separation_path(
    data: Data,
    *,
    treatment: str,
    instrument: str,
    covariates: Covariates,
    separations: Sequence[float] | None = None,
    exact: Names = None,
    caliper: float | None = 0.25,
    missing: str = "drop",
    seed: int = 0,
) -> SeparationPath:
    """What each separation keeps and gains. It reads no outcome, so you may choose by it.

    The other arguments are those of `near_far`.

    Args:
        separations: By default, five from zero to two standard deviations of the instrument.

    Examples:
        >>> data = mest.datasets.claims(3000, hospitals=20, surgeons=80)
        >>> data["rate"] = data.groupby("surgeon")["surgery"].transform("mean")
        >>> design = {"instrument": "rate", "covariates": ["age"], "exact": ["hospital"]}
        >>> path = mest.iv.separation_path(data, treatment="surgery", **design)
    """
    matching = Matching.of(data, instrument, covariates, exact, caliper, None, missing, seed)
    z = matching.study.rows["z"]
    if len(np.unique(z)) <= 2:
        raise InputError(
            f"The instrument {instrument!r} has only two values, so every pair is as far apart as "
            "it can be. separation_path needs a continuous instrument."
        )
    if separations is None:
        separations = (np.linspace(0, 2, 5) * z.std()).tolist()
    given = np.ravel(separations)
    if not len(given) or given.dtype.kind not in "iuf":
        raise InputError(f"separations must be a list of numbers, and is {separations!r}.")
    treated = read_columns(data, [treatment], "separation_path")[treatment].array
    rows = {}
    for separation in np.unique(given).tolist():
        pairs = matching.frame(separation, may_be_empty=True).assign(d=treated).dropna()
        rows[separation] = {"pairs": pairs["pair"].nunique()}
        if rows[separation]["pairs"] > 2:
            with filtering("ignore", MestWarning):  # the table shows the few and the weak
                found = _first_stage(pairs).summary().iloc[0]
            rows[separation] |= {"first_stage": found["estimate"], **found[["lower", "upper"]]}
            rows[separation]["f"] = (found["estimate"] / found["se"]) ** 2
    columns = ["pairs", "first_stage", "lower", "upper", "f"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="separation"), columns)
    return SeparationPath(table)


def _first_stage(pairs: pd.DataFrame) -> Estimates:
    study = Study(pairs, treatment="d", instrument="encouraged", cluster="pair")
    return study.fit(Static(_difference), np.zeros(2)).take(1)


def _difference(theta: Theta, row: Row) -> Equations:
    """(1, z) (d - level - z difference)."""
    return jnp.array([1.0, row["z"]]) * (row["d"] - theta[0] - row["z"] * theta[1])


def _draw_separations(table: pd.DataFrame) -> Figure:
    """The pairs kept and the first stage, against the index."""
    figure, (kept, strength) = style.panels(2, (4.2, 3.4))
    kept.plot(table["pairs"], color=style.colour(0), marker="o", markersize=4)
    kept.set(xlabel="Separation", ylabel="Pairs kept", ylim=(0, None))
    strength.errorbar(
        table.index,
        table["first_stage"],
        [table["first_stage"] - table["lower"], table["upper"] - table["first_stage"]],
        color=style.colour(1),
        marker="o",
        markersize=4,
    )
    strength.set(xlabel="Separation", ylabel="First stage, with 95% interval")
    return figure
