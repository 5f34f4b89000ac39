"""A sample's absorbed factors: the levels that have both arms, and where effects go in a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from mest.aliases import Theta
from mest.binding.per_level import Place, paths_in, places_in
from mest.data import level_counts as levels
from mest.data.dataset import Dataset
from mest.data.separation import Mask, Sides, binary_sides, separated_by_two
from mest.engine.absorb.model import Factor
from mest.engine.passes.rows import Chunk
from mest.errors import InputError, listing, warn
from mest.study.redundancy import absorbed_error, without_redundant
from mest.study.sample import Sample

_MARK = "mest.absorbs"  # in the `attrs` of starting values
_NO_OVERLAP = "in levels where the instrument does not vary"
_NO_OVERLAP_TOGETHER = "whose instrument several factors predict perfectly together"

Search = Callable[[Dataset, list[Factor], Sides], Mask | None]


def rows_per_level(sample: Sample) -> float:
    """The number of rows over that of the absorbed levels; infinite if there are none."""
    sizes = levels.level_sizes(sample.dataset).values() if sample.absorbed else []
    return sample.n / count if (count := sum(map(np.count_nonzero, sizes))) else np.inf


def restriction(sample: Sample) -> str:
    """A sentence for the estimand if levels were dropped for want of overlap, or nothing."""
    factors = " and ".join(sample.absorbed)
    if _NO_OVERLAP_TOGETHER in sample.dataset.left_out:
        return f" It is for the rows whose {sample.name('z')} is not determined by {factors}."
    if _NO_OVERLAP not in sample.dataset.left_out:
        return ""
    return f" It is for the levels of {factors} in which {sample.name('z')} takes both values."


def marked(sample: Sample, start: pd.Series) -> pd.Series:
    """Starting values to whose first the effects are to be added, if there are any."""
    if sample.absorbs:
        start = start.copy()
        start.attrs[_MARK] = True
    return start


def with_overlap(sample: Sample) -> Sample:
    """Without the levels in which a binary instrument is constant, with a warning."""
    if not sample.absorbs or "overlap" in sample.dataset.known:
        return sample
    return with_overlap_by(sample, separated_by_two)


def with_overlap_by(sample: Sample, search: Search) -> Sample:
    """The same, where `search` finds the rows whose arm several factors predict together."""
    dataset, factors = sample.dataset, levels.factors_of(sample.dataset)
    while True:
        while constant := _one_armed(dataset):
            _require_overlap(sample, dataset, constant)
            dataset = levels.without_levels(dataset, constant, _NO_OVERLAP)
        if (found := search(dataset, factors, lambda c: binary_sides(c.columns["z"]))) is None:
            break
        dataset = levels.without_rows(dataset, found, _NO_OVERLAP_TOGETHER)
    dataset.known["overlap"] = True
    if dataset is sample.dataset:
        return sample
    together = _NO_OVERLAP_TOGETHER in dataset.left_out
    also = ", or which together predict it perfectly" if together else ""
    warn(
        f"Dropped {sample.n - dataset.rows.n:,.0f} rows in levels of {listing(sample.absorbed)} "
        f"where {sample.name('z')!r} does not vary"
        f"{also}, since they have no "
        "counterparts in the other arm. The estimate is for the other "
        f"{'rows' if together else 'levels'}."
    )
    return without_redundant(sample.on(dataset))


def within(sample: Sample) -> Sample:
    """With the effects regressed out of `"y"`, `"d"`, `"z"` and `"x"`."""
    if not sample.absorbs:
        return sample
    if lacking := sorted(sample.gaps & set("yd")):
        raise InputError(f"within() cannot keep the missing values of {sample.name(lacking[0])!r}.")
    dataset = levels.within_levels(sample.dataset, [key for key in "ydzx" if key in sample.stored])
    return replace(sample, dataset=dataset, taken_out="effects", binary={})


def unadjusted(sample: Sample) -> Sample:
    """The same rows with nothing absorbed, as for a plain comparison of the arms."""
    sampling = replace(sample.dataset.sampling, absorbed=())
    return replace(sample, dataset=replace(sample.dataset, sampling=sampling, groupings=()))


def places_of(sample: Sample, init: Theta) -> list[Place]:
    """Where the effects go in a psi's own parameters."""
    paths = [
        path
        for path, leaf in paths_in(init)
        if sample.absorbs and isinstance(leaf, pd.Series) and leaf.attrs.get(_MARK)
    ]
    factors = sample.dataset.sampling.absorbed
    added = [Place(path, one, on_intercept=True) for path in paths for one in factors]
    return places_in(init) + added


def refuse_absorbing(sample: Sample, what: str) -> None:
    """Refuse something that has no place for level effects."""
    if sample.absorbs:
        raise InputError(f"{what} cannot honour absorb=. Give that column as a covariate.")


def _require_overlap(sample: Sample, dataset: Dataset, constant: dict[Factor, np.ndarray]) -> None:
    sizes = levels.level_sizes(dataset)
    for factor in (f for f, mask in constant.items() if not sizes[f][~mask].any()):
        raise absorbed_error(sample, "z", sample.names("z"), [factor.name])


def _one_armed(dataset: Dataset) -> dict[Factor, np.ndarray]:
    """The levels in which the instrument is constant, for each factor that has some."""

    def arms(chunk: Chunk) -> list[np.ndarray]:
        return [chunk.columns["z"], 1 - chunk.columns["z"]]

    found = {f: (n > 0).sum(axis=0) == 1 for f, n in levels.totals_by_level(dataset, arms).items()}
    return {factor: mask for factor, mask in found.items() if mask.any()}
