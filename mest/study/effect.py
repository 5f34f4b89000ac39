"""What every IV estimator returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from mest.binding.functions import Static
from mest.binding.layout import Layout
from mest.errors import IdentificationError, InputError, check_choice, warn
from mest.plots import intervals
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.results.wald import correlation
from mest.results.weak_sets import ConfidenceSet, invert_test
from mest.study.rows import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WEAK_F = 10.0


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FirstStage(Estimates):
    """The instrument's effect on the treatment.

    Attributes:
        f_statistic: The robust F statistic, on the fit's own kind of variance. With several
            treatments, a Series. It is NaN, with a warning, if that variance does not allow it.
        conditional_f: Sanderson and Windmeijer's F for each treatment given the others. With one
            treatment it is `f_statistic`.
    """

    f_statistic: Any
    conditional_f: Any
    _why_no_f: str = ""

    @property
    def weak(self) -> bool:
        """Whether any conditional F is below 10, or could not be computed."""
        return not np.all(np.asarray(self.conditional_f) >= WEAK_F)

    def _require_positive(self) -> None:
        if self.estimate < 0:
            raise InputError(
                f"The first stage is negative ({self.estimate:.3g}): the instrument discourages "
                "treatment, so compliers would be mislabelled. Use 1 minus the instrument."
            )

    def _strength(self) -> str:
        if self._why_no_f:
            return f"The first-stage F is undefined. {self._why_no_f}"
        if np.ndim(self.f_statistic) == 0:
            return f"First-stage F = {self.f_statistic:,.1f}."
        each = ", ".join(f"{name} {value:,.1f}" for name, value in self.conditional_f.items())
        return f"Conditional first-stage F: {each}."

    def _footing(self) -> list[str]:
        return [super()._footing()[0], self._strength()]


def f_statistic(coefficients: Estimates, df: int | None = None) -> tuple[float, str]:
    """The Wald statistic over its degrees of freedom; or NaN, and why.

    It is infinite only if the instruments determine the treatment exactly in every row.
    """
    if not coefficients._cov.any():
        return np.inf, ""
    try:
        test = coefficients.test()
    except IdentificationError:
        return np.nan, _why_no_f(coefficients._cov)
    return test.statistic / (df or test.df), ""


NO_CLUSTERED_F = (
    "The first stage fits each cluster's total exactly, as when the instrument is the cluster "
    "itself, so it has no clustered variance. Judge its strength from a fit without cluster=."
)


def _why_no_f(cov: np.ndarray) -> str:
    if np.isnan(cov).any():
        return NO_CLUSTERED_F
    if np.linalg.eigvalsh(correlation(cov)[0])[0] < -1e-8:
        return "Two-way clustering gives it a negative variance. Judge it by clustering in one way."
    return (
        "Its covariance is singular: there are more instruments than clusters, or the treatment "
        "does not vary at two or more of their levels. Merge such levels, or use fewer instruments."
    )


def scalar_first_stage(difference: Estimates) -> FirstStage:
    """The first stage of one binary instrument."""
    strength, why = f_statistic(difference) if difference._values.any() else (0.0, "")
    return difference._as(FirstStage, f_statistic=strength, conditional_f=strength, _why_no_f=why)


def warn_if_weak(first_stage: FirstStage, remedy: str = "Report .weak_iv_set() instead.") -> None:
    """Warn below the usual threshold, or if there is nothing to compare with it."""
    if first_stage._why_no_f:
        warn(
            "The first-stage F is undefined, so the instrument may be weak. "
            + first_stage._why_no_f
        )
    elif first_stage.weak:
        warn(
            f"The instrument is weak. {first_stage._strength()} Below {WEAK_F:.0f}, the estimate "
            f"may be biased and its interval too short. {remedy}"
        )


def require_first_stage(values: Any, errors: Any, unit: Any, study: Study) -> None:
    """Refuse a first stage that is zero to rounding, beside its error or the treatment's `unit`."""
    if (np.abs(values) <= np.maximum(1e-9 * np.nan_to_num(errors), 1e-12 * unit)).all():
        raise IdentificationError(
            f"The first stage is zero: the instrument does not move {study.name('d')!r} at all, "
            "so the effect is not identified."
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IVResult(Estimates):
    """Estimates from an instrumental-variable design.

    Attributes:
        method: The estimator's name.
        estimand: What is estimated, and for whom.
        first_stage: The instrument's effect on the treatment, with `.f_statistic`.
        fit: The whole stack, with coefficients in the covariates' own units.
    """

    method: str
    estimand: str
    first_stage: FirstStage
    fit: Fit

    def _heading(self) -> list[str]:
        return [f"{self.method}. {self.estimand}"]

    def _footing(self) -> list[str]:
        return [*super()._footing(), self.first_stage._strength()]

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        return {"effect": lambda: intervals.forest({self.method: self})}

    def plot(self, kind: str | None = None) -> Figure:
        """A matplotlib figure. The result's class lists its kinds; the first is the default."""
        figures = self._figures()
        kind = next(iter(figures)) if kind is None else kind
        check_choice("kind", kind, figures)
        return figures[kind]()


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Effect(IVResult):
    """A treatment effect that is a ratio or an IV regression."""

    _ratio: Deferred[Estimates]  # the reduced form, then the first stage
    _score_units: float = np.inf  # if finite, the set inverts a score test

    def weak_iv_set(self, level: float = 0.95) -> ConfidenceSet:
        """The Anderson-Rubin set, which is valid however weak the instrument is.

        It is a list of `(lower, upper)`, whose ends may be infinite.
        """
        ratio = self._ratio()
        return invert_test(ratio._values, ratio._cov, level, self._score_units)


def _with_ratio(parts: Callable[[Any], Any], theta: Any) -> Any:
    numerator, denominator = parts(theta)
    return jnp.stack([numerator / denominator, numerator, denominator])


def ratio_and_parts(fit: Estimates, parts: Static, study: Study) -> Estimates:
    """An effect, its numerator and its denominator, where `parts(theta)` gives the last two."""
    unit = study.spread("d")
    try:
        three = fit._derive(Static(_with_ratio, (parts,)))
    except InputError:  # a division by zero
        require_first_stage(0.0, 0.0, unit, study)
        raise
    require_first_stage(three._values[2], three._errors[2], unit, study)
    return three


def ratio_fields(three: Estimates, study: Study) -> tuple[Estimates, dict[str, Any]]:
    """The effect from `ratio_and_parts`, and the fields that an `Effect` needs with it."""
    first_stage = scalar_first_stage(three._at([2], Layout.scalar("first stage")))
    warn_if_weak(first_stage)
    ratio = Deferred(lambda: three._at([1, 2], Layout.vector(["reduced form", "first stage"])))
    effect = three._at([0], Layout.scalar(study.name("d")))._finished()
    return effect, {"first_stage": first_stage, "_ratio": ratio}
