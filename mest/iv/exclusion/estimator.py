"""`exclude_noncompliers`: drop the rows that other rows' model says would not comply."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Covariates
from mest.data.dataset import Dataset
from mest.data.table import as_table
from mest.errors import InputError, MestWarning, check_choice, check_count, warn
from mest.iv.discontinuity.estimator import discontinuity
from mest.iv.discontinuity.window import Cutoff, Width, check_window, choose_window
from mest.iv.exclusion.result import Exclusion
from mest.iv.exclusion.scoring import Scorer, effective_sizes, is_causal_forest, threshold_grid
from mest.iv.linear import linear_effect
from mest.iv.planning import effective_sample_size
from mest.learners.adapter import as_learner
from mest.learners.folds import check_given_folds, inner_folds, with_folds
from mest.learners.task import Predictor
from mest.progress import progress
from mest.results.deferred import Deferred
from mest.study.effect import Effect
from mest.study.rows import Options, Role, Study, binary_roles, prepare

_INNER_FOLDS = 5
_ABOVE_ZERO = np.finfo(float).tiny


def exclude_noncompliers(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    instrument: str | None = None,
    predictors: Covariates = None,
    covariates: Covariates = None,
    running: str | None = None,
    cutoff: Cutoff | None = None,
    bandwidth: Width | tuple[Width, Width] | None = None,
    kernel: str | None = None,
    learner: Any = None,
    folds: int | str = 2,
    weighting: str = "hard",
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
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
    """
    check_choice("weighting", weighting, ["hard", "soft"])
    if learner is not None and not is_causal_forest(learner):
        as_learner(learner)
    table = as_table(data)
    roles = binary_roles(outcome, treatment, instrument)
    if (instrument is None) == (running is None) or (
        running is None and (cutoff, bandwidth, kernel) != (None,) * 3
    ):
        raise InputError(
            "Give either instrument=, or else running= and cutoff= with their options."
        )
    if running is not None:
        at, widths = check_window(table, running, cutoff, bandwidth, kernel or "triangular")
        roles = {"y": roles["y"], "d": roles["d"], "r": Role("running variable", running)}
    if isinstance(folds, str):
        roles["fold"] = Role("folds", folds, "label")
    else:
        check_count("folds", folds, 2)
    designs = {"x": covariates, "p": covariates if predictors is None else predictors}
    options = Options(cluster, weights, freq_weights, correction, missing)
    study = prepare(table, roles, designs, options, "exclude_noncompliers")
    if len(study.designs["p"].names) == 1:
        raise InputError("There is nothing to predict compliance from; give predictors=.")
    if running is not None:
        window = choose_window(study, at, widths, kernel or "triangular")
        study = window.inside(study).without_redundant(study, "the rows within the bandwidth")

    def estimate(dataset: Dataset) -> Effect:
        chosen = study.on(dataset).without_redundant(study, "the rows kept")
        if running is not None:
            return discontinuity(chosen, window)
        matrices = chosen.dataset.with_columns(lambda c: {k: c.columns[k][:, None] for k in "dz"})
        return linear_effect(chosen.on(matrices), "2sls")

    with warnings.catch_warnings(), study.explaining():
        warnings.simplefilter("ignore", MestWarning)  # weakness here is the reason for excluding
        full = estimate(study.dataset)
    if full.first_stage.estimate < -2 * full.first_stage.se:
        warn(
            "The first stage is negative, and only a positive one is rewarded. Use 1 minus the "
            "treatment, and reverse the sign of the result."
        )
    if isinstance(folds, str):
        check_given_folds(study.dataset, folds, study.n_levels["fold"])
    else:
        study = study.on(with_folds(study.dataset, folds, seed))
    scores, keep, voters, thresholds, search = _cross_fit(study, learner, weighting == "hard", seed)
    dataset = study.dataset.reweighted(keep * (scores if weighting == "soft" else 1.0))
    if len(np.unique(dataset.chunk.columns["z"])) < 2:
        raise InputError("The rows kept leave an arm empty. Use more rows or a smoother learner.")
    final = estimate(dataset)
    who = "the compliers who were kept" + ", weighted by their scores" * (weighting == "soft")
    return final._as(
        Exclusion,
        method="Data-driven exclusion" if weighting == "hard" else "Compliance weighting",
        estimand=f"The average effect of {treatment} on {outcome} among {who}"
        + f", at {running} = {cutoff}" * (running is not None)
        + ". It may differ from that among all compliers.",
        first_stage=final.first_stage,
        fit=final.fit,
        kept=_per_input_row(study, keep, False, "kept"),
        scores=_per_input_row(study, scores, np.nan, "score"),
        thresholds=thresholds,
        n_eff=_effective_size(dataset, final),
        on_kept=final,
        on_full=full,
        _ratio=final._ratio,
        _full_n_eff=_effective_size(study.dataset, full),
        _search=search,
        _description=Deferred(lambda: _describe(study, keep)),
        _design=study.designs["p"],
        _voters=voters,
    )


def _cross_fit(
    study: Study, learner: Any, tune: bool, seed: int
) -> tuple[np.ndarray, np.ndarray, list[Predictor], pd.Series, pd.DataFrame | None]:
    """Score and judge each fold by a model and a threshold that the other folds alone decide."""
    scorer = Scorer(study, learner)
    fold_of, z = (scorer.chunk.columns[key] for key in ("fold", "z"))
    labels, order = np.unique(fold_of), np.arange(len(z))
    if "fold" in study.roles:  # given the folds, nothing should hang on the order of the rows
        order = np.lexsort([scorer.chunk.columns["d"], z, *scorer.features.matrix.T[::-1]])
    scores, keep = np.zeros(len(z)), np.zeros(len(z), bool)
    voters, thresholds, searches = [], {}, []
    with progress(len(labels) * (1 + tune * _INNER_FOLDS), "compliance models") as bar:

        def fitted(rows: np.ndarray) -> Predictor:
            if min(z[rows].sum(), (1 - z[rows]).sum()) < _INNER_FOLDS:
                raise InputError("A fold leaves too few rows in an arm to learn compliance from.")
            score = scorer.fit(rows, seed)
            bar.update()
            return score

        for fold, label in enumerate(labels, 1):
            training, held = order[fold_of[order] != label], np.flatnonzero(fold_of == label)
            voters.append(fitted(training))
            scores[held], thresholds[fold] = voters[-1](scorer.features.take(held)), _ABOVE_ZERO
            if tune:
                inner = inner_folds(study.dataset, training, _INNER_FOLDS, seed)
                tried = [
                    (training[inner == k], fitted(training[inner != k]))
                    for k in range(_INNER_FOLDS)
                ]
                trials = [(rows, score(scorer.features.take(rows))) for rows, score in tried]
                grid = threshold_grid(trials[0][1])
                sizes = np.sum(
                    [effective_sizes(scorer.chunk.take(r), s, grid) for r, s in trials], 0
                )
                thresholds[fold] = grid[np.argmax(sizes >= sizes.max() * (1 - 1e-9))]
                searches.append(pd.DataFrame({"fold": fold, "threshold": grid, "n_eff": sizes}))
            keep[held] = scores[held] >= thresholds[fold]
    if not np.isfinite(scores).all():
        raise InputError("The learner gives compliance scores that are NaN or infinite.")
    chosen = pd.Series(thresholds, name="threshold").rename_axis("fold")
    return scores, keep, voters, chosen, pd.concat(searches, ignore_index=True) if tune else None


def _per_input_row(study: Study, values: np.ndarray, otherwise: Any, name: str) -> pd.Series:
    index = study.dataset.input_index
    every = np.full(len(index), otherwise)
    every[study.dataset.positions] = values
    return pd.Series(every, index, name=name)


def _effective_size(dataset: Dataset, result: Effect) -> float:
    chunk = dataset.chunk
    kish = chunk.mass.sum() ** 2 / (chunk.mass @ chunk.weight)
    return effective_sample_size(kish, result.first_stage.estimate)


def _describe(study: Study, keep: np.ndarray) -> pd.DataFrame:
    chunk, design = study.dataset.chunk, study.designs["p"]
    x, masses = chunk.columns["p"][:, 1:], np.stack([keep, ~keep]) * chunk.mass
    with np.errstate(all="ignore"):
        means, squares = (masses @ x**k / masses.sum(axis=1, keepdims=True) for k in (1, 2))
        difference = (means[0] - means[1]) / np.sqrt((squares - means**2).mean(axis=0))
    kept, excluded = means + design.centre[1:]
    table = pd.DataFrame({"kept": kept, "excluded": excluded, "smd": difference}, design.names[1:])
    return table.rename_axis("variable")
