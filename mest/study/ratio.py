"""From a study's fit to an `Effect`, with its diagnostics and warnings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest.aliases import Theta
from mest.results.combination import median_of
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study.comparisons import comparisons
from mest.study.diagnostics.balance import BalancedEffect, Weight, by_both_roles
from mest.study.diagnostics.overlap import check_overlap, propensity_histogram
from mest.study.effect import Effect, is_constant, ratio_and_parts
from mest.study.first_stage import no_first_stage, treatment_unit
from mest.study.study_fit import StudyFit, check_target

if TYPE_CHECKING:
    from mest.study.study import Study

Parts = Callable[[Theta], Any]  # gives a numerator and a denominator


def as_effect(
    study: Study,
    fits: Sequence[StudyFit],
    parts: Parts,
    *,
    method: str,
    estimand: str,
    weight: Weight | None,
    poor_overlap: str,
    inverse_weights: bool,
    effective_rows: float,
    means: Callable[[], Estimates] | None,
    is_risk: bool | None,
) -> Effect:
    """As `Study.effect`, with a fit for each split."""
    threes = [ratio_and_parts(one, parts, treatment_unit(study), study.name("d")) for one in fits]
    three = median_of(threes)
    middle, fitted = central_split(study, fits, threes, three)
    central = fits[middle]
    extra: dict[str, Any] = {"_predictions": fitted.predictions} | comparisons(study)
    extra["_overlap"] = overlap_of(fitted, central, inverse_weights, poor_overlap)
    ratio, denominator = threes[middle].take(0, study.name("d")), three.take(2, "first stage")
    check_target(central, ratio)
    fitted.check_variance(ratio, effective_rows)
    has_first_stage = not is_constant(threes[middle].take(2))
    if means is not None:
        extra["_means"] = Deferred(means)
        extra["_is_risk"] = study.is_binary("y") if is_risk is None else is_risk
    if weight is not None:
        extra["_balance"] = Deferred(lambda: by_both_roles(fitted, weight))
    if fitted.nuisances and fitted.is_cross_fitted:
        extra["_score_units"] = min(study.n_clusters, default=study.n)
    method = with_folds_named(method, fitted)
    return (Effect if weight is None else BalancedEffect).of(
        three.take(0, study.name("d")),
        method=method,
        estimand=estimand + fitted.restriction,
        fit=central,
        first_stage=study.first_stage(denominator) if has_first_stage else no_first_stage(three),
        _ratio=Deferred(lambda: three.take([1, 2], ["reduced form", "first stage"])),
        _reduced_form=Deferred(lambda: three.take(1, study.name("z"))),
        **extra,
    )


def central_split(
    study: Study, fits: Sequence[Fit], each: Sequence[Estimates], median: Estimates
) -> tuple[int, Study]:
    """The number of the split that is nearest the median, and the study with its nuisances."""
    middle = int(np.argmin([abs(one.vector[0] - median.vector[0]) for one in each]))
    fit = fits[middle]
    return middle, fit.study if isinstance(fit, StudyFit) and not study.nuisances else study


def overlap_of(
    fitted: Study, fit: Fit, inverse_weights: bool, remedy: str
) -> Deferred[pd.DataFrame] | None:
    """Check any propensity, and give what makes its histogram."""
    if fitted.propensity is None:
        return None
    is_said = isinstance(fit, StudyFit) and fit._has_poor_overlap
    check_overlap(fitted, inverse_weights, None if is_said else remedy)
    return Deferred(lambda: propensity_histogram(fitted))


def with_folds_named(method: str, fitted: Study) -> str:
    """A method's name, which says so if its folds split clusters."""
    within = fitted._folds.within
    return (
        f"{method}, with folds that split clusters within the levels of {within}"
        if within
        else method
    )
