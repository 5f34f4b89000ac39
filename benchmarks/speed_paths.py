"""What each special path for speed is worth: a benchmark's time without it, over its time with it.

    python -m benchmarks.speed_paths

The two are timed in turn, and the figure is the median of the pairs' ratios.
"""

from __future__ import annotations

import contextlib
import importlib
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

from benchmarks.speed.cases import CASES

PAIRS = 9

# For each path: the case, and the attributes whose change switches it off.
WARM: dict[str, tuple[str, dict[str, Any]]] = {
    "squares on the host": (
        "psi-56078x226",
        {"engine.passes.run.wide_scores": lambda _: [], "engine.variance.meat.WIDE": 10**9},
    ),
    "two threads": ("psi-1000000x50", {"engine.passes.run._WORTH_THREADS": float("inf")}),
    "one BLAS thread": ("psi-56078x226", {"process.blas._blas_limit": contextlib.nullcontext()}),
    "folds at once": ("dr-56078x226", {"learners.crossfit.folds_at_once": lambda *_: None}),
}
FIRST_CALL = "tsls-3000x15"


def _without_host_squares() -> None:
    mock.patch("mest.engine.variance.meat.suits_threads", lambda _: False).start()


def _with_scipy() -> None:
    for part in "linalg", "sparse.csgraph", "special":
        importlib.import_module(f"scipy.{part}")


FIRST: dict[str, Callable[[], None]] = {
    "squares on the host": _without_host_squares,
    "detours round SciPy": _with_scipy,
}


def warm_ratio(case: str, changes: dict[str, Any]) -> float:
    """For calls that compile nothing."""
    data, run = CASES[case].make(), CASES[case].contenders["mest"]

    def seconds(changes: dict[str, Any]) -> float:
        with contextlib.ExitStack() as patches:
            for name, value in changes.items():
                patches.enter_context(mock.patch(f"mest.{name}", value))
            time.sleep(0.1)  # until idle threads have stopped spinning
            start = time.perf_counter()
            run(data)
            return time.perf_counter() - start

    ratios = [seconds(changes) / seconds({}) for _ in range(1 + PAIRS)]
    return statistics.median(ratios[1:])


def first_call(without: str) -> float:
    """Run in a new process. The time starts once mest has been imported."""
    importlib.import_module("mest.iv.linear.estimator")
    data, start = CASES[FIRST_CALL].make(), time.perf_counter()
    if without:
        FIRST[without]()
    CASES[FIRST_CALL].contenders["mest"](data)
    return time.perf_counter() - start


def first_ratio(path: str) -> float:
    """For the first call in a process."""

    def seconds(without: str) -> float:
        return float(subprocess.check_output([sys.executable, "-m", __spec__.name, without]))

    return statistics.median(seconds(path) / seconds("") for _ in range(PAIRS))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        sys.exit(print(first_call(sys.argv[1])))
    for path, (case, changes) in WARM.items():
        print(f"| {path} | {case}, warm | {warm_ratio(case, changes):.2f} |", flush=True)
    for path in FIRST:
        print(f"| {path} | {FIRST_CALL}, first call | {first_ratio(path):.2f} |", flush=True)
