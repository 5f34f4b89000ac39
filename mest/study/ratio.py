"""From a study's fit to an `Effect`, with its diagnostics and warnings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mest.aliases import Theta
from mest.results.combination import median_of
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.study.comparisons import comparisons
from mest.study.diagnostics.balance import BalancedEffect, Weight, by_both_roles
from mest.study.diagnostics.overlap import check_overlap, propensity_histogram
from mest.study.effect import Effect, ratio_and_parts
from mest.study.first_stage import treatment_unit

if TYPE_CHECKING:
    from mest.study.study import Study, StudyFit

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
    middle = int(np.argmin([abs(t.vector[0] - three.vector[0]) for t in threes]))
    central = fits[middle]
    fitted = study if study.nuisances else getattr(central, "study", study)
    extra: dict[str, Any] = {"_predictions": fitted.predictions} | comparisons(study)
    if fitted.propensity is not None:
        check_overlap(fitted, inverse_weights, poor_overlap)
        extra["_overlap"] = Deferred(lambda: propensity_histogram(fitted))
    fitted.check_variance(threes[middle].take(0, study.name("d")), effective_rows)
    if means is not None:
        extra["_means"] = Deferred(means)
        extra["_is_risk"] = study.is_binary("y") if is_risk is None else is_risk
    if weight is not None:
        extra["_balance"] = Deferred(lambda: by_both_roles(fitted, weight))
    if fitted.nuisances and fitted.is_cross_fitted:
        extra["_score_units"] = min(study.n_clusters, default=study.n)
    if fitted._folds.within:
        method += f", with folds that split clusters within the levels of {fitted._folds.within}"
    return (Effect if weight is None else BalancedEffect).of(
        three.take(0, study.name("d")),
        method=method,
        estimand=estimand + fitted.restriction,
        fit=central,
        first_stage=study.first_stage(three.take(2, "first stage")),
        _ratio=Deferred(lambda: three.take([1, 2], ["reduced form", "first stage"])),
        _reduced_form=Deferred(lambda: three.take(1, study.name("z"))),
        **extra,
    )
