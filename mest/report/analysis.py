"""Running several estimators on one design."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from mest import iv
from mest.aliases import Covariates, Data
from mest.data.columns import NotBinaryError
from mest.data.table import as_table
from mest.data.terms import Terms
from mest.errors import InputError, MestError, MestWarning, check_choice, warn
from mest.learners import GLM
from mest.process import recording
from mest.report import METHODS
from mest.study.effect import EMPTY_SET

LINEAR = "tsls", "ujive", "liml", "gmm"
SEEDED = {"matched_late", "dr_late", "partially_linear", "exclude_noncompliers", "synthetic_cace"}
# The options that only some methods take.
TAKEN_BY = {
    "folds": ("dr_late", "exclude_noncompliers", "partially_linear", "weighted_late"),
    "learner": ("dr_late", "exclude_noncompliers", "partially_linear", "weighted_late"),
    "dose": ("weighted_late", "dr_late"),
    "clip": ("dr_late",),
    "weighting": ("weighted_late",),
    "caliper": ("matched_late",),
}
_FOLDS = 5  # for weighted_late with a learner
_MOST_DESCRIBED = 8  # covariates, so that the profile fits on a page


@dataclass(frozen=True)
class Request:
    """A design, as the command line gives it."""

    outcome: str
    treatment: str
    instrument: str | list[str] | None
    covariates: Covariates
    describe: Sequence[str] | None
    discontinuity: dict[str, Any]  # running, cutoff and bandwidth; empty with an instrument
    sampling: dict[str, Any]  # cluster, weights, correction and perhaps absorb
    seed: int
    tuning: dict[str, Any] = field(default_factory=dict)  # those of TAKEN_BY that were given

    def columns(self, data: Data) -> list[str]:
        """The covariates' columns."""
        return Terms.parse(self.covariates, as_table(data)).columns

    def for_method(self, method: str, every: Sequence[str]) -> Request:
        """The request with only the options that one of `every` method that is run takes."""
        tuning = {name: value for name, value in self.tuning.items() if method in TAKEN_BY[name]}
        if method == "weighted_late" and {"dr_late", "exclude_noncompliers"} & set(every):
            # Beside those it stays the paper's estimator, so that commands keep their numbers.
            tuning = {name: tuning[name] for name in tuning.keys() - {"folds", "learner"}}
        return replace(self, tuning=tuning)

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
        if isinstance(self.instrument, list) and method not in LINEAR:
            raise InputError(f"{method} takes one instrument. Several need {', '.join(LINEAR)}.")
        options |= {name: value for name, value in self.tuning.items() if method in TAKEN_BY[name]}
        if method == "weighted_late" and not isinstance(options.get("learner"), GLM | None):
            options.setdefault("folds", _FOLDS)
        if method in SEEDED or "folds" in options:
            options["seed"] = self.seed
        if method == "profile":
            options["describe"] = self.describe or self.columns(data)[:_MOST_DESCRIBED]
        else:
            options["outcome"] = self.outcome
        if method in LINEAR[1:]:
            return iv.tsls(data, **options, method=method)
        return getattr(iv, method)(data, **options)


@dataclass
class Analysis:
    """The results by method, and everything that was warned of on the way."""

    results: dict[str, iv.IVResult] = field(default_factory=dict)
    warnings: dict[str, list[str]] = field(default_factory=dict)  # each with its methods
    unwatched: list[str] = field(default_factory=list)  # results whose warnings were not seen

    @contextlib.contextmanager
    def noting_warnings(self, method: str | None = None) -> Iterator[None]:
        """Collect each of mest's warnings once, in place of printing it."""
        with recording(always=MestWarning) as caught:
            yield
        for warning in (w for w in caught if issubclass(w.category, MestWarning)):
            methods = self.warnings.setdefault(str(warning.message), [])
            methods += [method] if method and method not in methods else []

    def run(self, request: Request, data: Data, methods: Sequence[str] | None) -> None:
        """Run the methods asked for, or else those that suit the design."""
        for method in methods or ():
            check_choice("method", method, METHODS)
        first, *others = (
            ["fuzzy_rd"] if request.discontinuity else ["tsls", "weighted_late", "dr_late"]
        )
        required = list(methods or [first])
        if request.describe:
            required.append("profile")
        optional = others if request.instrument in as_table(data).names and not methods else []
        for name in request.tuning:
            if set(TAKEN_BY[name]).isdisjoint(required + optional):
                raise InputError(f"--{name} needs --method {' or '.join(TAKEN_BY[name])}.")
        every = list(dict.fromkeys(required + optional))
        for method in every:
            own = request.for_method(method, every)
            if method in required or own.tuning:
                with self.noting_warnings(method):
                    self.results[method] = own.run(method, data)
            else:
                self.attempt(own, data, method)

    def attempt(self, request: Request, data: Data, method: str) -> None:
        """Run a method that the user did not name, whose failure should not cost the rest."""
        with self.noting_warnings(method):
            try:
                self.results[method] = request.run(method, data)
            except MestError as error:
                if not isinstance(error, NotBinaryError):
                    warn(f"It was left out. {error}")

    @property
    def effects(self) -> dict[str, iv.IVResult]:
        """The results that are one effect, and so not a profile."""
        return {
            method: result for method, result in self.results.items() if len(result.vector) == 1
        }

    def table(self) -> pd.DataFrame:
        """The effects side by side."""
        rows = {
            method: {
                **result.summary().iloc[0],
                "n": result.n,
                "first_stage_f": result.first_stage.f_statistic,
                "weak_iv_set": self._weak_iv_set(method, result),
            }
            for method, result in self.effects.items()
        }
        return pd.DataFrame(list(rows.values()), list(rows))

    def _weak_iv_set(self, method: str, result: iv.IVResult) -> Any:
        """None where there is no set, which should not cost the estimate."""
        with self.noting_warnings(method):
            try:
                found = result.weak_iv_set() if hasattr(result, "weak_iv_set") else None
            except MestError as error:
                warn(f"It has no weak-instrument set. {error}")
                return None
            if found is not None and not found:
                warn(EMPTY_SET)
            return found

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


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
