"""The block-triangular form of a system, and linear algebra that respects it.

The functions that take `xp` run on `jax.numpy` or on NumPy, where they allow batch axes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mest.engine.shapes import ArrayModule, Inverse, Jacobian, PerEquation, PerParameter, Scalar
from mest.tolerances import CONDITION_LIMIT

_BALANCING_ROUNDS = 12  # ample, since only the order of magnitude matters
_RIDGE = 1e-12  # just enough to make a singular system's normal equations solvable
_BALANCED = 1.2  # a round that changes no factor by more than this is the last
_UNDERFLOW = 1e-300  # below which a reciprocal would overflow


class Stage(NamedTuple):
    """Equations that determine some parameters, once the earlier stages' are known."""

    equations: np.ndarray
    parameters: np.ndarray

    def take(self, places: np.ndarray) -> Stage:
        """Some of its equations, each with its own parameter."""
        return Stage(self.equations[places], self.parameters[places])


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


def components(pattern: np.ndarray, strong: bool = False) -> list[np.ndarray]:
    """The sets of a square pattern's rows that are linked; if `strong`, in both directions."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(pattern, connection="strong" if strong else "weak")
    return [np.flatnonzero(labels == label) for label in range(count)]


def times(matrix: jax.Array | np.ndarray, vector: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
    """A matrix times a vector, for any leading batch axes."""
    return (matrix @ vector[..., None])[..., 0]


def balance(matrix: Jacobian, xp: ArrayModule = np) -> tuple[PerEquation, PerParameter]:
    """Row and column factors that give a matrix unit norms, whatever units it came in."""

    def reciprocal(values: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        return 1 / xp.where(values > _UNDERFLOW, values, 1.0)

    def round_(_: int, factors: tuple[Any, Any]) -> tuple[Any, Any]:
        rows = reciprocal(times(squares, factors[1]))
        return rows, reciprocal(times(squares.mT, rows))

    first = reciprocal(xp.abs(matrix).max(axis=-1))
    squares = (first[..., None] * matrix) ** 2
    factors = xp.ones_like(first), xp.ones_like(first)
    if xp is np:
        for number in range(_BALANCING_ROUNDS):
            before, factors = factors[1], round_(number, factors)
            if number and (factors[1] / before).max() < _BALANCED:
                break
    else:
        factors = jax.lax.fori_loop(0, _BALANCING_ROUNDS, round_, factors)
        first, factors = jax.lax.stop_gradient((first, factors))
    return first * xp.sqrt(factors[0]), xp.sqrt(factors[1])


def pairing(stages: Sequence[Stage]) -> tuple[np.ndarray, np.ndarray]:
    """For each parameter, an equation of its own and the number of their stage."""
    equation_of, level = np.zeros((2, sum(len(stage.parameters) for stage in stages)), int)
    for number, (equations, parameters) in enumerate(stages):
        equation_of[parameters], level[parameters] = equations, number
    return equation_of, level


def invert(
    matrix: Jacobian, stages: Sequence[Stage], xp: ArrayModule = np
) -> tuple[Inverse, Scalar]:
    """The inverse and a condition number. Substitution by stages keeps exact zeros exact.

    Past `CONDITION_LIMIT` the inverse is a damped one, good only for taking another step.
    """
    if len(stages) == 1 and (stages[0].equations == stages[0].parameters).all():
        return _invert_block(matrix, xp)
    equation_of, level = pairing(stages)
    paired = matrix[..., equation_of, :]
    diagonal, condition = _invert_block(xp.where(level[:, None] == level, paired, 0.0), xp)
    coupling, inverse = diagonal @ xp.where(level[:, None] > level, paired, 0.0), diagonal
    for _ in stages[1:]:
        inverse = diagonal - coupling @ inverse
    return inverse[..., np.argsort(equation_of)], condition


def _invert_block(block: Jacobian, xp: ArrayModule) -> tuple[Inverse, Scalar]:
    rows, columns = balance(block, xp)
    balanced = rows[..., :, None] * block * columns[..., None, :]
    inverse = _plain_inverse(balanced, xp)
    condition = xp.sqrt((inverse**2).sum(axis=(-2, -1)))
    condition = xp.where(xp.isnan(condition), np.inf, condition)
    singular = condition > CONDITION_LIMIT

    def damped() -> Inverse:
        normal = balanced.mT @ balanced + _RIDGE * np.eye(block.shape[-1])
        return _plain_inverse(normal, xp) @ balanced.mT

    if xp is not np:
        inverse = jax.lax.cond(singular, damped, lambda: inverse)
    elif singular.any():
        inverse = np.where(singular[..., None, None], damped(), inverse)
    return columns[..., :, None] * inverse * rows[..., None, :], condition


def _plain_inverse(matrix: Jacobian, xp: ArrayModule) -> Inverse:
    try:
        return xp.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return np.full_like(matrix, np.nan)
        return np.array([_plain_inverse(one, xp) for one in matrix])
