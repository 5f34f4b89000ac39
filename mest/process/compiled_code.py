"""JAX's compiled code: its cache on disk, which the library leaves off, and room in memory."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from mest.process.filters import filtering

_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_FULL = 0.6  # the share of the memory maps in use at which compiled code is let go
_BETWEEN_COUNTS = 20  # new programs and kernels, since counting the maps takes a while
_SETTINGS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"
_MOST_ENTRIES = 2000  # of some tens of kilobytes each


def enable_compilation_cache(folder: str | os.PathLike[str] = "~/.cache/mest") -> Path:
    """Keep compiled code on disk, so that the next process's first call is faster.

    This changes JAX's global settings, which is why it is not the default. Whoever can write to
    the folder can run code in your process, so do not use a shared one. Returns the folder.

    Examples:
        >>> folder = mest.enable_compilation_cache("compiled")
    """
    path = Path(folder).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()  # JAX decides once whether it has a cache
    return path


@contextlib.contextmanager
def private_cache(is_wanted: bool) -> Iterator[None]:
    """The command's cache. There is none if its folder cannot be had, or is not private."""
    before = {name: getattr(jax.config, name) for name in _SETTINGS}
    if not is_wanted:
        jax.config.update(_SETTINGS[0], None)
    elif not before[_SETTINGS[0]] and (folder := _private_folder()) is not None:
        enable_compilation_cache(folder)
    compilation_cache.reset_cache()
    try:
        # A damaged entry or a full disk costs a compilation and nothing else.
        with filtering("ignore", message="Error (reading|writing) persistent compilation"):
            yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()


def _private_folder() -> Path | None:
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "mest"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        if len(entries := list(folder.glob("jit_*-cache"))) > _MOST_ENTRIES:
            for old in sorted(entries, key=os.path.getmtime)[: -_MOST_ENTRIES // 2]:
                old.unlink()
    except (OSError, RuntimeError):
        return None
    return folder


_requests = itertools.count(1)


def make_room() -> None:
    """Before compiling, let go of all compiled code if the process is short of memory maps.

    Linux allows 65,530 by default, each kernel holds many, and XLA fails when none is left.
    """
    if next(_requests) % _BETWEEN_COUNTS:
        return
    try:
        used, allowed = _MAPS.read_bytes().count(b"\n"), int(_MOST_MAPS.read_text())
    except (OSError, ValueError):  # not Linux
        return
    if used > _FULL * allowed:
        jax.clear_caches()
