"""Compile mest's kernels for one A100 and for four, with XLA's CUDA compiler and no GPU.

`make gpu-check` installs that compiler and runs this. Each analysis runs on four CPU devices under
an accelerator's settings. Every kernel that it calls is then compiled for a block of full length.
Nothing runs on a GPU.
"""

import argparse
import contextlib
import functools
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["TF_CPP_MIN_LOG_LEVEL"] = "2"  # XLA warns at each sort that it has no GPU to tune it on
os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=4"

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from mest.engine import compiling, devices, model
from mest.engine.threads import workers
from tests.gpu.cases import CASES

MOST_TEMPORARIES = 1e9  # bytes
LONGEST_LOOP = 4096  # XLA can also avoid atomic additions by taking the rows one at a time

# From NVIDIA's figures for the A100 with 40 GB.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 40 * 10**9,
    "memory_bandwidth": 1555 * 10**9,
}


def cards(count):
    limits = " ".join(f"{key}: {value}" for key, value in A100.items())
    info = f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {limits} }}"
    target = f'platform_name: "CUDA" device_description_str: "A100" {info}'
    found = topologies.get_topology_desc("", "cuda", target_config=target, topology=f"1x1x{count}")
    return Mesh(np.array(found.devices), ("rows",))


class Call(NamedTuple):
    """A kernel with some arguments, and the rows that one card gets in a full block."""

    kernel: Any
    options: dict
    arguments: Any
    rows: int


def is_by_row(array):
    return isinstance(array, jax.Array) and not array.sharding.is_fully_replicated


@contextlib.contextmanager
def recording():
    """Note each kernel that is given rows."""
    calls, jit = {}, model.Program.jit

    def noting(program, kernel, effort=None, **options):
        on_cpu = jit(program, kernel, compiling.Effort.LEAST, **options)

        def call(*arguments):
            if any(map(is_by_row, jax.tree.leaves(arguments))):
                shapes = jax.tree.map(
                    lambda a: _Shape(np.shape(a), a.dtype, is_by_row(a)), arguments
                )
                calls.setdefault(
                    kernel, Call(kernel, options, shapes, devices.block_size(program.width))
                )
            return on_cpu(*arguments)

        return call

    model._programs.clear()
    with mock.patch.object(model.Program, "jit", noting):
        yield calls.values()


class _Shape:
    def __init__(self, shape, dtype, by_row, per_row=1):
        self.shape, self.dtype, self.by_row, self.per_row = shape, dtype, by_row, per_row

    def on(self, mesh, rows):
        length = int(rows * mesh.size * self.per_row)
        shape = (length, *self.shape[1:]) if self.by_row else self.shape
        spec = PartitionSpec("rows") if self.by_row else PartitionSpec()
        return jax.ShapeDtypeStruct(shape, self.dtype, sharding=NamedSharding(mesh, spec))


def between_passes():
    """The kernels that cut a wide psi's block from the one held, pad a block, and mask a fold."""
    rows = devices.block_size(1)
    start, held = _Shape((), np.int32, False), _Shape((0, 226), np.float64, True)
    bits, weights = _Shape((0,), np.uint8, True, 1 / 8), _Shape((0,), np.float64, True)
    return [
        Call(devices.cutting(rows // 8).__wrapped__, {}, (start, held), rows),
        Call(devices.padding(2 * rows, False).__wrapped__, {}, (held,), rows),
        Call(devices.masking().__wrapped__, {}, (bits, weights), rows),
    ]


def lowered(call, mesh):
    shapes = jax.tree.map(lambda shape: shape.on(mesh, call.rows), call.arguments)
    with (
        mock.patch.object(devices, "_mesh", lambda: mesh if mesh.size > 1 else None),
        jax.enable_x64(True),
    ):
        return jax.jit(lambda *given: call.kernel(*given), **call.options).lower(*shapes)


def inspect(kernel, options):
    """The bytes of a lowered kernel's temporaries, and its faults."""
    with tempfile.TemporaryDirectory() as folder:
        # What is looked at comes before the assembler, which therefore need not take pains.
        quick = {"xla_dump_to": folder, "xla_gpu_disable_gpuasm_optimizations": True}
        compiled = kernel.compile(options | quick)
        code = "".join(file.read_text() for file in Path(folder).glob("*.ptx"))
    text, temporaries = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes
    assert ".entry" in code, "XLA left no code to look at."
    loops = [int(count) for count in re.findall(r'known_trip_count":\{"n":"(\d+)', text)]
    faults = {
        "an atomic addition": re.search(r"\b(atom|red)\.[\w.]*(add|cas)\.[fb]\d", code),
        "rows gathered between cards": re.search(r"all-gather|all-to-all|collective-perm", text),
        f"{temporaries / 1e9:.1f} GB of temporaries": temporaries > MOST_TEMPORARIES,
        "a loop over the rows": max(loops, default=0) > LONGEST_LOOP,
    }
    return temporaries, [fault for fault, is_found in faults.items() if is_found]


def require_faults_to_show():
    """Each fault, planted in a small kernel, must be found."""
    column, codes = _Shape((0,), np.float64, True), _Shape((0,), np.int32, True)
    planted = {
        "atomic": lambda values, codes: jax.ops.segment_sum(values, codes, 100),
        "gathered": lambda values, codes: values[codes],
        "temporaries": lambda values, _: (wide := values[:, None] ** np.arange(900.0)).T @ wide,
    }
    for word, kernel in planted.items():
        _, faults = inspect(lowered(Call(kernel, {}, (column, codes), 2**18), cards(4)), {})
        assert any(word in fault for fault in faults), f"The check for {word!r} finds nothing."


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    names, failed = parser.parse_args().cases or list(CASES), False
    warnings.simplefilter("ignore")
    mock.patch.object(devices, "is_accelerator", lambda: True).start()
    with mock.patch.object(devices, "platform", lambda: "gpu"):
        as_mest_would = functools.partial(inspect, options=compiling.compiler_options(False) or {})
    require_faults_to_show()
    print("| Analysis | Kernels | Cards | Most temporaries, MB | Faults |\n" + "|---" * 5 + "|")
    for name in [*names, None]:
        with recording() as recorded:
            if name is not None:
                CASES[name]()
        calls = list(recorded) or between_passes()
        for count in 1, 4:
            kernels = [lowered(call, cards(count)) for call in calls]
            sizes, faults = zip(*workers().map(as_mest_would, kernels), strict=True)
            found = sorted({fault for own in faults for fault in own})
            cells = (
                name or "cutting, padding and masking",
                len(calls),
                count,
                round(max(sizes) / 1e6),
            )
            print(f"| {' | '.join(map(str, cells))} | {'; '.join(found) or 'none'} |", flush=True)
            failed |= bool(found)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
