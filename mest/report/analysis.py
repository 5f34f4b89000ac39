"""Running several estimators on one design."""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from mest import iv
from mest.aliases import Covariates, Data
from mest.data.columns import NotBinaryError
from mest.data.table import as_table
from mest.data.terms import Terms
from mest.errors import InputError, MestError, MestWarning, check_choice, warn

METHODS = [
    "tsls",
    "ujive",
    "weighted_late",
    "matched_late",
    "dr_late",
    "profile",
    "fuzzy_rd",
    "exclude_noncompliers",
    "synthetic_cace",
]
_SEEDED = {"matched_late", "dr_late", "exclude_noncompliers", "synthetic_cace"}
_MOST_DESCRIBED = 8  # covariates, so that the profile fits on a page


@dataclass(frozen=True)
class Request:
    """A design, as the command line gives it."""

    outcome: str
    treatment: str
    instrument: str | None
    covariates: Covariates
    describe: Sequence[str] | None
    discontinuity: dict[str, Any]  # running, cutoff and bandwidth; empty with an instrument
    sampling: dict[str, Any]  # cluster, weights, correction and perhaps absorb
    seed: int

    def columns(self, data: Data) -> list[str]:
        """The covariates' columns."""
        return Terms.parse(self.covariates, as_table(data)).columns

    def run(self, method: str, data: Data) -> iv.IVResult:
        """One estimator."""
        suits = (
            ["fuzzy_rd", "exclude_noncompliers"]
            if self.discontinuity
            else set(METHODS) - {"fuzzy_rd"}
        )
        if method not in suits:
            needs = "--instrument" if self.discontinuity else "--running and --cutoff"
            raise InputError(f"The method {method} needs {needs}.")
        options = {"treatment": self.treatment, "covariates": self.covariates, **self.sampling}
        options |= self.discontinuity or {"instrument": self.instrument}
        if method in _SEEDED:
            options["seed"] = self.seed
        if method == "profile":
            options["describe"] = self.describe or self.columns(data)[:_MOST_DESCRIBED]
        else:
            options["outcome"] = self.outcome
        if method == "ujive":
            return iv.tsls(data, **options, method="ujive")
        return getattr(iv, method)(data, **options)


@dataclass
class Analysis:
    """The results by method, and everything that was warned of on the way."""

    results: dict[str, iv.IVResult] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @contextlib.contextmanager
    def noting_warnings(self) -> Iterator[None]:
        """Collect each of mest's warnings once, in place of printing it."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MestWarning)
            yield
        mine = [str(w.message) for w in caught if issubclass(w.category, MestWarning)]
        self.warnings = list(dict.fromkeys([*self.warnings, *mine]))

    def run(self, request: Request, data: Data, methods: Sequence[str] | None) -> None:
        """Run the methods asked for, or else those that suit the design."""
        for method in methods or ():
            check_choice("--method", method, METHODS)
        first, *others = (
            ["fuzzy_rd"] if request.discontinuity else ["tsls", "weighted_late", "dr_late"]
        )
        required = list(methods or [first])
        if request.describe:
            required.append("profile")
        for method in required:
            if method not in self.results:
                self.results[method] = request.run(method, data)
        has_one_column = request.instrument in as_table(data).names
        for method in others if has_one_column and not methods else ():
            self.attempt(request, data, method)

    def attempt(self, request: Request, data: Data, method: str) -> None:
        """Run a method that the user did not name, whose failure should not cost the rest."""
        try:
            self.results[method] = request.run(method, data)
        except NotBinaryError:
            return
        except MestError as error:
            warn(f"{method} was left out. {error}")

    @property
    def effects(self) -> dict[str, iv.IVResult]:
        """The results other than the profile."""
        return {method: result for method, result in self.results.items() if method != "profile"}

    def table(self) -> pd.DataFrame:
        """The effects side by side."""
        rows = {
            method: {
                **result.summary().iloc[0],
                "n": result.n,
                "first_stage_f": result.first_stage.f_statistic,
                "weak_iv_set": _weak_iv_set(method, result),
            }
            for method, result in self.effects.items()
        }
        return pd.DataFrame(list(rows.values()), list(rows))

    def as_json(self) -> dict[str, Any]:
        """Plain values by method. The profile's estimate is the complier share."""
        entries = self.table().to_dict("index")
        if (profile := self.results.get("profile")) is not None:
            means = profile.summary().reset_index().to_dict("records")
            entries["profile"] = {
                **profile.first_stage.summary().iloc[0],
                "n": profile.n,
                "groups": means,
            }
        for method, result in self.results.items():
            entries[method] |= {
                "n_dropped": result.n_dropped,
                "estimand": result.estimand,
                "variance": result.variance_type,
            }
            if result.absorbed is not None:
                entries[method]["absorbed"] = vars(result.absorbed)
            entries[method] |= result._details()
        return _finite(entries)


def _weak_iv_set(method: str, result: iv.IVResult) -> Any:
    """None where there is no set, which should not cost the estimate."""
    try:
        return result.weak_iv_set() if hasattr(result, "weak_iv_set") else None
    except MestError as error:
        warn(f"{method} has no weak-instrument set. {error}")
        return None


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
