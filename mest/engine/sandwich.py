"""From a root to its covariance. Every variance in mest comes through here."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mest.engine.model import Model, in_float64
from mest.engine.passes.rows import MemoryRows, Rows
from mest.engine.passes.run import row_values, run_pass
from mest.engine.solve.acceptance import Root, final_pass
from mest.engine.stages import invert, one_stage
from mest.engine.variance.jackknife import jackknife_cov
from mest.engine.variance.meat import Variance, independent_rows
from mest.engine.variance.rounding import without_noise
from mest.process import quiet_blas
from mest.tolerances import ILL_CONDITIONED


@dataclass(frozen=True, eq=False)
class Sandwich:
    """A covariance, and how to get each row's influence: `inverse_bread @ scores(theta, row)`."""

    theta: np.ndarray
    cov: np.ndarray
    meat: np.ndarray
    scores: Model
    inverse_bread: np.ndarray

    def influence(self, rows: MemoryRows, jacobian: np.ndarray, scale: float) -> np.ndarray:
        """Each row's influence on a function of theta, times its sampling weight and a `scale`."""
        with quiet_blas():
            projected = row_values(self.scores, rows, self.theta, (jacobian @ self.inverse_bread).T)
        return np.asarray(projected * (rows.chunk.weight * scale)[:, None])


@in_float64
def sandwich(
    model: Model,
    rows: Rows,
    root: Root,
    variance: Variance,
    scores: Model | None = None,
    jackknife: Callable[[], np.ndarray] | None = None,
) -> Sandwich:
    """inv(A) B inv(A)' / n. `scores` stands in for psi in B, and `jackknife` for hc3's own.

    Rounding costs the result as many digits as A's condition number has. When those are many,
    the sums are taken again of inv(A) psi, whose Jacobian is near the identity: that halves them.
    """
    theta, inverse = root.theta, root.inverse
    meat = root.meat if scores is None else _meat(scores, rows, theta, variance)
    assert meat is not None
    middle = meat
    if root.condition > ILL_CONDITIONED:
        model = model.premultiplied(inverse)
        point, middle = final_pass(model, rows, theta, variance)
        if scores is not None:
            scores = scores.premultiplied(inverse)
            middle = _meat(scores, rows, theta, variance)
        inverse = invert(point.jacobian, one_stage(len(theta)))[0]
    if variance.leaves_out:
        assert isinstance(rows, MemoryRows)
        plain = functools.partial(jackknife_cov, model, scores or model, rows, theta, inverse)
        cov = (jackknife or plain)()
    else:
        with quiet_blas():
            cov = inverse @ middle @ inverse.T / rows.n
    in_meat = scores or model

    def unclustered() -> np.ndarray:
        return (
            run_pass(in_meat, rows, independent_rows(in_meat, rows, theta))[0]
            * rows.n
            / rows.mass**2
        )

    by_row = unclustered if rows.cluster_counts else None
    cov = without_noise((cov + cov.T) / 2, replace(root, meat=meat), inverse, middle, by_row)
    return Sandwich(theta, cov, meat, in_meat, -inverse)


def _meat(scores: Model, rows: Rows, theta: np.ndarray, variance: Variance) -> np.ndarray:
    (summed,) = run_pass(scores, rows, variance.accumulator(scores, rows, theta))
    return variance.meat(summed, rows, len(theta))
