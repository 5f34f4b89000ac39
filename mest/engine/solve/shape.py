"""Whether a root that was accepted is also of the right shape: no saddle, and at no edge."""

from __future__ import annotations

import functools

import numpy as np

from mest.engine.model import Model
from mest.engine.passes.point import Point
from mest.engine.passes.run import mean_value
from mest.engine.solve import diagnosis
from mest.engine.solve.curvature import curvatures, is_saddle, is_symmetric
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.edges import at_a_fold, lost_in_rounding
from mest.engine.solve.fallbacks import as_gradient, blocks_in
from mest.engine.solve.search import Search
from mest.engine.stages import one_stage
from mest.errors import ConvergenceError, listing, warn


def check_shape(search: Search, theta: np.ndarray, point: Point) -> None:
    """Refuse a root that should be a maximum and is not, and warn of any other saddle."""
    if search.objectives or search.has_struggled:
        _check_rounding(search, theta, point)
    for objective in search.objectives:
        require_maximum(point.within(objective.part).jacobian, search.names.within(objective.part))
    _check_folds(search, theta, point)
    if search.goes_higher:
        warn(
            "This is a local maximum. The objective rose higher elsewhere, without reaching "
            "another, as when a variance goes to zero. Compare other values of init."
        )
    if search.saddles:
        _warn_of_saddles(search, theta, point)


def _warn_of_saddles(search: Search, theta: np.ndarray, point: Point) -> None:
    for stage in search.stages:
        for places in blocks_in(search.model.program.traced.pattern, stage):
            block = stage.take(places)
            if block.parameters[0] not in search.saddles:
                continue
            mix = as_gradient(search, theta, block)
            if mix is not None and is_saddle(mix @ point.within(block).jacobian):
                warn(
                    "psi is the gradient of an objective, and this root is a saddle of it in "
                    f"{listing(search.names.within(block).parameters)}: neither a maximum nor a "
                    "minimum. Give the objective itself to mest.maximize, or try another init."
                )


def _check_rounding(search: Search, theta: np.ndarray, point: Point) -> None:
    """Refuse a maximum that is only rounding error, and warn of any other such root."""

    def lost_in(model: Model) -> np.ndarray:
        return lost_in_rounding(functools.partial(mean_value, model, search.rows), theta, point)

    # The Jacobian leaves out what `stop_gradient` holds, but holding can break a function.
    if (is_lost := lost_in(search.model)).any():
        is_lost &= lost_in(search.model.held_at(theta))
    lost = listing(np.array(search.names.equations)[is_lost].tolist())
    if any(is_lost[objective.part.equations].any() for objective in search.objectives):
        raise ConvergenceError(
            f"No maximum was found: the gradient in {lost} fades into rounding error. "
            f"{diagnosis.EDGE}"
        )
    if is_lost.any():
        warn(
            f"Equation {lost} does not change as its derivative says, so this root may be "
            f"only rounding error. The usual cause is this. {diagnosis.EDGE}"
        )


def _check_folds(search: Search, theta: np.ndarray, point: Point) -> None:
    """Warn of a parameter that is at an edge such as a standard deviation of zero."""
    parts = [objective.part for objective in search.objectives]
    if not (parts or search.model.program.traced.is_linear) and is_symmetric(point.jacobian):
        parts = one_stage(len(theta)) if len(theta) > 1 else []  # it looks like a gradient
    for part in parts:
        if (is_folded := at_a_fold(search.model, search.rows, theta, point, part)).any():
            folded = np.array(search.names.within(part).parameters)[is_folded].tolist()
            warn(f"Every row's score for {listing(folded)} is zero. {diagnosis.EDGE}")


def require_maximum(hessian: np.ndarray, names: Names) -> None:
    """Refuse a root at which an objective does not curve downward in every direction."""
    if curvatures((hessian + hessian.T) / 2)[0][-1] >= 0:
        raise ConvergenceError(
            f"No maximum was found for {listing(names.parameters)}, only a saddle or a minimum. "
            "If the objective is a loss, return minus it. Otherwise try another init."
        )
