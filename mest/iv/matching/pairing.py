"""Matching points on a line, without replacement and within a caliper."""

from __future__ import annotations

import heapq

import numpy as np

EXACT_LIMIT = 100_000_000  # the product of the two groups' sizes


def exact_pairs(first: np.ndarray, second: np.ndarray, caliper: float) -> np.ndarray:
    """As many pairs as possible, then the least total distance. Both inputs are sorted.

    On a line some best matching never crosses, so it is an alignment of two sequences.
    """
    reward = (min(len(first), len(second)) + 1) * min(caliper, np.ptp([*first, *second])) + 1
    starts = np.searchsorted(second, first - caliper, "left")
    stops = np.searchsorted(second, first + caliper, "right")
    best = np.zeros(len(second) + 1)  # best[j] uses the points so far and second[:j]
    moves, reached = [], 0
    for point, start, stop in zip(first, starts, stops, strict=True):
        best[reached + 1 : stop + 1], reached = best[reached], stop
        without = best[start + 1 : stop + 1]
        paired = best[start:stop] + reward - np.abs(second[start:stop] - point)
        improved = np.maximum.accumulate(np.maximum(without, paired))
        moves.append(
            np.where(improved == without, 0, np.where(improved == paired, 1, 2)).astype("i1")
        )
        best[start + 1 : stop + 1] = improved
    pairs, i, j = [], len(first) - 1, len(second)
    while i >= 0 and j > 0:
        j = min(j, stops[i])
        move = moves[i][j - starts[i] - 1] if j > starts[i] else 0
        if move == 1:
            pairs.append((i, j - 1))
        i, j = i - int(move != 2), j - int(move != 0)
    return np.array(pairs, int).reshape(-1, 2)


def greedy_pairs(first: np.ndarray, second: np.ndarray, caliper: float) -> np.ndarray:
    """Take the closest remaining pair until none is in reach. The closest are always adjacent."""
    points = np.concatenate([first, second])
    order = np.argsort(points, kind="stable")
    values, sides = points[order].tolist(), (order >= len(first)).tolist()
    size = len(values)
    before, after, free = list(range(-1, size)), list(range(1, size + 2)), [True] * size

    def in_reach(left: int, right: int) -> bool:
        inside = left >= 0 and right < size
        return inside and sides[left] != sides[right] and values[right] - values[left] <= caliper

    heap = [(values[i + 1] - values[i], i, i + 1) for i in range(size) if in_reach(i, i + 1)]
    heapq.heapify(heap)
    pairs = []
    while heap:
        _, left, right = heapq.heappop(heap)
        if free[left] and free[right]:
            free[left] = free[right] = False
            pairs.append((right, left) if sides[left] else (left, right))
            left, right = before[left], after[right]
            after[left], before[right] = right, left
            if in_reach(left, right):
                heapq.heappush(heap, (values[right] - values[left], left, right))
    return order[np.array(pairs, int).reshape(-1, 2)] - [0, len(first)]
