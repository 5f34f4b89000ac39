"""The rows near the cutoff, and how near that is."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from mest.engine.rows import Chunk
from mest.errors import InputError, check_between, check_choice
from mest.inference.binding import Fixed
from mest.iv.study import Study

SIDES = ("left", "right")
_KERNEL_CONSTANTS = {"triangular": 3.4375, "uniform": 2.702}


@dataclass(frozen=True)
class Window:
    """A kernel around a cutoff. Within `slack` of the cutoff or an edge counts as on it."""

    cutoff: float
    widths: tuple[float, float]
    kernel: str
    slack: float

    def distance(self, chunk: Chunk) -> np.ndarray:
        """The running variable less the cutoff."""
        u = chunk.columns["r"] - self.cutoff
        return np.where(np.abs(u) <= self.slack, 0.0, u)

    def weight(self, chunk: Chunk) -> np.ndarray:
        """The kernel."""
        u = self.distance(chunk)
        width = np.where(u >= 0, self.widths[1], self.widths[0])
        if self.kernel == "uniform":
            return 1.0 * (np.abs(u) <= width + self.slack)
        return np.where(np.abs(u) < width - self.slack, 1 - np.abs(u) / width, 0.0)

    def columns(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """The distance "u", the side "z" and the kernel "k"."""
        u = self.distance(chunk)
        return {"u": u, "z": u >= 0, "k": self.weight(chunk)}

    def inside(self, study: Study) -> Study:
        """The study of the rows that have weight."""
        self.support(study, 2)

        def columns(chunk: Chunk) -> dict[str, np.ndarray]:
            # Each side's kernel has the same area, as in rdrobust. Only covariates feel it.
            own = self.columns(chunk)
            return own | {"k": own["k"] * min(self.widths) / np.take(self.widths, own["z"])}

        return study.on(study.dataset.where(lambda c: self.weight(c) > 0).with_columns(columns))

    def support(self, study: Study, least: int, why: str = "within the bandwidth") -> int:
        """The fewest distinct values on a side, counting to 3. Under `least` is an error."""

        def values(chunk: Chunk) -> list[set[float]]:
            u = self.distance(chunk)[self.weight(chunk) > 0]
            steps = np.round(u / (4 * self.slack)) if self.slack else u
            return [set(np.unique(steps[(u >= 0) == right])[:3]) for right in (False, True)]

        def merge(a: list[set[float]], b: list[set[float]]) -> list[set[float]]:
            return [one | other for one, other in zip(a, b, strict=True)]

        found = study.dataset.screen(values, lambda sides: min(map(len, sides)) < 3, merge)
        for side, seen, width in zip(SIDES, found, self.widths, strict=True):
            if len(seen) < least:
                reach = f"{why} ({width:.4g}) " if np.isfinite(width) else ""
                raise InputError(
                    f"{study.name('r')!r} has {len(seen)} distinct values {reach}on the {side} of "
                    f"the cutoff {self.cutoff:g}, and {least} are needed. Check the cutoff, or "
                    "give a wider bandwidth=."
                )
        return min(3, *map(len, found))


def check_window(cutoff: Any, bandwidth: Any, kernel: str) -> tuple[float, float] | None:
    """Check the options, and return the left and right widths if they were given."""
    check_choice("kernel", kernel, _KERNEL_CONSTANTS)
    check_between("cutoff", cutoff, -np.inf, np.inf)
    if bandwidth is None:
        return None
    widths = [bandwidth] * 2 if isinstance(bandwidth, Real | str) else list(bandwidth)
    if len(widths) != 2:
        raise InputError("bandwidth must be one number, or a pair (left, right).")
    for width in widths:
        check_between("bandwidth", width, 0, np.inf)
    return float(widths[0]), float(widths[1])


def choose_window(
    study: Study, cutoff: float, widths: tuple[float, float] | None, kernel: str
) -> Window:
    """The window with these widths, or by default with Imbens and Kalyanaraman's."""

    def digits_beyond(chunk: Chunk) -> np.ndarray:
        r = chunk.columns["r"]
        return np.array([(r != r.astype(np.float32)).sum(), (r != r.round()).sum()])

    beyond_single, fractional = study.dataset.reduce(digits_beyond, quick=True)
    # 6.5 - 6.1 exceeds 0.4 in floating point, and by far more if the column was once float32.
    precision = 2e-7 if fractional and not beyond_single else 1e-14
    everything = Window(float(cutoff), (np.inf, np.inf), "uniform", precision * abs(cutoff))
    if widths is None:
        widths = (_imbens_kalyanaraman(study, everything) * _KERNEL_CONSTANTS[kernel],) * 2
    return Window(float(cutoff), widths, kernel, precision * (abs(cutoff) + max(widths)))


def _cubic(theta: Any, row: Any) -> Any:
    basis = jnp.array([1.0, row["z"], row["u"], row["u"] ** 2, row["u"] ** 3])
    return basis * (row["y"] - basis @ theta)


def _quadratics(theta: Any, row: Any) -> Any:
    basis = jnp.array([1.0, row["u"], row["u"] ** 2])
    sides = jnp.array([1 - row["z"], row["z"]]) * row["k"]
    return jnp.outer(sides * (row["y"] - theta @ basis), basis)


def _imbens_kalyanaraman(study: Study, everything: Window) -> float:
    """The 2012 rule for the outcome's jump, without the kernel's constant."""
    everything.support(study, 3)
    dataset, n = study.dataset, study.dataset.rows.n

    def moments(window: Window, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On each side: the rows, and a column's mean and sum of squared deviations."""

        def sums(chunk: Chunk) -> np.ndarray:
            own = window.columns(chunk)
            value = own["u"] if column == "u" else chunk.columns[column] - shift
            sides = np.stack([~own["z"], own["z"]]) * own["k"]
            return sides @ np.column_stack(
                [chunk.count, *(chunk.mass * value**k for k in range(3))]
            )

        rows, mass, first, second = dataset.reduce(sums).T
        return rows, first / mass, rows * (second / mass - (first / mass) ** 2)

    def solve(psi: Any, window: Window, zeros: np.ndarray) -> np.ndarray:
        return study.on(dataset.with_columns(window.columns)).solve(Fixed(psi), zeros)

    total, count = dataset.reduce(lambda c: np.array([c.columns["y"].sum(), len(c)]), quick=True)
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
    regularisers = 2160 * variances / (moments(curved, "y")[0] * widths**4)
    bias = np.diff(curvatures)[0] ** 2 + regularisers.sum()
    return float((variances.sum() / (density * bias * n)) ** 0.2)
