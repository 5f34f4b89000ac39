"""`Fit`: estimates that are the root of an estimating function."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mest.results.estimates import Estimates
from mest.storage import Stored


@dataclass(frozen=True)
class Diagnostics(Stored):
    """How the solver did.

    Attributes:
        passes: Passes over all the rows.
        residual: The largest step that remained, in standard deviations of one row's influence.
        condition: The condition number of A, after its units are taken out.
    """

    passes: int
    residual: float
    condition: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """A solved estimating function. Its covariance is `inv(bread) @ meat @ inv(bread).T / n`.

    Attributes:
        bread: A, minus the mean Jacobian of psi, with columns in the order of `.cov`.
        meat: B, the mean of psi psi' or its clustered or lagged form, with hc1's factor. hc3 does
            not use it.
        diagnostics: What the solver did.
    """

    bread: np.ndarray
    meat: np.ndarray
    diagnostics: Diagnostics

    @property
    def converged(self) -> bool:
        """Always true, since a fit that fails raises. `mest.solve` has the same attribute."""
        return True
