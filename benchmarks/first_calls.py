"""What a small analysis costs in a new process, where nearly all of it is importing and compiling.

Sources are compiled to bytecode first, as installing them would.
"""

from __future__ import annotations

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mest

ROOT = Path(__file__).parent.parent
ESTIMATORS = "tsls", "weighted_late", "dr_late", "synthetic_cace"
ROLES = {"outcome": "nettfa", "treatment": "p401k", "instrument": "e401k"}
COVARIATES = ["inc", "age", "marr", "fsize"]
FIRST_CALL = f"""
import sys, time, warnings, mest, mest.iv
# What a first call would import, here and in the release alike.
import jaxlib.mlir.dialects.mhlo, scipy.optimize, scipy.sparse.csgraph, scipy.special
warnings.simplefilter("ignore")
frame, estimator = mest.datasets.load("401k"), getattr(mest.iv, sys.argv[1])
start = time.perf_counter()
estimator(frame, **{ROLES}, covariates={COVARIATES})
print(time.perf_counter() - start)
"""


def run(arguments: list[str], folder: Path, cache: str = "") -> tuple[float, bytes]:
    """The time of a new Python process that imports mest from a folder, and what it prints."""
    environment = os.environ | {"PYTHONPATH": str(folder), "XDG_CACHE_HOME": cache}
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - start, done.stdout


def command_ratios(scratch: Path, rounds: int) -> None:
    """`mest analyze`, with its cache empty and then full."""
    mest.datasets.load("401k").to_csv(scratch / "401k.csv", index=False)
    roles = [f"--{role}={name}" for role, name in ROLES.items()]
    command = ["-m", "mest", "analyze", str(scratch / "401k.csv"), *roles]
    ratios = []
    for number in range(rounds):
        cache = str(scratch / f"cache{number}")
        imports = run(["-c", "import jax, pandas"], ROOT)[0]
        first, second = (run([*command, "--covariates", *COVARIATES], ROOT, cache)[0] for _ in "12")
        imports = (imports + run(["-c", "import jax, pandas"], ROOT)[0]) / 2
        ratios.append((imports, first / imports, second / imports))
    imports, first, second = map(statistics.median, zip(*ratios, strict=True))
    print(f"mest analyze: {first:.2f} and then {second:.2f} times the imports, of {imports:.2f} s")


def call_ratios(release: Path, rounds: int) -> None:
    """Each estimator's first call, here and in a release, taken in turn."""
    for name in ESTIMATORS:
        pairs = [
            [float(run(["-c", FIRST_CALL, name], folder)[1]) for folder in (ROOT, release)]
            for _ in range(rounds)
        ]
        now, then = map(statistics.median, zip(*pairs, strict=True))
        print(f"{name}: {now:.2f} s against {then:.2f} s, or {now / then:.2f}", flush=True)


def main() -> None:
    """Print the ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", nargs="?", help="a commit to compare the first calls with")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        compileall.compile_dir(ROOT / "mest", quiet=1)
        command_ratios(Path(scratch), options.rounds)
        if options.release:
            archive = subprocess.check_output(["git", "archive", options.release, "mest"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", scratch], input=archive, check=True)
            compileall.compile_dir(Path(scratch, "mest"), quiet=1)
            call_ratios(Path(scratch), options.rounds)


if __name__ == "__main__":
    main()
