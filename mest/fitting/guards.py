"""What `estimate` checks before and after the solve. Those during it are in `engine/solve/`."""

from __future__ import annotations

import functools
from dataclasses import replace

import jax
import numpy as np

from mest.aliases import Row
from mest.binding.functions import Bound
from mest.data.dataset import Dataset
from mest.engine.absorb.model import FINITE, OWN
from mest.engine.absorb.proof import level_gap
from mest.engine.model import Model, in_float64, trace_model
from mest.engine.passes.run import mean_value
from mest.engine.proof import Gap, dense_gap, proved
from mest.errors import ConvergenceError, warn
from mest.fitting.gaps import compared_while_missing, require_masked
from mest.fitting.problem import Problem

_SOME_ROWS = 20  # below which an array may match a column by chance


def vetted(problem: Problem) -> Problem:
    """The problem, with each function of the user's checked against plain JAX."""

    def checked(bound: Bound) -> Bound:
        if not _is_due(bound):
            return bound
        _warn_if_rows_see_each_other(bound, problem.dataset)
        gap: Gap = functools.partial(dense_gap, problem.start)
        if problem.places:
            alpha = problem.levels.spread_out(problem.typical_effects)
            gap = functools.partial(level_gap, problem.levels.slots, (problem.start, alpha))
        model, largest = proved(bound.model, problem.dataset.preview, gap)
        return replace(bound, model=model, checked=largest)

    bound, meat = checked(problem.bound), problem.meat and checked(problem.meat)
    return replace(problem, bound=bound, meat=meat)


def _is_due(bound: Bound) -> bool:
    """mest's own functions are checked in its tests, so that users need not wait for it."""
    return bound.is_users and bool(bound.model.columns)


def explain_failure(problem: Problem, error: ConvergenceError) -> None:
    """Raise a more telling error, if missing values or the model's limits may be the cause."""
    if problem.keeps_gaps:
        require_masked(_at_starting_effects(problem), problem.dataset, problem.start)
    if problem.limits:
        remedies = " ".join(dict.fromkeys(limit.remedy for _, limit in problem.limits))
        cause = "The best fit may also lie on the edge of what the model allows."
        raise ConvergenceError(f"{error} {cause} {remedies}") from error


@in_float64
def _at_starting_effects(problem: Problem) -> Model:
    model, own = problem.bound.model, problem.typical_effects
    if not problem.places:
        return model

    def psi(theta: jax.Array, row: Row) -> jax.Array:
        return model(theta, {**row, OWN: own, FINITE: np.ones(len(own))})

    columns = {name: s for name, s in model.columns.items() if name not in (OWN, FINITE)}
    return trace_model(psi, len(problem.start), columns)


def check_gaps(problem: Problem, theta: np.ndarray) -> None:
    """Warn of a missing value that psi compares, and so takes for a number."""
    if not problem.keeps_gaps:
        return
    columns = problem.dataset.preview.chunk.columns
    if (name := compared_while_missing(_at_starting_effects(problem), columns, theta)) is not None:
        warn(
            f"psi compares {name!r} in rows where it is missing. Every comparison with NaN is "
            "false, so those rows count as if they had a value. Mask them with jnp.where, or say "
            "what they should count as with jnp.isnan."
        )


def check_limits(problem: Problem, theta: np.ndarray) -> None:
    """Warn of a root that is outside the model, as when a risk exceeds 1."""
    for broken, limit in problem.limits:
        if share := mean_value(broken.model, problem.dataset.rows, theta)[0]:
            fault = limit.fault.replace("{rows}", f"{share:.2%} of rows")
            warn(f"{fault}, so the estimates are not valid. {limit.remedy}")


def _warn_if_rows_see_each_other(bound: Bound, dataset: Dataset) -> None:
    """Warn of a psi that closes over one of the data's own columns."""
    n, model = dataset.rows.n, bound.model
    if not dataset.rows.in_memory or len(bound.layout) > n / 4 or model.program.traced.has_indices:
        return
    for const in (c for c in model.consts if np.shape(c)[:1] == (n,) and n >= _SOME_ROWS):
        for name, column in dataset.chunk.columns.items():
            if column.shape == np.shape(const) and np.array_equal(column, const):
                warn(
                    f"psi closes over the whole column {name!r}, so each row's equations depend on "
                    "the other rows. The sandwich takes those as constants, so its standard "
                    "errors are wrong. Make each sum over rows a parameter, as the Cox recipe does."
                )
                return
