"""What a censored outcome needs before a fit: the steps of its curves, and checks on follow-up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mest.aliases import Row, Value
from mest.errors import InputError, warn
from mest.study import Columns, Study
from mest.study.internal import is_at
from mest.tolerances import SAME_VALUE

CELLS = 4  # numbered 2 z + d
PADDING = -1  # the cell of a hazard that belongs to none
_MOST_EXACT = 600  # hazards, up to which each time of an event is a step by default
_STEPS = 100  # and the steps beyond that
_PIECES = 5
_TIE = (1 - SAME_VALUE) / 40  # the share of all censoring from which one time has its own hazard
_IMBALANCE = 0.1  # in standard deviations of a covariate
_BEYOND_CHANCE = 4  # standard errors
_PADDED_TO = 8  # a cell's hazards come in multiples, so that similar samples share compiled code


class Steps(NamedTuple):
    """The steps of survival curves, in tuples so that a `Static` psi can take them.

    Attributes:
        first: The earliest time of an event in each step.
        last: The latest, which is the same unless times had to be grouped.
        cell: For each hazard to be estimated, its cell 2 z + d; or -1 if it is only padding,
            which makes each cell that has an event take up as many.
        step: And its step.
        edges: Those of five equal pieces of the horizon.
        ties: The times at which many rows are censored at once, such as whole years.
        is_censored: By cell, whether there is a hazard of censoring in each piece, and then at
            each tie.
    """

    first: tuple[float, ...]
    last: tuple[float, ...]
    cell: tuple[int, ...]
    step: tuple[int, ...]
    edges: tuple[float, ...]
    ties: tuple[float, ...]
    is_censored: tuple[tuple[bool, ...], ...]

    def by_cell(self, values: Value) -> Value:
        """Something for each hazard, as a table with a row for each cell that has an event."""
        return values.reshape(len(set(self.cell) - {PADDING}), -1)

    def place_of(self, row: Row) -> Value:
        """Which row of such a table is that of a person's cell; -1 if the cell has no event."""
        cells = self.by_cell(np.array(self.cell))[:, 0]
        return (cell_of(row) == cells) @ np.arange(1, len(cells) + 1) - 1

    def exposure(self, until: Value) -> Value:
        """How much of each piece lies before a time, and whether each tie does.

        It is the exposure E of equations (5) and (9) in docs/methods/events.md.
        """
        starts = np.array(self.edges[:-1] + self.ties)
        width = self.edges[1]  # of every piece, since the first starts at zero
        part = (until - starts).clip(0, width) / width
        is_tie = np.arange(len(starts)) >= _PIECES
        return part * ~is_tie + (until > starts) * is_tie

    def check_weights(
        self, study: Study, rates: np.ndarray, slopes: np.ndarray, centre: Sequence[float]
    ) -> None:
        """Warn unless the rows whose fate is known, once weighted, are like all rows in `"c"`.

        Args:
            rates: The fitted hazards of censoring, shaped as `is_censored`.
            slopes: The coefficients of their logarithm on the design `"c"`, less its intercept.
            centre: The mean of that design.
        """
        knots = np.union1d(self.edges, self.ties)
        # Before a knot, and just after it. Between two knots the cumulative hazard is straight.
        knots = np.sort(np.append(knots, np.nextafter(knots, np.inf)))
        cumulative = np.multiply(rates, self.is_censored) @ self.exposure(knots[:, None]).T

        def sums(rows: Columns) -> np.ndarray:
            x, cell = rows["c"][:, 1:] - centre, cell_of(rows)
            is_known = (rows["event"] == 1) | (rows["y"] >= self.edges[-1])
            until = np.minimum(rows["y"], self.edges[-1])
            base = sum((cell == k) * np.interp(until, knots, cumulative[k]) for k in range(CELLS))
            hazard = np.where(is_known, base * np.exp(x @ slopes), 0.0)
            excess = np.where(is_known, np.exp(hazard), 0.0) - 1  # of the row's weight over one
            weight, squares = rows["weight"], x**2
            noise = (weight * excess) ** 2 / rows["count"] @ squares
            mass = np.full(len(noise), weight.sum())
            return np.stack([weight * excess @ x, noise, weight @ squares, mass])

        gap, noise, squares, mass = study.total(sums)
        size = np.abs(gap) / np.sqrt(squares * mass)
        size = np.where(gap**2 > _BEYOND_CHANCE**2 * noise, size, 0.0)
        if size.max() > _IMBALANCE:
            warn(
                "After weighting for censoring, the rows whose outcome is known by the horizon "
                f"still differ from all rows in {study.zeros('c').index[1 + size.argmax()]!r}, by "
                f"{size.max():.2f} standard deviations, so the estimate may be biased. If some "
                "groups are never followed that long, use a shorter horizon. Otherwise give "
                "censoring_covariates= a more flexible formula."
            )


def cell_of(row: Row) -> Value:
    """A row's cell by instrument and treatment."""
    return 2 * row["z"] + row["d"]


def event_steps(study: Study, horizon: float, most: int | None = None) -> Steps:
    """The steps up to a horizon, in a study whose `"y"` is a time and which has an `"event"`.

    Examples:
        >>> data = mest.datasets.claims(3000, follow_up=True)
        >>> roles = {"outcome": "days", "treatment": "surgery", "instrument": "prefers_surgery"}
        >>> study = mest.iv.Study(data, **roles, columns={"event": "readmitted"})
        >>> steps = mest.iv.event_steps(study, 30)
    """
    edges = _stored_edges(study, horizon)
    latest = _check_follow_up(study, edges[-1])
    by_cell = _event_times(study, horizon)
    times = np.unique(np.concatenate(by_cell))
    if not len(times):
        raise InputError(f"No row has an event by horizon={horizon:g}. Is it in the time's units?")
    if not most:
        most = len(times) if sum(map(len, by_cell)) <= _MOST_EXACT else _STEPS
    groups = np.array_split(times, min(most, len(times)))
    first = tuple(float(group[0]) for group in groups)
    last = tuple(float(group[-1]) for group in groups)
    with_events = [np.unique(np.searchsorted(last, own)).tolist() for own in by_cell]
    longest = _PADDED_TO * -(-max(map(len, with_events)) // _PADDED_TO)
    hazards = []
    for cell, own in enumerate(with_events):
        if own:
            hazards += [(cell, step) for step in own] + [(PADDING, 0)] * (longest - len(own))
    cells, steps = zip(*hazards, strict=True)
    return Steps(first, last, cells, steps, *_censoring(study, edges, latest))


def _event_times(study: Study, horizon: float) -> list[np.ndarray]:
    """Each cell's distinct times of an event, up to the horizon."""

    def in_batch(rows: Columns) -> list[np.ndarray]:
        time, cell = rows["y"], cell_of(rows)
        counted = (rows["event"] == 1) & ((time < horizon) | is_at(time, horizon))
        return [np.unique(time[counted & (cell == k)]) for k in range(CELLS)]

    return study.total(in_batch, combine=lambda a, b: list(map(np.union1d, a, b)))


def piece_edges(horizon: float) -> np.ndarray:
    """The edges of the pieces of time in which the hazard of censoring is constant."""
    # Without the division's rounding, since a time that is at an edge may come to label a step.
    inner = [float(f"{horizon * k / _PIECES:.15g}") for k in range(_PIECES)]
    return np.array([*inner, horizon])


def _stored_edges(study: Study, horizon: float) -> np.ndarray:
    """The same as the rows hold them, so that a psi can compare its time with them exactly."""
    edges = piece_edges(horizon)

    def earliest(rows: Columns) -> np.ndarray:
        return np.array([rows["y"][is_at(rows["y"], edge)].min(initial=np.inf) for edge in edges])

    found = study.total(earliest, combine=np.minimum)
    return np.where(np.isfinite(found), found, edges)


def _censoring(
    study: Study, edges: np.ndarray, latest: np.ndarray
) -> tuple[tuple[float, ...], tuple[float, ...], tuple[tuple[bool, ...], ...]]:
    """The `edges`, `ties` and `is_censored` of `Steps`."""

    def masses(rows: Columns) -> pd.Series:
        is_lost = (rows["event"] == 0) & (rows["y"] < edges[-1])
        keys = [rows["y"][is_lost], cell_of(rows)[is_lost].astype(int)]
        return pd.Series(rows["weight"][is_lost]).groupby(keys).sum()

    lost = study.total(masses, combine=lambda a, b: pd.concat([a, b]).groupby(level=[0, 1]).sum())
    by_time = lost.groupby(level=0).sum()
    ties = by_time.index[by_time >= _TIE * by_time.sum()].to_numpy(float)
    time, cell = (lost.index.get_level_values(level).to_numpy() for level in (0, 1))
    is_tie = np.isin(time, ties)
    place = np.where(
        is_tie, _PIECES + np.searchsorted(ties, time), np.searchsorted(edges, time, "right") - 1
    )
    # A tie that ends a cell's follow-up has an infinite hazard, and no row is left to be weighted.
    has_hazard = ~is_tie | (time < latest[cell])
    is_censored = np.zeros((CELLS, _PIECES + len(ties)), bool)
    is_censored[cell[has_hazard], place[has_hazard]] = True
    return tuple(edges.tolist()), tuple(ties.tolist()), tuple(map(tuple, is_censored.tolist()))


def _check_follow_up(study: Study, horizon: float) -> np.ndarray:
    """Check the times and the events, and give each cell's latest time."""
    if study.name("event") in map(study.name, "ydz"):
        raise InputError(f"{study.name('event')!r} cannot be the event and have another role too.")
    if not study.is_binary("event"):
        raise InputError(f"{study.name('event')!r} must be 1 for an event and 0 for censoring.")
    if (least := study.total(lambda rows: rows["y"].min(initial=np.inf), combine=min)) < 0:
        raise InputError(f"The time {study.name('y')!r} must be zero or more, but holds {least:g}.")

    def latest(rows: Columns) -> np.ndarray:
        found = np.full((CELLS, 2), -np.inf)
        np.maximum.at(found, (cell_of(rows).astype(int), rows["event"].astype(int)), rows["y"])
        return found

    ends = study.total(latest, combine=np.maximum)
    for cell, (censored, event) in enumerate(ends):
        if 0 <= censored < horizon and event <= censored:
            warn(
                f"No row with {study.name('z')} = {cell // 2} and {study.name('d')} = {cell % 2} "
                f"is followed beyond {censored:g}, so its survival is taken as level from there, "
                f"and the estimate may be biased. Use a horizon of at most {censored:g}."
            )
    return ends.max(axis=1)
