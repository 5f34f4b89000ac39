"""This host's devices: which to use, how a block is spread over them, and adding up over hosts."""

from __future__ import annotations

import contextlib
import functools
import operator
import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mest.errors import InputError, MestError, warn

T = TypeVar("T")

_AXIS = "rows"
_WHOLE, _BY_ROW = PartitionSpec(), PartitionSpec(_AXIS)
# Elements in a block and its most rows: a CPU wants its cache, an accelerator wants large launches.
_CPU_BLOCK = 2**18, 2**12
_ACCELERATOR_BLOCK = 2**25, 2**18
_SHORTEST = 8  # rows on a device, which is one byte of a mask
_STEPS_IN_A_BLOCK = 256
_SHARE_FOR_ROWS = 0.6  # of an accelerator's memory; the rest is for a block's temporaries
_UNREPORTED_MEMORY = 2**32  # bytes, of a device that does not say


@functools.cache
def _usable() -> list[Any]:
    """JAX's default devices, or else the CPU."""
    local = jax.local_devices()
    if jax.default_backend() == "cpu" or _has_float64(local[0]):
        return local
    warn(
        f"The device {local[0].device_kind!r} has no float64, which exact variances need, so mest "
        "runs on the CPU. To choose that yourself, set JAX_PLATFORMS=cpu."
    )
    return jax.local_devices(backend="cpu")


def _has_float64(device: Any) -> bool:
    """Some devices refuse it, and others quietly keep fewer digits."""
    last_digit = np.finfo(np.float64).eps
    try:
        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return bool(float(jax.device_put(np.ones(()), device) + last_digit) - 1 == last_digit)
    except (jax.errors.JaxRuntimeError, NotImplementedError, TypeError, ValueError):
        return False


def on_usable() -> contextlib.AbstractContextManager[Any]:
    """Within this, JAX computes on a device that has float64."""
    if _usable()[0].platform == jax.default_backend():
        return contextlib.nullcontext()
    return jax.default_device(_usable()[0])


def platform() -> str:
    """The kind of device in use, such as `"cpu"` or `"gpu"`."""
    return str(_usable()[0].platform)


def count() -> int:
    """The number of devices in use."""
    return len(_usable())


@functools.cache
def _mesh() -> Mesh | None:
    return Mesh(np.array(_usable()), (_AXIS,)) if count() > 1 else None


def is_accelerator() -> bool:
    """Whether the device has memory of its own, so that what it is sent counts."""
    return platform() != "cpu"


def room() -> float:
    """The bytes of rows that one accelerator may hold."""
    return _SHARE_FOR_ROWS * (_usable()[0].memory_stats() or {}).get(
        "bytes_limit", _UNREPORTED_MEMORY
    )


def require_room(size: int, what: str, remedy: str = "") -> None:
    """Refuse work that needs so many bytes on one accelerator at once, and cannot stream them."""
    if is_accelerator() and size > room():
        raise InputError(
            f"{what} would take {size / 1e9:.3g} GB on one device, which "
            f"has room for {room() / 1e9:.3g}. {remedy}To run on the CPU, set JAX_PLATFORMS=cpu."
        )


def block_size(width: int) -> int:
    """The most rows in one device's block."""
    elements, most = _ACCELERATOR_BLOCK if is_accelerator() else _CPU_BLOCK
    return min(most, 1 << max(10, (elements // width).bit_length() - 1))


def longest_block() -> int:
    """The most rows in any block."""
    return block_size(1) * count()


def fitted(size: int, rows: int) -> int:
    """The size of the blocks for so many rows.

    On a CPU it does not depend on them, so another n needs no compilation. An accelerator's blocks
    are long, so they shrink by halves until they are over half full.
    """
    if not is_accelerator():
        return size
    return min(size, count() << (max(_SHORTEST, -(-rows // count())) - 1).bit_length())


def dealt(rows: np.ndarray) -> np.ndarray:
    """A block's rows in the devices' order, to which they are dealt round like cards.

    Any run of consecutive rows is then spread evenly, so `cut` moves none between devices.
    """
    return rows.reshape(-1, count(), *rows.shape[1:]).swapaxes(0, 1).reshape(rows.shape)


def place(rows: np.ndarray) -> Any:
    """Put an array that is in the devices' order on them, an equal share on each."""
    if (mesh := _mesh()) is not None:
        return jax.device_put(rows, NamedSharding(mesh, _BY_ROW))
    # One CPU device reads aligned host arrays where they are.
    return jax.device_put(rows) if is_accelerator() else rows


def sent_length(real: int, size: int) -> int:
    """How many rows of a block that is not full cross to an accelerator, or back.

    They go in steps, so that few lengths are ever compiled.
    """
    step = max(count(), size // _STEPS_IN_A_BLOCK) if is_accelerator() else size
    return step * -(-real // step)


def lengthened(rows: jax.Array, size: int, with_zeros: bool) -> jax.Array:
    """Rows on the devices as a block of some size, padded with zeros or else with a real row."""
    return rows if len(rows) == size else padding(size // count(), with_zeros)(rows)


@functools.cache
def padding(size: int, with_zeros: bool) -> Callable[..., jax.Array]:
    """The kernel of `lengthened`, which gives each device so many rows."""

    def own_part(rows: jax.Array) -> jax.Array:
        filling = jnp.zeros_like(rows[-1]) if with_zeros else rows[-1]
        return jnp.concatenate(
            [rows, jnp.broadcast_to(filling, (size - len(rows), *filling.shape))]
        )

    return jax.jit(_sharded(own_part, (_BY_ROW,), _BY_ROW))


def fetch_tables(tables: Sequence[jax.Array]) -> list[np.ndarray]:
    """Arrays of three axes on the host. Of equal columns, an accelerator sends only one.

    Half of the sums by level of a symmetric Jacobian repeat the other half.
    """
    if not is_accelerator():
        return list(jax.device_get(tables))
    found: dict[int, np.ndarray] = {}
    for shape in dict.fromkeys(table.shape[:2] for table in tables):
        own = {k: table for k, table in enumerate(tables) if table.shape[:2] == shape}
        joined, marks = jax.jit(_marked)(list(own.values()))
        _, firsts, places = np.unique(jax.device_get(marks), return_index=True, return_inverse=True)
        whole = jax.device_get(joined[..., firsts])[..., places]
        ends = np.cumsum([table.shape[2] for table in own.values()])
        found |= zip(own, np.split(whole, ends[:-1], axis=2), strict=True)
    return [found[number] for number in range(len(tables))]


def _marked(tables: list[jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Side by side, and for each column a checksum of its bits."""
    joined = jnp.concatenate(tables, axis=2)
    bits = jax.lax.bitcast_convert_type(joined, jnp.uint64)
    mixers = jax.random.bits(jax.random.key(0), (*joined.shape[:2], 1), jnp.uint64) | 1
    return joined, ((bits ^ (bits >> 32)) * mixers).sum(axis=(0, 1))


def fetch(values: jax.Array) -> np.ndarray:
    """Something for each row of a block, on the host and in the rows' own order."""
    found = jax.device_get(values)
    return found.reshape(count(), -1, *found.shape[1:]).swapaxes(0, 1).reshape(found.shape)


def cut(whole: jax.Array, start: int, size: int) -> jax.Array:
    """Some consecutive rows of a block that is on the devices."""
    return cutting(size // count())(replicate(np.int32(start // count())), whole)


@functools.cache
def cutting(size: int) -> Callable[..., jax.Array]:
    """The kernel of `cut`, which takes so many rows from each device."""

    def own_part(start: jax.Array, rows: jax.Array) -> jax.Array:
        return jax.lax.dynamic_slice_in_dim(rows, start, size)

    return jax.jit(_sharded(own_part, (_WHOLE, _BY_ROW), _BY_ROW))


@functools.cache
def masking() -> Callable[..., jax.Array]:
    """A kernel that zeroes a block's weights where a mask, as `np.packbits` gives it, is zero."""

    def own_part(bits: jax.Array, weights: jax.Array) -> jax.Array:
        return jnp.where(jnp.unpackbits(bits) > 0, weights, 0.0)

    return jax.jit(_sharded(own_part, (_BY_ROW, _BY_ROW), _BY_ROW))


def replicate(arrays: Any) -> Any:
    """Put arrays that every block reads on every device, so that they are sent only once."""
    if (mesh := _mesh()) is None and not is_accelerator():
        return arrays
    with jax.enable_x64(True):
        return jax.device_put(arrays, mesh and NamedSharding(mesh, _WHOLE))


def zeros(*shapes: tuple[int, ...]) -> list[Any]:
    """Totals to start from. An accelerator makes its own, and a CPU is spared compiling that."""
    if not is_accelerator():
        return list(replicate([np.zeros(shape) for shape in shapes]))
    with jax.enable_x64(True):
        return list(_zeroing(shapes)())


@functools.lru_cache(256)
def _zeroing(shapes: tuple[tuple[int, ...], ...]) -> Callable[[], list[jax.Array]]:
    everywhere = (mesh := _mesh()) and NamedSharding(mesh, _WHOLE)
    return jax.jit(lambda: [jnp.zeros(s, np.float64) for s in shapes], out_shardings=everywhere)


def rowwise(kernel: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """A kernel over the devices, as (consts, theta, columns, weight) -> values for each row."""
    return _sharded(kernel, (_WHOLE, _WHOLE, _BY_ROW, _BY_ROW), _BY_ROW)


def updating(kernel: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel over the devices, as (totals, fixed, rows) -> (new totals, values for each row).

    Each device adds up its own rows, so only sums cross between them.
    """

    def own_part(totals: Any, fixed: Any, rows: Any) -> Any:
        if _mesh() is None:
            return kernel(totals, fixed, rows)
        added, by_row = kernel(jax.tree.map(jnp.zeros_like, totals), fixed, rows)
        return jax.tree.map(jnp.add, totals, jax.lax.psum(added, _AXIS)), by_row

    return _sharded(own_part, (_WHOLE, _WHOLE, _BY_ROW), (_WHOLE, _BY_ROW))


def _sharded(kernel: Callable[..., Any], given: Any, result: Any) -> Callable[..., Any]:
    """The devices are looked up as it is traced, so that it can be compiled for others."""

    def over_devices(*arguments: Any) -> Any:
        if (mesh := _mesh()) is None:
            return kernel(*arguments)
        specs = {"in_specs": given, "out_specs": result}
        return jax.shard_map(kernel, mesh=mesh, **specs, check_vma=False)(*arguments)

    return over_devices


def gather_from_hosts(value: T) -> list[T]:
    """Every host's value, in the hosts' order. All hosts must call this together."""
    if jax.process_count() == 1:
        return [value]
    from jax.experimental.multihost_utils import process_allgather

    message = pickle.dumps(value)
    try:
        longest = int(process_allgather(np.int32(len(message).bit_length())).max())
        # A power of two, so that few sizes are ever compiled.
        padded = np.frombuffer(message.ljust(1 << max(12, longest), b"\0"), np.uint8)
        return [pickle.loads(part.tobytes()) for part in np.asarray(process_allgather(padded))]
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise MestError(
            "Lost contact with another host, so there is no result. Look for the cause in that "
            f"host's log and start the job again. JAX said: {str(error).splitlines()[0]}"
        ) from error


def sum_over_hosts(sums: Any) -> Any:
    """Add a dense or sparse array over hosts, in an order that gives each host the same bits."""
    return functools.reduce(operator.add, gather_from_hosts(sums))
