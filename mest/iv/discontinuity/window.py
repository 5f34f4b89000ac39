"""The rows near the cutoff, and how near that is."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.binding.functions import Static
from mest.data.columns import days_of, kind_of, restore
from mest.data.table import Table
from mest.engine.rows import Chunk
from mest.errors import InputError, check_between, check_choice
from mest.storage import Stored
from mest.study.rows import Study

_MOMENT = datetime.date | datetime.time | np.datetime64 | pd.Period
_LENGTH = datetime.timedelta | np.timedelta64
Cutoff = float | str | datetime.date | np.datetime64
Width = float | str | datetime.timedelta | np.timedelta64

SIDES = ("left", "right")
_KERNEL_CONSTANTS = {"triangular": 3.4375, "uniform": 2.702}


@dataclass(frozen=True)
class Window(Stored):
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
                    f"the cutoff {shown(study, self.cutoff)}, and {least} are needed. Check the "
                    "cutoff, or give a wider bandwidth=."
                )
        return min(3, *map(len, found))


def check_window(
    table: Table, running: Any, cutoff: Any, bandwidth: Any, kernel: str
) -> tuple[float, tuple[float, float] | None]:
    """Check the options. Return the cutoff, and the left and right widths if given, as numbers."""
    check_choice("kernel", kernel, _KERNEL_CONSTANTS)
    table.require([running])
    column = table.example(running)

    def in_days(option: str, value: Any) -> Any:
        if not isinstance(value, str | _MOMENT | _LENGTH):
            return value
        if kind_of(column) not in ("date", "time"):
            raise InputError(
                f"{option}={value!r} is not a number, which suits only a running variable of dates "
                f"or times, and {running!r} holds none. Convert it with pandas.to_datetime."
            )
        try:
            if option == "bandwidth" or kind_of(column) == "time":
                if isinstance(value, str) and value.strip().isdigit():
                    raise ValueError("it has no unit")
                return days_of(pd.Timedelta(value) if isinstance(value, str) else value)
            moment = pd.Timestamp(value.start_time if isinstance(value, pd.Period) else value)
            zone = _zone(column)
            return days_of(moment if moment.tz or zone is None else moment.tz_localize(zone))
        except (TypeError, ValueError) as error:
            raise InputError(f"Cannot read {option}={value!r}: {error}.") from error

    if isinstance(cutoff, str) and re.match(r"\s*\d\d?[-/.]\d\d?[-/.]", cutoff):
        raise InputError(f"cutoff={cutoff!r} may have its day or month first; write 2024-01-31.")
    cutoff = in_days("cutoff", cutoff)
    check_between("cutoff", cutoff, -np.inf, np.inf)
    if bandwidth is None:
        return cutoff, None
    widths = list(bandwidth) if np.ndim(bandwidth) else [bandwidth] * 2
    if any(isinstance(width, _MOMENT) for width in widths):
        raise InputError("bandwidth must be a length of time, such as pandas.Timedelta(days=180).")
    return cutoff, check_widths([in_days("bandwidth", width) for width in widths])


def check_widths(widths: list[Any]) -> tuple[float, float]:
    """The left and right widths."""
    if len(widths) != 2:
        raise InputError("bandwidth must be one number, or a pair (left, right).")
    for width in widths:
        check_between("bandwidth", width, 0, np.inf)
    return float(widths[0]), float(widths[1])


def shown(study: Study, cutoff: float) -> str:
    """The cutoff as the user knows it."""
    column = study.dataset.table.example(study.roles["r"].name)
    if kind_of(column) != "date":
        return f"{cutoff:g}"
    moment = restore(np.array([cutoff]), "date")[0].round("s").tz_localize("UTC")
    local = moment.tz_convert(_zone(column) or "UTC").tz_localize(None)
    return str(local).removesuffix(" 00:00:00")


def _zone(column: pd.Series) -> Any:
    return getattr(column.dt, "tz", None) if column.dtype.kind == "M" else None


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
        return study.on(dataset.with_columns(window.columns)).solve(Static(psi), zeros)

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
