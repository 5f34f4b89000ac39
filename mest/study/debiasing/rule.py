"""The corrections, one for each nuisance from the last to the first."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Psi, Row, Theta, Value
from mest.binding.functions import Bound, bind
from mest.binding.layout import Layout, describe, flatten, join
from mest.binding.schema import Schema
from mest.errors import InputError, listing
from mest.study.debiasing.chances import Factor, Models, holds
from mest.study.fitted import PILOT, Fitted, Pilot
from mest.study.nuisances import Nuisance, Positive, conditions_of, response_of
from mest.study.row_functions import OfRow, RowFunction, changed, only_where, schema_with
from mest.study.sample import Sample
from mest.study.wanted import prepared

Vector = Callable[[Theta, Row], jax.Array]  # with an entry for each equation

_MOVE = "<a move of the prediction>"


@dataclass(frozen=True, eq=False)
class Correction:
    """One nuisance's term, alpha 1{S} w (V - m).

    Attributes:
        residual: 1{S} w (V - m).
        numerator: E[d psi / d m | x].
        chances: The factors of P(S | x).
        mean_weight: The name of the model of E[w | x, S], if one is needed.
        how: How the numerator was found, in words.
        is_exact: Whether that took no regression of the derivative.
    """

    name: str
    residual: RowFunction
    numerator: Vector
    chances: Sequence[Factor]
    mean_weight: str | None
    how: str
    is_exact: bool

    def alpha(self, theta: Theta, row: Row) -> jax.Array:
        """E[d psi / d m | x] / (P(S | x) E[w | x, S])."""
        chance = math.prod(factor.as_divisor(row) for factor in self.chances)
        weight = 1.0 if self.mean_weight is None else row[self.mean_weight]
        return self.numerator(theta, row) / (chance * weight)

    def term(self, theta: Theta, row: Row) -> jax.Array:
        """What it adds to psi."""
        return self.alpha(theta, row) * self.residual.f(row)


@dataclass(frozen=True, eq=False)
class Derivation:
    """An identifying psi with its corrections.

    Attributes:
        nuisances: The user's, and then those that the corrections need.
        corrections: In the order in which they were made. A nuisance that needs none has none.
        needs_pilot: Whether a derivative that is regressed depends on theta.
    """

    plug_in: Psi
    init: Theta
    nuisances: Mapping[str, Nuisance]
    corrections: Sequence[Correction]
    needs_pilot: bool

    @property
    def psi(self) -> Psi:
        """The orthogonal score."""
        return functools.partial(_corrected, self.plug_in, tuple(self.corrections))

    @property
    def pilot(self) -> Pilot | None:
        """What gives theta to those regressions."""
        return Pilot(self.plug_in, self.init) if self.needs_pilot else None


def _corrected(psi: Psi, corrections: Sequence[Correction], theta: Theta, row: Row) -> Equations:
    layout, leaves = describe(psi(theta, row))
    return layout.unflatten(join(leaves) + sum(one.term(theta, row) for one in corrections))


def moved_score(
    psi: Psi, later: Sequence[Correction], name: str, theta: Theta, row: Row, move: Value
) -> jax.Array:
    """psi as corrected so far, with one prediction moved and the alphas held fixed."""
    moved = changed(row, {name: row[name] + move})
    terms = (
        one.alpha(theta, row) * one.residual.f(moved) for one in later if name in one.residual.reads
    )
    return jnp.asarray(join(describe(psi(theta, moved))[1]) + sum(terms))


def _derivative(
    psi: Psi, later: Sequence[Correction], name: str, theta: Theta, row: Row
) -> jax.Array:
    along = functools.partial(moved_score, psi, later, name, theta, row)
    return jnp.asarray(jax.jvp(along, (jnp.zeros(()),), (jnp.ones(()),))[1])


def derive(
    sample: Sample,
    fitted: Fitted,
    psi: Psi,
    init: Theta,
    nuisances: Mapping[str, Nuisance],
    learner: Any,
) -> tuple[Sample, Derivation]:
    """Find the corrections. The sample is without any levels in which they cannot be fitted."""
    sample, wanted = prepared(sample, fitted, nuisances)
    taken = {*sample.stored, *fitted.models, *nuisances, *init}
    deriving = _Deriving(Models(sample, nuisances, wanted, learner, taken), fitted, psi, init)
    plug_in = deriving.traced(psi)
    plug_in.check_square()
    _refuse_earlier(
        sample, fitted, set(plug_in.model.columns).union(*(w.reads for w in wanted.values()))
    )
    for name in reversed(list(nuisances)):
        deriving.correct(name, plug_in.names.equations)
    every = {**nuisances, **deriving.models.added}
    return sample, Derivation(psi, init, every, deriving.corrections, deriving.needs_pilot)


def _refuse_earlier(sample: Sample, fitted: Fitted, reads: set[str]) -> None:
    sources = {source for key in reads for source in sample.made_from.get(key, [key])}
    if earlier := [name for name in fitted.models if name in sources]:
        raise InputError(
            f"debias cannot correct for {listing(earlier)}, which the study had fitted already. "
            "Give every nuisance to one call of fit, on a study that has none."
        )


class _Deriving:
    """The corrections so far."""

    def __init__(self, models: Models, fitted: Fitted, psi: Psi, init: Theta) -> None:
        self.models, self.psi, self.earlier = models, psi, list(fitted.models)
        self.layout: Layout = flatten(init)[0]
        self.init, self.needs_pilot = init, False
        self.corrections: list[Correction] = []

    @property
    def schema(self) -> Schema:
        names = [*self.earlier, *self.models.given, *self.models.added, _MOVE]
        return schema_with(self.models.sample, dict.fromkeys(names, ()))

    def traced(self, f: Psi) -> Bound:
        return bind(f, self.layout, self.schema)

    def correct(self, name: str, equations: Sequence[str]) -> None:
        """Add one nuisance's correction, if psi as corrected so far depends on it."""
        nuisance, later = self.models.given[name], tuple(self.corrections)
        if not (is_involved := self._involved(name, later, equations)).any():
            return
        derivative = functools.partial(_derivative, self.psi, later, name)
        numerator, ways = self._given_covariates(derivative, is_involved, name, equations)
        event, design = conditions_of(nuisance), nuisance.design
        weight, mean_weight = self._weight(name, nuisance)
        response = response_of(nuisance)

        def residual(row: Row) -> Value:
            return jnp.squeeze(weight(row)) * (jnp.squeeze(response(row)) - row[name])

        masked = only_where(functools.partial(holds, event), residual, f"The response of {name!r}")
        self.corrections.append(
            Correction(
                name=name,
                residual=RowFunction.of(masked, self.schema),
                numerator=numerator,
                chances=self.models.chance_of(event, design),
                mean_weight=mean_weight,
                how="; ".join(dict.fromkeys(ways)),
                is_exact="regressed" not in ways,
            )
        )

    def _involved(
        self, name: str, later: Sequence[Correction], equations: Sequence[str]
    ) -> np.ndarray:
        """The equations that have a derivative in a prediction."""
        model = self.traced(
            lambda t, row: moved_score(self.psi, later, name, t, row, row[_MOVE])
        ).model
        if _MOVE not in model.columns:
            return np.zeros(len(equations), bool)
        traced, place = model.program.traced, list(model.columns).index(_MOVE)
        is_read = traced.pattern_in(place, "live values").any(axis=1)
        has_derivative = traced.pattern_in(place, "derivatives").any(axis=1)
        if (in_steps := is_read & ~has_derivative).any():
            raise InputError(
                f"Equation {listing(np.array(equations)[in_steps].tolist())} reads the nuisance "
                f"{name!r} only through a comparison or rounding, so it has no derivative from "
                "which to find a correction. Smooth the step, as with jax.nn.sigmoid; or to take "
                "it as fixed, put the prediction in jax.lax.stop_gradient."
            )
        return np.asarray(has_derivative)

    def _given_covariates(
        self, derivative: Vector, is_involved: np.ndarray, name: str, equations: Sequence[str]
    ) -> tuple[Vector, list[str]]:
        """E[derivative | x], and the way in which each equation's was found."""
        models, design = self.models, self.models.given[name].design
        model, sample = self.traced(derivative).model, self.models.sample
        traced = model.program.traced
        beyond = {
            key: np.asarray(traced.pattern_in(place).any(axis=1))
            for place, key in enumerate(model.columns)
            if not models.is_function_of(key, design)
        }
        averaged: dict[str, Factor] = {}
        sources: dict[int, str | None] = {}  # by equation: a 0/1 entry, a regression or nothing
        ways = []
        for j in np.flatnonzero(is_involved).tolist():
            unknown = [key for key, is_read in beyond.items() if is_read[j]]
            if not unknown:
                sources[j] = None
                ways.append("exact")
            elif len(unknown) == 1 and _is_coin(sample, key := unknown[0]):
                (averaged[key],) = models.chance_of({key: 1.0}, design)
                sources[j] = key
                ways.append(f"averaged over {key} by {averaged[key]}")
            else:
                at_pilot = bool(traced.pattern[j].any())
                self.needs_pilot |= at_pilot
                response = functools.partial(self._at_pilot, derivative, j, at_pilot)
                sources[j] = models.add(f"d {equations[j]} / d {name}", response, {}, design)
                ways.append("regressed")
        return functools.partial(_numerator, derivative, sources, averaged, len(equations)), ways

    def _at_pilot(self, derivative: Vector, j: int, reads_theta: bool, row: Row) -> Value:
        flat = row[PILOT] if reads_theta else jnp.asarray(flatten(self.init)[1])
        return derivative(self.layout.unflatten(flat), row)[j]

    def _weight(self, name: str, nuisance: Nuisance) -> tuple[OfRow, str | None]:
        """w and the model of its mean. One that is a function of x alone cancels."""
        if nuisance.weight is not None:
            reads = RowFunction.of(nuisance.weight, self.schema).reads - set(
                conditions_of(nuisance)
            )
            if not all(self.models.is_function_of(key, nuisance.design) for key in reads):
                parts = nuisance.weight, conditions_of(nuisance), nuisance.design
                return nuisance.weight, self.models.add(f"mean weight of {name}", *parts, Positive)
        return lambda row: 1.0, None


def _is_coin(sample: Sample, key: str) -> bool:
    """Whether an entry takes both the values 0 and 1, and no other."""
    if key not in sample.stored or sample.stored[key].ndim > 1 or key in sample.gaps:
        return False
    counts = sample.total(lambda r: np.array([(r[key] == v).sum() for v in (0, 1)]), enough=np.all)
    return sample.is_binary(key) and bool(counts.all())


def _numerator(
    derivative: Vector,
    sources: Mapping[int, str | None],
    averaged: Mapping[str, Factor],
    size: int,
    theta: Theta,
    row: Row,
) -> jax.Array:
    """Each equation's E[derivative | x]: itself, an average over a 0/1 entry, or a regression."""

    @functools.cache
    def vector(source: str | None) -> jax.Array:
        if source is None:
            return derivative(theta, row)
        if source not in averaged:
            return jnp.full(size, row[source])
        if_1, if_0 = (
            derivative(theta, changed(row, {source: jnp.full((), v)})) for v in (1.0, 0.0)
        )
        chance = averaged[source].of(row)
        return jnp.asarray(chance * if_1 + (1 - chance) * if_0)

    return jnp.stack(
        [vector(sources[j])[j] if j in sources else jnp.zeros(()) for j in range(size)]
    )
