"""One pass over the rows: each block goes to every accumulator that wants it."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import jax
import numpy as np

from mest.engine import devices
from mest.engine.compiling import Effort, effort_for
from mest.engine.jacobian import wide_scores
from mest.engine.model import Model, in_float64
from mest.engine.passes.blocks import MEAT_WEIGHT, DeviceBlock
from mest.engine.passes.point import Point
from mest.engine.passes.rows import MemoryRows, Rows
from mest.engine.passes.squares import LinearisedBySquares, OuterBySquares
from mest.engine.sums import WIDE
from mest.engine.threads import side_by_side
from mest.process import in_turn, quiet_blas, sharing_turn

_WORTH_LANES = 1_500_000  # numbers in a pass, below which handing over to threads costs more


def effort(model: Model, rows: Rows) -> Effort:
    """How hard to compile a model's kernels for some rows."""
    return effort_for(rows.length * model.program.width)


class Accumulator(Protocol):
    """Something that a pass builds up."""

    def add(self, block: DeviceBlock) -> None:
        """Take in one block."""

    def finish(self, rows: Rows) -> np.ndarray:
        """The sum over all blocks and hosts."""


class Sum:
    """The running total, on the device, of one of a program's kernels.

    `weight` must depend on the block alone, since blocks may come in any order.
    """

    def __init__(
        self,
        model: Model,
        rows: Rows,
        kernel: str,
        theta: np.ndarray,
        weight: Callable[[DeviceBlock], Any] = lambda block: block.mass,
    ) -> None:
        program = model.program
        q, p = program.n_equations, program.n_parameters
        shapes = {
            "total": (q,),
            "moments": (q, 2),
            "totals": (len(theta), q),
            "linearised": (q, p + 2),
            "outer": (q, q),
        }
        self._total = devices.replicate(np.zeros(shapes[kernel]))
        self._kernel = program.kernel(kernel, devices.adding, effort(model, rows))
        self._weight, self._fixed = weight, model.given(theta)

    def add(self, block: DeviceBlock) -> None:
        """Take in one block."""
        earlier = self._total
        self._total = self._kernel(earlier, *self._fixed, block.columns, self._weight(block))
        # Stay one block ahead of the device and no more, or a stream would pile up in memory.
        if isinstance(earlier, jax.Array):
            earlier.block_until_ready()

    def lower(self, block: DeviceBlock) -> Any:
        """The kernel that `add` would run, ready to be compiled."""
        arguments = self._total, *self._fixed, block.columns, self._weight(block)
        return self._kernel.lower(*arguments)  # type: ignore[attr-defined]

    def merge(self, other: Sum) -> None:
        """Take in the same sum over other blocks."""
        self._total = np.add(self._total, other._total)

    def finish(self, rows: Rows) -> np.ndarray:
        """The sum over all blocks and hosts."""
        return np.asarray(rows.combine(np.asarray(self._total)))


def linearised_sum(model: Model, rows: Rows, theta: np.ndarray) -> Accumulator:
    """What sums psi, its square and its Jacobian."""
    if _has_wide_squares(model):
        return LinearisedBySquares(model, theta, effort(model, rows))
    return Sum(model, rows, "linearised", theta)


def outer_sum(model: Model, rows: Rows, theta: np.ndarray) -> Accumulator:
    """What sums psi psi', with the weights of independent rows."""
    traced = model.program.traced
    is_dense = traced.compact is traced  # and not mostly the zeros of other levels
    if _suits_threads(model) and is_dense and model.program.n_equations > WIDE:
        return OuterBySquares(model, theta, effort(model, rows))
    return Sum(model, rows, "outer", theta, lambda block: block.column(MEAT_WEIGHT))


def blocks_for(model: Model, rows: Rows) -> Iterator[DeviceBlock]:
    """The rows, in blocks of the size that suits a model."""
    size = devices.block_size(model.program.width)
    return rows.blocks(model.columns, size * jax.local_device_count())


def _suits_threads(model: Model) -> bool:
    """One block keeps other devices busy, and LAPACK's calls can wait for each other for ever."""
    is_one_cpu = not devices.is_accelerator() and jax.local_device_count() == 1
    return is_one_cpu and not model.program.traced.uses_lapack


def _has_wide_squares(model: Model) -> bool:
    return _suits_threads(model) and bool(wide_scores(model.program.traced))


def _add_in_threads(lanes: Sequence[tuple[list[Sum], list[DeviceBlock]]]) -> None:
    """Each lane's blocks go to its own sums, whose kernels are the same in every lane."""

    @in_float64
    def add(sums: list[Sum], blocks: list[DeviceBlock]) -> None:
        for block, total in itertools.product(blocks, sums):
            total.add(block)

    (sums, blocks), *others = lanes
    add(sums, blocks[:1])  # so that the kernels are traced in this thread alone
    side_by_side(lambda lane: add(*lane), [(sums, blocks[1:]), *others])


@in_float64
def run_pass(model: Model, rows: Rows, *accumulators: Accumulator) -> list[np.ndarray]:
    """Read the rows once, into accumulators that are empty."""
    with quiet_blas():
        _add_blocks(model, rows, accumulators)
        return [accumulator.finish(rows) for accumulator in accumulators]


def _add_blocks(model: Model, rows: Rows, accumulators: Sequence[Accumulator]) -> None:
    sums = [accumulator for accumulator in accumulators if isinstance(accumulator, Sum)]
    numbers = len(rows.chunk) * model.program.width if isinstance(rows, MemoryRows) else 0
    if len(sums) == len(accumulators) and numbers > _WORTH_LANES and _suits_threads(model):
        # One block's kernel keeps a CPU only partly busy. There are two lanes on any machine, so
        # that the order of a sum, and with it the last digit, does not depend on its cores.
        blocks, twins = list(blocks_for(model, rows)), [copy.copy(total) for total in sums]
        _add_in_threads([(sums, blocks[::2]), (twins, blocks[1::2])])
        for total, twin in zip(sums, twins, strict=True):
            total.merge(twin)
    else:
        for block in blocks_for(model, rows):
            for accumulator in accumulators:
                accumulator.add(block)


@in_float64
def linearise_each(model: Model, parts: Sequence[Rows], theta: np.ndarray) -> list[np.ndarray]:
    """The sums of psi, its square and its Jacobian, over each of some sets of rows in memory."""
    if not _has_wide_squares(model):
        return sum_each(model, parts, "linearised", [theta] * len(parts))
    jobs = [(part, linearised_sum(model, part, theta)) for part in parts]
    with quiet_blas():
        for part, total in jobs:
            _add_blocks(model, part, [total])
        # Only now, so that no thread waits at the end of a part.
        return [total.finish(part) for part, total in jobs]


@in_turn
@in_float64
def sum_each(
    model: Model, parts: Sequence[Rows], kernel: str, thetas: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """A kernel's sum over each of some sets of rows in memory, at that set's theta."""
    jobs = [(part, Sum(model, part, kernel, at)) for part, at in zip(parts, thetas, strict=True)]
    if len(parts) == 1 or not _suits_threads(model):
        return [run_pass(model, part, total)[0] for part, total in jobs]
    _add_in_threads([([total], list(blocks_for(model, part))) for part, total in jobs])
    return [total.finish(part) for part, total in jobs]


def mean_value(model: Model, rows: Rows, theta: np.ndarray) -> np.ndarray:
    """The weighted mean of psi."""
    return run_pass(model, rows, Sum(model, rows, "total", theta))[0] / rows.mass


def linearise(model: Model, rows: Rows, theta: np.ndarray) -> Point:
    """The weighted means of psi and of its Jacobian."""
    return Point.from_means(
        run_pass(model, rows, linearised_sum(model, rows, theta))[0] / rows.mass
    )


class RowWise:
    """One of a program's kernels that gives something for each row; by default, psi."""

    def __init__(self, model: Model, rows: Rows, theta: np.ndarray, kernel: str = "values") -> None:
        self._kernel = model.program.kernel(kernel, devices.rowwise, effort(model, rows))
        self._fixed = model.given(theta)

    def start(self, block: DeviceBlock) -> Any:
        """For a block and its padding, on the device, without waiting for it."""
        return self._kernel(*self._fixed, block.columns, block.mass)

    def of(self, block: DeviceBlock) -> np.ndarray:
        """For the real rows of a block."""
        return np.asarray(self.start(block))[: block.span.stop - block.span.start]


@in_float64
def compile_together(model: Model, rows: Rows, theta: np.ndarray) -> None:
    """For a small fit of a new psi, make its two kernels at once. XLA compiles on one core."""
    is_small = isinstance(rows, MemoryRows) and effort(model, rows) is Effort.LEAST
    is_new = ("linearised", Effort.LEAST) not in model.program.compiled
    if not (is_small and is_new and _suits_threads(model)) or _has_wide_squares(model):
        return
    for block in itertools.islice(blocks_for(model, rows), 1):
        lowered = Sum(model, rows, "linearised", theta).lower(block)
        with ThreadPoolExecutor(1) as other_core:
            # JAX remembers what is compiled.
            compiling = other_core.submit(sharing_turn(in_float64(lowered.compile)))
            RowWise(model, rows, theta).start(block)
            compiling.result()


@in_turn
@in_float64
def row_values(
    model: Model, rows: Rows, theta: np.ndarray, onto: np.ndarray | None = None
) -> np.ndarray:
    """psi for each of this host's rows, perhaps times the matrix `onto`."""
    psi, parts = RowWise(model, rows, theta), [np.zeros((0, model.program.n_equations))]
    parts[0] = parts[0] if onto is None else parts[0] @ onto
    started = ((block, psi.start(block)) for block in blocks_for(model, rows))
    # Pairs, so that the device works on the next block while the host takes this one.
    for (block, values), _ in itertools.pairwise(itertools.chain(started, [None])):  # type: ignore[misc]
        real = np.asarray(values)[: block.span.stop - block.span.start]
        parts.append(real if onto is None else real @ onto)
    return np.concatenate(parts)
