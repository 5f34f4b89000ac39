"""`Fit`: estimates that are the root of an estimating function."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from mest.aliases import Theta
from mest.binding.per_level import PerLevel, paths_in
from mest.results.estimates import Estimates
from mest.storage import Stored


@dataclass(frozen=True)
class Diagnostics(Stored):
    """How the solver did.

    Attributes:
        passes: Passes over all the rows.
        residual: The largest step that remained, in standard deviations of one row's influence.
        condition: The condition number of A, after its units are taken out.
        checked: The largest relative gap between mest's fast form of a user's psi and plain JAX,
            on a few hundred rows. It is None for mest's own estimators, which its tests check.
    """

    passes: int
    residual: float
    condition: float
    checked: float | None = None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Estimates):
    """A solved estimating function. Its covariance is `inv(bread) @ meat @ inv(bread).T / n`.

    Attributes:
        bread: A, minus the mean Jacobian of psi, with columns in the order of `.cov`.
        meat: B, the mean of psi psi' or its clustered or lagged form, with hc1's factor. hc3 does
            not use it.
        diagnostics: What the solver did.
        level_effects: A Series by level for each `per_level` parameter or absorbed factor. With
            those, `bread` and `meat` are what is left once they have been eliminated.
    """

    bread: np.ndarray
    meat: np.ndarray
    diagnostics: Diagnostics
    level_effects: Mapping[str, Any] | None = None

    @property
    def estimate(self) -> Theta:
        """The estimates, shaped like theta. A `per_level` parameter is a Series by level."""
        return self._with_levels(super().estimate, lambda effects: effects.copy())

    @property
    def se(self) -> Theta:
        """The standard errors, shaped like theta. Those of `per_level` parameters are NaN."""
        return self._with_levels(super().se, lambda effects: effects * np.nan)

    def _with_levels(self, theta: Theta, shown: Callable[[Any], Any]) -> Theta:
        if not self.level_effects:
            return theta
        leaves = [
            shown(self.level_effects[path]) if isinstance(leaf, PerLevel) else leaf
            for path, leaf in paths_in(theta)
        ]
        return jax.tree.unflatten(jax.tree.structure(theta), leaves)

    @property
    def converged(self) -> bool:
        """Always true, since a fit that fails raises. `mest.solve` has the same attribute."""
        return True
