"""Python's garbage collector. No library call has it search the whole heap."""

from __future__ import annotations

import atexit
import gc


def release_host_arrays() -> None:
    """Collect the youngest objects alone, which is when JAX lets go of the last fit's arrays."""
    gc.collect(0)


def collect_seldom() -> None:
    """For the command, whose process is its own.

    Looking for garbage among the libraries' many objects, while importing and again on leaving,
    would take a fifth of a small analysis.
    """
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
