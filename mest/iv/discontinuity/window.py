"""The rows near the cutoff."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np

from mest.errors import InputError
from mest.storage import Stored
from mest.study import Columns, Study

Cutoff = float | str | datetime.date | np.datetime64
Width = float | str | datetime.timedelta | np.timedelta64

SIDES = ("left", "right")


@dataclass(frozen=True)
class Window(Stored):
    """A kernel around a cutoff. Within `slack` of the cutoff or an edge counts as on it."""

    cutoff: float
    widths: tuple[float, float]
    kernel: str
    slack: float

    def distance(self, rows: Columns) -> np.ndarray:
        """The running variable less the cutoff."""
        u = rows["r"] - self.cutoff
        return np.where(np.abs(u) <= self.slack, 0.0, u)

    def weight(self, rows: Columns) -> np.ndarray:
        """The kernel."""
        u = self.distance(rows)
        width = np.where(u >= 0, self.widths[1], self.widths[0])
        if self.kernel == "uniform":
            return 1.0 * (np.abs(u) <= width + self.slack)
        return np.where(np.abs(u) < width - self.slack, 1 - np.abs(u) / width, 0.0)

    def columns(self, rows: Columns) -> dict[str, np.ndarray]:
        """The distance "u", the side "z" and the kernel "k"."""
        u = self.distance(rows)
        return {"u": u, "z": u >= 0, "k": self.weight(rows)}

    def inside(self, study: Study) -> Study:
        """The study of the rows that have weight."""
        self.support(study, 2)

        def columns(rows: Columns) -> dict[str, np.ndarray]:
            # Each side's kernel has the same area, as in rdrobust. Only covariates feel it.
            own = self.columns(rows)
            return own | {"k": own["k"] * min(self.widths) / np.take(self.widths, own["z"])}

        return study.where(lambda rows: self.weight(rows) > 0).with_columns(columns)

    def support(self, study: Study, least: int, why: str = "within the bandwidth") -> int:
        """The fewest distinct values on a side, counting to 3. Under `least` is an error."""

        def values(rows: Columns) -> list[set[float]]:
            u = self.distance(rows)[self.weight(rows) > 0]
            steps = np.round(u / (4 * self.slack)) if self.slack else u
            return [set(np.unique(steps[(u >= 0) == right])[:3]) for right in (False, True)]

        def merge(a: list[set[float]], b: list[set[float]]) -> list[set[float]]:
            return [one | other for one, other in zip(a, b, strict=True)]

        found = study.total(values, combine=merge, enough=lambda sides: min(map(len, sides)) >= 3)
        for side, seen, width in zip(SIDES, found, self.widths, strict=True):
            if len(seen) < least:
                cutoff = study.as_text(study.names("r")[0], self.cutoff)
                reach = f"{why} ({width:.4g}) " if np.isfinite(width) else ""
                raise InputError(
                    f"{study.name('r')!r} has {len(seen)} distinct values {reach}on the {side} of "
                    f"the cutoff {cutoff}, and {least} are needed. Check the "
                    "cutoff, or give a wider bandwidth=."
                )
        return min(3, *map(len, found))
