"""Rows that are read afresh for every pass."""

from __future__ import annotations

import math
import os
import queue
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mest.engine import devices
from mest.engine.memory import aligned
from mest.engine.passes.rows import Chunk, MemoryRows, Rows
from mest.process import sharing_turn

_SHARE_OF_HOST = 0.25  # of its memory, that a scan may take up while an accelerator holds it


@dataclass(eq=False)
class StreamRows(Rows):
    """Rows from files, with a random sample of them in memory."""

    read: Callable[[], Iterator[Chunk]]
    drawn: MemoryRows
    n: float
    mass: float
    cluster_counts: tuple[int, ...]
    in_memory: bool = field(default=False, init=False)

    def __post_init__(self) -> None:
        self.length = self.drawn.length

    def chunks(self) -> Iterator[Chunk]:
        """This host's rows, read and encoded while the last ones are being computed."""
        return read_ahead(self.read())

    def subsample(self, size: int) -> Rows:
        """The rows drawn in the first pass."""
        return self.drawn

    def held(self, size: int) -> MemoryRows | None:
        """All `size` of them in memory, if there is an accelerator and it has room for them.

        It would otherwise spend each pass waiting for the host to decode the files.
        """
        example = self.drawn.chunk
        arrays = [*example.columns.values(), example.weight, example.count]
        needed = size * sum(array.itemsize * math.prod(array.shape[1:]) for array in arrays)
        if not devices.is_accelerator() or self.drawn.across_hosts:
            return None
        if needed > min(devices.room() * devices.count(), _SHARE_OF_HOST * _host_memory()):
            return None
        whole = [aligned((size, *array.shape[1:]), array.dtype) for array in arrays]
        clusters, end = tuple(np.empty(size, int) for _ in self.cluster_counts), 0
        for chunk in self.chunks():
            parts = [*(chunk.columns[k] for k in example.columns), chunk.weight, chunk.count]
            start, end = end, end + len(chunk)
            for out, part in zip([*whole, *clusters], [*parts, *chunk.clusters], strict=True):
                if not np.can_cast(part.dtype, out.dtype):  # as for gaps that the sample lacked
                    return None
                out[start:end] = part
        assert end == size
        *columns, weight, count = whole
        return MemoryRows(
            Chunk(dict(zip(example.columns, columns, strict=True)), weight, count, clusters)
        )

    def combine(self, sums: Any) -> Any:
        """Add up over hosts."""
        return devices.sum_over_hosts(sums)


def _host_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # as on Windows
        return math.inf


def read_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Run an iterator a couple of items ahead, in a thread that ends with its consumer."""
    ready: queue.Queue[tuple[Any, BaseException | None]] = queue.Queue(2)
    stopped = threading.Event()

    def produce() -> None:
        try:
            for item in items:
                ready.put((item, None))
                if stopped.is_set():
                    return
            ready.put((None, None))
        except BaseException as error:
            ready.put((None, error))

    threading.Thread(target=sharing_turn(produce), daemon=True).start()
    try:
        while True:
            item, error = ready.get()
            if error is not None:
                raise error
            if item is None:
                return
            yield item
    finally:
        stopped.set()
        while not ready.empty():
            ready.get()
