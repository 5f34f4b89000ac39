"""The psi of `complier_survival`, and the curves that follow from its root.

Equations are numbered as in docs/methods/events.md. The propensity's score, equation (1), is added
by `Study.fit`. The keys of theta are the labels of the result's `.fit`:

    "treated"     p, the share treated if z = 0 and if z = 1              equation (3)
    "rates"       lambda, the baseline of censoring by cell and period    equation (6)
    "censoring"   gamma, the covariates' coefficients in censoring        equation (7)
    "hazards"     h, the event's hazard by cell and step                  equation (10)

In a row, "y" is the time t, "event" is delta, and "c" is the censoring model's design: a constant
and then the covariates. The cell c of the equations is `cell_of(row)`. A local `rates` is the row's
own r of equation (4), and there lambda is `baseline`.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Row, Theta, Value
from mest.iv.survival.follow_up import CELLS, PADDING, Steps, cell_of


def psi(steps: Steps, centre: tuple[float, ...], n: float, theta: Theta, row: Row) -> Equations:
    """The four models in one stack. `centre` is the censoring covariates' mean, empty if none."""
    weight = _instrument_weight(row)  # w, (2)
    v = row["c"][1:] - np.array(centre)
    log_hazard_ratio = v @ theta["censoring"] if centre else 0.0  # v'gamma
    rates = _censoring_rates(steps, theta["rates"], log_hazard_ratio, row)  # r, (4)
    residuals = _censoring_residuals(steps, rates, row)  # M, (5)
    equations = {
        "treated": _shares_treated(weight, theta["treated"], row),
        "rates": _censoring_baseline(steps, residuals, theta["rates"], row),
        "hazards": _event_hazards(steps, weight, rates, theta["hazards"], row),
    }
    if centre:
        equations["censoring"] = _censoring_coefficients(v, residuals, log_hazard_ratio, n)
    return equations


def _instrument_weight(row: Row) -> Value:
    """Equation (2): w = 1 / (z e + (1 - z)(1 - e))."""
    z, e = row["z"], row["propensity"]
    return 1 / (z * e + (1 - z) * (1 - e))


def _shares_treated(weight: Value, shares: Value, row: Row) -> Value:
    """Equation (3): w (1 - z)(d - p0) and w z (d - p1)."""
    return weight * jnp.array([1 - row["z"], row["z"]]) * (row["d"] - shares)


def _censoring_rates(steps: Steps, baseline: Value, log_hazard_ratio: Value, row: Row) -> Value:
    """Equation (4): r = lambda exp(v gamma) in each period, with the lambda of the row's cell."""
    in_cell = 1.0 * (cell_of(row) == np.arange(CELLS))
    # `is_censored` is by cell and period, not by row. It zeroes each lambda that (6) holds at zero.
    return in_cell @ (np.array(steps.is_censored) * baseline) * jnp.exp(log_hazard_ratio)


def _censoring_residuals(steps: Steps, rates: Value, row: Row) -> Value:
    """Equation (5): M, censoring observed less censoring expected, in each period."""
    time, edges = row["y"], np.array(steps.edges)
    ends_at_tie = time == np.array(steps.ties)
    ends_in_piece = (time >= edges[:-1]) & (time < edges[1:]) & ~ends_at_tie.any()
    censored = (1 - row["event"]) * jnp.append(ends_in_piece, ends_at_tie)  # N
    exposure = steps.exposure(time)  # E(t)
    expected_in_piece = exposure * rates
    # At a tie a row is censored or is not, so what is expected is the chance 1 - exp(-r).
    expected_at_tie = (exposure + censored) * -jnp.expm1(-rates)
    is_piece = np.arange(len(rates)) < len(ends_in_piece)
    residuals = censored - jnp.where(is_piece, expected_in_piece, expected_at_tie)
    # Where lambda is held at zero, either nobody is censored or everybody is, just as expected.
    in_cell = 1.0 * (cell_of(row) == np.arange(CELLS))
    return residuals * (in_cell @ np.array(steps.is_censored, float))


def _censoring_baseline(steps: Steps, residuals: Value, baseline: Value, row: Row) -> Value:
    """Equation (6): 1[cell] M, by cell and period; or -lambda where that is held at zero."""
    in_cell = cell_of(row) == np.arange(CELLS)[:, None]
    return jnp.where(np.array(steps.is_censored), in_cell * residuals, -baseline)


def _censoring_coefficients(v: Value, residuals: Value, log_hazard_ratio: Value, n: float) -> Value:
    """Equation (7): v (sum of M - v gamma / n).

    The second term is a ridge worth one row. It keeps gamma finite if a group has no censoring.
    """
    return v * (residuals.sum() - log_hazard_ratio / n)


def _at_risk(first: Value, last: Value, row: Row) -> Value:
    """Equation (8): R, the row's part in each hazard's risk set. Its step is `first` to `last`."""
    time = row["y"]
    width = jnp.where(last > first, last - first, 1)  # no row ends inside a step of one time
    is_censored_inside = (row["event"] == 0) & (time < last)
    return (time >= first) * jnp.where(is_censored_inside, (time - first) / width, 1.0)


def _censoring_weight(exposure: np.ndarray, in_cell: Value, rates: Value, at_risk: Value) -> Value:
    """Equation (9): 1 / G, for G the chance of not being censored before each hazard's step.

    `exposure` is E(a), by cell, hazard and period.
    """
    cumulative_hazard = jnp.einsum("cp,chp->h", in_cell[:, None] * rates, exposure)
    # Beyond a row's follow-up the weight is not used, and could overflow.
    return jnp.exp(jnp.where(at_risk > 0, cumulative_hazard, 0.0))


def _event_hazards(steps: Steps, weight: Value, rates: Value, hazards: Value, row: Row) -> Value:
    """Equation (10): 1[cell] w R / G (delta 1[t <= b] - h), by cell and step that has an event.

    A row is in one cell, so a, b, h and the rest are those of that cell's steps alone.
    """
    first, last = (steps.by_cell(np.take(ends, steps.step)) for ends in (steps.first, steps.last))
    is_padding = steps.by_cell(np.array(steps.cell)) == PADDING
    own = steps.place_of(row)
    in_cell = 1.0 * (own == np.arange(len(first)))
    a, b, h = jnp.asarray(first)[own], jnp.asarray(last)[own], steps.by_cell(hazards)[own]
    at_risk = _at_risk(a, b, row)
    censoring_weight = _censoring_weight(steps.exposure(first[..., None]), in_cell, rates, at_risk)
    has_event = row["event"] * (row["y"] <= b)
    equations = weight * censoring_weight * at_risk * (has_event - h)
    # A hazard that is only padding has the equation -h.
    return jnp.outer(in_cell, jnp.where(jnp.asarray(is_padding)[own], -h, equations)).ravel()


def _survival_by_cell(steps: Steps, hazards: Value) -> Value:
    """Equation (11): S, the product of 1 - h over the steps so far, with a row for each cell."""
    cell, step = np.array(steps.cell), np.array(steps.step)
    estimated = np.flatnonzero(cell != PADDING)
    # Where each cell and step finds its hazard. One with no event finds a zero after the last.
    places = np.full((CELLS, len(steps.first)), len(cell))
    places[cell[estimated], step[estimated]] = estimated
    return jnp.cumprod(1 - jnp.append(hazards, 0.0)[places], axis=1)


def _complier_terms(steps: Steps, theta: Theta) -> tuple[Value, Value, Value]:
    """Equation (12): the treated curve's numerator, the untreated's, and their denominator."""
    s00, s01, s10, s11 = _survival_by_cell(steps, theta["hazards"])  # by z and then d
    p0, p1 = theta["treated"]
    return p1 * s11 - p0 * s01, (1 - p0) * s00 - (1 - p1) * s10, p1 - p0


def complier_curves(steps: Steps, theta: Theta) -> Value:
    """Equation (12): the compliers' survival at each step if treated, and then if untreated."""
    treated, untreated, complier_share = _complier_terms(steps, theta)
    return jnp.concatenate([treated, untreated]) / complier_share


def instrument_effects(steps: Steps, theta: Theta) -> list[Value]:
    """Equation (13) as a ratio: the instrument's effects on the risk and on the treatment."""
    treated, untreated, complier_share = _complier_terms(steps, theta)
    return [untreated[-1] - treated[-1], complier_share]
