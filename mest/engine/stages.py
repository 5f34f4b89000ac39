"""The block-triangular form of a system, and linear algebra that respects it.

The functions that take `xp` run on NumPy or on `jax.numpy`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

CONDITION_LIMIT = 1e13  # beyond this, rounding cannot be told from exact singularity
_BALANCING_ROUNDS = 12
_RIDGE = 1e-12


class Stage(NamedTuple):
    """Equations that determine some parameters, once the earlier stages' are known."""

    equations: np.ndarray
    parameters: np.ndarray


def one_stage(size: int) -> list[Stage]:
    """A system with no known structure."""
    return [Stage(np.arange(size), np.arange(size))]


def find_stages(pattern: np.ndarray) -> list[Stage]:
    """Order a square system from its pattern. Blocks that need not wait share a stage."""
    size = len(pattern)
    equation_of = np.arange(size)
    if not pattern.diagonal().all():
        from scipy.sparse import csgraph, csr_array

        equation_of = csgraph.maximum_bipartite_matching(csr_array(pattern), perm_type="row")
        if (equation_of < 0).any():
            return one_stage(size)
    needs = pattern[equation_of]
    while True:
        steps = needs.astype(np.float32)
        needs, before = steps @ steps > 0, needs
        if (needs == before).all():
            break
    waits_for = needs & ~needs.T
    stages, left = [], np.ones(size, bool)
    while left.any():
        ready = left & ~(waits_for & left).any(axis=1)
        stages.append(Stage(equation_of[ready], np.flatnonzero(ready)))
        left &= ~ready
    return stages


def balance(matrix: Any, xp: Any = np) -> tuple[Any, Any]:
    """Row and column factors that give a matrix unit norms, whatever units it came in."""

    def reciprocal(values: Any) -> Any:
        return 1 / xp.where(values > 1e-300, values, 1.0)

    def round_(_: int, factors: tuple[Any, Any]) -> tuple[Any, Any]:
        rows = reciprocal(squares @ factors[1])
        return rows, reciprocal(rows @ squares)

    first = reciprocal(xp.abs(matrix).max(axis=1))
    squares = (first[:, None] * matrix) ** 2
    factors = xp.ones(matrix.shape[0]), xp.ones(matrix.shape[1])
    if xp is np:
        for number in range(_BALANCING_ROUNDS):
            factors = round_(number, factors)
    else:
        factors = jax.lax.fori_loop(0, _BALANCING_ROUNDS, round_, factors)
        first, factors = jax.lax.stop_gradient((first, factors))
    return first * xp.sqrt(factors[0]), xp.sqrt(factors[1])


def invert(matrix: Any, stages: Sequence[Stage], xp: Any = np) -> tuple[Any, Any]:
    """The inverse and a condition number. Substitution by stages keeps exact zeros exact.

    Past `CONDITION_LIMIT` the inverse is a damped one, good only for taking another step.
    """
    identity = np.eye(len(matrix))
    inverse, solved, condition = xp.zeros((0, len(matrix))), np.zeros(0, int), 0.0
    for equations, parameters in stages:
        block, block_condition = _invert_block(matrix[np.ix_(equations, parameters)], xp)
        right = identity[equations] - matrix[np.ix_(equations, solved)] @ inverse
        inverse = xp.concatenate([inverse, block @ right])
        solved = np.concatenate([solved, parameters])
        condition = xp.maximum(condition, block_condition)
    return inverse[np.argsort(solved)], condition


def _invert_block(block: Any, xp: Any) -> tuple[Any, Any]:
    rows, columns = balance(block, xp)
    balanced = rows[:, None] * block * columns
    inverse = _plain_inverse(balanced, xp)
    condition = xp.nan_to_num(xp.sqrt((inverse**2).sum()), nan=np.inf, posinf=np.inf)

    def damped() -> Any:
        return _plain_inverse(balanced.T @ balanced + _RIDGE * np.eye(len(block)), xp) @ balanced.T

    if xp is not np:
        inverse = jax.lax.cond(condition > CONDITION_LIMIT, damped, lambda: inverse)
    elif condition > CONDITION_LIMIT:
        inverse = damped()
    return columns[:, None] * inverse * rows, condition


def _plain_inverse(matrix: Any, xp: Any) -> Any:
    try:
        return xp.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)
