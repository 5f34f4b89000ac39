"""Print the coverage table. It fails if a row breaks the rule in docs/coverage.md."""

from __future__ import annotations

import argparse
import re
import sys
import time
import warnings
from collections import Counter

import numpy as np

import mest
from benchmarks.coverage.cases import CASES, Case
from mest.engine.compiling import expecting_fits

MOST_ERROR = 0.015  # draws are added until every Monte Carlo error is at most this
ENOUGH, MOSTLY, SELDOM, NEAR_THE_PEER = 0.92, 0.9, 0.05, 0.03
DRAWS, BATCH = 400, 100
# The rows that are held to a narrower range.
MORE_DRAWS = dict.fromkeys(["lee", "ludwig-miller", "claims-tsls", "claims-weighted"], 1000) | {
    "claims-dr": 600
}
MORE_DRAWS |= {name: 1000 for name in CASES if name.startswith(("ratio", "survival"))}


def one_draw(case: Case, number: int, said: Counter[str]) -> list[bool]:
    """Whether the default covers, whether it warns, and whether the other analysis covers."""
    frame = case.draw(np.random.default_rng([15, number]))
    with warnings.catch_warnings(record=True) as caught, expecting_fits(400):
        warnings.simplefilter("always", mest.MestWarning)
        covered = case.default(frame)
        own = [str(w.message) for w in caught if issubclass(w.category, mest.MestWarning)]
        said.update({_gist(message) for message in own})
        return [covered, bool(own), case.other is not None and case.other(frame)]


def _gist(message: str) -> str:
    plain = re.sub(r"\d[\d.,]*", "#", message)
    return f"{plain[:40]}...{plain[-30:]}"


def errors(draws: list[list[bool]]) -> np.ndarray:
    """The Monte Carlo errors of the three shares."""
    return np.std(draws, axis=0) / len(draws) ** 0.5


def holds(case: Case, covers: float, warns: float, other: float) -> bool:
    """Whether a row keeps the rule."""
    if case.other_name == "rdrobust":
        return abs(covers - other) <= NEAR_THE_PEER
    if case.is_sound:
        return covers >= ENOUGH and warns < SELDOM
    return covers >= ENOUGH or (warns >= MOSTLY and (other >= ENOUGH or case.other_name == "none"))


def main() -> int:
    """Run the cases."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all of: {', '.join(CASES)}")
    parser.add_argument("--draws", type=int, help="the fewest for a row, if not its own")
    parser.add_argument("--rough", action="store_true", help="stop there, whatever the errors")
    options, broken = parser.parse_args(), []
    print(
        "| Design | Draws | Default covers | Warns | Remedy or peer | It covers |\n"
        + "|---" * 6
        + "|"
    )
    for name in options.cases or CASES:
        case, draws, said, start = CASES[name], [], Counter[str](), time.perf_counter()
        fewest = options.draws or MORE_DRAWS.get(name, DRAWS)
        while len(draws) < fewest or (errors(draws).max() > MOST_ERROR and not options.rough):
            size = min(BATCH, fewest)
            draws += [one_draw(case, len(draws) + k, said) for k in range(size)]
        shares = np.mean(draws, axis=0)
        cells = [
            f"{share:.3f} ({error:.3f})" for share, error in zip(shares, errors(draws), strict=True)
        ]
        other = cells[2] if case.other else ""
        row = [case.title, f"{len(draws):,}", *cells[:2], case.other_name, other]
        print(f"| {' | '.join(row)} |", flush=True)
        print(f"  {name}: {time.perf_counter() - start:.0f} s; {dict(said)}", file=sys.stderr)
        broken += [] if holds(case, *shares) else [name]
    if broken:
        print(f"These break the rule: {', '.join(broken)}.", file=sys.stderr)
    return len(broken)


if __name__ == "__main__":
    sys.exit(main())
