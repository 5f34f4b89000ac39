"""What a block reads from a row: a column, a formula, or a function of the parameters and row."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Name, Row, Theta, Value
from mest.binding.schema import Encoded, Schema, Term, changed_by_hand
from mest.data.columns import told_apart
from mest.engine.model import in_float64
from mest.errors import InputError

Variable = str | Callable[[Theta, Row], Value]
Variables = Variable | Sequence[Variable]


def is_term(variable: Variable, row: Row) -> bool:
    """Whether a variable is a formula or a column of labels, and not a numeric column."""
    return isinstance(variable, str) and variable not in row


def term_in(row: Row, term: Term) -> tuple[Value, Encoded]:
    """A term's values in a row, and what they are."""
    if not hasattr(row, "term"):
        raise changed_by_hand(term)
    return row.term(term)


def read(variable: Variable, theta: Theta, row: Row, is_covariate: bool = False) -> Value:
    """A variable's value in one row. A covariate's labels become indicators."""
    if callable(variable):
        return jnp.asarray(variable(theta, row), float)
    if not is_term(variable, row):
        return jnp.asarray(row[variable], float)
    values = term_in(row, Term(variable, is_covariate))[0]
    return values[0] if len(values) == 1 and not is_covariate else values


class ChangedRow(Mapping[Any, Any]):
    """A row with some columns set to fixed values, which notes the columns that are read."""

    def __init__(self, row: Row, settings: Mapping[str, Any]) -> None:
        self._row, self._settings = row, settings
        self.read: set[Name] = set()

    def __getitem__(self, name: str) -> Value:
        self.read.add(name)
        value = self._row[name]
        return (
            jnp.full_like(value, self._settings[name], float) if name in self._settings else value
        )

    def __contains__(self, name: object) -> bool:
        return name in self._row

    def __iter__(self) -> Iterator[Any]:
        return iter(self._row)

    def __len__(self) -> int:
        return len(self._row)

    def term(self, term: Term) -> tuple[Value, Encoded]:
        """A term's values with the settings in place."""
        sources = term_in(self._row, term)[1].sources
        self.read.update(sources)
        own = {name: value for name, value in self._settings.items() if name in sources}
        settings = tuple(sorted((own | dict(term.settings)).items()))
        return term_in(self._row, term._replace(settings=settings))


@dataclass(frozen=True)
class Shapes:
    """Tells a block how large its variables are, so that it can make starting values."""

    schema: Schema
    earlier: Callable[[], Theta]  # the earlier blocks' starting values

    @property
    def row(self) -> Row:
        """A row of shapes."""
        return self.schema.row(self.schema.shapes)

    @in_float64
    def __call__(self, variable: Variable) -> tuple[int, ...]:
        """A variable's shape in one row."""
        if not callable(variable) and not is_term(variable, self.row):
            return tuple(self.row[variable].shape)
        row = self.schema.row(self.schema.typed(self.schema.integers))
        theta = self.earlier()
        return tuple(jax.eval_shape(lambda row: read(variable, theta, row), row).shape)

    def encoded(self, variable: Variable) -> Encoded | None:
        """What a covariate stands for, if it is a formula or a column of labels."""
        if not is_term(variable, self.row):
            return None
        return term_in(self.row, Term(str(variable), True))[1]


@dataclass(frozen=True)
class Regressors:
    """Variables side by side, as one row of a design matrix."""

    variables: tuple[Variable, ...]
    intercept: bool | None  # None: unless the first variable is itself a row of a design matrix

    @classmethod
    def of(cls, x: Variables | Regressors, intercept: bool | None) -> Regressors:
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

    def has_intercept(self, theta: Theta, row: Row) -> bool:
        """Whether a column of ones comes first."""
        if self.intercept is not None:
            return self.intercept
        first = self.variables[0]
        return is_term(first, row) or not read(first, theta, row).ndim

    def __call__(self, theta: Theta, row: Row) -> jax.Array:
        """The row of the design matrix."""
        parts = [
            read(variable, theta, row, is_covariate=True).ravel() for variable in self.variables
        ]
        if self.has_intercept(theta, row):
            parts.insert(0, jnp.ones(1))
        return jnp.concatenate(parts)

    def zeros(self, shape_of: Shapes) -> pd.Series:
        """Labelled starting coefficients."""
        has_intercept = self.intercept
        if has_intercept is None:
            first = self.variables[0]
            has_intercept = shape_of.encoded(first) is not None or not shape_of(first)
        names = ["Intercept"] if has_intercept else []
        for place, variable in enumerate(self.variables):
            if (encoded := shape_of.encoded(variable)) is not None:
                if encoded.has_categories and self.intercept is False:
                    raise InputError(
                        f"{variable!r} has a category, whose first level is left to the intercept, "
                        "so it cannot go with intercept=False."
                    )
                names += encoded.names
                continue
            name = getattr(variable, "__name__", "<lambda>") if callable(variable) else variable
            name = f"x{place}" if callable(variable) and name in ("<lambda>", *names) else name
            shape = shape_of(variable)
            names += [f"{name}{i}" for i in range(int(np.prod(shape)))] if shape else [name]
        return pd.Series(0.0, index=told_apart(names))
