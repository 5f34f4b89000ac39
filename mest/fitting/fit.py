"""`fit` and `sandwich`: from a psi and data to a `Fit`."""

from __future__ import annotations

import functools

import numpy as np

from mest.aliases import Clusters, Data, PerRow, Psi, Theta
from mest.errors import InputError, check_between
from mest.fitting.estimate import estimate
from mest.fitting.problem import Problem
from mest.fitting.solvers import at_given_root
from mest.process import in_turn
from mest.results.fit import Fit


@in_turn
def fit(
    psi: Psi,
    data: Data,
    init: Theta = None,
    *,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    lags: int | None = None,
    missing: str = "raise",
    max_steps: int = 100,
) -> Fit:
    """Solve `sum psi(theta, row) = 0`, and give the sandwich variance.

    Args:
        psi: A function of the parameters and one row, written with `jax.numpy`. It returns a
            pytree shaped like theta, or one flat vector.
        data: A dict of arrays, a pandas or polars frame, or `mest.scan(...)`.
        init: Starting values, as any pytree. A pandas Series labels its elements. Optional for
            `mest.stack` and `mest.equations`. A leaf may be `mest.per_level(column)`.
        cluster: A column's name or an array of any labels; a list of two for two-way clusters.
        weights: Sampling weights, as a column's name or an array.
        freq_weights: How many times each row occurs.
        correction: `"hc0"`, `"hc1"` (Stata's factor), `"hc3"` (the one-step jackknife), or
            `"jackknife"`, which is hc3 with t intervals and suits few or unequal clusters.
        lags: For Newey-West variances, the number of lags. Rows must be in time order.
        missing: `"raise"` refuses missing values in the columns that psi reads. `"drop"` drops
            those rows, and warns. `"keep"` hands NaN to a psi that masks it with `jnp.where`.
        max_steps: The most Newton steps for each stage of the stack.

    Raises:
        InputError: The data or psi cannot be used, as with missing values.
        ConvergenceError: No root was found.
        IdentificationError: The equations do not determine some parameter.

    Examples:
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(lambda theta, row: row["inc"] - theta, data, 0.0)
    """
    problem = Problem.of(
        psi,
        data,
        init,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        lags=lags,
        missing=missing,
        max_steps=max_steps,
        caller="fit",
    )
    return estimate(problem).fit


@in_turn
def sandwich(
    psi: Psi,
    data: Data,
    theta: Theta,
    *,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    lags: int | None = None,
    missing: str = "raise",
    tolerance: float = 0.01,
) -> Fit:
    """The sandwich variance at a `theta` that was estimated elsewhere.

    The other arguments are those of `fit`. `theta` must be a root: if Newton's step from it
    exceeds `tolerance` standard errors, this raises `ConvergenceError`.

    Examples:
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.sandwich(lambda theta, row: row["inc"] - theta, data, data["inc"].mean())
    """
    check_between("tolerance", tolerance, 0, np.inf)
    if theta is None:
        raise InputError("sandwich needs theta. To estimate it, use mest.fit.")
    problem = Problem.of(
        psi,
        data,
        theta,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        lags=lags,
        missing=missing,
        caller="sandwich",
    )
    return estimate(problem, functools.partial(at_given_root, tolerance=tolerance)).fit
