"""Data-driven exclusion: the nine scenarios of Liu et al., and a confounded variant."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import mest
from benchmarks.studies.common import ROLES, columns, run

EFFECT = 0.25
# From the authors' stored output of 500 trials: power in full, power and coverage with exclusion.
AUTHORS = {
    ("strong", 0.2): (0.099, 0.210, 0.942),
    ("strong", 0.4): (0.252, 0.417, 0.936),
    ("strong", 0.6): (0.491, 0.614, 0.944),
    ("weak", 0.2): (0.098, 0.143, 0.952),
    ("weak", 0.4): (0.251, 0.328, 0.942),
    ("weak", 0.6): (0.488, 0.544, 0.946),
    ("none", 0.2): (0.098, 0.095, 0.960),
    ("none", 0.4): (0.251, 0.247, 0.946),
    ("none", 0.6): (0.491, 0.486, 0.954),
}


def scenario(reps: int, number: int, **design: Any) -> dict[str, Any]:
    """One row of the table."""
    trials = []
    for rep in range(reps):
        data = mest.datasets.exclusion(**design, seed=np.random.default_rng([number, rep]))
        result = mest.iv.exclude_noncompliers(data, **ROLES, predictors=columns(5), seed=rep)
        full, kept = result.comparison(EFFECT)["power"]
        error = result.estimate - EFFECT
        covered = abs(error) <= 1.96 * result.se
        trials.append((full, kept, error, result.se, covered, len(data) - result.n))
    names = ["power_full", "power", "bias", "mean_se", "coverage", "excluded"]
    table = pd.DataFrame(trials, columns=names)
    spread = {"sd": table["bias"].std(), "bias_mc": table["bias"].sem()}
    return design | table.mean().to_dict() | spread | {"power_mc": table["power"].sem()}


def paper(reps: int) -> Iterator[dict[str, Any]]:
    """The design as printed, n = 2000."""
    for number, ((predictors, compliers), theirs) in enumerate(AUTHORS.items()):
        names = ["authors_full", "authors_power", "authors_coverage"]
        row = scenario(reps, number, predictors=predictors, compliers=compliers)
        yield row | dict(zip(names, theirs, strict=True))


def confounded(reps: int) -> Iterator[dict[str, Any]]:
    """The confounder decides who always takes the treatment."""
    for number, predictors in enumerate(["strong", "weak"], len(AUTHORS)):
        yield scenario(reps, number, predictors=predictors, compliers=0.4, confounded=True)


if __name__ == "__main__":
    run(__doc__, {"paper": (paper, 100), "confounded": (confounded, 100)})
