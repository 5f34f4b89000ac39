"""Equations whose Jacobian has too few digits to invert, though their rows determine theta.

A is a sum of products of two columns, so it squares their ill-conditioning, as for a calendar year
beside its square. Rotating each row's equations before they are summed undoes that.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mest.engine import rank
from mest.engine.model import Model, in_float64
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import linearise
from mest.engine.solve.diagnosis import INVOLVED, Names
from mest.engine.stages import balance
from mest.errors import IdentificationError, about, listing

DOUBTFUL = 1e6  # a condition number from which a float32 column's rounding may be all that is left
_HALF_THE_DIGITS = 1e-8  # of a column, which must be left for its coefficient to be worth giving


@in_float64
@np.errstate(all="ignore")
def rotation(
    model: Model, rows: Rows, theta: np.ndarray, point: Point, precision: float, names: Names
) -> np.ndarray:
    """A matrix whose product with psi is well conditioned. A redundant column is refused.

    Args:
        point: psi and its Jacobian at theta.
        precision: The relative rounding of the columns as they were stored.
    """
    matrix, weak = np.zeros(point.jacobian.shape), []
    for stage in model.program.stages:
        block = point.within(stage).jacobian
        left, right = balance(block)
        u, singular_values, v = np.linalg.svd(left[:, None] * block * right)
        matrix[np.ix_(stage.equations, stage.equations)] = u.T * left
        if singular_values[-1] < 1 / DOUBTFUL:
            weak.append((stage, u[:, -1], v[-1], right))
    rotated = linearise(model.premultiplied(matrix), rows, theta)
    rounding = rank.rounding_in(np.ones(1), np.ones(1), precision, _HALF_THE_DIGITS)
    for stage, of_equations, of_parameters, units in weak:
        # What is left in a row of the weakest blend of equations, and of that of the parameters.
        last, own = stage.equations[-1], names.within(stage)
        equations_left = rotated.scale[last] / (np.abs(matrix[last]) @ point.scale)
        response = rotated.within(stage).jacobian[-1] @ (of_parameters * units)
        if abs(response) <= rounding * equations_left:
            raise _redundant(own.parameters, of_parameters)
        if equations_left <= rounding:
            raise _redundant(own.equations, of_equations)
    return matrix


def _redundant(labels: Sequence[str], loadings: np.ndarray) -> IdentificationError:
    involved = np.array(labels)[np.abs(loadings) > INVOLVED].tolist()
    error = IdentificationError(
        f"{listing(involved)} cannot be told apart: their columns are collinear, or too "
        "ill-conditioned for the precision at which they are stored. Drop one, or centre variables "
        "before taking their powers."
    )
    return about(error, involved)
