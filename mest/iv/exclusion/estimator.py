"""`exclude_noncompliers`: drop the rows that other rows' model says would not comply."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, PerRow
from mest.errors import InputError, MestWarning, check_choice, check_count, warn
from mest.iv.discontinuity.bandwidth import choose_window
from mest.iv.discontinuity.estimator import discontinuity
from mest.iv.discontinuity.window import Cutoff, Width
from mest.iv.exclusion.result import Exclusion
from mest.iv.exclusion.scoring import (
    effective_sizes,
    is_causal_forest,
    threshold_grid,
    train_score,
)
from mest.iv.linear.estimator import linear_effect
from mest.iv.planning import effective_sample_size
from mest.learners import cross_fit
from mest.process import filtering, in_turn
from mest.progress import progress
from mest.results.deferred import Deferred
from mest.study import Columns, Effect, Study
from mest.study.internal import Predictor, as_learner, complete_rows
from mest.tolerances import SAME_VALUE

_INNER_FOLDS = 5
_ABOVE_ZERO = np.finfo(float).tiny


@in_turn
def exclude_noncompliers(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    instrument: str | None = None,
    predictors: Covariates = None,
    covariates: Covariates = None,
    absorb: Absorb = None,
    running: str | None = None,
    cutoff: Cutoff | None = None,
    bandwidth: Width | tuple[Width, Width] | None = None,
    kernel: str | None = None,
    learner: Any = None,
    folds: int | str = 2,
    weighting: str = "hard",
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
    seed: int = 0,
) -> Exclusion:
    """Gain power by excluding likely non-compliers, then use 2SLS or a discontinuity.

    Args:
        predictors: What compliance is predicted from. By default, the covariates.
        covariates: What the first stage and the final estimate adjust for.
        running: In place of `instrument`, with `cutoff`, `bandwidth` and `kernel` as for
            `fuzzy_rd`.
        learner: A regressor for the doubly robust pseudo-outcome, by default a forest; or an
            object with the interface of EconML's `CausalForest`.
        folds: The number of folds, or the name of a column of fold labels.
        weighting: `"hard"` keeps the rows above a threshold. `"soft"` weights each row by its
            score, and drops those whose score is not positive.
        seed: The seed of the folds and the learner.

    Examples:
        >>> data = mest.datasets.exclusion(1000, n_predictors=2)
        >>> roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
        >>> result = mest.iv.exclude_noncompliers(data, **roles, predictors=["x1", "x2"])
    """
    check_choice("weighting", weighting, ["hard", "soft"])
    if learner is not None and not is_causal_forest(learner):
        as_learner(learner)
    if (instrument is None) == (running is None) or (
        running is None and (cutoff, bandwidth, kernel) != (None,) * 3
    ):
        raise InputError(
            "Give either instrument=, or else running= and cutoff= with their options."
        )
    if not isinstance(folds, str):
        check_count("folds", folds, 2)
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
        running=running,
        designs={"predictors": covariates if predictors is None else predictors},
        binary=True,
        centre=True,
        in_memory="exclude_noncompliers",
    )
    if len(study.zeros("predictors")) == 1:
        raise InputError("There is nothing to predict compliance from; give predictors=.")
    where = ""
    if running is not None:
        window, where = (
            choose_window(study, cutoff, bandwidth, kernel or "triangular"),
            f", at {running} = {cutoff}",
        )
        study = window.inside(study, with_pilot=True).without_redundant(
            study, "the rows within the bandwidth"
        )

    def estimate(rows: Study) -> Effect:
        chosen = rows.without_redundant(study, "the rows kept")
        if running is not None:
            return discontinuity(chosen, window)
        return linear_effect(
            chosen.with_columns(lambda r: {k: r[k][:, None] for k in "dz"}), "2sls"
        )

    with filtering("ignore", MestWarning):  # weakness here is the reason for excluding
        full = estimate(study)
    if full.first_stage.estimate < -2 * full.first_stage.se:
        warn(
            "The first stage is negative, and only a positive one is rewarded. Use 1 minus the "
            "treatment, and reverse the sign of the result."
        )
    study, is_hard = study.written_out().with_folds(), weighting == "hard"
    choice = _choose(study, learner, is_hard, isinstance(folds, str), seed)
    if len(np.unique(study.rows["z"][choice.keep])) < 2:
        raise InputError("The rows kept leave an arm empty. Use more rows or a smoother learner.")
    kept = study.reweighted(choice.keep * (1.0 if is_hard else choice.scores))
    final = estimate(kept)
    # Rows that only the pilot bandwidth reaches are judged too, but serve for the bias alone.
    inside = _inside(study.rows)
    study, kept = (one.where(_inside) for one in (study, kept))
    keep = choice.keep[inside]
    who = "the compliers who were kept" + ("" if is_hard else ", weighted by their scores")
    return Exclusion.of(
        final,
        method="Data-driven exclusion" if is_hard else "Compliance weighting",
        estimand=f"The average effect of {treatment} on {outcome} among {who}{where}. It may "
        "differ from that among all compliers.",
        kept=study.on_input(keep, False).rename("kept"),
        scores=study.on_input(choice.scores[inside]).rename("score"),
        thresholds=choice.thresholds,
        n_eff=_effective_size(kept, final),
        on_kept=final,
        on_full=full,
        _full_n_eff=_effective_size(study, full),
        _search=choice.search,
        _description=Deferred(lambda: _describe(study, keep)),
        _design=study.designs["predictors"],
        _voters=choice.models,
    )


def _inside(rows: Columns) -> np.ndarray:
    return rows["k"] > 0 if "k" in rows else np.ones(len(rows["z"]), bool)


class _Choice(NamedTuple):
    """Each row's score and whether it is kept, and each fold's model and threshold."""

    scores: np.ndarray
    keep: np.ndarray
    models: list[Predictor]
    thresholds: pd.Series
    search: pd.DataFrame | None


def _choose(study: Study, learner: Any, tune: bool, folds_given: bool, seed: int) -> _Choice:
    """Score and judge each fold by a model and a threshold that the other folds alone decide."""
    rows, features = study.rows, study.features("predictors")
    z, (labels, fold_of) = rows["z"], np.unique(rows["fold"], return_inverse=True)
    order = np.arange(len(z))
    if folds_given:  # then nothing should hang on the order of the rows
        order = np.lexsort([rows["d"], z, *features.matrix.T[::-1]])
    order = order[_inside(rows)[order]]
    thresholds, searches = np.full(len(labels), _ABOVE_ZERO), []

    def train(positions: np.ndarray) -> Predictor:
        if min(z[positions].sum(), (1 - z[positions]).sum()) < _INNER_FOLDS:
            raise InputError("A fold leaves too few rows in an arm to learn compliance from.")
        bar.update()
        return train_score(study, learner, positions, seed)

    def train_and_tune(positions: np.ndarray, fold: int) -> Predictor:
        model = train(positions)
        if tune:
            inner, own = study.inner_folds(positions, _INNER_FOLDS, seed), features.take(positions)
            tried, _ = cross_fit(
                lambda at, _: train(positions[at]), own, inner, np.arange(len(inner))
            )
            grid = threshold_grid(tried[inner == 0])
            parts = (inner == k for k in np.unique(inner))
            sizes = sum(effective_sizes(rows.take(positions[k]), tried[k], grid) for k in parts)
            thresholds[fold] = grid[np.argmax(sizes >= np.max(sizes) * (1 - SAME_VALUE))]
            searches.append(pd.DataFrame({"fold": fold + 1, "threshold": grid, "n_eff": sizes}))
        return model

    fits_in_a_fold = 1 + _INNER_FOLDS if tune else 1
    with progress(len(labels) * fits_in_a_fold, "compliance models") as bar:
        scores, models = cross_fit(train_and_tune, features, fold_of, order)
    if not np.isfinite(scores).all():
        raise InputError("The learner gives compliance scores that are NaN or infinite.")
    by_fold = pd.Index(range(1, len(labels) + 1), name="fold")
    return _Choice(
        scores=scores,
        keep=scores >= thresholds[fold_of],
        models=models,
        thresholds=pd.Series(thresholds, by_fold, name="threshold"),
        search=pd.concat(searches, ignore_index=True) if tune else None,
    )


def _effective_size(study: Study, result: Effect) -> float:
    weight, count = study.rows["weight"], study.rows["count"]
    kish = weight.sum() ** 2 / (weight**2 / count).sum()
    return effective_sample_size(kish, result.first_stage.estimate)


def _describe(study: Study, keep: np.ndarray) -> pd.DataFrame:
    table = study.with_columns(lambda _: {"kept": keep}).balance("kept", design="predictors")
    names = {"mean_1_before": "kept", "mean_0_before": "excluded", "smd_before": "smd"}
    return table.iloc[:-1][list(names)].rename(columns=names).rename_axis("variable")
