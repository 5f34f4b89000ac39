"""A psi on a sample, with the nuisance GLMs beside it in one stack."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mest.aliases import Equations, Psi, Theta
from mest.binding.functions import Static
from mest.binding.per_level import Place
from mest.binding.schema import TracedRow
from mest.data.separation import separated_by_all
from mest.errors import IdentificationError, InputError
from mest.fitting.estimate import solve
from mest.fitting.level_effects import LevelSolution, SeparationError
from mest.fitting.problem import Problem
from mest.fitting.solvers import System
from mest.learners import absorbing as with_effects
from mest.learners.glm import GLM
from mest.learners.regression import (
    Models,
    RareColumns,
    Regression,
    fit_regressions,
    model_scores,
    starting_values,
)
from mest.study import absorbing
from mest.study.nuisances import Fitted, Nuisance, check_names, learner_of, warn_of_rare
from mest.study.sample import Sample

T = TypeVar("T")
Centres = tuple[tuple[str, np.ndarray], ...]


def in_stack(sample: Sample, fitted: Fitted, psi: Psi, init: Theta) -> tuple[Psi, Theta]:
    """A psi and its init, with the stack's equations beside it and predictions in its row."""
    if not callable(psi):
        raise InputError("psi must be a function of (theta, row).")
    if fitted.stack:
        check_names({}, init, ())
        init = {**init, **fitted.start}
    if not (fitted.stack or sample.centres):
        return psi, init
    if isinstance(psi, Static) and not sample.centres:
        return Static(_stacked, (psi, fitted.stack, ())), init
    return functools.partial(_stacked, psi, fitted.stack, tuple(sample.centres.items())), init


def as_seen_in_stack(sample: Sample, fitted: Fitted, f: Psi) -> Psi:
    """A function of a psi's own parameters and row, as one of the whole stack's."""
    return functools.partial(_seen_by, f, fitted.stack, tuple(sample.centres.items()))


def _stacked(psi: Psi, models: Models, centres: Centres, theta: Theta, row: TracedRow) -> Equations:
    """psi(own parameters; row, predictions), and x (response - prediction) for each model."""
    equations, scores = _seen_by(psi, models, centres, theta, row), model_scores(models, theta, row)
    if not scores:
        return equations
    if isinstance(equations, Mapping) and scores.keys().isdisjoint(equations):
        return {**equations, **scores}
    return [equations, scores]


def _seen_by(f: Psi, models: Models, centres: Centres, theta: Theta, row: TracedRow) -> Any:
    """A function of its own parameters, and of the row with the models' predictions in it."""
    seen: dict[Any, Any] = {key: row[key] + centre for key, centre in centres}
    seen |= {name: model.predict(theta.get(name), row) for name, model in models}
    if fitted := {name for name, model in models if model.constant is None}:
        theta = {key: value for key, value in theta.items() if key not in fitted}
    return f(theta, row.schema.row({**row, **seen}))


def places_in(sample: Sample, fitted: Fitted, init: Theta) -> list[Place]:
    """Where the absorbed effects go in a psi's parameters, and in the stack's."""
    stack = with_effects.places_of(sample.dataset, dict(fitted.stack)) if sample.absorbs else []
    return absorbing.places_of(sample, init) + stack


def root_on(sample: Sample, fitted: Fitted, psi: Psi, init: Theta) -> tuple[Theta, Fitted]:
    """The root of a psi that holds the stack, and the stack's models there."""
    problem = Problem.on(sample.dataset, psi, init, places=places_in(sample, fitted, init))
    solution = solve(problem)
    theta = problem.bound.layout.unflatten(solution.root.theta)
    return theta, at_root(fitted, theta, solution)


def at_root(fitted: Fitted, theta: Theta, solution: System | LevelSolution) -> Fitted:
    """The stack's models with the coefficients and effects that a solve has found."""
    found = {name: pd.Series(theta[name], start.index) for name, start in fitted.start.items()}
    effects = {}
    if isinstance(solution, LevelSolution):
        effects = {name: solution.effects(name) for name in found}
    return replace(fitted, coefficients={**fitted.coefficients, **found}, effects=effects)


def solved_alone(sample: Sample, fitted: Fitted) -> tuple[Sample, Fitted]:
    """With the stack's own equations solved, and no psi beside them."""
    if not fitted.start:
        return sample, fitted
    return sample, root_on(sample, fitted, Static(model_scores, (fitted.stack,)), fitted.start)[1]


def with_stack(
    sample: Sample,
    fitted: Fitted,
    nuisances: Mapping[str, Nuisance],
    wanted: Mapping[str, Regression],
    run: Callable[[Sample, Fitted], T],
) -> T:
    """Call `run` with these GLMs in the stack, penalised if that proves to be needed."""
    ridges = {name: _ridge_of(name, nuisance) for name, nuisance in nuisances.items()}

    def with_models(models: Mapping[str, Regression]) -> T:
        zeros = starting_values(models, sample.designs)
        every, stack = {**fitted.models, **models}, (*fitted.stack, *models.items())
        return run(sample, Fitted(every, stack, {**fitted.coefficients, **zeros}, fitted.effects))

    def attempt(models: Mapping[str, Regression]) -> tuple[T, object, RareColumns]:
        return fit_regressions(sample.dataset, sample.designs, models, with_models, ridges)

    if sample.absorbs:
        wanted = {k: with_effects.shrunk_if_needed(sample.dataset, m) for k, m in wanted.items()}
    try:
        result, _, rare = attempt(wanted)
    except (IdentificationError, SeparationError) as error:
        has_propensity = any(m.response == "z" and not m.conditions for m in wanted.values())
        if isinstance(error, SeparationError) and has_propensity:
            overlapping = absorbing.with_overlap_by(sample, separated_by_all)
            if overlapping is not sample:
                return with_stack(overlapping, fitted, nuisances, wanted, run)
        # In one arm the factors may separate too, or their levels may not all be connected.
        shrunk = {k: replace(m, is_shrunk=bool(m.conditions)) for k, m in wanted.items()}
        if len(sample.absorbed) < 2 or shrunk == wanted:
            raise
        result, _, rare = attempt(shrunk)
    warn_of_rare(sample, rare)
    return result


def _ridge_of(name: str, nuisance: Nuisance) -> float:
    if not isinstance(learner := learner_of(nuisance), GLM):
        raise InputError(
            f"folds=1 keeps the models in the stack, so they must all be GLM(). The {name} "
            "model is not; cross-fit it, as with folds=5."
        )
    return learner.ridge
