"""What a result says about its level effects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from mest.storage import Stored


@dataclass(frozen=True)
class Absorbed(Stored):
    """The factors whose levels each had an effect.

    Attributes:
        levels: For each factor, its number of levels in the rows used.
        left_out: For each reason, the number of rows that were dropped with their levels.
    """

    levels: Mapping[str, int]
    left_out: Mapping[str, int]

    def __str__(self) -> str:
        factors = ", ".join(f"{name} ({count:,} levels)" for name, count in self.levels.items())
        dropped = "; ".join(f"{count:,} rows {why}" for why, count in self.left_out.items())
        return f"Absorbed: {factors}." + (f" Also dropped: {dropped}." if dropped else "")
