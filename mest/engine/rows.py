"""Rows as the engine sees them: chunks of arrays, cut into equal blocks."""

from __future__ import annotations

import abc
import functools
import gc
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from mest.engine import devices
from mest.engine.shapes import RowWeights

_LARGE = 2**26  # bytes
_ALIGNMENT = 64  # XLA reads host memory in place only at this alignment


def aligned(shape: Sequence[int], dtype: Any = np.float64) -> np.ndarray:
    """An uninitialised array that the CPU back end can use without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size > _LARGE:
        gc.collect(0)  # which is when JAX lets go of the last fit's arrays
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def aligned_copy(values: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
    """A private, aligned copy."""
    copy = aligned(values.shape, dtype)
    copy[...] = values
    return copy


def take(values: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """An aligned copy of some rows."""
    out = aligned((len(positions), *values.shape[1:]), values.dtype)
    return np.take(values, positions, axis=0, out=out, mode="clip")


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


class DeviceBlock(NamedTuple):
    """Rows on the device, padded to a fixed size, with the unpadded host rows they came from."""

    columns: list[Any]
    mass: RowWeights
    chunk: Chunk
    span: slice

    def padded(self, values: np.ndarray) -> Any:
        """Per-row values for this block, on the device, with zeros in the padding."""
        out = aligned((len(self.mass), *values.shape[1:]))
        out[: len(values)], out[len(values) :] = values, 0.0
        return devices.place(out)


def cut(
    chunk: Chunk, columns: Mapping[Any, jax.ShapeDtypeStruct], size: int
) -> Iterator[DeviceBlock]:
    """Cut a chunk into blocks. Padding repeats a real row, because zeros can make NaN."""
    arrays = [chunk.columns[name].astype(spec.dtype, copy=False) for name, spec in columns.items()]
    for start in range(0, len(chunk), size):
        span = slice(start, min(start + size, len(chunk)))
        parts = [values[span] for values in [*arrays, chunk.mass]]
        if span.stop - start < size:
            parts = [take(part, np.arange(size)) for part in parts]
            parts[-1][span.stop - start :] = 0.0
        *placed, mass = devices.place(parts)
        yield DeviceBlock(placed, mass, chunk, span)


class Rows(abc.ABC):
    """Where a pass gets its rows. Memory, files and hosts differ only in this."""

    n: float  # rows, counting frequency weights
    mass: float  # the sum of all weights
    cluster_counts: tuple[int, ...]
    in_memory: bool

    @abc.abstractmethod
    def chunks(self) -> Iterator[Chunk]:
        """This host's rows."""

    @abc.abstractmethod
    def subsample(self, size: int) -> Rows:
        """About `size` random rows or more, in memory; or these rows, if they are not many more."""

    def blocks(
        self, columns: Mapping[Any, jax.ShapeDtypeStruct], size: int
    ) -> Iterator[DeviceBlock]:
        """This host's rows, on the device."""
        for chunk in self.chunks():
            yield from cut(chunk, columns, size)

    def combine(self, sums: Any) -> Any:
        """Add up a sum over every host that holds some of the rows."""
        return sums


@dataclass(eq=False)
class MemoryRows(Rows):
    """Rows in memory, which stay on the device between passes."""

    chunk: Chunk
    across_hosts: bool = False
    _blocks: dict[Any, list[DeviceBlock]] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        self.in_memory = True
        self.n, self.mass = self.combine(np.array([self.chunk.count.sum(), self.chunk.mass.sum()]))
        self.cluster_counts = tuple(int(c.max(initial=-1)) + 1 for c in self.chunk.clusters)

    def chunks(self) -> Iterator[Chunk]:
        """The one chunk."""
        yield self.chunk

    def subsample(self, size: int) -> Rows:
        """Random rows, always the same ones."""
        if self.across_hosts or len(self.chunk) < 3 * size:
            return self
        size *= max(1, len(self.chunk) // (32 * size))
        positions = np.random.default_rng(0).choice(len(self.chunk), size, replace=False)
        return MemoryRows(self.chunk.take(np.sort(positions)))

    def blocks(
        self, columns: Mapping[Any, jax.ShapeDtypeStruct], size: int
    ) -> Iterator[DeviceBlock]:
        """The blocks, cut on first use."""
        key = tuple(columns.items()), size
        if key not in self._blocks:
            self._blocks = {key: list(cut(self.chunk, columns, size))}
        return iter(self._blocks[key])

    def combine(self, sums: Any) -> Any:
        """Add up over hosts, if these rows are one host's part of a sample."""
        return devices.sum_over_hosts(sums) if self.across_hosts else sums
