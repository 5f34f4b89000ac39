"""`fuzzy_rd`: the ratio of two local linear jumps, with its checks."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.lax import stop_gradient

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta, Value
from mest.binding.functions import Static
from mest.errors import IdentificationError, InputError, MestError, MestWarning, warn
from mest.iv.discontinuity.bandwidth import check_widths, choose_window
from mest.iv.discontinuity.bins import binned
from mest.iv.discontinuity.window import Cutoff, Width, Window
from mest.plots import curves, diagnostics
from mest.results.deferred import Deferred, available, needs_rows
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study import Effect, Study
from mest.study.sections import Part, Picture, Sections, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEW_IN_A_LEVEL = 15  # rows; holding the effects fixed shrinks a standard error by one over this
_TERMS = ["level", "jump", "left slope", "right slope", "left square", "right square"]


def basis(u: Value, z: Value, size: int = 4) -> list[Value]:
    """A polynomial on each side, whose second coefficient is the jump."""
    return [1.0 + 0 * u, z, u * (1 - z), u * z, u**2 * (1 - z), u**2 * z][:size]


def _psi(absorbs: bool, theta: Theta, row: Row) -> Equations:
    """K b (v - x @ gamma - b @ beta), for v the outcome and the treatment, and b each `basis`.

    As in rdrobust, gamma comes from the linear fit and is held fixed. So are absorbed effects,
    which are a part of that fit's level.
    """

    def local(value: Any, coefficients: Any, extra: Any = ()) -> Any:
        terms = jnp.array(basis(row["u"], row["z"], len(coefficients) - len(extra)))
        terms = jnp.concatenate([terms, extra]) if len(extra) else terms
        return terms * (row["k"] * (value - terms @ coefficients))

    equations: dict[str, Any] = {}
    for key in "y", "d":
        own, value, equations[key] = theta[key], row[key], {}
        if "covariates" in own:
            equations[key]["covariates"] = local(value, own["covariates"], row["x"][1:])
            value -= row["x"][1:] @ stop_gradient(own["covariates"][4:])
            if absorbs:
                value -= stop_gradient(own["covariates"][0])
        equations[key] |= {fit: local(value, own[fit]) for fit in own if fit != "covariates"}
    return equations


def _jumps(theta: Theta) -> list[Any]:
    return [theta[key]["linear"][1] for key in ("y", "d")]


def _bias_corrected(theta: Theta) -> Any:
    """The quadratic jumps' ratio, linearised at the linear one (Calonico et al., 2014)."""
    outcome, treatment = stop_gradient(_jumps(theta))
    effect = outcome / treatment
    return effect + (theta["y"]["quadratic"][1] - effect * theta["d"]["quadratic"][1]) / treatment


def _covariate_jumps(theta: Theta, row: Row) -> Equations:
    """K b (x - b @ beta), for each covariate x."""
    terms = jnp.array(basis(row["u"], row["z"]))
    return jnp.outer(terms, row["k"] * (row["x"][1:] - terms @ theta))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Discontinuity(Effect):
    """An effect at a cutoff; `n` counts the rows that the kernel weights.

    It plots `"stages"`, `"histogram"`, `"bandwidth"` and `"effect"`.

    Attributes:
        bandwidth: The left and right widths.
        bias_corrected: The bias-corrected estimate with its robust standard error, from local
            quadratics at the same bandwidth. None if a side has only two distinct values.
    """

    bandwidth: tuple[float, float]
    bias_corrected: Estimates | None
    _window: Window
    _bins: Deferred[tuple[pd.DataFrame, pd.DataFrame]]
    _study: Study | None = needs_rows()

    def histogram(self) -> pd.Series:
        """Rows by interval of the running variable, out to twice the bandwidth.

        No interval straddles the cutoff. A step there suggests that people chose their side.
        """
        return self._bins()[0]["rows"].copy()

    def continuity(self, columns: Sequence[str] | None = None) -> Estimates:
        """Each covariate's jump at the cutoff, which should be zero. `.test()` is the joint test.

        Args:
            columns: By default, the fit's covariates.
        """
        whole = available(self._study, "continuity()")
        study = self._window.inside(whole).unadjusted()
        study = study if columns else study.without_redundant(whole, "the rows near the cutoff")
        if columns is not None:
            study = study.with_design("x", columns)
        names = study.designs["x"].names[1:]
        if not names:
            raise InputError("The fit has no covariates, so name the columns to check.")
        fit = study.fit(Static(_covariate_jumps), np.zeros((4, len(names))), n_parameters=4)
        return fit.take(fit.positions[1], names)

    def bandwidth_path(
        self, multiples: Sequence[float] = (0.5, 0.75, 1, 1.25, 1.5, 1.75, 2)
    ) -> pd.DataFrame:
        """The estimate at multiples of the bandwidth. `problem` says why any is missing."""
        study, rows = available(self._study, "bandwidth_path()"), []
        for multiple in multiples:
            widths = check_widths([multiple * w for w in self.bandwidth])
            row: dict[str, Any] = dict(zip(["left", "right"], widths, strict=True))
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", MestWarning)
                    other = discontinuity(study, replace(self._window, widths=widths))
                row |= {**other.summary().iloc[0], "n": other.n, "f": other.first_stage.f_statistic}
                rows.append(row | {"problem": ""})
            except MestError as error:
                rows.append(row | {"problem": str(error)})
        columns = ["left", "right", *self.summary().columns, "n", "f", "problem"]
        return pd.DataFrame(rows, pd.Index(multiples, name="multiple"), columns)

    def _details(self) -> dict[str, Any]:
        corrected = self.bias_corrected and dict(self.bias_corrected.summary().iloc[0])
        return {"bandwidth": self.bandwidth, "bias_corrected": corrected}

    def _sections(self) -> Sections:
        figures = self._figures()
        parts: list[Part] = [
            f"The bandwidth is {number(self.bandwidth[0])}, with a {self._window.kernel} kernel."
        ]
        if (corrected := self.bias_corrected) is not None:
            parts.append(
                f"The bias-corrected estimate is {number(corrected.estimate)}, with robust "
                f"standard error {number(corrected.se)}."
            )
        parts += [
            Picture("Binned means of the treatment and the outcome", figures["stages"]),
            "A step in the histogram at the cutoff would suggest that people chose their side.",
            Picture("Histogram of the running variable", figures["histogram"]),
            Picture("The estimate against the bandwidth", figures["bandwidth"]),
        ]
        return {"At the cutoff": parts}

    def _notes(self) -> list[str]:
        left, right = self.bandwidth
        lines = [f"{self._window.kernel.capitalize()} kernel, widths {left:.4g} and {right:.4g}."]
        if (corrected := self.bias_corrected) is not None:
            lines.append(
                f"Bias-corrected: {corrected.estimate:.5g} (robust se {corrected.se:.5g})."
            )
        return lines

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        cutoff = self._window.cutoff

        def stages() -> Figure:
            bins, lines = self._bins()
            means = bins.dropna().set_index("r")[["d", "y"]].set_axis(lines.columns, axis=1)
            return curves.discontinuity(means, lines, cutoff, lines.index.name)

        def path() -> Figure:
            table = self.bandwidth_path().dropna().set_index("right")
            side = "" if self.bandwidth[0] == self.bandwidth[1] else " on the right"
            return curves.curves({"": table}, f"Bandwidth{side}", "Effect and 95% interval")

        def histogram() -> Figure:
            return diagnostics.histogram(
                self.histogram(), self._bins()[1].index.name, cutoff, "Cutoff"
            )

        return {"stages": stages, "histogram": histogram, "bandwidth": path} | super()._figures()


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
        bandwidth: A half-width, or a pair `(left, right)`. By default Imbens and Kalyanaraman's.
            For dates it is a number of days, or a `Timedelta`.
        kernel: `"triangular"` or `"uniform"`, which includes the window's edges.
    """
    if isinstance(treatment, list | tuple):
        raise InputError("The treatment must be a column's name, and only one.")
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
        missing=missing,
        running=running,
        centre=True,
        keep_table=True,
    )
    return discontinuity(study, choose_window(study, cutoff, bandwidth, kernel))


def discontinuity(study: Study, window: Window) -> Discontinuity:
    """The estimate in one window."""
    near = window.inside(study).without_redundant(study, "the rows within the bandwidth")
    names = near.designs["x"].names[1:]
    zeros = {"linear": pd.Series(0.0, _TERMS[:4])}
    if window.support(study, 2) > 2:
        zeros["quadratic"] = pd.Series(0.0, _TERMS)
    else:
        warn("A side has only two distinct values, too few for .bias_corrected. Widen bandwidth=.")
    if names or near.absorbed:
        zeros["covariates"] = near.absorbing(pd.Series(0.0, [*_TERMS[:4], *names]))
    if near.rows_per_level < _FEW_IN_A_LEVEL:
        warn(
            f"Within the bandwidth there are only {near.rows_per_level:.1f} rows for each absorbed "
            "level, so the standard errors are too small. Leave out absorb=, which a discontinuity "
            "does not need to be valid."
        )
    psi = Static(_psi, (bool(near.absorbed),))
    try:
        fit = near.fit(psi, {"y": zeros, "d": zeros}, n_parameters=4 + len(names))
    except IdentificationError:  # the quadratics are only a check, and should not cost the estimate
        if zeros.pop("quadratic", None) is None:
            raise
        fit = near.fit(psi, {"y": zeros, "d": zeros}, n_parameters=4 + len(names))
        warn("Too few rows or clusters give the curvature for .bias_corrected. Widen bandwidth=.")
    cutoff = study.as_text(study.names("r")[0], window.cutoff)
    effect = near.effect(
        fit,
        Static(_jumps),
        method="Regression discontinuity",
        estimand=f"The average effect of {study.name('d')} on {study.name('y')} among compliers "
        f"at {study.name('r')} = {cutoff}.",
    )
    corrected = None
    if "quadratic" in zeros:
        corrected = fit.derive(Static(_bias_corrected), labels=[study.name("d")])
    return Discontinuity.of(
        effect,
        bandwidth=window.widths,
        bias_corrected=corrected,
        _window=window,
        _bins=Deferred(lambda: (binned(study, window), _lines(near, window, fit))),
        _study=study,
    )


def _lines(near: Study, window: Window, fit: Fit) -> pd.DataFrame:
    """The ends of the fitted lines, at the covariates' means."""
    u, z = np.array([-window.widths[0], 0, 0, window.widths[1]]), np.array([0, 0, 1, 1])
    sums = near.total(lambda rows: (rows["weight"] * rows["k"]) @ rows["x"])
    ends = {}
    for key in "d", "y":
        own = fit.estimate[key]
        adjustment = own.get("covariates", np.zeros(4))[4:] @ sums[1:] / sums[0]
        adjustment += own["covariates"][0] if near.absorbed else 0.0
        ends[near.name(key)] = own["linear"] @ np.array(basis(u, z)) + adjustment
    return pd.DataFrame(ends, pd.Index(u + window.cutoff, name=near.name("r")))
