"""Blocks that maximise: your own objective, and the tobit model."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import special

from mest.aliases import Psi, Row, Theta, Value
from mest.data.precision import is_at
from mest.equations.blocks import Block, Domain, OwnEquations, has_gaps, with_own
from mest.equations.variables import Regressors, Shapes, Variable, Variables, read
from mest.errors import InputError, check_between


def likelihood(
    objective: Psi, init: Theta, *, predict: Psi | None = None, subset: Variable | None = None
) -> Block:
    """`mest.maximize` as a block: psi is the objective's gradient in this block's parameters.

    Args:
        objective: A function of the stack's theta and a row that gives one number to maximise.
        init: This block's starting values.
        predict: A function of the same arguments, for later blocks to use.
        subset: A variable that is non-zero in the rows to which the block applies.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> model = eq.likelihood(lambda theta, row: -((row["inc"] - theta) ** 2), 0.0)
        >>> fit = mest.fit(model, data)
    """
    if not callable(objective):
        raise InputError("objective must be a function of (theta, row); the data comes second.")
    return maximising(
        lambda own, theta, row: objective(with_own(theta, own), row),
        lambda _: init,
        predict and (lambda _, theta, row: predict(theta, row)),
        subset,
    )


def maximising(
    objective: OwnEquations,
    start: Any,
    predict: OwnEquations | None,
    subset: Variable | None,
    domains: tuple[Domain, ...] = (),
) -> Block:
    """The block whose equations are an objective's gradient."""

    def one_number(own: Theta, theta: Theta, row: Row) -> Value:
        value = objective(own, theta, row)
        if not isinstance(value, jax.Array | np.ndarray | float) or np.size(value) != 1:
            raise InputError(
                "The objective must return one number for one row. Add up its terms; or if it "
                "returns equations, use mest.fit."
            )
        return jnp.asarray(value, float).reshape(())

    def gradient(own: Theta, theta: Theta, row: Row) -> Any:
        leaves, structure = jax.tree.flatten(own)
        places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]

        def filled(numbers: list[jax.Array]) -> Theta:
            every = dict(enumerate(leaves)) | dict(zip(places, numbers, strict=True))
            return jax.tree.unflatten(structure, list(every.values()))

        def of_numbers(numbers: list[jax.Array]) -> Value:
            return one_number(filled(numbers), theta, row)

        # In reverse mode, NaN that jnp.where has masked would still reach the gradient.
        numbers = [leaves[k] for k in places]
        try:
            return filled((jax.jacfwd if has_gaps(row) else jax.grad)(of_numbers)(numbers))
        except ValueError as error:
            if "Reverse-mode" not in str(error):  # which a while loop forbids
                raise
            return filled(jax.jacfwd(of_numbers)(numbers))

    return Block(gradient, start, predict, _subset=subset, _domains=domains, _objective=one_number)


def with_log_scale(design: Regressors, shape_of: Shapes) -> pd.Series:
    """Starting values for some coefficients, and then for the log of a scale."""
    return pd.concat([design.zeros(shape_of), pd.Series({"log_scale": 0.0})])


def tobit(
    y: Variable,
    x: Variables = (),
    *,
    lower: float | None = None,
    upper: float | None = None,
    intercept: bool | None = None,
    subset: Variable | None = None,
) -> Block:
    """Normal regression of an outcome that is censored at `lower`, `upper` or both.

    The last parameter is the log of the errors' standard deviation. It predicts the mean of the
    outcome before censoring.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(eq.tobit("I(nettfa.clip(0))", ["inc"], lower=0), data)
    """
    if lower is None and upper is None:
        raise InputError("tobit needs lower=, upper= or both; without censoring, use glm.")
    low, high = -np.inf if lower is None else lower, np.inf if upper is None else upper
    for option, limit, ends in ("lower", lower, (-np.inf, high)), ("upper", upper, (low, np.inf)):
        if limit is not None:
            check_between(option, limit, *ends)
    design = Regressors.of(x, intercept).explaining(y)

    def is_low(value: Any) -> Any:
        return (value < low) | is_at(value, low)

    def is_censored(value: Any) -> Any:
        return is_low(value) | (value > high) | is_at(value, high)

    def doubt(values: np.ndarray) -> str | None:
        if is_censored(values).any() or not len(values):
            return None
        return (
            f"runs from {values.min():.10g} to {values.max():.10g}, so no row is censored and this "
            "is least squares. Give the limit as the censored rows hold it."
        )

    def mean(own: Theta, theta: Theta, row: Row) -> Value:
        return design(theta, row) @ own[:-1]

    def log_likelihood(own: Theta, theta: Theta, row: Row) -> Value:
        value = read(y, theta, row)
        u = (value - mean(own, theta, row)) / jnp.exp(own[-1])
        censored = special.log_ndtr(jnp.where(is_low(value), u, -u))
        return jnp.where(is_censored(value), censored, jax.scipy.stats.norm.logpdf(u) - own[-1])

    within = Domain(
        y,
        lambda v: ((v > low) & (v < high)) | is_at(v, low) | is_at(v, high),
        f"between {low:.10g} and {high:.10g}",
        doubt=doubt,
    )
    return maximising(
        log_likelihood, lambda shape_of: with_log_scale(design, shape_of), mean, subset, (within,)
    )
