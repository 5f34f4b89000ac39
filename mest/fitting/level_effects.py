"""Solving a psi that has level effects, and making a `Fit` of the root."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from mest.binding.functions import Bound
from mest.binding.per_level import Place, paths_in, shared_names, slots_of
from mest.data import level_counts as level_data
from mest.data.dataset import Dataset
from mest.data.grouping import name_of
from mest.data.loading import require_clusters
from mest.engine.absorb.checks import require_idle_unused
from mest.engine.absorb.jackknife import leaving_factors, level_jackknife
from mest.engine.absorb.model import Factor, LevelModel
from mest.engine.absorb.profiled import certified, feels_noise, solve_resamples
from mest.engine.absorb.solver import LevelRoot, UninformativeLevelsError, find_level_root
from mest.engine.model import in_float64, trace_model
from mest.engine.passes.rows import Rows
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.maximum import ByObjective, Objective, highest_maximum
from mest.engine.solve.search import starting_sample
from mest.engine.solve.shape import require_maximum
from mest.engine.stages import Stage, components
from mest.engine.variance.meat import Variance
from mest.errors import ConvergenceError, IdentificationError, InputError, listing, warn
from mest.fitting.indices import SEPARATED, Indices
from mest.fitting.problem import Problem
from mest.fitting.solvers import System
from mest.results.fit import Fit

INFINITE = "in levels whose effect is infinite, as when the response is constant there"

FEW_ROWS = 10  # to a level, at the median, below which a logit's slopes are 10% or more too large
_MOST_EFFECTS = 0.15  # for each row; hc0's intervals then cover 93%

Effects = list[tuple[str, np.ndarray]]  # for each factor, the key of its codes and its effects


class SeparationError(ConvergenceError):
    """Several factors together separate rows that the other equations of a stack still need."""


@dataclass(frozen=True, eq=False)
class LevelSolution:
    """A psi with level effects, its root, and the rows that were of use."""

    bound: Bound
    places: Sequence[Place]
    levels: LevelModel
    dataset: Dataset
    root: LevelRoot

    @property
    def theta(self) -> np.ndarray:
        """The parameters that a typical row sees: beta, and each slot's median effect."""
        spans = map(self.levels.span, range(len(self.levels.slots)))
        return np.append(self.root.theta, [np.median(self.root.alpha[span]) for span in spans])

    def effects(self, path: str) -> Effects:
        """The effects that are added to one intercept."""
        return [
            (self.levels.slots[slot].key, self.root.alpha[self.levels.span(slot)])
            for slot, place in enumerate(slots_of(self.places))
            if place.path == path
        ]

    def profiled(self, variance: Variance) -> System:
        """The equations of the other parameters, with the effects eliminated."""
        dataset, levels, names = self.dataset, self.levels, shared_names(self.bound)
        jackknife = None
        if variance.leaves_out:
            nested = [factor.key for factor in level_data.nested_factors(dataset)]
            leaving = leaving_factors(levels.slots, nested, len(dataset.sampling.clusters))
            jackknife = functools.partial(
                level_jackknife, levels, dataset.preview, self.root, leaving
            )
        if variance.correction == "hc1":
            variance = replace(variance, fitted=self._parameter_count(variance.fitted))
        found, model, root = certified(levels, dataset.rows, self.root, names, variance)
        self._warn_of_infinite(found)
        warn_of_many_effects(dataset, variance)
        if (small := small_levels(dataset)) and feels_noise(levels, dataset.preview.chunk, found):
            warn_of_incidental_parameters(small)
        refit = functools.partial(solve_resamples, levels, dataset.preview.chunk, found, names)
        result = functools.partial(Fit, level_effects=self._tables(found))
        return System(model, dataset, root, variance, refit, jackknife, result=result)

    def require_maximum(self, part: Stage) -> None:
        """Refuse a root that is no maximum in some of the other parameters, given the effects."""
        names, reduction = shared_names(self.bound).within(part), self.root.reduction
        require_maximum(reduction.point.within(part).jacobian, names)
        is_whole = len(part.parameters) == self.levels.n_shared
        if is_whole and (reduction.sums.own_derivative[reduction.active] > 0).any():
            require_maximum(np.ones((1, 1)), Names(["the level effects"], []))

    def warn_of_rows_lost_to_others(self) -> None:
        """Say if rows that are nothing to a model with effects were dropped from other blocks."""
        if not (dropped := sum(self.dataset.left_out.values())):
            return
        sizes = level_data.level_sizes(self.dataset)
        emptied = [factor for factor, rows in sizes.items() if not rows.all()]
        feels_effects = self.root.reduction.sums.magnitudes[0].any(axis=0)
        changed = self.levels.outside_models_of(emptied, feels_effects)
        if others := [self.bound.layout.labels[k] for k in changed]:
            warn(
                f"{dropped:,} rows were dropped with their levels of "
                f"{listing(factor.name for factor in emptied)}, as a provider's only patient is. "
                f"That changes the population for {listing(others)}. To use every row, fit a block "
                "that needs no effects by itself, or pool the smallest levels into one."
            )

    def _parameter_count(self, given: int | None) -> int:
        """hc1's k. A k that is `given` is that of one model, which has each factor once."""
        free, slots = level_data.free_effects(self.dataset), self.levels.slots
        if given:
            return given + sum(free[factor] for factor in set(slots))
        count, places = self.levels.n_shared + sum(free[f] for f in slots), slots_of(self.places)
        for model in components(self.levels.coupling, strong=True):
            # A model without an intercept has that constant among its effects.
            widths = Counter(slots[slot] for slot in model if not places[slot].on_intercept)
            count += max(widths.values(), default=0)
        return count

    def _warn_of_infinite(self, found: LevelRoot) -> None:
        sizes = level_data.level_sizes(self.dataset)
        for slot, factor in enumerate(self.levels.slots):
            if (is_infinite := found.runaway[self.levels.span(slot)] != 0).any():
                rows = sizes[factor][is_infinite].sum()
                warn(
                    f"{is_infinite.sum():,} levels of {factor.name!r} have infinite effects, as "
                    f"when a response is constant in them. Their {rows:,.0f} rows say nothing in "
                    "that model, and are kept for the other equations."
                )

    def _tables(self, found: LevelRoot) -> dict[str, pd.Series | pd.DataFrame]:
        groupings = {grouping.columns: grouping for grouping in self.dataset.groupings}
        sizes, effects, tables, start = level_data.level_sizes(self.dataset), found.effects, {}, 0
        for place in self.places:
            grouping = groupings[place.columns]
            own = effects[start : start + len(place.start) * len(grouping.labels)]
            start += len(own)
            name = place.path
            if place.on_intercept:
                name = f"{place.path}.{name_of(place.columns)}".lstrip(".")
            values = own.reshape(*place.shape, -1).T
            tables[name] = grouping.labelled(values, sizes[grouping.factor] > 0)
        return tables


def with_level_effects(problem: Problem) -> LevelSolution:
    """Solve for the effects and the other parameters together."""
    if problem.pilot is not None:
        pilot = _solve(replace(problem, bound=problem.pilot))
        effects = np.where(pilot.root.runaway == 0, pilot.root.alpha, 0.0)
        problem = replace(problem, dataset=pilot.dataset, start=pilot.root.theta, effects=effects)
    for objective in problem.objectives:
        start = _climbed(objective, problem.dataset.rows, problem.start, problem.max_steps)
        problem = replace(problem, start=start)
    solution = _solve(problem)
    for objective in problem.objectives:
        solution.require_maximum(objective.part)
    if not problem.is_in_study and problem.is_answer:  # a study says itself what it drops
        solution.warn_of_rows_lost_to_others()
    return solution


def _solve(problem: Problem) -> LevelSolution:
    """Find the root, dropping the rows that infinite effects leave without information."""
    bound, levels, names = problem.bound, problem.levels, shared_names(problem.bound)
    _require_own_equations(levels, problem.places)
    indices = Indices(levels, np.append(problem.start, problem.typical_effects))
    rows = problem.dataset
    if bound.is_users:  # mest's own models have been cleared of this already, or are shrunk
        rows = indices.without_separated(rows)
    # The search among three factors is slow, so it waits for a sign of an infinite effect.
    try:
        left, root = _root_on(problem, rows)
    except (ConvergenceError, IdentificationError):
        if bound.is_users:
            indices.require_full_rank(rows, names.parameters, _intercepts(bound, problem.places))
        if (kept := _without_separated_by_all(problem, indices, rows)) is rows:
            raise
        left, root = _root_on(problem, kept)
    else:
        if root.runaway.any():
            kept = _without_separated_by_all(problem, indices, rows)
            left, root = (left, root) if kept is rows else _root_on(problem, kept)
    if (count := left.left_out.get(SEPARATED, 0)) > problem.dataset.left_out.get(SEPARATED, 0):
        _warn_of_separated_in_stack(levels, count)
    require_idle_unused(root.reduction, left.rows, root.theta, root.alpha, names)
    require_clusters(left)
    return LevelSolution(bound, problem.places, levels, left, root)


def _root_on(problem: Problem, rows: Dataset) -> tuple[Dataset, LevelRoot]:
    """The rows that are left without the levels whose effect is infinite, and the root."""
    levels, names, effects = problem.levels, shared_names(problem.bound), problem.effects
    start = (
        problem.start,
        levels.spread_out(problem.typical_effects) if effects is None else effects,
    )
    while True:
        try:
            return rows, find_level_root(levels, rows.rows, start, names, problem.max_steps)
        except UninformativeLevelsError as error:
            spans = map(levels.span, range(len(levels.slots)))
            pairs = zip(levels.slots, spans, strict=True)
            which = {f: error.which[span] for f, span in pairs if error.which[span].any()}
        rows = level_data.without_singletons(level_data.without_levels(rows, which, INFINITE))


def _without_separated_by_all(problem: Problem, indices: Indices, rows: Dataset) -> Dataset:
    kept, levels = indices.without_separated(rows, by_all=True), problem.levels
    if kept is not rows and not (problem.bound.is_users and levels.is_one_model):
        raise SeparationError(
            f"{rows.rows.n - kept.rows.n:,.0f} rows are predicted perfectly by the effects of "
            f"{listing(dict.fromkeys(f.name for f in levels.slots))} together, which is "
            "separation. Fitted by itself, that model drops them. In a stack, use a coarser factor."
        )
    return kept


def _intercepts(bound: Bound, places: Sequence[Place]) -> list[int]:
    """The places in beta of the intercepts that stand for average effects."""
    paths = {place.path for place in places if place.on_intercept}
    return [slot.start for path, slot in paths_in(bound.layout.template) if path in paths]


def _warn_of_separated_in_stack(levels: LevelModel, count: int) -> None:
    if not levels.is_one_model:
        warn(
            f"Dropped {count:,} rows {SEPARATED}. They say nothing in that model, but dropping "
            "them changes the population for the other equations. To use every row, fit those by "
            "themselves, or pool the smallest levels into one."
        )


def _require_own_equations(levels: LevelModel, places: Sequence[Place]) -> None:
    for place, is_involved in zip(slots_of(places), levels.coupling.diagonal(), strict=True):
        if not is_involved:
            raise InputError(
                f"{place.path or 'theta'!r} has an effect for each level of "
                f"{name_of(place.columns)!r}, but the equation under that name does not involve "
                "them. Each per_level parameter needs its own equation, under its name."
            )


@in_float64
def _climbed(objective: Objective, rows: Rows, theta: np.ndarray, max_steps: int) -> np.ndarray:
    """A start for the other parameters: their maximum, with every effect at its own start."""
    value = objective.value
    gradient = trace_model(jax.grad(lambda t, row: value(t, row)[0]), len(theta), value.columns)
    with np.errstate(all="ignore"):
        hill = ByObjective(objective, gradient, starting_sample(rows, len(theta)), theta)
        maximum = highest_maximum(hill, max_steps)[0]
    return hill.whole(maximum.theta) if maximum.is_maximum else theta


def small_levels(dataset: Dataset, fewest: int = FEW_ROWS) -> dict[Factor, float]:
    """The factors with few rows to a level, each with its median."""
    medians = {f: float(np.median(n[n > 0])) for f, n in level_data.level_sizes(dataset).items()}
    return {factor: median for factor, median in medians.items() if median < fewest}


def warn_of_incidental_parameters(small: dict[Factor, float]) -> None:
    """Say that a nonlinear model's estimates are biased by its many effects."""
    factor = min(small, key=small.__getitem__)
    warn(
        f"The median level of {factor.name!r} has only {small[factor]:g} rows. In a logistic or "
        "other nonlinear model, noise in so many effects biases the other estimates (the "
        "incidental parameters problem). Use a linear or Poisson model, or a coarser factor."
    )


def warn_of_many_effects(dataset: Dataset, variance: Variance) -> None:
    """Say if hc0 is too small, because the effects take up much of the residuals."""
    levels = sum(np.count_nonzero(n) for n in level_data.level_sizes(dataset).values())
    most = _MOST_EFFECTS * dataset.rows.n
    if variance.correction != "hc0" or levels <= most:
        return
    if (count := sum(level_data.free_effects(dataset).values())) > most:
        warn(
            f"There are {count:,} level effects for {dataset.rows.n:,.0f} rows, so hc0 standard "
            "errors are too small. Use correction='hc1', or cluster by the absorbed factor."
        )
