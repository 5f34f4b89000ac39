"""Complier profiling: coverage in the two designs of Hangartner et al."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import mest
from benchmarks.studies.common import run


def error(data: Any) -> tuple[float, float]:
    """The complier mean less its true value, which the random design draws anew each time."""
    mean = mest.iv.profile(data, treatment="d", instrument="z", describe=["x"])["x", "complier"]
    return mean.estimate - data.attrs["truth"]["mean"]["complier"], mean.se


def coverage(reps: int) -> Iterator[dict[str, Any]]:
    """The complier mean's 95% interval. In the fixed design the paper has 0.940 to 0.966."""
    for design in "fixed", "random":
        for n in 500, 2000, 8000, 24_000:
            found = mest.simulate(
                lambda random, n=n, design=design: mest.datasets.profiling(
                    n, design=design, seed=random
                ),
                error,
                reps=reps,
                truth=0.0,
                seed=n,
            ).summary()
            shown = ["bias", "bias_mc", "coverage", "coverage_mc", "failed"]
            yield {"design": design, "n": n, **found.iloc[0][shown]}


if __name__ == "__main__":
    run(__doc__, {"coverage": (coverage, 2000)})
