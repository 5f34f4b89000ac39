"""`per_level`, and how a psi that uses it is put in the form that the engine solves."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Name, Psi, Theta
from mest.binding.functions import Bound, Static, bind
from mest.binding.layout import Layout, join
from mest.binding.schema import Schema, TracedRow
from mest.data.grouping import Crossed, crossed, name_of
from mest.engine.absorb.model import FINITE, OWN
from mest.engine.solve.diagnosis import Names
from mest.errors import InputError
from mest.storage import Stored


@dataclass(frozen=True, eq=False)
class PerLevel(Stored):
    """Stands in theta for a parameter that has a value for each level. See `per_level`."""

    columns: Crossed
    start: np.ndarray

    def __repr__(self) -> str:
        return f"per_level({name_of(self.columns)!r})"

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            f"{self!r} has a value only in a psi that mest.fit solves. derive, tests and .cov "
            "cover the other parameters; gmm, solve, sandwich and verify do not take per_level."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = __pow__ = _refuse
    __truediv__ = __rtruediv__ = __matmul__ = __rmatmul__ = __getitem__ = __jax_array__ = _refuse
    mean = sum = std = var = min = max = _refuse


def per_level(column: Name | tuple[Name, ...], init: Any = 0.0) -> PerLevel:
    """A parameter with a value for each level of a column, for use in `mest.fit`'s `init`.

    psi gets its own row's value under the same name, and returns that value's equation under it
    too. `fit.estimate` has a Series by level there. Rows that are alone in a level are dropped.

    Args:
        column: A column of any labels, or a tuple of columns for their interaction.
        init: Every level's starting value. A short vector gives each level a vector.

    Examples:
        >>> def psi(theta, row):
        ...     residual = row["adverse"] - theta["slope"] * row["age"] - theta["hospital"]
        ...     return {"slope": row["age"] * residual, "hospital": residual}
        >>> init = {"slope": 0.0, "hospital": mest.per_level("hospital")}
        >>> fit = mest.fit(psi, mest.datasets.claims(3000, hospitals=20), init)
    """
    try:
        start = np.array(init, float)
    except (TypeError, ValueError):
        start = np.array(np.nan)
    if start.ndim > 1 or not start.size or not np.isfinite(start).all():
        raise InputError("per_level's init must be a finite number, or a short vector of them.")
    return PerLevel(crossed(column, "per_level"), start)


class Place(NamedTuple):
    """Where in theta a factor's effects go.

    They are either a leaf of their own, or are added to the intercept that begins a leaf. Each
    level then gets the intercept's equation, and the intercept becomes the average effect.
    """

    path: str
    columns: Crossed
    on_intercept: bool
    shape: tuple[int, ...] = ()
    start: tuple[float, ...] = (0.0,)
    penalty: float = 0.0  # a ridge on each effect, in rows


def share_key(columns: Crossed) -> str:
    """The key of each row's share of its level, over which a penalty is spread."""
    return f"<share of {name_of(columns)}>"


def absorbed_key(columns: Crossed) -> str:
    """A key that a row has only while this factor's effects are being added to an intercept."""
    return f"<absorbed {name_of(columns)}>"


def paths_in(tree: Any) -> list[tuple[str, Any]]:
    """A pytree's leaves, each with its name."""
    pairs = jax.tree.flatten_with_path(tree)[0]
    return [(jax.tree_util.keystr(path, simple=True, separator="."), leaf) for path, leaf in pairs]


def places_in(init: Theta) -> list[Place]:
    """The places of the `per_level` leaves."""
    return [
        Place(path, leaf.columns, False, leaf.start.shape, tuple(leaf.start.ravel().tolist()))
        for path, leaf in paths_in(init)
        if isinstance(leaf, PerLevel)
    ]


def slots_of(places: Sequence[Place]) -> list[Place]:
    """The place of each number that a row has."""
    return [place for place in places for _ in place.start]


def bind_levels(psi: Psi, layout: Layout, schema: Schema, places: Sequence[Place]) -> Bound:
    """Trace psi as a function of the other parameters, with the row's own effects as a column."""
    count = len(slots_of(places))
    shape = jax.ShapeDtypeStruct((count,), np.float64)
    schema = replace(schema, shapes=schema.shapes | {OWN: shape, FINITE: shape})
    wrapped: Psi = functools.partial(_with_levels, psi, tuple(places))
    if isinstance(psi, Static):
        wrapped = Static(_with_levels, (psi, tuple(places)))
    bound = bind(wrapped, layout, schema)
    if (q := len(bound.result) - count) != len(layout):
        raise InputError(
            f"Apart from those of the levels, psi returns {q} equations for {len(layout)} "
            "parameters. It must return one value for each element of init."
        )
    return bound


def shared_names(bound: Bound) -> Names:
    """Labels for the parameters and the equations that are not per level."""
    parameters = list(bound.layout.labels)
    equations = [label.removeprefix("psi.0").lstrip(".") for label in bound.result.labels]
    # An entry of a bare vector has no name but that of the parameter in its place.
    named = zip(equations, parameters, strict=False)
    return Names(parameters, [other if own.startswith("[") else own for own, other in named])


def _with_levels(psi: Psi, places: tuple[Place, ...], theta: Theta, row: TracedRow) -> Equations:
    """psi's equations for the other parameters, and then those for the row's own levels."""
    ends = np.cumsum([0, *(len(place.start) for place in places)]).tolist()
    own = [row[OWN][a:b].reshape(p.shape) for p, a, b in zip(places, ends, ends[1:], strict=False)]
    effects: dict[str, Any] = {}
    finite: dict[str, Any] = {}
    for place, value, start in zip(places, own, ends, strict=False):
        effects[place.path] = effects[place.path] + value if place.path in effects else value
        finite[place.path] = finite.get(place.path, 1.0) * row[FINITE][start]

    def filled(path: str, leaf: Any) -> jax.Array:
        if path not in effects:
            return leaf
        if isinstance(leaf, PerLevel):
            return effects[path]
        return leaf + np.eye(len(leaf))[0] * effects[path]

    seen = {key: value for key, value in row.items() if key not in (OWN, FINITE)}
    seen |= {absorbed_key(place.columns): 1.0 for place in places if place.on_intercept}
    theta = jax.tree.unflatten(jax.tree.structure(theta), [filled(*p) for p in paths_in(theta)])
    equations = psi(theta, row.schema.row(seen))
    named = paths_in(equations)
    shared, of_levels = [leaf for _, leaf in named], []
    for place, value in zip(places, own, strict=True):
        numbers = _equations_of(place, named)
        given = join([named[number][1] for number in numbers])
        if place.on_intercept:
            average = jnp.reshape(effects[place.path] * finite[place.path], 1)
            if not place.penalty:  # which would itself tell the intercept from the effects
                shared[numbers[0]] = jnp.concatenate([average, given[1:]])
            given = given[:1]
        else:
            for number in numbers:
                shared[number] = None
        if place.penalty:
            given = given - place.penalty * row[share_key(place.columns)] * value
        of_levels.append(given)
    return [jax.tree.unflatten(jax.tree.structure(equations), shared), of_levels]


def _equations_of(place: Place, named: Sequence[tuple[str, Any]]) -> list[int]:
    """Which leaves of psi's result are the equations for a place. They go by name alone."""
    path, paths = place.path, [path for path, _ in named]
    if place.on_intercept:
        found = [k for k, own in enumerate(paths) if own == path]
        found = found or [k for k, own in enumerate(paths) if own.endswith(f".{path}")]
        if len(found) == 1 and np.ndim(named[found[0]][1]) == 1:
            return found
    else:
        found = [k for k, own in enumerate(paths) if own == path or own.startswith(f"{path}.")]
        if sum(jnp.size(named[k][1]) for k in found) == len(place.start):
            return found
    wanted = "its equations" if place.on_intercept else f"{len(place.start)} value for its level"
    raise InputError(
        f"{path or 'theta'!r} has an effect for each level of {name_of(place.columns)!r}, so psi "
        f"must return {wanted} under that same name, as in a dict shaped like init."
    )
