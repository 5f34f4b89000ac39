"""Trace a user's function against parameters and columns, with errors in the user's terms."""

from __future__ import annotations

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from mest.aliases import Psi, Row, Theta
from mest.binding.layout import Layout, describe, join
from mest.binding.schema import Integers, Schema
from mest.engine.model import Model, at_each, in_float64, trace_model
from mest.engine.solve.diagnosis import Names
from mest.errors import InputError, MestError, warn
from mest.process import filtering

MOST_PARAMETERS = 12_000  # A then takes over a gigabyte, and the solver keeps several such

_NOT_TRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True, eq=False)
class Bound:
    """A traced function with the layouts of its parameters and its result."""

    model: Model
    layout: Layout
    result: Layout
    schema: Schema  # of the columns that it reads
    is_users: bool = True  # and so needs guarding, and checking against plain JAX
    checked: float | None = None  # the gap that the check found

    @property
    def names(self) -> Names:
        """Labels for messages. Equations shaped like the parameters go by their names."""
        alike = jax.tree.flatten(self.result.template) == jax.tree.flatten(self.layout.template)
        return Names(list(self.layout.labels), list((self.layout if alike else self.result).labels))

    def check_square(self, beside: int = 0) -> None:
        """Refuse more or fewer equations than parameters. So many `beside` are not the user's."""
        q, p = len(self.result) - beside, len(self.layout) - beside
        if q != p:
            remedy = "For more equations than parameters, use mest.gmm." if q > p else ""
            raise InputError(
                f"psi returns {q} equations for {p} parameters. It takes one row, and must return "
                f"one value for each element of init. {remedy}".rstrip()
            )


@dataclass(frozen=True)
class Static:
    """One of mest's own functions with its leading arguments, which are hashable values.

    Nothing about it can change between calls, so unlike a user's function it is traced only once.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()

    def __call__(self, *rest: Any) -> Any:
        return self.function(*self.arguments, *rest)


def is_own(function: Callable[..., Any]) -> bool:
    """Whether a function is one of mest's, and is given none of the user's."""
    if isinstance(function, functools.partial):
        given = [function.func, *function.args, *function.keywords.values()]
        return all(is_own(part) for part in given if callable(part))
    is_plain = inspect.isfunction(function) and function.__closure__ is None
    return isinstance(function, Static) or (
        is_plain and str(function.__module__).startswith("mest.")
    )


def is_mests(function: Callable[..., Any]) -> bool:
    """Whether a function is written in mest, whatever it closes over."""
    inner = function.func if isinstance(function, functools.partial) else function
    return str(getattr(inner, "__module__", "")).startswith("mest.")


def bind(psi: Psi, layout: Layout, schema: Schema, root: str = "psi") -> Bound:
    """Trace psi(theta, row). Whole numbers arrive as floats, unless psi indexes with them."""
    if len(layout) > MOST_PARAMETERS and root == "psi":
        raise InputError(
            f"theta has {len(layout):,} parameters, and mest allows {MOST_PARAMETERS:,}, since A "
            "is a dense matrix. For a parameter for each hospital or other level, use "
            "mest.per_level or absorb=, which have no such limit."
        )
    if not isinstance(psi, Static):
        return replace(_bind(psi, layout, schema, root), is_users=not is_own(psi))
    slots, structure = jax.tree.flatten(layout.template)
    shapes = tuple(schema.shapes.items())
    known = _bind_once(psi, structure, tuple(slots), shapes, schema.integers, root)
    return Bound(known.model, layout, known.result, known.schema, is_users=False)


@functools.lru_cache(128)
def _bind_once(
    psi: Static, structure: Any, slots: Any, shapes: Any, integers: Integers, root: str
) -> Bound:
    layout = Layout(jax.tree.unflatten(structure, slots), pd.RangeIndex(slots[-1].span.stop))
    return _bind(psi, layout, Schema(dict(shapes), integers), root)


def bind_function(f: Callable[[Any], Any], layout: Layout) -> Bound:
    """Trace a function of the parameters alone."""
    psi = Static(_of_theta, (f,)) if isinstance(f, Static) else functools.partial(_of_theta, f)
    return bind(psi, layout, Schema({}), "value")


def values_at(f: Callable[[Any], Any], layout: Layout, thetas: np.ndarray) -> np.ndarray:
    """A function of the parameters alone, as a flat row for each row of flat `thetas`."""
    return at_each(bind_function(f, layout).model, thetas)


def _of_theta(f: Callable[[Any], Any], theta: Theta, row: Row) -> Any:
    return f(theta)


@in_float64
def _bind(psi: Psi, layout: Layout, schema: Schema, root: str) -> Bound:
    results = []

    def flat(theta: jax.Array, row: dict[Any, Any]) -> jax.Array:
        result, leaves = describe(psi(layout.unflatten(theta), schema.row(row)), root)
        if not len(result):
            raise InputError("The function returns no numbers. Is its `return` missing?")
        results.append(result)
        return join(leaves)

    def attempt(integers: Integers) -> Model:
        return trace_model(flat, len(layout), schema.typed(integers))

    try:
        model = _with_fewest_integers(attempt, schema.integers)
        model.program.traced.require_derivative()
    except _NOT_TRACEABLE as error:
        raise InputError(
            "JAX cannot trace this function. Use jax.numpy in place of numpy and math, and "
            "jnp.where in place of `if` or a mask. To look a value up in a NumPy array or a list, "
            "write jnp.asarray(table)[index] inside the function. JAX said: " + _first_line(error)
        ) from error
    except MestError:
        raise
    except (TypeError, ValueError, IndexError, KeyError, NotImplementedError) as error:
        raise _failure(error) from error
    _check_precision(model)
    return Bound(
        model, layout, results[-1], replace(schema, shapes=model.columns, integers=frozenset())
    )


def _with_fewest_integers(attempt: Callable[[Integers], Model], integers: Integers) -> Model:
    """Integers overflow without a word, so a column stays one only if floats will not do."""
    if not integers:
        return attempt(integers)

    def tried(integers: Integers) -> Model | None:
        with filtering("error", DeprecationWarning, ".*one_hot"):
            try:
                return attempt(integers)
            except MestError:
                raise
            except (TypeError, ValueError, IndexError, DeprecationWarning):
                return None

    if (model := tried(frozenset())) is not None:
        return model
    model = attempt(integers)
    for entry in [pair for name in model.columns for pair in integers if pair[0] == name]:
        if (better := tried(integers - {entry})) is not None:
            model, integers = better, integers - {entry}
    return model


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def _failure(error: Exception) -> InputError:
    """The error for a function that JAX can trace in principle, but could not here."""
    said, advice = _first_line(error), "The function failed."
    if isinstance(error, NotImplementedError) or re.search(r"(?i)differentia|gradient|jvp", said):
        advice = (
            "JAX lacks a derivative that this function needs. mest differentiates it once, so "
            "what is inside jax.grad is differentiated twice. Write that step with other "
            "operations, such as a series or a quadrature, or give it a rule with jax.custom_jvp."
        )
    elif "Indexer must have integer" in said:
        advice = "An index must be a whole number; write row[name].astype(int)."
    elif isinstance(error, KeyError):
        advice = "The function asks for a key that is not there. theta has the keys of init."
    elif "unhashable" in said:
        advice = "A dict cannot be looked up by a column; write jnp.asarray(table)[index]."
    return InputError(f"{advice} {type(error).__name__}: {said}")


def is_traced(value: Any) -> bool:
    """Whether a value belongs to an outer `jit`, `vmap` or `grad`."""
    try:
        return isinstance(value, jax.Array) and not hasattr(value, "addressable_shards")
    except jax.errors.ConcretizationTypeError:
        return True


def _check_precision(model: Model) -> None:
    for const in model.consts:
        if getattr(const, "dtype", None) in (np.float32, np.float16) and not is_traced(const):
            values = np.asarray(const)
            if (values != np.round(values * 256) / 256).any():
                warn(
                    f"The function closes over a {const.dtype} array of shape {const.shape}, good "
                    "to 7 digits at most. Make it with numpy rather than jax.numpy, and to index "
                    "it by a column write jnp.asarray(table)[...] inside the function. If it is a "
                    "NumPy array that a 32-bit jit has used, close over its .copy()."
                )
