"""A progress bar that shows on a terminal or in a notebook, and nowhere else."""

from __future__ import annotations

import contextlib
import sys
from typing import Any

_QUIET_SECONDS = 1.0


class _Unseen(contextlib.AbstractContextManager["_Unseen"]):
    """In place of a bar that nobody would see, which spares importing tqdm."""

    def update(self, count: int = 1) -> None:
        """Do nothing."""

    def __exit__(self, *error: object) -> None:
        return None


def progress(total: int | None, description: str, unit: str = "it") -> Any:
    """A tqdm bar, to use as a context manager. Short work never draws it."""
    in_notebook = "ipykernel" in sys.modules
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    if not (in_notebook or on_terminal):
        return _Unseen()
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=total is not None and total > 99_999,
        delay=_QUIET_SECONDS,
        leave=False,
    )
