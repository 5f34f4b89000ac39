"""The options with which a program's kernels are compiled."""

from __future__ import annotations

import enum
import functools
from typing import Any

import jax

# On a CPU a batched LAPACK call waits for the thread pool that it runs on, so as many calls at
# once as there are cores never return. This scheduler takes them in turn.
_IN_TURN = (("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),)

Options = tuple[tuple[str, Any], ...]


class Effort(enum.Enum):
    """How hard XLA works on a kernel for the CPU. It goes by the size of the data alone.

    Choosing by how often a kernel has run would be faster, but would change the last digits
    between two equal calls.
    """

    LEAST = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
    LITTLE = (("xla_backend_optimization_level", 1), ("xla_cpu_use_fusion_emitters", False))
    FULL = ()


def compiler_options(uses_lapack: bool, effort: Effort = Effort.FULL) -> dict[str, Any] | None:
    """What XLA is told, of the options that this version of it has."""
    if jax.default_backend() != "cpu":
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
