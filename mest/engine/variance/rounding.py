"""Variances that are zero but for rounding, which would otherwise pass for great precision."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mest.process import quiet_blas
from mest.tolerances import DIFFERENCE_ROUNDING

if TYPE_CHECKING:
    from mest.engine.solve.acceptance import Root

_EXACT_FIT = 4.0  # times an equation's rounding error, below which its values are only that
_VANISHED = 1e-12  # no real dependence between rows shrinks a variance by this factor


@quiet_blas()
def without_noise(
    cov: np.ndarray,
    root: Root,
    inverse: np.ndarray,
    middle: np.ndarray,
    unclustered: Callable[[], np.ndarray] | None,
) -> np.ndarray:
    """The covariance with each variance that is only rounding made 0, or else NaN.

    It is 0 if no row has any influence on the parameter. It is NaN if rows have, but their
    influence cancels in every cluster, so that the sandwich says nothing of the true variance.

    Args:
        cov: `inverse @ middle @ inverse.T / n`, or the jackknife's version of that.
        unclustered: With clusters, what gives the `middle` of independent rows. It takes a pass.
    """

    def variances(meat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each parameter's variance per row, and the rounding error of that product."""
        bound = np.abs(inverse) @ np.sqrt(np.abs(np.diag(meat)))
        return np.abs(((inverse @ meat) * inverse).sum(axis=1)), DIFFERENCE_ROUNDING * bound**2

    def inherited(size: np.ndarray) -> np.ndarray:
        """The variance that comes of equations which fit every row exactly."""
        noise = _EXACT_FIT * root.rounding
        return (np.abs(root.inverse) @ np.where(size <= noise, noise, 0.0)) ** 2

    variance, error = variances(middle)
    size, cancelled = root.point.scale, np.zeros(len(cov), bool)
    if unclustered is None:
        assert root.meat is not None
        exact = variance <= error + inherited(np.sqrt(np.abs(np.diag(root.meat))))
    else:
        most = (np.abs(root.inverse) @ size) ** 2
        exact = most <= inherited(size)
        if (~exact & (variance <= _VANISHED * most)).any():
            meat = unclustered()
            alone, error_alone = variances(meat)
            if inverse is root.inverse:
                size = np.sqrt(np.diag(meat))
            exact |= alone <= error_alone + inherited(size)
            cancelled = ~exact & (variance <= error + _VANISHED * alone)
    real = ~(exact | cancelled)
    settled = np.where(np.outer(real, real), cov, 0.0)
    settled[cancelled, cancelled] = np.nan
    return settled
