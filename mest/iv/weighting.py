"""Instrument-propensity weighting (Lehmann, Li, Saran and Li, 2016).

Equations have the paper's numbers, and mest's additions are (M1) to (M3). All are in
docs/methods/weighting.md. `Study.fit` adds the nuisance models' scores, (5c) and (9d).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import (
    Absorb,
    Clusters,
    Covariates,
    Data,
    Equations,
    PerRow,
    Psi,
    Row,
    Theta,
    Value,
)
from mest.binding.functions import Static
from mest.errors import InputError, check_choice, check_count, warn
from mest.plots import style
from mest.process import in_turn
from mest.study import BalancedEffect, Columns, Nuisance, Study, StudyFit, complier_means
from mest.study.internal import Layout, values_at, with_full_rank
from mest.tolerances import SAME_VALUE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Weighting = str | Callable[[Value], Value]

_POPULATIONS = {
    "matching": ("Matching weights", "compliers who could be matched {k}:1 on the propensity"),
    "ipw": ("Inverse probability weights", "all compliers"),
    "overlap": ("Overlap weights", "compliers, weighted by the propensity's overlap e(1 - e)"),
    "own": ("Custom weights", "compliers, weighted by the given function of the propensity"),
}
# By response, the name of its regressions, and the model whose options they follow.
_REGRESSIONS = {
    "y": ("outcome", "outcome"),
    "d": ("treatment", "treatment"),
    "yd": ("treated_outcome", "outcome"),
}
_AUGMENTED = {None: [], "outcome": ["outcome"], "both": ["outcome", "treatment"]}
_ON_THE_KINK = 0.01  # the share of rows there, above which the missing derivative matters


def _weight(weighting: Weighting, k: int, row: Row) -> Value:
    """Equation (7): W = h(e) / (k z e + (1 - z)(1 - e)), for a traced row or NumPy columns."""
    e, z = row["propensity"], row["z"]
    if callable(weighting):
        h = jnp.vectorize(weighting)(e)
    elif weighting == "matching":
        h = e.__array_namespace__().minimum(k * e, 1 - e)  # NumPy's minimum or JAX's, as e is
    elif weighting == "overlap":
        h = e * (1 - e)
    else:
        h = 1.0  # "ipw"
    return h / (z * k * e + (1 - z) * (1 - e))


def _psi(weighting: Weighting, k: int, theta: Theta, row: Row) -> Equations:
    """Equation (5). theta["y"] is (mu_y1, mu_y0), and theta["d"] is (mu_d1, mu_d0)."""
    by_arm = _weight(weighting, k, row) * jnp.array([row["z"], 1 - row["z"]])  # W z, W (1 - z)
    equations = {
        "y": by_arm * (row["y"] - theta["y"]),  # (5a)
        "d": by_arm * (row["d"] - theta["d"]),  # (5b)
    }
    if "yd" in theta:  # only in the fit behind `.complier_means`
        equations["yd"] = by_arm * (row["yd"] - theta["yd"])  # (M2)
    return equations


def _augmented_psi(weighting: Weighting, k: int, augment: str, theta: Theta, row: Row) -> Equations:
    """Equation (9). theta["y_fitted"] is mu_A, and theta["y"] is (mu_B, mu_C)."""
    weight = _weight(weighting, k, row)
    by_arm = weight * jnp.array([row["z"], 1 - row["z"]])  # W z, W (1 - z)
    m1, m0 = row["outcome_1"], row["outcome_0"]
    equations = {
        "y_fitted": weight * (m1 - m0 - theta["y_fitted"]),  # (9a)
        "y": by_arm * (row["y"] - jnp.array([m1, m0]) - theta["y"]),  # (9b)
    }
    if augment == "outcome":
        equations["d"] = by_arm * (row["d"] - theta["d"])  # (9c)
    else:  # theta["d_fitted"] is nu_A, and theta["d"] is (nu_B, nu_C)
        g1, g0 = row["treatment_1"], row["treatment_0"]
        equations["d_fitted"] = weight * (g1 - g0 - theta["d_fitted"])  # (M1a)
        equations["d"] = by_arm * (row["d"] - jnp.array([g1, g0]) - theta["d"])  # (M1b)
    if "yd" in theta:  # only in the fit behind `.complier_means`
        q1, q0 = row["treated_outcome_1"], row["treated_outcome_0"]
        equations["yd_fitted"] = weight * (q1 - q0 - theta["yd_fitted"])  # (M3a)
        equations["yd"] = by_arm * (row["yd"] - jnp.array([q1, q0]) - theta["yd"])  # (M3b)
    return equations


@Static
def arm_differences(theta: Theta) -> list[Value]:
    """The numerator and denominator of equation (3) or (8), and the same for "yd" if it is there.

    They are the instrument's effects. Only an augmented response has a fitted part, such as mu_A.
    """
    responses = [v for v in ("y", "d", "yd") if v in theta]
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
    psi = _bound_psi(weighting, k, augment)

    def fit_to(study: Study, responses: Sequence[str]) -> StudyFit:
        return study.fit(psi, *_unknowns(responses, augment, list(designs)))

    def with_treated_outcome(study: Study) -> StudyFit:
        return fit_to(study, ["y", "d", "yd"])

    fit = fit_to(study, ["y", "d"])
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
        means=lambda: complier_means([study], with_treated_outcome, arm_differences),
        inverse_weights=not is_bounded,
        poor_overlap="They get next to no weight, so the effect says little about them."
        if is_bounded
        else "Use weighting='matching' or 'overlap', which are bounded.",
    )
    return BalancedEffect.of(effect)


def _bound_psi(weighting: Weighting, k: int, augment: str | None) -> Psi:
    """Equation (5) or (9), with its settings."""
    if callable(weighting):  # a user's function may change between calls, so it cannot be Static
        if augment is None:
            return functools.partial(_psi, weighting, k)
        return functools.partial(_augmented_psi, weighting, k, augment)
    if augment is None:
        return Static(_psi, (weighting, k))
    return Static(_augmented_psi, (weighting, k, augment))


def _unknowns(
    responses: Sequence[str], augment: str | None, own_designs: list[str]
) -> tuple[Theta, dict[str, Nuisance]]:
    """The starting values and the nuisance models for some of "y", "d" and "yd"."""
    init: Theta = {v: np.zeros(2) for v in responses}
    nuisances = {"propensity": Nuisance("z")}
    for v in responses:
        name, model = _REGRESSIONS[v]
        if model in _AUGMENTED[augment]:
            design = model if model in own_designs else "x"
            nuisances[f"{name}_1"] = Nuisance(v, arm=1, design=design)
            nuisances[f"{name}_0"] = Nuisance(v, arm=0, design=design)
            init[f"{v}_fitted"] = np.zeros(())
    return init, nuisances


def weight_curves(weighting: Weighting = "matching", k: int | Sequence[int] = 1) -> Figure:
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
    return _draw_weights(tables)


def _draw_weights(tables: dict[str, pd.DataFrame]) -> Figure:
    """Each arm's weight against the propensity, with a panel for each table."""
    size = (6.4, 4.0) if len(tables) == 1 else (3.6, 3.0)
    figure, axes = style.panels(len(tables), size, sharey=True)
    for panel, (title, table) in zip(axes, tables.items(), strict=True):
        for number, arm in enumerate(table):
            panel.plot(table[arm], color=style.colour(number), label=arm)
        panel.set(xlabel="Instrument propensity", title=title)
    axes[0].set_ylabel("Weight")
    style.legend_above(figure, axes[0])
    return figure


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
    for model in models:
        if model not in _AUGMENTED[augment]:
            raise InputError(f"{model}_covariates has no use with augment={augment!r}.")


def _check_kink(study: Study, k: int) -> None:
    def counts(rows: Columns) -> np.ndarray:
        is_on_kink = np.abs((k + 1) * rows["propensity"] - 1) < SAME_VALUE
        return np.array([rows["count"] @ is_on_kink, rows["count"].sum()])

    on_kink, total = study.total(counts, enough=lambda _: True)
    # Without covariates the weights are constant in each arm and cancel, kink or no kink.
    if on_kink > _ON_THE_KINK * total and (len(study.zeros()) > 1 or study.absorbed):
        warn(
            f"{on_kink / total:.0%} of rows sit exactly on the kink of the matching weight, where "
            "it has no derivative, so the sandwich is doubtful. Use weighting='overlap', which is "
            "smooth."
        )
