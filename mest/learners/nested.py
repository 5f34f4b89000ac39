"""Nested cross-fitting, for models whose responses are made from other models' predictions.

For each fold every stage is trained without it, and so are the predictions that a later stage
reads. A regression of held-out predictions would instead let a fold's outcomes into its own.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mest.data.dataset import Dataset, extended
from mest.engine.passes.rows import Chunk
from mest.learners.crossfit import Trained, held_out
from mest.progress import progress

Step = Callable[[Chunk], Mapping[Any, np.ndarray]]  # gives more columns for any of the rows
Stage = Callable[[Dataset, int], Step]  # from the rows so far, and the fold that is left out


def predicting(trained: Trained, number: int) -> Step:
    """The step in which one of a `Trained`'s models predicts every row."""
    return lambda chunk: {trained.name: trained.predict(chunk, number, np.arange(len(chunk)))}


def cross_fit_nested(
    dataset: Dataset, stages: Sequence[Stage], keys: Sequence[str], n_folds: int
) -> Dataset:
    """Add some columns that the stages make, each row's from the stages without its fold."""
    by_fold = []
    with progress(len(stages) * n_folds, "nested cross-fitting") as bar:
        for fold in range(n_folds):
            rows, steps = dataset, []
            for stage in stages:
                steps.append(stage(rows, fold))
                rows = rows.with_columns(steps[-1])
                bar.update()
            by_fold.append(_held_out_part(rows, fold, steps, keys))

    def columns(chunk: Chunk) -> dict[str, np.ndarray]:
        table = held_out(chunk.columns["fold"], lambda k, at: by_fold[k](chunk, at), (len(keys),))
        return dict(zip(keys, table.T, strict=True))

    return dataset.with_columns(columns)


def _held_out_part(
    rows: Dataset, fold: int, steps: Sequence[Step], keys: Sequence[str]
) -> Callable[[Chunk, np.ndarray], np.ndarray]:
    """What gives a fold's own rows of some columns. In memory they are known already."""
    if rows.rows.in_memory:
        columns = rows.chunk.columns
        known = np.column_stack([columns[key][columns["fold"] == fold] for key in keys])
        return lambda chunk, positions: known

    def from_files(chunk: Chunk, positions: np.ndarray) -> np.ndarray:
        own = functools.reduce(lambda c, step: extended(c, step(c)), steps, chunk.take(positions))
        return np.column_stack([own.columns[key] for key in keys])

    return from_files
