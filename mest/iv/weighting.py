"""Instrument-propensity weighting (Lehmann, Li, Saran and Li, 2016)."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from mest.aliases import Covariates
from mest.binding.functions import Static, bind_function
from mest.binding.layout import Layout
from mest.engine.model import at_each, in_float64
from mest.engine.rows import Chunk
from mest.errors import InputError, check_choice, check_count, warn
from mest.learners.regression import Regressions, fit_regressions, report_rare
from mest.results.fit import Fit
from mest.study.balance import PROPENSITY, BalancedEffect, balance_fields, check_overlap, in_arm
from mest.study.effect import ratio_and_parts, ratio_fields
from mest.study.rows import Options, Study, binary_roles, in_user_units, prepare

Weighting = str | Callable[[Any], Any]

_POPULATIONS = {
    "matching": ("Matching weights", "compliers who could be matched {k}:1 on the propensity"),
    "ipw": ("Inverse probability weights", "all compliers"),
    "overlap": ("Overlap weights", "compliers, weighted by the propensity's overlap e(1 - e)"),
    "own": ("Custom weights", "compliers, weighted by the given function of the propensity"),
}
_RESPONSES = {"outcome": "y", "treatment": "d"}
_AUGMENTED = {None: [], "outcome": ["outcome"], "both": ["outcome", "treatment"]}


def _weight(weighting: Weighting, k: int, e: Any, z: Any) -> Any:
    """W = h(e) / (z k e + (1 - z)(1 - e)), for a traced row or NumPy columns."""
    if callable(weighting):
        tilt = jnp.vectorize(weighting)(e)
    elif weighting == "matching":
        tilt = e.__array_namespace__().minimum(k * e, 1 - e)
    else:
        tilt = e * (1 - e) if weighting == "overlap" else 1.0
    return tilt / (z * k * e + (1 - z) * (1 - e))


def _psi(models: Regressions, weighting: Weighting, k: int, theta: Any, row: Any) -> Any:
    """Equation (5) of the paper, and for an augmented response equation (9)."""
    z = row["z"]
    weight = _weight(weighting, k, models.predict("propensity", theta, row), z)
    arm = weight * jnp.array([z, 1 - z])
    equations = models.scores(theta, row)
    for model, key in _RESPONSES.items():
        residual = row[key]
        if f"{model}_1" in models:
            fitted = jnp.array([models.predict(f"{model}_{a}", theta, row) for a in (1, 0)])
            residual -= fitted
            equations[f"{key}_fitted"] = weight * (fitted[0] - fitted[1] - theta[f"{key}_fitted"])
        equations[key] = arm * (residual - theta[key])
    return equations


def _arm_differences(theta: Any) -> list[Any]:
    return [theta[key][0] - theta[key][1] + theta.get(f"{key}_fitted", 0.0) for key in ("y", "d")]


ARM_DIFFERENCES = Static(_arm_differences)


def weighted_late(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    weighting: Weighting = "matching",
    k: int = 1,
    augment: str | None = None,
    outcome_covariates: Covariates = None,
    treatment_covariates: Covariates = None,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    correction: str = "hc0",
    missing: str = "drop",
) -> BalancedEffect:
    """The complier effect by weighting on a logistic instrument propensity e.

    The effect is the ratio of the weighted arm differences in outcome and treatment.

    Args:
        weighting: `"matching"` for h(e) = min(k e, 1 - e), `"ipw"` for 1, `"overlap"` for
            e (1 - e), or your own h, written with `jax.numpy`. Each has its own population.
        k: Mimic matching k unencouraged rows to each encouraged one.
        augment: `"both"` adds models of the outcome and treatment, and is doubly robust.
            `"outcome"` is the paper's, which is so only if treatment ignores the covariates.
        outcome_covariates: The outcome model's, if not `covariates`.
        treatment_covariates: The treatment model's, if not `covariates`.
    """
    if not callable(weighting):
        check_choice("weighting", weighting, ["matching", "ipw", "overlap"])
    check_count("k", k)
    if k != 1 and weighting != "matching":
        raise InputError("k applies to weighting='matching' only.")
    check_choice("augment", augment, _AUGMENTED)
    designs = {"x": covariates}
    for model, given in ("outcome", outcome_covariates), ("treatment", treatment_covariates):
        if given is not None and model not in _AUGMENTED[augment]:
            raise InputError(f"{model}_covariates has no use with augment={augment!r}.")
        designs |= {} if given is None else {f"x_{model}": given}
    options = Options(cluster, weights, freq_weights, correction, missing)
    study = prepare(data, binary_roles(outcome, treatment, instrument), designs, options)
    with study.explaining():
        fit, models = _fit(study, weighting, k, _AUGMENTED[augment])
    coefficients = fit.estimate

    def propensity(chunk: Chunk) -> np.ndarray:
        return models.predict("propensity", coefficients, chunk.columns)

    @in_float64
    def weight(chunk: Chunk) -> np.ndarray:
        return np.asarray(_weight(weighting, k, propensity(chunk), chunk.columns["z"]))

    _check_propensities(study, propensity, weighting, k)
    effect, fields = ratio_fields(ratio_and_parts(fit, ARM_DIFFERENCES, study), study)
    method, population = _POPULATIONS[weighting if isinstance(weighting, str) else "own"]
    return effect._as(
        BalancedEffect,
        method=method + ", augmented" * bool(augment),
        estimand=f"The average effect of {treatment} on {outcome} among {population.format(k=k)}.",
        fit=in_user_units(fit, models.designs(study.designs)),
        **fields,
        **balance_fields(study, propensity, weight),
    )


def _fit(
    study: Study, weighting: Weighting, k: int, augmented: list[str]
) -> tuple[Fit, Regressions]:
    if callable(weighting):
        traced = bind_function(weighting, Layout.scalar("e")).model
        tilts = at_each(traced, np.linspace(0.005, 0.995, 199)[:, None])
        if tilts.shape[1] != 1 or not (tilts >= 0).all():
            raise InputError("The weighting function must give each propensity one number >= 0.")
    wanted, init = {"propensity": PROPENSITY}, {"y": np.zeros(2), "d": np.zeros(2)}
    for model in augmented:
        design = f"x_{model}" if f"x_{model}" in study.designs else "x"
        wanted |= {
            f"{model}_{arm}": in_arm(_RESPONSES[model], design, arm, study) for arm in (1, 0)
        }
        init[f"{_RESPONSES[model]}_fitted"] = np.zeros(())

    def run(models: Regressions) -> Fit:
        settings = models, weighting, k
        psi = functools.partial(_psi, *settings) if callable(weighting) else Static(_psi, settings)
        return study.fit(psi, init | models.zeros(study.designs))

    fit, models, rare_columns = fit_regressions(study.dataset, study.designs, wanted, run)
    report_rare(study.dataset, study.designs, rare_columns)
    return fit, models


def _check_propensities(study: Study, propensity: Any, weighting: Weighting, k: int) -> None:
    bounded = weighting in ("matching", "overlap")
    remedy = "They get next to no weight, so the effect says little about them."
    remedy = remedy if bounded else "Use weighting='matching' or 'overlap', which are bounded."
    check_overlap(study.dataset, propensity, not bounded, remedy)
    # Without covariates the weights are constant in each arm and cancel, kink or no kink.
    if weighting == "matching" and len(study.designs["x"].names) > 1:

        def on_kink(chunk: Chunk) -> np.ndarray:
            at_kink = np.abs((k + 1) * propensity(chunk) - 1) < 1e-9
            return np.array([chunk.count @ at_kink, chunk.count.sum()])

        kinked, rows = study.dataset.reduce(on_kink, quick=True)
        if kinked > 0.01 * rows:
            warn(
                f"{kinked / rows:.0%} of rows sit exactly on the kink of the matching weight, "
                "where it has no derivative, so the sandwich is doubtful. Use "
                "weighting='overlap', which is smooth."
            )
