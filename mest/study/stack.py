"""A psi on a sample, with the nuisance GLMs beside it in one stack."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from mest.aliases import Equations, Psi, Row, Theta
from mest.binding.functions import Static
from mest.binding.layout import describe, join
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
from mest.learners.task import Learner
from mest.study import absorbing
from mest.study.fitted import PILOT, Fitted, Pilot
from mest.study.made import anchor_key, moved_with
from mest.study.nuisances import check_names
from mest.study.row_functions import RowFunction, changed
from mest.study.sample import Sample
from mest.study.wanted import Wanted, warn_of_rare

T = TypeVar("T")


class _Stack(NamedTuple):
    """What stands between the stored row and the one that a psi sees."""

    models: Models
    centres: tuple[tuple[str, np.ndarray], ...] = ()
    made_from: tuple[tuple[str, Sequence[str]], ...] = ()
    inputs: tuple[tuple[str, RowFunction], ...] = ()
    pilot: Pilot | None = None

    @classmethod
    def of(cls, sample: Sample, fitted: Fitted) -> _Stack:
        made_from = tuple(sample.made_from.items()) if fitted.stack else ()
        centres, inputs = tuple(sample.centres.items()), tuple(fitted.inputs.items())
        return cls(fitted.stack, centres, made_from, inputs, fitted.pilot)


def in_stack(sample: Sample, fitted: Fitted, psi: Psi, init: Theta) -> tuple[Psi, Theta]:
    """A psi and its init, with the stack's equations beside it and predictions in its row."""
    if not callable(psi):
        raise InputError("psi must be a function of (theta, row).")
    if fitted.stack:
        check_names({}, init, ())
        init = {**init, **fitted.start}
    stack = _Stack.of(sample, fitted)
    if not any(stack):
        return psi, init
    if isinstance(psi, Static) and not any(stack[1:]):
        return Static(_stacked, (psi, stack)), init
    if stack.inputs:  # a closure counts as the user's, and so is checked
        return lambda theta, row: _stacked(psi, stack, theta, row), init
    return functools.partial(_stacked, psi, stack), init


def as_seen_in_stack(sample: Sample, fitted: Fitted, f: Psi) -> Psi:
    """A function of a psi's own parameters and row, as one of the whole stack's."""
    stack = _Stack.of(sample, fitted)
    return lambda theta, row: f(_own(stack, theta), _seen(stack, theta, row))


def _stacked(psi: Psi, stack: _Stack, theta: Theta, row: Row) -> Equations:
    """psi(own parameters; row, predictions), and x (response - prediction) for each model."""
    seen = _seen(stack, theta, row)
    equations = psi(_own(stack, theta), seen)
    centred = {key: row[key] for key, _ in stack.centres}
    inputs = {key: function.f(seen) for key, function in stack.inputs}
    scores = model_scores(stack.models, theta, changed(seen, centred | inputs))
    if stack.pilot is not None:
        at = describe(stack.pilot.init)[0].unflatten(theta[PILOT])
        scores[PILOT] = join(describe(stack.pilot.psi(at, seen))[1])
    if not scores:
        return equations
    if isinstance(equations, Mapping) and scores.keys().isdisjoint(equations):
        return {**equations, **scores}
    return [equations, scores]


def _own(stack: _Stack, theta: Theta) -> Theta:
    """Theta without the stack's part."""
    fitted = {name for name, model in stack.models if model.constant is None}
    fitted |= {PILOT} if stack.pilot else set()
    return {key: value for key, value in theta.items() if key not in fitted} if fitted else theta


def _seen(stack: _Stack, theta: Theta, row: Row) -> TracedRow:
    """The row with its designs uncentred, the stack's predictions, and what was made from those."""
    seen = changed(row, {key: row[key] + centre for key, centre in stack.centres})
    for name, model in stack.models:
        entries = {name: model.predict(theta.get(name), row)}
        if anchor_key(name) in row:
            move = entries[name] - row[anchor_key(name)]
            entries |= moved_with(dict(stack.made_from), name, move, seen)
        seen = changed(seen, entries)
    return changed(seen, {PILOT: theta[PILOT]}) if stack.pilot else seen


def places_in(sample: Sample, fitted: Fitted, init: Theta) -> list[Place]:
    """Where the absorbed effects go in a psi's parameters, and in the stack's."""
    stack = with_effects.places_of(sample.dataset, dict(fitted.stack)) if sample.absorbs else []
    return absorbing.places_of(sample, init) + stack


def root_on(sample: Sample, fitted: Fitted, psi: Psi, init: Theta) -> tuple[Theta, Fitted]:
    """The root of a psi that holds the stack, and the stack's models there."""
    places = places_in(sample, fitted, init)
    problem = Problem.on(sample.dataset, psi, init, None, places, bool(sample.gaps))
    solution = solve(problem)
    theta = problem.bound.layout.unflatten(solution.root.theta)
    return theta, at_root(fitted, theta, solution)


def at_root(fitted: Fitted, theta: Theta, solution: System | LevelSolution) -> Fitted:
    """The stack's models with the coefficients and effects that a solve has found."""
    found = {name: pd.Series(theta[name], start.index) for name, start in fitted.start.items()}
    effects = {}
    if isinstance(solution, LevelSolution):
        effects = {name: solution.effects(name) for name in found if name != PILOT}
    return replace(fitted, coefficients={**fitted.coefficients, **found}, effects=effects)


def solved_alone(sample: Sample, fitted: Fitted) -> tuple[Sample, Fitted]:
    """With the stack's own equations solved, and no psi beside them."""
    if not fitted.start:
        return sample, fitted
    return sample, root_on(sample, fitted, *in_stack(sample, fitted, _no_equations, {}))[1]


@Static
def _no_equations(theta: Theta, row: Row) -> Equations:
    return {}


def with_stack(
    sample: Sample,
    fitted: Fitted,
    nuisances: Mapping[str, Wanted],
    run: Callable[[Sample, Fitted], T],
) -> T:
    """Call `run` with these GLMs in the stack, penalised if that proves to be needed."""
    ridges = {name: _ridge_of(name, one.learner) for name, one in nuisances.items()}
    wanted = {name: one.model for name, one in nuisances.items()}
    inputs = {key: f for one in nuisances.values() for key, f in one.inputs.items()}

    def with_models(models: Mapping[str, Regression]) -> T:
        larger = replace(
            fitted,
            models={**fitted.models, **models},
            stack=(*fitted.stack, *models.items()),
            coefficients={**fitted.coefficients, **starting_values(models, sample.designs)},
            inputs={**fitted.inputs, **inputs},
        )
        return run(sample, larger)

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
                return with_stack(overlapping, fitted, nuisances, run)
        # In one arm the factors may separate too, or their levels may not all be connected.
        shrunk = {k: replace(m, is_shrunk=bool(m.conditions)) for k, m in wanted.items()}
        if len(sample.absorbed) < 2 or shrunk == wanted:
            raise
        result, _, rare = attempt(shrunk)
    warn_of_rare(sample, rare)
    return result


def _ridge_of(name: str, learner: Learner) -> float:
    if not isinstance(learner, GLM):
        raise InputError(
            f"folds=1 keeps the models in the stack, so they must all be GLM(). The {name} "
            "model is not; cross-fit it, as with folds=5."
        )
    return learner.ridge
