"""Checks on a user's psi that go by what it computes, and so by no spelling of it.

The graph only says whether a check is needed. A jump is then found by bisection, and an index that
is out of bounds by whether it changes any row's value.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from mest.engine.model import Model, Program, in_float64, value_and_jacobian
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import RowWise, linearise, run_pass
from mest.engine.solve.diagnosis import Names
from mest.errors import ConvergenceError, IdentificationError, InputError, listing, warn
from mest.tolerances import CONDITION_LIMIT

Evaluate = Callable[[np.ndarray], Point]

_SAMPLE_ROWS = 2048  # enough to show a jump, and quick to evaluate a hundred times
# In the mean of psi, as a share of its typical size. One row's jump in a sample is far larger.
SMALLEST_JUMP = 1e-7
FLAT = 1e-12  # in the same units, a change that is no more than a derivative's rounding
_HALVINGS = 100  # of a stretch, which is more than float64 can resolve
_NEAR = 3.0  # standard errors, within which a jump spoils the sandwich
_POLE = 1e-3  # beside a jump the derivative explains less than this share; beside a pole, more


class Found(Protocol):
    """What a solver returns."""

    @property
    def theta(self) -> np.ndarray: ...


F = TypeVar("F", bound=Found)


@in_float64
def guarded(model: Model, rows: Rows, start: np.ndarray, names: Names, solve: Callable[[], F]) -> F:
    """Run a solver, and refuse or warn if psi's indices or jumps make its answer wrong."""
    traced = model.program.traced
    if not (traced.has_indices or traced.has_steps):
        return solve()
    sample = rows.subsample(_SAMPLE_ROWS)
    # At a start of zeros, a parameter that is read wrongly may not matter yet.
    nearby = start + 0.01 * np.random.default_rng(0).uniform(0.5, 1, len(start))
    _check_indices(model, sample, nearby)
    try:
        found = solve()
    except (ConvergenceError, IdentificationError):
        _check_indices(model, rows, nearby)
        if traced.has_steps:
            widths = [(np.abs(start) + 1) * size for size in (1.0, 1e3, 1e9)]
            evaluate = functools.partial(linearise, model.held_at(nearby), sample)
            _refuse_steps(traced.jumps | only_in_steps(evaluate, nearby, widths), names)
        raise
    _check_indices(model, rows, found.theta)
    if traced.has_steps:
        _check_jumps(model, sample, found.theta, names)
    return found


def _check_indices(model: Model, rows: Rows, theta: np.ndarray) -> None:
    if model.program.traced.has_indices:
        run_pass(model, rows, _IndexCheck(model, rows, theta))


class _IndexCheck:
    """Looks for a row in which an index that is out of bounds changes psi."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray) -> None:
        self._suspected = RowWise(model, rows, theta, Program.may_be_out_of_bounds)
        self._confirmed = RowWise(model, rows, theta, Program.out_of_bounds)
        self._indexing = [list(model.columns)[k] for k in model.program.traced.index_columns]
        self._found: dict[str, np.ndarray] | None = None  # the first such row's indices

    def add(self, block: DeviceBlock) -> None:
        if self._found is not None or not self._suspected.of(block).any():
            return
        if (outside := self._confirmed.of(block)).any():
            at = block.span.start + outside.argmax()
            self._found = {name: block.chunk.columns[name][at] for name in self._indexing}

    def finish(self, rows: Rows) -> None:
        if not rows.combine(np.array(float(self._found is not None))):
            return
        said = [f"{name!r} is {v:g}" for name, v in (self._found or {}).items() if v.ndim == 0]
        where = f" where {' and '.join(said)}" if said else ""
        raise InputError(
            f"psi indexes past the end of an array{where}. Number levels from 0, and give "
            "init an element for each. If such rows are to be ignored, mask them with jnp.where."
        )


@in_float64
def check_function_indices(model: Model, theta: np.ndarray) -> None:
    """Refuse a function of the parameters alone that indexes past the end of an array."""
    program = model.program
    if (
        program.traced.has_indices
        and program.out_of_bounds(model.consts, theta, [], np.ones(1)).any()
    ):
        raise InputError("The function indexes past the end of an array. Indices start from 0.")


def _check_jumps(model: Model, sample: Rows, theta: np.ndarray, names: Names) -> None:
    evaluate = functools.partial(linearise, model.held_at(theta), sample)
    here = evaluate(theta)
    if not np.isfinite(here.jacobian).all():
        return
    left = 1 / np.where(here.scale > 0, here.scale, 1.0)
    lengths = np.linalg.norm(left[:, None] * here.jacobian, axis=0)
    right = 1 / np.where(lengths > 0, lengths, 1.0)
    balanced = left[:, None] * here.jacobian * right
    inverse = right[:, None] * np.linalg.pinv(balanced, 1 / CONDITION_LIMIT) * left
    # As theta would move if the sample were one random row.
    move = inverse @ (here.scale * np.random.default_rng(0).choice([-1, 1], len(here.scale)))
    move *= np.random.default_rng(1).uniform(0.999, 1.001, len(move))
    step = move * _NEAR / np.sqrt(sample.n)
    near = _jump_between(evaluate, theta - step, theta + step)
    suspect = near.any() or model.program.traced.jumps.any()
    if suspect or _jump_between(evaluate, theta - move, theta + move).any():
        spread = np.abs(inverse) @ here.scale
        _refuse_steps(only_in_steps(evaluate, theta, [0.1 * spread, 3 * spread]), names)
    # Holding can break a smooth function that uses stop_gradient inside, as some of JAX's do.
    unheld = functools.partial(linearise, model, sample)
    if near.any() and not _is_smooth_between(unheld, theta - step, theta + step):
        warn(
            f"Equation {listing(np.array(names.equations)[near].tolist())} jumps as the parameters "
            "move near their estimates, as when rows are trimmed at an estimated value. The "
            "sandwich cannot see a jump, so the standard errors may be wrong. Smooth the step, or "
            "use .bootstrap(), or hold it fixed with jax.lax.stop_gradient."
        )


@in_float64
def jumps_near(model: Model, rows: Rows, theta: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Which equations jump somewhere on the line from theta less `reach` to theta plus it."""
    if not model.program.traced.has_steps:
        return np.zeros(model.program.n_equations, bool)
    evaluate = functools.partial(linearise, model.held_at(theta), rows.subsample(_SAMPLE_ROWS))
    return _jump_between(evaluate, theta - reach, theta + reach)


def _refuse_steps(steps: np.ndarray, names: Names) -> None:
    if steps.any():
        equations = np.array(names.equations)[steps.any(axis=1)].tolist()
        parameters = np.array(names.parameters)[steps.any(axis=0)].tolist()
        raise IdentificationError(
            f"Equation {listing(equations)} depends on {listing(parameters)} only through an "
            "indicator or rounding, so its derivative is zero and the sandwich would be wrong. "
            "Smooth the step (see mest.equations.quantile), or use jax.lax.stop_gradient to hold "
            "it fixed."
        ) from None


@in_float64
def stepped_outputs(model: Model, theta: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Which values of a function of the parameters alone depend on one of them only in steps."""
    traced = model.program.traced
    stepped = np.asarray(traced.jumps.any(axis=1))
    if not traced.has_steps or stepped.all():
        return stepped
    held = model.held_at(theta)

    def evaluate(at: np.ndarray) -> Point:
        value, jacobian = value_and_jacobian(held, at)
        return Point(value, np.abs(value), jacobian)

    widths = [_NEAR * np.nan_to_num(errors), 10 * (np.abs(theta) + 1)]
    return np.asarray(stepped | only_in_steps(evaluate, theta, widths).any(axis=1))


def only_in_steps(
    evaluate: Evaluate, theta: np.ndarray, widths: Sequence[np.ndarray]
) -> np.ndarray:
    """Which equations jump along which parameters, while having no derivative in them."""

    def is_flat(point: Point) -> np.ndarray:
        return np.abs(point.jacobian) * widths[0] <= FLAT * point.scale[:, None]

    flat = is_flat(evaluate(theta))
    found = np.zeros(flat.shape, bool)
    for j in np.flatnonzero(flat.any(axis=0)):
        for step in (
            sign * width * (np.arange(len(theta)) == j) for width in widths for sign in (1, -1)
        ):
            if not found[:, j].any():
                still_flat = flat[:, j] & is_flat(evaluate(theta + step))[:, j]
                found[:, j] = _jump_between(evaluate, theta, theta + step, still_flat)
    return found


def _jump_between(
    evaluate: Evaluate, first: np.ndarray, last: np.ndarray, among: Any = True
) -> np.ndarray:
    """The equations that jump at some point of a line."""
    unexplained, explained = _roughest_stretch(evaluate, first, last, among)
    return (unexplained >= SMALLEST_JUMP) & (explained < _POLE * unexplained)


def _is_smooth_between(evaluate: Evaluate, first: np.ndarray, last: np.ndarray) -> bool:
    """Whether the derivative accounts for the changes along a line."""
    unexplained, explained = _roughest_stretch(evaluate, first, last)
    return bool((unexplained <= np.minimum(SMALLEST_JUMP, _POLE * explained + FLAT)).all())


def _roughest_stretch(
    evaluate: Evaluate, first: np.ndarray, last: np.ndarray, among: Any = True
) -> tuple[np.ndarray, np.ndarray]:
    """Each equation's unexplained and explained change, where a line is least smooth.

    What the derivative fails to explain of a change shrinks to nothing as a stretch is halved,
    even over a kink, unless the stretch holds a jump.
    """
    ends = [(first, evaluate(first)), (last, evaluate(last))]
    unit = np.maximum(ends[0][1].scale, ends[1][1].scale)

    def parts(stretch: Sequence[tuple[np.ndarray, Point]]) -> tuple[np.ndarray, np.ndarray]:
        """The change that is unexplained, and the size of what is explained."""
        (a, at_a), (b, at_b) = stretch
        with np.errstate(all="ignore"):
            jacobians = np.array([at_a.jacobian @ (b - a), at_b.jacobian @ (b - a)]) / unit
            unexplained = np.abs((at_b.value - at_a.value) / unit - jacobians.mean(axis=0))
        return np.where(among & np.isfinite(unexplained), unexplained, 0.0), np.abs(jacobians).max(
            0
        )

    for _ in range(_HALVINGS):
        middle = (ends[0][0] + ends[1][0]) / 2
        too_short = any(np.array_equal(middle, at) for at, _ in ends)
        if too_short or parts(ends)[0].max() < SMALLEST_JUMP:
            break
        halfway = middle, evaluate(middle)
        if np.isnan(halfway[1].value).any():  # as exactly on the jump of u / |u|
            break
        ends = max([ends[0], halfway], [halfway, ends[1]], key=lambda half: parts(half)[0].max())
    return parts(ends)
