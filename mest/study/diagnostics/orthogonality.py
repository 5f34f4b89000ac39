"""Whether a cross-fitted psi may treat its nuisances' predictions as known."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Psi, Row, Theta
from mest.binding.layout import describe, join
from mest.errors import listing, warn

# A derivative's mean over its root mean square. It is 1 for a plug-in, and near 0 for a doubly
# robust score even if a model is somewhat wrong.
_ONE_SIDED = 0.3
_STANDARD_ERRORS = 4.0  # by which that mean must also differ from zero


def check_orthogonal(
    psi: Psi, theta: Theta, names: Sequence[str], solve: Callable[[Psi, Theta], Theta], n: float
) -> None:
    """Warn of each nuisance in whose prediction psi has a derivative with a mean far from zero."""

    def derivatives(row: Row) -> jax.Array:
        def flat(predictions: list[jax.Array]) -> jax.Array:
            changed = row.schema.row({**row, **dict(zip(names, predictions, strict=True))})  # type: ignore[attr-defined]
            return join(describe(psi(jax.tree.map(jnp.asarray, theta), changed))[1])

        return jnp.nan_to_num(jnp.stack(jax.jacrev(flat)([row[name] for name in names])))

    def moments(means: Theta, row: Row) -> Equations:
        """(g, g^2) - means, for g each equation's derivative in each prediction."""
        return jnp.stack([derivatives(row), derivatives(row) ** 2]) - means

    mean, square = solve(moments, np.zeros((2, len(names), len(describe(theta)[0]))))
    limit = max(_ONE_SIDED, _STANDARD_ERRORS / np.sqrt(n)) * np.sqrt(np.abs(square))
    if (sensitive := (np.abs(mean) > limit).any(axis=1)).any():
        warn(
            f"psi is not orthogonal to the nuisance {listing(np.array(names)[sensitive].tolist())}"
            ": an error in its predictions moves the estimates. Cross-fitting treats predictions "
            "as known, so the standard errors and the bootstrap may be far too small. Use folds=1, "
            "which keeps the models in the sandwich, or a doubly robust psi."
        )
