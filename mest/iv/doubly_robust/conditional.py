"""The complier effect given covariates: regress both scores on them, and divide."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mest.aliases import Covariates, Data, Equations, Name, Row, Theta, Value
from mest.errors import InputError, MestWarning, check_choice, warn
from mest.iv.doubly_robust.figures import heat_maps
from mest.iv.doubly_robust.split import Scores, Split
from mest.iv.doubly_robust.strata import check_adjusted_for
from mest.plots import curves, diagnostics
from mest.process import filtering
from mest.results.combination import median_of
from mest.results.estimates import Estimates
from mest.storage import Stored
from mest.study import Design, Nuisance, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NEAR_ZERO = 0.02  # a complier share, below which a ratio to it means little
_GRID_POINTS, _DRAWN_POINTS = 25, 120
_FEW_VALUES = 6  # of a number, up to which each is shown on its own
_MOST_POINTS = 3000  # since their covariance is dense
_FOLDS = 5  # for each row's effect, if the nuisances were not cross-fitted


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ConditionalEffect(Estimates):
    """The complier effect at some values of covariates.

    `.summary()` has pointwise intervals and `.bands()` simultaneous ones. The slides' bootstrap
    is `.bootstrap().percentile()`. None of them allows for the basis being too stiff.

    Attributes:
        complier_share: The compliers' share at each point, which is the denominator.
    """

    complier_share: Estimates
    _design: Design
    _coefficients: list[Estimates]

    def at(self, points: Data) -> ConditionalEffect:
        """The effect at other points, given as a frame or a dict of columns."""
        return _evaluate(self._coefficients, self._design, points)

    def plot(self, kind: str | None = None, *, simultaneous: bool = False) -> Figure:
        """`"curves"`, one for each group, or a `"heatmap"` over two covariates."""
        sizes = self.labels.to_frame().nunique().sort_values(ascending=False, kind="stable")
        kind = kind or ("heatmap" if (sizes.iloc[1:] > 6).any() else "curves")
        check_choice("kind", kind, ["curves", "heatmap"] if len(sizes) > 1 else ["curves"])
        axes, rest = np.split(sizes.index.to_numpy(), [2 if kind == "heatmap" else 1])
        drawn = self._finely(axes[0]) if kind == "curves" else self
        table = drawn.bands() if simultaneous else drawn.summary()
        tables = {"": table.reset_index().set_index(list(axes))}
        if len(rest):
            tables = {
                ", ".join(
                    f"{name} = {_short(value)}" for name, value in zip(rest, key, strict=True)
                ): part
                for key, part in tables[""].groupby(list(rest), sort=False)
            }
        if kind == "heatmap":
            return heat_maps(tables, axes[0], axes[1], "Complier effect")
        band = "simultaneous band" if simultaneous else "pointwise intervals"
        return curves.curves(tables, axes[0], f"Complier effect, with 95% {band}")

    def _finely(self, name: Name) -> ConditionalEffect:
        """The effect at many more values of a quantity, so that its band has no corners."""
        points = self.labels.to_frame(index=False)
        values, others = points[name], points.drop(columns=name).drop_duplicates()
        if values.dtype.kind not in "iuf" or values.nunique() <= _FEW_VALUES:
            return self
        fine = pd.DataFrame({name: np.linspace(values.min(), values.max(), _DRAWN_POINTS)})
        try:
            with filtering("ignore", MestWarning):  # given for the points asked for
                return self.at(others.merge(fine, "cross") if others.shape[1] else fine)
        except InputError:  # the basis takes it as a category, or there are too many groups
            return self


def _short(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _equations(scores: Scores, theta: Theta, row: Row) -> Equations:
    """b (v1 - v0 - b @ coefficients), for a basis b and v the outcome and the treatment."""
    contrasts = {"y": scores.y1 - scores.y0, "d": scores.d1 - scores.d0}
    return {v: row["basis"] * (gap - row["basis"] @ theta[v]) for v, gap in contrasts.items()}


def on_basis(splits: list[Split], by: Covariates, at: Data) -> ConditionalEffect:
    """The effect as a ratio of two linear combinations of a basis."""
    splits = [replace(split, study=split.study.with_design("basis", by)) for split in splits]
    study = splits[0].study
    design = study.designs["basis"]
    if not design.sources:
        raise InputError("`by` names no column.")
    check_adjusted_for(study, design.sources)
    fits = [split.fit(_equations, dict.fromkeys("yd", design.zeros())) for split in splits]
    points = _grid(study, design.sources) if at is None else at
    return _evaluate([fit.derive(lambda t: (t["y"], t["d"])) for fit in fits], design, points)


def _grid(study: Study, names: list[Name]) -> pd.DataFrame:
    axes = []
    for name in names:
        column, values = study.column(name), study.levels(name)
        if isinstance(column, np.ndarray) and (values is None or len(values) > _FEW_VALUES):
            low, high = np.quantile(column, [0.025, 0.975], method="nearest")
            inside = [value for value in values or () if low <= value <= high]
            few = 0 < len(inside) <= _GRID_POINTS
            values = inside if few else list(np.linspace(low, high, _GRID_POINTS))
        axes.append(values or [])
    if math.prod(map(len, axes)) > _MOST_POINTS:
        raise InputError(f"A grid over these columns exceeds {_MOST_POINTS} points; give at=.")
    return pd.MultiIndex.from_product(axes, names=names).to_frame(index=False)


def _evaluate(coefficients: list[Estimates], design: Design, points: Data) -> ConditionalEffect:
    basis = design.matrix_of(points)
    if not 0 < len(basis) <= _MOST_POINTS:
        raise InputError(f"Give between 1 and {_MOST_POINTS} points; got {len(basis)}.")
    frame = design.frame_of(points)
    labels = frame.set_index(design.sources).index

    def over_splits(f: Callable[[Theta], Value]) -> Estimates:
        return median_of([each.derive(f, labels=labels) for each in coefficients])

    share = over_splits(lambda t: basis @ t[1])
    doubtful = share.estimate < np.maximum(_NEAR_ZERO, 2 * share.se)
    if doubtful.any():
        warn(
            f"The complier share is near zero at {doubtful.sum()} of {len(basis)} points, such as "
            f"{frame[doubtful].iloc[0].to_dict()}, so the effect there is unreliable. See "
            ".complier_share, and use a simpler basis or a narrower range."
        )
    effect = over_splits(lambda t: (basis @ t[0]) / (basis @ t[1]))
    return ConditionalEffect.of(
        effect, complier_share=share, _design=design, _coefficients=coefficients
    )


@dataclass(frozen=True, eq=False)
class RowEffects(Stored):
    """Each row's conditional complier effect from a learner. There are no standard errors.

    Attributes:
        effects: By the input's index. For a 0/1 outcome they are clipped to [-1, 1].
        complier_share: Each row's chance of complying, which is the denominator.
        average: The overall complier effect.
    """

    effects: pd.Series
    complier_share: pd.Series
    average: float

    def plot(self) -> Figure:
        """A histogram of the effects, without the outer half percent on each side."""
        ends = self.effects.quantile([0.005, 0.995])
        counts, edges = np.histogram(self.effects.dropna(), 50, tuple(ends))
        table = pd.Series(counts, pd.IntervalIndex.from_breaks(edges))
        return diagnostics.histogram(
            table, "Conditional complier effect", self.average, "Overall effect"
        )


def per_row(splits: list[Split], learner: Any, seed: int, average: float) -> RowEffects:
    """Cross-fit a learner to each score."""
    nuisances = {f"{v} score": Nuisance(f"{v} contrast", learner=learner) for v in "yd"}
    predictions = []
    for split in splits:
        s = split.scores(split.clip, split.study.rows)
        contrasts = {"y contrast": s.y1 - s.y0, "d contrast": s.d1 - s.d0}
        study = split.study.with_columns(lambda _, known=contrasts: known)  # type: ignore[misc]
        study = study.with_seed(seed) if study.is_cross_fitted else study.with_folds(_FOLDS, seed)
        study = study.predict(nuisances)
        predictions.append([study.on_used(study.rows[name]) for name in nuisances])
    numerator, share = np.median(predictions, axis=0)
    if (doubtful := share < _NEAR_ZERO).any():
        warn(
            f"The complier share is near zero or negative in {doubtful.sum():,} of {len(share):,} "
            "rows, so their effects are unreliable. See .complier_share, or smooth more."
        )
    effects = numerator / np.where(share != 0, share, np.nan)
    effects = effects.clip(-1, 1) if study.is_binary("y") else effects
    index = predictions[0][0].index
    return RowEffects(
        pd.Series(effects, index, name="effect"),
        pd.Series(share, index, name="complier_share"),
        average,
    )
