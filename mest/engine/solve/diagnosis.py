"""Why a solve failed, as an error that names the parameters or equations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mest.engine.passes.point import Point
from mest.engine.stages import Stage, balance, invert, one_stage
from mest.errors import ConvergenceError, IdentificationError, MestError, about, listing
from mest.tolerances import CONDITION_LIMIT

_COLLAPSED = 1e-6  # of the Jacobian at the start, below which a direction has gone flat
_RAN_AWAY = 0.2  # of the furthest that any parameter went, from which one is named too
INVOLVED = 1e-4  # a loading on a singular direction that is more than rounding

SEPARATION = (
    "This is separation: that column predicts the outcome perfectly for some rows, so that a "
    "probability or a rate is estimated at its limit. Drop the column, merge its rare levels or "
    "intervals, fix that rate in the model, or add a penalty."
)
_FAR = (
    "The start may be too far from a root, so try another `init`{}. Or the best fit may lie at "
    "infinity, on an edge of the model, or along a ridge, as when only a product of parameters "
    "matters."
)
EDGE = (
    "The best fit lies on an edge of the model, as when a variance, an overdispersion or a "
    "mixture's weight is zero, or degrees of freedom are infinite. No standard error holds there. "
    "Fit the simpler model that has this parameter at its limit; or, if the data should not lead "
    "there, try another `init`."
)
_CLIMB = "; a likelihood or a loss does better with mest.maximize"


class RunawayError(ConvergenceError):
    """Some parameters went off towards infinity."""


class Names(NamedTuple):
    """Labels for messages."""

    parameters: Sequence[str]
    equations: Sequence[str]

    def within(self, stage: Stage) -> Names:
        """The labels of one stage."""
        return Names(
            _pick(self.parameters, stage.parameters), _pick(self.equations, stage.equations)
        )


def _pick(labels: Sequence[str], which: Any) -> list[str]:
    return [labels[i] for i in np.arange(len(labels))[which]]


def explain(
    start: Point,
    end: Point,
    theta: np.ndarray,
    names: Names,
    *,
    can_separate: bool = False,
    was_climbed: bool = False,
    has_stalled: bool = False,
    nearby: Sequence[Point] = (),
) -> MestError:
    """The error for a square system that went from `start` to `end` without finding a root.

    Args:
        theta: How far the parameters went.
        can_separate: Whether the model is of a kind in which a runaway means separation.
        was_climbed: Whether the objective itself was given.
        has_stalled: Whether that objective could be raised no further.
        nearby: If the start is singular, points near it, which show whether that is its own fault.
    """
    for point, where in (start, "the starting values"), (end, "the values reached"):
        broken = ~(np.isfinite(point.scale) & np.isfinite(point.jacobian).all(axis=1))
        if broken.any():
            return ConvergenceError(
                f"Equation {listing(_pick(names.equations, broken))} or its derivative is NaN or "
                f"infinite at {where}. Look for a division by zero, or a log or root of a "
                "value that is not positive, and start from values at which psi is defined. If "
                "jnp.where hides such a value from jax.grad, make its input safe with another."
            )
    whole = one_stage(len(theta))
    if invert(start.jacobian, whole)[1] > CONDITION_LIMIT:
        jacobians = [
            point.jacobian for point in (*nearby, end) if np.isfinite(point.jacobian).all()
        ]
        if all(invert(jacobian, whole)[1] > CONDITION_LIMIT for jacobian in jacobians):
            # Collinear columns leave the same direction flat everywhere.
            is_fixed = invert(np.sum(jacobians[:2], axis=0), whole)[1] > CONDITION_LIMIT
            return unidentified(jacobians[0], names.parameters, is_fixed)
    elif (travel := np.abs(flat_travel(start.jacobian, end.jacobian, theta)[0])).any():
        runaway = travel > _RAN_AWAY * travel.max()
        far = EDGE if has_stalled else _FAR.format("" if was_climbed else _CLIMB)
        cause = SEPARATION if can_separate else far
        return ran_away(_pick(names.parameters, runaway), cause)
    residual = np.abs(end.value) / np.where(end.scale > 0, end.scale, 1.0)
    worst = _pick(names.equations, residual >= 0.5 * residual.max())
    if has_stalled:
        return ConvergenceError(
            f"No maximum was found: the objective stops rising, though its gradient in "
            f"{listing(worst)} is not zero. Unless it has a kink there, the cause is this. {EDGE}"
        )
    return ConvergenceError(
        f"The solver did not converge: the mean of equation {listing(worst)} is still "
        f"{residual.max():.1e} of its typical size. Check that a root exists, start closer to it "
        "with `init`, or raise `max_steps`."
    )


def ran_away(parameters: Sequence[str], cause: str) -> RunawayError:
    """The error for parameters that went off towards infinity."""
    error = RunawayError(
        f"No finite root was found: the equations stop responding to {listing(parameters)}. {cause}"
    )
    return about(error, parameters)


def flat_travel(
    start: np.ndarray, end: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The part of a move along which the Jacobian collapsed, free of units; and those units."""
    units, relative = balance(start)[1], invert(start, one_stage(len(theta)))[0] @ end
    if not np.isfinite(relative).all():
        return np.zeros(len(theta)), units
    _, singular_values, directions = np.linalg.svd(relative * units / units[:, None])
    collapsed = directions[singular_values < _COLLAPSED]
    return collapsed.T @ (collapsed @ (theta / units)), units


def unidentified(
    jacobian: np.ndarray, parameters: Sequence[str], is_fixed: bool = True
) -> IdentificationError:
    """The error for a singular Jacobian, whose flat direction may be the same at every theta."""
    if idle := _pick(parameters, ~jacobian.any(axis=0)):
        message = (
            f"No equation responds to {listing(idle)}: the derivative is zero "
            "in every row. The parameter may be unused, its column all zero or its group empty, "
            "or psi may be flat at the starting values. Remove it, or start elsewhere."
        )
        return about(IdentificationError(message), idle)
    rows, columns = balance(jacobian)
    _, singular_values, directions = np.linalg.svd(rows[:, None] * jacobian * columns)
    null = directions[singular_values <= max(100 / CONDITION_LIMIT, singular_values[-1])]
    loading = np.sqrt((null**2).sum(axis=0))
    involved = _pick(parameters, loading > INVOLVED * loading.max())
    cause = (
        "the columns are collinear, or too ill-conditioned to solve in float64. Drop one of them, "
        "or centre variables before taking their powers."
        if is_fixed
        else "psi depends on them only through fewer combinations, such as their product. Hold one "
        "of them fixed."
    )
    return about(
        IdentificationError(f"{listing(involved)} cannot be told apart: {cause}"), involved
    )
