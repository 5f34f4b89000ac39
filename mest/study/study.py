"""`Study`: from a frame and a psi to an `Effect`. Every estimator in `mest.iv` is built on it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, Name, PerRow, Psi, Row, Theta, Value
from mest.binding.functions import Static, values_at
from mest.binding.layout import describe as describe_tree
from mest.data.collinearity import require_full_rank
from mest.data.dataset import cannot_stream
from mest.data.grouping import factors_in
from mest.data.level_counts import free_effects, nested_factors
from mest.data.sampling import Sampling
from mest.data.table import as_table
from mest.engine.solve.replicates import solve_replicates
from mest.engine.variance.meat import Variance
from mest.errors import InputError, check_choice, check_count
from mest.fitting.estimate import estimate
from mest.fitting.gmm import GMMFit, estimate_by_gmm
from mest.fitting.guards import vetted
from mest.fitting.level_effects import warn_of_many_effects
from mest.fitting.problem import Problem, choose_variance
from mest.process import in_turn
from mest.results.combination import median_of
from mest.results.concentration import (
    concentration,
    warn_of_dominant_unit,
    warn_of_few_clusters,
    warn_of_unequal_clusters,
)
from mest.results.deferred import Deferred, available, needs_rows
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.results.lineage import resamples
from mest.study.columns import WEIGHTS
from mest.study.comparisons import comparisons
from mest.study.diagnostics.balance import BalancedEffect, Weight, balance_table, by_both_roles
from mest.study.diagnostics.clustering import check_effects_above_clusters
from mest.study.diagnostics.orthogonality import check_orthogonal
from mest.study.diagnostics.overlap import check_overlap, propensity_histogram
from mest.study.effect import Effect, ratio_and_parts
from mest.study.first_stage import (
    FirstStage,
    require_first_stage,
    scalar_first_stage,
    treatment_unit,
)
from mest.study.instruments import Instruments
from mest.study.models import StudyModels
from mest.study.nuisances import Nuisance, check_names, in_stack, seen_by
from mest.study.roles import Role
from mest.study.rows import DESCRIBED, listed

Parts = Callable[[Theta], Any]  # gives a numerator and a denominator

F = TypeVar("F", bound=Fit)

_OWN_KEYS = ("y", "d", "z", "r", "x", DESCRIBED, "fold", *WEIGHTS)
_RESAMPLED_AT_ONCE = 2**18  # rows times resamples


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StudyFit(Fit):
    """The result of `Study.fit`. Nuisance models in its stack are under their names."""

    _study: Study | None = needs_rows()

    @property
    def study(self) -> Study:
        """The study with this fit's nuisances, on which to fit another psi that uses them."""
        return available(self._study, "study")


class Study(StudyModels):
    """An IV design: the rows, their roles, and how they were sampled. Fit any psi to it.

    A psi's row has `"y"`, `"d"` and `"z"` for the outcome, treatment and instrument, `"x"` for
    the covariates with an intercept first, and each nuisance's prediction under its name.

    Args:
        data: A pandas or polars frame, a dict of arrays, or `mest.scan(...)`.
        outcome: A column's name. Any role that psi does not read may be left out.
        treatment: A name, or a list of names, which gives each row a vector.
        instrument: The same.
        covariates: A list of names, or a formula's right side.
        absorb: Columns whose levels each get an effect, in every nuisance and in every vector
            of coefficients that starts from `zeros()`. A tuple in the list is an interaction.
        cluster: As for `mest.fit`.
        weights: As for `mest.fit`.
        freq_weights: As for `mest.fit`.
        correction: As for `mest.fit`.
        missing: `"drop"` drops incomplete rows under one mask, and warns; `"raise"` refuses them.
        folds: With 1, nuisances join the stack. With more, or with the name of a column of fold
            labels, they are cross-fitted.
        seed: The seed of the folds and the learners.
        binary: Whether to refuse a treatment or an instrument that is not 0/1.
        running: A running variable, which a row has as `"r"`.
        describe: Columns to describe, which a row has as `"v"`: a 1, and then each with all its
            levels.
        columns: More numeric columns, by the key that a row is to have them under.
        designs: More sets of covariates, by key.
        centre: Whether designs are centred, which helps with a year beside its square. `uncentre`
            puts coefficients back in the columns' own units.
        in_memory: What needs the rows in memory, if anything does. Files are then refused at once.
        keep_table: Whether to guard the data against later edits, because a result will read more
            of its columns. It is copied unless its library copies on a write.
    """

    @in_turn
    def __init__(
        self,
        data: Data,
        *,
        outcome: Name | None = None,
        treatment: Name | Sequence[Name] | None = None,
        instrument: Name | Sequence[Name] | Instruments | None = None,
        covariates: Covariates = None,
        absorb: Absorb = None,
        cluster: Clusters = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        correction: str = "hc0",
        missing: str = "drop",
        folds: int | str = 1,
        seed: int = 0,
        binary: bool = False,
        running: Name | None = None,
        describe: Covariates = None,
        columns: Mapping[str, Name | Sequence[Name]] | None = None,
        designs: Mapping[str, Covariates] | None = None,
        centre: bool = False,
        in_memory: str | None = None,
        keep_table: bool = False,
    ) -> None:
        check_choice("missing", missing, ["drop", "raise"])
        check_count("seed", seed, 0)
        table, columns, designs = as_table(data), dict(columns or {}), dict(designs or {})
        if in_memory and not table.in_memory:
            raise cannot_stream(in_memory)
        if keep_table:
            table.detach()
        for key in [*columns, *designs]:
            if key in _OWN_KEYS or (key in columns and key in designs):
                raise InputError(f"A row already has the key {key!r}. Choose another.")
        instruments = instrument if isinstance(instrument, Instruments) else None
        if instruments is not None:
            instruments.parse(table)
            instrument = instruments.plain or None
        kind: Any = "binary" if binary else "number"
        every = {
            "y": Role("outcome", outcome),
            "d": Role("treatment", listed(treatment), kind),
            "z": Role("instrument", listed(instrument), kind),
            "r": Role("running variable", running),
        }
        needed = ("d", "z" if running is None else "r") if binary else ()
        roles = {key: r for key, r in every.items() if r.given is not None or key in needed}
        roles |= {key: Role("column", listed(name), "extra") for key, name in columns.items()}
        if isinstance(folds, str):
            roles["fold"] = Role("folds", folds, "folds")
        else:
            check_count("folds", folds)
        if describe is not None:
            designs[DESCRIBED] = describe
        sampling = Sampling.resolve(table, cluster, weights, freq_weights)
        sampling = sampling.absorbing(table, factors_in(absorb))
        self._variance = choose_variance(table, sampling, correction)
        self._folds, self._seed = folds, seed
        self._load(
            table, roles, {"x": covariates, **designs}, sampling, missing, centre, instruments
        )
        vars(self).update(vars(self._settled()))
        self._has_few_clusters = warn_of_few_clusters(self._dataset, correction)

    def __repr__(self) -> str:
        keys = [key for key in self._keys()[:-2] if not key.startswith("<")]
        return f"<Study of {self.n:,.0f} rows, each with {', '.join(keys)}>"

    @property
    def correction(self) -> str:
        """The correction of its variances."""
        return self._variance.correction

    def with_correction(self, correction: str) -> Self:
        """The study with another correction."""
        dataset = self._dataset
        return self._changed(_variance=choose_variance(dataset.table, dataset.sampling, correction))

    def _in_stack(self, psi: Psi, init: Theta) -> tuple[Psi, Theta]:
        if not callable(psi):
            raise InputError("psi must be a function of (theta, row).")
        if self._stack:
            check_names({}, init, ())
            init = {**init, **self._stack_start()}
        return in_stack(psi, self._stack, self._centres), init

    @property
    def _centres(self) -> dict[str, np.ndarray]:
        """What must be added to each design to give a psi the columns that it expects."""
        return (
            {} if self._centre else {k: d.centre for k, d in self.designs.items() if d.centre.any()}
        )

    def _within_stack(self, f: Psi) -> Psi:
        return functools.partial(seen_by, f, self._stack, tuple(self._centres.items()))

    @staticmethod
    def _as_answer(problem: Problem) -> Problem:
        """mest's own estimators warn of their targets, and a user's psi is warned of as a whole."""
        return replace(problem, is_answer=problem.bound.is_users, is_in_study=True)

    @in_turn
    def fit(
        self,
        psi: Psi,
        init: Theta,
        nuisances: Mapping[str, Nuisance] | None = None,
        *,
        n_parameters: int | None = None,
        meat: Psi | None = None,
    ) -> StudyFit:
        """Solve `sum psi(theta, row) = 0`, with the study's kind of variance.

        Args:
            psi: As for `mest.fit`. It is the same whether nuisances are stacked or cross-fitted.
            init: Starting values. With nuisances it is a dict.
            nuisances: By the name under which a row gets each one's prediction.
            n_parameters: The k of hc1, if not the number of parameters in the stack.
            meat: A function that stands in for psi in the sandwich's middle.
        """

        def run(study: Study) -> StudyFit:
            whole, start = study._in_stack(psi, init)
            variance, places = study._variance_for(start, n_parameters), study._places(start)
            if places and meat is not None:
                raise InputError("meat= cannot honour absorb=. Fit it on study.within().")
            problem = study._as_answer(Problem.on(study._dataset, whole, start, variance, places))
            problem = problem.with_checks_of(psi, init, study._within_stack)
            if meat is not None:
                problem = problem.with_meat(study._in_stack(meat, init)[0])
            fit, solution = estimate(problem)
            fit = fit if places else study._guarded(fit)
            solved = study._solved(fit.estimate, solution)
            stacked = {k: model.design for k, model in study._stack if model.constant is None}
            fit = self.uncentre(fit, stacked) if stacked else fit
            return StudyFit.of(fit, _study=solved)

        if not nuisances:
            if self._absorbs and not (self._nuisances or self._places(init)):
                raise InputError(
                    "Nothing in this fit would use absorb=. Start the coefficients on the "
                    "covariates from study.zeros(), or fit a nuisance."
                )
            with self._explaining():
                return run(self)
        check_names(nuisances, init, self._keys())
        if (ready := self._ready_for(nuisances)) is not self:
            return ready.fit(psi, init, nuisances, n_parameters=n_parameters, meat=meat)
        if self.is_cross_fitted:
            fit = self.predict(nuisances).fit(psi, init, n_parameters=n_parameters, meat=meat)
            if not isinstance(psi, Static):
                check_orthogonal(psi, fit.estimate, list(nuisances), fit.study.solve, self.n)
            return fit
        wanted = {name: self._regression(nuisance) for name, nuisance in nuisances.items()}
        with self._explaining(wanted):
            return self._with_stack(nuisances, wanted, run)

    @in_turn
    def solve(self, psi: Psi, init: Theta) -> Theta:
        """A psi's root alone, which is quicker than `fit`."""
        with self._explaining():
            return self._root(*self._in_stack(psi, init))[0]

    def _variance_for(self, init: Theta, n_parameters: int | None) -> Variance:
        """A study that is `within` must still count the effects that were taken out."""
        if self._is_within and self.absorbed:
            if self._variance.leaves_out and not self._is_projected:
                raise InputError(
                    f"With absorb=, correction={self.correction!r} is for 2SLS and not for LIML or "
                    "GMM, nor for study.within(). Use method='2sls', or give the absorbed "
                    "columns as covariates."
                )
            warn_of_many_effects(self._dataset, self._variance)
            effects = sum(free_effects(self._dataset).values())
            n_parameters = (n_parameters or len(describe_tree(init)[0])) + effects
        return replace(self._variance, fitted=n_parameters)

    def _guarded(self, fit: F) -> F:
        """Refuse to refit resamples with effects taken out once, unless they go with a cluster."""
        may_refit = not self._is_within or len(nested_factors(self._dataset)) == len(self.absorbed)
        if may_refit and not self._is_projected:
            return fit

        def refuse(_: np.ndarray) -> np.ndarray:
            raise InputError(
                "This fit is to residuals that were taken once, as for UJIVE, or for LIML or GMM "
                "with absorb=, so it cannot be refitted. Use .bootstrap(method='multiplier')."
            )

        return replace(fit, _lineage=fit._lineage and replace(fit._lineage, refit=refuse))

    @in_turn
    def gmm(
        self, psi: Psi, init: Theta, *, instruments: Callable[[Row], Value], covariates: str
    ) -> GMMFit:
        """Two-step GMM from 2SLS, for a psi with spare equations and no nuisances in the stack.

        Args:
            psi: The instruments times a residual.
            init: Starting values, as a dict.
            instruments: Gives a row's instruments, with its covariates.
            covariates: The key in `init` of the coefficients to partial out.
        """
        self._refuse_absorbing("Study.gmm")
        problem = Problem.on(self._dataset, *self._in_stack(psi, init))
        problem = self._as_answer(replace(problem, variance=self._variance_for(init, None)))
        partialled = np.zeros(len(problem.start), bool)
        partialled[problem.bound.layout.template[covariates].span] = True
        with self._explaining():
            fit = estimate_by_gmm(problem, "two-step", instruments, partialled)
        return self._guarded(fit)

    def require_full_rank(self) -> None:
        """Refuse collinear covariates. A fit that fails does so itself."""
        require_full_rank(self._dataset, "x", self.designs["x"])

    def zeros(self, design: str = "x") -> pd.Series:
        """Starting values for coefficients on a design, labelled by its columns."""
        check_choice("design", design, list(self.designs))
        zeros = self.designs[design].zeros()
        return self.absorbing(zeros) if design == "x" else zeros

    def uncentre(self, fit: Fit, designs: Mapping[str, str]) -> Fit:
        """A fit with coefficients on centred designs put in the columns' own units.

        Args:
            fit: A fit whose theta is a dict.
            designs: For each key of theta to change, the key of its design.
        """
        change, positions = np.eye(len(fit.vector)), fit.positions
        for name, key in designs.items():
            change[np.ix_(positions[name], positions[name])] = self.designs[key].uncentring()
        # Each centring only adds to an intercept, so this is the exact inverse.
        back = 2 * np.eye(len(change)) - change
        bread, meat = back.T @ fit.bread @ back, back.T @ fit.meat @ back
        kept = {"diagnostics": fit.diagnostics, "level_effects": fit.level_effects}
        return Fit.of(fit.linear(change), bread=bread, meat=meat, **kept)

    def resamples(self, reps: int, seed: int) -> Iterator[np.ndarray]:
        """Batches of bootstrap samples, at least `reps` in all, each a count for every row."""
        chunk = self._dataset.in_memory("The bootstrap").chunk
        return resamples(chunk, reps, seed, _RESAMPLED_AT_ONCE // len(chunk))

    def refit(
        self,
        psi: Psi,
        theta: Theta,
        counts: np.ndarray,
        of: Callable[[Theta], Any],
        columns: Mapping[str, np.ndarray] | None = None,
    ) -> np.ndarray:
        """A function of the root in each of some resamples, or NaN where there is no root.

        Args:
            psi: As for `fit`.
            theta: Its root in the whole sample.
            counts: A batch from `resamples`.
            of: The function of theta.
            columns: Entries of a row that differ between resamples, with a row for each of those.
        """
        self._refuse_absorbing("Study.refit")
        problem = vetted(Problem.on(self._dataset, *self._in_stack(psi, theta)))
        bound, start = problem.bound, problem.start
        roots = solve_replicates(bound.model, self._dataset.chunk, start, counts, columns)
        return np.where(np.isnan(roots[:, :1]), np.nan, values_at(of, bound.layout, roots))

    def balance(self, by: str, weight: Weight | None = None, design: str = "x") -> pd.DataFrame:
        """Covariates' means at each value of the 0/1 entry `by`, before and after a weighting."""
        return balance_table(self, by, weight or (lambda rows: 1.0), design)

    def first_stage(self, difference: Estimates, *, remedy: str | None = None) -> FirstStage:
        """One estimate as a first stage with its F. Zero is refused, and a weak one is warned of.

        Args:
            difference: The instrument's effect on the treatment.
            remedy: What the warning should advise, if not the weak-instrument set.
        """
        require_first_stage(difference.vector, difference.se, treatment_unit(self), self.name("d"))
        return scalar_first_stage(difference).warn_if_weak(remedy)

    @in_turn
    def effect(
        self,
        fit: StudyFit | Sequence[StudyFit],
        parts: Parts,
        *,
        method: str,
        estimand: str,
        weight: Weight | None = None,
        poor_overlap: str = "Restrict the sample to where both arms occur.",
        inverse_weights: bool = True,
        effective_rows: float = np.inf,
        means: Callable[[], Estimates] | None = None,
        is_risk: bool | None = None,
    ) -> Effect:
        """The ratio of two functions of a fit, as an `Effect` with its diagnostics and warnings.

        Args:
            fit: From `fit`; or one from each of `splits`, to be combined by the median.
            parts: Takes theta, and gives the instrument's effect on the outcome and on the
                treatment.
            method: The estimator's name.
            estimand: A sentence that says what is estimated, and for whom.
            weight: Each row's weight in the estimator, which makes it a `BalancedEffect`.
            poor_overlap: What to advise if a nuisance for `"z"` shows poor overlap.
            inverse_weights: Whether the estimator divides by that propensity, so that one extreme
                value deserves the warning.
            effective_rows: As for `check_variance`.
            means: What gives `.complier_means` when they are asked for; see `complier_means`.
            is_risk: Whether those must lie within 0 and 1. By default, if the outcome is binary.
        """
        fits = [fit] if isinstance(fit, Estimates) else list(fit)
        threes = [ratio_and_parts(one, parts, treatment_unit(self), self.name("d")) for one in fits]
        three = median_of(threes)
        middle = int(np.argmin([abs(t.vector[0] - three.vector[0]) for t in threes]))
        central = fits[middle]
        fitted = self if self.nuisances or not isinstance(central, StudyFit) else central.study
        extra: dict[str, Any] = {"_predictions": fitted.predictions} | comparisons(self)
        if fitted.propensity is not None:
            check_overlap(fitted, inverse_weights, poor_overlap)
            extra["_overlap"] = Deferred(lambda: propensity_histogram(fitted))
        fitted.check_variance(threes[middle].take(0, self.name("d")), effective_rows)
        if means is not None:
            extra["_means"] = Deferred(means)
            extra["_is_risk"] = self.is_binary("y") if is_risk is None else is_risk
        if weight is not None:
            extra["_balance"] = Deferred(lambda: by_both_roles(fitted, weight))
        if fitted.nuisances and fitted.is_cross_fitted:
            extra["_score_units"] = min(self.n_clusters, default=self.n)
        if fitted._folds_within:
            method += (
                f", with folds that split clusters within the levels of {fitted._folds_within}"
            )
        return (Effect if weight is None else BalancedEffect).of(
            three.take(0, self.name("d")),
            method=method,
            estimand=estimand + fitted.restriction,
            fit=central,
            first_stage=self.first_stage(three.take(2, "first stage")),
            _ratio=Deferred(lambda: three.take([1, 2], ["reduced form", "first stage"])),
            _reduced_form=Deferred(lambda: three.take(1, self.name("z"))),
            **extra,
        )

    def check_variance(self, target: Estimates, effective_rows: float = np.inf) -> None:
        """Warn if an interval hangs on few rows or clusters. `effect` does this itself.

        Where the design itself gives some rows most of the weight, as a kernel does,
        `effective_rows` is the number of equal rows that it amounts to.
        """
        for found in concentration(target):
            warn_of_unequal_clusters(found, target.labels, self.correction, self._has_few_clusters)
            warn_of_dominant_unit(found, target.labels, effective_rows)
        refits_effects = self._variance.leaves_out and not self.is_cross_fitted
        if "z" in self._keys() and not refits_effects:
            check_effects_above_clusters(self._dataset, self.designs["x"])

    def check_overlap(self, remedy: str, *, inverse_weights: bool = True) -> None:
        """Warn of poor overlap in the fitted propensity. `effect` does this itself."""
        check_overlap(self, inverse_weights, remedy)

    def predictions(self) -> pd.DataFrame:
        """Each fitted nuisance's prediction on the input's index; NaN in rows that are not used."""
        self._dataset.in_memory("Effect.predictions")
        columns = {name: self.on_input(self.rows[name]).to_numpy() for name in self.nuisances}
        return pd.DataFrame(columns, self._dataset.input_index)
