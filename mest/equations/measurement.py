"""Corrections for measurement error, from validation rows in which the truth was measured too.

The truth may be missing in the other rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row, Theta, Value
from mest.equations.blocks import Block, Domain, OwnEquations
from mest.equations.variables import Regressors, Shapes, Variable, Variables, read


def _of_two_parts(
    everywhere: OwnEquations,
    validated: OwnEquations,
    validation: Variable,
    start: Callable[[Shapes], Theta],
    **more: Any,
) -> Block:
    """A block with some equations for all rows, and some for the validation rows."""

    def equations(own: Theta, theta: Theta, row: Row) -> Any:
        inside = read(validation, theta, row) != 0
        masked = {k: jnp.where(inside, v, 0.0) for k, v in validated(own, theta, row).items()}
        return everywhere(own, theta, row) | masked

    return Block(equations, start, _pieces=((everywhere, None), (validated, validation)), **more)


def rogan_gladen(
    measured: Variable, truth: Variable, validation: Variable, x: Variables = ()
) -> Block:
    """The `"mean"` of a misclassified 0/1 outcome, in the rows that are not for validation.

    psi = (measured + specificity - 1) / (sensitivity + specificity - 1) - mean. Those two are
    logistic in `x`, and the parameters `"sensitivity"` and `"specificity"` are their coefficients.

    Args:
        measured: The outcome as it was classified.
        truth: The outcome itself.
        validation: A variable that is non-zero in the validation rows.
        x: Covariates on which the misclassification depends.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> data = data.assign(test=data["inc"] + data["age"] > 80, audited=data["fold"] == 1)
        >>> model = eq.rogan_gladen("test", "I(inc > 40)", "audited")
        >>> fit = mest.fit(model, data)
    """
    design = Regressors.of(x, None)

    def accuracies(own: Theta, theta: Theta, row: Row) -> list[Value]:
        return [jax.nn.sigmoid(design(theta, row) @ own[k]) for k in ("sensitivity", "specificity")]

    def everywhere(own: Theta, theta: Theta, row: Row) -> Any:
        sensitivity, specificity = accuracies(own, theta, row)
        corrected = (read(measured, theta, row) + specificity - 1) / (sensitivity + specificity - 1)
        return {"mean": jnp.where(read(validation, theta, row) != 0, 0.0, corrected - own["mean"])}

    def validated(own: Theta, theta: Theta, row: Row) -> Any:
        sensitivity, specificity = accuracies(own, theta, row)
        seen, true, terms = read(measured, theta, row), read(truth, theta, row), design(theta, row)
        return {
            "sensitivity": terms * (true * (seen - sensitivity)),
            "specificity": terms * ((1 - true) * (1 - seen - specificity)),
        }

    def start(shape_of: Shapes) -> Theta:
        zeros = design.zeros(shape_of)
        return {"mean": 0.0, "sensitivity": zeros, "specificity": zeros}

    def is_impossible(own: Theta, theta: Theta, row: Row) -> Value:
        return jnp.abs(own["mean"] - 0.5) > 0.5

    fault = "The corrected mean is outside 0 to 1"
    remedy = "The validation rows' error rates may not hold for the others; check them."
    domains = tuple(Domain(v, lambda a: a * a == a, "0 or 1") for v in (measured, truth))
    bounds = ((is_impossible, fault, remedy),)
    return _of_two_parts(everywhere, validated, validation, start, _domains=domains, _bounds=bounds)


def regression_calibration(
    naive: Callable[[Theta], Value],
    measured: Variable,
    truth: Variable,
    validation: Variable,
    x: Variables = (),
) -> Block:
    """A `"corrected"` coefficient: the naive one, over the truth's slope on what was measured.

    The parameters `"calibration"` are those of the truth's linear regression on an intercept, `x`
    and lastly the measured exposure.

    Args:
        naive: Gives the measured exposure's coefficient from an earlier block, as in
            `lambda theta: theta["outcome"][1]`.
        measured: The exposure as it was measured.
        truth: The exposure itself.
        validation: A variable that is non-zero in the validation rows.
        x: The other covariates of the outcome's model.

    Examples:
        >>> from mest import equations as eq
        >>> data = mest.datasets.load("401k")
        >>> data = data.assign(reported=data["inc"].round(-1), audited=data["fold"] == 1)
        >>> roles = {"measured": "reported", "truth": "inc", "validation": "audited"}
        >>> slope = eq.regression_calibration(lambda theta: theta["naive"][1], **roles)
        >>> model = mest.stack(naive=eq.glm("nettfa", ["reported"]), slope=slope)
        >>> fit = mest.fit(model, data)
    """
    design = Regressors.of(x, None).plus(measured).explaining(truth)

    def everywhere(own: Theta, theta: Theta, row: Row) -> Any:
        return {"corrected": naive(theta) - own["corrected"] * own["calibration"][-1]}

    def validated(own: Theta, theta: Theta, row: Row) -> Any:
        terms = design(theta, row)
        return {"calibration": terms * (read(truth, theta, row) - terms @ own["calibration"])}

    def start(shape_of: Shapes) -> Theta:
        return {"calibration": design.zeros(shape_of), "corrected": np.zeros(())}

    return _of_two_parts(everywhere, validated, validation, start)
