"""Synthetic estimation: the two designs of Agniel et al."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import mest
from benchmarks.studies.common import ROLES, Chart, columns, drawn, run

# Bias and MSE, read from the authors' figure, and from an independent NumPy rerun of 600 draws.
AUTHORS = {
    -2: [(0, 0.043), (-0.29, 0.095), (-0.05, 0.040), (-0.09, 0.044), (-0.13, 0.050)],
    0: [(0, 0.021), (0, 0.007), (0, 0.016), (0, 0.0125), (0.01, 0.011)],
    2: [(0, 0.012), (0.18, 0.040), (0.02, 0.013), (0.03, 0.014), (0.07, 0.019)],
}
RERUN = {
    -2: [(0.015, 0.039), (-0.281, 0.088), (-0.032, 0.035), (-0.069, 0.039), (-0.134, 0.048)],
    0: [(0.004, 0.019), (-0.001, 0.0074), (0.009, 0.015), (0.009, 0.012), (0.012, 0.011)],
    2: [(0, 0.012), (0.182, 0.039), (0.025, 0.013), (0.037, 0.014), (0.074, 0.019)],
}
SIZES = 200, 500, 1000
SHOWN = ["bias", "bias_mc", "mse", "mse_mc", "coverage"]
STRATIFIED = ["iv_stratified", "as_treated_stratified", "per_protocol_stratified"]


def gathered(results: dict[str, Any]) -> tuple[dict[str, float], dict[str, float]]:
    """Several scalar results as one pair of estimates and standard errors."""
    return {k: r.estimate for k, r in results.items()}, {k: r.se for k, r in results.items()}


def four(result: Any) -> dict[str, Any]:
    """The two plainest candidates and two combinations, from one fit."""
    plain = {name: result.candidates[name] for name in ("tsls", "as_treated")}
    return plain | {
        "raw": result,
        "shrunk": mest.iv.combine(result.candidates, "tsls", bias="shrunk"),
    }


def first_design(eta: float, estimator: Any, reps: int) -> Any:
    """A study of design 1."""

    def draw(random: np.random.Generator) -> Any:
        return mest.datasets.synthetic_1(eta=eta, seed=random)

    return mest.simulate(draw, estimator, reps=reps, truth=1.0, seed=round(eta) + 2)


def design_1(reps: int) -> Iterator[dict[str, Any]]:
    """The sandwich covariance, with the paper's equal weights for strata."""
    fit = partial(mest.iv.synthetic_cace, **ROLES, covariates=columns(4), strata_weights="equal")

    def estimator(data: Any) -> Any:
        return gathered(four(fit(data)) | {"split": fit(data, bias="split", reps=20)})

    for eta in AUTHORS:
        found = first_design(eta, estimator, reps).summary()
        names = ["tsls", "as_treated", "raw", "shrunk", "split"]
        for name, authors, rerun in zip(names, AUTHORS[eta], RERUN[eta], strict=True):
            yield {
                "eta": eta,
                "estimator": name,
                **found.loc[name, SHOWN],
                "authors": authors,
                "rerun": rerun,
            }


def covariances(reps: int) -> Iterator[dict[str, Any]]:
    """Both covariances on the same draws of design 1, with the default weights for strata."""
    fit = partial(mest.iv.synthetic_cace, **ROLES, covariates=columns(4))

    def estimator(data: Any) -> Any:
        results = {}
        for covariance in "sandwich", "bootstrap":
            result = fit(data, covariance=covariance)
            each = four(result) | {name: result.candidates[name] for name in STRATIFIED}
            results |= {f"{name} {covariance}": value for name, value in each.items()}
        return gathered(results)

    for eta in AUTHORS:
        found = first_design(eta, estimator, reps).summary()
        for name in "raw", "shrunk", *STRATIFIED:
            row = {"eta": eta, "estimator": name, "sd": found.loc[f"{name} sandwich", "sd"]}
            for measure in "mean_se", "coverage":
                row |= {
                    f"{measure}_{c}": found.loc[f"{name} {c}", measure]
                    for c in ("sandwich", "bootstrap")
                }
            yield row


def design_2(reps: int) -> Iterator[dict[str, Any]]:
    """Half comply, and there is no treatment effect."""
    for shift in 0.0, 0.1, 0.2, 0.3, 0.4, 0.5:
        found = mest.simulate(
            lambda random, shift=shift: mest.datasets.synthetic_2(
                compliance_effect=shift, seed=random
            ),
            lambda data: gathered(four(mest.iv.synthetic_cace(data, **ROLES, covariates=["x1"]))),
            reps=reps,
            truth=0.0,
        ).summary()
        for name, row in found.iterrows():
            yield {"compliance_effect": shift, "estimator": name, **row[SHOWN]}


def _rows(draw: Any, covariates: list[str], reps: int, truth: float) -> Iterator[dict[str, Any]]:
    def estimator(data: Any) -> Any:
        fit = partial(mest.iv.synthetic_cace, data, **ROLES, covariates=covariates)
        logistic = fit(reference="tsls_logistic")
        return gathered(four(fit()) | {"raw, logistic first stage": logistic})

    for name, row in mest.simulate(draw, estimator, reps=reps, truth=truth).summary().iterrows():
        yield {"estimator": name, **row[[*SHOWN, "coverage_mc"]]}


@drawn(*(Chart(y, "eta", "estimator", "n") for y in ("bias", "mse", "coverage")))
def over_n(reps: int) -> Iterator[dict[str, Any]]:
    """Design 1 at each sample size, as the hidden covariate's pull on compliance varies."""
    for n, eta in itertools.product(SIZES, np.linspace(-2, 2, 11)):

        def draw(random: np.random.Generator, n: int = n, eta: float = eta) -> Any:
            return mest.datasets.synthetic_1(n, eta=eta, seed=random)

        yield from ({"n": n, "eta": eta} | row for row in _rows(draw, columns(4), reps, 1.0))


@drawn(
    *(Chart(y, "compliance_effect", "estimator", "setting") for y in ("bias", "mse", "coverage"))
)
def other_settings(reps: int) -> Iterator[dict[str, Any]]:
    """Design 2, with each of its settings changed in turn from those that the paper plots."""
    changes: list[dict[str, Any]] = [{"n": n} for n in SIZES]
    changes += [{"compliers": 0.7}, {"compliers": 0.9}, {"effect": 1.0}]
    changes += [{"complier_slope": 0.0}, {"never_taker_slope": 0.0}, {"slope": 0.693}]
    for change, shift in itertools.product(changes, np.linspace(0, 0.5, 6)):

        def draw(random: np.random.Generator, change: Any = change, shift: float = shift) -> Any:
            return mest.datasets.synthetic_2(**change, compliance_effect=shift, seed=random)

        design = {
            "setting": "{} = {}".format(*next(iter(change.items()))),
            "compliance_effect": shift,
        }
        yield from (design | row for row in _rows(draw, ["x1"], reps, change.get("effect", 0.0)))


if __name__ == "__main__":
    run(
        __doc__,
        {
            "design_1": (design_1, 400),
            "covariances": (covariances, 150),
            "design_2": (design_2, 400),
            "over_n": (over_n, 200),
            "other_settings": (other_settings, 200),
        },
    )
