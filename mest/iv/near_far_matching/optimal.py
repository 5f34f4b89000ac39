"""Optimal matchings: as many pairs as can be, then the best balance, then the least distance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mest.errors import ConvergenceError
from mest.tolerances import WHOLE_NUMBER

if TYPE_CHECKING:
    from scipy.sparse import sparray

_WHOLE = 1e9  # times a distance, for a solver of whole numbers
_PRIORITY = 10.0  # of an imbalance, over one in the next finer categories
_GAIN = 1e-7  # in distance, for which a stratum offers another matching
_LONGEST_CHAIN = 100  # of pairs, by changing which a large problem may mend one imbalance


class Edges(NamedTuple):
    """Pairs of rows that may be matched: the one with the higher instrument, and the other."""

    high: np.ndarray
    low: np.ndarray
    distance: np.ndarray

    def take(self, which: np.ndarray) -> Edges:
        """Some of them."""
        return Edges(*(part[which] for part in self))

    @staticmethod
    def joined(parts: Sequence[Edges]) -> Edges:
        """All of them."""
        none = Edges(np.zeros(0, int), np.zeros(0, int), np.zeros(0))
        return Edges(*map(np.concatenate, zip(none, *parts, strict=True)))


def between_arms(edges: Edges) -> Edges:
    """The best pairs, where no row is both high and low."""
    return edges.take(_assigned(edges, edges.distance))


def _assigned(edges: Edges, costs: np.ndarray) -> np.ndarray:
    """The numbers of the edges in the cheapest of the largest matchings."""
    from scipy.optimize import linear_sum_assignment

    (_, high), (_, low) = (np.unique(side, return_inverse=True) for side in edges[:2])
    numbers = np.full((high.max() + 1, low.max() + 1), -1, "i4")
    numbers[high, low] = np.arange(len(high))
    forbidden = min(numbers.shape) * np.ptp(costs) + 1
    chosen = numbers[linear_sum_assignment(np.append(costs - costs.min(), forbidden)[numbers])]
    return np.asarray(chosen[chosen >= 0])


def among_all(edges: Edges) -> Edges:
    """The best pairs, where any row may be either. This is Edmonds's blossom algorithm."""
    import rustworkx

    high, low = np.unique(np.stack(edges[:2]), return_inverse=True)[1].reshape(2, -1).tolist()
    gains = 1 + np.round(_WHOLE * (edges.distance.max() - edges.distance))
    graph = rustworkx.PyGraph()
    graph.extend_from_weighted_edge_list(list(zip(high, low, range(len(high)), strict=True)))
    pairs = rustworkx.max_weight_matching(graph, True, lambda number: int(gains[number]))
    return edges.take(np.array(sorted(graph.get_edge_data(*pair) for pair in pairs), int))


def with_balance(strata: Sequence[Edges], levels: Sequence[np.ndarray]) -> Edges:
    """The best pairs between arms, with near-fine balance on nested categories over all strata.

    This is the network of Pimentel et al. (2015), so its linear program has whole solutions. Only
    the categories link the strata. So each stratum offers matchings at the categories' prices
    (Dantzig and Wolfe, 1960), and the program is then solved on the few edges that are worth it.

    Args:
        levels: Each row's category, from the coarsest to the finest.
    """
    from scipy import sparse

    member = sparse.hstack([_indicators(codes, codes.max() + 1).T for codes in levels], "csr")
    chain = min(len(levels[0]) // 2, _LONGEST_CHAIN)
    finest = chain * max(edges.distance.max() for edges in strata) + 1
    widths = [codes.max() + 1 for codes in levels]
    penalties = np.repeat(finest * _PRIORITY ** np.arange(len(levels))[::-1], widths)
    offers: dict[tuple[int, bytes], np.ndarray] = {}
    costs, gaps = [], []
    prices, worth = np.zeros(len(penalties)), np.full(len(strata), np.inf)
    while True:
        of_rows = member @ prices
        before = len(offers)
        for k, edges in enumerate(strata):
            priced = edges.distance - of_rows[edges.high] + of_rows[edges.low]
            chosen = _assigned(edges, priced)
            if priced[chosen].sum() < worth[k] - _GAIN and (k, chosen.tobytes()) not in offers:
                offers[k, chosen.tobytes()], pairs = chosen, edges.take(chosen)
                costs.append(pairs.distance.sum())
                gaps.append(
                    sparse.csr_array([(member[pairs.high] - member[pairs.low]).sum(axis=0)])
                )
        if len(offers) == before:
            break
        one_each = _indicators(np.array([k for k, _ in offers]), len(strata))
        shares, duals = _program(
            costs, sparse.vstack(gaps).T, penalties, one_each, np.ones(len(strata))
        )
        prices, worth = np.split(duals, [len(penalties)])
    used: list[list[np.ndarray]] = [[] for _ in strata]
    for ((k, _), chosen), share in zip(offers.items(), shares, strict=True):
        if share > 0:
            used[k].append(chosen)
    parts = [edges.take(np.unique(own)) for edges, own in zip(strata, used, strict=True)]
    few, rows = Edges.joined(parts), len(levels[0])
    stratum = np.repeat(np.arange(len(parts)), [len(part.high) for part in parts])
    whole = _program(
        few.distance,
        (member[few.high] - member[few.low]).T,
        penalties,
        _indicators(stratum, len(parts)),
        np.array([len(own[0]) for own in used]),
        _indicators(few.high, rows) + _indicators(few.low, rows),
    )[0]
    if np.abs(whole - whole.round()).max() > WHOLE_NUMBER:
        raise ConvergenceError("The balanced matching was not found. Balance fewer columns.")
    return few.take(whole > 0.5)


def _indicators(codes: np.ndarray, count: int) -> sparray:
    """A sparse matrix with a row for each value, and a column for each of the codes."""
    from scipy import sparse

    return sparse.csr_array(
        (np.ones(len(codes)), (codes, np.arange(len(codes)))), (count, len(codes))
    )


def _program(
    costs: Sequence[float] | np.ndarray,
    gaps: sparray,
    penalties: np.ndarray,
    sums: sparray,
    totals: np.ndarray,
    once: sparray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Minimise costs @ x + penalties @ |gaps @ x|, given sums @ x = totals and once @ x <= 1.

    It returns x, and the prices of the gaps and then of the sums.
    """
    from scipy import optimize, sparse

    slack = sparse.eye_array(len(penalties))
    at_most = {}
    if once is not None:
        padded = sparse.hstack([once, sparse.csr_array((once.shape[0], 2 * len(penalties)))])
        at_most = {"A_ub": padded, "b_ub": np.ones(once.shape[0])}
    found = optimize.linprog(
        np.concatenate([costs, penalties, penalties]),
        A_eq=sparse.block_array([[gaps, slack, -slack], [sums, None, None]]),
        b_eq=np.append(np.zeros(len(penalties)), totals),
        method="highs-ds",
        **at_most,
    )
    if not found.success:
        raise ConvergenceError(f"The balanced matching was not found. SciPy said: {found.message}")
    return found.x[: len(costs)], found.eqlin.marginals
