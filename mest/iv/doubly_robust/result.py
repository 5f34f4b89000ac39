"""The result of `dr_late`, from which the rest of the analysis starts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mest.aliases import Data, Equations, Row, Theta
from mest.errors import InputError
from mest.iv.doubly_robust import conditional, sensitivity, strata
from mest.iv.doubly_robust.conditional import ConditionalEffect, RowEffects
from mest.iv.doubly_robust.split import Scores, Split
from mest.iv.profiling import Profile
from mest.plots import curves
from mest.results.combination import median_of
from mest.results.deferred import available, needs_rows
from mest.results.estimates import Estimates
from mest.study import Effect
from mest.study.internal import SENSITIVITY, Part, Picture, Sections, number, require_positive
from mest.tolerances import SAME_VALUE

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _arm_means(scores: Scores, theta: Theta, row: Row) -> Equations:
    """Equation (3) of docs/methods/doubly-robust.md, with a column for each clipping level."""
    return {
        "y": jnp.array([scores.y1, scores.y0]) - theta["y"],
        "d": jnp.array([scores.d1, scores.d0]) - theta["d"],
    }


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DoublyRobustEffect(Effect):
    """A doubly robust complier effect. It plots `"overlap"`, `"clipping"` and `"effect"`.

    With repeated splits, `fit`, `n_clipped` and `losses` are those of the median split.

    Attributes:
        n_clipped: The number of rows whose propensity was clipped.
        losses: Each nuisance model's mean loss; held out, unless `folds=1`.
    """

    n_clipped: int
    losses: pd.DataFrame
    _arm_means: list[Estimates]
    _is_dose: bool = False
    _splits: list[Split] | None = needs_rows()

    def _require_compliers(self, what: str) -> None:
        """Refuse an analysis of compliers, always-takers and never-takers if none exist."""
        if self._is_dose:
            raise InputError(f"{what} needs a binary treatment, and this one is a dose.")

    def profile(self, describe: Sequence[str] | str) -> Profile:
        """Doubly robust means of some columns in each stratum, laid out as by `mest.iv.profile`."""
        self._require_compliers("profile()")
        return strata.profile(available(self._splits, "profile()"), describe)

    def density(
        self, variable: str, *, at: ArrayLike | None = None, bandwidth: float | None = None
    ) -> strata.Density:
        """A variable's distribution in each stratum.

        Args:
            variable: A column. With labels, or at most 20 values and no bandwidth, it gets
                probabilities; otherwise a Gaussian kernel density.
            at: Where to evaluate. By default each value, or 40 points over most of the range.
            bandwidth: The kernel's standard deviation. The default is Silverman's rule.
        """
        self._require_compliers("density()")
        require_positive(self.first_stage)
        return strata.density(available(self._splits, "density()"), variable, at, bandwidth)

    def conditional(
        self,
        by: Sequence[str] | str | None = None,
        *,
        at: Data = None,
        learner: Any = None,
        seed: int = 0,
    ) -> ConditionalEffect | RowEffects:
        """The complier effect given some covariates.

        Args:
            by: A formula such as `"bs(age, df=4) * sepsis"`, or a list of columns. The result is
                a `ConditionalEffect`.
            at: A frame of the points to report. By default a grid over most of the data.
            learner: In place of `by`, a regressor that estimates each row's effect from all the
                covariates. The result is a `RowEffects`.
            seed: The learner's seed.
        """
        self._require_compliers("conditional()")
        require_positive(self.first_stage)
        splits = available(self._splits, "conditional()")
        on_basis = by is not None and learner is None
        per_row = learner is not None and by is None and at is None
        if not (on_basis or per_row):
            raise InputError("Give either `by`, perhaps with `at`, or else `learner`.")
        if per_row:
            return conditional.per_row(splits, learner, seed, self.estimate)
        return conditional.on_basis(splits, by, at)

    def defier_sensitivity(
        self, defier_share: ArrayLike | None = None, effect_gap: ArrayLike | None = None
    ) -> sensitivity.Sensitivity:
        """The complier effect if some people defy the instrument.

        Args:
            defier_share: Values of P(defier). By default up to the most that the data allows.
            effect_gap: Values of the defiers' effect less the compliers'.
        """
        self._require_compliers("defier_sensitivity()")
        require_positive(self.first_stage)
        return sensitivity.defiers(self._arm_means, defier_share, effect_gap)

    def exclusion_sensitivity(
        self, direct_effect: ArrayLike | None = None, *, affects: str = "noncompliers"
    ) -> sensitivity.Sensitivity:
        """The complier effect if the instrument acts on the outcome directly.

        Args:
            direct_effect: Values of that direct effect.
            affects: `"noncompliers"` takes it as the mean among always- and never-takers, and
                leaves any direct effect on compliers in the result. `"everyone"` takes it as
                common to all, and gives the effect of the treatment alone.
        """
        if affects == "noncompliers":
            self._require_compliers("affects='noncompliers'")
        require_positive(self.first_stage)
        return sensitivity.exclusion(self._arm_means, direct_effect, affects)

    def clipping_path(
        self, clips: ArrayLike = (0.001, 0.01, 0.025, 0.05, 0.1, 0.15, 0.2)
    ) -> Estimates:
        """The effect at other clipping levels, from the same predictions."""
        levels = sensitivity.grid("clips", clips)
        if not ((levels >= 0) & (levels < 0.5)).all():
            raise InputError("Each clipping level must be at least 0 and below 0.5.")
        zeros = dict.fromkeys(["y", "d"], np.zeros((2, len(levels))))

        def path(split: Split) -> Estimates:
            return (
                replace(split, clip=levels)
                .fit(_arm_means, zeros)
                .derive(
                    lambda t: (t["y"][0] - t["y"][1]) / (t["d"][0] - t["d"][1]),
                    labels=pd.Index(levels, name="clip"),
                )
            )

        return median_of([path(split) for split in available(self._splits, "clipping_path()")])

    def _footing(self) -> list[str]:
        return [*super()._footing(), f"{self.n_clipped:,} propensities clipped."]

    def _figures(self) -> dict[str, Callable[[], Figure]]:
        def clipping() -> Figure:
            table = self.clipping_path().summary()
            return curves.curves({"": table}, "Clipping level", "Effect and 95% interval")

        figures = super()._figures()
        return {"overlap": figures["overlap"], "clipping": clipping} | figures

    def _sections(self) -> Sections:
        if self._is_dose or not (self.first_stage.estimate > 0 and self.se > 0):
            return super()._sections()
        everyone = self.first_stage.estimate > 1 - SAME_VALUE
        direct = self.exclusion_sensitivity(affects="everyone" if everyone else "noncompliers")
        parts: list[Part] = [
            "The doubly robust estimate would be zero if the instrument had a direct effect of "
            f"{number(direct.tipping_point.estimate)} on the outcome of those whose treatment it "
            "does not change.",
            Picture("The corrected effect against a direct effect of the instrument.", direct.plot),
        ]
        defiers = self.defier_sensitivity()
        if defiers.labels.levshape[0] > 1:
            parts += [
                "It would also be zero if the share of defiers, times the gap between their effect "
                f"and the compliers', were {number(defiers.tipping_point.estimate)}.",
                Picture(
                    "The corrected effect against the share and effect of defiers.", defiers.plot
                ),
            ]
        else:
            parts.append("Noncompliance is one-sided here, so there can be no defiers.")
        return super()._sections() | {SENSITIVITY: parts}
