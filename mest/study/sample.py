"""A study's sample: its encoded rows, and the parts that their columns play."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from mest.aliases import Name
from mest.data.dataset import Dataset
from mest.data.design import Design, is_zero_or_one
from mest.data.grouping import name_of
from mest.data.loading import require_clusters
from mest.engine.model import in_float64
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.learners.regression import Regression
from mest.learners.task import Task
from mest.process import quiet_blas
from mest.study.columns import Columns, Computed, one_for_each_row
from mest.study.roles import Role

DESCRIBED = "v"  # the key of the design that has every level, uncentred


class Categories(NamedTuple):
    """What a sample keeps of instruments that were given as categories."""

    codes: Sequence[str] = ()  # the keys of those that are not in "z"
    names: Sequence[Name] = ()  # the columns of "z" beside those
    dummies: Sequence[Name] = ()  # the columns of "z" that are a category's levels


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of a study. Designs are stored centred, whether or not a psi sees them so.

    Attributes:
        is_centred: Whether a psi does.
        binary: For the entries of which it is known, whether they are only ever 0 or 1.
        taken_out: What has been regressed out of the columns themselves: the absorbed effects,
            or those and the covariates.
        has_few_clusters: Whether that has been warned of already.
        gaps: The entries that may hold NaN, which a psi is to mask.
        changed: The entries that are no longer as they were loaded.
        made_from: For each entry that a user has made from predictions, their names.
    """

    dataset: Dataset
    roles: Mapping[str, Role]
    designs: Mapping[str, Design]
    is_centred: bool
    binary: Mapping[str, bool]
    fold_labels: Sequence[Any]
    categories: Categories = field(default_factory=Categories)
    taken_out: Literal["nothing", "effects", "controls"] = "nothing"
    has_few_clusters: bool = False
    gaps: frozenset[str] = frozenset()
    changed: frozenset[str] = frozenset()
    made_from: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def n(self) -> float:
        """The number of rows, counting frequency weights."""
        return self.dataset.rows.n

    @property
    def stored(self) -> Mapping[Any, np.ndarray]:
        """Its columns as they are stored, at least in some rows."""
        return self.dataset.preview.chunk.columns

    @property
    def absorbed(self) -> list[str]:
        """The names of the absorbed factors."""
        return [name_of(columns) for columns in self.dataset.sampling.absorbed]

    @property
    def absorbs(self) -> bool:
        """Whether models fitted to it need level effects."""
        return bool(self.dataset.sampling.absorbed) and self.taken_out == "nothing"

    @property
    def centres(self) -> dict[str, np.ndarray]:
        """What must be added to each design to give a psi the columns that it expects."""
        if self.is_centred:
            return {}
        return {key: design.centre for key, design in self.designs.items() if design.centre.any()}

    @property
    def complete_roles(self) -> dict[str, list[Name]]:
        """The names of the instruments and of the treatments, if those have no gaps."""
        return {key: self.names(key) for key in "zd" if key in self.roles and key not in self.gaps}

    @functools.cached_property
    def tasks(self) -> dict[Regression, Task]:
        """By model, so that a learner can start from what its last fit found."""
        return {}

    def names(self, key: str) -> list[Any]:
        """The user's columns behind a key of a row."""
        return self.roles[key].names if key in self.roles else []

    def name(self, key: str) -> str:
        """The same, for a sentence."""
        return ", ".join(map(str, self.names(key))) or key

    def on(self, dataset: Dataset) -> Sample:
        """The sample with other rows, which must still have enough clusters."""
        require_clusters(dataset)
        return replace(self, dataset=dataset)

    def columns(self, chunk: Chunk, predicted: Computed | None = None) -> Columns:
        """Some rows as a psi sees them, with any entries that are `predicted` from the others."""
        centres = self.centres.items()
        uncentred = {key: functools.partial(_plus, key, centre) for key, centre in centres}
        return Columns(chunk, {**uncentred, **(predicted or {})})

    @in_float64
    @quiet_blas()
    def total(
        self,
        f: Callable[[Columns], Any],
        combine: Callable[[Any, Any], Any] = np.add,
        enough: Callable[[Any], Any] | None = None,
        predicted: Computed | None = None,
    ) -> Any:
        """As `Study.total`."""

        def summary(chunk: Chunk) -> Any:
            return f(self.columns(chunk, predicted))

        if enough is None:
            return self.dataset.reduce(summary, combine)
        return self.dataset.screen(summary, lambda found: not enough(found), combine)

    def is_binary(self, key: str, predicted: Computed | None = None) -> bool:
        """Whether an entry of the rows is only ever 0 or 1."""
        if key in self.binary:
            return self.binary[key]

        def holds(rows: Columns) -> bool:
            return is_zero_or_one(np.nan_to_num(rows[key]) if self.gaps else rows[key])

        return bool(self.total(holds, np.logical_and, lambda so_far: not so_far, predicted))

    def with_columns(
        self, make: Callable[[Columns], Mapping[str, Any]], predicted: Computed
    ) -> Sample:
        """The sample with more entries in each row, or with some of them changed."""

        @in_float64
        def checked(chunk: Chunk) -> dict[str, np.ndarray]:
            return one_for_each_row(make(self.columns(chunk, predicted)), len(chunk))

        added = self.dataset.with_columns(checked)
        after = added.preview.chunk.columns
        new = {key for key, values in after.items() if values is not self.stored.get(key)}
        binary = {key: known for key, known in self.binary.items() if key not in new}
        made_from = {key: names for key, names in self.made_from.items() if key not in new}
        changed = self.changed | new
        return replace(self, dataset=added, binary=binary, changed=changed, made_from=made_from)

    def repeated(self) -> Sample:
        """The sample with each row written out as many times as its frequency weight."""
        counts = self.dataset.in_memory("Study.rows").chunk.count.astype(int)
        if counts.max() == 1:
            return self
        dataset = self.dataset.take(np.repeat(np.arange(len(counts)), counts))
        chunk = replace(dataset.chunk, count=np.ones(counts.sum()))
        return self.on(replace(dataset, rows=MemoryRows(chunk)))


def _plus(key: str, centre: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.asarray(columns[key] + centre)
