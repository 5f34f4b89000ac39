"""A chunk's rows on the device, in blocks of one size."""

from __future__ import annotations

import math
import weakref
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from mest.aliases import Name
from mest.engine import devices
from mest.engine.memory import aligned, aligned_copy, take
from mest.engine.shapes import RowWeights

if TYPE_CHECKING:
    from mest.engine.passes.rows import Chunk

# What a chunk has besides its columns, under names that no table has.
MASS, WEIGHT, MEAT_WEIGHT = (("sampling", name) for name in ("mass", "weight", "meat weight"))
CLUSTERS = tuple(("sampling", "cluster", way) for way in range(3))
_WEIGHTS = MASS, WEIGHT, MEAT_WEIGHT

Sent = dict[int, Any]  # one column's blocks on the device, by their first row


class _Resident:
    """The columns that an accelerator holds, each under the host arrays that it was made from.

    So all the rows that share an array share its copy, whichever psi first read it.
    """

    def __init__(self) -> None:
        self._columns: dict[Hashable, tuple[Sent, int]] = {}

    def column(self, sources: Sequence[np.ndarray], kind: Hashable, size: int) -> Sent | None:
        """Where to keep a column of so many bytes, or None if there is no room for it."""
        if (key := (kind, *map(id, sources))) not in self._columns:
            taken = sum(size for _, size in list(self._columns.values()))
            if taken + size > devices.room() * devices.count():
                return None
            self._columns[key] = {}, size
            for source in sources:
                weakref.finalize(source, self._columns.pop, key, None)
        return self._columns[key][0]

    def forget(self) -> None:
        self._columns.clear()


_resident = _Resident()


def release_device() -> None:
    """Free an accelerator of all rows, once a user's call is over. A later pass sends anew."""
    _resident.forget()


class DeviceBlock(NamedTuple):
    """Rows on the device, padded to a fixed size, with the unpadded host rows they came from."""

    columns: list[Any]
    mass: RowWeights
    chunk: Chunk
    span: slice
    placed: Placed

    def column(self, name: Hashable, dtype: Any = np.float64) -> Any:
        """Any other of the chunk's columns, which is sent only once."""
        return self.placed.part(name, np.dtype(dtype), self.span.start, len(self.mass))

    def padded(self, values: np.ndarray) -> jax.Array | np.ndarray:
        """Per-row values for this block, on the device, with zeros in the padding."""
        out = aligned((len(self.mass), *values.shape[1:]))
        out[: len(values)], out[len(values) :] = values, 0.0
        return devices.place(devices.dealt(out))

    def unpadded(self, values: jax.Array) -> np.ndarray:
        """Per-row values from the device, on the host, for the real rows alone."""
        real = self.span.stop - self.span.start
        if (length := devices.sent_length(real, len(values))) < len(values):
            values = devices.cut(values, 0, length)
        return devices.fetch(values)[:real]


class Placed:
    """A chunk's rows as the device reads them."""

    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk
        self._parts: dict[Hashable, Any] = {}  # on a CPU, which reads most of them where they are

    def blocks(
        self, columns: Mapping[Name, jax.ShapeDtypeStruct], size: int
    ) -> Iterator[DeviceBlock]:
        """Blocks of at most `size` rows."""
        chunk, size = self._chunk, devices.fitted(size, len(self._chunk))
        for start in range(0, len(chunk), size):
            parts = [self.part(name, spec.dtype, start, size) for name, spec in columns.items()]
            mass = self.part(MASS, np.dtype(np.float64), start, size)
            yield DeviceBlock(parts, mass, chunk, slice(start, min(start + size, len(chunk))), self)

    def part(self, name: Hashable, dtype: np.dtype, start: int, size: int) -> Any:
        """One column of one block. An accelerator holds the longest, and cuts others from them."""
        if not devices.is_accelerator():
            if (key := (name, dtype, start, size)) not in self._parts:
                self._parts[key] = self._sent(name, dtype, start, size)
            return self._parts[key]
        held = max(size, devices.fitted(devices.longest_block(), len(self._chunk)))
        sources, first = self._sources(name), start - start % held
        needed = held * -(-len(self._chunk) // held) * sources[0][0].size * dtype.itemsize
        kind = name if name in _WEIGHTS else None, dtype, held
        if (kept := _resident.column(sources, kind, needed)) is None:
            return self._sent(name, dtype, start, size)  # and so in every pass
        if first not in kept:
            kept[first] = self._sent(name, dtype, first, held)
        return kept[first] if held == size else devices.cut(kept[first], start - first, size)

    def _sources(self, name: Hashable) -> Sequence[np.ndarray]:
        """The host arrays of which a column is the product."""
        chunk = self._chunk
        if name in chunk.columns:
            return [chunk.columns[name]]
        if name in CLUSTERS:
            return [chunk.clusters[CLUSTERS.index(name)]]
        if name == WEIGHT:
            return [chunk.weight]
        mass = [chunk.weight, chunk.count]
        return mass if name == MASS else [*mass, chunk.weight]

    def _sent(self, name: Hashable, dtype: np.dtype, start: int, size: int) -> Any:
        """Padding repeats a real row, because zeros can make NaN, and has no weight."""
        sources = [self._chunk.mass] if name == MASS else self._sources(name)
        values, *factors = (source[start : start + size] for source in sources)
        if factors or values.dtype != dtype:
            values = aligned_copy(math.prod(factors, start=values), dtype)
        if (real := len(values)) < size:
            values = take(values, np.arange(devices.sent_length(real, size)))
            if name in _WEIGHTS:
                values[real:] = 0.0
        return devices.lengthened(devices.place(devices.dealt(values)), size, name in _WEIGHTS)


class Masked(Placed):
    """The same rows with no weight outside a mask. Only the mask is sent, at one bit to a row."""

    def __init__(self, whole: Placed, chunk: Chunk, mask: np.ndarray) -> None:
        super().__init__(chunk)
        self._whole, self._mask = whole, mask

    def part(self, name: Hashable, dtype: np.dtype, start: int, size: int) -> Any:
        """One column of one block."""
        values = self._whole.part(name, dtype, start, size)
        if name not in _WEIGHTS:
            return values
        if (start, size) not in self._parts:
            padded = take(self._mask[start : start + size], np.arange(size))
            self._parts[start, size] = devices.place(np.packbits(devices.dealt(padded)))
        return devices.masking()(self._parts[start, size], values)
