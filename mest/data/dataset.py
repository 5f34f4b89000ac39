"""The rows that an analysis uses, and how they relate to the user's table."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from mest.aliases import Name
from mest.data.files.stream import StreamRows
from mest.data.grouping import Grouping
from mest.data.sampling import Sampling
from mest.data.table import Batch, MemoryTable, Table
from mest.engine import devices
from mest.engine.memory import aligned_copy
from mest.engine.passes.rows import Chunk, MemoryRows, Rows
from mest.engine.sums import add_by_group
from mest.errors import InputError

# Rows, and for each the place of the row that it is a piece of; None if no row was divided.
Pieces = tuple[Chunk, np.ndarray | None]


@dataclass(frozen=True, eq=False)
class Dataset:
    """Encoded rows, in memory or in files. Its methods work on both unless they say otherwise."""

    rows: Rows
    sampling: Sampling
    dropped: int
    table: Table
    positions: np.ndarray | None = None  # in the table; None for files that are streamed
    groupings: tuple[Grouping, ...] = ()  # one for each of `sampling.absorbed`
    left_out: Mapping[str, int] = field(default_factory=dict)  # rows dropped with their levels
    cluster_labels: tuple[pd.Index, ...] = ()  # for each way, by code
    has_pieces: bool = False  # whether some input row's frequency weight is shared by several rows
    known: dict[Any, Any] = field(default_factory=dict)  # counts by level, for just these rows

    def in_memory(self, what: str) -> MemoryRows:
        """The rows, for something that a scan cannot do, even if it happens to be held."""
        if not (isinstance(self.rows, MemoryRows) and self.table.in_memory):
            raise cannot_stream(what)
        return self.rows

    @property
    def chunk(self) -> Chunk:
        """All the rows, in memory."""
        if not isinstance(self.rows, MemoryRows):
            raise cannot_stream("This")
        return self.rows.chunk

    @property
    def preview(self) -> MemoryRows:
        """Rows to look at without a pass: a random sample of files, or all rows in memory."""
        return self.rows.drawn if isinstance(self.rows, StreamRows) else cast(MemoryRows, self.rows)

    @property
    def input_index(self) -> pd.Index:
        """The labels of all the user's rows, in memory."""
        assert isinstance(self.table, MemoryTable)
        return pd.RangeIndex(self.table.size or 0) if self.table.index is None else self.table.index

    @property
    def index(self) -> pd.Index:
        """The labels of the rows used, in memory."""
        return self.input_index[self.positions]

    def by_input_row(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The input's positions in order, and their values. A row in pieces gets their mean."""
        assert self.positions is not None
        if not self.has_pieces:
            order = np.argsort(self.positions, kind="stable")
            return self.positions[order], values[order]
        (positions, codes), count = np.unique(self.positions, return_inverse=True), self.chunk.count
        totals = np.zeros((len(positions), values[0].size))
        add_by_group(totals, codes, values.reshape(len(values), -1) * 1.0, count)
        means = (totals / np.bincount(codes, count)[:, None]).reshape(-1, *values.shape[1:])
        return positions, means >= 0.5 if values.dtype == bool else means

    def batch(self, names: Sequence[Name], what: str) -> Batch:
        """More columns of the user's table for the rows used, in memory."""
        self.in_memory(what)
        self.table.require(names)
        assert self.positions is not None
        batch = next(self.table.batches(names)).take(self.positions)
        Sampling().require_complete(batch, names)
        return batch

    def reduce(self, f: Callable[[Chunk], Any], combine: Any = np.add, quick: bool = False) -> Any:
        """Combine a summary of each chunk, over all hosts. `quick` looks at the sample alone."""
        if self.rows.in_memory:
            result = f(self.preview.chunk)
            is_listed = isinstance(combine, np.ufunc) and isinstance(result, list | tuple)
            return np.array(result) if is_listed else result  # as it would be from files
        parts = map(f, self.preview.chunks() if quick else self.rows.chunks())
        result = functools.reduce(combine, parts, f(self.preview.chunk.take(np.zeros(0, int))))
        return functools.reduce(combine, devices.gather_from_hosts(result))

    def screen(self, f: Callable[[Chunk], Any], doubtful: Any, combine: Any = np.add) -> Any:
        """`reduce` on the sample, going to the files only if the result is `doubtful`."""
        result = self.reduce(f, combine, quick=True)
        return self.reduce(f, combine) if not self.rows.in_memory and doubtful(result) else result

    def transformed(self, change: Callable[[Iterator[Chunk]], Iterator[Chunk]]) -> Dataset:
        """The rows after a change that is made anew on every pass."""
        rows, sample = self.rows, self.preview
        chunk = next(change(sample.chunks()))
        if not isinstance(rows, StreamRows):
            return replace(self, rows=MemoryRows(chunk, sample.across_hosts))
        drawn = replace(sample, chunk=chunk)
        return replace(self, rows=replace(rows, read=lambda: change(rows.read()), drawn=drawn))

    def in_pieces(self, divide: Callable[[Iterator[Chunk]], Iterator[Pieces]]) -> Dataset:
        """The rows after a change that may share a row's frequency weight among several."""
        if not self.rows.in_memory:
            return self.transformed(lambda chunks: (chunk for chunk, _ in divide(chunks)))
        chunk, source = next(divide(self.rows.chunks()))
        if source is None:
            return replace(self, rows=MemoryRows(chunk))
        assert self.positions is not None
        return replace(
            self, rows=MemoryRows(chunk), positions=self.positions[source], has_pieces=True
        )

    def with_columns(self, compute: Callable[[Chunk], Mapping[Any, np.ndarray]]) -> Dataset:
        """The same rows with more columns."""
        return self.transformed(lambda chunks: (extended(c, compute(c)) for c in chunks))

    def take(self, chosen: np.ndarray) -> Dataset:
        """The rows at some positions, in memory."""
        assert self.positions is not None
        chunk = self.chunk.take(chosen)
        members = [np.bincount(codes) for codes in chunk.clusters]
        ways = zip(members, chunk.clusters, strict=True)
        rows = MemoryRows(
            replace(chunk, clusters=tuple((np.cumsum(n > 0) - 1)[c] for n, c in ways))
        )
        return replace(self._keeping(rows, members), positions=self.positions[chosen])

    def _keeping(self, rows: Rows, members: Sequence[np.ndarray]) -> Dataset:
        """With fewer rows, of which each cluster has so many `members`."""
        ways = zip(self.cluster_labels, members, strict=False)
        labels = tuple(known[np.flatnonzero(counts)] for known, counts in ways)
        return replace(self, rows=rows, cluster_labels=labels, known={})

    def where(self, keep: Callable[[Chunk], np.ndarray]) -> Dataset:
        """The rows that a mask keeps. For files it takes a pass to count them."""
        if self.rows.in_memory:
            return self.take(np.flatnonzero(keep(self.chunk)))
        sizes = self.rows.cluster_counts

        def census(chunk: Chunk) -> np.ndarray:
            mask, ways = keep(chunk), zip(chunk.clusters or [[]] * len(sizes), sizes, strict=True)
            members = [np.bincount(np.array(c, int)[mask], minlength=size) for c, size in ways]
            return np.concatenate([[chunk.count @ mask, chunk.mass @ mask], *members])

        totals, *members = np.split(self.reduce(census), np.cumsum([2, *sizes])[:-1])
        new_codes = [np.cumsum(counts > 0) - 1 for counts in members]

        def kept(chunk: Chunk) -> Chunk:
            chunk = chunk.take(np.flatnonzero(keep(chunk)))
            ways = zip(new_codes, chunk.clusters, strict=False)
            return replace(chunk, clusters=tuple(new[old] for new, old in ways))

        rows = self.transformed(lambda chunks: map(kept, chunks)).rows
        assert isinstance(rows, StreamRows)
        counts = tuple(int(codes[-1]) + 1 for codes in new_codes)
        rows = replace(rows, n=totals[0], mass=totals[1], cluster_counts=counts)
        return self._keeping(rows, members)

    def unclustered(self) -> Dataset:
        """The same rows, taken as independent."""
        plain = self.transformed(lambda chunks: (replace(c, clusters=()) for c in chunks))
        rows = plain.rows
        rows = replace(rows, cluster_counts=()) if isinstance(rows, StreamRows) else rows
        sampling = replace(self.sampling, clusters=())
        return replace(plain, rows=rows, sampling=sampling, cluster_labels=(), known={})

    def reweighted(self, factor: np.ndarray) -> Dataset:
        """The rows with their sampling weights multiplied, and the zeros dropped; in memory."""
        kept = self.take(np.flatnonzero(factor > 0))
        chunk = kept.chunk
        return replace(
            kept, rows=MemoryRows(replace(chunk, weight=chunk.weight * factor[factor > 0]))
        )


def extended(chunk: Chunk, columns: Mapping[Name, np.ndarray]) -> Chunk:
    """A chunk with more columns."""
    added = {name: aligned_copy(values) for name, values in columns.items()}
    return replace(chunk, columns={**chunk.columns, **added})


def cannot_stream(what: str) -> InputError:
    """The error for something that needs every row at hand."""
    return InputError(
        f"{what} needs the rows in memory, so it cannot run on mest.scan(...). Load the columns "
        "with mest.read_table or their own library, and pass the frame."
    )
