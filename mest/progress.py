"""A progress bar that shows on a terminal or in a notebook, and nowhere else."""

from __future__ import annotations

import sys
from typing import Any

_QUIET_SECONDS = 1.0


def progress(total: int | None, description: str, unit: str = "it") -> Any:
    """A tqdm bar, to use as a context manager. Short work never draws it."""
    from tqdm import tqdm

    in_notebook = "ipykernel" in sys.modules
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=total is not None and total > 99_999,
        delay=_QUIET_SECONDS,
        leave=False,
        disable=not (in_notebook or on_terminal),
    )
