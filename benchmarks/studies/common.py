"""What the studies share."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from typing import Any

import pandas as pd

import mest

ROLES: dict[str, Any] = {"outcome": "y", "treatment": "d", "instrument": "z"}


def run(description: str | None, parts: dict[str, tuple[Callable[[int], Any], int]]) -> None:
    """A study's command line. Each part has a function of the replications, and its default."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--part", choices=list(parts), action="append", help="by default, all")
    parser.add_argument("--reps", type=int, help="replications, if not each part's default")
    options = parser.parse_args()
    warnings.simplefilter("ignore", mest.MestWarning)
    for name in options.part or parts:
        study, default = parts[name]
        reps = options.reps or default
        print(f"\n## {name}: {study.__doc__} ({reps} replications)")
        print(pd.DataFrame(study(reps)).round(4).to_string(index=False), flush=True)


def columns(count: int) -> list[str]:
    """The names x1, x2 and so on."""
    return [f"x{j + 1}" for j in range(count)]
