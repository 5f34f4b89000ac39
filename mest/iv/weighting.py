"""Instrument-propensity weighting (Lehmann, Li, Saran and Li, 2016)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta, Value
from mest.binding.functions import Static, values_at
from mest.binding.layout import Layout
from mest.errors import InputError, check_choice, check_count, warn
from mest.plots import curves
from mest.process import in_turn
from mest.study import BalancedEffect, Columns, Nuisance, Study, StudyFit, complier_means
from mest.study.internal import with_full_rank

Weighting = str | Callable[[Value], Value]

_POPULATIONS = {
    "matching": ("Matching weights", "compliers who could be matched {k}:1 on the propensity"),
    "ipw": ("Inverse probability weights", "all compliers"),
    "overlap": ("Overlap weights", "compliers, weighted by the propensity's overlap e(1 - e)"),
    "own": ("Custom weights", "compliers, weighted by the given function of the propensity"),
}
_RESPONSES = {"outcome": "y", "treatment": "d"}
_WITH_TREATED = _RESPONSES | {"treated_outcome": "yd"}
_AUGMENTED = {None: [], "outcome": ["outcome"], "both": ["outcome", "treatment"]}
_ON_THE_KINK = 0.01  # the share of rows there, above which the missing derivative matters
_TIED = 1e-9  # a distance that only an exact tie, as in a saturated model, leaves


def _weight(weighting: Weighting, k: int, row: Row) -> Value:
    """W = h(e) / (k z e + (1 - z)(1 - e)), for a traced row or NumPy columns."""
    e, z = row["propensity"], row["z"]
    if callable(weighting):
        tilt = jnp.vectorize(weighting)(e)
    elif weighting == "matching":
        tilt = e.__array_namespace__().minimum(k * e, 1 - e)
    else:
        tilt = e * (1 - e) if weighting == "overlap" else 1.0
    return tilt / (z * k * e + (1 - z) * (1 - e))


def _psi(weighting: Weighting, k: int, theta: Theta, row: Row) -> Equations:
    """Equation (5) of the paper: W (z, 1 - z) (v - means), for v the outcome and the treatment.

    Equation (9) augments v by models m of each arm. It takes v - m in place of v, and adds
    W (m1 - m0 - fitted).
    """
    weight, equations = _weight(weighting, k, row), {}
    for model, v in (pair for pair in _WITH_TREATED.items() if pair[1] in theta):
        residual = row[v]
        if f"{v}_fitted" in theta:
            fitted = jnp.array([row[f"{model}_1"], row[f"{model}_0"]])
            residual -= fitted
            equations[f"{v}_fitted"] = weight * (fitted[0] - fitted[1] - theta[f"{v}_fitted"])
        equations[v] = weight * jnp.array([row["z"], 1 - row["z"]]) * (residual - theta[v])
    return equations


@Static
def arm_differences(theta: Theta) -> list[Value]:
    """The instrument's effects on the outcome and the treatment, whose ratio is the target."""
    responses = (v for v in ("y", "d", "yd") if v in theta)
    return [theta[v][0] - theta[v][1] + theta.get(f"{v}_fitted", 0.0) for v in responses]


@in_turn
def weighted_late(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    absorb: Absorb = None,
    weighting: Weighting = "matching",
    k: int = 1,
    augment: str | None = None,
    outcome_covariates: Covariates = None,
    treatment_covariates: Covariates = None,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
) -> BalancedEffect:
    """The complier effect by weighting on a logistic instrument propensity e.

    Args:
        weighting: `"matching"` for h(e) = min(k e, 1 - e), `"ipw"` for 1, `"overlap"` for
            e (1 - e), or your own h, written with `jax.numpy`. Each has its own population.
        k: Mimic matching k unencouraged rows to each encouraged one.
        augment: `"both"` adds models of the outcome and treatment, and is doubly robust.
            `"outcome"` is the paper's, which is so only if treatment ignores the covariates.
        outcome_covariates: The outcome model's, if not `covariates`.
        treatment_covariates: The treatment model's, if not `covariates`.

    Examples:
        >>> data = mest.datasets.matching_weights(500)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> result = mest.iv.weighted_late(data, **roles, covariates=["x1", "x2"])
    """
    given = {"outcome": outcome_covariates, "treatment": treatment_covariates}
    designs = {model: own for model, own in given.items() if own is not None}
    _check_options(weighting, k, augment, list(designs))
    study = Study(
        data,
        outcome=outcome,
        treatment=treatment,
        instrument=instrument,
        covariates=covariates,
        absorb=absorb,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=missing,
        designs=designs,
        binary=True,
        centre=True,
    )
    study = with_full_rank(study.with_overlap(), designs)
    is_own = callable(weighting)
    psi = functools.partial(_psi, weighting, k) if is_own else Static(_psi, (weighting, k))

    def fit_to(study: Study, responses: dict[str, str] = _WITH_TREATED) -> StudyFit:
        nuisances, init = (
            {"propensity": Nuisance("z")},
            {v: np.zeros(2) for v in responses.values()},
        )
        for model, v in responses.items():
            if (kind := model.removeprefix("treated_")) in _AUGMENTED[augment]:
                design = kind if kind in designs else "x"
                nuisances |= {f"{model}_{a}": Nuisance(v, arm=a, design=design) for a in (1, 0)}
                init[f"{v}_fitted"] = np.zeros(())
        return study.fit(psi, init, nuisances)

    fit = fit_to(study, _RESPONSES)
    if weighting == "matching":
        _check_kink(fit.study, k)

    method, population = _POPULATIONS["own" if is_own else str(weighting)]
    is_bounded = weighting in ("matching", "overlap")
    effect = study.effect(
        fit,
        arm_differences,
        method=f"{method}, augmented" if augment else method,
        estimand=f"The average effect of {treatment} on {outcome} among {population.format(k=k)}.",
        weight=lambda rows: np.asarray(_weight(weighting, k, rows)),
        means=lambda: complier_means([study], fit_to, arm_differences),
        inverse_weights=not is_bounded,
        poor_overlap="They get next to no weight, so the effect says little about them."
        if is_bounded
        else "Use weighting='matching' or 'overlap', which are bounded.",
    )
    return BalancedEffect.of(effect)


def weight_curves(weighting: Weighting = "matching", k: int | Sequence[int] = 1) -> Any:
    """A figure of each arm's weight against the propensity, as in the paper's figures 1 and 2.

    The arguments are those of `weighted_late`, and several values of `k` give a panel each.

    Examples:
        >>> figure = mest.iv.weight_curves(k=[1, 2])
    """
    e, tables = np.linspace(0.01, 0.99, 197), {}
    for one in np.ravel(k).tolist() or [k]:  # an empty list is refused with the other options
        _check_options(weighting, one, None, [])
        arms = {"Encouraged": 1.0, "Unencouraged": 0.0}
        weights = {a: _weight(weighting, one, {"propensity": e, "z": z}) for a, z in arms.items()}
        tables[f"{one}:1 matching" if weighting == "matching" else ""] = pd.DataFrame(weights, e)
    return curves.lines(tables, "Instrument propensity", "Weight")


def _check_options(weighting: Weighting, k: int, augment: str | None, models: list[str]) -> None:
    if callable(weighting):
        tilts = values_at(weighting, Layout.scalar("e"), np.linspace(0.005, 0.995, 199)[:, None])
        if tilts.shape[1] != 1 or not (tilts >= 0).all():
            raise InputError("The weighting function must give each propensity one number >= 0.")
    else:
        check_choice("weighting", weighting, ["matching", "ipw", "overlap"])
    check_count("k", k)
    if k != 1 and weighting != "matching":
        raise InputError("k applies to weighting='matching' only.")
    check_choice("augment", augment, _AUGMENTED)
    for model in (model for model in models if model not in _AUGMENTED[augment]):
        raise InputError(f"{model}_covariates has no use with augment={augment!r}.")


def _check_kink(study: Study, k: int) -> None:
    def counts(rows: Columns) -> np.ndarray:
        is_on_kink = np.abs((k + 1) * rows["propensity"] - 1) < _TIED
        return np.array([rows["count"] @ is_on_kink, rows["count"].sum()])

    on_kink, total = study.total(counts, enough=lambda _: True)
    # Without covariates the weights are constant in each arm and cancel, kink or no kink.
    if on_kink > _ON_THE_KINK * total and (len(study.zeros()) > 1 or study.absorbed):
        warn(
            f"{on_kink / total:.0%} of rows sit exactly on the kink of the matching weight, where "
            "it has no derivative, so the sandwich is doubtful. Use weighting='overlap', which is "
            "smooth."
        )
