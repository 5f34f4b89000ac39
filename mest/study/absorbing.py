"""A study's absorbed factors: the rows and columns that they leave, and the models they enter."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from mest.aliases import Name, Theta
from mest.binding.per_level import Place, paths_in, places_in
from mest.data import level_counts as levels
from mest.data.collinearity import Redundant, redundant_columns
from mest.data.dataset import Dataset
from mest.data.grouping import name_of
from mest.data.separation import Mask, Sides, binary_sides, separated_by_two
from mest.engine.absorb.model import Factor
from mest.engine.passes.rows import Chunk
from mest.errors import IdentificationError, InputError, listing, warn
from mest.study.rows import StudyRows

_MARK = "mest.absorbs"  # in the `attrs` of starting values
_NO_OVERLAP = "in levels where the instrument does not vary"
_NO_OVERLAP_TOGETHER = "whose instrument several factors predict perfectly together"
_MOST_CAUSES = 4  # that one warning spells out

S = TypeVar("S", bound="StudyLevels")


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
        factors = " and ".join(self.absorbed)
        if _NO_OVERLAP_TOGETHER in self._dataset.left_out:
            return f" It is for the rows whose {self.name('z')} is not determined by {factors}."
        if _NO_OVERLAP not in self._dataset.left_out:
            return ""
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
        return self._with_overlap(separated_by_two)

    def _with_overlap(self, search: Callable[[Dataset, list[Factor], Sides], Mask | None]) -> Self:
        """`search` finds the rows whose arm several factors predict together."""
        dataset, factors = self._dataset, levels.factors_of(self._dataset)
        while True:
            while constant := _one_armed(dataset):
                self._require_overlap(dataset, constant)
                dataset = levels.without_levels(dataset, constant, _NO_OVERLAP)
            if (found := search(dataset, factors, lambda c: binary_sides(c.columns["z"]))) is None:
                break
            dataset = levels.without_rows(dataset, found, _NO_OVERLAP_TOGETHER)
        dataset.known["overlap"] = True
        if dataset is self._dataset:
            return self
        together = _NO_OVERLAP_TOGETHER in dataset.left_out
        also = ", or which together predict it perfectly" if together else ""
        warn(
            f"Dropped {self.n - dataset.rows.n:,.0f} rows in levels of {listing(self.absorbed)} "
            f"where {self.name('z')!r} does not vary"
            f"{also}, since they have no "
            "counterparts in the other arm. The estimate is for the other "
            f"{'rows' if together else 'levels'}."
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
        return self._settled(f" in {these_rows}", with_roles=self._absorbs)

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

    def _settled(self, where: str = "", with_roles: bool = True) -> Self:
        """Without singletons, and without the covariates and instruments that add nothing."""
        study = self._on(levels.without_singletons(self._dataset)) if self._absorbs else self
        roles = {key: study.names(key) for key in "zd" if key in self._roles and with_roles}
        if with_roles and self._instrument_codes:
            roles["z"] = self._instrument_names
        if self._absorbs and "r" in self._roles:  # which a covariate may be a function of
            alone = self.designs["x"].keeping(np.arange(len(self.designs["x"].names)) == 0)
            dataset = study._dataset.with_columns(lambda chunk: {"x": chunk.columns["x"][:, :1]})
            for column in redundant_columns(dataset, "x", alone, {"r": self.names("r")})["r"]:
                raise self._redundant_error("r", column)
        found = redundant_columns(study._dataset, "x", self.designs["x"], roles)
        study = study._without_instruments(found.get("z", []))
        for column in found.get("d", []):
            raise self._redundant_error("d", column)
        return study._without_covariates("x", found["x"], where)

    def _redundant_error(self, key: str, column: Redundant) -> IdentificationError:
        if column.factors and not column.others:
            return self._absorbed_error(key, [column.name], column.factors)
        title = self._roles[key].title
        remedy = f"Drop {listing(column.others)}, if you can"
        if len(self.names(key)) > 1 or not column.others:
            remedy = f"Drop that {title}"
        return IdentificationError(
            f"The {title} {column.name!r} {column.relation}, so nothing is left of it after "
            f"adjusting. {remedy}."
        )

    def _without_instruments(self, redundant: list[Redundant]) -> Self:
        if not redundant:
            return self
        names = self._instrument_names if self._instrument_codes else self.names("z")
        keep = ~np.isin(np.arange(len(names)), [column.place for column in redundant])
        # A category's dummies are redundant as a matter of course, as one judge's in each court.
        named = [column for column in redundant if column.name not in self._dummies]
        if not self._instrument_codes and keep.sum() < max(1, len(self.names("d"))):
            if named:
                raise self._redundant_error("z", named[0])
            raise IdentificationError(
                f"Given the covariates and absorbed effects, {keep.sum()} of the instruments' "
                f"{len(keep)} columns are left, too few to identify the effect of {self.name('d')}."
            )
        _warn_of_leaving_out("instrument", named)
        kept = [name for name, is_kept in zip(names, keep, strict=True) if is_kept]
        dataset = self._dataset.with_columns(lambda chunk: {"z": chunk.columns["z"][:, keep]})
        if self._instrument_codes:
            return self._changed(_dataset=dataset, _instrument_names=kept)
        roles = {**self._roles, "z": self._roles["z"]._replace(given=kept)}
        return self._changed(_dataset=dataset, _roles=roles)

    def _without_covariates(self, key: str, redundant: list[Redundant], where: str = "") -> Self:
        if not redundant:
            return self
        design = self.designs[key]
        keep = ~np.isin(np.arange(len(design.names)), [column.place for column in redundant])
        _warn_of_leaving_out("covariate", redundant, where)
        return self._changed(
            _dataset=self._dataset.with_columns(lambda chunk: {key: chunk.columns[key][:, keep]}),
            designs={**self.designs, key: design.keeping(keep)},
        )


def with_full_rank(study: S, keys: Iterable[str]) -> S:
    """The study without the redundant columns of other designs than "x", with a warning."""
    for key in keys:
        found = redundant_columns(study._dataset, key, study.designs[key], {})
        study = study._without_covariates(key, found[key])
    return study


def _warn_of_leaving_out(title: str, redundant: list[Redundant], where: str = "") -> None:
    by_cause: dict[str, list[Name]] = {}
    for column in redundant:
        is_absorbed = column.factors and not column.others
        cause = f"{listing(column.factors)} absorbs it" if is_absorbed else f"it {column.relation}"
        by_cause.setdefault(cause, []).append(column.name)
    if len(by_cause) > _MOST_CAUSES:
        by_cause = {"other columns determine it": [column.name for column in redundant]}
    if by_cause:
        each = (f"the {title} {listing(names)}: {why}{where}" for why, names in by_cause.items())
        warn(f"Left out {'; and '.join(each)}.")


def _one_armed(dataset: Dataset) -> dict[Factor, np.ndarray]:
    """The levels in which the instrument is constant, for each factor that has some."""

    def arms(chunk: Chunk) -> list[np.ndarray]:
        return [chunk.columns["z"], 1 - chunk.columns["z"]]

    found = {f: (n > 0).sum(axis=0) == 1 for f, n in levels.totals_by_level(dataset, arms).items()}
    return {factor: mask for factor, mask in found.items() if mask.any()}
