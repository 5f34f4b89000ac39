"""What the studies share."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import mest
from mest.plots import style

ROLES: dict[str, Any] = {"outcome": "y", "treatment": "d", "instrument": "z"}


def run(description: str | None, parts: dict[str, tuple[Callable[[int], Any], int]]) -> None:
    """A study's command line. Each part has a function of the replications, and its default."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--part", choices=list(parts), action="append", help="by default, all")
    parser.add_argument("--reps", type=int, help="replications, if not each part's default")
    parser.add_argument("--figures", type=Path, default=Path("build/figures"), help="a folder")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mest.MestWarning)
    for name in options.part or parts:
        study, default = parts[name]
        reps = options.reps or default
        print(f"\n## {name}: {study.__doc__} ({reps} replications)")
        table = pd.DataFrame(study(reps))
        print(table.round(4).to_string(index=False), flush=True)
        for chart in getattr(study, "charts", ()):
            options.figures.mkdir(parents=True, exist_ok=True)
            paper = Path(study.__code__.co_filename).stem
            chart.figure(table).savefig(path := options.figures / f"{paper}-{name}-{chart.y}.png")
            print(f"Figure: {path}")


class Chart(NamedTuple):
    """One column of a part's table against another, with a band of two Monte Carlo errors."""

    y: str
    x: str
    line: str
    panel: str | None = None

    def figure(self, table: pd.DataFrame) -> Any:
        """A line for each value of `line`, and a panel for each of `panel`."""
        groups = list(table.groupby(self.panel, sort=False)) if self.panel else [("", table)]
        figure, axes = style.panels(len(groups), (4.0, 3.4) if self.panel else (6.4, 4.0))
        for panel, (title, rows) in zip(axes, groups, strict=True):
            for number, (name, own) in enumerate(rows.groupby(self.line, sort=False)):
                x, y, reach = own[self.x], own[self.y], 2 * own.get(f"{self.y}_mc", 0.0)
                panel.plot(x, y, color=style.colour(number), label=name, marker="o", markersize=3)
                panel.fill_between(x, y - reach, y + reach, color=style.colour(number), alpha=0.15)
            panel.set(xlabel=self.x, ylabel=self.y, title=self.panel and f"{self.panel}: {title}")
        style.legend_above(figure, axes[0], self.line)
        return figure


def drawn(*charts: Chart) -> Callable[[Any], Any]:
    """Give a part some figures."""

    def with_charts(part: Any) -> Any:
        part.charts = charts
        return part

    return with_charts


def columns(count: int) -> list[str]:
    """The names x1, x2 and so on."""
    return [f"x{j + 1}" for j in range(count)]
