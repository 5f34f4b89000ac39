"""Blocks of equations, and the stack that joins them."""

from __future__ import annotations

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.binding.functions import Psi, Schema
from mest.binding.layout import flatten
from mest.engine.model import in_float64
from mest.errors import InputError, suggestion
from mest.fitting.fit import Limit

Variable = str | Callable[[Any, Any], Any]
Variables = Variable | Sequence[Variable]
Equations = Callable[[Any, Any, Any], Any]  # (own parameters, the stack's theta, row)
ShapeOf = Callable[[Variable], tuple[int, ...]]


class Domain(NamedTuple):
    """The values that a column may take."""

    column: Variable
    allows: Callable[[np.ndarray], np.ndarray]
    description: str
    varies: bool = False  # whether it must also take more than one value


@dataclass(frozen=True, eq=False)
class Block:
    """Equations that know their own parameters. It is a psi, for which `init` is optional."""

    _equations: Equations
    _start: Callable[[ShapeOf], Any]
    _predict: Equations | None = None
    _pilot: Equations | None = None
    _subset: Variable | None = None
    _domains: tuple[Domain, ...] = ()
    _instruments: Callable[[Any], Any] | None = None
    _bounds: tuple[tuple[Equations, str, str], ...] = ()  # the parts of a `Limit`

    def __call__(self, theta: Any, row: Any) -> Any:
        """One row's equations."""
        return self._evaluate(theta, theta, row, False)

    def _evaluate(self, own: Any, theta: Any, row: Any, pilot: bool) -> Any:
        values = ((self._pilot if pilot else None) or self._equations)(own, theta, row)
        if self._subset is None:
            return values
        inside = read(self._subset, theta, row) != 0
        return jax.tree.map(lambda value: jnp.where(inside, value, 0.0), values)

    def _initial(self, schema: Schema) -> Any:
        return self._start(_shapes(schema, OrderedDict(), {}))

    def _limits(self, locate: Callable[[Any], Any] = lambda theta: (theta, theta)) -> list[Limit]:
        """`locate` gives this block's own parameters and its view of a whole theta."""

        def in_subset(is_broken: Equations, whole: Any, row: Any) -> Any:
            own, theta = locate(whole)
            inside = True if self._subset is None else read(self._subset, theta, row) != 0
            return 1.0 * (inside & is_broken(own, theta, row))

        return [Limit(functools.partial(in_subset, f), *words) for f, *words in self._bounds]

    def _pilot_psi(self) -> Psi | None:
        return self._pilot and (lambda theta, row: self._evaluate(theta, theta, row, True))

    def _check(self, columns: Mapping[Any, np.ndarray], whole: bool) -> None:
        for name, allows, description, varies in self._domains:
            if callable(name) or name not in columns:
                continue
            values = columns[name]
            if self._subset is not None and (varies or not allows(values).all()):
                values = values[self._inside(columns, len(values))]
            if not (valid := allows(values)).all():
                raise InputError(
                    f"Column {name!r} must be {description} for this model, but holds "
                    f"{values[~valid][0]:g}."
                )
            if whole and varies and len(np.unique(values)) == 1:
                raise InputError(
                    f"Column {name!r} is {values[0]:g} in every row, so one arm is empty."
                )

    @in_float64
    def _inside(self, columns: Mapping[Any, np.ndarray], size: int) -> np.ndarray:
        """The rows in the subset; none, if it cannot be told without the parameters."""
        subset: Any = self._subset
        try:
            return np.asarray(jax.vmap(lambda row: read(subset, None, row))(dict(columns))) != 0
        except (TypeError, KeyError, AttributeError, InputError):
            return np.zeros(size, bool)


class _Theta(OrderedDict[str, Any]):
    """A stack's parameters as a block sees them: those of the earlier blocks, and its own."""

    blocks: Mapping[str, Block]

    def __missing__(self, name: str) -> Any:
        raise InputError(f"No earlier block is named {name!r}. {suggestion(name, self)}")

    def predict(self, name: str, row: Any) -> Any:
        own, predict = self[name], self.blocks[name]._predict
        if predict is None:
            raise InputError(f"Block {name!r} makes no predictions.")
        return predict(own, self, row)


def _view(theta: Mapping[str, Any], blocks: Mapping[str, Block]) -> _Theta:
    view = _Theta(theta)
    view.blocks = blocks
    return view


def _shapes(schema: Schema, earlier: Mapping[str, Any], blocks: Mapping[str, Block]) -> ShapeOf:
    @in_float64
    def shape_of(variable: Variable) -> tuple[int, ...]:
        if not callable(variable):
            return tuple(schema.row(schema.shapes)[variable].shape)
        theta = {name: _on_device(start) for name, start in earlier.items()}
        shapes = schema.typed(schema.integers)

        def value(*row: Any) -> Any:
            return read(
                variable, _view(theta, blocks), schema.row(dict(zip(shapes, row, strict=True)))
            )

        return tuple(jax.eval_shape(value, *shapes.values()).shape)

    return shape_of


def _on_device(start: Any) -> Any:
    layout, flat = flatten(start)
    return layout.unflatten(jnp.asarray(flat))


@dataclass(frozen=True, eq=False)
class _Stack:
    blocks: Mapping[str, Block]

    def __call__(self, theta: Any, row: Any, pilot: bool = False) -> Any:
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

    def _limits(self) -> list[Limit]:
        def locate(name: str, theta: Any) -> Any:
            return theta[name], _view(theta, self.blocks)

        return [
            limit._replace(fault=f"In block {name!r}: {limit.fault}")
            for name, member in self.blocks.items()
            for limit in member._limits(functools.partial(locate, name))
        ]

    def _pilot_psi(self) -> Psi | None:
        needed = any(member._pilot for member in self.blocks.values())
        return (lambda theta, row: self(theta, row, True)) if needed else None

    def _check(self, columns: Mapping[Any, np.ndarray], whole: bool) -> None:
        for member in self.blocks.values():
            member._check(columns, whole)


def stack(**blocks: Block | tuple[Psi, Any]) -> Psi:
    """Join named blocks into one psi, whose theta is a dict with those names.

    A block is one from `mest.equations`, or a pair `(psi, init)`. Its functions receive the
    parameters of the earlier blocks and its own as `theta[name]`, and an earlier block's
    prediction as `theta.predict(name, row)`. The sandwich is joint, and `init` is optional.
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
    psi: Psi, init: Any, *, predict: Psi | None = None, subset: Variable | None = None
) -> Block:
    """Your own equations as a block.

    Args:
        psi: A function of the stack's theta and a row that returns this block's equations.
        init: This block's starting values.
        predict: A function of the same arguments, for later blocks to use.
        subset: A variable that is non-zero in the rows to which the block applies.
    """
    return Block(
        lambda _, theta, row: psi(theta, row),
        lambda _: init,
        predict and (lambda _, theta, row: predict(theta, row)),
        _subset=subset,
    )


def prediction(name: str, /, **columns: float) -> Variable:
    """An earlier block's prediction as a variable, with some columns set to fixed values.

    `prediction("outcome", treated=1)` is what block `outcome` predicts under treatment.
    """

    def predicted(theta: Any, row: Any) -> Any:
        if not isinstance(theta, _Theta):
            raise InputError(f"prediction({name!r}) works only inside mest.stack.")
        changed = _Watched(row, {k: jnp.full_like(row[k], v, float) for k, v in columns.items()})
        value = theta.predict(name, changed)
        for column in columns.keys() - changed.read:
            raise InputError(
                f"Block {name!r} does not read {column!r}, so setting it does nothing."
            )
        return value

    return predicted


class _Watched:
    """A row with some values replaced, which notes the columns that are read."""

    def __init__(self, row: Any, replaced: Mapping[str, Any]) -> None:
        self._row, self._replaced = row, replaced
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self._replaced[name] if name in self._replaced else self._row[name]


def read(variable: Variable, theta: Any, row: Any) -> Any:
    """A variable's value in one row."""
    return jnp.asarray(variable(theta, row) if callable(variable) else row[variable], float)


@dataclass(frozen=True)
class Regressors:
    """Variables side by side, as one row of a design matrix."""

    variables: tuple[Variable, ...]
    intercept: bool | None  # None: unless the first variable is itself a row of a design matrix

    @classmethod
    def of(cls, x: Variables, intercept: bool | None) -> Regressors:
        """Columns get an intercept, unless told otherwise."""
        if isinstance(x, Regressors):
            return x
        if isinstance(x, str) or callable(x):
            return cls((x,), intercept)
        return cls(tuple(x), intercept is not False)

    def plus(self, more: Variables) -> Regressors:
        """With more variables at the end."""
        return Regressors(self.variables + Regressors.of(more, False).variables, self.intercept)

    def explaining(self, y: Variable) -> Regressors:
        """Refuse the response as a covariate of itself."""
        if y in self.variables:
            raise InputError(f"{y!r} is given both as the response and as a covariate.")
        return self

    def has_intercept(self, theta: Any, row: Any) -> bool:
        """Whether a column of ones comes first."""
        return (
            not read(self.variables[0], theta, row).ndim
            if self.intercept is None
            else self.intercept
        )

    def __call__(self, theta: Any, row: Any) -> jax.Array:
        parts = [read(variable, theta, row).ravel() for variable in self.variables]
        return jnp.concatenate([jnp.ones(1)] * self.has_intercept(theta, row) + parts)

    def zeros(self, shape_of: ShapeOf) -> pd.Series:
        """Labelled starting coefficients."""
        added = not shape_of(self.variables[0]) if self.intercept is None else self.intercept
        names = ["Intercept"] * added
        for place, variable in enumerate(self.variables):
            name = getattr(variable, "__name__", "<lambda>") if callable(variable) else variable
            name = f"x{place}" if name == "<lambda>" or name in names else name
            shape = shape_of(variable)
            names += [f"{name}{i}" for i in range(int(np.prod(shape)))] if shape else [name]
        return pd.Series(0.0, index=names)
