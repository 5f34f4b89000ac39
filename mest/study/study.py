"""`Study`: from a frame and a psi to an `Effect`. Every estimator in `mest.iv` is built on it.

It holds four values: `Sample`, `Variance`, `Folds` and `Fitted`. The work is in functions of them.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, Name, PerRow, Psi, Row, Theta, Value
from mest.binding.functions import is_mests
from mest.data.collinearity import require_full_rank
from mest.data.columns import Column, is_numeric
from mest.data.dataset import cannot_stream
from mest.data.design import Design, levels_of
from mest.data.first_pass import distinct
from mest.data.grouping import factors_in
from mest.data.sampling import Sampling
from mest.data.table import as_table
from mest.engine.variance.meat import Variance
from mest.errors import InputError, MestWarning, check_choice, check_count
from mest.fitting.gmm import GMMFit
from mest.fitting.problem import choose_variance
from mest.learners.folds import inner_folds, written_out
from mest.learners.regression import Regression
from mest.learners.task import Features, Predictor
from mest.process import filtering, in_turn
from mest.results.concentration import (
    concentration,
    warn_of_dominant_unit,
    warn_of_few_clusters,
    warn_of_unequal_clusters,
)
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.results.lineage import resamples
from mest.study import absorbing, dates, estimating, splitting, stack
from mest.study.columns import WEIGHTS, Columns
from mest.study.diagnostics.balance import Weight, balance_table
from mest.study.diagnostics.clustering import (
    check_effects_above_clusters,
    warn_of_clustering_by_running,
)
from mest.study.diagnostics.overlap import check_overlap
from mest.study.effect import Effect, IVResult
from mest.study.failures import explaining
from mest.study.first_stage import (
    FirstStage,
    require_first_stage,
    scalar_first_stage,
    treatment_unit,
)
from mest.study.fitted import Fitted, as_known, losses
from mest.study.instruments import Instruments
from mest.study.loading import load_sample, with_design
from mest.study.made import with_users_columns
from mest.study.nuisances import Nuisance, check_names
from mest.study.predicting import with_predictions
from mest.study.ratio import Parts, as_effect
from mest.study.redundancy import without_redundant
from mest.study.roles import Role, listed
from mest.study.sample import DESCRIBED, Sample
from mest.study.splitting import Folds
from mest.study.study_fit import StudyFit, checked, fit_debiased, fit_gmm, fit_psi
from mest.study.target import as_target
from mest.study.wanted import is_propensity, trained_on

_OWN_KEYS = ("y", "d", "z", "r", "x", DESCRIBED, "fold", *WEIGHTS)
_RESAMPLED_AT_ONCE = 2**18  # rows times resamples


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Study:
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
            `"keep"` hands on NaN in the outcome, the treatment and `columns`, for psi to mask.
        folds: With 1, nuisances join the stack. With more, or with the name of a column of fold
            labels, they are cross-fitted.
        seed: The seed of the folds and the learners.
        binary: Whether to refuse a treatment or an instrument that is not 0/1. With
            `"instrument"`, the treatment may be any one number.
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

    _sample: Sample
    _variance: Variance
    _folds: Folds
    _fitted: Fitted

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
        binary: bool | str = False,
        running: Name | None = None,
        describe: Covariates = None,
        columns: Mapping[str, Name | Sequence[Name]] | None = None,
        designs: Mapping[str, Covariates] | None = None,
        centre: bool = False,
        in_memory: str | None = None,
        keep_table: bool = False,
    ) -> None:
        check_choice("missing", missing, ["drop", "raise", "keep"])
        check_choice(
            "binary",
            binary if isinstance(binary, str) else bool(binary),
            [False, True, "instrument"],
        )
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
            "d": Role("treatment", listed(treatment), "number" if binary == "instrument" else kind),
            "z": Role("instrument", listed(instrument), kind),
            "r": Role("running variable", running),
        }
        if binary == "instrument" and every["d"].is_vector:
            raise InputError("The treatment must be a column's name, and only one.")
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
        variance = choose_variance(table, sampling, correction)
        designs = {"x": covariates, **designs}
        sample = load_sample(table, roles, designs, sampling, missing, centre, instruments)
        sample = without_redundant(sample)
        is_said = warn_of_clustering_by_running(sample.dataset, running)
        is_said = is_said or warn_of_few_clusters(sample.dataset, correction)
        sample = replace(sample, has_few_clusters=is_said)
        self._hold(sample, variance, Folds(folds, seed), Fitted())

    def _hold(self, sample: Sample, variance: Variance, folds: Folds, fitted: Fitted) -> None:
        object.__setattr__(self, "_sample", sample)
        object.__setattr__(self, "_variance", variance)
        object.__setattr__(self, "_folds", folds)
        object.__setattr__(self, "_fitted", fitted)

    def _with(
        self,
        sample: Sample | None = None,
        folds: Folds | None = None,
        fitted: Fitted | None = None,
        variance: Variance | None = None,
    ) -> Self:
        """A study with some of the four values changed; or this one, if none is."""
        if sample is self._sample and not (folds or fitted or variance):
            return self
        twin = copy.copy(self)
        sample, variance = sample or self._sample, variance or self._variance
        twin._hold(sample, variance, folds or self._folds, fitted or self._fitted)
        return twin

    def _changed(self, change: Callable[[Sample, Fitted], Sample]) -> Self:
        """A study with other rows. A stack that they would refit is first stored as known."""
        sample = change(self._sample, self._fitted)
        if self._fitted.is_alike_on(self._sample, sample):
            return self._with(sample)
        sample, fitted = as_known(self._sample, self._fitted)
        with filtering("ignore", MestWarning):  # they have just been given
            return self._with(change(sample, fitted), fitted=fitted)

    def _keys(self) -> list[str]:
        return [*self._sample.stored, *self._fitted.models, *WEIGHTS]

    def __repr__(self) -> str:
        keys = [key for key in dict.fromkeys(self._keys()[:-2]) if not key.startswith("<")]
        return f"<Study of {self.n:,.0f} rows, each with {', '.join(keys)}>"

    # Fitting.

    @in_turn
    def fit(
        self,
        psi: Psi,
        init: Theta,
        nuisances: Mapping[str, Nuisance] | None = None,
        *,
        n_parameters: int | None = None,
        meat: Psi | None = None,
        debias: Any = False,
    ) -> StudyFit:
        """Solve `sum psi(theta, row) = 0`, with the study's kind of variance.

        Args:
            psi: As for `mest.fit`. It is the same whether nuisances are stacked or cross-fitted.
            init: Starting values. With nuisances it is a dict.
            nuisances: By the name under which a row gets each one's prediction.
            n_parameters: The k of hc1, if not the number of parameters in the stack.
            meat: A function that stands in for psi in the sandwich's middle.
            debias: Whether to take psi as the identifying formula alone, and add the corrections
                that make it orthogonal to the nuisances. A learner in place of `True` fits any
                further models that they need; the default is `GLM()`.
        """
        if nuisances:
            check_names(nuisances, init, self._keys())
        elif self._sample.absorbs and not (
            self.nuisances or absorbing.places_of(self._sample, init)
        ):
            raise InputError(
                "Nothing in this fit would use absorb=. Start the coefficients on the "
                "covariates from study.zeros(), or fit a nuisance."
            )
        if debias is False or debias is None:
            return checked(fit_psi(self, psi, init, nuisances or {}, n_parameters, meat), psi, init)
        if not nuisances or meat is not None:
            raise InputError(
                "debias needs the nuisances that it is to correct for, and takes no meat."
            )
        return fit_debiased(self, psi, init, nuisances, debias, n_parameters)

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
        return as_effect(
            self,
            [fit] if isinstance(fit, Estimates) else list(fit),
            parts,
            method=method,
            estimand=estimand,
            weight=weight,
            poor_overlap=poor_overlap,
            inverse_weights=inverse_weights,
            effective_rows=effective_rows,
            means=means,
            is_risk=is_risk,
        )

    @in_turn
    def result(
        self,
        fit: Fit | Sequence[Fit],
        of: Callable[[Theta], Any],
        *,
        method: str,
        estimand: str,
        labels: Sequence[Any] | None = None,
    ) -> IVResult:
        """Any function of a fit, such as a curve or a pair of bounds, with its warnings and a plot.

        It is `effect` for a target that is no ratio, and so has no first stage.

        Args:
            fit: From `fit`; or one from each of `splits`, to be combined by the median.
            of: Takes theta, and gives a number or several.
            method: The estimator's name.
            estimand: A sentence that says what is estimated, and for whom.
            labels: One for each number. If they are numbers, the plot is a curve against them.
        """
        fits = [fit] if isinstance(fit, Estimates) else list(fit)
        return as_target(self, fits, of, method, estimand, labels)

    @in_turn
    def solve(self, psi: Psi, init: Theta) -> Theta:
        """A psi's root alone, which is quicker than `fit`."""
        sample, fitted = self._sample, self._fitted
        with explaining(sample, self._folds):
            return stack.root_on(sample, fitted, *stack.in_stack(sample, fitted, psi, init))[0]

    @in_turn
    def gmm(
        self,
        psi: Psi,
        init: Theta,
        nuisances: Mapping[str, Nuisance] | None = None,
        *,
        instruments: Callable[[Row], Value] | None,
        covariates: str | None,
    ) -> GMMFit:
        """Two-step GMM, for a psi with spare equations.

        Args:
            psi: Its equations, such as the instruments times a residual.
            init: Starting values, as a dict.
            nuisances: As for `fit`. With one fold, their equations are moments too.
            instruments: Gives a row's instruments, with its covariates, so that the first step is
                2SLS. With None, it is as for `mest.gmm`.
            covariates: The key in `init` of any coefficients to partial out, or None.
        """
        if nuisances:
            check_names(nuisances, init, self._keys())
        return fit_gmm(self, psi, init, nuisances or {}, instruments, covariates)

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
        return estimating.uncentred(fit, {name: self.designs[key] for name, key in designs.items()})

    def resamples(self, reps: int, seed: int) -> Iterator[np.ndarray]:
        """Batches of bootstrap samples, at least `reps` in all, each a count for every row."""
        chunk = self._sample.dataset.in_memory("The bootstrap").chunk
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
        return estimating.in_resamples(self._sample, self._fitted, psi, theta, counts, of, columns)

    @property
    def correction(self) -> str:
        """The correction of its variances."""
        return self._variance.correction

    def with_correction(self, correction: str) -> Self:
        """The study with another correction."""
        dataset = self._sample.dataset
        return self._with(variance=choose_variance(dataset.table, dataset.sampling, correction))

    # The rows.

    @property
    def designs(self) -> Mapping[str, Design]:
        """The covariates' matrices by key, each with its `.names` and `.matrix_of(frame)`."""
        return self._sample.designs

    @property
    def n(self) -> float:
        """The number of rows used, counting frequency weights."""
        return self._sample.n

    @property
    def n_clusters(self) -> tuple[int, ...]:
        """The number of clusters in each way, and with two ways then in their intersection."""
        return self._sample.dataset.rows.cluster_counts

    @property
    def is_in_memory(self) -> bool:
        """Whether the rows are in memory, and not in files."""
        return self._sample.dataset.table.in_memory

    @property
    def has_sampling_weights(self) -> bool:
        """Whether `weights=` was given."""
        return self._sample.dataset.sampling.weights is not None

    def names(self, key: str) -> list[Any]:
        """The user's columns behind a key of a row, such as `"d"`; none if it has no role."""
        return self._sample.names(key)

    def name(self, key: str) -> str:
        """The same, for a sentence."""
        return self._sample.name(key)

    def is_binary(self, key: str) -> bool:
        """Whether an entry of the rows is only ever 0 or 1."""
        return self._sample.is_binary(key, self._fitted.predicted)

    def spread(self, key: str) -> Any:
        """The range of an entry of the rows, at least in a sample, as a yardstick for rounding."""

        def extremes(rows: Columns) -> np.ndarray:
            return np.array([np.fmax.reduce(s * rows[key], initial=-np.inf) for s in (1.0, -1.0)])

        ends = self.total(extremes, combine=np.maximum, enough=lambda ends: ends.sum(axis=0).all())
        return ends.sum(axis=0)

    def total(
        self,
        f: Callable[[Columns], Any],
        *,
        combine: Callable[[Any, Any], Any] = np.add,
        enough: Callable[[Any], Any] | None = None,
    ) -> Any:
        """Add up a summary of each batch of rows, in memory or over files and hosts.

        Args:
            f: Takes a batch as `Columns`. It must allow a batch of no rows.
            combine: How two batches' summaries make one.
            enough: If this holds of the total in the files' sample, they are not read again.
        """
        return self._sample.total(f, combine, enough, self._fitted.predicted)

    def with_columns(self, columns: Callable[[Columns], Mapping[str, Any]]) -> Self:
        """The study with more entries in each row, which `columns` makes from a batch.

        An entry that is made from predictions moves with them, so variances allow for it.
        """
        if not self.nuisances or is_mests(columns):
            return self._with(self._sample.with_columns(columns, self._fitted.predicted))
        return self._changed(lambda sample, fitted: with_users_columns(sample, fitted, columns))

    def with_design(
        self, key: str, covariates: Covariates, *, describe: bool = False, missing: str = "raise"
    ) -> Self:
        """The study with one more design, from any columns of the input.

        With `describe`, it is like the constructor's: uncentred, and with every level. With
        `missing="drop"`, rows that lack one of those columns are dropped with a warning.
        """
        return self._changed(
            lambda sample, _: with_design(sample, key, covariates, describe, missing)
        )

    def where(self, keep: Callable[[Columns], np.ndarray]) -> Self:
        """The study of the rows for which `keep` is true. Their predictions stay as they are."""
        sample, fitted = as_known(self._sample, self._fitted)
        kept = sample.dataset.where(lambda chunk: keep(sample.columns(chunk)))
        return self._with(sample.on(kept), fitted=fitted)

    def without_redundant(self, whole: Study, these_rows: str) -> Self:
        """Drop, with a warning, covariates that add nothing here though they do in the `whole`."""
        sample = self._sample
        return self._with(without_redundant(sample, f" in {these_rows}", sample.absorbs))

    @property
    def rows(self) -> Columns:
        """All the rows. Like the methods below, it needs them in memory and not in files."""
        chunk = self._sample.dataset.in_memory("Study.rows").chunk
        return self._sample.columns(chunk, self._fitted.predicted)

    @property
    def index(self) -> pd.Index:
        """The input's labels of the rows used."""
        self._sample.dataset.in_memory("Study.index")
        return self._sample.dataset.index

    def on_input(self, values: np.ndarray, otherwise: Any = np.nan) -> pd.Series:
        """A value for each row used as a Series on the whole input's index.

        A row whose frequency weight was shared among folds gets the mean, or the majority.
        """
        self._sample.dataset.in_memory("A result for each row")
        every = np.full(len(self._sample.dataset.input_index), otherwise)
        positions, values = self._sample.dataset.by_input_row(np.asarray(values))
        every[positions] = values
        return pd.Series(every, self._sample.dataset.input_index)

    def on_used(self, values: np.ndarray) -> pd.Series:
        """The same for only the input's rows that are used."""
        self._sample.dataset.in_memory("A result for each row")
        positions, values = self._sample.dataset.by_input_row(np.asarray(values))
        return pd.Series(values, self._sample.dataset.input_index[positions])

    def reweighted(self, factor: np.ndarray) -> Self:
        """The study with sampling weights times a factor, and without the rows where it is 0."""
        sample, fitted = as_known(self._sample, self._fitted)
        return self._with(sample.on(sample.dataset.reweighted(factor)), fitted=fitted)

    def without_clusters_of(self, name: Name) -> Self:
        """The study with independent rows, if that column is a way of clustering them."""
        if name not in self._sample.dataset.sampling.clusters:
            return self
        return self._with(replace(self._sample, dataset=self._sample.dataset.unclustered()))

    def repeated(self) -> Self:
        """The study with each row written out as many times as its frequency weight."""
        return self._with(self._sample.repeated())

    def column(self, name: Name, purpose: str = "Study.column") -> Column:
        """Any column of the input in the rows used: numbers as an array, labels as a Series."""
        return self._sample.dataset.batch([name], purpose)[name]

    def levels(self, name: Name) -> list[Any] | None:
        """A column's values in order, or None if it holds thousands of different numbers."""
        column = self.column(name)
        return distinct(column) if is_numeric(column) else levels_of(name, column)

    def as_number(self, name: Name, value: Any, option: str, *, length: bool = False) -> Any:
        """A date or time given as an `option`, in the days in which the column `name` is held.

        A number is returned as it is. With `length` it is a length of time, such as a bandwidth.
        """
        return dates.as_number(
            name, self._sample.dataset.table.example(name), value, option, length
        )

    def as_text(self, name: Name, value: float) -> str:
        """A value of a column as the user knows it, which for days may be a date."""
        return dates.as_text(self._sample.dataset.table.example(name), value)

    # Absorbed effects. Without `absorb=`, these change nothing.

    @property
    def absorbed(self) -> list[str]:
        """The names of the absorbed factors."""
        return self._sample.absorbed

    @property
    def rows_per_level(self) -> float:
        """The number of rows over that of the absorbed levels; infinite if there are none."""
        return absorbing.rows_per_level(self._sample)

    @property
    def restriction(self) -> str:
        """A sentence for the estimand if levels were dropped for want of overlap, or nothing."""
        return absorbing.restriction(self._sample)

    def absorbing(self, start: pd.Series) -> pd.Series:
        """Mark starting values that begin with an intercept, so that the effects are added to it.

        Each level then has that intercept's equation. `zeros()` is marked already.
        """
        return absorbing.marked(self._sample, start)

    def with_overlap(self) -> Self:
        """The study without the levels in which a binary instrument is constant, with a warning.

        Their propensity is 0 or 1. Fitting a nuisance for `"z"` does this itself.
        """
        return self._with(absorbing.with_overlap(self._sample))

    def within(self) -> Self:
        """The study with the effects regressed out of `"y"`, `"d"`, `"z"` and `"x"`.

        A linear model on it equals one with the effects (Frisch-Waugh-Lovell), and needs none.
        """
        return self._changed(lambda sample, _: absorbing.within(sample))

    def unadjusted(self) -> Self:
        """The same rows with nothing absorbed, as for a plain comparison of the arms."""
        return self._changed(lambda sample, _: absorbing.unadjusted(sample))

    # Folds.

    @property
    def is_cross_fitted(self) -> bool:
        """Whether there is more than one fold."""
        return self._folds.are_several

    def with_folds(self, count: int | None = None, seed: int | None = None) -> Self:
        """The study with a `"fold"` in each row, by default from its own `folds` and `seed`.

        Random folds keep clusters whole, and balance a binary instrument's arms. They share out a
        row's frequency weight, so the study may then have several rows for it.
        """
        folds = self._folds if count is None else replace(self._folds, given=count)
        return self._with(
            *splitting.drawn(self._sample, folds, folds.seed if seed is None else seed)
        )

    def splits(self, repeats: int) -> list[Self]:
        """The study with each of several random splits. `effect` takes a fit from each."""
        return [self._with(*one) for one in splitting.splits(self._sample, self._folds, repeats)]

    def with_seed(self, seed: int) -> Self:
        """The study with another seed for its learners, and for folds that are not yet drawn."""
        drawn_with = None if self._folds.drawn_with is None else seed
        return self._with(folds=replace(self._folds, seed=seed, drawn_with=drawn_with))

    def written_out(self) -> Self:
        """The study with each frequency weight in small pieces, which `inner_folds` can part."""
        return self._with(replace(self._sample, dataset=written_out(self._sample.dataset)))

    def inner_folds(self, positions: np.ndarray, count: int, seed: int) -> np.ndarray:
        """A fold for each of the rows at some positions, as for tuning inside a training fold."""
        return inner_folds(self._sample.dataset, positions, count, seed)

    # Nuisances.

    @property
    def nuisances(self) -> list[str]:
        """The names of the nuisances that have been fitted, whose predictions are in each row."""
        return list(self._fitted.models)

    @property
    def propensity(self) -> str | None:
        """The name of the nuisance that predicts a binary instrument, if there is one."""
        found = (k for k, m in self._fitted.models.items() if is_propensity(m))
        return next(found, None)

    @in_turn
    def predict(self, nuisances: Mapping[str, Nuisance]) -> Self:
        """The study with these nuisances' predictions in each row, to be treated as known.

        They are cross-fitted if there are several folds, and otherwise fitted to all rows.
        """
        check_names(nuisances, {}, self._keys())
        return self._with(*with_predictions(self._sample, self._folds, self._fitted, nuisances))

    def predictions(self) -> pd.DataFrame:
        """Each fitted nuisance's prediction on the input's index; NaN in rows that are not used."""
        self._sample.dataset.in_memory("Effect.predictions")
        columns = {name: self.on_input(self.rows[name]).to_numpy() for name in self.nuisances}
        return pd.DataFrame(columns, self._sample.dataset.input_index)

    def model(self, name: str) -> tuple[Regression, pd.Series | None]:
        """A GLM nuisance that was fitted to all rows, and its coefficients if it is no constant.

        Its `.predict(coefficients, row)` and `.score(coefficients, row)` can be used in a psi.
        """
        absorbing.refuse_absorbing(self._sample, "Study.model")
        if name not in self._fitted.models or self.is_cross_fitted:
            raise InputError(f"No nuisance {name!r} was fitted to all the rows, with folds=1.")
        model, coefficients = self._fitted.models[name], self._fitted.coefficients.get(name)
        if coefficients is not None and not self._sample.is_centred:
            own_units = self.designs[model.design].uncentring() @ coefficients.to_numpy()
            coefficients = pd.Series(own_units, coefficients.index)
        return model, coefficients

    def losses(self) -> pd.DataFrame:
        """Each nuisance's mean loss in the rows that it is for; held out, if cross-fitted."""
        return losses(self._sample, self._fitted, self.is_cross_fitted)

    def train(self, nuisance: Nuisance, positions: np.ndarray, seed: int) -> Predictor:
        """Fit a nuisance to the rows at some positions. Call the result on `features`.

        It has no absorbed effects, and no clip.
        """
        return trained_on(self._sample, self._fitted, nuisance, positions, seed)

    def features(self, design: str = "x") -> Features:
        """Every row's covariates as a learner takes them. `.take(positions)` gives some rows'."""
        return Features.of_rows(self._sample.dataset, design, self.designs[design])

    # Diagnostics.

    def require_full_rank(self) -> None:
        """Refuse collinear covariates. A fit that fails does so itself."""
        require_full_rank(self._sample.dataset, "x", self.designs["x"])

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

    def check_variance(self, target: Estimates, effective_rows: float = np.inf) -> None:
        """Warn if an interval hangs on few rows or clusters. `effect` does this itself.

        Where the design itself gives some rows most of the weight, as a kernel does,
        `effective_rows` is the number of equal rows that it amounts to.
        """
        for found in concentration(target):
            if found.way in self.names("r") and self._sample.has_few_clusters:
                continue  # the advice is not to cluster so at all
            warn_of_unequal_clusters(
                found, target.labels, self.correction, self._sample.has_few_clusters
            )
            warn_of_dominant_unit(found, target.labels, effective_rows)
        refits_effects = self._variance.leaves_out and not self.is_cross_fitted
        if "z" in self._keys() and not refits_effects:
            check_effects_above_clusters(
                self._sample.dataset, self.designs["x"], not self.is_cross_fitted
            )

    def check_overlap(self, remedy: str, *, inverse_weights: bool = True) -> None:
        """Warn of poor overlap in the fitted propensity. `effect` does this itself."""
        check_overlap(self, inverse_weights, remedy)
