"""`dr_late`: the ratio of two doubly robust contrasts (Takatsu, Kennedy and Keele).

Equations are numbered as in docs/methods/doubly-robust.md. With one fold, `Study.fit` adds the
nuisance models' scores, equation (6).
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta, Value
from mest.binding.functions import Static
from mest.errors import check_between, check_count
from mest.iv.doubly_robust.result import DoublyRobustEffect
from mest.iv.doubly_robust.split import Scores, Split
from mest.iv.options import by_model, complier_estimand, needing_memory
from mest.process import in_turn
from mest.study import Nuisance, Study, StudyFit, complier_means
from mest.study.internal import complete_rows

_RESPONSES = {"treatment": "d", "outcome": "y"}


def _arm_scores(clip: Value, row: Row, v: Value, m1: Value, m0: Value) -> tuple[Value, Value]:
    """Equation (2): the scores v1 and v0 of a response v, whose regressions by arm are m1 and m0.

    Each score's mean is what v's would be if the instrument had that value.
    """
    z, pi_hat = row["z"], row["instrument"]  # "instrument" is the model that predicts z, not z
    pi = pi_hat.clip(clip, 1 - clip)  # (1)
    v1 = m1 + z / pi * (v - m1)
    v0 = m0 + (1 - z) / (1 - pi) * (v - m0)
    return v1, v0


def _scores(clip: Value, row: Row) -> Scores:
    """Equation (2) for the treatment and for the outcome."""
    d1, d0 = _arm_scores(clip, row, row["d"], row["treatment_1"], row["treatment_0"])
    y1, y0 = _arm_scores(clip, row, row["y"], row["outcome_1"], row["outcome_0"])
    return Scores(d1=d1, d0=d0, y1=y1, y0=y0)


def _psi(clip: float, theta: Theta, row: Row) -> Equations:
    """Equation (3). theta["y"] and theta["d"] each hold the means if z = 1 and if z = 0."""
    scores = _scores(clip, row)
    equations = {
        "y": jnp.array([scores.y1, scores.y0]) - theta["y"],  # (3a)
        "d": jnp.array([scores.d1, scores.d0]) - theta["d"],  # (3b)
    }
    if "yd" in theta:  # only in the fit behind `.complier_means`
        m1, m0 = row["treated_outcome_1"], row["treated_outcome_0"]
        equations["yd"] = jnp.array(_arm_scores(clip, row, row["yd"], m1, m0)) - theta["yd"]  # (5)
    return equations


@Static
def _contrasts(theta: Theta) -> list[Value]:
    """The numerator and denominator of equation (4), and the same for "yd" if it is there."""
    return [theta[v][0] - theta[v][1] for v in ("y", "d", "yd") if v in theta]


@in_turn
def dr_late(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    absorb: Absorb = None,
    learner: Any = None,
    folds: int | str = 5,
    repeats: int = 1,
    clip: float = 0.01,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
    seed: int = 0,
    dose: bool = False,
) -> DoublyRobustEffect:
    """The complier effect, consistent if the propensity or else both regressions are right.

    Args:
        learner: One of `mest.learners` or a scikit-learn estimator, or a dict of them with keys
            among `"instrument"`, `"treatment"` and `"outcome"`. The default is `GLM()`.
        folds: The number of folds for cross-fitting, or the name of a column of fold labels. With
            1, the GLMs are in the stack, so the variance holds even when one of them is wrong.
        repeats: The number of random splits. Their results are combined by the median.
        clip: Propensities are moved into `[clip, 1 - clip]`. No row is dropped.
        seed: The seed of the splits and the learners.
        dose: Whether the treatment may be any number. The estimand is then the average causal
            response to one more unit of it.

    Examples:
        >>> data = mest.datasets.matching_weights(500)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> result = mest.iv.dr_late(data, **roles, covariates=["x1", "x2"])
    """
    if clip != 0:
        check_between("clip", clip, 0, 0.5)
    check_count("repeats", repeats)
    learners = by_model(learner)
    nuisances = _nuisances(learners)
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
        folds=folds,
        seed=seed,
        binary="instrument" if dose else True,
        centre=True,
        in_memory=needing_memory(learners),
        keep_table=True,
    ).with_overlap()
    init = {"y": np.zeros(2), "d": np.zeros(2)}
    fits = [split.fit(Static(_psi, (clip,)), init, nuisances) for split in study.splits(repeats)]
    of_outcome = nuisances["outcome_1"].learner
    more = {f"treated_outcome_{a}": Nuisance("yd", arm=a, learner=of_outcome) for a in (1, 0)}

    def with_treated_outcome(one: Study) -> StudyFit:
        # Cross-fitted predictions are in the rows already; a stack is solved again whole.
        models = more if study.is_cross_fitted else nuisances | more
        return one.fit(Static(_psi, (clip,)), init | {"yd": np.zeros(2)}, models)

    fitted = [fit.study for fit in fits] if study.is_cross_fitted else [study]
    means = functools.partial(complier_means, fitted, with_treated_outcome, _contrasts)
    effect = study.effect(
        fits,
        _contrasts,
        method="Doubly robust, " + ("cross-fitted" if study.is_cross_fitted else "stacked"),
        estimand=complier_estimand(study, "all compliers"),
        poor_overlap="See .clipping_path(), or use weighted_late with matching weights.",
        means=means if study.is_binary("d") else None,
    )
    central = next(fit.study for fit in fits if fit is effect.fit)
    return DoublyRobustEffect.of(
        effect,
        n_clipped=_count_clipped(central, clip),
        losses=central.losses(),
        _is_dose=not study.is_binary("d"),
        _arm_means=[fit[["y[0]", "y[1]", "d[0]", "d[1]"]] for fit in fits],
        _splits=[Split(fit.study, _scores, clip) for fit in fits],
    )


def _nuisances(learners: Mapping[str, Any]) -> dict[str, Nuisance]:
    nuisances = {"instrument": Nuisance("z", learner=learners.get("instrument"))}
    for model, v in _RESPONSES.items():
        for arm in 1, 0:
            nuisances[f"{model}_{arm}"] = Nuisance(v, arm=arm, learner=learners.get(model))
    return nuisances


def _count_clipped(study: Study, clip: float) -> int:
    def count(rows: Row) -> float:
        propensity = rows["instrument"]
        return rows["count"] @ ((propensity < clip) | (propensity > 1 - clip))

    return round(study.total(count))
