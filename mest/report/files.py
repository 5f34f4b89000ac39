"""Writing a file whole, or else not at all and with an error of mest's own."""

from __future__ import annotations

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mest.errors import InputError, MestError, MestWarning


def as_path(path: Any) -> Path:
    """A file's name as the user gave it."""
    try:
        return Path(path)
    except TypeError:
        raise InputError(f"Give the file's name or path; got a {type(path).__name__}.") from None


@contextlib.contextmanager
def making(what: str) -> Iterator[None]:
    """Run another library on the user's names and options, which it may refuse in any way."""
    try:
        yield
    except (MestError, MestWarning):
        raise
    except Exception as error:
        raise InputError(f"Cannot make {what}: {type(error).__name__}: {error}") from error


def write_whole(path: Path, content: str | bytes) -> None:
    """Write beside the target and then rename, so that a failure leaves what was there."""
    try:
        _replace(Path(os.path.realpath(path)), content)
    except (OSError, ValueError) as error:  # the second for a name that no file can have
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot write {str(path)!r}: {cause}.") from error


def _replace(path: Path, content: str | bytes) -> None:
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
