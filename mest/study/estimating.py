"""A study's psi as a `Problem` for `estimate`, with the study's kind of variance."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from mest.aliases import Psi, Row, Theta, Value
from mest.binding.functions import values_at
from mest.binding.layout import describe
from mest.data.design import Design
from mest.data.level_counts import free_effects, nested_factors
from mest.engine.solve.replicates import solve_replicates
from mest.engine.variance.meat import Variance
from mest.errors import ConvergenceError, InputError, MestWarning, suggestion
from mest.fitting.estimate import estimate
from mest.fitting.gmm import GMMFit, estimate_by_gmm
from mest.fitting.guards import vetted
from mest.fitting.level_effects import warn_of_many_effects
from mest.fitting.problem import Problem
from mest.process import filtering
from mest.results.fit import Fit
from mest.study.absorbing import refuse_absorbing
from mest.study.failures import refuse_certainty
from mest.study.fitted import Fitted, as_known
from mest.study.sample import Sample
from mest.study.stack import as_seen_in_stack, at_root, in_stack, places_in, solved_alone

F = TypeVar("F", bound=Fit)


def fit_in_stack(
    sample: Sample, fitted: Fitted, variance: Variance, psi: Psi, init: Theta, meat: Psi | None
) -> tuple[Fit, Fitted]:
    """Fit a psi together with the stack. Also give the stack's models at the root."""
    whole, start = in_stack(sample, fitted, psi, init)
    variance, places = _counting_effects(sample, variance, start), places_in(sample, fitted, start)
    if places and meat is not None:
        raise InputError("meat= cannot honour absorb=. Fit it on study.within().")
    problem = Problem.on(sample.dataset, whole, start, variance, places, bool(sample.gaps))
    problem = _in_a_study(problem)
    if not places:
        problem.bound.check_square(beside=sum(map(len, fitted.start.values())))
    problem = problem.with_checks_of(psi, init, functools.partial(as_seen_in_stack, sample, fitted))
    if meat is not None:
        problem = problem.with_meat(in_stack(sample, fitted, meat, init)[0])
    try:
        fit, solution = estimate(problem)
    except ConvergenceError as error:
        refuse_certainty(sample, fitted, problem, error)
        raise
    solved = at_root(fitted, fit.estimate, solution)
    fit = fit if places else _refitted_only_if_sound(sample, fit)
    return _stack_uncentred(sample, fitted, fit), solved


def _stack_uncentred(sample: Sample, fitted: Fitted, fit: Fit) -> Fit:
    designs = {k: sample.designs[m.design] for k, m in fitted.stack if m.constant is None}
    return uncentred(fit, designs) if designs else fit


def fit_by_gmm(
    sample: Sample,
    fitted: Fitted,
    variance: Variance,
    psi: Psi,
    init: Theta,
    instruments: Callable[[Row], Value] | None,
    covariates: str | None,
) -> GMMFit:
    """As `Study.gmm`. A stack's equations are moments too, from a start at their own root."""
    refuse_absorbing(sample, "Study.gmm")
    if covariates is not None and not (isinstance(init, Mapping) and covariates in init):
        keys = list(init) if isinstance(init, Mapping) else []
        raise InputError(
            f"covariates must be None or a key of init, and {covariates!r} is not. "
            f"{suggestion(covariates, keys) if keys else 'init must then be a dict.'}"
        )
    if fitted.start:
        _, fitted = solved_alone(sample, fitted)
        with filtering("ignore", MestWarning):  # the fit that counts will give them
            known = as_known(sample, fitted)
            near = fit_by_gmm(*known, variance, psi, init, instruments, covariates)
        init, instruments = _with_values(init, near.estimate), None
    whole, start = in_stack(sample, fitted, psi, init)
    variance = _counting_effects(sample, variance, start)
    problem = _in_a_study(Problem.on(sample.dataset, whole, start, variance, (), bool(sample.gaps)))
    partialled = None
    if covariates is not None:
        partialled = np.zeros(len(problem.start), bool)
        partialled[problem.bound.layout.template[covariates].span] = True
    fit = estimate_by_gmm(problem, "two-step", instruments, partialled)
    fit = _refitted_only_if_sound(sample, fit)
    own = {"j_test": fit.j_test, "weight_matrix": fit.weight_matrix}
    return GMMFit.of(_stack_uncentred(sample, fitted, fit), **own)


def _with_values(init: Theta, values: Theta) -> Theta:
    """Other starting values, under the labels of the first."""

    def labelled(old: Value, new: Value) -> Value:
        return 0 * old + new if isinstance(old, pd.Series | pd.DataFrame) else new

    return jax.tree.map(labelled, init, values, is_leaf=lambda leaf: isinstance(leaf, list))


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
