"""`complier_survival`: the compliers' curves, and the effect on their risk by a horizon."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, PerRow, Theta
from mest.binding.functions import Static
from mest.errors import check_between, check_count
from mest.iv.survival.estimating_equations import complier_curves, instrument_effects, psi
from mest.iv.survival.follow_up import Steps, event_steps, piece_edges
from mest.iv.survival.result import ComplierSurvival
from mest.process import in_turn
from mest.results.estimates import Estimates
from mest.study import Columns, Nuisance, Study
from mest.study.internal import SINGLE, as_written, complete_rows, precision_of, snapped

_ARMS = ["treated", "untreated"]


def _with_times_as_written(study: Study, horizon: float) -> Study:
    """So that rounding moves no time across the horizon, and 0.3 labels a step as 0.3."""
    is_single = precision_of(study, "y") == SINGLE

    def times(rows: Columns) -> dict[str, np.ndarray]:
        written = as_written(rows["y"]) if is_single else rows["y"]
        return {"y": snapped(written, piece_edges(horizon))}

    return study.with_columns(times)


def _starting_values(study: Study, steps: Steps, horizon: float) -> tuple[Theta, tuple[float, ...]]:
    """Theta with the censoring spread evenly over time, and the censoring covariates' means."""

    def totals(rows: Columns) -> np.ndarray:
        is_censored = (rows["event"] == 0) & (rows["y"] < horizon)
        return rows["weight"] @ np.column_stack([rows["c"], is_censored])

    mass, *sums, censored = study.total(totals)  # the design's first column is the intercept
    periods = len(steps.is_censored[0])
    init = {
        "treated": np.zeros(2),
        "hazards": np.zeros(len(steps.cell)),
        "rates": np.where(steps.is_censored, censored / mass / periods, 0.0),
    }
    if sums:
        init["censoring"] = study.zeros("c").iloc[1:]
    return init, tuple(total / mass for total in sums)


def _risks(curves: Estimates, steps: Steps) -> Estimates:
    """One less each curve's last value."""
    is_last = np.arange(len(steps.last)) == len(steps.last) - 1
    return curves.linear(-np.kron(np.eye(2), is_last), _ARMS, plus=1.0)


def _restricted_mean(curves: Estimates, steps: Steps, horizon: float, label: str) -> Estimates:
    """The area between the curves: equation (14) of docs/methods/events.md."""
    middles = np.add(steps.first, steps.last) / 2
    widths = np.diff(middles, append=horizon)
    return curves.linear(np.append(widths, -widths), [label]).take(0)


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
        missing=complete_rows(missing),
    ).with_overlap()
    horizon = float(as_written(horizon))
    study = _with_times_as_written(study, horizon)
    grid = event_steps(study, horizon, steps)
    init, centre = _starting_values(study, grid, horizon)
    fit = study.fit(Static(psi, (grid, centre, study.n)), init, {"propensity": Nuisance("z")})
    if centre:
        rates, slopes = (np.asarray(fit.estimate[block]) for block in ("rates", "censoring"))
        grid.check_weights(study, rates, slopes, centre)
    # The effect comes first, to refuse a first stage of zero before the curves divide by it.
    effect = study.effect(
        fit,
        Static(instrument_effects, (grid,)),
        method="Complier survival",
        estimand=f"The effect of {treatment} on the risk of {event} by {time} = {horizon:g}, "
        "among all compliers.",
        means=lambda: _risks(curves, grid),
        is_risk=True,
    )
    labels = pd.MultiIndex.from_product([_ARMS, grid.last], names=["arm", "time"])
    curves = fit.derive(Static(complier_curves, (grid,)), labels=labels)
    return ComplierSurvival.of(
        effect,
        curves=curves,
        restricted_mean=_restricted_mean(curves, grid, horizon, treatment),
        _outcome=event,
        # These two would compare censored times, and so mislead.
        _as_treated=None,
        _mean=None,
    )
