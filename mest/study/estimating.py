"""A study's psi as a `Problem` for `estimate`, with the study's kind of variance."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mest.aliases import Psi, Row, Theta, Value
from mest.binding.functions import values_at
from mest.binding.layout import describe
from mest.data.design import Design
from mest.data.level_counts import free_effects, nested_factors
from mest.engine.solve.replicates import solve_replicates
from mest.engine.variance.meat import Variance
from mest.errors import InputError
from mest.fitting.estimate import estimate
from mest.fitting.gmm import GMMFit, estimate_by_gmm
from mest.fitting.guards import vetted
from mest.fitting.level_effects import warn_of_many_effects
from mest.fitting.problem import Problem
from mest.results.fit import Fit
from mest.study.absorbing import refuse_absorbing
from mest.study.nuisances import Fitted
from mest.study.sample import Sample
from mest.study.stack import as_seen_in_stack, at_root, in_stack, places_in

F = TypeVar("F", bound=Fit)


def fit_in_stack(
    sample: Sample, fitted: Fitted, variance: Variance, psi: Psi, init: Theta, meat: Psi | None
) -> tuple[Fit, Fitted]:
    """Fit a psi together with the stack. Also give the stack's models at the root."""
    whole, start = in_stack(sample, fitted, psi, init)
    variance, places = _counting_effects(sample, variance, start), places_in(sample, fitted, start)
    if places and meat is not None:
        raise InputError("meat= cannot honour absorb=. Fit it on study.within().")
    problem = _in_a_study(Problem.on(sample.dataset, whole, start, variance, places))
    problem = problem.with_checks_of(psi, init, functools.partial(as_seen_in_stack, sample, fitted))
    if meat is not None:
        problem = problem.with_meat(in_stack(sample, fitted, meat, init)[0])
    fit, solution = estimate(problem)
    solved = at_root(fitted, fit.estimate, solution)
    fit = fit if places else _refitted_only_if_sound(sample, fit)
    designs = {k: sample.designs[m.design] for k, m in fitted.stack if m.constant is None}
    return uncentred(fit, designs) if designs else fit, solved


def fit_by_gmm(
    sample: Sample,
    fitted: Fitted,
    variance: Variance,
    psi: Psi,
    init: Theta,
    instruments: Callable[[Row], Value],
    covariates: str,
) -> GMMFit:
    """As `Study.gmm`."""
    refuse_absorbing(sample, "Study.gmm")
    problem = Problem.on(sample.dataset, *in_stack(sample, fitted, psi, init))
    problem = _in_a_study(replace(problem, variance=_counting_effects(sample, variance, init)))
    partialled = np.zeros(len(problem.start), bool)
    partialled[problem.bound.layout.template[covariates].span] = True
    fit = estimate_by_gmm(problem, "two-step", instruments, partialled)
    return _refitted_only_if_sound(sample, fit)


def in_resamples(
    sample: Sample,
    fitted: Fitted,
    psi: Psi,
    theta: Theta,
    counts: np.ndarray,
    of: Callable[[Theta], Any],
    columns: Mapping[str, np.ndarray] | None,
) -> np.ndarray:
    """As `Study.refit`."""
    refuse_absorbing(sample, "Study.refit")
    problem = vetted(Problem.on(sample.dataset, *in_stack(sample, fitted, psi, theta)))
    bound, start = problem.bound, problem.start
    roots = solve_replicates(bound.model, sample.dataset.chunk, start, counts, columns)
    return np.where(np.isnan(roots[:, :1]), np.nan, values_at(of, bound.layout, roots))


def uncentred(fit: Fit, designs: Mapping[str, Design]) -> Fit:
    """A fit with some of theta's entries, each on a centred design, in the columns' own units."""
    change, positions = np.eye(len(fit.vector)), fit.positions
    for name, design in designs.items():
        change[np.ix_(positions[name], positions[name])] = design.uncentring()
    # Each centring only adds to an intercept, so this is the exact inverse.
    back = 2 * np.eye(len(change)) - change
    bread, meat = back.T @ fit.bread @ back, back.T @ fit.meat @ back
    kept = {"diagnostics": fit.diagnostics, "level_effects": fit.level_effects}
    return Fit.of(fit.linear(change), bread=bread, meat=meat, **kept)


def _in_a_study(problem: Problem) -> Problem:
    """mest's own estimators warn of their targets, and a user's psi is warned of as a whole."""
    return replace(problem, is_answer=problem.bound.is_users, is_in_study=True)


def _counting_effects(sample: Sample, variance: Variance, init: Theta) -> Variance:
    """Effects that were taken out of the columns must still be counted as parameters."""
    if sample.taken_out == "nothing" or not sample.absorbed:
        return variance
    if variance.leaves_out and sample.taken_out == "effects":
        raise InputError(
            f"With absorb=, correction={variance.correction!r} is for 2SLS and not for LIML or "
            "GMM, nor for study.within(). Use method='2sls', or give the absorbed "
            "columns as covariates."
        )
    warn_of_many_effects(sample.dataset, variance)
    effects = sum(free_effects(sample.dataset).values())
    return replace(variance, fitted=(variance.fitted or len(describe(init)[0])) + effects)


def _refitted_only_if_sound(sample: Sample, fit: F) -> F:
    """Refuse to refit resamples with effects taken out once, unless they go with a cluster."""
    if sample.taken_out == "nothing":
        return fit
    if sample.taken_out == "effects" and len(nested_factors(sample.dataset)) == len(
        sample.absorbed
    ):
        return fit

    def refuse(_: np.ndarray) -> np.ndarray:
        raise InputError(
            "This fit is to residuals that were taken once, as for UJIVE, or for LIML or GMM "
            "with absorb=, so it cannot be refitted. Use .bootstrap(method='multiplier')."
        )

    return replace(fit, _lineage=fit._lineage and replace(fit._lineage, refit=refuse))
