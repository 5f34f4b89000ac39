"""What a solution with level effects must satisfy, and the errors that say why it does not."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row
from mest.engine import rank
from mest.engine.absorb.model import LevelModel, on_device
from mest.engine.absorb.reduction import Reduction
from mest.engine.absorb.sums import linearise_levels
from mest.engine.model import trace_model
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import mean_value
from mest.engine.solve.diagnosis import Names
from mest.errors import ConvergenceError, IdentificationError, MestError, listing
from mest.tolerances import ACCEPTABLE

_NUDGE = 0.05  # of an effect's spread for one row
_UNMOVED = 1e-12  # of an equation's scale, by which a nudge may move it
_ONE_EQUATION = (
    "Factors that add up in one model must have the same equation, such as its residual."
)
_CENTRE = (
    "If a level has a slope on a variable that is far from zero, such as a year or a date, centre "
    "that variable before taking its powers."
)


def require_responsive(reduction: Reduction) -> None:
    """Refuse a level whose equation is not solved, and cannot be by Newton's method."""
    sums = reduction.sums
    is_unsolved = np.abs(sums.value) > ACCEPTABLE * reduction.level_scale
    if (stuck := is_unsolved & reduction.finite & ~reduction.active).any():
        raise ConvergenceError(
            f"In {some_levels(reduction.levels, stuck)}, the equation is not zero but has no "
            "derivative in the effect, as when every residual is clipped. Start nearer, or smooth "
            "psi."
        )


@np.errstate(all="ignore")
def require_idle_unused(
    reduction: Reduction, rows: Rows, theta: np.ndarray, alpha: np.ndarray, names: Names
) -> None:
    """An effect whose equation is zero in every row stays at its start. Nothing may use it."""
    sums, active = reduction.sums, reduction.active
    idle = reduction.finite & ~active & (sums.size == 0) & (sums.mass > 0)
    if not idle.any():
        return
    # They are moved, since a derivative misses their square at zero. They are left out of the
    # average effect, which only tells an intercept from the effects.
    spreads = reduction.spreads
    nudge = _NUDGE * np.where(np.isfinite(spreads) & (spreads > 0), spreads, 1.0)
    nudge *= idle * np.random.default_rng(0).uniform(1, 2, len(idle))
    levels, averaged = reduction.levels, reduction.finite & ~idle
    before, after = (
        linearise_levels(levels, rows, theta, alpha + move, averaged) for move in (0, nudge)
    )
    is_still = np.abs(after.shared.value - before.shared.value) <= _UNMOVED * sums.shared.scale
    allowed = _UNMOVED * reduction.level_scale
    if is_still.all() and (np.abs(after.value - before.value) <= allowed)[active].all():
        return
    listed = np.array(names.equations)[~is_still].tolist()
    which = f"Equation {listing(listed)}" if listed else "Another effect's equation"
    raise IdentificationError(
        f"{which} uses effects that no row determines, in {some_levels(levels, idle)}. Their "
        "own equation is zero in every row, as when a level has no treated row, so the answer "
        "would depend on their starting values. Drop those levels' rows."
    )


def require_resolved(
    reduction: Reduction, rows: Rows, theta: np.ndarray, alpha: np.ndarray
) -> None:
    """Refuse effects that a level's rows tell apart, though their sum has too few digits to.

    A level's block of A holds the squares of its columns, in which a calendar year's square looks
    like a line. A move that the block does not see is idle only if no single row sees it either.
    """
    levels, p = reduction.levels, reduction.levels.n_shared
    if not reduction.confounded.any():
        return
    derivative = np.abs(reduction.sums.own_derivative)
    spread = np.where(reduction.active, derivative, np.inf) ** -0.5
    tables = alpha, reduction.unseen(False), reduction.unseen(True), spread, reduction.confounded
    effects, right, left, units, confounded = map(on_device, tables)
    derivative = jax.jacrev if levels.model.program.traced.reverse_only else jax.jacfwd

    def sees_it(at: jax.Array, row: Row) -> jax.Array:
        own = levels.places(row)
        block = derivative(lambda e: levels(at, e, jnp.ones(len(own)), row)[p:])(effects[own])
        seen = [
            (jnp.abs(j @ move[own]) > rank.IN_ONE_ROW * jnp.abs(j) @ units[own]) & confounded[own]
            for j, move in ((block, right), (block.T, left))
        ]
        return 1.0 * (seen[0].any() & seen[1].any())[None]

    if mean_value(trace_model(sees_it, len(theta), levels.columns), rows, theta)[0]:
        raise IdentificationError(
            f"In {some_levels(levels, reduction.confounded)}, a level's own effects are too nearly "
            f"collinear to be told apart in float64. {_CENTRE}"
        )


def require_consistent(reduction: Reduction, names: Names) -> None:
    """Refuse effects that have no solution, or many that differ in what beta would be."""
    levels = reduction.levels
    factors = listing(dict.fromkeys(factor.name for factor in levels.slots))
    if not reduction.sums.is_finite or reduction.unsolvable():
        cause = _ONE_EQUATION
        if len(set(levels.slots)) < len(levels.slots):
            cause = f"{_CENTRE} {cause}" if len(set(levels.slots)) > 1 else _CENTRE
        raise IdentificationError(
            f"The equations of the levels of {factors} cannot all be solved. {cause}"
        )
    if (loose := reduction.unidentified()).any():
        cause = (
            "A constant can move between two factors, so only their sum is known, and only "
            "for levels that rows connect."
        )
        if reduction.confounded.any():
            cause = (
                f"In {some_levels(levels, reduction.confounded)} they cannot be told apart, as "
                "when a slope's covariate is constant in a level. Drop those levels' rows."
            )
        raise IdentificationError(
            f"Equation {listing(np.array(names.equations)[loose].tolist())} depends on "
            f"effects of {factors} that the rows do not determine. {cause}"
        )


def undefined(reduction: Reduction, names: Names) -> MestError:
    """The error for equations that are not finite."""
    point = reduction.sums.shared.within(reduction.shared)
    broken = ~(np.isfinite(point.scale) & np.isfinite(point.jacobian).all(axis=1))
    listed = np.array(names.within(reduction.shared).equations)[broken].tolist()
    cause = "Look for a division by zero, or a log or root of a value that is not positive."
    if not reduction.finite.all():
        cause = (
            f"{some_levels(reduction.levels, ~reduction.finite)} have infinite effects, as when a "
            "response is constant in them, and it cannot use such a prediction. Drop those "
            "levels' rows."
        )
    which = f"Equation {listing(listed)}" if listed else "A level's equation"
    return ConvergenceError(f"{which} or its derivative is NaN or infinite. {cause}")


def some_levels(levels: LevelModel, which: np.ndarray) -> str:
    """How many levels of each factor hold some effects, for a message."""
    slots = levels.slots
    chosen = {factor: np.zeros(factor.size, bool) for factor in slots}
    for slot, factor in enumerate(slots):
        chosen[factor] |= which[levels.span(slot)]
    counts = {factor.name: own.sum() for factor, own in chosen.items() if own.any()}
    return " and ".join(f"{count:,} levels of {name!r}" for name, count in counts.items())
