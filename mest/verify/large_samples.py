"""Check a variance formula that need equal the sandwich only in the limit."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Data
from mest.errors import InputError, MestWarning, check_between, check_count, listing
from mest.process import filtering
from mest.progress import progress
from mest.results.estimates import Estimates
from mest.storage import Stored
from mest.verify.formulas import claimed_variances

_ERRORS = 3.5  # Monte Carlo errors, within which a limit is not told from 1
_MOST_ERROR = 0.03  # of a limit, above which a formula is not passed


@dataclass(frozen=True, eq=False, repr=False)
class AsymptoticReport(Stored):
    """The verdict on a variance formula as n grows. It is true if the formula is right.

    Attributes:
        table: By estimate and n, the mean `ratio` of the claimed variance to the sandwich's, and
            its Monte Carlo error `ratio_mc`.
        limits: By estimate, that ratio's `limit`, its error `limit_mc`, and whether it is `ok`.
    """

    table: pd.DataFrame
    limits: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether every ratio tends to 1."""
        return bool(self.limits["ok"].all())

    @property
    def wrong(self) -> list[Any]:
        """The labels of the estimates for which it was not seen to."""
        return list(self.limits.index[~self.limits["ok"]])

    def __bool__(self) -> bool:
        return self.ok

    def _verdict(self) -> str:
        if self.ok:
            return "The claimed variance approaches the sandwich."
        found = self.limits[~self.limits["ok"]]
        if ((found["limit"] - 1).abs() <= _ERRORS * found["limit_mc"]).all():
            return f"Too noisy to tell for {listing(self.wrong)}. Raise reps, or the sizes."
        return f"The claimed variance does not approach the sandwich for {listing(self.wrong)}."

    def __repr__(self) -> str:
        tables = (t.to_string(float_format="{:.4f}".format) for t in (self.table, self.limits))
        return "\n".join([self._verdict(), *tables])

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self._verdict())}</p>{self.table.to_html()}{self.limits.to_html()}"


def asymptotic(
    draw: Callable[[int, np.random.Generator], Data],
    estimator: Callable[[Data], Estimates],
    claimed: Callable[[Data], Any],
    *,
    sizes: Sequence[int] = (1000, 4000, 16_000, 64_000),
    reps: int = 20,
    tolerance: float = 0.005,
    seed: int = 0,
) -> AsymptoticReport:
    """Check that a variance formula approaches the sandwich as the sample grows.

    The ratio of the two is averaged at each size, and its limit is found by a line in 1 / n.

    Args:
        draw: Takes a number of rows and a `numpy.random.Generator`, and makes a data set.
        estimator: Takes a data set, and returns an `Estimates`.
        claimed: Takes the same data set, and returns the estimates' variances or covariance matrix.
        sizes: The numbers of rows.
        reps: The data sets at each size.
        tolerance: How far from 1 a limit may be, beyond its Monte Carlo error.
        seed: The seed of the draws.

    Examples:
        >>> report = mest.verify.asymptotic(
        ...     lambda n, random: {"y": random.poisson(3, n)},
        ...     lambda sample: mest.fit(mest.equations.mean("y"), sample),
        ...     lambda sample: sample["y"].mean() / len(sample["y"]),
        ... )
    """
    check_count("reps", reps, 3)
    check_between("tolerance", tolerance, 0, 1)
    for n in sizes:
        check_count("each of sizes", n, 2)
    if len(set(sizes)) < max(2, len(sizes)):
        raise InputError("sizes must be two or more different numbers of rows.")
    ratios = []
    # Small samples draw warnings, and matter least.
    with progress(len(sizes) * reps, "verifying") as bar, filtering("ignore", MestWarning):
        for n in sizes:
            for number in range(reps):
                data = draw(n, np.random.default_rng([seed, n, number]))
                if not isinstance(result := estimator(data), Estimates):
                    raise InputError("estimator must return an Estimates, as mest.fit does.")
                ratios.append(_ratio(claimed_variances(result, claimed(data)), np.diag(result.cov)))
                bar.update()
    by_size = np.reshape(ratios, (len(sizes), reps, -1))
    means, errors = by_size.mean(axis=1), by_size.std(axis=1, ddof=1) / np.sqrt(reps)
    # A ratio's variance falls as 1 / n at least, so the sizes weigh in proportion.
    roots = np.sqrt(sizes)
    to_limit = np.linalg.pinv(np.column_stack([roots, 1 / roots]))[0] * roots
    limit, error = to_limit @ means, np.sqrt(to_limit**2 @ errors**2)
    ok = (np.abs(limit - 1) <= tolerance + _ERRORS * error) & (error <= _MOST_ERROR)
    index = pd.MultiIndex.from_product([list(result.labels), sizes], names=["estimate", "n"])
    return AsymptoticReport(
        pd.DataFrame({"ratio": means.T.ravel(), "ratio_mc": errors.T.ravel()}, index),
        pd.DataFrame({"limit": limit, "limit_mc": error, "ok": ok}, result.labels),
    )


def _ratio(claimed: np.ndarray, exact: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.where(claimed == exact, 1.0, claimed / exact)
