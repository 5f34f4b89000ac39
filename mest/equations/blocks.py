"""Blocks of equations, and the stack that joins them."""

from __future__ import annotations

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Name, Psi, Row, Theta, Value
from mest.binding.layout import flatten
from mest.binding.per_level import PerLevel, Place, absorbed_key
from mest.binding.schema import Encoded, Schema, Term, TracedRow
from mest.data.grouping import Crossed
from mest.engine.model import in_float64
from mest.equations.variables import ChangedRow, Shapes, Variable, read
from mest.errors import InputError, suggestion, warn
from mest.fitting.self_starting import Limit, Part

OwnEquations = Callable[[Theta, Theta, Row], Equations]  # (own parameters, the stack's, a row)


class Domain(NamedTuple):
    """The values that a column may take."""

    column: Variable
    allows: Callable[[np.ndarray], np.ndarray]
    description: str
    varies: bool = False  # whether it must also take more than one value
    doubt: Callable[[np.ndarray], str | None] = lambda _: None  # a warning about the whole column


@dataclass(frozen=True, eq=False)
class Block:
    """Equations that know their own parameters. It is a psi, for which `init` is optional."""

    _equations: OwnEquations
    _start: Callable[[Shapes], Theta]
    _predict: OwnEquations | None = None
    _pilot: OwnEquations | None = None
    _subset: Variable | None = None
    _domains: tuple[Domain, ...] = ()
    _instruments: Callable[[Any], Any] | None = None
    _bounds: tuple[tuple[OwnEquations, str, str], ...] = ()  # the parts of a `Limit`
    _absorb: tuple[Crossed, ...] = ()
    _objective: OwnEquations | None = None  # of which the equations are the gradient
    _pieces: tuple[tuple[OwnEquations, Variable | None], ...] = ()  # if they have several subsets

    def __call__(self, theta: Theta, row: Row) -> Value:
        """One row's equations."""
        return self._evaluate(theta, theta, row, False)

    def predict(self, theta: Theta, row: Row) -> Value:
        """What it predicts for one row, from its own parameters."""
        if self._predict is None:
            raise InputError("This block makes no predictions.")
        return self._predict(theta, theta, row)

    def _evaluate(self, own: Theta, theta: Theta, row: Row, pilot: bool) -> Any:
        if any(absorbed_key(columns) not in row for columns in self._absorb):
            raise InputError(
                "A block with absorb= must be given to mest.fit, alone or in mest.stack. In a psi "
                "of your own, use mest.per_level."
            )
        values = ((self._pilot if pilot else None) or self._equations)(own, theta, row)
        compared = [s for _, s in self._pieces] or [domain.column for domain in self._domains]
        values = _spoilt_by_gaps(values, compared, theta, row)
        if self._subset is None:
            return values
        inside = read(self._subset, theta, row) != 0
        values = jax.tree.map(lambda value: jnp.where(inside, value, 0.0), values)
        return _spoilt_by_gaps(values, [self._subset], theta, row)

    def _initial(self, schema: Schema) -> Any:
        return self._start(_shapes(schema, OrderedDict(), {}))

    def _limits(self, locate: Callable[[Any], Any] = lambda theta: (theta, theta)) -> list[Limit]:
        """`locate` gives this block's own parameters and its view of a whole theta."""

        def in_subset(is_broken: OwnEquations, whole: Any, row: Row) -> Value:
            own, theta = locate(whole)
            inside = True if self._subset is None else read(self._subset, theta, row) != 0
            return 1.0 * (inside & is_broken(own, theta, row))

        return [Limit(functools.partial(in_subset, f), *words) for f, *words in self._bounds]

    def _absorbed(self, path: str = "") -> list[Place]:
        return [Place(path, columns, on_intercept=True) for columns in self._absorb]

    def _parts(self, locate: Callable[[Any], Any] = lambda theta: (theta, theta)) -> list[Part]:
        def in_whole(f: OwnEquations, whole: Theta, row: Row) -> Any:
            own, theta = locate(whole)
            return f(own, theta, row)

        def inside(subset: Variable, whole: Theta, row: Row) -> Value:
            return read(subset, locate(whole)[1], row)

        return [
            Part(
                functools.partial(in_whole, f),
                None if subset is None else functools.partial(inside, subset),
            )
            for f, subset in self._pieces or [(self._equations, self._subset)]
        ]

    def _objectives(
        self, locate: Callable[[Any], Any] = lambda theta: (theta, theta)
    ) -> dict[str, Psi]:
        def in_subset(whole: Theta, row: Row) -> Value:
            own, theta = locate(whole)
            value = self._objective(own, theta, row)  # type: ignore[misc]
            return (
                value
                if self._subset is None
                else jnp.where(read(self._subset, theta, row) != 0, value, 0.0)
            )

        return {} if self._objective is None else {"": in_subset}

    def _pilot_psi(self) -> Psi | None:
        return self._pilot and (lambda theta, row: self._evaluate(theta, theta, row, True))

    def _check(self, columns: Mapping[Name, np.ndarray], whole: bool) -> None:
        for name, allows, description, varies, doubt in self._domains:
            key = name if callable(name) or name in columns else Term(name, False)
            if key not in columns:
                continue
            values = columns[key]
            if self._subset is not None and (varies or not allows(values).all()):
                values = values[self._inside(columns, len(values))]
            values = values[~np.isnan(values)]  # which missing='keep' leaves to psi
            if not (valid := allows(values)).all():
                raise InputError(
                    f"Column {name!r} must be {description} for this model, but holds "
                    f"{values[~valid][0]:.10g}."
                )
            if whole and (said := doubt(values)):
                warn(f"Column {name!r} {said}")
            if whole and varies and len(np.unique(values)) == 1:
                raise InputError(
                    f"Column {name!r} is {values[0]:g} in every row, so one arm is empty."
                )

    @in_float64
    def _inside(self, columns: Mapping[Name, np.ndarray], size: int) -> np.ndarray:
        """The rows in the subset; none, if it cannot be told without the parameters."""
        subset: Any = self._subset
        try:
            return np.asarray(jax.vmap(lambda row: read(subset, None, row))(_as_rows(columns))) != 0
        except (TypeError, KeyError, AttributeError, InputError):
            return np.zeros(size, bool)


def has_gaps(row: Row) -> bool:
    """Whether a row's columns may hold NaN, as under `missing="keep"`."""
    return bool(getattr(getattr(row, "schema", None), "has_gaps", False))


def _spoilt_by_gaps(values: Any, compared: list[Any], theta: Theta, row: Row) -> Any:
    """NaN where a variable is missing, which comparing it with a number would hide."""
    if not has_gaps(row):
        return values
    gap = sum(0.0 * jnp.sum(read(v, theta, row)) for v in compared if v is not None)
    return jax.tree.map(lambda value: value + gap, values)


def _as_rows(columns: Mapping[Name, np.ndarray]) -> TracedRow:
    """Loaded columns, to be read as a block reads a row."""
    terms = {key: Encoded([], [], False) for key in columns if isinstance(key, Term)}
    return Schema({}, terms=terms).row(columns)


class _Theta(OrderedDict[str, Any]):
    """A stack's parameters as a block sees them: those of the earlier blocks, and its own."""

    blocks: Mapping[str, Block]

    def __missing__(self, name: str) -> Any:
        raise InputError(f"No earlier block is named {name!r}. {suggestion(name, self)}")

    def predict(self, name: str, row: Row) -> Value:
        own, predict = self[name], self.blocks[name]._predict
        if predict is None:
            raise InputError(f"Block {name!r} makes no predictions.")
        return predict(own, self, row)


def _view(theta: Mapping[str, Any], blocks: Mapping[str, Block]) -> _Theta:
    view = _Theta(theta)
    view.blocks = blocks
    return view


def with_own(theta: Theta, own: Theta) -> Theta:
    """What a block sees of theta, with other values for its own parameters."""
    if not isinstance(theta, _Theta):
        return own
    return _view({**theta, next(reversed(theta)): own}, theta.blocks)


def _shapes(schema: Schema, earlier: Mapping[str, Theta], blocks: Mapping[str, Block]) -> Shapes:
    return Shapes(schema, lambda: _view({k: _on_device(v) for k, v in earlier.items()}, blocks))


def _on_device(start: Any) -> Any:
    layout, flat = flatten(jax.tree.map(lambda v: v.start if isinstance(v, PerLevel) else v, start))
    return layout.unflatten(jnp.asarray(flat))


@dataclass(frozen=True, eq=False)
class _Stack:
    blocks: Mapping[str, Block]

    def __call__(self, theta: Theta, row: Row, pilot: bool = False) -> Any:
        if not isinstance(theta, Mapping) or set(theta) != set(self.blocks):
            raise InputError(f"init must be a dict with the keys {list(self.blocks)}, or None.")
        view, values = _view({}, self.blocks), {}
        for name, member in self.blocks.items():
            view[name] = theta[name]
            values[name] = member._evaluate(theta[name], view, row, pilot)
        return OrderedDict((name, values[name]) for name in theta)

    def _initial(self, schema: Schema) -> Any:
        starts: OrderedDict[str, Any] = OrderedDict()
        for name, member in self.blocks.items():
            starts[name] = member._start(_shapes(schema, dict(starts), self.blocks))
        return starts

    def _locator(self, name: str) -> Callable[[Theta], tuple[Theta, Theta]]:
        """What gives a block's own parameters, and its view of a whole theta, with its own last."""
        seen = list(self.blocks)[: list(self.blocks).index(name) + 1]
        return lambda theta: (theta[name], _view({k: theta[k] for k in seen}, self.blocks))

    def _limits(self) -> list[Limit]:
        return [
            limit._replace(fault=f"In block {name!r}: {limit.fault}")
            for name, member in self.blocks.items()
            for limit in member._limits(self._locator(name))
        ]

    def _absorbed(self) -> list[Place]:
        return [place for name, one in self.blocks.items() for place in one._absorbed(name)]

    def _parts(self) -> list[Part]:
        return [part for k, one in self.blocks.items() for part in one._parts(self._locator(k))]

    def _objectives(self) -> dict[str, Psi]:
        found = {k: one._objectives(self._locator(k)) for k, one in self.blocks.items()}
        return {name: own[""] for name, own in found.items() if own}

    def _pilot_psi(self) -> Psi | None:
        needed = any(member._pilot for member in self.blocks.values())
        return (lambda theta, row: self(theta, row, True)) if needed else None

    def _check(self, columns: Mapping[Name, np.ndarray], whole: bool) -> None:
        for member in self.blocks.values():
            member._check(columns, whole)


def stack(**blocks: Block | tuple[Psi, Any]) -> Psi:
    """Join named blocks into one psi, whose theta is a dict with those names.

    A block is one from `mest.equations`, or a pair `(psi, init)`. Its functions receive the
    parameters of the earlier blocks and its own as `theta[name]`, and an earlier block's
    prediction as `theta.predict(name, row)`. The sandwich is joint, and `init` is optional.

    Examples:
        >>> from mest import equations as eq
        >>> model = mest.stack(income=eq.mean("inc"), assets=eq.mean("nettfa"))
        >>> fit = mest.fit(model, mest.datasets.load("401k"))
    """
    members = {}
    for name, member in blocks.items():
        if isinstance(member, tuple) and len(member) == 2 and callable(member[0]):
            member = block(*member)
        if not isinstance(member, Block):
            raise InputError(f"Block {name!r} must come from mest.equations, or be (psi, init).")
        members[name] = member
    if not members:
        raise InputError("A stack needs at least one block, as in stack(mu=mean('y')).")
    return _Stack(members)


def block(
    psi: Psi, init: Theta, *, predict: Psi | None = None, subset: Variable | None = None
) -> Block:
    """Your own equations as a block.

    Args:
        psi: A function of the stack's theta and a row that returns this block's equations.
        init: This block's starting values.
        predict: A function of the same arguments, for later blocks to use.
        subset: A variable that is non-zero in the rows to which the block applies.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> older = eq.block(lambda theta, row: row["inc"] - theta["m"], 0.0, subset="I(age > 50)")
        >>> model = mest.stack(m=older)
        >>> fit = mest.fit(model, data)
    """
    return Block(
        lambda _, theta, row: psi(theta, row),
        lambda _: init,
        predict and (lambda _, theta, row: predict(theta, row)),
        _subset=subset,
    )


def prediction(name: str, /, **columns: Any) -> Variable:
    """An earlier block's prediction as a variable, with some columns set to fixed values.

    `prediction("outcome", treated=1)` is what block `outcome` predicts under treatment. A
    formula or a category is worked out anew with the values set.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> model = mest.stack(m=eq.glm("inc", ["age"]), at_40=eq.mean(eq.prediction("m", age=40)))
        >>> fit = mest.fit(model, data)
    """

    def predicted(theta: Theta, row: Row) -> Value:
        if not isinstance(theta, _Theta):
            raise InputError(f"prediction({name!r}) works only inside mest.stack.")
        changed = ChangedRow(row, columns)
        value = theta.predict(name, changed)
        for column in columns.keys() - changed.read:
            raise InputError(
                f"Block {name!r} does not read {column!r}, so setting it does nothing."
            )
        return value

    return predicted
