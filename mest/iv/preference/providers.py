"""Providers' caseloads and habits, on which a preference instrument rests."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd

from mest.aliases import Data, Equations, Row, Theta
from mest.binding.functions import Static
from mest.errors import InputError, check_choice, warn
from mest.plots import style
from mest.process import in_turn
from mest.storage import Stored
from mest.study import Study, binary_values, read_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_AT_ONCE = 256  # hospitals in one fit, since they share no parameter


@dataclass(frozen=True, eq=False, repr=False)
class Providers(Stored):
    """A description of providers. It plots `"caseload"`, `"rates"` and perhaps `"strength"`.

    Attributes:
        providers: Each provider's `cases` and treatment `rate`.
        hospitals: The same by hospital, if that was given. With an instrument it also has the
            first stage's `estimate`, `se`, `lower` and `upper`, where each arm has two rows or
            more. Those treat a hospital's patients as independent.
    """

    providers: pd.DataFrame
    hospitals: pd.DataFrame | None

    def plot(self, kind: str = "caseload") -> Figure:
        """A matplotlib figure."""
        tables = [table for table in (self.providers, self.hospitals) if table is not None]

        def histograms(column: str, label: str) -> Figure:
            names = {f"{label}, by {t.index.name}": t for t in tables}
            counted = {name: f"Levels of {t.index.name}" for name, t in names.items()}
            return _draw_histograms({k: t[column] for k, t in names.items()}, counted)

        figures: dict[str, Callable[[], Figure]] = {
            "caseload": lambda: histograms("cases", "Cases"),
            "rates": lambda: histograms("rate", "Share treated"),
        }
        if "estimate" in (last := tables[-1]):
            figures["strength"] = lambda: _draw_ranked(
                last.dropna(), f"{last.index.name}, in order", "First stage, with 95% interval"
            )
        check_choice("kind", kind, figures)
        return figures[kind]()

    def __repr__(self) -> str:
        tables = {t.index.name: t for t in (self.providers, self.hospitals) if t is not None}
        parts = {k: t.filter(["cases", "rate", "estimate"]).describe().T for k, t in tables.items()}
        shown = pd.concat(parts).rename({"estimate": "first stage"})
        return shown.to_string(float_format="{:.4g}".format)


@in_turn
def describe_providers(
    data: Data,
    *,
    provider: str,
    treatment: str,
    hospital: str | None = None,
    instrument: str | None = None,
) -> Providers:
    """How many patients each provider has and treats, and the instrument's strength by hospital.

    Args:
        provider: The column of surgeons, or of areas.
        treatment: The binary treatment.
        hospital: A column that groups the providers.
        instrument: A binary instrument, which may be missing in some rows. It needs `hospital`.

    Examples:
        >>> data = mest.datasets.claims(3000, hospitals=20, surgeons=80)
        >>> surgeons = mest.iv.describe_providers(data, provider="surgeon", treatment="surgery")
    """
    if instrument is not None and hospital is None:
        raise InputError("The instrument's strength is by hospital, so give hospital= too.")
    names = [name for name in (provider, treatment, hospital) if name is not None]
    with_instrument = names if instrument is None else [*names, instrument]
    if len(set(with_instrument)) < len(with_instrument):
        raise InputError("provider, treatment, hospital and instrument must be different columns.")
    whole = read_columns(data, with_instrument, "describe_providers")
    frame = whole.dropna(subset=names).reset_index(drop=True)
    if len(frame) < len(whole):
        warn(f"Dropped {len(whole) - len(frame):,} rows with missing values.")
    treated = pd.Series(binary_values("treatment", frame[treatment]))

    def by(name: str) -> pd.DataFrame:
        return treated.groupby(frame[name], observed=True).agg(cases="size", rate="mean")

    hospitals = None if hospital is None else by(hospital)
    if hospitals is not None and instrument is not None:
        rows = pd.DataFrame({"d": treated, "h": hospitals.index.get_indexer(frame[hospital])})
        seen = frame[instrument].dropna()
        rows = rows.loc[seen.index].assign(z=binary_values("instrument", seen))
        strength = _first_stages(rows).reindex(range(len(hospitals)))
        hospitals = hospitals.join(strength.set_axis(hospitals.index))
    return Providers(by(provider), hospitals)


def _psi(theta: Theta, row: Row) -> Equations:
    """(1, z) (d - level - z difference), in the row's own hospital."""
    place = row["place"].astype(int)
    residual = row["treated"] - theta["level"][place] - row["z"] * theta["difference"][place]
    own = jax.nn.one_hot(place, len(theta["level"]))
    return {"level": own * residual, "difference": own * (row["z"] * residual)}


def _first_stages(rows: pd.DataFrame) -> pd.DataFrame:
    sizes = pd.crosstab(rows["h"], rows["z"]).reindex(columns=[0, 1], fill_value=0)
    usable, tables = sizes.index[(sizes > 1).all(axis=1)], []
    if usable.empty:
        raise InputError("No hospital has two rows in each arm of the instrument.")
    for start in range(0, len(usable), _AT_ONCE):
        some = usable[start : start + _AT_ONCE]
        own = rows.assign(place=some.get_indexer(rows["h"])).query("place >= 0")
        study = Study(own, columns={"place": "place", "treated": "d"}, instrument="z")
        fit = study.fit(Static(_psi), dict.fromkeys(["level", "difference"], np.zeros(len(some))))
        tables.append(fit.take(fit.positions["difference"]).summary().set_axis(some))
    return pd.concat(tables).drop(columns="p_value")


def _draw_histograms(values: Mapping[str, pd.Series], counted: Mapping[str, str]) -> Figure:
    """A histogram of each series under its label, with what it counts."""
    figure, axes = style.panels(len(values), (4.4, 3.4))
    for panel, (label, series) in zip(axes, values.items(), strict=True):
        bins = min(30, max(5, round(len(series) ** 0.5)))
        panel.hist(series, bins, color=style.colour(0), edgecolor="white", linewidth=0.4)
        panel.set(xlabel=style.text(label), ylabel=style.text(counted[label]))
    return figure


def _draw_ranked(table: pd.DataFrame, x: str, y: str) -> Figure:
    """Many estimates with their intervals, from the lowest to the highest."""
    figure, (panel,) = style.panels(size=(6.4, 3.6))
    table, places = table.sort_values("estimate"), np.arange(1, len(table) + 1)
    panel.vlines(places, table["lower"], table["upper"], color=style.colour(0), alpha=0.3)
    panel.scatter(places, table["estimate"], color=style.colour(0), s=8)
    style.zero_line(panel.axhline)
    panel.set(xlabel=style.text(x, 70), ylabel=style.text(y))
    return figure
