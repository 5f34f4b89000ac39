"""Names for the kinds of value that recur, where Python's own types cannot say what is meant."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

Name: TypeAlias = Hashable  # of a column; usually a string
Data: TypeAlias = (
    Any  # a pandas or polars frame, an Arrow table, a dict of arrays, or mest.scan(...)
)
PerRow: TypeAlias = Any  # a column's name, or an array with a value for each row
Clusters: TypeAlias = Any  # a `PerRow`, or a list of two
Absorb: TypeAlias = str | Sequence[Any] | None  # names; a tuple in the list is an interaction
Covariates: TypeAlias = str | Sequence[Any] | None  # names, or a formula's right side

Theta: TypeAlias = Any  # a pytree of parameters, shaped like `init`
Row: TypeAlias = Mapping[Any, Any]  # one row's values by column, or whole columns by name
Value: TypeAlias = Any  # a number or an array, traced by JAX or held by NumPy
Equations: TypeAlias = Any  # a pytree with one number for each equation
Psi: TypeAlias = Callable[[Theta, Row], Equations]
