"""Rows that can be read only once, kept on disk for the passes that follow."""

from __future__ import annotations

import contextlib
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, TYPE_CHECKING

from mest.errors import InputError

if TYPE_CHECKING:
    from pyarrow import RecordBatch


class Spool:
    """Arrow's record batches in a temporary file that only its owner can read.

    The file has no name, so the system frees it when it is closed, even if the process is killed.
    """

    def __init__(self, batches: Iterable[RecordBatch]) -> None:
        self.size, self._spans, self._lock = 0, list[tuple[int, int]](), threading.Lock()
        with _blaming_the_disk():
            self._file: IO[bytes] = tempfile.TemporaryFile(prefix="mest-")  # noqa: SIM115
        self.close = weakref.finalize(self, _close, self._file)
        try:
            for batch in batches:
                self._append(batch)
        except BaseException:
            self.close()
            raise

    def _append(self, batch: RecordBatch) -> None:
        """Each batch is a stream of its own, since its categories may differ from the last's."""
        import pyarrow

        sink = pyarrow.BufferOutputStream()
        with pyarrow.ipc.new_stream(sink, batch.schema) as writer:
            writer.write_batch(batch)
        with _blaming_the_disk():
            self._spans.append((self._file.tell(), self._file.write(sink.getvalue())))
            self._file.flush()
        self.size += len(batch)

    def __iter__(self) -> Iterator[RecordBatch]:
        import pyarrow

        for start, length in self._spans:
            with self._lock, _blaming_the_disk():
                self._file.seek(start)
                content = self._file.read(length)
            yield from pyarrow.ipc.open_stream(content)


def _close(file: IO[bytes]) -> None:
    with contextlib.suppress(OSError):  # on a full disk, closing tries once more to write
        file.close()


@contextlib.contextmanager
def _blaming_the_disk() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot keep the source's rows in the temporary folder ({error.strerror or error}). "
            "Set TMPDIR to a folder with room, or write the rows to Parquet and scan that."
        ) from error
