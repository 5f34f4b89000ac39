"""`maximize`: `fit` for one row's log-likelihood. It is here because it makes a block."""

from __future__ import annotations

from mest.aliases import Clusters, Data, PerRow, Psi, Theta
from mest.equations.likelihoods import likelihood
from mest.errors import InputError
from mest.fitting.fit import fit
from mest.results.fit import Fit


def maximize(
    objective: Psi,
    data: Data,
    init: Theta,
    *,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    lags: int | None = None,
    missing: str = "raise",
    max_steps: int = 100,
) -> Fit:
    """Maximise the sum of `objective(theta, row)`, and give the sandwich variance.

    The objective is one row's log-likelihood, or minus its loss, written with `jax.numpy`. The
    other arguments are those of `mest.fit`. In a stack, use `mest.equations.likelihood`.

    Raises:
        ConvergenceError: No maximum was found. A saddle is never returned.

    Examples:
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.maximize(lambda theta, row: -((row["inc"] - theta) ** 2), data, 0.0)
    """
    if init is None:
        raise InputError("init is needed: starting values that give theta its shape.")
    return fit(
        likelihood(objective, init),
        data,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        lags=lags,
        missing=missing,
        max_steps=max_steps,
    )
