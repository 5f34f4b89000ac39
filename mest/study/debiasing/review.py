"""What is said of the corrections once the score has been fitted."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Psi, Row, Theta
from mest.binding.functions import Bound, bind
from mest.binding.layout import Layout, describe, flatten, join
from mest.engine.passes.run import linearise
from mest.engine.solve.guards import jumps_near
from mest.errors import listing, warn
from mest.study.columns import Columns
from mest.study.debiasing.rule import Correction, Derivation, moved_score
from mest.study.diagnostics.overlap import EXTREME_PROPENSITY, TOLERATED_SHARE
from mest.study.fitted import Fitted, as_known
from mest.study.row_functions import on_columns, schema_with
from mest.study.sample import Sample
from mest.study.stack import as_seen_in_stack

_REACH = 0.1  # of a prediction's spread, within which a jump of psi matters
_LARGE_ALPHA = 19.0  # times the mean numerator, which a chance of 0.05 gives a plain mean
_SMALL_WEIGHT = 0.02  # of a weight's mean, below which its predicted mean is too small to divide by


class Review:
    """A derivation at its root, on the rows with every prediction stored."""

    def __init__(
        self, derivation: Derivation, sample: Sample, fitted: Fitted, theta: Theta
    ) -> None:
        self._derivation, self._theta = derivation, {key: theta[key] for key in derivation.init}
        self._sample, self._fitted = as_known(sample, fitted)
        self._layout, self._flat = flatten(self._theta)
        self._labels = flatten(derivation.init)[0].labels

    def _bound(self, f: Psi, layout: Layout) -> Bound:
        seen = as_seen_in_stack(self._sample, self._fitted, f)
        return bind(seen, layout, schema_with(self._sample, {}))

    @property
    def _rows(self) -> Columns:
        return self._sample.columns(self._sample.dataset.preview.chunk)

    def table(self, given: list[str]) -> pd.DataFrame:
        """For each of the user's nuisances, how it was corrected and how far that moved theta."""
        corrections, p = self._derivation.corrections, len(self._flat)

        def parts(theta: Theta, row: Row) -> jax.Array:
            plug_in = join(describe(self._derivation.plug_in(theta, row))[1])
            return jnp.concatenate([plug_in, *(one.term(theta, row) for one in corrections)])

        point = linearise(
            self._bound(parts, self._layout).model, self._sample.dataset.rows, self._flat
        )
        # One of Newton's steps for each term, which add up exactly if psi is linear in theta.
        moves = -np.linalg.lstsq(point.jacobian[:p], point.value[p:].reshape(-1, p).T, 0.0)[0].T
        names = [one.name for one in corrections]
        words = {
            "derivative": [one.how for one in corrections],
            "divided by": [_divisor(one) for one in corrections],
        }
        said = pd.DataFrame(words, names, dtype=object).reindex(given)
        said = said.fillna({"derivative": "zero", "divided by": ""})
        moved = pd.DataFrame(moves, names, self._labels).reindex(given, fill_value=0.0)
        return pd.concat([said, moved], axis=1).rename_axis("nuisance")

    def warn_of_jumps(self) -> None:
        """Name a nuisance in which psi has a step as well as a derivative."""
        corrections = self._derivation.corrections
        jumping = [
            one.name for k, one in enumerate(corrections) if self._jumps(corrections[:k], one.name)
        ]
        if jumping:
            warn(
                f"psi jumps as the nuisance {listing(jumping)} moves, as when rows are trimmed by "
                "it. No correction can be derived for a jump, so the standard errors may be wrong. "
                "Smooth the step, or hold it fixed with jax.lax.stop_gradient, which makes the "
                "estimand that of the rows kept."
            )

    def _jumps(self, later: Sequence[Correction], name: str) -> bool:
        def moved(move: Theta, row: Row) -> jax.Array:
            return moved_score(self._derivation.plug_in, later, name, self._theta, row, move)

        model, rows = self._bound(moved, Layout.scalar("move")).model, self._sample.dataset.preview
        return bool(
            jumps_near(model, rows, np.zeros(1), np.array([_REACH * self._spread(name)])).any()
        )

    def _spread(self, name: str) -> float:
        values, combine = self._rows[name], self._sample.dataset.preview.combine
        count, total, square = combine(np.array([(values**k).sum() for k in range(3)]))
        return math.sqrt(max(square / count - (total / count) ** 2, 0.0))

    def warn_of_overlap(self) -> bool:
        """Say if a correction divides by a probability or a weight that is near zero."""
        shares = {
            one.name: self._share_without_counterparts(one) for one in self._derivation.corrections
        }
        poor = {name: share for name, share in reversed(shares.items()) if share > TOLERATED_SHARE}
        if poor:
            warn(
                f"Overlap is poor: {max(poor.values()):.2%} of rows have almost no counterparts "
                f"among the rows that {listing(poor)} is fitted to, and the correction divides by "
                "that small chance. Restrict the sample, or weight the estimand by the chance, as "
                f"matching weights do.{self._clipping(poor)}"
            )
        return bool(poor)

    def _clipping(self, names: Collection[str]) -> str:
        """A sentence if those corrections' chances were clipped in many rows, or else nothing."""
        rows, combine = self._rows, self._sample.dataset.preview.combine
        factors = (
            f for one in self._derivation.corrections if one.name in names for f in one.chances
        )
        for factor in factors:
            is_clipped = factor.of(rows) <= factor.clip * (1 + 1e-9)
            share = combine(rows["count"] @ is_clipped) / combine(rows["count"].sum())
            if share > TOLERATED_SHARE:
                return (
                    f" In {share:.0%} of rows {factor} is clipped at {factor.clip:g}, which makes "
                    "the interval too short. If so small a chance is real, give that probability "
                    "as a nuisance of your own, with a smaller clip."
                )
        return ""

    def _share_without_counterparts(self, one: Correction) -> float:
        """Rows whose divisor is small do not count if the numerator is as small."""
        rows, combine = self._rows, self._sample.dataset.preview.combine
        count = rows["count"]
        divisor = np.ones(len(count)) * math.prod(factor.of(rows) for factor in one.chances)
        is_small = divisor < EXTREME_PROPENSITY
        for factor in one.chances:  # a wider clip hides how small it is
            is_small |= factor.of(rows) <= factor.clip * (1 + 1e-9)
        if one.mean_weight is not None:
            relative = (
                rows[one.mean_weight]
                * combine(count.sum())
                / combine(count @ rows[one.mean_weight])
            )
            # A mean that is small only because all the weights there are small does no harm.
            model = self._fitted.models[one.mean_weight]
            own = rows[model.response] / rows[one.mean_weight]
            has_none = (model.inside(rows) != 0) & (own < _SMALL_WEIGHT)
            divisor, is_small = divisor * relative, is_small | (relative < _SMALL_WEIGHT) & has_none
        if not combine(is_small.sum()):
            return 0.0
        sizes = np.abs(on_columns(self._bound(one.numerator, self._layout).model, self._flat, rows))
        typical = combine(count @ sizes) / combine(count.sum())
        is_inflated = (sizes > _LARGE_ALPHA * typical * divisor[:, None]).any(axis=1)
        return float(combine(count @ (is_small & is_inflated)) / combine(count.sum()))


def _divisor(one: Correction) -> str:
    return " ".join(map(str, [*one.chances, *filter(None, [one.mean_weight])]))
