"""Least squares on the level effects alone, for many columns at once."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import scipy  # which imports its parts on first use

from mest.engine.absorb.elimination import LevelSystem
from mest.engine.absorb.model import Factor
from mest.engine.absorb.sums import cross_table
from mest.engine.passes.rows import Chunk, Rows
from mest.process import load_scipy_blas, quiet_blas


def indicators(chunk: Chunk, factors: Sequence[Factor]) -> scipy.sparse.csr_array:
    """The dummies of some factors, side by side."""
    starts = np.cumsum([0, *(factor.size for factor in factors)])
    places = np.column_stack([chunk.columns[factor.key] for factor in factors]) + starts[:-1]
    ends = np.arange(0, places.size + 1, len(factors))
    return scipy.sparse.csr_array(
        (np.ones(places.size), places.ravel(), ends), (len(chunk), starts[-1])
    )


def level_effects(
    rows: Rows, factors: Sequence[Factor], values: Callable[[Chunk], np.ndarray], width: int
) -> np.ndarray:
    """Each level's effect on each column of `values`, so that `indicators @ effects` fits them."""
    pairs = list(itertools.product(range(len(factors)), repeat=2))
    blocks = {(j, k): scipy.sparse.csr_array((factors[j].size, factors[k].size)) for j, k in pairs}
    sums, sizes = np.zeros((sum(factor.size for factor in factors), width)), np.zeros(width)
    for chunk in rows.chunks():
        weighted = values(chunk) * chunk.mass[:, None]
        sums += indicators(chunk, factors).T @ weighted
        sizes += np.abs(weighted).sum(axis=0)
        for j, k in pairs:
            first, second = (chunk.columns[factors[slot].key] for slot in (j, k))
            if j == k:
                blocks[j, j] += scipy.sparse.diags_array(
                    np.bincount(first, chunk.mass, factors[j].size)
                )
            elif j < k:
                blocks[j, k] += cross_table(first, second, chunk.mass, blocks[j, k].shape)
    blocks = {(j, k): rows.combine(block) for (j, k), block in blocks.items() if j <= k}
    blocks |= {(k, j): block.T.tocsr() for (j, k), block in blocks.items() if j < k}
    active = np.concatenate([blocks[j, j].diagonal() > 0 for j in range(len(factors))])
    load_scipy_blas()
    with quiet_blas():
        system = LevelSystem(blocks, factors, active, range(len(factors)))
        return system.solve(rows.combine(sums), np.tile(rows.combine(sizes), (len(factors), 1)))
