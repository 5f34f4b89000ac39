"""The way back from a derived result to the rows: influence functions and resampling."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np

from mest.binding.layout import Layout
from mest.data.dataset import Dataset
from mest.engine.model import in_float64
from mest.engine.passes.rows import Chunk
from mest.engine.sandwich import Sandwich
from mest.engine.sums import add_by_group
from mest.errors import InputError
from mest.progress import progress
from mest.randomness import row_generator

# Takes each replicate's count of each row; gives each replicate's theta, or NaN.
Refit = Callable[[np.ndarray], np.ndarray]

_BATCH_ELEMENTS = 2**22  # of resampling counts at once, which is 32 MB


@dataclass(frozen=True, eq=False)
class Lineage:
    """A fit, and the map from its parameters to the quantities at hand."""

    dataset: Dataset
    sandwich: Sandwich
    bread: np.ndarray
    layout: Layout
    refit: Refit
    serial: bool  # whether the variance allows for correlation in time
    jacobian: np.ndarray
    apply: Callable[[np.ndarray], np.ndarray] = lambda draws: draws

    def then(self, jacobian: np.ndarray, apply: Callable[[np.ndarray], np.ndarray]) -> Lineage:
        """The lineage after one more map."""
        chained = np.nan_to_num(jacobian) @ self.jacobian
        return replace(self, jacobian=chained, apply=lambda draws: apply(self.apply(draws)))

    def influence(self) -> np.ndarray:
        """Each row's influence on each quantity."""
        rows = self.dataset.in_memory("influence()")
        return self.sandwich.influence(rows, self.jacobian, rows.n / rows.mass)

    def resampled_rows(self) -> Chunk:
        """The rows, if their dependence is of a kind that resampling keeps."""
        chunk = self.dataset.in_memory("The bootstrap").chunk
        _require_resampling(chunk, self.serial)
        return chunk

    def refitted(self, reps: int, seed: int) -> np.ndarray:
        """The quantities in each of `reps` resamples."""
        chunk = self.resampled_rows()
        width = len(chunk) * len(self.sandwich.theta)
        batches = resamples(chunk, reps, seed, _BATCH_ELEMENTS // width)
        draws = np.concatenate([self.refit(counts) for counts in batches])[:reps]
        return np.where(np.isnan(draws).any(axis=1)[:, None], np.nan, self.apply(draws))

    @in_float64
    def perturbations(self, reps: int, seed: int) -> np.ndarray:
        """Sums of the influence functions under random signs, one sign to a row or cluster."""
        chunk = self.resampled_rows()
        terms, copies = self.influence() / chunk.count.sum(), chunk.count.astype(int)
        if chunk.clusters:
            totals = np.zeros((chunk.clusters[0].max() + 1, terms.shape[1]))
            add_by_group(totals, chunk.clusters[0], terms * chunk.count[:, None])
            terms, copies = totals, np.ones(len(totals), int)
        random, on_device, sums = row_generator(seed), jax.device_put(terms), []
        for size in _batch_sizes(reps, _BATCH_ELEMENTS // len(terms)):
            shape = size, len(terms)
            plain = copies.max() == 1
            heads = random.integers(2, size=shape) if plain else random.binomial(copies, 0.5, shape)
            sums.append(np.asarray(jax.device_put(2.0 * heads - copies) @ on_device))
        return np.concatenate(sums)[:reps]


def _require_resampling(chunk: Chunk, serial: bool = False) -> None:
    if serial or len(chunk.clusters) > 1:
        raise InputError(
            "The bootstrap resamples rows or one kind of cluster, so it cannot honour lags= "
            "or two-way clusters. Use the sandwich, or cluster in one way."
        )


def _batch_sizes(reps: int, most: int) -> Iterator[int]:
    """Equal sizes that cover `reps`, so that one compilation serves, under a progress bar."""
    count = math.ceil(reps / min(max(most, 1), 250))
    size = math.ceil(reps / count)
    with progress(count * size, "bootstrap") as bar:
        for _ in range(count):
            yield size
            bar.update(size)


def resamples(chunk: Chunk, reps: int, seed: int, most: int) -> Iterator[np.ndarray]:
    """Batches of row counts, at least `reps` in all. Clusters are drawn whole."""
    _require_resampling(chunk)
    random = row_generator(seed)
    copies = np.ones(chunk.clusters[0].max() + 1) if chunk.clusters else chunk.count
    for size in _batch_sizes(reps, most):
        drawn = random.multinomial(int(copies.sum()), copies / copies.sum(), size).astype(float)
        yield drawn[:, chunk.clusters[0]] * chunk.count if chunk.clusters else drawn
