"""A psi with its data, checked and ready for any of the solvers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from mest.aliases import Clusters, Data, PerRow, Psi, Theta
from mest.binding.functions import Bound, bind
from mest.binding.layout import flatten
from mest.binding.per_level import (
    Place,
    bind_levels,
    share_key,
    shared_names,
    slots_of,
)
from mest.binding.schema import Schema
from mest.data.dataset import Dataset, cannot_stream
from mest.data.grouping import name_of
from mest.data.level_counts import totals_by_level
from mest.data.sampling import Sampling
from mest.data.table import Batch, Table, as_table
from mest.engine.absorb.model import FINITE, OWN, LevelModel
from mest.engine.model import Model
from mest.engine.solve.acceptance import Root
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.maximum import Objective
from mest.engine.variance.meat import Variance
from mest.errors import (
    InputError,
    check_choice,
    check_count,
)
from mest.fitting.gaps import GapFiller, Need, rows_inside
from mest.fitting.self_starting import (
    Limit,
    Part,
    SelfStarting,
    Traced,
    at_level_starts,
    limits_of,
    objectives_of,
    traced,
)
from mest.fitting.terms import Reader


@dataclass(frozen=True, eq=False)
class Problem:
    """A psi bound to its rows, which is what `estimate` takes.

    Attributes:
        variance: None if only the root is wanted.
        places: Where its level effects go, if it has any.
        pilot: An easier psi, whose root is a good start.
        limits: What the parameters must respect, though psi has roots elsewhere too.
        objectives: Those of which parts of psi are the gradient, so that only a maximum will do.
        meat: What stands in for psi in B.
        near: The root of the same psi on similar rows, to start from.
        effects: Likewise for the level effects.
        keeps_gaps: Whether its columns may hold NaN, which psi is to mask.
        is_answer: Whether the fit goes to the user as it is, and so needs every warning.
        is_in_study: Whether a study has spoken already of its rows and its number of clusters.
    """

    bound: Bound
    dataset: Dataset
    start: np.ndarray
    variance: Variance | None = None
    places: Sequence[Place] = ()
    pilot: Bound | None = None
    limits: Sequence[tuple[Bound, Limit]] = ()
    objectives: Sequence[Objective] = ()
    meat: Bound | None = None
    near: Root | None = None
    effects: np.ndarray | None = None
    max_steps: int = 100
    keeps_gaps: bool = False
    is_answer: bool = False
    is_in_study: bool = False

    @classmethod
    def on(
        cls,
        dataset: Dataset,
        psi: Psi,
        init: Theta,
        variance: Variance | None = None,
        places: Sequence[Place] = (),
        keeps_gaps: bool = False,
    ) -> Problem:
        """Trace psi against rows that are already loaded."""
        for place in places:
            if place.columns not in dataset.sampling.absorbed:
                name = name_of(place.columns)
                raise InputError(f"To have effects for {name!r}, put it in absorb=.")
        if any(place.penalty for place in places):
            dataset = with_shares(dataset)
        (layout, start), schema = flatten(init), replace(_schema_of(dataset), has_gaps=keeps_gaps)
        bound = bind_levels(psi, layout, schema, places) if places else bind(psi, layout, schema)
        return cls(bound, dataset, start, variance, places, keeps_gaps=keeps_gaps)

    def with_meat(self, scores: Psi) -> Problem:
        """The problem with another function in place of psi in B."""
        return replace(self, meat=bind(scores, self.bound.layout, _schema_of(self.dataset)))

    def with_checks_of(self, psi: Psi, init: Theta, within: Callable[[Psi], Psi]) -> Problem:
        """The problem with the domains, limits and objectives of a block that is inside its psi."""
        if not isinstance(psi, SelfStarting):
            return self
        psi._check(self.dataset.preview.chunk.columns, whole=True)
        layout, schema = self.bound.layout, _schema_of(self.dataset)
        return replace(
            self,
            limits=limits_of(psi, layout, schema, within),
            objectives=objectives_of(psi, init, layout, schema, within),
        )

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
        max_steps: int = 100,
        caller: str,
    ) -> Problem:
        """Trace psi, and load the columns that it turns out to read. Only `fit` takes levels."""
        check_count("max_steps", max_steps)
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
            bound=parts.bound,
            dataset=dataset,
            start=start,
            variance=variance,
            pilot=parts.pilot,
            limits=parts.limits,
            places=parts.places,
            objectives=parts.objectives,
            max_steps=max_steps,
            keeps_gaps=missing == "keep",
            is_answer=True,
        )

    @functools.cached_property
    def levels(self) -> LevelModel:
        """Its psi with the factor of each slot, if it has level effects."""
        factors = {grouping.columns: grouping.factor for grouping in self.dataset.groupings}
        slots = tuple(factors[place.columns] for place in slots_of(self.places))
        return LevelModel(self.bound.model, slots)

    @property
    def typical_effects(self) -> np.ndarray:
        """The value from which each slot's effects start."""
        return np.array([value for place in self.places for value in place.start])

    def as_one_row_sees_it(self) -> tuple[Model, np.ndarray, Names]:
        """psi as a function of theta and the row's own effects, with their start and names."""
        if not self.places:
            return self.bound.model, self.start, self.bound.names
        names = shared_names(self.bound)
        own = [place.path or "theta" for place in slots_of(self.places)]
        every = Names([*names.parameters, *own], [*names.equations, *own])
        return self.levels.local, np.append(self.start, self.typical_effects), every


def _schema_of(dataset: Dataset) -> Schema:
    return Schema.of_arrays(dataset.preview.chunk.columns)


def with_shares(dataset: Dataset) -> Dataset:
    """The rows with each one's share of its level, over which a penalty on the level is spread."""
    if share_key(dataset.groupings[0].columns) in dataset.preview.chunk.columns:
        return dataset
    masses = totals_by_level(dataset, lambda chunk: [chunk.mass])
    one_row = dataset.rows.mass / dataset.rows.n
    shares = {
        share_key(g.columns): (g.factor.key, one_row / masses[g.factor][0].clip(1e-300))
        for g in dataset.groupings
    }
    return dataset.with_columns(
        lambda chunk: {k: share[chunk.columns[codes]] for k, (codes, share) in shares.items()}
    )


def _needs(parts: Sequence[Part], whole: Traced, schema: Schema, reader: Reader) -> list[Need]:
    """The columns that each part of a psi reads, and in which rows."""
    layout, start, needs = whole.bound.layout, flatten(whole.init)[1], []

    def inside(subset: Model, batch: Batch) -> np.ndarray:
        found = np.ones(len(batch), bool)
        known = np.flatnonzero(Sampling().usable(batch, list(reader.sources(subset.columns)))[0])
        found[known] = rows_inside(subset, start, reader.encode(subset.columns, batch.take(known)))
        return found

    for equations, subset in parts:
        columns = reader.sources(bind(at_level_starts(equations), layout, schema).model.columns)
        if subset is None:
            needs.append(Need(columns, None))
            continue
        model = bind(at_level_starts(subset), layout, schema).model
        is_fixed = model.columns and not model.program.traced.pattern.any()
        needs.append(Need(columns, functools.partial(inside, model) if is_fixed else None))
        needs.append(Need(reader.sources(model.columns), None))
    return needs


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
