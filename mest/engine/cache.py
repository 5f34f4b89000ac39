"""JAX's persistent compilation cache, as an opt-in."""

from __future__ import annotations

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def enable_compilation_cache(folder: str | os.PathLike[str] = "~/.cache/mest") -> Path:
    """Keep compiled code on disk, so that the next process's first call is faster.

    This changes JAX's global settings, which is why it is not the default. Whoever can write to
    the folder can run code in your process, so do not use a shared one. Returns the folder.
    """
    path = Path(folder).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX decides once whether it has a cache
    return path
