"""The bandwidth of Imbens and Kalyanaraman (2012)."""

from __future__ import annotations

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Psi, Row, Theta
from mest.binding.functions import Static
from mest.errors import InputError
from mest.iv.discontinuity.window import SIDES, Window
from mest.study import Columns, Study

_REGULARISER = 2160  # the constant of the rule


def _cubic(theta: Theta, row: Row) -> Equations:
    """b (y - b @ theta), where b is a cubic in u with a jump."""
    basis = jnp.array([1.0, row["z"], row["u"], row["u"] ** 2, row["u"] ** 3])
    return basis * (row["y"] - basis @ theta)


def _quadratics(theta: Theta, row: Row) -> Equations:
    """K b (y - b @ theta) on each side, where b is a quadratic in u."""
    basis = jnp.array([1.0, row["u"], row["u"] ** 2])
    sides = jnp.array([1 - row["z"], row["z"]]) * row["k"]
    return jnp.outer(sides * (row["y"] - theta @ basis), basis)


def imbens_kalyanaraman(study: Study, everything: Window) -> float:
    """The 2012 rule for the outcome's jump, without the kernel's constant."""
    everything.support(study, 3)
    n = study.n

    def moments(window: Window, column: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On each side: the rows, and a column's mean and sum of squared deviations."""

        def sums(rows: Columns) -> np.ndarray:
            own = window.columns(rows)
            value = own["u"] if column == "u" else rows[column] - shift
            sides = np.stack([~own["z"], own["z"]]) * own["k"]
            return sides @ np.column_stack(
                [rows["count"], *(rows["weight"] * value**k for k in range(3))]
            )

        count, mass, first, second = study.total(sums).T
        return count, first / mass, count * (second / mass - (first / mass) ** 2)

    def solve(psi: Psi, window: Window, zeros: np.ndarray) -> np.ndarray:
        return study.with_columns(window.columns).solve(Static(psi), zeros)

    total, count = study.total(
        lambda rows: np.array([rows["y"].sum(), len(rows["y"])]), enough=lambda _: True
    )
    shift = total / count  # keeps a variance's digits when the mean is large
    sizes, means, squares = moments(everything, "u")
    spread = np.sqrt((squares.sum() + sizes @ (means - sizes @ means / n) ** 2) / (n - 1))
    pilot = replace(everything, widths=(1.84 * spread * n**-0.2,) * 2)
    pilot.support(study, 1, "within the default rule's pilot width")
    near, _, squares = moments(pilot, "y")
    density, variances = near.sum() / (2 * n * pilot.widths[0]), squares / np.maximum(near - 1, 1)
    if (is_flat := pilot.is_constant(study, "y") | ~(variances > 0)).any():
        side = SIDES[int(np.argmax(is_flat))]
        raise InputError(f"The outcome does not vary just {side} of the cutoff; give bandwidth=.")
    third = 6 * solve(_cubic, everything, np.zeros(5))[-1]
    with np.errstate(divide="ignore"):
        widths = 3.56 * (variances / (density * third**2 * sizes)) ** (1 / 7)
    curved = replace(everything, widths=tuple(widths))
    curved.support(study, 3, "within the default rule's second pilot width")
    curvatures = 2 * solve(_quadratics, curved, np.zeros((2, 3)))[:, -1]
    regularisers = _REGULARISER * variances / (moments(curved, "y")[0] * widths**4)
    bias = np.diff(curvatures)[0] ** 2 + regularisers.sum()
    return float((variances.sum() / (density * bias * n)) ** 0.2)
