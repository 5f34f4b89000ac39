"""The instrument's effect on the treatment, and how strong it is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from mest.errors import IdentificationError, InputError, warn
from mest.results.estimates import Estimates
from mest.results.wald import INDEFINITE, correlation
from mest.study.resolution import resolution
from mest.tolerances import ZERO_FIRST_STAGE, ZERO_IN_ERRORS

if TYPE_CHECKING:
    from mest.study.study import Study

WEAK_F = 10.0  # Staiger and Stock's (1997) rule of thumb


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
    _effective_f: Any = None  # if there are several instruments
    _why_no_f: str = ""
    _enough_f: float = WEAK_F
    _is_absent: bool = False  # for an estimate that divides by no effect on the treatment

    @property
    def effective_f(self) -> Any:
        """Montiel Olea and Pflueger's F, which weights the instruments as 2SLS does.

        With one instrument it is `f_statistic`. With several treatments it is a Series, of each
        one's given the others.
        """
        if self._effective_f is None and len(self.vector) > 1:
            raise InputError("An earlier mest pickled this result. For effective_f, fit it again.")
        return self._deciding_f

    @property
    def _deciding_f(self) -> Any:
        return self.conditional_f if self._effective_f is None else self._effective_f

    @property
    def weak(self) -> bool:
        """Whether any effective F is below 10, or could not be computed. UJIVE needs less."""
        return not self._is_absent and not np.all(np.asarray(self._deciding_f) >= self._enough_f)

    def warn_if_weak(self, remedy: str | None = None) -> Self:
        """Warn below the usual threshold, or if there is no F to compare with it."""
        if self._why_no_f:
            warn(f"The first-stage F is undefined, so the instrument may be weak. {self._why_no_f}")
        elif self.weak:
            remedy = remedy or "Report .weak_iv_set() instead."
            warn(
                f"The instrument is weak. {self._strength()} Below {self._enough_f:.3g}, the "
                f"estimate may be biased and its interval too short. {remedy}"
            )
        return self

    def _strength(self) -> str:
        if self._is_absent:
            return "This estimate has no first stage."
        if self._why_no_f:
            return f"The first-stage F is undefined. {self._why_no_f}"
        if np.ndim(self.f_statistic) == 0 and self.f_statistic == np.inf:
            return "The design is sharp: the treatment is determined in every row."
        if np.ndim(self.f_statistic) == 0:
            digits = 1 if self._enough_f == WEAK_F else 2
            also = "" if self._effective_f is None else f"; effective F = {self._effective_f:,.1f}"
            return f"First-stage F = {self.f_statistic:,.{digits}f}{also}."
        each = ", ".join(f"{name} {value:,.1f}" for name, value in self._deciding_f.items())
        kind = "Conditional" if self._effective_f is None else "Effective"
        return f"{kind} first-stage F, given the other treatments: {each}."

    def _as_text(self) -> str:
        """For a cell of a table: the F or each treatment's conditional one, and the effective F."""
        if self._is_absent:
            return ""

        def listed(values: Any) -> str:
            words = {"inf": "sharp", "nan": "undefined"}
            return "; ".join(words.get(f"{f}", f"{f:,.1f}") for f in np.atleast_1d(values))

        robust, effective = listed(self.conditional_f), listed(self._deciding_f)
        return robust if effective == robust else f"{robust} (effective {effective})"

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
    statistic = test.statistic * (test.df if test.df_denominator < np.inf else 1)
    return statistic / (df or test.df), ""


def effective_f(coefficients: Estimates, squares: np.ndarray, df: int) -> float:
    """pi' Q pi / trace(V Q), for Q the instruments' `squares` once the controls are taken out.

    With several treatments it is per degree of freedom that the others leave, and not per
    instrument. No matrix is inverted, so a group in which a treatment is constant does no harm.
    """
    if not coefficients._cov.any():
        return np.inf
    slopes, by_chance = coefficients.vector, np.trace(coefficients._cov @ squares)
    return (
        float(slopes @ squares @ slopes / by_chance * len(slopes) / df) if by_chance > 0 else np.nan
    )


NO_CLUSTERED_F = (
    "The first stage fits each cluster's total exactly, as when the instrument is the cluster "
    "itself, so it has no clustered variance. Judge its strength from a fit without cluster=."
)


def _why_no_f(cov: np.ndarray) -> str:
    if np.isnan(cov).any():
        return NO_CLUSTERED_F
    if np.linalg.eigvalsh(correlation(cov)[0])[0] < INDEFINITE:
        return "Two-way clustering gives it a negative variance. Judge it by clustering in one way."
    return (
        "Its covariance is singular: there are more instruments than clusters, or the treatment "
        "does not vary at two or more of their levels. Merge such levels, or use fewer instruments."
    )


def scalar_first_stage(difference: Estimates) -> FirstStage:
    """The first stage of one binary instrument."""
    strength, why = f_statistic(difference) if difference._values.any() else (0.0, "")
    return FirstStage.of(difference, f_statistic=strength, conditional_f=strength, _why_no_f=why)


def no_first_stage(like: Estimates) -> FirstStage:
    """What stands in for the first stage of an estimate that has none."""
    undefined = like.linear(np.zeros(len(like.vector)), ["first stage"], plus=np.nan).take(0)
    return FirstStage.of(undefined, f_statistic=np.nan, conditional_f=np.nan, _is_absent=True)


def treatment_unit(study: Study) -> Any:
    """The `unit` of `require_first_stage`: the range, or more if rounding is large beside that."""
    return np.maximum(study.spread("d"), resolution(study, "d") / ZERO_FIRST_STAGE)


def require_first_stage(values: Any, errors: Any, unit: Any, treatment: str) -> None:
    """Refuse a first stage that is zero to rounding, beside its error or the treatment's `unit`."""
    if (
        np.abs(values)
        <= np.maximum(ZERO_IN_ERRORS * np.nan_to_num(errors), ZERO_FIRST_STAGE * unit)
    ).all():
        raise IdentificationError(
            f"The first stage is zero: the instrument does not move {treatment!r} at all, "
            "so the effect is not identified."
        )


def require_positive(first_stage: Estimates) -> None:
    """Refuse an instrument that discourages treatment, for an analysis that names compliers."""
    if first_stage.estimate < -ZERO_FIRST_STAGE:
        is_unclear = -first_stage.estimate < 2 * first_stage.se
        doubt = (
            " But it is within chance of zero, so there may be no compliers." if is_unclear else ""
        )
        raise InputError(
            f"The first stage is negative ({first_stage.estimate:.3g}): the instrument discourages "
            f"treatment, so compliers would be mislabelled. Use 1 minus the instrument.{doubt}"
        )
