"""`StudyFit`, and the steps by which a study comes to one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
import pandas as pd

from mest.aliases import Psi, Row, Theta, Value
from mest.binding.functions import Static, is_own
from mest.binding.layout import flatten
from mest.errors import InputError, listing
from mest.fitting.gmm import GMMFit
from mest.learners.adapter import as_learner
from mest.results.deferred import Deferred, available, needs_rows
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study import absorbing
from mest.study.debiasing.review import Review
from mest.study.debiasing.rule import derive
from mest.study.diagnostics.orthogonality import Watch, watched
from mest.study.estimating import fit_by_gmm, fit_in_stack
from mest.study.failures import explaining
from mest.study.fitted import PILOT
from mest.study.nuisances import Nuisance
from mest.study.predicting import with_predictions
from mest.study.stack import with_stack
from mest.study.wanted import prepared

if TYPE_CHECKING:
    from mest.study.study import Study

F = TypeVar("F")
Nuisances = Mapping[str, Nuisance]

_CROSS_FITTED = "Use debias=True; or folds=1, which keeps the models in the sandwich."
_PREDICTED = (
    "Give the nuisances to fit itself, on all the rows, which with folds=1 keeps the models in the "
    "sandwich. For a subgroup, multiply psi by its indicator."
)
_REGRESSED = (
    "Its correction rests on a regression that fits badly. Give debias= a flexible learner."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyFit(Fit):
    """The result of `Study.fit`. Nuisance models in its stack are under their names."""

    _corrections: Deferred[pd.DataFrame] | None = None
    _only_ratios: Sequence[str] = ()  # the nuisances to which only ratios are orthogonal
    _has_poor_overlap: bool = False  # and has warned of it
    _study: Study | None = needs_rows()
    _watch: Watch | None = needs_rows()

    @property
    def study(self) -> Study:
        """The study with this fit's nuisances, on which to fit another psi that uses them."""
        return available(self._study, "study")

    @property
    def corrections(self) -> pd.DataFrame | None:
        """With `debias=`, a row for each nuisance; otherwise None.

        `"derivative"` says how the mean of psi's derivative in it was found, and `"divided by"`
        names the models of the rows that it is given. A column for each parameter has how far the
        correction moved it.
        """
        return None if self._corrections is None else self._corrections().copy()

    def derive(self, f: Callable[[Any], Any], *, labels: Sequence[Any] | None = None) -> Estimates:
        """As for any estimates, with a warning if an error in a known prediction would move it."""
        derived = super().derive(f, labels=labels)
        if not isinstance(f, Static):
            check_target(self, derived)
        return derived

    def _footing(self) -> list[str]:
        if not self._only_ratios:
            return super()._footing()
        note = (
            f"An error in {listing(self._only_ratios)} scales these estimates together, so only a "
            "ratio of them has a valid standard error."
        )
        return [*super()._footing(), note]


def check_target(fit: Estimates, target: Estimates) -> None:
    """Warn if a function of a fit is not orthogonal to the predictions that it treats as known."""
    if isinstance(fit, StudyFit) and fit._watch is not None:
        fit._watch.check(target)


def _with_nuisances(study: Study, nuisances: Nuisances, run: Callable[[Study], F]) -> F:
    """Call `run` on the study with some nuisances cross-fitted, or else in its stack."""
    sample, folds, fitted = study._sample, study._folds, study._fitted
    if nuisances and not folds.are_several:
        sample, wanted = prepared(sample, fitted, nuisances)
        with explaining(sample, folds, {name: one.model for name, one in wanted.items()}):
            return with_stack(sample, fitted, wanted, lambda s, f: run(study._with(s, fitted=f)))
    if nuisances:
        study = study._with(*with_predictions(sample, folds, fitted, nuisances))
    with explaining(study._sample, folds):
        return run(study)


def fit_psi(
    study: Study,
    psi: Psi,
    init: Theta,
    nuisances: Nuisances,
    n_parameters: int | None,
    meat: Psi | None,
) -> StudyFit:
    """As `Study.fit`, but with no check of orthogonality."""
    variance = replace(study._variance, fitted=n_parameters)

    def run(ready: Study) -> StudyFit:
        fit, solved = fit_in_stack(ready._sample, ready._fitted, variance, psi, init, meat)
        return StudyFit.of(fit, _study=ready._with(fitted=solved))

    return _with_nuisances(study, nuisances, run)


def checked(fit: StudyFit, psi: Psi, init: Theta) -> StudyFit:
    """A user's fit, once it has been tested against any predictions that it treats as known."""
    if is_own(psi):
        return fit
    watch, scaling = _tested(fit, fit.study, init, fit.study._fitted.known)
    return replace(fit, _watch=watch, _only_ratios=tuple(scaling))


def _tested(
    fit: Fit, study: Study, init: Theta, names: Sequence[str], remedy: str | None = None
) -> tuple[Watch | None, list[str]]:
    if not names:
        return None, []
    own = fit
    if study._fitted.start:  # the stack's coefficients are no target
        places = jax.tree.leaves({key: fit.positions[key] for key in init})
        own = fit.take(np.concatenate([np.ravel(one) for one in places]))  # type: ignore[assignment]
    remedy = remedy or (_CROSS_FITTED if study.is_cross_fitted else _PREDICTED)
    return watched(own, study._sample, study._fitted, names, remedy)


def fit_debiased(
    study: Study,
    psi: Psi,
    init: Theta,
    nuisances: Nuisances,
    learner: Any,
    n_parameters: int | None,
) -> StudyFit:
    """As `Study.fit` with `debias=`."""
    sample, fitted = study._sample, study._fitted
    if absorbing.places_of(sample, init):
        raise InputError(
            "debias cannot take parameters with level effects. Nuisances may have them."
        )
    if fitted.pilot is not None:
        raise InputError(
            "This study has been debiased already. Fit psi on the one that it came from."
        )
    learner = None if learner is True else as_learner(learner)
    sample, derivation = derive(sample, fitted, psi, init, nuisances, learner)
    if derivation.pilot is not None:
        layout, start = flatten(init)
        coefficients = {**fitted.coefficients, PILOT: pd.Series(start, layout.labels)}
        fitted = replace(fitted, pilot=derivation.pilot, coefficients=coefficients)
    study = study._with(sample, fitted=fitted)
    fit = fit_psi(study, derivation.psi, init, derivation.nuisances, n_parameters, None)
    review = Review(derivation, fit.study._sample, fit.study._fitted, fit.estimate)
    if not is_own(psi):
        review.warn_of_jumps()
    inexact = [one.name for one in derivation.corrections if not one.is_exact]
    watch, scaling = _tested(
        fit, fit.study, init, inexact if study.is_cross_fitted else [], _REGRESSED
    )
    return replace(
        fit,
        _corrections=Deferred(lambda: review.table(list(nuisances))),
        _has_poor_overlap=review.warn_of_overlap(),
        _watch=watch,
        _only_ratios=tuple(scaling),
    )


def fit_gmm(
    study: Study,
    psi: Psi,
    init: Theta,
    nuisances: Nuisances,
    instruments: Callable[[Row], Value] | None,
    covariates: str | None,
) -> GMMFit:
    """As `Study.gmm`."""
    absorbing.refuse_absorbing(study._sample, "Study.gmm")

    def run(ready: Study) -> GMMFit:
        values = ready._sample, ready._fitted, ready._variance
        fit = fit_by_gmm(*values, psi, init, instruments, covariates)
        if not is_own(psi):
            _tested(fit, ready, init, ready._fitted.known, "Use folds=1, or orthogonal moments.")
        return fit

    return _with_nuisances(study, nuisances, run)
