"""Entries that a user makes from predictions, and how they move when those do.

`Study.with_columns` runs any NumPy code, which JAX cannot differentiate. So each row's derivative
in each prediction is found by a central difference, and is stored beside the entry. A stack then
moves the entry with its predictions, and the check of orthogonality sees through it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from mest.aliases import Row, Value
from mest.errors import warn
from mest.study.columns import Columns, one_for_each_row
from mest.study.fitted import Fitted
from mest.study.sample import Sample

Make = Callable[[Columns], Mapping[str, ArrayLike]]
MadeFrom = Mapping[str, Iterable[str]]

_STEP = 1e-5  # of a prediction's spread, which leaves about ten digits of a derivative
_BENT = 1e-2  # a second difference over the first, from which a row has no derivative
_FEW_BENT = 0.01  # the share of rows that may by chance lie on a kink or a jump


def derivative_key(key: str, name: str) -> str:
    """Where an entry's derivative in a prediction is stored."""
    return f"<{key!r} by {name!r}>"


def anchor_key(name: str) -> str:
    """Where a stacked prediction is stored as it was when entries were made from it."""
    return f"<{name!r} as it was>"


def moved_with(made_from: MadeFrom, name: str, move: Value, row: Row) -> dict[str, Value]:
    """The entries that were made from a prediction, once it has moved by so much."""
    moved = {}
    for key in (key for key, names in made_from.items() if name in names):
        derivative = row[derivative_key(key, name)]
        moved[key] = row[key] + (derivative.T * move).T
    return moved


def moved(made_from: MadeFrom, name: str, move: Value, row: Row) -> dict[str, Value]:
    """The same, with the prediction itself unless an entry has taken its place."""
    own = {} if name in made_from else {name: row[name] + move}
    return own | moved_with(made_from, name, move, row)


class _Watched(Columns):
    """Rows with some entries replaced, which note the keys that are asked for."""

    def __init__(self, rows: Columns, entries: Mapping[str, np.ndarray]) -> None:
        computed = {key: lambda _, known=values: known for key, values in entries.items()}
        super().__init__(rows._chunk, {**rows._computed, **computed})
        self.asked: set[str] = set()

    def __getitem__(self, key: str) -> np.ndarray:
        self.asked.add(key)
        return super().__getitem__(key)

    def take(self, positions: np.ndarray) -> Columns:
        self.asked |= set(self)  # since what is asked of those rows is not seen
        some = super().take(positions)
        return _Watched(some, {key: self[key][positions] for key in self._computed})


def with_users_columns(sample: Sample, fitted: Fitted, make: Make) -> Sample:
    """The sample with more entries, and their derivatives in the predictions that `make` reads."""
    sources: dict[str, list[str]] = {}  # filled by the first batch, which is made at once

    def with_derivatives(rows: Columns) -> dict[str, np.ndarray]:
        watched, count, is_first = _Watched(rows, {}), len(rows["count"]), not sources
        entries = one_for_each_row(make(watched), count)
        read = {name for key in watched.asked for name in sample.made_from.get(key, [key])}
        names = [name for name in fitted.models if name in read]
        sources.update(dict.fromkeys(entries, names))
        stored = {anchor_key(name): rows[name] for name in names if name not in fitted.known}
        for name in names:
            step = _steps(rows[name], fitted.models[name].logistic)
            moves = (moved(sample.made_from, name, sign * step, rows) for sign in (1, -1))
            up, down = (one_for_each_row(make(_Watched(rows, move)), count) for move in moves)
            for key, values in entries.items():
                derivative, bent = _central(1.0 * down[key], 1.0 * values, 1.0 * up[key], step)
                stored[derivative_key(key, name)] = derivative
                if is_first and bent > _FEW_BENT:
                    _warn_of_no_derivative(key, name)
        return entries | stored

    made = sample.with_columns(with_derivatives, fitted.predicted)
    every = {**sample.made_from, **sources}
    return replace(
        made, made_from={k: names for k, names in every.items() if names or k in fitted.models}
    )


def _steps(predictions: np.ndarray, is_probability: bool) -> np.ndarray:
    """They have random signs, so that a mean over the rows hardly moves."""
    size = (
        np.minimum(predictions, 1 - predictions) if is_probability else np.zeros(len(predictions))
    )
    if not is_probability and len(predictions):
        size += predictions.std() + 1e-3 * np.abs(predictions).mean()
    return np.asarray(_STEP * size * np.random.default_rng(0).choice([-1, 1], len(size)))


@np.errstate(all="ignore")
def _central(
    down: np.ndarray, middle: np.ndarray, up: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each row's derivative, or zero where it has none; and the share of such rows."""
    rounding = 1e-12 * np.abs(middle) + _BENT * np.nanmean(np.abs(up - down)) if len(step) else 0.0
    is_bent = np.abs(up - 2 * middle + down) > _BENT * np.abs(up - down) + rounding
    derivative = np.nan_to_num(((up - down).T / (2 * step)).T, posinf=0.0, neginf=0.0)
    return np.where(is_bent, 0.0, derivative), float(is_bent.sum() / max(is_bent.size, 1))


def _warn_of_no_derivative(key: str, name: str) -> None:
    warn(
        f"{key!r} is made from the prediction {name!r}, but does not change smoothly with "
        "it, so no variance can allow for that being estimated. Work it out inside psi instead."
    )
