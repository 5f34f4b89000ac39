"""Rows that several factors' effects separate together (Correia, Guimarães and Zylkin, 2021).

A Poisson row with no event is fitted better the lower its index goes, and a logistic row the
further its index goes towards its response. Rows are separated if the effects can move so that
these rows gain and no row loses. The effects then have no finite estimate, and in the limit those
rows say nothing of the other parameters.
"""

from __future__ import annotations

import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which imports its parts on first use

from mest.data.dataset import Dataset
from mest.engine.absorb.model import Factor
from mest.engine.absorb.sums import cross_table
from mest.engine.passes.rows import Chunk

# Which way a row's index may go without loss. A row outside the model does not care.
UP, DOWN, NEITHER, EITHER = 1, -1, 0, 2

Sides = Callable[[Chunk], np.ndarray]
Mask = Callable[[Chunk], np.ndarray]


def binary_sides(response: np.ndarray, inside: Any = True) -> np.ndarray:
    """The sides of a logistic model's rows."""
    return np.where(inside, np.where(response == 1, UP, DOWN), EITHER)


def separated_by_two(dataset: Dataset, factors: Sequence[Factor], sides: Sides) -> Mask | None:
    """The rows that some two of the factors separate, or None. It takes one pass."""
    pairs = list(itertools.combinations(factors, 2))

    def edges(chunk: Chunk) -> list[Any]:
        side = sides(chunk)
        bounds = [(side == NEITHER) | (side == way) for way in (UP, DOWN)]
        return [
            cross_table(chunk.columns[a.key], chunk.columns[b.key], 1.0 * bound, (a.size, b.size))
            for a, b in pairs
            for bound in bounds
        ]

    tables = dataset.reduce(edges, lambda *two: list(map(operator.add, *two))) if pairs else []
    for (first, second), up, down in zip(pairs, tables[::2], tables[1::2], strict=True):
        if (found := _across_components(first, second, up, down, sides)) is not None:
            return found
    return None


def _across_components(
    first: Factor,
    second: Factor,
    up: scipy.sparse.sparray,
    down: scipy.sparse.sparray,
    sides: Sides,
) -> Mask | None:
    """Write a row's move as a - b. Each row then says a >= b, or b >= a, or both.

    These are the edges of a graph on the levels. Round a cycle all must be equal, so a row can gain
    just if its two levels lie in different strongly connected components.
    """
    from scipy.sparse.csgraph import connected_components

    graph = scipy.sparse.block_array([[None, up > 0], [down.T > 0, None]], format="csr")
    component = connected_components(graph, connection="strong")[1]
    start, end = graph.nonzero()
    if (component[start] == component[end]).all():
        return None

    def is_separated(chunk: Chunk) -> np.ndarray:
        a, b = chunk.columns[first.key], first.size + chunk.columns[second.key]
        return np.asarray((component[a] != component[b]) & (sides(chunk) != EITHER))

    return is_separated


def separated_by_all(dataset: Dataset, factors: Sequence[Factor], sides: Sides) -> Mask | None:
    """The rows that any number of the factors separate, by a linear programme, which is slow.

    It maximises the sum of the cells' gains, each counted up to 1.
    """
    from scipy.optimize import linprog

    def cells_of(chunk: Chunk) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([*(chunk.columns[f.key] for f in factors), sides(chunk)])

    cells = dataset.reduce(lambda c: cells_of(c).unique(), lambda a, b: a.append(b).unique())
    cells = cells[cells.get_level_values(-1) != EITHER]
    *codes, side = cells.to_frame().to_numpy(int).T
    if not (count := np.count_nonzero(side)):
        return None
    eye = scipy.sparse.eye_array
    moves = scipy.sparse.hstack(
        [eye(factor.size, format="csr")[own] for factor, own in zip(factors, codes, strict=True)],
        format="csr",
    )
    gains, held = moves[side != 0].multiply(side[side != 0, None]), moves[side == 0]
    best = linprog(
        np.append(np.zeros(moves.shape[1]), -np.ones(count)),
        A_ub=scipy.sparse.hstack([-gains, eye(count)]),
        b_ub=np.zeros(count),
        A_eq=scipy.sparse.hstack([held, scipy.sparse.csr_array((held.shape[0], count))]),
        b_eq=np.zeros(held.shape[0]),
        bounds=[(None, None)] * moves.shape[1] + [(0, 1)] * count,
    )
    if not best.success or not (gaining := best.x[-count:] > 0.5).any():
        return None
    separated = cells[side != 0][gaining]
    return lambda chunk: np.asarray(cells_of(chunk).isin(separated))
