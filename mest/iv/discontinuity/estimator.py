"""`fuzzy_rd`: the ratio of two local linear jumps, with its checks."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest.aliases import Absorb, Clusters, Covariates, Data, PerRow
from mest.binding.functions import Static
from mest.errors import IdentificationError, InputError, MestError, MestWarning, warn
from mest.iv.discontinuity.bandwidth import check_widths, choose_window
from mest.iv.discontinuity.bins import bin_reaches, binned, fitted_lines
from mest.iv.discontinuity.density import density_test
from mest.iv.discontinuity.figures import draw_stages
from mest.iv.discontinuity.polynomials import (
    bias_corrected,
    both_fits,
    covariate_jumps,
    jumps,
    local_as_treated,
    local_fit,
)
from mest.iv.discontinuity.window import Cutoff, Width, Window
from mest.plots import curves, diagnostics
from mest.process import filtering, in_turn
from mest.results.deferred import Deferred, available, needs_rows
from mest.results.estimates import Estimates
from mest.results.wald import Test
from mest.study import Effect, FirstStage, Study
from mest.study.internal import (
    SINGLE,
    Part,
    Picture,
    Sections,
    as_written,
    complete_rows,
    is_constant,
    number,
    precision_of,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_MULTIPLES = 0.25, 0.35, 0.5, 0.75, 1, 1.25, 1.5, 2
_FAR = 0.5  # of the first stage
_SORTING = 0.01  # a p-value of a check at the cutoff that is worth a sentence
_SORTED = " People may have chosen their side."
_EFFECTIVE = 0.23  # of a window's rows: by the kurtosis of a local line's weights at a boundary
_FEW_IN_A_LEVEL = 15  # rows; holding the effects fixed shrinks a standard error by one over this


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Discontinuity(Effect):
    """An effect at a cutoff; `n` counts the rows that the kernel weights.

    It plots `"stages"`, `"histogram"`, `"bandwidth"` and `"effect"`.

    Attributes:
        bandwidth: The left and right widths.
        bias_corrected: The bias-corrected estimate with its robust standard error, from local
            quadratics. None if a side has only two distinct values. If mest chose the bandwidth,
            the result's intervals and tests are this one's.
    """

    bandwidth: tuple[float, float]
    bias_corrected: Estimates | None
    _window: Window
    _bins: Deferred[tuple[pd.DataFrame, pd.DataFrame]]
    _reaches: Deferred[tuple[np.ndarray, np.ndarray]] | None = None  # of the bins and the lines
    _sides: tuple[int, int] | None = None
    _density: Deferred[Test] | None = None
    _study: Study | None = needs_rows()

    @property
    def pilot_bandwidth(self) -> tuple[float, float]:
        """The widths of the quadratics. If you gave the bandwidth, they are the same."""
        return self._window.for_bias.widths

    @property
    def n_by_side(self) -> tuple[int, int]:
        """The rows within the bandwidth on the left, and on the right."""
        return available(self._sides, "n_by_side")

    def density_test(self) -> Test:
        """Test that the running variable's density is the same on both sides of the cutoff."""
        return available(self._density, "density_test()")()

    def histogram(self) -> pd.Series:
        """Rows by interval of the running variable, out to twice the bandwidth.

        No interval straddles the cutoff. A step there suggests that people chose their side.
        """
        return self._bins()[0]["rows"].copy()

    @in_turn
    def continuity(self, columns: Sequence[str] | None = None) -> Estimates:
        """Each covariate's jump at the cutoff, which should be zero. `.test()` is the joint test.

        Args:
            columns: By default, the fit's covariates.
        """
        whole = available(self._study, "continuity()")
        study = self._window.inside(whole).unadjusted()
        study = study if columns else study.without_redundant(whole, "the rows near the cutoff")
        if columns is not None:
            study = study.with_design("x", columns, missing="drop")
        names = study.designs["x"].names[1:]
        if not names:
            raise InputError("The fit has no covariates, so name the columns to check.")
        fit = study.fit(Static(covariate_jumps), np.zeros((4, len(names))), n_parameters=4)
        return fit.take(fit.positions[1], names)

    @in_turn
    def bandwidth_path(
        self, multiples: Sequence[float] = (0.5, 0.75, 1, 1.25, 1.5, 1.75, 2)
    ) -> pd.DataFrame:
        """The estimate at multiples of the bandwidth. `problem` says why any is missing."""
        study, rows = available(self._study, "bandwidth_path()"), []
        for multiple in multiples:
            widths = check_widths([multiple * w for w in self.bandwidth])
            row: dict[str, Any] = dict(zip(["left", "right"], widths, strict=True))
            try:
                with filtering("ignore", MestWarning):
                    other = discontinuity(study, self._window.times(multiple))
                row |= {**other.summary().iloc[0], "n": other.n, "f": other.first_stage.f_statistic}
                rows.append(row | {"problem": ""})
            except MestError as error:
                rows.append(row | {"problem": str(error)})
        columns = ["left", "right", *self.summary().columns, "n", "f", "problem"]
        return pd.DataFrame(rows, pd.Index(multiples, name="multiple"), columns)

    def _details(self) -> dict[str, Any]:
        corrected = self.bias_corrected and dict(self.bias_corrected.summary().iloc[0])
        return {
            "bandwidth": self.bandwidth,
            "pilot_bandwidth": self.pilot_bandwidth,
            "n_by_side": self._sides,
            "bias_corrected": corrected,
            "interval": "conventional" if self._basis is None else "robust bias-corrected",
        }

    def _sections(self) -> Sections:
        figures = self._figures()
        if _SORTED in "".join(self._checks()):
            warn(f"The running variable's density jumps at the cutoff.{_SORTED}")
        parts: list[Part] = [
            f"The bandwidth is {number(self.bandwidth[0])}, with a {self._window.kernel} kernel."
        ]
        if (corrected := self.bias_corrected) is not None:
            lower, upper = corrected.summary().iloc[0][["lower", "upper"]]
            parts.append(
                f"The bias-corrected estimate is {number(corrected.estimate)}, with robust "
                f"standard error {number(corrected.se)} and robust 95% interval {number(lower)} to "
                f"{number(upper)}."
            )
        parts += [
            *self._checks(),
            *self._continuity(),
            Picture("Binned means and the fitted lines, with 95% intervals.", figures["stages"]),
            "A step in the histogram at the cutoff would suggest that people chose their side.",
            Picture("Rows on each side of the cutoff.", figures["histogram"]),
            Picture("The estimate at narrower and wider bandwidths.", figures["bandwidth"]),
        ]
        return {"At the cutoff": parts}

    def _continuity(self) -> list[str]:
        if self._study is None or len(self._study.zeros()) < 2:
            return []
        try:
            jumped = self.continuity()
            p_value = jumped.test().p_value
        except MestError as error:
            return [f"The covariates could not be tested for jumps. {error}"]
        if p_value < _SORTING:
            worst = jumped.summary()["p_value"].idxmin()
            warn(
                f"The covariates jump at the cutoff (p = {p_value:.2g}), and {worst!r} most "
                "clearly, so the two sides may not be comparable. Leave out any covariate that "
                "the treatment can change."
            )
        return [f"Test that no covariate jumps at the cutoff: p = {p_value:.2g}."]

    def _assumption(self) -> str:
        return "nothing but the treatment changes at the cutoff"

    def _notes(self) -> list[str]:
        left, right = self.bandwidth
        lines = [f"{self._window.kernel.capitalize()} kernel, widths {left:.4g} and {right:.4g}."]
        if (corrected := self.bias_corrected) is not None:
            lines.append(
                f"Bias-corrected: {corrected.estimate:.5g} (robust se {corrected.se:.5g})."
            )
        if self._basis is not None:
            lines.append(
                "The interval and p-value are the robust bias-corrected ones, with pilot width "
                f"{self.pilot_bandwidth[0]:.4g}."
            )
        return lines + self._checks()

    def _checks(self) -> list[str]:
        if self._sides is None:  # as in an early pickle
            return []
        try:
            p_value = self.density_test().p_value
            density = f"Test of equal density at the cutoff: p = {p_value:.2g}."
            if p_value < _SORTING:
                density += _SORTED
        except MestError as error:
            density = str(error)
        return [f"{self._sides[0]:,} rows on the left, {self._sides[1]:,} on the right.", density]

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        cutoff = self._window.cutoff

        def stages() -> Figure:
            bins, lines = self._bins()
            means = bins.dropna().set_index("r")[["d", "y"]].set_axis(lines.columns, axis=1)
            reaches = self._reaches() if self._reaches else (0 * means, 0 * lines)
            return draw_stages(means, lines, reaches, cutoff)

        def path() -> Figure:
            table = self.bandwidth_path(_DRAWN_MULTIPLES).dropna().set_index("right")
            side = "" if self.bandwidth[0] == self.bandwidth[1] else " on the right"
            return curves.curves(
                {"": table},
                f"Bandwidth{side}",
                "Effect and 95% interval",
                mark=(self.bandwidth[1], "The bandwidth used"),
            )

        def histogram() -> Figure:
            return diagnostics.histogram(
                self.histogram(), self._bins()[1].index.name, cutoff, "Cutoff"
            )

        return {"stages": stages, "histogram": histogram, "bandwidth": path} | super()._figures()


@in_turn
def fuzzy_rd(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    running: str,
    cutoff: Cutoff,
    bandwidth: Width | tuple[Width, Width] | None = None,
    kernel: str = "triangular",
    covariates: Covariates = None,
    absorb: Absorb = None,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
) -> Discontinuity:
    """The jump in the outcome at a cutoff, over the jump in the treatment. It may be sharp.

    Args:
        running: The running variable. A row at the cutoff is on the right.
        cutoff: Where treatment changes. It may be a date, if the running variable is one.
        bandwidth: A half-width, or a pair `(left, right)`. For dates it is a number of days,
            or a `Timedelta`. By default it is `"cct"`, the rule of Calonico, Cattaneo and Titiunik;
            `"ik"` is Imbens and Kalyanaraman's. With a rule, intervals are robust to its bias.
        kernel: `"triangular"`, `"epanechnikov"` or `"uniform"`, which includes the window's edges.

    Examples:
        >>> roles = {"outcome": "followup_a1c", "treatment": "diagnosed", "running": "a1c"}
        >>> result = mest.iv.fuzzy_rd(mest.datasets.a1c(20_000), **roles, cutoff=6.5, bandwidth=0.6)
    """
    for role, name in {"outcome": outcome, "treatment": treatment, "running": running}.items():
        if name is None or isinstance(name, list | tuple):
            raise InputError(
                f"The {role} must be a column's name, and only one. In a sharp design, the "
                "treatment is a column that is 1 on the treated side."
            )
    study = Study(
        data,
        outcome=outcome,
        treatment=treatment,
        covariates=covariates,
        absorb=absorb,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=complete_rows(missing),
        running=running,
        centre=True,
        keep_table=True,
    )
    precision = precision_of(study, "r")
    if precision == SINGLE:  # far from zero, its rounding would show in the distances
        study = study.with_columns(lambda rows: {"r": as_written(rows["r"])})
    return discontinuity(study, choose_window(study, cutoff, bandwidth, kernel, precision))


def discontinuity(study: Study, window: Window) -> Discontinuity:
    """The estimate in one window."""
    near = window.inside(study).without_redundant(study, "the rows within the bandwidth")
    _check_variation(near, window)
    if near.rows_per_level < _FEW_IN_A_LEVEL:
        warn(
            f"Within the bandwidth there are only {near.rows_per_level:.1f} rows for each absorbed "
            "level, so the standard errors are too small. Leave out absorb=, which a discontinuity "
            "does not need to be valid."
        )
    try:
        fit, curved = both_fits(study, near, window)
    except IdentificationError:  # the quadratics should not cost the estimate
        fit, curved = local_fit(near, near, []), None
        warn("Too few rows or clusters give the curvature for .bias_corrected. Widen bandwidth=.")
    cutoff = study.as_text(study.names("r")[0], window.cutoff)
    left, right = near.total(lambda rows: np.array([1 - rows["z"], rows["z"]]) @ rows["count"])
    effect = near.effect(
        fit,
        Static(jumps),
        method="Regression discontinuity",
        estimand=f"The average effect of {study.name('d')} on {study.name('y')} among compliers "
        f"at {study.name('r')} = {cutoff}.",
        effective_rows=_EFFECTIVE * (1 / left + 1 / right) ** 2 / (left**-3 + right**-3),
    )
    is_sharp = effect.first_stage.f_statistic == np.inf
    estimand = effect.estimand.replace(" among compliers at ", " at ")
    corrected, robust = None, {}
    if curved is not None:
        three = curved.derive(Static(bias_corrected))
        corrected = three.take(0, study.name("d"))
        if window.pilot is not None:
            robust = {"_basis": corrected, "_ratio": Deferred(lambda: three.take([1, 2]))}
            _check_corrected_first_stage(effect.first_stage, three.take(2))
    bins = functools.cache(lambda: binned(study, window))
    lines = functools.cache(lambda: fitted_lines(near, window, fit))
    return Discontinuity.of(
        effect,
        bandwidth=window.widths,
        bias_corrected=corrected,
        estimand=estimand if is_sharp else effect.estimand,
        _as_treated=Deferred(lambda: local_as_treated(near)),
        _window=window,
        _sides=(round(left), round(right)),
        _density=Deferred(lambda: density_test(study, window)),
        _bins=Deferred(lambda: (bins(), lines()[0])),
        _reaches=Deferred(lambda: (bin_reaches(near, window, bins()), lines()[1])),
        _study=study,
        **robust,
    )


def _check_variation(near: Study, window: Window) -> None:
    """Refuse a treatment that is the same throughout the window, and warn of such an outcome."""
    treatment, outcome = is_constant(near, lambda rows: [rows["d"], rows["y"]])
    if treatment:
        raise IdentificationError(
            f"The treatment {near.name('d')!r} does not change at the cutoff "
            f"{near.as_text(near.names('r')[0], window.cutoff)}: it is the same in every row "
            "within the bandwidth, so the effect is not identified. Check the cutoff. For a "
            "placebo test, give as the treatment a column that is 1 from that cutoff on."
        )
    if outcome:
        warn(
            f"The outcome {near.name('y')!r} does not vary within the bandwidth, so the estimate "
            "and its standard error are zero whatever the effect. Widen bandwidth=."
        )


def _check_corrected_first_stage(first_stage: FirstStage, corrected: Estimates) -> None:
    """The robust interval takes the ratio as linear, which fails if its denominator moves far."""
    if not first_stage.weak and abs(corrected.estimate / first_stage.estimate - 1) > _FAR:
        warn(
            f"Correcting its bias moves the first stage from {first_stage.estimate:.3g} to "
            f"{corrected.estimate:.3g}, so the treatment's jump is in doubt, and the interval too. "
            "Report .weak_iv_set(), and look at .plot()."
        )
