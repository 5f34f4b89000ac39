"""A study's folds, and how they are drawn."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mest.errors import InputError, check_count
from mest.learners.folds import (
    Strata,
    check_given_folds,
    check_levels_are_seen,
    strata_for,
    with_folds,
)
from mest.study.sample import Sample


@dataclass(frozen=True)
class Folds:
    """How a study cross-fits.

    Attributes:
        given: Their number, or the name of a column of labels.
        seed: Of the learners, and of folds that are yet to be drawn.
        drawn_with: The seed with which they were drawn, once each row has a `"fold"`.
        within: The levels within which they split clusters, if they do.
    """

    given: int | str
    seed: int
    drawn_with: int | None = None
    within: str = ""

    @property
    def are_several(self) -> bool:
        """Whether nuisances are cross-fitted, rather than stacked."""
        return self.given != 1

    def count_in(self, sample: Sample) -> int:
        """Their number."""
        return len(sample.fold_labels) if isinstance(self.given, str) else self.given


def drawn(
    sample: Sample, folds: Folds, seed: int, strata: Strata | None = None
) -> tuple[Sample, Folds]:
    """The sample with a `"fold"` in each row."""
    dataset = sample.dataset
    if isinstance(folds.given, str):
        check_given_folds(dataset, folds.given, folds.count_in(sample))
    else:
        by_arm = "z" in sample.stored and sample.is_binary("z")
        dataset = with_folds(dataset, folds.given, seed, by_arm, strata)
    within = strata.name if strata and dataset.rows.cluster_counts else ""
    return replace(sample, dataset=dataset), replace(folds, drawn_with=seed, within=within)


def splits(sample: Sample, folds: Folds, repeats: int) -> list[tuple[Sample, Folds]]:
    """The same for each of several random splits, from which every level's effect can be learnt."""
    check_count("repeats", repeats)
    if repeats > 1 and (folds.given == 1 or isinstance(folds.given, str)):
        raise InputError("repeats needs random splits, so folds must be a number above 1.")
    if not folds.are_several:
        return [(sample, folds)]
    dataset, design, strata = sample.dataset, sample.designs["x"], None
    if isinstance(folds.given, str):
        check_levels_are_seen(dataset, design, folds.given, folds.count_in(sample))
    else:
        strata = strata_for(dataset, design)
    seeds = np.random.default_rng(folds.seed).integers(2**31, size=repeats)
    return [drawn(sample, folds, seed, strata) for seed in seeds.tolist()]
