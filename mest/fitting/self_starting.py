"""A psi that knows its own parameters, as those of `mest.equations` do, and what comes with it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Name, Psi, Row, Theta
from mest.binding.functions import Bound, bind
from mest.binding.layout import Layout, Slot, describe
from mest.binding.per_level import PerLevel, Place, bind_levels, places_in
from mest.binding.schema import Schema
from mest.engine.solve.maximum import Objective
from mest.engine.stages import Stage
from mest.errors import InputError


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
    pilot = None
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
        objectives=objectives_of(psi, init, layout, schema),
        limits=limits_of(psi, layout, schema),
    )


def objectives_of(
    psi: Psi,
    init: Theta,
    layout: Layout,
    schema: Schema,
    within: Callable[[Psi], Psi] | None = None,
) -> list[Objective]:
    """The objectives of which a block's equations are the gradients.

    `within` makes a function of a whole stack's theta and row from one of psi's own.
    """
    found = []
    for name, f in (psi._objectives() if isinstance(psi, SelfStarting) else {}).items():
        slots = layout.template
        if name or isinstance(init, dict):
            slots = slots[name] if name else [slots[key] for key in slots if key in init]
        value = at_level_starts(within(f) if within else f)
        found.append(Objective(bind(value, layout, schema).model, _part_of(slots)))
    return found


def limits_of(
    psi: Psi, layout: Layout, schema: Schema, within: Callable[[Psi], Psi] | None = None
) -> list[tuple[Bound, Limit]]:
    """The bounds of a block's model, each with the function that says where it is broken."""
    if not isinstance(psi, SelfStarting):
        return []
    return [
        (bind(within(limit.is_broken) if within else limit.is_broken, layout, schema), limit)
        for limit in psi._limits()
    ]


def at_level_starts(f: Psi) -> Psi:
    """The function with each `per_level` parameter held at its starting value."""

    def held(leaf: Any) -> jax.Array:
        return jnp.asarray(leaf.start) if isinstance(leaf, PerLevel) else leaf

    return lambda theta, row: f(jax.tree.map(held, theta), row)


def _part_of(slots: Any) -> Stage:
    """A block's parameters, and its equations, which lie in the same places."""
    leaves = jax.tree.leaves(slots)
    places = np.r_[(*(leaf.span for leaf in leaves if isinstance(leaf, Slot)), np.zeros(0, int))]
    return Stage(places, places)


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
