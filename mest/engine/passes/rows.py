"""Rows as the engine sees them: chunks of arrays, cut into equal blocks."""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from mest.aliases import Name
from mest.engine import devices
from mest.engine.memory import aligned, take
from mest.engine.passes.blocks import DeviceBlock, Masked, Placed


@dataclass(frozen=True, eq=False)
class Chunk:
    """Consecutive rows on the host. Each row stands for `count` copies of sampling `weight`."""

    columns: Mapping[Any, np.ndarray]
    weight: np.ndarray
    count: np.ndarray
    clusters: tuple[np.ndarray, ...] = ()  # codes from 0, one array per way of clustering

    def __len__(self) -> int:
        return len(self.weight)

    @functools.cached_property
    def mass(self) -> np.ndarray:
        """Each row's whole weight in a sum."""
        return np.multiply(self.weight, self.count, out=aligned(self.weight.shape))

    def take(self, positions: np.ndarray) -> Chunk:
        """Some of the rows."""
        columns = {name: take(values, positions) for name, values in self.columns.items()}
        clusters = tuple(codes[positions] for codes in self.clusters)
        return Chunk(columns, self.weight[positions], self.count[positions], clusters)


class Rows(abc.ABC):
    """Where a pass gets its rows. Memory, files and hosts differ only in this."""

    n: float  # rows, counting frequency weights
    mass: float  # the sum of all weights
    cluster_counts: tuple[int, ...]
    in_memory: bool
    length: float  # of the whole table, which decides how hard to compile for any part of it

    @abc.abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """This host's rows."""

    @abc.abstractmethod
    def subsample(self, size: int) -> Rows:
        """About `size` random rows or more, in memory; or these rows, if they are not many more."""

    def blocks(
        self, columns: Mapping[Name, jax.ShapeDtypeStruct], size: int
    ) -> Iterator[DeviceBlock]:
        """This host's rows, on the device."""
        for chunk in self.chunks():
            yield from Placed(chunk).blocks(columns, size)

    def combine(self, sums: Any) -> Any:
        """Add up a sum over every host that holds some of the rows."""
        return sums


@dataclass(eq=False)
class MemoryRows(Rows):
    """Rows in memory, which stay on the device between passes."""

    chunk: Chunk
    across_hosts: bool = False
    length: float = 0  # given for a part, so that it shares its compiled code with the whole

    def __post_init__(self) -> None:
        self.in_memory, self._placed = True, Placed(self.chunk)
        self.length = self.length or (np.inf if self.across_hosts else len(self.chunk))
        self.n, self.mass = self.combine(np.array([self.chunk.count.sum(), self.chunk.mass.sum()]))
        self.cluster_counts = tuple(int(c.max(initial=-1)) + 1 for c in self.chunk.clusters)

    def chunks(self) -> Iterator[Chunk]:
        """The one chunk."""
        yield self.chunk

    def subsample(self, size: int) -> Rows:
        """Random rows, always the same ones. An accelerator makes do with those that it has."""
        if self.across_hosts or len(self.chunk) < 3 * size or devices.is_accelerator():
            return self
        size *= max(1, len(self.chunk) // (32 * size))
        positions = np.random.default_rng(0).choice(len(self.chunk), size, replace=False)
        return self.sample_at(np.sort(positions))

    def sample_at(self, positions: np.ndarray) -> MemoryRows:
        """Some of the rows, which share their compiled code with the whole."""
        return MemoryRows(self.chunk.take(positions), length=self.length)

    def only(self, positions: np.ndarray, length: float = 0) -> MemoryRows:
        """The rows at some positions, such as a fold's, for sums.

        On an accelerator they are weights on the rows that are there. A CPU is quicker with a copy.
        """
        mask = np.zeros(len(self.chunk), bool)
        mask[positions] = True
        has_repeats = np.count_nonzero(mask) < len(positions)
        if has_repeats or not devices.is_accelerator():
            return MemoryRows(self.chunk.take(positions), length=length)
        part = MemoryRows(replace(self.chunk, count=self.chunk.count * mask), length=length)
        part._placed = Masked(self._placed, part.chunk, mask)
        return part

    def blocks(
        self, columns: Mapping[Name, jax.ShapeDtypeStruct], size: int
    ) -> Iterator[DeviceBlock]:
        """The blocks, cut on first use."""
        return self._placed.blocks(columns, size)

    def combine(self, sums: Any) -> Any:
        """Add up over hosts, if these rows are one host's part of a sample."""
        return devices.sum_over_hosts(sums) if self.across_hosts else sums
