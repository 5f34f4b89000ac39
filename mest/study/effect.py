"""What every IV estimator returns."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Theta, Value
from mest.binding.functions import Static
from mest.errors import InputError, MestError, MestWarning, check_choice, warn
from mest.plots import diagnostics, intervals
from mest.process import filtering
from mest.results.deferred import Deferred, available, needs_rows
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.results.likelihood_ratio import likelihood_ratio_set
from mest.results.weak_sets import ConfidenceSet, invert_test
from mest.study.first_stage import FirstStage, require_first_stage
from mest.study.sections import BALANCE, Picture, Sections, number
from mest.tolerances import ZERO_RISK

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EMPTY_SET = (
    "The weak-instrument set is empty: no one effect fits all the instruments. One of them may be "
    "invalid, or their compliers may have different effects. Try them one at a time."
)
_SHORT_SET = (
    "The instruments disagree somewhat, so the Anderson-Rubin set is shorter than it should be."
)
_MATERIAL = 0.1  # of the interval's width, by which an end of the set must differ
_BY_CHANCE = 2.0  # standard errors
_SURELY_STRONG = 400  # a first-stage F beyond which weakness cannot move an end so far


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
    _outcome: str = ""
    _as_treated: Deferred[Estimates] | None = None
    _reduced_form: Deferred[Estimates] | None = None
    _mean: Deferred[Estimates] | None = None

    @property
    def as_treated(self) -> Estimates:
        """The treatment's least-squares coefficient, with the same covariates and no instrument."""
        return _offered(self._as_treated, "as_treated")

    @property
    def reduced_form(self) -> Estimates:
        """The instrument's effect on the outcome, adjusted as the estimate is."""
        return _offered(self._reduced_form, "reduced_form")

    @property
    def outcome_mean(self) -> Estimates:
        """The outcome's plain mean in the rows of the study."""
        return _offered(self._mean, "outcome_mean")

    def _table_outcome(self) -> str:
        return self._outcome

    def _statistic(self, key: str, digits: int | None = None) -> Any:
        if key == "first_stage_f":
            return self.first_stage._as_text() or None
        if key == "robust_interval" and self._basis is not None:
            return _set_as_text(self.summary()[["lower", "upper"]].to_numpy().tolist(), digits)
        if key not in ("weak_iv_set", "as_treated", "reduced_form", "outcome_mean"):
            return super()._statistic(key)
        try:
            found = getattr(self, key, None)
            if key == "weak_iv_set":
                return found and _set_as_text(found(), digits)
        except MestError:
            return None
        if found is None or len(found.vector) > 1:
            return None
        estimate, se = found.summary().iloc[0, :2]
        text = _in_cell(estimate, digits)
        return text if key == "outcome_mean" else f"{text} ({_in_cell(se, digits, 3)})"

    @classmethod
    def of(cls, estimates: Estimates, **fields: Any) -> Self:
        """Some estimates as this kind of result, with a warning if they have no standard error."""
        made = super().of(estimates, **fields)
        return made if isinstance(estimates, IVResult) else made._finished()

    def _notes(self) -> list[str]:
        """Lines for the command line to print below its table of effects."""
        return []

    def _details(self) -> dict[str, Any]:
        """More entries for the command line's JSON."""
        return {}

    def _sections(self) -> Sections:
        """What it has to say in a report, beyond its estimate and its first stage."""
        return {}

    def _assumption(self) -> str:
        """What the estimate rests on, and no check can show."""
        return "the instrument is as good as random, or that it acts only through the treatment"

    def _heading(self) -> list[str]:
        return [f"{self.method}. {self.estimand}"]

    def _footing(self) -> list[str]:
        strength = [] if self.first_stage._is_absent else [self.first_stage._strength()]
        return [*super()._footing(), *strength, *self._notes()]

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
    """A treatment effect that is a ratio or an IV regression.

    It plots `"effect"`, and `"overlap"` if it has a model of the instrument.
    """

    _ratio: Deferred[Estimates]  # the reduced form, then the first stage
    _score_units: float = np.inf  # if finite, the set inverts a score test
    _overlap: Deferred[pd.DataFrame] | None = None
    _means: Deferred[Estimates] | None = None
    _is_risk: bool = False
    _predictions: Callable[[], pd.DataFrame] | None = needs_rows()

    @property
    def complier_means(self) -> Estimates:
        """The compliers' mean outcomes, `treated` and `untreated`. The effect is the difference."""
        if self._means is None:
            raise InputError(
                "complier_means needs a binary instrument and treatment, so not a dose, and comes "
                "from tsls without covariates, weighted_late, matched_late, dr_late or "
                "complier_survival. A result that an earlier mest pickled must be fitted again."
            )
        means = self._means()
        beyond = np.abs(means.vector - 0.5) - 0.5 - _BY_CHANCE * np.nan_to_num(means.se)
        if self._is_risk and (outside := np.asarray(beyond) > ZERO_RISK).any():
            arm, risk = means.labels[outside][0], means.vector[outside][0]
            warn(
                f"The {arm} compliers' risk is {risk:.3g}, which is outside 0 to 1 by more than "
                "chance. The instrument's assumptions are in doubt: it may be confounded, act on "
                "the outcome directly, or have defiers."
            )
        return means

    def risk_ratio(self, level: float = 0.95) -> pd.DataFrame:
        """The compliers' risk if treated over that if not, with its interval from the log scale."""
        means = self.complier_means
        if not (means.vector > ZERO_RISK).all():
            treated, untreated = means.vector
            raise InputError(
                f"A ratio needs two risks above zero, and these are {treated:.3g} and "
                f"{untreated:.3g}. Report the difference."
            )
        if not self._is_risk:
            warn(
                "The outcome is not coded 0 and 1, so this is a ratio of means and not of risks. "
                "If the outcome is an event, code it 1 for the event and 0 otherwise."
            )
        logged = means.derive(Static(_log_ratio)).take(0, self.labels[0])
        return logged.summary(level, transform=np.exp)

    @property
    def predictions(self) -> pd.DataFrame:
        """Each nuisance's prediction on the input's index; NaN in rows that were not used."""
        return available(self._predictions, "predictions")()

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        if (histogram := self._overlap) is None:
            return super()._figures()
        return super()._figures() | {"overlap": lambda: diagnostics.overlap(histogram())}

    def _sections(self) -> Sections:
        return overlap_section(self._overlap)

    def _footing(self) -> list[str]:
        return [*super()._footing(), *self._differing_set()]

    def _is_surely_strong(self) -> bool:
        f = np.asarray(self.first_stage._deciding_f)
        return self.first_stage._is_absent or bool(np.all(f >= _SURELY_STRONG))

    def _differing_set(self) -> list[str]:
        """A line with the weak-instrument set, if that differs materially from the interval."""
        if self._is_surely_strong():
            return []
        try:
            with filtering("ignore", MestWarning):  # the estimate has given these
                usual, found = self.weak_iv_set(), self.weak_iv_set(method=self._printed_set())
        except MestError:
            return []
        if not usual:
            return [EMPTY_SET]
        lower, upper = self.summary()[["lower", "upper"]].to_numpy()[0]
        slack = _MATERIAL * (upper - lower)
        if found[0][0] < lower - slack or found[-1][1] > upper + slack:
            kind = "weak-instrument set" if found == usual else "conditional likelihood ratio set"
            return [f"The {kind} differs from the interval, and is safer: {found}."]
        is_inside = usual[0][0] > lower - slack and usual[-1][1] < upper + slack
        if is_inside and usual[-1][1] - usual[0][0] < upper - lower - 2 * slack:
            return [_SHORT_SET] if len(self.first_stage.vector) > 1 else []
        return []

    def _printed_set(self) -> str:
        """The method of the set that a printout compares with the interval."""
        return "clr"

    def weak_iv_set(self, level: float = 0.95, method: str = "ar") -> ConfidenceSet:
        """A confidence set that is valid however weak the instrument is.

        It is a list of `(lower, upper)`, whose ends may be infinite.

        Args:
            method: `"ar"` is Anderson and Rubin's. `"clr"` is the conditional likelihood ratio set,
                which is better with spare instruments, and otherwise the same.
        """
        check_choice("method", method, ["ar", "clr"])
        ratio, invert = self._ratio(), invert_test if method == "ar" else likelihood_ratio_set
        return invert(ratio._values, ratio._cov, level, self._score_units, ratio.df)


def overlap_section(histogram: Deferred[pd.DataFrame] | None) -> Sections:
    """A report's figure of the propensity, if there is one and it varies."""
    if histogram is None or histogram().any(axis=1).sum() < 2:
        return {}
    return {
        BALANCE: [
            "Where only one arm has rows, the data says nothing about the effect.",
            Picture(
                "The instrument's propensity in each arm.", lambda: diagnostics.overlap(histogram())
            ),
        ]
    }


def _offered(comparison: Deferred[Estimates] | None, name: str) -> Estimates:
    if comparison is None:
        raise InputError(
            f"This result has no {name}: it is no effect on a plain outcome, or an earlier mest "
            "pickled it."
        )
    return comparison()


def _in_cell(value: float, decimals: int | None, significant: int = 4) -> str:
    return number(value, significant) if decimals is None else f"{value:.{decimals}f}"


def _set_as_text(found: Iterable[Any], digits: int | None = None) -> str:
    ends = ((_in_cell(lower, digits), _in_cell(upper, digits)) for lower, upper in found)
    return " and ".join(f"({lower}, {upper})" for lower, upper in ends) or "empty"


def _log_ratio(means: Value) -> Value:
    return jnp.log(means[0] / means[1])


def _with_ratio(parts: Callable[[Theta], Any], theta: Theta) -> Value:
    pair = parts(theta)
    is_several = isinstance(pair, list | tuple) or getattr(pair, "ndim", 0) > 0
    if not is_several or len(pair) != 2 or any(jnp.size(part) != 1 for part in pair):
        raise InputError(
            "parts must give two numbers: the instrument's effect on the outcome, and on the "
            "treatment."
        )
    numerator, denominator = map(jnp.squeeze, pair)
    return jnp.stack([numerator / denominator, numerator, denominator])


def ratio_and_parts(
    fit: Estimates, parts: Callable[[Theta], Any], unit: float, treatment: str
) -> Estimates:
    """An effect, its numerator and its denominator, where `parts(theta)` gives the last two."""
    three = (
        Static(_with_ratio, (parts,))
        if isinstance(parts, Static)
        else functools.partial(_with_ratio, parts)
    )
    try:
        derived = fit._derive(three)
    except InputError:  # perhaps a division by zero
        require_first_stage(fit.evaluate(three)[2], 0.0, unit, treatment)
        raise
    if not is_constant(derived.take(2)):
        require_first_stage(derived.vector[2], derived.se[2], unit, treatment)
    return derived


def is_constant(derived: Estimates) -> bool:
    """Whether a function of a fit involves none of its parameters."""
    return derived._lineage is not None and not derived._lineage.jacobian.any()
