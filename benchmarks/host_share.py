"""How much of each estimator's time an accelerator could not take over.

The CPU's device stands in for one, under an accelerator's settings. What is left when its kernels
and transfers are not counted is the host's time, which bounds the speed-up that a GPU could give.
"""

from __future__ import annotations

import contextlib
import statistics
import tempfile
import time
import timeit
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import mest
from benchmarks.speed import data, ours
from mest.engine import devices
from mest.engine.passes import run

ROWS, CALLS = 130_000, 2
ESTIMATORS = "tsls", "weighted_late", "dr_late"


def on_the_host(call: Callable[[], Any]) -> float:
    """The seconds of a warm call in which the device is neither working nor being waited for."""
    waits, depth = [], 0

    def timed(function: Callable[..., Any], *arguments: Any) -> Any:
        nonlocal depth
        start, depth = time.perf_counter(), depth + 1
        found = function(*arguments)
        depth -= 1
        waits.append(0.0 if depth else time.perf_counter() - start)
        return found

    def once() -> float:
        waits.clear()
        return timeit.timeit(call, number=1) - sum(waits)

    with contextlib.ExitStack() as patches:
        patches.enter_context(mock.patch.object(devices, "is_accelerator", lambda: True))
        for owner, name in (run, "_add"), (jax, "device_get"):
            patches.enter_context(
                mock.patch.object(owner, name, partial(timed, getattr(owner, name)))
            )
        return statistics.median([once() for _ in range(1 + CALLS)][1:])


def main() -> None:
    """Print a row for each design, with the host's share and the bound for each estimator."""
    warnings.simplefilter("ignore")
    table, random = data.frame(ROWS, 50), np.random.default_rng(1)
    table = table.assign(
        hospital=random.integers(ROWS // 200, size=ROWS), month=random.integers(60, size=ROWS)
    )
    print(f"| Design | {' | '.join(f'`{name}`' for name in ESTIMATORS)} |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        table.to_parquet(f"{folder}/rows.parquet")
        designs = {
            "plain": (table, {}),
            "clustered": (table, {"cluster": "hospital"}),
            "absorbed": (table, ours.ABSORBING),
            "from Parquet": (mest.scan(folder), {}),
        }
        for title, (rows, options) in designs.items():
            cells, design = [], ours.ROLES | options | {"covariates": data.covariates(table)}
            for name in ESTIMATORS:
                call = partial(getattr(mest.iv, name), rows, **design)
                whole = statistics.median(timeit.repeat(call, number=1, repeat=1 + CALLS)[1:])
                share = on_the_host(call) / whole
                cells.append(f"{share:.0%}, so at most {1 / share:.1f} times")
            print(f"| {title} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
