"""A psi with its data, checked and ready for any of the solvers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, TypeVar, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Clusters, Data, Name, PerRow, Psi, Row, Theta
from mest.binding.functions import Bound, bind
from mest.binding.layout import Layout, Slot, describe, flatten
from mest.binding.per_level import PerLevel, Place, bind_levels, places_in
from mest.binding.schema import Schema
from mest.data.dataset import Dataset, cannot_stream
from mest.data.sampling import Sampling
from mest.data.table import Batch, Table, as_table
from mest.engine.absorb.model import FINITE, OWN
from mest.engine.model import Model
from mest.engine.passes.run import mean_value
from mest.engine.solve.guards import F, guarded
from mest.engine.solve.maximum import Objective
from mest.engine.solve.root import find_root
from mest.engine.stages import Stage
from mest.engine.variance.meat import Variance
from mest.errors import (
    ConvergenceError,
    InputError,
    check_choice,
    check_count,
    warn,
)
from mest.fitting.gaps import GapFiller, Need, require_masked, rows_inside
from mest.fitting.level_effects import Solved, climbed_without_levels, solve_levels, without_levels
from mest.fitting.terms import Reader
from mest.fitting.vetting import vetted
from mest.results.concentration import check_clusters_of_fit
from mest.results.fit import Fit

R = TypeVar("R", bound=Fit)


@runtime_checkable
class SelfStarting(Protocol):
    """A psi that knows its own parameters, as those of `mest.equations` do."""

    def __call__(self, theta: Theta, row: Row) -> Any: ...

    def _initial(self, schema: Schema) -> Any:
        """Starting values for these columns."""

    def _pilot_psi(self) -> Psi | None:
        """An easier psi whose root is a good start, if one is needed."""

    def _check(self, columns: Mapping[Name, np.ndarray], whole: bool) -> None:
        """Refuse data outside the model's domain. `whole` says that it is not just one batch."""

    def _absorbed(self) -> Sequence[Place]:
        """Where its blocks' absorbed effects go."""

    def _parts(self) -> Sequence[Part]:
        """Its equations, in parts that each apply to all rows or to a subset."""

    def _objectives(self) -> Mapping[str, Psi]:
        """By the name of their block, the objectives of which its equations are the gradients."""

    def _limits(self) -> Sequence[Limit]:
        """What its parameters must respect, though its equations have roots elsewhere too."""


class Part(NamedTuple):
    """Some equations, and a function that is non-zero in the rows to which they apply."""

    equations: Psi
    inside: Psi | None


class Limit(NamedTuple):
    """A bound of a model, such as that risks are at most 1."""

    is_broken: Psi  # by a theta, in a row
    fault: str  # with {rows} for the share of such rows
    remedy: str


@dataclass(frozen=True, eq=False)
class Problem:
    """A psi bound to data, ready for any of the engine's solvers."""

    bound: Bound
    dataset: Dataset
    start: np.ndarray
    variance: Variance
    pilot: Bound | None
    limits: Sequence[tuple[Bound, Limit]]
    places: Sequence[Place]
    objectives: Sequence[Objective]
    keeps_gaps: bool

    @classmethod
    def of(
        cls,
        psi: Psi,
        data: Data,
        init: Theta,
        *,
        cluster: Clusters,
        weights: PerRow,
        freq_weights: PerRow,
        correction: str,
        lags: int | None,
        missing: str,
        caller: str,
    ) -> Problem:
        """Trace psi, and load the columns that it turns out to read. Only `fit` takes levels."""
        check_choice("missing", missing, ["raise", "drop", "keep"])
        table = as_table(data)
        sampling = Sampling.resolve(table, cluster, weights, freq_weights)
        variance = choose_variance(table, sampling, correction, lags)
        reader = Reader(table, replace(sampling, is_serial=bool(lags)))
        schema = replace(Schema.of_table(table), has_gaps=missing == "keep")
        trace = functools.partial(traced, psi, init)
        try:
            parts = reader.tracing(schema, trace)
        except InputError:  # init may suit the levels that are left once rows have been dropped
            if not (reader.terms and isinstance(psi, SelfStarting)):
                raise
            parts = reader.tracing(schema, functools.partial(traced, psi, None))
        if parts.places and caller != "fit":
            raise InputError(f"mest.{caller} cannot take per_level or absorb=. Use mest.fit.")
        reader.absorb([place.columns for place in parts.places])
        keys = [key for key in parts.bound.model.columns if key not in (OWN, FINITE)]
        check = psi._check if isinstance(psi, SelfStarting) else None
        labels = {str(label).rstrip("]").split("[")[-1] for label in parts.bound.layout.labels}
        fill = None
        if isinstance(psi, SelfStarting) and any(part.inside for part in psi._parts()):
            known = schema.with_terms(reader.terms)
            fill = GapFiller(table, functools.partial(_needs, psi._parts(), parts, known, reader))
        dataset = reader.load(
            keys,
            missing,
            check=check and functools.partial(check, whole=False),
            with_coefficients=[key for key in keys if key in labels],
            fill=fill,
        )
        if lags and (dataset.dropped or dataset.left_out):
            raise InputError(
                "lags= takes neighbouring rows to be neighbours in time, so rows cannot be dropped "
                "for missing values or as singletons. Fill them, or drop them yourself if the gaps "
                "do not matter."
            )
        if reader.terms:  # whose levels and knots are now those of the rows used
            parts = reader.tracing(schema, trace)
        if check is not None:
            check(dataset.preview.chunk.columns, whole=True)
        start = flatten(parts.init)[1]
        return cls(
            bound=vetted(parts.bound, dataset, start, parts.places),
            dataset=dataset,
            start=start,
            variance=variance,
            pilot=parts.pilot,
            limits=parts.limits,
            places=parts.places,
            objectives=parts.objectives,
            keeps_gaps=missing == "keep",
        )

    def solved(self, solve: Callable[[], F]) -> F:
        """Run a solver, and say if what it finds, or fails to find, is outside the model."""
        rows = self.dataset.rows
        try:
            found = guarded(self.bound.model, rows, self.start, self.bound.names, solve)
        except ConvergenceError as error:
            if self.keeps_gaps:
                require_masked(self.bound.model, self.dataset, self.start)
            if not self.limits:
                raise
            remedies = " ".join(dict.fromkeys(limit.remedy for _, limit in self.limits))
            cause = "The best fit may also lie on the edge of what the model allows."
            raise ConvergenceError(f"{error} {cause} {remedies}") from error
        self._check_limits(found.theta)
        return found

    def answer(self, fit: R) -> R:
        """A fit as the answer to a user's call, after any warnings about its variance."""
        check_clusters_of_fit(fit, self.variance.correction)
        return fit._finished()

    def solved_with_levels(self, max_steps: int) -> Solved:
        """The root of a psi that has level effects."""
        dataset, theta, alpha = self.dataset, self.start, None
        if self.pilot is not None:
            pilot = solve_levels(self.pilot, self.places, dataset, theta, None, max_steps)
            dataset, theta = pilot.dataset, pilot.root.theta
            alpha = np.where(pilot.root.runaway == 0, pilot.root.alpha, 0.0)
        for objective in self.objectives:
            theta = climbed_without_levels(objective, dataset.rows, theta, max_steps)
        try:
            solved = solve_levels(self.bound, self.places, dataset, theta, alpha, max_steps)
        except ConvergenceError:
            if self.keeps_gaps:
                require_masked(without_levels(self.bound, self.places), dataset, theta)
            raise
        for objective in self.objectives:
            solved.require_maximum(objective.part)
        self._check_limits(solved.root.theta)
        solved.warn_of_rows_lost_to_others()
        return solved

    def _check_limits(self, theta: np.ndarray) -> None:
        for broken, limit in self.limits:
            if share := mean_value(broken.model, self.dataset.rows, theta)[0]:
                fault = limit.fault.replace("{rows}", f"{share:.2%} of rows")
                warn(f"{fault}, so the estimates are not valid. {limit.remedy}")

    def piloted(self, max_steps: int) -> np.ndarray:
        """The starting values, improved by the pilot if there is one to solve."""
        if self.pilot is None or len(self.pilot.result) != len(self.start):
            return self.start
        model, names = self.pilot.model, self.pilot.names
        return find_root(
            model, self.dataset.rows, self.start, names, None, max_steps, self.objectives
        ).theta


class Traced(NamedTuple):
    """A psi and its companions, traced against some columns."""

    init: Theta
    bound: Bound
    pilot: Bound | None
    limits: list[tuple[Bound, Limit]]
    places: list[Place]
    objectives: list[Objective]


def traced(psi: Psi, init: Theta, schema: Schema) -> Traced:
    """Trace a psi. Without `init`, a ready block gives its own starting values and its pilot."""
    if not callable(psi):
        raise InputError("psi must be a function of (theta, row); the data comes second.")
    pilot, limits = None, psi._limits() if isinstance(psi, SelfStarting) else ()
    if init is None:
        if not isinstance(psi, SelfStarting):
            raise InputError("init is needed: starting values that give theta its shape.")
        init, pilot = psi._initial(schema), psi._pilot_psi()
    elif isinstance(psi, SelfStarting):
        init = _by_label(init, psi, schema)
    layout = describe(init)[0]
    places = places_in(init) + list(psi._absorbed() if isinstance(psi, SelfStarting) else ())
    if places and not len(layout):
        raise InputError("init needs some parameter that is not per_level, to give a variance for.")
    if not len(layout):
        raise InputError("init holds no numbers. Give a number, an array, or a dict of them.")

    def bound_with_levels(f: Psi) -> Bound:
        return bind_levels(f, layout, schema, places) if places else bind(f, layout, schema)

    bound = bound_with_levels(psi)
    if not bound.model.columns:
        raise InputError("psi reads no column of the data, so it has no sampling variance.")
    return Traced(
        init=init,
        bound=bound,
        pilot=pilot and bound_with_levels(pilot),
        places=places,
        objectives=[
            Objective(bind(_at_level_starts(f), layout, schema).model, _part_of(layout, name))
            for name, f in (psi._objectives() if isinstance(psi, SelfStarting) else {}).items()
        ],
        limits=[(bind(limit.is_broken, layout, schema), limit) for limit in limits],
    )


def _at_level_starts(f: Psi) -> Psi:
    """The function with each `per_level` parameter held at its starting value."""

    def held(leaf: Any) -> Any:
        return jnp.asarray(leaf.start) if isinstance(leaf, PerLevel) else leaf

    return lambda theta, row: f(jax.tree.map(held, theta), row)


def _part_of(layout: Layout, block: str) -> Stage:
    """A block's parameters, and its equations, which lie in the same places."""
    leaves = jax.tree.leaves(layout.template[block] if block else layout.template)
    places = np.r_[(*(leaf.span for leaf in leaves if isinstance(leaf, Slot)), np.zeros(0, int))]
    return Stage(places, places)


def _needs(parts: Sequence[Part], whole: Traced, schema: Schema, reader: Reader) -> list[Need]:
    """The columns that each part of a psi reads, and in which rows."""
    layout, start, needs = whole.bound.layout, flatten(whole.init)[1], []

    def inside(subset: Model, batch: Batch) -> np.ndarray:
        found = np.ones(len(batch), bool)
        known = np.flatnonzero(Sampling().usable(batch, list(reader.sources(subset.columns)))[0])
        found[known] = rows_inside(subset, start, reader.encode(subset.columns, batch.take(known)))
        return found

    for equations, subset in parts:
        columns = reader.sources(bind(_at_level_starts(equations), layout, schema).model.columns)
        if subset is None:
            needs.append(Need(columns, None))
            continue
        model = bind(_at_level_starts(subset), layout, schema).model
        is_fixed = model.columns and not model.program.traced.pattern.any()
        needs.append(Need(columns, functools.partial(inside, model) if is_fixed else None))
        needs.append(Need(reader.sources(model.columns), None))
    return needs


def _by_label(init: Theta, psi: SelfStarting, schema: Schema) -> Theta:
    """Put each Series that has a block's own labels in the block's order."""
    if not any(isinstance(leaf, pd.Series) for leaf in jax.tree.leaves(init)):
        return init

    def ordered(given: Theta, own: Theta) -> Theta:
        if isinstance(given, dict) and isinstance(own, Mapping):
            return type(given)({k: ordered(value, own.get(k)) for k, value in given.items()})
        if not (isinstance(given, pd.Series) and isinstance(own, pd.Series)):
            return given
        # statsmodels writes a level as "region[T.west]", and mest as "region[west]".
        mine, theirs = (s.index.astype(str).str.replace("[T.", "[") for s in (own, given))
        alike = mine.is_unique and sorted(mine) == sorted(theirs)
        return given.iloc[theirs.get_indexer(mine)] if alike else given

    return ordered(init, psi._initial(schema))


def choose_variance(
    table: Table, sampling: Sampling, correction: str, lags: int | None = None
) -> Variance:
    """Check that the options go together."""
    check_choice("correction", correction, ["hc0", "hc1", "hc3", "jackknife"])
    variance = Variance(correction, lags)
    if variance.leaves_out and not table.in_memory:
        raise cannot_stream(f"correction={correction!r}")
    if lags is not None:
        check_count("lags", lags, 0)
        if sampling.clusters or sampling.counts is not None or variance.leaves_out:
            raise InputError(
                "lags= cannot be combined with cluster, freq_weights, 'hc3' or 'jackknife'."
            )
        if not table.in_memory and jax.process_count() > 1:
            raise InputError("lags= needs the rows in time order, so it cannot span hosts.")
    return variance
