"""The options with which a program's kernels are compiled."""

from __future__ import annotations

import contextlib
import enum
import functools
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax

from mest.engine import devices

# On a CPU a batched LAPACK call waits for the thread pool that it runs on, so as many calls at
# once as there are cores never return. This scheduler takes them in turn.
_IN_TURN = (("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),)
# A GPU would make sums by cluster with atomic additions, whose order differs from run to run.
REPEATABLE = (("xla_gpu_exclude_nondeterministic_ops", True),)
_SMALL = 2**20  # numbers in the data, up to which compiling takes longer than all the passes
_REPAYS = 100  # small fits

Options = tuple[tuple[str, Any], ...]


class Effort(enum.Enum):
    """How hard XLA works on a kernel for the CPU. It goes by what is known beforehand.

    Choosing by how often a kernel has run would be faster, but would change the last digits
    between two equal calls.
    """

    LEAST = (
        ("xla_backend_optimization_level", 0),
        ("xla_cpu_use_fusion_emitters", False),
        ("xla_cpu_parallel_codegen_split_count", 1),  # splitting costs more than it saves here
    )
    FULL = ()


_is_repeated = ContextVar("is_repeated", default=False)


@contextlib.contextmanager
def expecting_fits(count: int) -> Iterator[None]:
    """Within this, small fits are compiled in full if there will be enough of them to repay it."""
    token = _is_repeated.set(count >= _REPAYS or _is_repeated.get())
    try:
        yield
    finally:
        _is_repeated.reset(token)


def effort_for(numbers: float) -> Effort:
    """How hard to compile for data that holds so many numbers."""
    return Effort.LEAST if numbers <= _SMALL and not _is_repeated.get() else Effort.FULL


def compiler_options(uses_lapack: bool, effort: Effort = Effort.FULL) -> dict[str, Any] | None:
    """What XLA is told, of the options that this version of it has."""
    if devices.platform() == "gpu":
        return dict(REPEATABLE) if _are_known(REPEATABLE) else None
    if devices.platform() != "cpu":
        return None
    wanted = effort.value + (_IN_TURN if uses_lapack else ())
    if wanted and not _are_known(Effort.LEAST.value + _IN_TURN):
        wanted = tuple(option for option in wanted if _are_known((option,)))
    return dict(wanted) or None


@functools.cache
def _are_known(options: Options) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
