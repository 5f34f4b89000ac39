"""The encoding of text whose file does not name one."""

from __future__ import annotations

from mest.errors import warn

# Bytes that an encoding lacks stay distinct, so that no two labels can merge.
KEEP_APART = "backslashreplace"


def likely_encoding(content: bytes, where: str) -> str:
    """For text that is not all UTF-8, with a warning. `where` points to the first odd byte."""
    nearly = content.decode("utf-8", "replace")
    if len(nearly) - len(nearly.encode("ascii", "ignore")) > 3 * nearly.count("\ufffd"):
        warn(f"The file is UTF-8 but for some stray bytes, the first {where}.")
        return "utf-8"
    warn(
        f"The file is not UTF-8 (see the text {where}), so it was read as Windows-1252. If names "
        "or labels look wrong, give the encoding option."
    )
    return "cp1252"
