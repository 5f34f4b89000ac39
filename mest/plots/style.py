"""What the figures have in common."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
GREY = "#666666"
GROUP_COLOURS = dict(
    zip(["sample", "complier", "always_taker", "never_taker"], [GREY, *COLOURS], strict=False)
)


def colour(number: int) -> str:
    """The colour of a series."""
    return COLOURS[number % len(COLOURS)]


def text(label: object, width: int = 36) -> str:
    """A user's text, wrapped, and safe from being read as mathematics."""
    words = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return textwrap.fill(words, width).replace("$", r"\$")


def group_name(group: str) -> str:
    """A principal stratum in words."""
    return "Whole sample" if group == "sample" else f"{group.replace('_', '-').capitalize()}s"


def panels(
    count: int = 1, size: tuple[float, float] = (6.4, 4.0), across: int = 3, **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure with `count` plain panels, each of about `size` inches."""
    from mest.plots.figure import Figure

    rows = math.ceil(count / across)
    columns = math.ceil(count / rows)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    gaps = {"hspace": 0.12, "wspace": 0.06}
    axes = list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=gaps, **options).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    for panel in axes[count:]:
        panel.remove()
    return figure, axes[:count]


def legend_above(figure: Figure, panel: Axes, title: object = None) -> None:
    """One legend for the figure, clear of the data."""
    handles, labels = panel.get_legend_handles_labels()
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=min(len(labels), 4),
        frameon=False,
        title=text(title, 70) if title else None,
    )


def zero_line(draw: Callable[..., object]) -> None:
    """A reference line at zero, given `axhline` or `axvline`."""
    draw(0, color=GREY, linewidth=0.8, linestyle="--", zorder=0)
