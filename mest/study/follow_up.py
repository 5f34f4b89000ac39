"""What a censored outcome needs before a fit: the steps of its curves, and checks on follow-up."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mest.errors import InputError, warn
from mest.study.columns import Columns

if TYPE_CHECKING:
    from mest.study.study import Study

CELLS = 4  # numbered 2 z + d
_MOST_EXACT = 600  # hazards, up to which each time of an event is a step by default
_PIECES = 5
_STEPS = 100  # and the steps beyond that
_ROUNDED = 16  # hazards are padded to a multiple, so that similar samples share their compiled code


class Steps(NamedTuple):
    """The steps of survival curves, in tuples so that a `Static` psi can take them.

    Attributes:
        first: The earliest time of an event in each step.
        last: The latest, which is the same unless times had to be grouped.
        cell: For each hazard to be estimated, its cell 2 z + d; or -1 if it is only padding.
        step: And its step.
        horizon: Where the curves end.
        is_censored: By cell and by each of five equal pieces of the horizon, whether any row is.
    """

    first: tuple[float, ...]
    last: tuple[float, ...]
    cell: tuple[int, ...]
    step: tuple[int, ...]
    horizon: float
    is_censored: tuple[tuple[bool, ...], ...]


def cell_of(row: Any) -> Any:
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
    _check_follow_up(study, horizon)

    def events(rows: Columns) -> np.ndarray:
        counted = (rows["event"] == 1) & (rows["y"] <= horizon)
        return np.unique((rows["y"] + 1j * cell_of(rows))[counted])  # complex, to sort pairs

    found = study.total(events, combine=np.union1d)
    if not len(found):
        raise InputError(f"No row has an event by horizon={horizon:g}. Is it in the time's units?")
    times = np.unique(found.real)
    most = most or (len(times) if len(found) <= _MOST_EXACT else _STEPS)
    groups = np.array_split(times, min(most, len(times)))
    first, last = (tuple(float(group[end]) for group in groups) for end in (0, -1))
    pairs = sorted(set(zip(found.imag.astype(int), np.searchsorted(last, found.real), strict=True)))
    cell, step = np.array(pairs + [(-1, 0)] * (-len(pairs) % _ROUNDED)).T.tolist()

    def censored(rows: Columns) -> np.ndarray:
        piece = np.searchsorted(np.linspace(0, horizon, _PIECES + 1), rows["y"], "right") - 1
        seen = np.zeros((CELLS, _PIECES + 1))
        np.add.at(seen, (cell_of(rows).astype(int), piece), 1 - rows["event"])
        return seen[:, :-1]

    is_censored = tuple(map(tuple, (study.total(censored) > 0).tolist()))
    return Steps(first, last, tuple(cell), tuple(step), horizon, is_censored)


def _check_follow_up(study: Study, horizon: float) -> None:
    if not study.is_binary("event"):
        raise InputError(f"{study.name('event')!r} must be 1 for an event and 0 for censoring.")
    if (least := study.total(lambda rows: rows["y"].min(initial=np.inf), combine=min)) < 0:
        raise InputError(f"The time {study.name('y')!r} must be zero or more, but holds {least:g}.")

    def latest(rows: Columns) -> np.ndarray:
        found = np.full((CELLS, 2), -np.inf)
        np.maximum.at(found, (cell_of(rows).astype(int), rows["event"].astype(int)), rows["y"])
        return found

    for cell, (censored, event) in enumerate(study.total(latest, combine=np.maximum)):
        if 0 <= censored < horizon and event <= censored:
            warn(
                f"No row with {study.name('z')} = {cell // 2} and {study.name('d')} = {cell % 2} "
                f"is followed beyond {censored:g}, so its survival is taken as level from there, "
                f"and the estimate may be biased. Use a horizon of at most {censored:g}."
            )
