"""The compliers' mean outcomes with and without treatment, of which an effect is the difference."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from mest.aliases import Theta, Value
from mest.binding.functions import Static
from mest.results.combination import median_of
from mest.results.estimates import Estimates

if TYPE_CHECKING:
    from mest.study.study import Study

LABELS = ["treated", "untreated"]


def _means(parts: Callable[[Theta], Any], theta: Theta) -> Value:
    outcome, treatment, treated_outcome = parts(theta)
    return jnp.stack([treated_outcome, treated_outcome - outcome]) / treatment


def complier_means(
    studies: Sequence[Study], fit: Callable[[Study], Estimates], parts: Callable[[Theta], Any]
) -> Estimates:
    """Abadie's (2002) means: the treated one is the effect of the treatment on y times d.

    Args:
        studies: One, or one for each split.
        fit: Fits the estimator to a study whose rows also have `"yd"`, as a third response.
        parts: Takes that theta, and gives the instrument's effects on `"y"`, `"d"` and `"yd"`.

    Examples:
        >>> import numpy as np
        >>> def psi(theta, row):
        ...     arms = row["z"] == np.array([1, 0])
        ...     return {v: arms * (row[v] - theta[v]) for v in theta}
        >>> def parts(theta):
        ...     return [theta[v][0] - theta[v][1] for v in ("y", "d", "yd")]
        >>> data = mest.datasets.matching_weights(500)
        >>> study = mest.iv.Study(data, outcome="y", treatment="d", instrument="z")
        >>> init = dict.fromkeys(["y", "d", "yd"], np.zeros(2))
        >>> means = mest.iv.complier_means([study], lambda one: one.fit(psi, init), parts)
    """
    centre = 0.0
    if not studies[0].is_binary("y"):  # so that the outcome's origin cannot matter
        mass, total = studies[0].total(
            lambda r: np.array([r["weight"].sum(), r["weight"] @ r["y"]])
        )
        centre = total / mass

    def treated_outcome(rows: Any) -> dict[str, np.ndarray]:
        return {"yd": (rows["y"] - centre) * np.ravel(rows["d"])}

    fits = (fit(study.with_columns(treated_outcome)) for study in studies)
    each = [one.derive(Static(_means, (parts,))) for one in fits]
    return median_of(each).linear(np.eye(2), LABELS, plus=centre)
