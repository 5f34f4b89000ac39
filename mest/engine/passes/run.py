"""One pass over the rows: each block goes to every accumulator that wants it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import jax
import numpy as np

from mest.aliases import Name
from mest.engine import devices
from mest.engine.compiling import Effort, effort_for
from mest.engine.jacobian import wide_scores
from mest.engine.model import Kernel, Model, Program, in_float64
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.point import Point
from mest.engine.passes.rows import MemoryRows, Rows
from mest.engine.passes.squares import LinearisedBySquares
from mest.engine.shapes import RowWeights
from mest.engine.threads import side_by_side
from mest.process import quiet_blas

_WORTH_THREADS = 1_500_000  # numbers in a pass, below which handing over to threads costs more


class Reader(Protocol):
    """What a pass is for: a `Model`, or one with level effects."""

    @property
    def program(self) -> Program: ...

    @property
    def columns(self) -> Mapping[Name, jax.ShapeDtypeStruct]: ...


class Accumulator(Protocol):
    """Something that a pass builds up."""

    def add(self, block: DeviceBlock) -> None:
        """Take in one block."""

    def finish(self, rows: Rows) -> Any:
        """The result for all blocks and hosts."""


@in_float64
def run_pass(model: Reader, rows: Rows, *accumulators: Accumulator) -> list[Any]:
    """Read the rows once, into accumulators that are empty."""
    size = devices.block_size(model.program.width) * devices.count()
    numbers = len(rows.chunk) * model.program.width if isinstance(rows, MemoryRows) else 0
    sums = [one for one in accumulators if isinstance(one, Totals) and one.can_be_shared(numbers)]
    with quiet_blas():
        blocks = rows.blocks(model.columns, size)
        if len(sums) == len(accumulators) and numbers > _WORTH_THREADS and suits_threads(model):
            _add_in_two_threads(list(blocks), sums)
        else:
            _add(blocks, accumulators)
        return [accumulator.finish(rows) for accumulator in accumulators]


@in_float64
def _add(blocks: Iterable[DeviceBlock], accumulators: Sequence[Accumulator]) -> None:
    """The one loop over blocks, whether they come from memory, from files or from one host."""
    for block in blocks:
        for accumulator in accumulators:
            accumulator.add(block)


def _add_in_two_threads(blocks: list[DeviceBlock], sums: list[Totals]) -> None:
    """One block's kernel keeps a CPU only partly busy, so two threads take alternate blocks.

    There are two on any machine, so that a sum's last digit does not depend on its cores.
    """
    twins = [total.twin() for total in sums]
    _add(blocks[:1], sums)  # so that the kernels are traced in this thread alone
    side_by_side(lambda half: _add(*half), [(blocks[2::2], sums), (blocks[1::2], twins)])
    for total, twin in zip(sums, twins, strict=True):
        total.merge(twin)


def suits_threads(model: Reader) -> bool:
    """One block keeps other devices busy, and LAPACK's calls can wait for each other for ever."""
    is_one_cpu = not devices.is_accelerator() and devices.count() == 1
    return is_one_cpu and not model.program.traced.uses_lapack


def effort(model: Reader, rows: Rows) -> Effort:
    """How hard to compile a model's kernels for some rows."""
    return effort_for(rows.length * model.program.width)


class Totals:
    """Running totals on the device, to which a kernel adds each block.

    Args:
        kernel: Takes (totals, fixed, rows). It gives the new totals, and perhaps some values for
            each row, which go to `on_rows`. The last total is to be small, and is waited for.
        shapes: Those of the totals, in lists that may be nested.
        fixed: What every block reads.
        rows_of: A block's arrays. It must depend on the block alone, since they come in any order.
    """

    def __init__(
        self,
        kernel: Kernel,
        shapes: list[Any],
        fixed: Any,
        rows_of: Callable[[DeviceBlock], Any],
        on_rows: Callable[[DeviceBlock, Any], None] | None = None,
    ) -> None:
        self._kernel, self._shapes, self._fixed = kernel, shapes, fixed
        self._rows_of, self._on_rows = rows_of, on_rows
        self._leaves, tree = jax.tree.flatten(shapes, lambda node: isinstance(node, tuple))
        devices.require_room(8 * sum(map(math.prod, self._leaves)), "The sums by cluster or level")
        *self._large, self._small = jax.tree.unflatten(tree, devices.zeros(*self._leaves))

    def add(self, block: DeviceBlock) -> None:
        """Take in one block."""
        earlier = self._small
        totals, by_row = self._kernel(self._large, earlier, self._fixed, self._rows_of(block))
        *self._large, self._small = totals
        if self._on_rows is not None:
            self._on_rows(block, by_row)
        # Stay one block ahead of the device and no more, or a stream would pile up in memory.
        if isinstance(earlier, jax.Array):
            earlier.block_until_ready()

    def can_be_shared(self, numbers: int) -> bool:
        """Whether a second thread's totals would cost little beside a pass of so many numbers."""
        return self._on_rows is None and sum(map(math.prod, self._leaves)) < numbers / 2

    def twin(self) -> Totals:
        """Empty totals for other blocks."""
        return Totals(self._kernel, self._shapes, self._fixed, self._rows_of)

    def merge(self, other: Totals) -> None:
        """Take in the same totals over other blocks."""
        self._large = jax.tree.map(np.add, self._large, other._large)
        self._small = np.add(self._small, other._small)

    def summed(self, rows: Rows) -> list[Any]:
        """The totals over all blocks and hosts."""
        fetched = jax.device_get([*self._large, self._small])
        return list(jax.tree.map(lambda total: np.asarray(rows.combine(total)), fetched))

    def finish(self, rows: Rows) -> Any:
        """What the pass was for."""
        return self.summed(rows)


def totalling(program: Program, key: Hashable, kernel: Kernel, how: Effort) -> Kernel:
    """A kernel for `Totals`, compiled on first use. The large totals are updated in place."""
    if (key, how) not in program.compiled:
        spread = devices.updating(kernel)
        program.compiled[key, how] = program.jit(
            lambda large, small, *given: spread([*large, small], *given), how, donate_argnums=0
        )
    return program.compiled[key, how]  # type: ignore[no-any-return]


class Sum(Totals):
    """The total of one of a program's own kernels."""

    def __init__(
        self,
        model: Model,
        rows: Rows,
        kernel: Kernel,
        theta: np.ndarray,
        weight: Callable[[DeviceBlock], RowWeights] = lambda block: block.mass,
    ) -> None:
        program = model.program
        q, p = program.n_equations, program.n_parameters
        shapes: dict[Kernel, tuple[int, ...]] = {
            Program.total: (q,),
            Program.moments: (q, 2),
            Program.totals: (len(theta), q),
            Program.linearised: (q, p + 2),
            Program.outer: (q, q),
        }

        def added(totals: list[jax.Array], fixed: Any, block: Any) -> Any:
            return [totals[0] + kernel(program, *fixed, *block)], ()

        compiled = totalling(program, kernel, added, effort(model, rows))
        super().__init__(
            compiled, [shapes[kernel]], model.given(theta), lambda b: (b.columns, weight(b))
        )

    def finish(self, rows: Rows) -> np.ndarray:
        """The sum over all blocks and hosts."""
        return self.summed(rows)[0]


def total_of(model: Model, rows: Rows, kernel: Kernel, theta: np.ndarray) -> np.ndarray:
    """A pass for one kernel's sum."""
    return np.asarray(run_pass(model, rows, Sum(model, rows, kernel, theta))[0])


def mean_value(model: Model, rows: Rows, theta: np.ndarray) -> np.ndarray:
    """The weighted mean of psi."""
    return total_of(model, rows, Program.total, theta) / rows.mass


def linearised_sum(model: Model, rows: Rows, theta: np.ndarray) -> Accumulator:
    """What sums psi, its square and its Jacobian."""
    if suits_threads(model) and wide_scores(model.program.traced):
        return LinearisedBySquares(model, theta, effort(model, rows))
    return Sum(model, rows, Program.linearised, theta)


def linearise(model: Model, rows: Rows, theta: np.ndarray) -> Point:
    """The weighted means of psi and of its Jacobian."""
    (sums,) = run_pass(model, rows, linearised_sum(model, rows, theta))
    return Point.from_means(sums / rows.mass)


class RowWise:
    """One of a program's kernels that gives something for each row; by default, psi."""

    def __init__(
        self, model: Model, rows: Rows, theta: Any, kernel: Kernel = Program.values
    ) -> None:
        self._kernel = model.program.kernel(kernel, devices.rowwise, effort(model, rows))
        self._fixed = model.given(theta)

    def start(self, block: DeviceBlock) -> jax.Array:
        """For a block and its padding, on the device, without waiting for it."""
        return self._kernel(*self._fixed, block.columns, block.mass)  # type: ignore[no-any-return]

    def of(self, block: DeviceBlock) -> np.ndarray:
        """For the real rows of a block."""
        return block.unpadded(self.start(block))


class _Values:
    """Each row's psi. The device works on one block while the host takes the one before."""

    def __init__(self, psi: RowWise, width: int, onto: np.ndarray | None) -> None:
        self._psi, self._onto = psi, onto
        self._parts = [np.zeros((0, width if onto is None else onto.shape[1]))]
        self._waiting: tuple[DeviceBlock, jax.Array] | None = None

    def add(self, block: DeviceBlock) -> None:
        started = block, self._psi.start(block)
        self._collect()
        self._waiting = started

    def _collect(self) -> None:
        if self._waiting is not None:
            block, values = self._waiting
            real = block.unpadded(values)
            self._parts.append(real if self._onto is None else real @ self._onto)

    def finish(self, rows: Rows) -> np.ndarray:
        self._collect()
        return np.concatenate(self._parts)


def row_values(
    model: Model, rows: Rows, theta: np.ndarray, onto: np.ndarray | None = None
) -> np.ndarray:
    """psi for each of this host's rows, perhaps times the matrix `onto`."""
    # For a few rows on a CPU, the host's product spares a compilation.
    if onto is None or (effort(model, rows) is Effort.LEAST and not devices.is_accelerator()):
        values = _Values(RowWise(model, rows, theta), model.program.n_equations, onto)
    else:
        projected = RowWise(model, rows, (theta, onto), Program.projected)
        values = _Values(projected, onto.shape[1], None)
    return np.asarray(run_pass(model, rows, values)[0])
