"""Spreading a block over this host's devices, and adding up over hosts."""

from __future__ import annotations

import functools
import operator
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mest.errors import MestError

T = TypeVar("T")

_AXIS = "rows"
# Elements in a block and its most rows: a CPU wants its cache, an accelerator wants large launches.
_CPU_BLOCK = 2**18, 2**12
_ACCELERATOR_BLOCK = 2**25, 2**18


@functools.cache
def _mesh() -> Mesh | None:
    local = jax.local_devices()
    return Mesh(np.array(local), (_AXIS,)) if len(local) > 1 else None


def is_accelerator() -> bool:
    """Whether the device has memory of its own, so that what it is sent counts."""
    return jax.default_backend() != "cpu"


def block_size(width: int) -> int:
    """The most rows in one device's block."""
    elements, most = _ACCELERATOR_BLOCK if is_accelerator() else _CPU_BLOCK
    return min(most, 1 << max(10, (elements // width).bit_length() - 1))


def longest_block() -> int:
    """The most rows in any block."""
    return block_size(1) * jax.local_device_count()


def fitted(size: int, rows: int) -> int:
    """The size of the blocks for so many rows.

    On a CPU it does not depend on them, so another n needs no compilation. An accelerator's blocks
    are long, so they shrink by halves until they are over half full.
    """
    if not is_accelerator():
        return size
    count = jax.local_device_count()
    return min(size, count << max(0, -(-rows // count) - 1).bit_length())


def place(arrays: Any) -> Any:
    """Put arrays of rows on the devices, an equal share on each."""
    if (mesh := _mesh()) is not None:
        return jax.device_put(arrays, NamedSharding(mesh, PartitionSpec(_AXIS)))
    # One CPU device reads aligned host arrays where they are.
    return jax.device_put(arrays) if is_accelerator() else arrays


def replicate(arrays: Any) -> Any:
    """Put arrays that every block reads on every device, so that they are sent only once."""
    if (mesh := _mesh()) is None and not is_accelerator():
        return arrays
    with jax.enable_x64(True):
        return jax.device_put(arrays, mesh and NamedSharding(mesh, PartitionSpec()))


def adding(kernel: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """A kernel over the devices, as (total, consts, theta, columns, weight) -> new total."""
    summed = kernel
    if _mesh() is not None:
        summed = _sharded(lambda *args: jax.lax.psum(kernel(*args), _AXIS), PartitionSpec())
    return lambda total, *args: total + summed(*args)


def rowwise(kernel: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """A kernel over the devices that returns something for each row."""
    return kernel if _mesh() is None else _sharded(kernel, PartitionSpec(_AXIS))


def _sharded(kernel: Callable[..., jax.Array], result: PartitionSpec) -> Callable[..., jax.Array]:
    whole, by_row = PartitionSpec(), PartitionSpec(_AXIS)
    specs = whole, whole, by_row, by_row
    return jax.shard_map(kernel, mesh=_mesh(), in_specs=specs, out_specs=result, check_vma=False)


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
