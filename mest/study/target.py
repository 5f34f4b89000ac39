"""The result for a target that is no ratio, such as a curve or a pair of bounds."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from mest.aliases import Theta
from mest.plots import curves, diagnostics, intervals
from mest.results.combination import median_of
from mest.results.deferred import Deferred, available, needs_rows
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study.comparisons import comparisons
from mest.study.effect import IVResult, overlap_section
from mest.study.first_stage import no_first_stage
from mest.study.ratio import central_split, overlap_of, with_folds_named
from mest.study.sections import Grid, Picture, Sections, number
from mest.study.study_fit import check_target

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mest.study.study import Study


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Target(IVResult):
    """What `Study.result` gives. It plots `"effect"`, and `"overlap"` if it has a propensity."""

    _overlap: Deferred[pd.DataFrame] | None = None
    _predictions: Callable[[], pd.DataFrame] | None = needs_rows()

    @property
    def predictions(self) -> pd.DataFrame:
        """Each nuisance's prediction on the input's index; NaN in rows that were not used."""
        return available(self._predictions, "predictions")()

    def _draw(self) -> Figure:
        if len(self.vector) > 1 and self.labels.dtype.kind in "iufM":
            axes = self.labels.name or "", "Estimate and 95% interval"
            return curves.curves({"": self.summary()}, *axes)
        return intervals.forest({self.method: self})

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        if (histogram := self._overlap) is None:
            return {"effect": self._draw}
        return {"effect": self._draw, "overlap": lambda: diagnostics.overlap(histogram())}

    def _sections(self) -> Sections:
        sections: Sections = {}
        if len(self.vector) > 1:  # one number is among the report's effects
            rows = [
                [
                    (", ".join(map(str, label)) if isinstance(label, tuple) else str(label), ""),
                    (number(r.estimate), ""),
                    (number(r.se), ""),
                    (f"{number(r.lower)} to {number(r.upper)}", ""),
                ]
                for label, r in self.summary().iterrows()
            ]
            sections[self.method] = [
                f"{self.estimand} It is from {self.n:,} rows. Variance: {self.variance_type}.",
                Grid(["", "Estimate", "Standard error", "95% interval"], rows),
                Picture("The estimates, with their 95% intervals.", self._draw),
            ]
        return sections | overlap_section(self._overlap)


def as_target(
    study: Study,
    fits: Sequence[Fit],
    of: Callable[[Theta], Any],
    method: str,
    estimand: str,
    labels: Sequence[Any] | None,
) -> Target:
    """As `Study.result`, with a fit for each split."""
    each: list[Estimates] = [fit._derive(of, labels) for fit in fits]
    median = median_of(each)
    middle, fitted = central_split(study, fits, each, median)
    overlap = overlap_of(
        fitted, fits[middle], True, "Restrict the sample to where both arms occur."
    )
    check_target(fits[middle], each[middle])
    fitted.check_variance(each[middle])
    return Target.of(
        median,
        method=with_folds_named(method, fitted),
        estimand=estimand + fitted.restriction,
        fit=fits[middle],
        first_stage=no_first_stage(median),
        _overlap=overlap,
        _predictions=fitted.predictions,
        # Least squares estimates an effect, which this need not be.
        **comparisons(study) | {"_as_treated": None},
    )
