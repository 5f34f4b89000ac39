"""`dr_late`: the ratio of two doubly robust contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Covariates
from mest.data.dataset import cannot_stream
from mest.data.table import as_table
from mest.engine.rows import Chunk
from mest.errors import InputError, check_between, check_choice, check_count
from mest.iv.doubly_robust.result import DoublyRobustEffect, arm_means
from mest.iv.doubly_robust.split import MODELS, Nuisances
from mest.iv.weighting import ARM_DIFFERENCES
from mest.learners.adapter import as_learner
from mest.learners.crossfit import cross_fit
from mest.learners.folds import check_given_folds, check_nesting, with_folds
from mest.learners.glm import GLM
from mest.learners.regression import Regression, Regressions, fit_regressions, report_rare
from mest.learners.task import Learner
from mest.results.combination import median_of
from mest.results.deferred import Deferred
from mest.results.fit import Fit
from mest.study.balance import PROPENSITY, check_overlap, in_arm, propensity_histogram
from mest.study.effect import ratio_and_parts, ratio_fields
from mest.study.rows import Options, Role, Study, binary_roles, in_user_units, prepare

_ROLES = ("instrument", "treatment", "outcome")
_ZEROS = {"y": np.zeros(2), "d": np.zeros(2)}


def dr_late(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    learner: Any = None,
    folds: int | str = 5,
    repeats: int = 1,
    clip: float = 0.01,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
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
    learners, table = _learners(learner), as_table(data)
    if clip != 0:
        check_between("clip", clip, 0, 0.5)
    check_count("repeats", repeats)
    roles = binary_roles(outcome, treatment, instrument)
    if isinstance(folds, str):
        roles["fold"] = Role("folds", folds, "label")
    else:
        check_count("folds", folds)
    if repeats > 1 and (folds == 1 or isinstance(folds, str)):
        raise InputError("repeats needs random splits, so folds must be a number above 1.")
    built_in = all(isinstance(one, GLM) for one in learners.values())
    if folds == 1 and not (built_in and len(set(learners.values())) == 1):
        raise InputError("folds=1 keeps the models in the stack, so they must all be one GLM().")
    if not built_in and not table.in_memory:
        raise cannot_stream("A learner other than GLM()")
    options = Options(cluster, weights, freq_weights, correction, missing)
    table.detach()  # the result reads more of its columns later
    study = prepare(table, roles, {"x": covariates}, options)
    wanted = {"instrument": PROPENSITY}
    for model, key in ("treatment", "d"), ("outcome", "y"):
        wanted |= {f"{model}_{arm}": in_arm(key, "x", arm, study) for arm in (1, 0)}
    with study.explaining():
        if folds == 1:
            splits, fits, rare_columns = _stacked(study, wanted, learners["instrument"], clip)
        else:
            splits, rare_columns = _cross_fitted(
                study, wanted, learners, folds, repeats, clip, seed
            )
            fits = [split.fit(arm_means, _ZEROS) for split in splits]
    report_rare(study.dataset, study.designs, rare_columns)

    threes = [ratio_and_parts(fit, ARM_DIFFERENCES, study) for fit in fits]
    three = median_of(threes)
    central = int(np.argmin([abs(each._values[0] - three._values[0]) for each in threes]))
    split, fit = splits[central], fits[central]
    remedy = "See .clipping_path(), or use weighted_late with matching weights."
    check_overlap(split.study.dataset, split.propensity, True, remedy)
    effect, fields = ratio_fields(three, study)
    n_clipped, losses = _diagnose(split, wanted)
    rows = study.dataset.rows
    return effect._as(
        DoublyRobustEffect,
        method="Doubly robust" + (", stacked" if folds == 1 else ", cross-fitted"),
        estimand=f"The average effect of {treatment} on {outcome} among all compliers.",
        fit=fit
        if split.models is None
        else in_user_units(fit, split.models.designs(study.designs)),
        n_clipped=n_clipped,
        losses=losses,
        _arm_means=[each[["y[0]", "y[1]", "d[0]", "d[1]"]] for each in fits],
        _overlap=Deferred(lambda: propensity_histogram(split.study.dataset, split.propensity)),
        _splits=splits,
        _score_units=np.inf if folds == 1 else min(rows.cluster_counts, default=rows.n),
        **fields,
    )


def _learners(given: Any) -> dict[str, Learner]:
    each = given if isinstance(given, Mapping) else dict.fromkeys(_ROLES, given)
    for key in each:
        check_choice("a key of learner", key, _ROLES)
    return {role: GLM() if each.get(role) is None else as_learner(each[role]) for role in _ROLES}


def _stacked(
    study: Study, wanted: dict[str, Regression], learner: Learner, clip: float
) -> tuple[list[Nuisances], list[Fit], dict[str, list[str]]]:
    def run(models: Regressions) -> Fit:
        return Nuisances(study, clip, models, models.zeros(study.designs)).fit(arm_means, _ZEROS)

    assert isinstance(learner, GLM)
    fit, models, rare_columns = fit_regressions(
        study.dataset, study.designs, wanted, run, learner.ridge
    )
    solved = {
        name: zeros + fit.estimate[name] for name, zeros in models.zeros(study.designs).items()
    }
    return [Nuisances(study, clip, models, solved)], [fit], rare_columns


def _cross_fitted(
    study: Study,
    wanted: dict[str, Regression],
    learners: dict[str, Learner],
    folds: int | str,
    repeats: int,
    clip: float,
    seed: int,
) -> tuple[list[Nuisances], dict[str, list[str]]]:
    models = {name: (wanted[name], learners[name.split("_")[0]]) for name in MODELS}
    count = study.n_levels["fold"] if isinstance(folds, str) else folds
    check_nesting(study.dataset, "x", study.designs["x"])
    splits, rare_columns = [], dict[str, list[str]]()
    for split_seed in np.random.default_rng(seed).integers(2**31, size=repeats).tolist():
        dataset = study.dataset
        if isinstance(folds, str):
            check_given_folds(dataset, folds, count)
        else:
            dataset = with_folds(dataset, count, split_seed)
        dataset, rare = cross_fit(dataset, study.designs, models, count, split_seed)
        splits.append(Nuisances(study.on(dataset), clip))
        rare_columns |= rare
    return splits, rare_columns


def _diagnose(split: Nuisances, wanted: dict[str, Regression]) -> tuple[int, pd.DataFrame]:
    """The number of propensities clipped, and each model's loss."""

    def totals(chunk: Chunk) -> np.ndarray:
        fitted, sums = split.predictions(chunk), []
        for name, model in wanted.items():
            observed, mass = chunk.columns[model.response], chunk.mass * model.inside(chunk.columns)
            if model.logistic:
                loss = -np.log(np.where(observed, fitted[name], 1 - fitted[name]).clip(1e-15))
            else:
                loss = (observed - fitted[name]) ** 2
            sums.append([mass @ loss, mass.sum()])
        e = fitted["instrument"]
        return np.array([*sums, [chunk.count @ ((e < split.clip) | (e > 1 - split.clip)), 0]])

    sums = split.study.dataset.reduce(totals)
    table = {
        "loss": sums[:-1, 0] / sums[:-1, 1],
        "metric": ["log loss" if model.logistic else "squared error" for model in wanted.values()],
        "held_out": split.models is None,
    }
    return round(sums[-1, 0]), pd.DataFrame(table, pd.Index(wanted, name="model"))
