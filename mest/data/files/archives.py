"""The one file inside a compressed file or an archive."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import shutil
import tarfile
import zipfile
from pathlib import Path
from typing import Any

from mest.data.files.workbooks import is_workbook
from mest.errors import InputError, listing


def _open_zstandard(file: Path) -> Any:
    import pyarrow

    return pyarrow.input_stream(str(file), compression="zstd")


_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY&SY": bz2.open,  # the digit is the level
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd": _open_zstandard,
}
_TAR = rb"(?s).{257}ustar(\x00|  \x00)"


def unpack(file: Path, start: bytes, folder: Path, shown: str) -> Path | None:
    """Write the content into `folder`. None if the file, which begins with `start`, is plain."""
    for signature, opener in _COMPRESSED.items():
        if re.match(signature, start):
            return _copied(opener(file), folder / file.stem)
    if start.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(file) as archive:
            names = [member.filename for member in archive.infolist() if not member.is_dir()]
            if is_workbook(names):
                return None
            name = _only(names, shown)
            return _copied(archive.open(name), folder / Path(name).name)
    if re.match(_TAR, start):
        with tarfile.open(file) as tar:
            name = _only([member.name for member in tar if member.isfile()], shown)
            return _copied(tar.extractfile(name), folder / Path(name).name)
    return None


def _only(names: list[str], shown: str) -> str:
    names = [name for name in names if not Path(name).name.startswith(".")]
    if len(names) != 1:
        raise InputError(
            f"{shown!r} holds {len(names)} files ({listing(names)}). Unpack it, and read the one "
            "that is the data."
        )
    return names[0]


def _copied(content: Any, path: Path) -> Path:
    with content, path.open("wb") as copy:
        shutil.copyfileobj(content, copy)
    return path
