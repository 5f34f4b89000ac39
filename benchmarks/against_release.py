"""Warm fits, timed in pairs against an earlier commit, to catch creeping overhead.

    python -m benchmarks.against_release f914d42
    python -m benchmarks.against_release f914d42 absorbed-tsls    # or any cases of benchmarks.speed

Each version runs in its own process, and the two take turns, so both meet the same machine.
"""

from __future__ import annotations

import functools
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

PAIRS, LARGE_PAIRS = 40, 5
_WARM_UP = 2
_ROOT = Path(__file__).parent.parent


def cases() -> dict[str, Callable[[], object]]:
    """Calls that every release accepts, on 1,000 to 3,000 rows."""
    import mest
    from benchmarks.speed import data, ours
    from mest import iv

    frame, arrays, one_sided = data.frame(3000, 15), data.arrays(2000, 3), data.one_sided(1000)
    x = data.covariates(frame)
    frame = frame.assign(g=frame.index % 60, t=1 * ((frame.x0 > 0) & (frame.d > 0)))
    roles = {"outcome": "y", "treatment": "d", "instrument": "z"}
    formula = "x0 + I(x1**2) + bs(x2, df=4) + C(fold)"

    def binomial(link: str) -> object:
        return mest.fit(mest.equations.glm("d", x[:4], family="binomial", link=link), frame)

    return {
        "a user's psi": lambda: ours.matching_psi(arrays),
        "logit": lambda: binomial("logit"),
        "probit": lambda: binomial("probit"),
        "tsls": lambda: iv.tsls(frame, **roles, covariates=x),
        "tsls, formula": lambda: iv.tsls(frame, **roles, covariates=formula),
        "tsls, clusters": lambda: iv.tsls(frame, **roles, covariates=x, cluster="g"),
        "weighted_late": lambda: iv.weighted_late(frame, **roles, covariates=x),
        "matched_late": lambda: iv.matched_late(frame, **roles, covariates=x[:3]),
        "dr_late": lambda: iv.dr_late(frame, **roles, covariates=x),
        "dr_late, one fold": lambda: iv.dr_late(frame, **roles, covariates=x, folds=1),
        "profile": lambda: iv.profile(frame, treatment="d", instrument="z", describe=x[:3]),
        "fuzzy_rd": lambda: iv.fuzzy_rd(
            frame, outcome="y", treatment="t", running="x0", cutoff=0.0, bandwidth=1.0
        ),
        "exclude_noncompliers": lambda: iv.exclude_noncompliers(
            frame, **roles, predictors=x[:3], learner=mest.learners.GLM()
        ),
        "synthetic": lambda: ours.synthetic(one_sided),
    }


def speed_cases(names: list[str]) -> dict[str, Callable[[], object]]:
    """mest's side of some cases of `benchmarks.speed`."""
    from benchmarks.speed.cases import CASES

    return {k: functools.partial(CASES[k].contenders["mest"], CASES[k].make()) for k in names}


def serve(names: list[str]) -> None:
    """Name the cases, and then time each one that is asked for."""
    warnings.simplefilter("ignore")
    calls = speed_cases(names) if names else cases()
    print("|".join(calls), flush=True)
    for line in sys.stdin:
        start = time.perf_counter()
        calls[line.strip()]()
        print(time.perf_counter() - start, flush=True)


class Version:
    """A process that runs the cases on one source tree."""

    def __init__(self, tree: Path, names: list[str]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, __file__, "--serve", *names],
            env=os.environ | {"PYTHONPATH": str(tree)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.cases = self._process.stdout.readline().strip().split("|")

    def seconds(self, case: str) -> float:
        """The time of one call."""
        time.sleep(0.01)  # for the other version's threads to go idle
        print(case, file=self._process.stdin, flush=True)
        return float(self._process.stdout.readline())


def compare(commit: str, names: list[str]) -> None:
    """Print each case's median times, and the median of its pairs' ratios."""
    archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        versions = Version(Path(folder), names), Version(_ROOT, names)
        count = _WARM_UP + (LARGE_PAIRS if names else PAIRS)
        print(f"{'':22}{commit:>10}{'now':>10}{'ratio':>8}")
        for case in versions[1].cases:
            pairs = [[one.seconds(case) for one in versions] for _ in range(count)]
            before, now = zip(*pairs[_WARM_UP:], strict=True)
            ratio = statistics.median(b / a for a, b in pairs[_WARM_UP:])
            times = "".join(f"{1e3 * statistics.median(one):7.1f} ms" for one in (before, now))
            print(f"{case:22}{times}{ratio:8.2f}", flush=True)


if __name__ == "__main__":
    serve(sys.argv[2:]) if sys.argv[1] == "--serve" else compare(sys.argv[1], sys.argv[2:])
