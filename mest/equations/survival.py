"""Times to an event, with right censoring. Each block predicts survival beyond the row's time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy import special

from mest.aliases import Row, Theta, Value
from mest.data.precision import is_at
from mest.equations.blocks import Block, Domain
from mest.equations.likelihoods import maximising, with_log_scale
from mest.equations.variables import Regressors, Shapes, Variable, Variables, read
from mest.errors import InputError, check_choice

# The log density and the log survival function of the error in log time.
_EXTREME_VALUE = (lambda u: u - jnp.exp(u), lambda u: -jnp.exp(u))
_ERRORS: dict[str, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    "weibull": _EXTREME_VALUE,
    "exponential": _EXTREME_VALUE,
    "lognormal": (lambda u: jax.scipy.stats.norm.logpdf(u), lambda u: special.log_ndtr(-u)),
    "loglogistic": (lambda u: jax.scipy.stats.logistic.logpdf(u), lambda u: jax.nn.log_sigmoid(-u)),
}


def _is_an_indicator(event: Variable) -> Domain:
    return Domain(event, lambda v: (v == 0) | (v == 1), "1 for an event and 0 for censoring")


def parametric_survival(
    time: Variable,
    event: Variable,
    x: Variables = (),
    *,
    distribution: str = "weibull",
    intercept: bool | None = None,
    subset: Variable | None = None,
) -> Block:
    """An accelerated failure time model: log time = x @ coefficients + scale * error.

    The last parameter is the log of the scale, which the exponential model lacks.

    Args:
        time: The time of the event or of censoring.
        event: 1 for an event.
        x: The covariates.
        distribution: `"weibull"`, `"exponential"`, `"lognormal"` or `"loglogistic"`.
        intercept: Whether to add an intercept. By default, unless `x` is a whole matrix.
        subset: A variable that is non-zero in the rows to fit.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.claims(3000, follow_up=True)
        >>> fit = mest.fit(eq.parametric_survival("days", "readmitted", ["age"]), data)
    """
    check_choice("distribution", distribution, _ERRORS)
    design, has_scale = Regressors.of(x, intercept).explaining(time), distribution != "exponential"
    log_density, log_survival = _ERRORS[distribution]

    def error(own: Theta, theta: Theta, row: Row) -> tuple[Value, Value]:
        coefficients, log_scale = (own[:-1], own[-1]) if has_scale else (own, 0.0)
        gap = jnp.log(read(time, theta, row)) - design(theta, row) @ coefficients
        return gap / jnp.exp(log_scale), log_scale

    def log_likelihood(own: Theta, theta: Theta, row: Row) -> Value:
        (u, log_scale), happened = error(own, theta, row), read(event, theta, row)
        return happened * (log_density(u) - log_scale) + (1 - happened) * log_survival(u)

    return maximising(
        log_likelihood,
        lambda shape_of: with_log_scale(design, shape_of) if has_scale else design.zeros(shape_of),
        lambda *given: jnp.exp(log_survival(error(*given)[0])),
        subset,
        (Domain(time, lambda t: t > 0, "above zero"), _is_an_indicator(event)),
    )


def pooled_logistic(
    time: Variable,
    event: Variable,
    x: Variables = (),
    *,
    times: Sequence[float],
    basis: Any = None,
    subset: Variable | None = None,
) -> Block:
    """A logistic model of the hazard in each interval, without a row for each person and interval.

    psi is the sum, over the intervals in which the row is at risk, of (x, b) (event - hazard).
    A row that is censored inside an interval is not at risk in it.

    Args:
        time: The time of the event or of censoring.
        event: 1 for an event.
        x: The covariates, which get an intercept.
        times: The intervals' ends, in order. Follow-up stops at the last.
        basis: A matrix with a row b for each interval and no constant column, such as a spline.
            By default each interval but the first has its own parameter, and so needs an event.
        subset: A variable that is non-zero in the rows to fit.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.claims(3000, follow_up=True)
        >>> fit = mest.fit(eq.pooled_logistic("days", "readmitted", times=[30, 60, 90]), data)
    """
    ends = np.array(times, float)
    if ends.ndim != 1 or not len(ends) or not (np.diff(ends, prepend=-np.inf) > 0).all():
        raise InputError("times must be the intervals' ends, as increasing numbers.")
    names = [f"time[{end:g}]" for end in ends[1:]]
    terms = np.eye(len(ends))[:, 1:] if basis is None else np.array(basis, float)
    terms = terms[:, None] if terms.ndim == 1 else terms
    if len(terms) != len(ends) or not np.isfinite(terms).all():
        raise InputError(f"basis needs a row of finite numbers for each of the {len(ends)} times.")
    if basis is not None:
        names = [f"time{k}" for k in range(terms.shape[1])]
    design, starts = Regressors.of(x, True).explaining(time), np.append(-np.inf, ends[:-1])

    def hazards(own: Theta, theta: Theta, row: Row) -> Value:
        split = len(own) - len(names)
        return jax.nn.sigmoid(design(theta, row) @ own[:split] + terms @ own[split:])

    def follow_up(theta: Theta, row: Row) -> tuple[Value, Value]:
        """Whether the row's time is in each interval, and whether it lasts to the end of each."""
        t = read(time, theta, row)
        is_at_end = is_at(t, ends)
        has_begun = (t > starts) & ~jnp.append(False, is_at_end[:-1])
        return has_begun & ((t < ends) | is_at_end), (t > ends) | is_at_end

    def equations(own: Theta, theta: Theta, row: Row) -> Value:
        is_inside, lasts = follow_up(theta, row)
        happens = read(event, theta, row) * is_inside
        residuals = jnp.maximum(happens, lasts) * (happens - hazards(own, theta, row))
        return jnp.concatenate([design(theta, row) * residuals.sum(), residuals @ terms])

    def survival(own: Theta, theta: Theta, row: Row) -> Value:
        return jnp.prod(1 - hazards(own, theta, row) * follow_up(theta, row)[1])

    def start(shape_of: Shapes) -> pd.Series:
        return pd.concat([design.zeros(shape_of), pd.Series(0.0, names)])

    domains = Domain(time, lambda t: t >= 0, "zero or more"), _is_an_indicator(event)
    return Block(equations, start, survival, _subset=subset, _domains=domains)
