"""`complier_survival`: the compliers' curves, and the effect on their risk by a horizon."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta, Value
from mest.binding.functions import Static
from mest.errors import check_between, check_count
from mest.iv.survival.follow_up import Steps, cell_of, event_steps, piece_edges
from mest.plots import curves
from mest.process import in_turn
from mest.results.estimates import Estimates
from mest.study import Columns, Effect, Nuisance, Study
from mest.study.internal import SINGLE, as_written, precision_of, snapped

_ARMS = ["treated", "untreated"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ComplierSurvival(Effect):
    """The effect on the risk of the event by a horizon. It plots `"curves"` and `"effect"`.

    Attributes:
        curves: Survival by `(arm, time)`. Its `.summary()` is pointwise, and its `.bands()` joint.
        restricted_mean: The effect on the mean time without the event, up to the horizon.
    """

    curves: Estimates
    restricted_mean: Estimates

    def _figures(self) -> dict[str, Callable[[], Any]]:
        return {"curves": lambda: curves.survival(self.curves.bands())} | super()._figures()


def _psi(steps: Steps, centre: Any, n: float, theta: Theta, row: Row) -> Equations:
    """With w one over the chance of the row's instrument, and G(t) that of not being censored:

    treated    w (1 - z, z) (d - share)
    rates      censored - expected, by cell (z, d) and piece or tie of time, for hazard rate e^(x b)
    censoring  x (censored - expected), and a ridge worth one row, in case a group has no censoring
    hazards    w / G(t) at risk (event - hazard), in each cell and step t
    """
    t, event, z, e = row["y"], row["event"], row["z"], row["propensity"]
    weight, own = 1 / (z * e + (1 - z) * (1 - e)), cell_of(row) == np.arange(4)[:, None]
    is_censored, x = np.array(steps.is_censored), row["c"][1:] - np.array(centre)
    predictor = x @ theta["censoring"] if centre else 0.0
    rates = (1.0 * own[:, 0]) @ (is_censored * theta["rates"]) * jnp.exp(predictor)
    edges, is_tie = np.array(steps.edges), t == np.array(steps.ties)
    in_piece = (t >= edges[:-1]) * (t < edges[1:]) * ~is_tie.any()
    lost, exposed = (1 - event) * jnp.append(in_piece, is_tie), steps.exposure(t)
    # At a tie a row is censored or is not, so what is expected is a chance rather than a rate.
    by_rate, by_chance = exposed * rates, -(exposed + lost) * jnp.expm1(-rates)
    surprise = lost - jnp.where(np.arange(len(rates)) < len(in_piece), by_rate, by_chance)
    first, last = (np.take(ends, steps.step) for ends in (steps.first, steps.last))
    # A row that is censored within a step of several times is at risk for its part of the step.
    part = jnp.where(event == 1, 1.0, (t - first) / np.where(last > first, last - first, 1))
    at_risk = (cell_of(row) == np.array(steps.cell)) * (t >= first) * jnp.where(t < last, part, 1)
    inverse = jnp.exp(jnp.where(at_risk > 0, steps.exposure(first[:, None]) @ rates, 0.0))
    hazards = weight * inverse * at_risk * (event * (t <= last) - theta["hazards"])
    return {
        "treated": weight * jnp.array([1 - z, z]) * (row["d"] - theta["treated"]),
        "rates": jnp.where(is_censored, own * surprise, -theta["rates"]),
        "hazards": hazards - (np.array(steps.cell) < 0) * theta["hazards"],
    } | ({"censoring": x * (surprise.sum() - predictor / n)} if centre else {})


def _survival(steps: Steps, theta: Theta) -> Value:
    """The compliers' curves times their share: each arm's mix of cells, less the other arm's."""
    places = np.full((5, len(steps.first)), len(steps.cell))
    places[steps.cell, steps.step] = np.arange(len(steps.cell))
    cells = jnp.cumprod(1 - jnp.append(theta["hazards"], 0.0)[places], axis=1)
    low, high = theta["treated"]
    return jnp.stack(
        [high * cells[3] - low * cells[1], (1 - low) * cells[0] - (1 - high) * cells[2]]
    )


def _curves(steps: Steps, theta: Theta) -> Value:
    return _survival(steps, theta).ravel() / (theta["treated"][1] - theta["treated"][0])


def _parts(steps: Steps, theta: Theta) -> list[Value]:
    treated, untreated = _survival(steps, theta)[:, -1]
    return [untreated - treated, theta["treated"][1] - theta["treated"][0]]


def _with_times_as_written(study: Study, horizon: float) -> Study:
    """So that rounding moves no time across the horizon, and 0.3 labels a step as 0.3."""
    is_single = precision_of(study, "y") == SINGLE

    def times(rows: Columns) -> dict[str, np.ndarray]:
        written = as_written(rows["y"]) if is_single else rows["y"]
        return {"y": snapped(written, piece_edges(horizon))}

    return study.with_columns(times)


@in_turn
def complier_survival(
    data: Data,
    *,
    time: str,
    event: str,
    horizon: float,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    censoring_covariates: Covariates = None,
    steps: int | None = None,
    absorb: Absorb = None,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
) -> ComplierSurvival:
    """The compliers' survival curves, weighted by the instrument's propensity and for censoring.

    It assumes that censoring is independent of the event given the instrument, the treatment and
    the censoring covariates, and that those covariates multiply its hazard.

    Args:
        time: The time of the event or of censoring.
        event: 1 for an event, and 0 for censoring.
        horizon: The time by which the risk is taken, and at which the curves end.
        censoring_covariates: Those of the censoring model, if not `covariates`; `[]` for none.
        steps: The most steps in a curve. By default each time of an event is one, unless there
            are many hundreds, which are then grouped into 100.
        absorb: Absorbed effects, which are in the propensity alone.

    Examples:
        >>> data = mest.datasets.claims(3000, follow_up=True)
        >>> roles = {"treatment": "surgery", "instrument": "prefers_surgery"}
        >>> follow_up = {"time": "days", "event": "readmitted", "horizon": 30}
        >>> result = mest.iv.complier_survival(data, **roles, **follow_up, covariates=["age"])
    """
    check_between("horizon", horizon, 0, np.inf)
    check_count("steps", 1 if steps is None else steps)
    study = Study(
        data,
        outcome=time,
        treatment=treatment,
        instrument=instrument,
        covariates=covariates,
        columns={"event": event},
        designs={"c": covariates if censoring_covariates is None else censoring_covariates},
        binary=True,
        centre=True,
        absorb=absorb,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=missing,
    ).with_overlap()
    horizon = float(as_written(horizon))
    study = _with_times_as_written(study, horizon)
    grid = event_steps(study, horizon, steps)

    def totals(rows: Columns) -> np.ndarray:
        return rows["weight"] @ np.column_stack([rows["c"], (rows["y"] < horizon) > rows["event"]])

    mass, *sums, censored = study.total(totals)
    init = {"treated": np.zeros(2), "hazards": np.zeros(len(grid.cell))}
    init["rates"] = np.multiply(grid.is_censored, censored / mass / len(grid.is_censored[0]))
    init |= {"censoring": study.zeros("c").iloc[1:]} if sums else {}
    centre = tuple(total / mass for total in sums)
    fit = study.fit(Static(_psi, (grid, centre, study.n)), init, {"propensity": Nuisance("z")})
    if centre:
        rates, slopes = (np.asarray(fit.estimate[block]) for block in ("rates", "censoring"))
        grid.check_weights(study, rates, slopes, centre)
    # The effect comes first, to refuse a first stage of zero before the curves divide by it.
    effect = study.effect(
        fit,
        Static(_parts, (grid,)),
        method="Complier survival",
        estimand=f"The effect of {treatment} on the risk of {event} by {time} = {horizon:g}, "
        "among all compliers.",
        means=lambda: both.linear(-at_end, _ARMS, plus=1.0),
        is_risk=True,
    )
    labels = pd.MultiIndex.from_product([_ARMS, grid.last], names=["arm", "time"])
    both = fit.derive(Static(_curves, (grid,)), labels=labels)
    at_end = np.kron(np.eye(2), np.arange(len(grid.last)) == len(grid.last) - 1)
    widths = np.diff(np.add(grid.first, grid.last) / 2, append=horizon)
    gained = both.linear(np.append(widths, -widths), [treatment]).take(0)
    censored_too = {"_outcome": event, "_as_treated": None, "_mean": None}  # so these would mislead
    return ComplierSurvival.of(effect, curves=both, restricted_mean=gained, **censored_too)
