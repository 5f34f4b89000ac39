"""Wide sums of v v' on the host, whose BLAS takes two thirds of the time that XLA does on a CPU."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from mest.engine.compiling import Effort
from mest.engine.jacobian import wide_scores
from mest.engine.model import Model, Program
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.rows import Rows
from mest.engine.threads import workers

# Blocks, each of which holds its rows and its square in memory.
_MOST_WAITING = min(8, 2 * (os.cpu_count() or 1))


class LinearisedBySquares:
    """The sum of `Program.linearised`, in which XLA does all but the wide squares."""

    def __init__(self, model: Model, theta: np.ndarray, effort: Effort) -> None:
        program, sizes = model.program, model.program.traced.compact.sizes
        self._apart = program.kernel(Program.linearised_apart, _adding_first, effort)
        self._joined = program.kernel(Program.with_squares, lambda kernel: kernel, effort)
        self._rest = np.zeros((program.n_equations, program.n_parameters + 2))
        self._squares = [SquareSum(sizes[piece]) for piece, _ in wide_scores(program.traced)]
        self._fixed = model.given(theta)

    def add(self, block: DeviceBlock) -> None:
        """Take in one block."""
        self._rest, rooted = self._apart(self._rest, *self._fixed, block.columns, block.mass)
        for square, (vectors, signs) in zip(self._squares, rooted, strict=True):
            square.add(vectors, signs)

    def finish(self, rows: Rows) -> np.ndarray:
        """The sum over all blocks and hosts."""
        whole = self._joined(*self._fixed, self._rest, [s.finish() for s in self._squares])
        return np.asarray(rows.combine(np.asarray(whole)))


def _adding_first(kernel: Callable[..., Any]) -> Callable[..., Any]:
    def added(total: jax.Array, *given: Any) -> Any:
        first, second = kernel(*given)
        return total + first, second

    return added


class SquareSum:
    """The sum over rows of v v' or its negative, with several blocks in threads at once.

    Blocks are added in the order given, so the last digits do not depend on the number of cores.
    """

    def __init__(self, size: int) -> None:
        self._total = np.zeros((size, size))
        self._waiting: deque[Future[np.ndarray]] = deque()

    def add(self, vectors: jax.Array, signs: jax.Array) -> None:
        """Take in a block's vectors, which XLA may still be working out."""
        self._start(lambda: _square(np.asarray(vectors), np.asarray(signs)))

    def add_weighted(self, vectors: jax.Array, weights: np.ndarray) -> None:
        """The same, with a weight for each vector in place of a sign."""
        self._start(lambda: _square(np.asarray(vectors) * np.sqrt(weights)[:, None], weights))

    def _start(self, square: Callable[[], np.ndarray]) -> None:
        self._waiting.append(workers().submit(np.errstate(all="ignore")(square)))
        self._collect(leaving=_MOST_WAITING)

    def finish(self) -> np.ndarray:
        """The sum."""
        self._collect(leaving=0)
        return self._total

    def _collect(self, leaving: int) -> None:
        while len(self._waiting) > leaving:
            self._total += self._waiting.popleft().result()


def _square(vectors: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """NumPy sees that a matrix is multiplied by its own transpose, and works out only half."""
    if not (is_negative := signs < 0).any():
        return np.asarray(vectors.T @ vectors)
    if not (signs > 0).any():
        return np.asarray(-(vectors.T @ vectors))
    added, taken = vectors[~is_negative], vectors[is_negative]
    return np.asarray(added.T @ added - taken.T @ taken)
