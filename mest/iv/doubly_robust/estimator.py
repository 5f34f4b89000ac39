"""`dr_late`: the ratio of two doubly robust contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta, Value
from mest.binding.functions import Static
from mest.errors import check_between, check_choice, check_count
from mest.iv.doubly_robust.result import DoublyRobustEffect
from mest.iv.doubly_robust.split import Scores, Split
from mest.learners import GLM
from mest.study import Nuisance, Study

_RESPONSES = {"treatment": "d", "outcome": "y"}


def _scores(clip: Value, row: Row) -> Scores:
    """v1 = m1 + z (v - m1) / e and v0 = m0 + (1 - z)(v - m0) / (1 - e), for v each of d and y.

    e is the instrument's propensity and m is the regression of v in one arm. Each score's mean is
    what v's would be if the instrument had that value.
    """
    e = row["instrument"].clip(clip, 1 - clip)
    inverse_weight = {1: row["z"] / e, 0: (1 - row["z"]) / (1 - e)}
    scores = {}
    for model, v in _RESPONSES.items():
        for arm in 1, 0:
            fitted = row[f"{model}_{arm}"]
            scores[f"{v}{arm}"] = fitted + inverse_weight[arm] * (row[v] - fitted)
    return Scores(**scores)


def _psi(clip: float, theta: Theta, row: Row) -> Equations:
    """(v1, v0) - means, for the outcome and the treatment."""
    s = _scores(clip, row)
    return {"y": jnp.array([s.y1, s.y0]) - theta["y"], "d": jnp.array([s.d1, s.d0]) - theta["d"]}


@Static
def _contrasts(theta: Theta) -> tuple[Value, Value]:
    """The instrument's effects on the outcome and the treatment, whose ratio is the target."""
    return theta["y"][0] - theta["y"][1], theta["d"][0] - theta["d"][1]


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
    """
    if clip != 0:
        check_between("clip", clip, 0, 0.5)
    check_count("repeats", repeats)
    nuisances = _nuisances(learner)
    can_stream = all(isinstance(one.learner, GLM | None) for one in nuisances.values())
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
        folds=folds,
        seed=seed,
        binary=True,
        centre=True,
        in_memory=None if can_stream else "A learner other than GLM()",
        keep_table=True,
    ).with_overlap()
    init = {"y": np.zeros(2), "d": np.zeros(2)}
    fits = [split.fit(Static(_psi, (clip,)), init, nuisances) for split in study.splits(repeats)]
    effect = study.effect(
        fits,
        _contrasts,
        method="Doubly robust, " + ("cross-fitted" if study.is_cross_fitted else "stacked"),
        estimand=f"The average effect of {treatment} on {outcome} among all compliers.",
        poor_overlap="See .clipping_path(), or use weighted_late with matching weights.",
    )
    central = next(fit.study for fit in fits if fit is effect.fit)
    return DoublyRobustEffect.of(
        effect,
        n_clipped=_count_clipped(central, clip),
        losses=central.losses(),
        _arm_means=[fit[["y[0]", "y[1]", "d[0]", "d[1]"]] for fit in fits],
        _splits=[Split(fit.study, _scores, clip) for fit in fits],
    )


def _nuisances(learner: Any) -> dict[str, Nuisance]:
    models = ["instrument", *_RESPONSES]
    learners = learner if isinstance(learner, Mapping) else dict.fromkeys(models, learner)
    for key in learners:
        check_choice("a key of learner", key, models)
    nuisances = {"instrument": Nuisance("z", learner=learners.get("instrument"))}
    for model, v in _RESPONSES.items():
        for arm in 1, 0:
            nuisances[f"{model}_{arm}"] = Nuisance(v, arm=arm, learner=learners.get(model))
    return nuisances


def _count_clipped(study: Study, clip: float) -> int:
    def count(rows: Row) -> float:
        return rows["count"] @ ((rows["instrument"] < clip) | (rows["instrument"] > 1 - clip))

    return round(study.total(count))
