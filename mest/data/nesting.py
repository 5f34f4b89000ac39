"""How the levels that have their own effects lie across clusters and the instrument's arms."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which imports its parts on first use

from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.engine.absorb.model import Factor
from mest.engine.absorb.within import indicators
from mest.engine.passes.rows import Chunk


@dataclass(frozen=True, eq=False)
class Levels:
    """Groups of rows that each have an effect: an absorbed factor's, or the covariates' dummies.

    Attributes:
        names: For each level, the column that it comes from.
        members: Gives some rows' dummies, as a sparse matrix.
    """

    names: Sequence[str]
    members: Callable[[Chunk], Any]

    @classmethod
    def of_factor(cls, factor: Factor) -> Levels:
        """An absorbed factor's."""
        return cls([factor.name] * factor.size, lambda chunk: indicators(chunk, [factor]))

    @classmethod
    def of_dummies(cls, design: Design) -> Levels:
        """Those of the covariates, whoever made them, and each category's reference level."""
        places = np.flatnonzero(design.is_indicator | design.is_sparse)
        categories = [one.columns for one in design.categories if len(one.columns)]

        def members(chunk: Chunk) -> scipy.sparse.sparray:
            is_set = chunk.columns["x"] != 0
            references = [~is_set[:, columns].any(axis=1) for columns in categories]
            return scipy.sparse.csr_array(np.column_stack([is_set[:, places], *references]))

        firsts = [columns[0] for columns in categories]
        return cls([design.terms[j] for j in [*places, *firsts]], members)

    def by_cluster(
        self, dataset: Dataset, values: Callable[[Chunk], Any], way: int = 0
    ) -> scipy.sparse.sparray:
        """A sparse table of levels by clusters, with the sum of a value over each cell's rows."""
        count = dataset.rows.cluster_counts[way]
        return self.by_group(dataset, values, lambda chunk: chunk.clusters[way], count)

    def by_group(
        self, dataset: Dataset, values: Callable[[Chunk], Any], group_of: Any, count: int
    ) -> scipy.sparse.sparray:
        """The same for any numbered groups of rows."""

        def table(chunk: Chunk) -> scipy.sparse.sparray:
            codes = group_of(chunk).astype(int) if len(chunk) else np.zeros(0, int)
            parts = chunk.count * values(chunk), codes, np.arange(len(chunk) + 1)
            return scipy.sparse.csr_array(
                self.members(chunk).T @ scipy.sparse.csr_array(parts, (len(chunk), count))
            )

        return dataset.reduce(table, operator.add)


def levels_with_effects(dataset: Dataset, design: Design) -> list[Levels]:
    """Each absorbed factor's, the largest first, and then the dummies' if there are any."""
    factors = sorted((grouping.factor for grouping in dataset.groupings), key=lambda f: -f.size)
    every = [*map(Levels.of_factor, factors), Levels.of_dummies(design)]
    return [levels for levels in every if levels.names]
