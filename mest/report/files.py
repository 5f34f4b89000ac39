"""Writing a file whole, or not at all."""

from __future__ import annotations

import os
import uuid
from pathlib import Path

from mest.errors import InputError


def write_whole(path: Path, content: str | bytes) -> None:
    """Write beside the target and then rename, so that a failure leaves what was there."""
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content.encode(errors="replace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror}.") from error
    finally:
        draft.unlink(missing_ok=True)
