"""A study's absorbed factors: the rows and columns that they leave, and the models they enter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd

from mest.aliases import Name, Theta
from mest.binding.levels import Place, paths_in, places_in
from mest.data import levels
from mest.data.dataset import Dataset
from mest.data.grouping import name_of
from mest.engine.levels.model import Factor
from mest.engine.rows import Chunk
from mest.errors import IdentificationError, InputError, listing, warn
from mest.study.rows import StudyRows

_MARK = "mest.absorbs"  # in the `attrs` of starting values
_NO_OVERLAP = "in levels where the instrument does not vary"


class StudyLevels(StudyRows):
    """The part of `Study` that deals with `absorb=`. Without that, its methods change nothing."""

    _is_within = False  # whether the effects have been taken out of the columns themselves
    _is_projected = False  # whether the covariates have been too

    @property
    def absorbed(self) -> list[str]:
        """The names of the absorbed factors."""
        return [name_of(columns) for columns in self._dataset.sampling.absorbed]

    @property
    def rows_per_level(self) -> float:
        """The number of rows over that of the absorbed levels; infinite if there are none."""
        sizes = levels.level_sizes(self._dataset).values() if self.absorbed else []
        return self.n / count if (count := sum(map(np.count_nonzero, sizes))) else np.inf

    @property
    def restriction(self) -> str:
        """A sentence for the estimand if levels were dropped for want of overlap, or nothing."""
        if _NO_OVERLAP not in self._dataset.left_out:
            return ""
        factors = " and ".join(self.absorbed)
        return f" It is for the levels of {factors} in which {self.name('z')} takes both values."

    def absorbing(self, start: pd.Series) -> pd.Series:
        """Mark starting values that begin with an intercept, so that the effects are added to it.

        Each level then has that intercept's equation. `zeros()` is marked already.
        """
        if self._absorbs:
            start = start.copy()
            start.attrs[_MARK] = True
        return start

    def with_overlap(self) -> Self:
        """The study without the levels in which a binary instrument is constant, with a warning.

        Their propensity is 0 or 1. Fitting a nuisance for `"z"` does this itself.
        """
        if not self._absorbs or "overlap" in self._dataset.known:
            return self
        dataset = self._dataset
        while constant := _one_armed(dataset):
            self._require_overlap(dataset, constant)
            dataset = levels.without_levels(dataset, constant, _NO_OVERLAP)
        dataset.known["overlap"] = True
        if dataset is self._dataset:
            return self
        warn(
            f"Dropped {self.n - dataset.rows.n:,.0f} rows in levels of {listing(self.absorbed)} "
            f"where {self.name('z')!r} does not vary, since they have no counterparts in the other "
            "arm. The estimate is for the other levels."
        )
        return self._on(dataset)._settled()

    def within(self) -> Self:
        """The study with the effects regressed out of `"y"`, `"d"`, `"z"` and `"x"`.

        A linear model on it equals one with the effects (Frisch-Waugh-Lovell), and needs none.
        """
        if not self._absorbs:
            return self
        keys = [key for key in "ydzx" if key in self._dataset.preview.chunk.columns]
        dataset = levels.within_levels(self._dataset, keys)
        return self._changed(_dataset=dataset, _is_within=True, _binary={})

    def unadjusted(self) -> Self:
        """The same rows with nothing absorbed, as for a plain comparison of the arms."""
        sampling = replace(self._dataset.sampling, absorbed=())
        return self._changed(_dataset=replace(self._dataset, sampling=sampling, groupings=()))

    def without_redundant(self, whole: StudyRows, these_rows: str) -> Self:
        """Drop, with a warning, covariates that add nothing here though they do in the `whole`."""
        return super().without_redundant(whole, these_rows)._settled()

    @property
    def _absorbs(self) -> bool:
        return bool(self._dataset.sampling.absorbed) and not self._is_within

    def _places_in(self, init: Theta) -> list[Place]:
        """Where the effects go in a psi's own parameters."""
        marked = [
            path
            for path, leaf in (paths_in(init) if self._absorbs else ())
            if isinstance(leaf, pd.Series) and leaf.attrs.get(_MARK)
        ]
        factors = self._dataset.sampling.absorbed
        added = [Place(path, one, on_intercept=True) for path in marked for one in factors]
        return places_in(init) + added

    def _refuse_absorbing(self, what: str) -> None:
        if self._absorbs:
            raise InputError(f"{what} cannot honour absorb=. Give that column as a covariate.")

    def _require_overlap(self, dataset: Dataset, constant: dict[Factor, np.ndarray]) -> None:
        sizes = levels.level_sizes(dataset)
        for factor in (f for f, mask in constant.items() if not sizes[f][~mask].any()):
            raise self._absorbed_error("z", self.names("z"), [factor.name])

    def _absorbed_error(
        self, key: str, names: list[Name], factors: list[str]
    ) -> IdentificationError:
        return IdentificationError(
            f"The {self._roles[key].title} {listing(names)} does not vary apart from the effects "
            f"of {listing(factors)}, so the effect is not identified. Absorb a coarser factor."
        )

    def _settled(self, designs: Sequence[str] = ("x",)) -> Self:
        """Without singletons, and without the columns that the effects leave nothing of."""
        if not self._absorbs:
            return self
        study = self._on(levels.without_singletons(self._dataset))
        roles = [key for key in "dzr" if key in self._roles]
        found = levels.absorbed_columns(study._dataset, [*roles, *designs], designs)
        for key in roles:
            study = study._without_absorbed_role(key, found[key])
        for key in designs:
            study = study._without_absorbed_covariates(key, found[key])
        return study

    def _without_absorbed_role(self, key: str, causes: list[list[str]]) -> Self:
        keep, role = np.array([not factors for factors in causes]), self._roles[key]
        if keep.all():
            return self
        gone = [name for name, kept in zip(role.names, keep, strict=True) if not kept]
        factors = list(dict.fromkeys(name for one in causes for name in one))
        if key != "z" or keep.sum() < max(1, len(self.names("d"))):
            raise self._absorbed_error(key, gone, factors)
        warn(f"Left out the instrument {listing(gone)}: {listing(factors)} absorbs it.")
        return self._changed(
            _dataset=self._dataset.with_columns(lambda chunk: {key: chunk.columns[key][:, keep]}),
            _roles={
                **self._roles,
                key: role._replace(given=[n for n in role.names if n not in gone]),
            },
        )

    def _without_absorbed_covariates(self, key: str, causes: list[list[str]]) -> Self:
        keep, design = np.array([not factors for factors in causes]), self.designs[key]
        if keep.all():
            return self
        factors = dict.fromkeys(name for one in causes for name in one)
        gone = np.array(design.names)[~keep].tolist()
        warn(f"Left out the covariate {listing(gone)}: {listing(factors)} absorbs it.")
        return self._changed(
            _dataset=self._dataset.with_columns(lambda chunk: {key: chunk.columns[key][:, keep]}),
            designs={**self.designs, key: design.keeping(keep)},
        )


def _one_armed(dataset: Dataset) -> dict[Factor, np.ndarray]:
    """The levels in which the instrument is constant, for each factor that has some."""

    def arms(chunk: Chunk) -> list[np.ndarray]:
        return [chunk.columns["z"], 1 - chunk.columns["z"]]

    found = {f: (n > 0).sum(axis=0) == 1 for f, n in levels.totals_by_level(dataset, arms).items()}
    return {factor: mask for factor, mask in found.items() if mask.any()}
