"""Rows that are read afresh for every pass."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from mest.engine import devices
from mest.engine.passes.rows import Chunk, MemoryRows, Rows
from mest.process import sharing_turn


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

    def combine(self, sums: Any) -> Any:
        """Add up over hosts."""
        return devices.sum_over_hosts(sums)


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
