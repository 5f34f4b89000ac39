"""A study's nuisance models: its folds, their fitting, and what they predict."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from mest.aliases import Psi, Theta
from mest.binding.functions import Static
from mest.binding.per_level import Place
from mest.data.collinearity import no_overlap, require_full_rank
from mest.data.columns import check_binary
from mest.data.dataset import cannot_stream
from mest.data.separation import separated_by_all
from mest.errors import (
    ConvergenceError,
    IdentificationError,
    InputError,
    check_count,
    listing,
    suggestion,
    warn,
)
from mest.fitting.estimate import solve
from mest.fitting.level_effects import (
    Effects,
    LevelSolution,
    SeparationError,
    small_levels,
    warn_of_incidental_parameters,
)
from mest.fitting.problem import Problem
from mest.fitting.solvers import System
from mest.learners import absorbing
from mest.learners.crossfit import cross_fit_models
from mest.learners.folds import (
    Strata,
    check_given_folds,
    check_levels_are_seen,
    inner_folds,
    strata_for,
    with_folds,
    written_out,
)
from mest.learners.glm import GLM
from mest.learners.regression import (
    Models,
    RareColumns,
    Regression,
    Solved,
    fit_regressions,
    model_scores,
    report_rare,
    starting_values,
)
from mest.learners.task import Features, Predictor, Task
from mest.process import in_turn
from mest.study.absorbing import StudyLevels
from mest.study.columns import WEIGHTS, Columns, Computed
from mest.study.failures import collinear_in_part, too_few_events
from mest.study.nuisances import Nuisance, check_names, learner_of
from mest.study.rows import DESCRIBED

T = TypeVar("T")

_FEW_TO_CROSS_FIT = 30  # rows to a level; fewer leave an arm of a training fold about ten
_SMALLEST_PROBABILITY = 1e-15  # so that one confident miss does not make a log loss infinite


class StudyModels(StudyLevels):
    """The part of `Study` that fits nuisance models."""

    _folds: int | str
    _seed: int
    _split_seed: int | None = None  # once the folds are drawn
    _nuisances: Mapping[str, Regression] = {}  # all that have been fitted
    _stack: Models = ()  # those that are fitted again with each psi
    _coefficients: Mapping[str, pd.Series] = {}  # on the centred designs
    _effects: Mapping[str, Effects] = {}  # of the absorbed levels
    _folds_within = ""  # the levels within which the folds split clusters
    _tasks: tuple[Any, dict[tuple[str, str], Task]] = (None, {})  # with the rows that they are for

    def _computed(self) -> Computed:
        own = {name: np.asarray(values) for name, values in self._coefficients.items()}
        predicted = {
            k: Solved(model, own.get(k, np.zeros(0)), self._effects.get(k, [])).predict
            for k, model in self._stack
        }
        return {**super()._computed(), **predicted}

    @property
    def is_cross_fitted(self) -> bool:
        """Whether there is more than one fold."""
        return self._folds != 1

    @property
    def nuisances(self) -> list[str]:
        """The names of the nuisances that have been fitted, whose predictions are in each row."""
        return list(self._nuisances)

    @property
    def propensity(self) -> str | None:
        """The name of the nuisance that predicts a binary instrument, if there is one."""
        found = (k for k, m in self._nuisances.items() if m.response == "z" and m.logistic)
        return next(found, None)

    def with_folds(self, count: int | None = None, seed: int | None = None) -> Self:
        """The study with a `"fold"` in each row, by default from its own `folds` and `seed`.

        Random folds keep clusters whole, and balance a binary instrument's arms. They share out a
        row's frequency weight, so the study may then have several rows for it.
        """
        folds, seed = self._folds if count is None else count, self._seed if seed is None else seed
        return self._with_folds(folds, seed, None)

    def _with_folds(self, folds: int | str, seed: int, strata: Strata | None) -> Self:
        dataset = self._dataset
        if isinstance(folds, str):
            check_given_folds(dataset, folds, len(self._fold_labels))
        else:
            by_arm = "z" in dataset.preview.chunk.columns and self.is_binary("z")
            dataset = with_folds(dataset, folds, seed, by_arm, strata)
        within = strata.name if strata and self.n_clusters else ""
        return self._changed(_dataset=dataset, _folds=folds, _split_seed=seed, _folds_within=within)

    def written_out(self) -> Self:
        """The study with each frequency weight in small pieces, which `inner_folds` can part."""
        return self._changed(_dataset=written_out(self._dataset))

    def with_seed(self, seed: int) -> Self:
        """The study with another seed for its learners, and for folds that are not yet drawn."""
        return self._changed(_seed=seed, _split_seed=None if self._split_seed is None else seed)

    def splits(self, repeats: int) -> list[Self]:
        """The study with each of several random splits. `effect` takes a fit from each."""
        check_count("repeats", repeats)
        if repeats > 1 and (self._folds == 1 or isinstance(self._folds, str)):
            raise InputError("repeats needs random splits, so folds must be a number above 1.")
        if not self.is_cross_fitted:
            return [self]
        seeds, strata = np.random.default_rng(self._seed).integers(2**31, size=repeats), None
        dataset, design = self._dataset, self.designs["x"]
        if isinstance(self._folds, str):
            check_levels_are_seen(dataset, design, self._folds, len(self._fold_labels))
        else:
            strata = strata_for(dataset, design)
        return [self._with_folds(self._folds, seed, strata) for seed in seeds.tolist()]

    @in_turn
    def predict(self, nuisances: Mapping[str, Nuisance]) -> Self:
        """The study with these nuisances' predictions in each row, to be treated as known.

        They are cross-fitted if there are several folds, and otherwise fitted to all rows.
        """
        check_names(nuisances, {}, self._keys())
        if (ready := self._ready_for(nuisances)) is not self:
            return ready.predict(nuisances)
        wanted = {name: self._regression(nuisance) for name, nuisance in nuisances.items()}
        with self._explaining(wanted):
            if self.is_cross_fitted:
                return self._cross_fitted(nuisances, wanted)
            fitted = self._with_stack(nuisances, wanted, lambda study: study._solved_alone())
        known = fitted.with_columns(lambda rows: {name: rows[name] for name in nuisances})
        return known._changed(_stack=self._stack)

    def model(self, name: str) -> tuple[Regression, pd.Series | None]:
        """A GLM nuisance that was fitted to all rows, and its coefficients if it is no constant.

        Its `.predict(coefficients, row)` and `.score(coefficients, row)` can be used in a psi.
        """
        self._refuse_absorbing("Study.model")
        if name not in self._nuisances or self.is_cross_fitted:
            raise InputError(f"No nuisance {name!r} was fitted to all the rows, with folds=1.")
        model, coefficients = self._nuisances[name], self._coefficients.get(name)
        if coefficients is not None and not self._centre:
            own_units = self.designs[model.design].uncentring() @ coefficients.to_numpy()
            coefficients = pd.Series(own_units, coefficients.index)
        return model, coefficients

    def losses(self) -> pd.DataFrame:
        """Each nuisance's mean loss in the rows that it is for; held out, if cross-fitted."""

        def totals(rows: Columns) -> np.ndarray:
            sums = []
            for name, model in self._nuisances.items():
                observed, weight = rows[model.response], rows["weight"] * model.inside(rows)
                if model.logistic:
                    chance = np.where(observed, rows[name], 1 - rows[name])
                    loss = -np.log(chance.clip(_SMALLEST_PROBABILITY))
                else:
                    loss = (observed - rows[name]) ** 2
                sums.append([weight @ loss, weight.sum()])
            return np.array(sums).reshape(-1, 2)

        sums = self.total(totals)
        metrics = ["log loss" if m.logistic else "squared error" for m in self._nuisances.values()]
        table = {
            "loss": sums[:, 0] / sums[:, 1],
            "metric": metrics,
            "held_out": self.is_cross_fitted,
        }
        return pd.DataFrame(table, pd.Index(self.nuisances, name="model"))

    def train(self, nuisance: Nuisance, positions: np.ndarray, seed: int) -> Predictor:
        """Fit a nuisance to the rows at some positions. Call the result on `features`.

        It has no absorbed effects.
        """
        model, task = self._regression(nuisance), self._task(nuisance)
        inside = np.ones(len(task.target), bool) & (model.inside(self.rows) != 0)
        return learner_of(nuisance)._fit(task, positions[inside[positions]], seed)

    def features(self, design: str = "x") -> Features:
        """Every row's covariates as a learner takes them. `.take(positions)` gives some rows'."""
        return Features.of_rows(self._dataset, design, self.designs[design])

    def inner_folds(self, positions: np.ndarray, count: int, seed: int) -> np.ndarray:
        """A fold for each of the rows at some positions, as for tuning inside a training fold."""
        return inner_folds(self._dataset, positions, count, seed)

    def _task(self, nuisance: Nuisance) -> Task:
        """Kept, so that each fit can start from what the last one found."""
        if self._tasks[0] is not self._dataset:
            self._tasks = self._dataset, {}
        response, key = nuisance.response, nuisance.design
        if (response, key) not in self._tasks[1]:
            title = self._roles[response].title if response in self._roles else response
            parts = self._dataset, key, self.designs[key], response, self.is_binary(response)
            self._tasks[1][response, key] = Task(title, *parts)
        return self._tasks[1][response, key]

    def _keys(self) -> list[str]:
        return [*self._dataset.preview.chunk.columns, *self._nuisances, *WEIGHTS]

    def _regression(self, nuisance: Nuisance) -> Regression:
        columns = self._dataset.preview.chunk.columns
        responses = [key for key, values in columns.items() if values.ndim == 1]
        for part, given, known in (
            ("response", nuisance.response, responses),
            ("design", nuisance.design, list(self.designs)),
        ):
            if given not in known:
                raise InputError(
                    f"A nuisance's {part} must be a key of the study's rows, and {given!r} is "
                    f"none. {suggestion(given, known)}"
                )
        arm = () if nuisance.arm is None else (("z", nuisance.arm, True),)
        if arm and not ("z" in responses and self.is_binary("z")):
            values = np.unique(columns.get("z", [])).tolist()
            check_binary("instrument", self.name("z"), values or None, remedy="")
        return Regression(
            nuisance.response, nuisance.design, self.is_binary(nuisance.response), arm
        )

    def _ready_for(self, nuisances: Mapping[str, Nuisance]) -> Self:
        """The study with only the levels in which these nuisances can be fitted."""
        if not self._absorbs:
            return self
        if not all(isinstance(learner_of(one), GLM) for one in nuisances.values()):
            raise InputError(
                "Only GLM() can honour absorb=. For other learners, make the column a covariate."
            )
        is_propensity = any(one.response == "z" and one.arm is None for one in nuisances.values())
        return self.with_overlap() if is_propensity and self.is_binary("z") else self

    def _cross_fitted(
        self, nuisances: Mapping[str, Nuisance], wanted: Mapping[str, Regression]
    ) -> Self:
        models = {name: (wanted[name], learner_of(nuisances[name])) for name in nuisances}
        is_plain = all(isinstance(learner, GLM) for _, learner in models.values())
        if not (self._dataset.rows.in_memory or is_plain):
            raise cannot_stream("A learner other than GLM()")
        study = self if self._split_seed is not None else self.splits(1)[0]
        study = study if is_plain else study.written_out()  # such a learner may draw its own folds
        count = len(self._fold_labels) if isinstance(study._folds, str) else study._folds
        dataset, rare = cross_fit_models(
            study._dataset, self.designs, models, count, study._split_seed or 0
        )
        report_rare(self._dataset, self._adjusting(), rare)
        is_nonlinear = self._absorbs and any(model.logistic for model in wanted.values())
        if is_nonlinear and (small := small_levels(dataset)):
            warn_of_incidental_parameters(small)
        if is_nonlinear and (small := small_levels(dataset, _FEW_TO_CROSS_FIT)):
            warn(
                f"The median level of {listing(factor.name for factor in small)} has under "
                f"{_FEW_TO_CROSS_FIT} rows. Effects learnt from other folds are then so noisy that "
                "the standard error may be several times larger than it need be. Use folds=1."
            )
        return study._changed(_dataset=dataset, _nuisances={**self._nuisances, **wanted})

    def _with_stack(
        self,
        nuisances: Mapping[str, Nuisance],
        wanted: Mapping[str, Regression],
        run: Callable[[Self], T],
    ) -> T:
        """Call `run` on the study with these GLMs in its stack, penalised if that proves needed."""
        ridges = {}
        for name, nuisance in nuisances.items():
            if not isinstance(learner := learner_of(nuisance), GLM):
                raise InputError(
                    f"folds=1 keeps the models in the stack, so they must all be GLM(). The {name} "
                    "model is not; cross-fit it, as with folds=5."
                )
            ridges[name] = learner.ridge

        def with_models(models: Mapping[str, Regression]) -> T:
            return run(
                self._changed(
                    _nuisances={**self._nuisances, **models},
                    _stack=(*self._stack, *models.items()),
                    _coefficients={**self._coefficients, **starting_values(models, self.designs)},
                )
            )

        def attempt(models: Mapping[str, Regression]) -> tuple[T, Any, RareColumns]:
            return fit_regressions(self._dataset, self.designs, models, with_models, ridges)

        if self._absorbs:
            wanted = {k: absorbing.shrunk_if_needed(self._dataset, m) for k, m in wanted.items()}
        try:
            result, _, rare = attempt(wanted)
        except (IdentificationError, SeparationError) as error:
            is_for_z = any(m.response == "z" and not m.conditions for m in wanted.values())
            if isinstance(error, SeparationError) and is_for_z:  # noqa: SIM102
                if (ready := self._with_overlap(separated_by_all)) is not self:
                    return ready._with_stack(nuisances, wanted, run)
            # In one arm the factors may separate too, or their levels may not all be connected.
            shrunk = {k: replace(m, is_shrunk=bool(m.conditions)) for k, m in wanted.items()}
            if len(self.absorbed) < 2 or shrunk == wanted:
                raise
            result, _, rare = attempt(shrunk)
        report_rare(self._dataset, self._adjusting(), rare)
        return result

    def _stack_start(self) -> dict[str, pd.Series]:
        return {k: self._coefficients[k] for k, model in self._stack if model.constant is None}

    def _solved_alone(self) -> Self:
        """The study with its stack's own equations solved."""
        if not (start := self._stack_start()):
            return self
        return self._solved(*self._root(Static(model_scores, (self._stack,)), start))

    def _places(self, init: Theta) -> list[Place]:
        """Where the absorbed effects go in a psi's parameters, and in the stack's."""
        in_stack = absorbing.places_of(self._dataset, dict(self._stack)) if self._absorbs else []
        return self._places_in(init) + in_stack

    def _root(self, psi: Psi, init: Theta) -> tuple[Theta, System | LevelSolution]:
        problem = Problem.on(self._dataset, psi, init, places=self._places(init))
        solution = solve(problem)
        return problem.bound.layout.unflatten(solution.root.theta), solution

    def _solved(self, theta: Theta, solution: System | LevelSolution) -> Self:
        levels = solution if isinstance(solution, LevelSolution) else None
        found = {k: pd.Series(theta[k], start.index) for k, start in self._stack_start().items()}
        effects = {name: levels.effects(name) for name in found} if levels else {}
        return self._changed(_coefficients={**self._coefficients, **found}, _effects=effects)

    def _adjusting(self) -> dict[str, Any]:
        return {key: design for key, design in self.designs.items() if key != DESCRIBED}

    @contextlib.contextmanager
    def _explaining(self, models: Mapping[str, Regression] | None = None) -> Iterator[None]:
        """Put a solver's failure in terms of the user's columns, where they are its cause."""
        try:
            yield
        except (ConvergenceError, IdentificationError) as error:
            dataset, models = self._dataset, models or {}
            roles = {key: self.names(key) for key in "zd" if key in self._roles}
            is_whole = not (self._is_within or self._is_projected)
            require_full_rank(dataset, "x", self.designs["x"], roles if is_whole else {})
            for key in {model.design for model in models.values()} - {"x"}:
                require_full_rank(dataset, key, self.designs[key])
            if self._absorbs:  # the checks below know nothing of the effects
                raise
            runaways = getattr(error, "parameters", ())
            for name, model in models.items():
                failed = any(label.startswith((f"{name}[", f"{name}.")) for label in runaways)
                design = self.designs[model.design]
                if failed and model.response == "z":
                    raise no_overlap(
                        dataset, model.design, design, self.name("z"), error
                    ) from error
                width, response = len(design.names), self.name(model.response)
                if failed and (few := too_few_events(dataset, name, model, response, width)):
                    raise few from error
                is_flat = isinstance(error, IdentificationError) and f"'{name}[" in str(error)
                if is_flat and (model.conditions or self.is_cross_fitted):
                    raise collinear_in_part(error, name, model, self.is_cross_fitted) from error
            raise
