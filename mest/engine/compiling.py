"""The options with which a program's kernels are compiled."""

from __future__ import annotations

import functools
from typing import Any

import jax

# On a CPU a batched LAPACK call waits for the thread pool that it runs on, so as many calls at
# once as there are cores never return. This scheduler takes them in turn.
_IN_TURN = ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED")


def compiler_options(uses_lapack: bool) -> dict[str, Any] | None:
    """What XLA is told, of the options that this version of it has."""
    wanted = [_IN_TURN] if uses_lapack and jax.default_backend() == "cpu" else []
    return dict(filter(_is_known, wanted)) or None


@functools.cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile(dict([option]))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
