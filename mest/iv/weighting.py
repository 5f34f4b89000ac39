"""Instrument-propensity weighting (Lehmann, Li, Saran and Li, 2016).

Equations have the paper's numbers, and mest's additions are (M1) to (M4). All are in
docs/methods/weighting.md. `Study.fit` adds the nuisance models' scores, (5c) and (9d).
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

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
from mest.iv.options import by_model, complier_estimand, needing_memory
from mest.plots import style
from mest.process import in_turn
from mest.results.estimates import Estimates
from mest.study import BalancedEffect, Columns, Nuisance, Study, StudyFit, complier_means
from mest.study.internal import Layout, complete_rows, values_at, with_full_rank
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
_CLIP = 0.01  # of a cross-fitted propensity, as in dr_late
_BOUNDED_CLIP = 1e-6  # where h(e) / e is bounded, this only keeps it from being 0 / 0
_ON_THE_KINK = 0.01  # the share of rows there, above which the missing derivative matters


def _tilt(weighting: Weighting, k: int, e: Value) -> Value:
    """h(e), the numerator of equation (7), for a traced propensity or a NumPy column of them."""
    if callable(weighting):
        return jnp.vectorize(weighting)(e)
    if weighting == "matching":
        return e.__array_namespace__().minimum(k * e, 1 - e)  # NumPy's minimum or JAX's, as e is
    return e * (1 - e) if weighting == "overlap" else 1.0


def _weight(weighting: Weighting, k: int, row: Row) -> Value:
    """Equation (7): W = h(e) / (k z e + (1 - z)(1 - e))."""
    e, z = row["propensity"], row["z"]
    return _tilt(weighting, k, e) / (z * k * e + (1 - z) * (1 - e))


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


def _identifying_psi(weighting: Weighting, k: int, theta: Theta, row: Row) -> Equations:
    """Equation (M4): h(e) (m1 - m0 - theta), for each response. `debias` adds the corrections."""
    tilt = _tilt(weighting, k, row["propensity"])
    names = {v: _REGRESSIONS[v][0] for v in theta}
    return {v: tilt * (row[f"{m}_1"] - row[f"{m}_0"] - theta[v]) for v, m in names.items()}


@Static
def _in_order(theta: Theta) -> list[Value]:
    """The roots of (M4), which are the instrument's effects."""
    return [theta[v] for v in ("y", "d", "yd") if v in theta]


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
    learner: Any = None,
    folds: int | str = 1,
    seed: int = 0,
    dose: bool = False,
) -> BalancedEffect:
    """The complier effect by weighting on the instrument's propensity e, by default logistic.

    Args:
        weighting: `"matching"` for h(e) = min(k e, 1 - e), `"ipw"` for 1, `"overlap"` for
            e (1 - e), or your own h, written with `jax.numpy`. Each has its own population.
        k: Mimic matching k unencouraged rows to each encouraged one.
        augment: `"both"` adds models of the outcome and treatment, and is doubly robust.
            `"outcome"` is the paper's, which is so only if treatment ignores the covariates.
        outcome_covariates: The outcome model's, if not `covariates`.
        treatment_covariates: The treatment model's, if not `covariates`.
        learner: As for `dr_late`. Any but `GLM()` needs several folds.
        folds: With more than 1, or a column of labels, the propensity and the regressions are
            cross-fitted, and the score is derived from h(e) (m1 - m0).
        seed: The seed of the folds and the learners.
        dose: Whether the treatment may be any number. The estimand is then the average causal
            response to one more unit of it.

    Examples:
        >>> data = mest.datasets.matching_weights(500)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> result = mest.iv.weighted_late(data, **roles, covariates=["x1", "x2"])
    """
    given = {"outcome": outcome_covariates, "treatment": treatment_covariates}
    designs = {model: own for model, own in given.items() if own is not None}
    _check_options(weighting, k, augment, list(designs))
    if folds != 1 and (designs or augment == "outcome"):
        raise InputError(
            "With several folds, the outcome and the treatment are both modelled, on `covariates`. "
            "Leave out augment, outcome_covariates and treatment_covariates, or use folds=1."
        )
    learners = by_model(learner)
    if folds == 1 and isinstance(learner, Mapping):
        for model in learner.keys() - {"instrument", *_AUGMENTED[augment]}:
            raise InputError(f"A learner for the {model} has no use with augment={augment!r}.")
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
        missing=complete_rows(missing),
        designs=designs,
        folds=folds,
        seed=seed,
        binary="instrument" if dose else True,
        centre=True,
        in_memory=needing_memory(learners),
    )
    (study,) = with_full_rank(study.with_overlap(), designs).splits(1)
    is_own, is_bounded = callable(weighting), weighting in ("matching", "overlap")
    parts = _in_order if study.is_cross_fitted else arm_differences

    def fit_to(study: Study, responses: Sequence[str]) -> StudyFit:
        if not study.is_cross_fitted:
            init, nuisances = _unknowns(responses, augment, list(designs), learners)
            return study.fit(_bound_psi(weighting, k, augment), init, nuisances)
        clip = _BOUNDED_CLIP if is_bounded else _CLIP
        nuisances = _unknowns(responses, "both", [], learners, clip)[1]
        psi = functools.partial(_identifying_psi, weighting, k)
        return study.fit(psi, dict.fromkeys(responses, 0.0), nuisances, debias=True)

    def with_treated_outcome(study: Study) -> StudyFit:
        return fit_to(study, ["y", "d", "yd"])

    def means() -> Estimates:
        return complier_means([study], with_treated_outcome, parts)

    fit = fit_to(study, ["y", "d"])
    if weighting == "matching":
        _check_kink(fit.study, k)

    method, population = _POPULATIONS["own" if is_own else str(weighting)]
    if study.is_cross_fitted:
        method += ", cross-fitted and debiased"
    elif augment:
        method += ", augmented"
    effect = study.effect(
        fit,
        parts,
        method=method,
        estimand=complier_estimand(study, population.format(k=k)),
        weight=lambda rows: np.asarray(_weight(weighting, k, rows)),
        means=means if study.is_binary("d") else None,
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
    responses: Sequence[str],
    augment: str | None,
    own_designs: list[str],
    learners: Mapping[str, Any],
    clip: float = 0.0,
) -> tuple[Theta, dict[str, Nuisance]]:
    """The starting values and the nuisance models for some of "y", "d" and "yd"."""
    init: Theta = {v: np.zeros(2) for v in responses}
    nuisances = {"propensity": Nuisance("z", clip=clip, learner=learners["instrument"])}
    for v in responses:
        name, model = _REGRESSIONS[v]
        if model in _AUGMENTED[augment]:
            design = model if model in own_designs else "x"
            for arm in 1, 0:
                nuisances[f"{name}_{arm}"] = Nuisance(
                    v, arm=arm, design=design, learner=learners[model]
                )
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
