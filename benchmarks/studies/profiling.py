"""Complier profiling: coverage in the two designs of Hangartner et al."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

import mest
from benchmarks.studies.common import Chart, drawn, run

# The paper's table 2: the scaled RMSE of the bootstrap's variance and the plug-in's.
PAPER = {
    500: (100.7, 41.4),
    750: (134.8, 35.0),
    1000: (26.6, 22.1),
    1500: (20.5, 18.3),
    2000: (16.2, 14.8),
    3000: (13.4, 12.5),
    4000: (10.9, 10.2),
    6000: (8.7, 8.0),
    8000: (7.8, 7.1),
    12000: (6.4, 5.7),
    16000: (5.5, 4.9),
    20000: (5.0, 4.3),
    24000: (4.8, 4.0),
}


def complier_mean(data: Any) -> Any:
    """The estimate that the paper studies."""
    return mest.iv.profile(data, treatment="d", instrument="z", describe=["x"])["x", "complier"]


def table_2(reps: int) -> Iterator[dict[str, Any]]:
    """The RMSE of n times each variance, and its interval's coverage, with 200 resamples."""
    limit = 4e6 * complier_mean(mest.datasets.profiling(4_000_000, design="fixed")).se ** 2
    for n, theirs in PAPER.items():
        draws = []
        for rep in range(reps):
            data = mest.datasets.profiling(n, design="fixed", seed=np.random.default_rng([n, rep]))
            mean, truth = complier_mean(data), data.attrs["truth"]["mean"]["complier"]
            errors = np.array([mean.bootstrap(200, seed=rep).se, mean.se])
            draws.append(
                [(n * errors**2 - limit) ** 2, abs(mean.estimate - truth) <= 1.96 * errors]
            )
        squared, covered = np.mean(draws, axis=0)
        names = ["rmse_bootstrap", "rmse_plug_in", "coverage_bootstrap", "coverage_plug_in"]
        found = dict(zip(names, [*np.sqrt(squared), *covered], strict=True))
        yield {"n": n, **found, "paper_rmse": theirs}


def error(data: Any) -> tuple[float, float]:
    """The complier mean less its true value, which the random design draws anew each time."""
    mean = complier_mean(data)
    return mean.estimate - data.attrs["truth"]["mean"]["complier"], mean.se


@drawn(Chart("coverage", "n", "design"))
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
    run(__doc__, {"coverage": (coverage, 2000), "table_2": (table_2, 1000)})
