"""Data-driven exclusion: the nine scenarios of Liu et al., and a confounded variant."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import mest
from benchmarks.studies.common import ROLES, Chart, columns, drawn, run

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


def _averaged(draws: list[dict[str, float]]) -> dict[str, float]:
    table = pd.DataFrame(draws)
    return table.mean().to_dict() | table.sem().add_suffix("_mc").to_dict()


@drawn(Chart("power", "excluded", "compliers"))
def known_compliers(reps: int) -> Iterator[dict[str, Any]]:
    """Figure 1: rows are dropped with the non-compliers first, at n = 1000 and an effect of 0.5."""
    for compliers in 0.2, 0.4, 0.6:
        for excluded in range(0, 901, 50):
            draws = []
            for rep in range(reps):
                data = mest.datasets.exclusion(
                    1000, compliers=compliers, n_predictors=0, effect=0.5, seed=rep
                )
                order = np.argsort(data["complier"].to_numpy(), kind="stable")
                se = mest.iv.tsls(data.iloc[order[excluded:]], **ROLES).se
                draws.append({"power": mest.iv.power(0.5, se)})
            yield {"compliers": compliers, "excluded": excluded, **_averaged(draws)}


@drawn(*(Chart(y, "compliers", "analysis", "predictors") for y in ("power", "estimate")))
def power_curves(reps: int) -> Iterator[dict[str, Any]]:
    """Figures 3 and C.1: all rows, all rows with the covariates, and exclusion."""
    for number, (predictors, compliers) in enumerate(AUTHORS):
        draws: dict[str, list[dict[str, float]]] = {"all rows": [], "adjusted": [], "exclusion": []}
        for rep in range(reps):
            seed = np.random.default_rng([number, rep])
            data = mest.datasets.exclusion(predictors=predictors, compliers=compliers, seed=seed)
            kept = mest.iv.exclude_noncompliers(data, **ROLES, predictors=columns(5), seed=rep)
            adjusted = mest.iv.tsls(data, **ROLES, covariates=columns(5))
            for own, one in zip(draws.values(), [kept.on_full, adjusted, kept], strict=True):
                own.append({"power": mest.iv.power(EFFECT, one.se), "estimate": one.estimate})
        for analysis, own in draws.items():
            design = {"predictors": predictors, "compliers": compliers}
            yield design | {"analysis": analysis, **_averaged(own)}


def confounded(reps: int) -> Iterator[dict[str, Any]]:
    """The confounder decides who always takes the treatment."""
    for number, predictors in enumerate(["strong", "weak"], len(AUTHORS)):
        yield scenario(reps, number, predictors=predictors, compliers=0.4, confounded=True)


if __name__ == "__main__":
    run(__doc__, {f.__name__: (f, 100) for f in (paper, confounded, known_compliers, power_curves)})
