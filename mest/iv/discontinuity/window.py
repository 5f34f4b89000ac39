"""The rows near the cutoff, and how near that is."""

from __future__ import annotations

import datetime
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Row, Theta
from mest.binding.functions import Static
from mest.errors import InputError, check_between, check_choice
from mest.storage import Stored
from mest.study import Columns, Study

Cutoff = float | str | datetime.date | np.datetime64
Width = float | str | datetime.timedelta | np.timedelta64

SIDES = ("left", "right")
_KERNEL_CONSTANTS = {"triangular": 3.4375, "uniform": 2.702}
_SINGLE, _DOUBLE = 2e-7, 1e-14  # relative rounding in a column that was float32, and float64
_REGULARISER = 2160  # the constant of Imbens and Kalyanaraman's (2012) rule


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


def check_widths(widths: list[Any]) -> tuple[float, float]:
    """The left and right widths."""
    if len(widths) != 2:
        raise InputError("bandwidth must be one number, or a pair (left, right).")
    for width in widths:
        check_between("bandwidth", width, 0, np.inf)
    return float(widths[0]), float(widths[1])


def choose_window(study: Study, cutoff: Any, bandwidth: Any, kernel: str) -> Window:
    """The window that these options ask for, by default with Imbens and Kalyanaraman's widths."""
    check_choice("kernel", kernel, _KERNEL_CONSTANTS)
    (running,) = study.names("r")
    cutoff = study.as_number(running, cutoff, "cutoff")
    check_between("cutoff", cutoff, -np.inf, np.inf)

    def digits_beyond(rows: Columns) -> np.ndarray:
        r = rows["r"]
        return np.array([(r != r.astype(np.float32)).sum(), (r != r.round()).sum()])

    beyond_single, fractional = study.total(digits_beyond, enough=lambda _: True)
    # 6.5 - 6.1 exceeds 0.4 in floating point, and by far more if the column was once float32.
    precision = _SINGLE if fractional and not beyond_single else _DOUBLE
    everything = Window(float(cutoff), (np.inf, np.inf), "uniform", precision * abs(cutoff))
    if bandwidth is None:
        bandwidth = _imbens_kalyanaraman(study, everything) * _KERNEL_CONSTANTS[kernel]
    given = list(bandwidth) if np.ndim(bandwidth) else [bandwidth, bandwidth]
    widths = check_widths([study.as_number(running, w, "bandwidth", length=True) for w in given])
    return Window(float(cutoff), widths, kernel, precision * (abs(cutoff) + max(widths)))


def _cubic(theta: Theta, row: Row) -> Equations:
    """b (y - b @ theta), where b is a cubic in u with a jump."""
    basis = jnp.array([1.0, row["z"], row["u"], row["u"] ** 2, row["u"] ** 3])
    return basis * (row["y"] - basis @ theta)


def _quadratics(theta: Theta, row: Row) -> Equations:
    """K b (y - b @ theta) on each side, where b is a quadratic in u."""
    basis = jnp.array([1.0, row["u"], row["u"] ** 2])
    sides = jnp.array([1 - row["z"], row["z"]]) * row["k"]
    return jnp.outer(sides * (row["y"] - theta @ basis), basis)


def _imbens_kalyanaraman(study: Study, everything: Window) -> float:
    """The 2012 rule for the outcome's jump, without the kernel's constant."""
    everything.support(study, 3)
    n = study.n

    def moments(window: Window, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On each side: the rows, and a column's mean and sum of squared deviations."""

        def sums(rows: Columns) -> np.ndarray:
            own = window.columns(rows)
            value = own["u"] if column == "u" else rows[column] - shift
            sides = np.stack([~own["z"], own["z"]]) * own["k"]
            return sides @ np.column_stack(
                [rows["count"], *(rows["weight"] * value**k for k in range(3))]
            )

        count, mass, first, second = study.total(sums).T
        return count, first / mass, count * (second / mass - (first / mass) ** 2)

    def solve(psi: Any, window: Window, zeros: np.ndarray) -> np.ndarray:
        return study.with_columns(window.columns).solve(Static(psi), zeros)

    total, count = study.total(
        lambda rows: np.array([rows["y"].sum(), len(rows["y"])]), enough=lambda _: True
    )
    shift = total / count  # keeps a variance's digits when the mean is large
    sizes, means, squares = moments(everything, "u")
    spread = np.sqrt((squares.sum() + sizes @ (means - sizes @ means / n) ** 2) / (n - 1))
    pilot = replace(everything, widths=(1.84 * spread * n**-0.2,) * 2)
    pilot.support(study, 1, "within the default rule's pilot width")
    near, _, squares = moments(pilot, "y")
    density, variances = near.sum() / (2 * n * pilot.widths[0]), squares / np.maximum(near - 1, 1)
    if not (variances > 0).all():
        side = SIDES[int(np.argmin(variances))]
        raise InputError(f"The outcome does not vary just {side} of the cutoff; give bandwidth=.")
    third = 6 * solve(_cubic, everything, np.zeros(5))[-1]
    with np.errstate(divide="ignore"):
        widths = 3.56 * (variances / (density * third**2 * sizes)) ** (1 / 7)
    curved = replace(everything, widths=tuple(widths))
    curved.support(study, 3, "within the default rule's second pilot width")
    curvatures = 2 * solve(_quadratics, curved, np.zeros((2, 3)))[:, -1]
    regularisers = _REGULARISER * variances / (moments(curved, "y")[0] * widths**4)
    bias = np.diff(curvatures)[0] ** 2 + regularisers.sum()
    return float((variances.sum() / (density * bias * n)) ** 0.2)
