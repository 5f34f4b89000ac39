"""Matching weights: Tables 2 to 4 of Lehmann et al. Figures are times 100, as in the paper."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import mest
from benchmarks.studies.common import ROLES, run

PLAIN, FULL = ["x1", "x2"], "x1 * x2"
# (k, n, beta): bias, MSE, coverage, mean SE and SD, each for matching weights, IPW and matching.
PRINTED = {
    (1, 500, 0.0): "-.39 6.11 97.4 24.58 24.71|-.51 6.38 97.2 25.03 25.25|.5 12.53 97.2 33.01 35.4",
    (
        1,
        500,
        0.5,
    ): "-.09 5.88 97.4 23.97 24.26|-.38 6.17 97.1 24.68 24.84|1.05 9.42 98.2 31.22 30.67",
    (1, 500, 1.0): "-.65 5.18 97.9 23.03 22.74|-.4 5.5 97.4 23.84 23.45|-.13 8.61 98.3 29.56 29.33",
    (1, 1000, 0.0): ".16 2.59 96.2 16.37 16.08|.27 2.62 96.2 16.62 16.19|.69 4.14 96.5 20.06 20.35",
    (1, 1000, 0.5): ".42 2.5 96.9 16.06 15.79|.67 2.57 96.5 16.32 16.02|.7 3.84 97 19.76 19.59",
    (1, 1000, 1.0): ".31 2.17 97 15.4 14.74|.81 2.32 96.5 15.79 15.21|1.19 3.59 96.8 19.03 18.91",
    (1, 2000, 0.0): "-.04 1.28 95.6 11.35 11.3|-.03 1.32 95.3 11.48 11.5|.38 1.85 95.4 13.66 13.59",
    (1, 2000, 0.5): ".22 1.15 96.1 11.14 10.73|.35 1.19 95.9 11.34 10.9|.39 1.61 96.8 13.45 12.69",
    (1, 2000, 1.0): "-.71 1.26 95.2 10.84 11.2|-.27 1.32 94.6 11.12 11.5|-.19 1.87 95.5 13.2 13.68",
    (2, 2000, 0.0): "-.1 1.25 96.1 11.27 11.2|-.12 1.27 95.7 11.52 11.29|.3 1.83 95.8 13.74 13.52",
    (2, 2000, 0.5): ".51 1.29 94.8 11 11.35|.46 1.31 94.7 11.31 11.43|.38 1.84 95.1 13.42 13.54",
    (2, 2000, 1.0): ".18 1.19 95 10.67 10.9|.36 1.22 95.4 11.03 11.02|.13 1.69 96 13.07 12.99",
    (
        3,
        2000,
        0.0,
    ): "-.25 1.27 95.8 11.34 11.26|-.31 1.27 96.3 11.52 11.28|-.27 1.87 95.8 13.71 13.67",
    (3, 2000, 0.5): ".52 1.21 95 11.17 11|.51 1.22 95.2 11.36 11.03|.55 1.72 96.4 13.44 13.12",
    (
        3,
        2000,
        1.0,
    ): "-.05 1.16 95.7 10.85 10.78|-.09 1.18 95.6 11.05 10.84|-.16 1.65 97.5 13.09 12.85",
}
MEASURES = ["bias", "mse", "coverage", "mean_se", "sd"]
# (propensity right, outcome model right): percent bias without and with augmentation.
PRINTED_BIAS = {
    (True, True): (-2.5, -2.5),
    (True, False): (-3.12, -3.13),
    (False, True): (84.16, -6.18),
    (False, False): (85.14, 87.65),
}


def study(estimator: Any, reps: int, seed: int, target: str, **design: Any) -> Any:
    """One estimator's summary in one design."""
    truth = mest.datasets.matching_weights(**design).attrs["truth"][target]
    return (
        mest.simulate(
            lambda random: mest.datasets.matching_weights(**design, seed=random),
            partial(estimator, **ROLES),
            reps=reps,
            truth=truth,
            seed=seed,
        )
        .summary()
        .iloc[0]
    )


def tables_2_and_3(reps: int) -> Iterator[dict[str, Any]]:
    """`worst_z` is the largest gap from the paper, in Monte Carlo errors of the difference."""
    for seed, ((k, n, beta), printed) in enumerate(PRINTED.items()):
        matched = "matching" if k == 1 else f"matching_{k}"
        estimators = {
            "MW": (
                partial(mest.iv.weighted_late, covariates=PLAIN, k=k, algorithm="exact"),
                matched,
            ),
            "IPW": (partial(mest.iv.weighted_late, covariates=PLAIN, weighting="ipw"), "ipw"),
            "PSM": (
                partial(mest.iv.matched_late, covariates=PLAIN, k=k, algorithm="exact"),
                matched,
            ),
        }
        for (name, (estimator, target)), text in zip(
            estimators.items(), printed.split("|"), strict=True
        ):
            found = 100 * study(estimator, reps, seed, target, n=n, beta=beta)
            row: dict[str, Any] = {"k": k, "n": n, "beta": beta, "estimator": name}
            gaps = {}
            for measure, theirs in zip(MEASURES, map(float, text.split()), strict=True):
                row |= {measure: round(found[measure], 2), f"paper_{measure}": theirs}
                error = found[f"{measure}_mc"] * (1 + reps / 1000) ** 0.5
                gaps[measure] = abs(found[measure] - theirs) / error
            yield row | {
                "worst": max(gaps, key=gaps.__getitem__),
                "worst_z": round(max(gaps.values()), 1),
            }


def augmented(
    reps: int, interaction: str, right: tuple[bool, bool], augment: str | None
) -> dict[str, Any]:
    """Percent bias and coverage, with x1 x2 in or out of each model."""
    models = {"covariates": FULL if right[0] else PLAIN}
    for model in {None: [], "outcome": ["outcome"], "both": ["outcome", "treatment"]}[augment]:
        models[f"{model}_covariates"] = FULL if right[1] else PLAIN
    estimator = partial(mest.iv.weighted_late, augment=augment, **models)
    found = study(estimator, reps, 99, "matching", n=1000, strength=2.0, interaction=interaction)
    percent = {name: 100 * found[name] / found["truth"] for name in ("bias", "bias_mc")}
    setting = {"propensity_right": right[0], "regressions_right": right[1], "augment": augment}
    return setting | percent | {"mean_se": 100 * found["mean_se"], "coverage": found["coverage"]}


def table_4(reps: int) -> Iterator[dict[str, Any]]:
    """Percent bias when x1 x2 drives the instrument and the outcome."""
    for right, printed in PRINTED_BIAS.items():
        for augment, theirs in zip([None, "outcome"], printed, strict=True):
            yield augmented(reps, "outcome", right, augment) | {"paper_bias": theirs}


def treatment_too(reps: int) -> Iterator[dict[str, Any]]:
    """Percent bias when x1 x2 drives the treatment as well, and the propensity omits it."""
    for augment in None, "outcome", "both":
        yield augmented(reps, "both", (False, True), augment)


if __name__ == "__main__":
    run(__doc__, {f.__name__: (f, 500) for f in (tables_2_and_3, table_4, treatment_too)})
