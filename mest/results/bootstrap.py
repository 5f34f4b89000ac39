"""A result whose covariance comes from bootstrap replicates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mest.binding.layout import Layout
from mest.errors import ConvergenceError, check_between, warn
from mest.results.estimates import Estimates


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Estimates):
    """The original estimates with the replicates' covariance. `.derive` maps each replicate.

    Attributes:
        method: `"refit"` or `"multiplier"`.
        failed: The number of replicates that had no solution, and are left out.
    """

    method: str
    failed: int
    _draws: np.ndarray

    @property
    def replicates(self) -> pd.DataFrame:
        """The replicates that succeeded, one to a row."""
        return pd.DataFrame(self._draws.copy(), columns=self._layout.labels)

    def percentile(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals. Those of `.summary()` are normal ones."""
        check_between("level", level, 0, 1)
        lower, upper = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self._intervals(0.0).assign(lower=lower, upper=upper)

    def _mapped(
        self,
        values: np.ndarray,
        jacobian: np.ndarray,
        layout: Layout,
        apply: Callable[[np.ndarray], np.ndarray],
    ) -> Estimates:
        mapped = super()._mapped(values, jacobian, layout, apply)
        return from_replicates(mapped, apply(self._draws), self.method, self.failed)


def from_replicates(of: Estimates, draws: np.ndarray, method: str, failed: int = 0) -> Bootstrap:
    """Replace a covariance by that of the finite draws, counting the others as failures."""
    defined = ~np.isnan(of._values)
    succeeded = np.isfinite(draws[:, defined]).all(axis=1)
    reps, lost = len(draws) + failed, int((~succeeded).sum())
    if succeeded.sum() < 2:
        raise ConvergenceError(
            f"{failed + lost} of {reps} bootstrap replicates have no solution. A resample may lack "
            "a rare category or a cluster's own column; use the sandwich or a multiplier bootstrap."
        )
    if lost:
        warn(
            f"{failed + lost} of {reps} bootstrap replicates failed and are left out, so the "
            "spread may be too small. Compare with the sandwich."
        )
    draws = np.where(defined, draws[succeeded], np.nan)
    clustered = " by cluster" if "cluster" in of.variance_type else ""
    cov = np.atleast_2d(np.cov(draws, rowvar=False))
    unknown = np.isnan(np.diag(of._cov))  # resampling cannot find what the clusters hide
    cov[unknown, unknown] = np.nan
    return of._as(
        Bootstrap,
        variance_type=f"{method} bootstrap{clustered}, {reps:,} replicates, {failed + lost} failed",
        _cov=cov,
        method=method,
        failed=failed + lost,
        _draws=draws,
    )
