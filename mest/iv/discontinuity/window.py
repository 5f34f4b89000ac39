"""The rows near the cutoff."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace

import numpy as np

from mest.aliases import Value
from mest.errors import IdentificationError, InputError, listing
from mest.storage import Stored
from mest.study import Columns, Study
from mest.study.internal import is_constant
from mest.tolerances import ZERO_VARIANCE

Cutoff = float | str | datetime.date | np.datetime64
Width = float | str | datetime.timedelta | np.timedelta64

SIDES = ("left", "right")

_TINY = np.finfo(float).tiny ** 0.25


def basis(u: Value, z: Value, size: int = 4) -> list[Value]:
    """A polynomial on each side, whose second coefficient is the jump."""
    return [1.0 + 0 * u, z, u * (1 - z), u * z, u**2 * (1 - z), u**2 * z][:size]


@dataclass(frozen=True)
class Window(Stored):
    """A kernel around a cutoff. Within `slack` of the cutoff or an edge counts as on it.

    If mest chose the widths, `pilot` holds those from which the bias is estimated.
    """

    cutoff: float
    widths: tuple[float, float]
    kernel: str
    slack: float
    pilot: tuple[float, float] | None = None

    def times(self, multiple: float) -> Window:
        """With wider or narrower widths."""
        pilot = self.pilot and (multiple * self.pilot[0], multiple * self.pilot[1])
        widths = multiple * self.widths[0], multiple * self.widths[1]
        return replace(self, widths=widths, pilot=pilot)

    @property
    def for_bias(self) -> Window:
        """The window of the quadratics."""
        return replace(self, widths=self.pilot or self.widths, pilot=None)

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
        height = 1 - (np.abs(u) / width) ** (2 if self.kernel == "epanechnikov" else 1)
        return np.where(np.abs(u) < width - self.slack, height, 0.0)

    def columns(self, rows: Columns) -> dict[str, np.ndarray]:
        """The distance "u", the side "z" and the kernel "k"."""
        u = self.distance(rows)
        return {"u": u, "z": u >= 0, "k": self.weight(rows)}

    def inside(self, study: Study, with_pilot: bool = False) -> Study:
        """The study of the rows that have weight, or `with_pilot` weight in either window."""
        self.support(study, 2)

        def columns(rows: Columns) -> dict[str, np.ndarray]:
            # Each side's kernel has the same area, as in rdrobust. Only covariates feel it.
            own = self.columns(rows)
            return own | {"k": own["k"] * min(self.widths) / np.take(self.widths, own["z"])}

        other = self.for_bias if with_pilot else self
        near = study.where(lambda rows: self.weight(rows) + other.weight(rows) > 0)
        return near.with_columns(columns)

    def is_constant(self, study: Study, key: str) -> np.ndarray:
        """For each side, whether an entry is the same in all the rows that have weight."""

        def sides(rows: Columns) -> list[np.ndarray]:
            is_near, is_right = self.weight(rows) > 0, self.distance(rows) >= 0
            return [rows[key][is_near & ~is_right], rows[key][is_near & is_right]]

        return is_constant(study, sides)

    def require_outcome_varies(self, study: Study) -> None:
        """Refuse to choose a bandwidth where there is no variance to weigh against the bias."""
        if self.is_constant(study, "y").all():
            raise InputError(
                f"The outcome {study.name('y')!r} does not vary near the cutoff, within "
                f"{max(self.widths):.4g} on either side, so no rule can choose a bandwidth. Give "
                "bandwidth=."
            )

    def check_covariates(self, study: Study) -> None:
        """Refuse covariates from which a row's side of the cutoff can be worked out."""
        names = np.array(study.zeros().index)
        if len(names) < 2:
            return

        def products(rows: Columns) -> np.ndarray:
            both = np.column_stack([rows["x"], self.distance(rows) >= 0])
            return both.T @ both

        def on_covariates(gram: np.ndarray) -> tuple[np.ndarray, bool]:
            """The side's standardised coefficients, and whether they leave a residual."""
            size = np.sqrt(np.diag(gram)).clip(_TINY)
            scaled = gram / np.outer(size, size)
            slopes = np.linalg.lstsq(scaled[:-1, :-1], scaled[:-1, -1])[0]
            return slopes, bool(1 - slopes @ scaled[:-1, -1] > ZERO_VARIANCE)

        gram = study.total(products, enough=lambda found: on_covariates(found)[1])
        slopes, has_residual = on_covariates(gram)
        if not has_residual and (used := np.abs(slopes[1:]) > ZERO_VARIANCE**0.5).any():
            raise IdentificationError(
                f"The covariates {listing(names[1:][used].tolist())} tell which side of the cutoff "
                "a row is on, so its jump cannot be told from their effect. Leave one out."
            )

    def support(self, study: Study, least: int, why: str = "within the bandwidth") -> int:
        """The fewest distinct values on a side, counting to 5. Under `least` is an error."""

        def values(rows: Columns) -> list[set[float]]:
            u = self.distance(rows)[self.weight(rows) > 0]
            steps = np.round(u / (4 * self.slack)) if self.slack else u
            return [set(np.unique(steps[(u >= 0) == right])[:5]) for right in (False, True)]

        def merge(a: list[set[float]], b: list[set[float]]) -> list[set[float]]:
            return [one | other for one, other in zip(a, b, strict=True)]

        found = study.total(values, combine=merge, enough=lambda sides: min(map(len, sides)) >= 5)
        for side, seen, width in zip(SIDES, found, self.widths, strict=True):
            if len(seen) < least:
                cutoff = study.as_text(study.names("r")[0], self.cutoff)
                reach = f"{why} ({width:.4g}) " if np.isfinite(width) else ""
                raise InputError(
                    f"{study.name('r')!r} has {len(seen)} distinct values {reach}on the {side} of "
                    f"the cutoff {cutoff}, and {least} are needed. Check the "
                    f"cutoff, or give {'a wider ' if np.isfinite(width) else ''}bandwidth=."
                )
        return min(5, *map(len, found))
