"""What every kind of scan shares."""

from __future__ import annotations

import abc
from collections.abc import Iterator, Sequence

import jax

from mest.aliases import Name
from mest.data.table import Batch, Table
from mest.progress import progress


class Scan(Table):
    """A table that is read a batch at a time, once for each pass. Make one with `mest.scan`."""

    in_memory = False

    def __init__(self, names: list[Name], batch_rows: int) -> None:
        self.names, self._batch_rows, self.passes = names, batch_rows, 0

    @abc.abstractmethod
    def count_rows(self, names: Sequence[Name]) -> int:
        """The number of rows that all hosts get when they read these columns."""

    @abc.abstractmethod
    def _batches(self, names: Sequence[Name]) -> Iterator[Batch]:
        """This host's rows. The same columns must always come in the same order of rows."""

    def batches(self, names: Sequence[Name]) -> Iterator[Batch]:
        """Read this host's rows once."""
        self.passes += 1
        share = self.count_rows(names) // jax.process_count()
        with progress(share, f"pass {self.passes}", " rows") as bar:
            for batch in self._batches(names):
                yield batch
                bar.update(len(batch))
