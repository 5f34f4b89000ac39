"""A chunk's rows on the device, in blocks of one size."""

from __future__ import annotations

import weakref
from collections.abc import Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Name
from mest.engine import devices
from mest.engine.memory import aligned, take
from mest.engine.shapes import RowWeights

if TYPE_CHECKING:
    from mest.engine.passes.rows import Chunk

# What a chunk has besides its columns, under names that no table has.
MASS, WEIGHT, MEAT_WEIGHT = (("sampling", name) for name in ("mass", "weight", "meat weight"))
CLUSTERS = tuple(("sampling", "cluster", way) for way in range(3))

_holders: weakref.WeakSet[Placed] = weakref.WeakSet()


def release_device() -> None:
    """Free an accelerator of all rows, once a user's call is over. A later pass sends anew."""
    for holder in list(_holders):
        holder.forget()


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
        return devices.place(out)

    def unpadded(self, values: jax.Array) -> np.ndarray:
        """Per-row values from the device, on the host, for the real rows alone."""
        return np.asarray(values)[: self.span.stop - self.span.start]


class Placed:
    """The columns of a chunk that have been put on the device, whichever psi first read them."""

    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk
        self._parts: dict[Hashable, list[Any]] = {}

    def forget(self) -> None:
        """Let go of them."""
        self._parts = {}

    def blocks(
        self, columns: Mapping[Name, jax.ShapeDtypeStruct], size: int
    ) -> Iterator[DeviceBlock]:
        """Blocks of at most `size` rows."""
        chunk, size = self._chunk, devices.fitted(size, len(self._chunk))
        for start in range(0, len(chunk), size):
            parts = [self.part(name, spec.dtype, start, size) for name, spec in columns.items()]
            mass = self.part(MASS, np.dtype(np.float64), start, size)
            yield DeviceBlock(parts, mass, chunk, slice(start, min(start + size, len(chunk))), self)

    def part(
        self, name: Hashable, dtype: np.dtype, start: int, size: int
    ) -> jax.Array | np.ndarray:
        """One column of one block. An accelerator holds the longest, and cuts others from them."""
        held = size
        if devices.is_accelerator():
            held = max(size, devices.fitted(devices.longest_block(), len(self._chunk)))
            _holders.add(self)
        if (parts := self._parts.get((name, dtype, held))) is None:
            parts = self._parts[name, dtype, held] = self._sent(name, dtype, held)
        whole = parts[start // held]
        return whole if held == size else devices.place(_cut(whole, start % held, size))

    def _sent(self, name: Hashable, dtype: np.dtype, size: int) -> list[Any]:
        """Padding repeats a real row, because zeros can make NaN, and has no weight."""
        values = self._on_host(name).astype(dtype, copy=False)
        parts = [values[start : start + size] for start in range(0, len(values), size)]
        if (real := len(parts[-1])) < size:
            parts[-1] = take(parts[-1], np.arange(size))
            if name in (MASS, WEIGHT, MEAT_WEIGHT):
                parts[-1][real:] = 0.0
        return list(devices.place(parts))

    def _on_host(self, name: Hashable) -> np.ndarray:
        chunk = self._chunk
        if name in chunk.columns:
            return chunk.columns[name]
        if name == MEAT_WEIGHT:
            return np.multiply(chunk.mass, chunk.weight, out=aligned(chunk.weight.shape))
        others: dict[Any, np.ndarray] = {MASS: chunk.mass, WEIGHT: chunk.weight}
        return (others | dict(zip(CLUSTERS, chunk.clusters, strict=False)))[name]


def _cut(whole: jax.Array, start: int, size: int) -> jax.Array:
    return jnp.asarray(
        jax.lax.dynamic_slice_in_dim(whole, devices.replicate(np.int32(start)), size)
    )
