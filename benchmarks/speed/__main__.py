"""Time mest and its peers, each in a process of its own, and check that they agree."""

from __future__ import annotations

import argparse
import importlib
import json
import os
import platform
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from typing import Any

from benchmarks.speed.cases import CASES
from benchmarks.speed.fixest import Fixest, is_installed

WARM_SECONDS = 8  # a contender is called again until it has used this long, or seven times
ONCE_IS_ENOUGH = 120  # seconds; what is slower than this compiles nothing, and is not repeated


def measure(case: str, contender: str) -> dict[str, Any]:
    """Run in the child. The first call includes compiling, and as a rule importing the library."""
    warnings.simplefilter("ignore")
    spec = CASES[case]
    data, run = spec.make(), spec.contenders[contender]
    if isinstance(run, Fixest):
        return run.measure(data, WARM_SECONDS)
    for module in spec.imported:
        importlib.import_module(module)

    def timed() -> tuple[float, list[float]]:
        start = time.perf_counter()
        answer = [float(value) for value in run(data)]
        return time.perf_counter() - start, answer

    first, answer = timed()
    warm: list[float] = []
    while first < ONCE_IS_ENOUGH and len(warm) < 7 and sum(warm) < WARM_SECONDS:
        warm.append(timed()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
    found = {
        "first": first,
        "warm": statistics.median(warm or [first]),
        "peak": peak,
        "answer": answer,
    }
    if contender == "mest":
        import jax

        notes = [spec.note(data, found["warm"])] if spec.note else []
        found["note"] = "; ".join([f"on {jax.devices()[0].device_kind}", *notes])
    return found


def compare(case: str, only: str | None) -> bool:
    """Print a case's rows, and say whether the answers agree."""
    spec, results = CASES[case], {}
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"MEST_BENCHMARK_SCRATCH": scratch}
        command = [sys.executable, "-m", "benchmarks.speed", case, "--child"]
        if spec.prepare:
            subprocess.run([*command, "prepare"], env=environment, check=True)
        for name in [only] if only else spec.contenders:
            if name == "fixest" and not is_installed():
                print(f"| {case} | {name} | | | | not run, since Rscript lacks it |")
                continue
            child = subprocess.run(
                [*command, name], env=environment, check=True, stdout=subprocess.PIPE
            )
            results[name] = json.loads(child.stdout.splitlines()[-1])
    ours, agreed = next(iter(results.values())), True
    for name, found in results.items():
        note = found.get("note", "")
        if found is not ours:
            pairs = zip(found["answer"], ours["answer"], strict=True)
            gap = max(abs(a - b) for a, b in pairs) / ours["answer"][-1]
            agreed &= gap <= spec.tolerance
            ratios = ", ".join(
                f"{key} {found[key] / ours[key]:.3g}x" for key in ("first", "warm", "peak")
            )
            note = f"{ratios}; answers {gap:.0e} se apart" + " DISAGREE" * (gap > spec.tolerance)
        figures = " | ".join(f"{found[key]:.3g}" for key in ("first", "warm", "peak"))
        print(f"| {case} | {name} | {figures} | {note} |", flush=True)
    return agreed


def main() -> int:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--only", help="run one contender, such as mest")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    if options.child == "prepare":
        CASES[options.cases[0]].prepare()
    elif options.child:
        print(json.dumps(measure(options.cases[0], options.child)))
    else:
        print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
        print(
            "| Case | Library | First call, s | Warm, s | Peak, GB | Notes |\n" + "|---" * 6 + "|"
        )
        agreements = [compare(case, options.only) for case in options.cases or CASES]
        return int(not all(agreements))
    return 0


if __name__ == "__main__":
    raise SystemExit(main())
