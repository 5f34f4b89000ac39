"""A study's rows: roles are checked, missing values masked and covariates encoded, once."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mest.aliases import Covariates, Name
from mest.data.columns import Column, is_numeric
from mest.data.dataset import Dataset
from mest.data.design import Design, is_zero_or_one, levels_of
from mest.data.first_pass import distinct
from mest.data.formula.factor import Scope
from mest.data.loading import Encoder, complete_in, load, require_clusters
from mest.data.sampling import Sampling
from mest.data.table import Batch, Table
from mest.data.terms import Terms, warn_of_codes
from mest.engine.memory import aligned_copy
from mest.engine.model import in_float64
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.threads import quiet_blas
from mest.errors import InputError, check_choice
from mest.study import dates
from mest.study.columns import Columns, Computed
from mest.study.instruments import Instruments
from mest.study.roles import Role, check_one_role_each

DESCRIBED = "v"  # the key of the design that has every level, uncentred


class StudyRows:
    """The half of `Study` that holds its rows. Every method leaves the study as it was."""

    designs: Mapping[str, Design]
    """The covariates' matrices by key, each with its columns' `.names` and `.matrix_of(frame)`."""

    _instrument_codes: list[str] = []  # noqa: RUF012  # the keys of categories that are not in "z"
    _instrument_names: list[Name] = []  # noqa: RUF012  # the columns of "z" beside those
    _dummies: list[Name] = []  # noqa: RUF012  # the instruments that are a category's levels

    def _load(
        self,
        table: Table,
        roles: Mapping[str, Role],
        covariates: Mapping[str, Covariates],
        sampling: Sampling,
        missing: str,
        centre: bool,
        instruments: Instruments | None,
    ) -> None:
        for role in roles.values():
            role.check_form()
            table.require(role.names)
        terms = {key: Terms.parse(given, table) for key, given in covariates.items()}
        sources = [name for parsed in terms.values() for name in parsed.columns]
        check_one_role_each(roles, sources, sampling)
        if instruments is not None:
            table.require(instruments.formula_columns)
            in_formulas = Role("instrument", list(dict.fromkeys(instruments.formula_columns)))
            check_one_role_each({**roles, "z": in_formulas}, [], Sampling())
            sources += instruments.formula_columns
        roles, coded = dict(roles), list[Instruments]()
        designs: dict[str, Design] = {}
        self._roles, self._centre, self.designs = roles, centre, designs
        self._binary: dict[str, bool] = {}
        self._fold_labels: list[Any] = []

        def learn(examples: Batch, scope: Scope) -> Encoder:
            if instruments is not None and instruments.learn(examples, scope):
                roles.pop("z", None)
                coded.append(instruments)
            for key, role in roles.items():
                if role.kind == "folds":
                    self._fold_labels = role.fold_labels(examples)
                else:
                    self._binary[key] = role.check_values(examples)
            quantities = [name for r in roles.values() if r.kind == "number" for name in r.names]
            quantities += [name for parsed in terms.values() for name in parsed.plain_columns]
            warn_of_codes(table, examples, quantities)
            for key, parsed in terms.items():
                designs[key] = parsed.learn(examples, scope, describing=key == DESCRIBED)
            return encode

        def encode(batch: Batch) -> dict[Any, np.ndarray]:
            columns = {key: design.matrix(batch) for key, design in designs.items()}
            for key, role in roles.items():
                columns[key] = aligned_copy(role.encode(batch, self._fold_labels))
            return columns | (coded[0].encode(batch) if coded else {})

        names = [name for role in roles.values() for name in role.names]
        formulas = [parsed.formula for parsed in terms.values() if parsed.formula]
        formulas += instruments.formulas if instruments else []
        self._dataset: Dataset = load(table, names + sources, sampling, learn, missing, formulas)
        if len(designs["x"].names) + 1 >= self.n:
            raise InputError(
                f"The covariates make {len(designs['x'].names)} columns for only {self.n:.0f} "
                "rows. Use fewer covariates."
            )
        for instruments in coded:
            self._instrument_codes = instruments.code_keys
            self._instrument_names, self._dummies = instruments.names, instruments.dummies
            if not instruments.code_keys:
                self._roles = {**roles, "z": Role("instrument", instruments.names)}

    def _changed(self, **attributes: Any) -> Self:
        twin = copy.copy(self)
        vars(twin).update(attributes)
        return twin

    def _on(self, dataset: Dataset) -> Self:
        require_clusters(dataset)
        return self._changed(_dataset=dataset)

    def _computed(self) -> Computed:
        """The entries of a row that are not stored as they are seen."""
        if self._centre:
            return {}
        return {key: functools.partial(_uncentred, key, d) for key, d in self.designs.items()}

    def _columns(self, chunk: Chunk) -> Columns:
        return Columns(chunk, self._computed())

    @property
    def n(self) -> float:
        """The number of rows used, counting frequency weights."""
        return self._dataset.rows.n

    @property
    def n_clusters(self) -> tuple[int, ...]:
        """The number of clusters in each way, and with two ways then in their intersection."""
        return self._dataset.rows.cluster_counts

    @property
    def is_in_memory(self) -> bool:
        """Whether the rows are in memory, and not in files."""
        return self._dataset.rows.in_memory

    @property
    def has_sampling_weights(self) -> bool:
        """Whether `weights=` was given."""
        return self._dataset.sampling.weights is not None

    def names(self, key: str) -> list[Any]:
        """The user's columns behind a key of a row, such as `"d"`; none if it has no role."""
        return self._roles[key].names if key in self._roles else []

    def name(self, key: str) -> str:
        """The same, for a sentence."""
        return ", ".join(map(str, self.names(key))) or key

    def is_binary(self, key: str) -> bool:
        """Whether an entry of the rows is only ever 0 or 1."""
        if key in self._binary:
            return self._binary[key]
        return bool(self.total(lambda rows: is_zero_or_one(rows[key]), combine=np.logical_and))

    def spread(self, key: str) -> Any:
        """The range of an entry of the rows, at least in a sample, as a yardstick for rounding."""

        def extremes(rows: Columns) -> np.ndarray:
            return np.array([rows[key].max(0, initial=-np.inf), -rows[key].min(0, initial=np.inf)])

        ends = self.total(extremes, combine=np.maximum, enough=lambda ends: ends.sum(axis=0).all())
        return ends.sum(axis=0)

    @in_float64
    @quiet_blas()
    def total(
        self,
        f: Callable[[Columns], Any],
        *,
        combine: Callable[[Any, Any], Any] = np.add,
        enough: Callable[[Any], Any] | None = None,
    ) -> Any:
        """Add up a summary of each batch of rows, in memory or over files and hosts.

        Args:
            f: Takes a batch as `Columns`. It must allow a batch of no rows.
            combine: How two batches' summaries make one.
            enough: If this holds of the total in the files' sample, they are not read again.
        """

        def summary(chunk: Chunk) -> Any:
            return f(self._columns(chunk))

        if enough is None:
            return self._dataset.reduce(summary, combine)
        return self._dataset.screen(summary, lambda found: not enough(found), combine)

    def with_columns(self, columns: Callable[[Columns], Mapping[str, Any]]) -> Self:
        """The study with more entries in each row, which `columns` makes from a batch."""
        added = self._dataset.with_columns(in_float64(lambda chunk: columns(self._columns(chunk))))
        before, after = (one.preview.chunk.columns for one in (self._dataset, added))
        unchanged = {key: known for key, known in self._binary.items() if after[key] is before[key]}
        return self._changed(_dataset=added, _binary=unchanged)

    def where(self, keep: Callable[[Columns], np.ndarray]) -> Self:
        """The study of the rows for which `keep` is true."""
        return self._on(self._dataset.where(lambda chunk: keep(self._columns(chunk))))

    @property
    def rows(self) -> Columns:
        """All the rows. Like the methods below, it needs them in memory and not in files."""
        return self._columns(self._dataset.in_memory("Study.rows").chunk)

    @property
    def index(self) -> pd.Index:
        """The input's labels of the rows used."""
        self._dataset.in_memory("Study.index")
        return self._dataset.index

    def on_input(self, values: np.ndarray, otherwise: Any = np.nan) -> pd.Series:
        """A value for each row used as a Series on the whole input's index.

        A row whose frequency weight was shared among folds gets the mean, or the majority.
        """
        self._dataset.in_memory("A result for each row")
        every = np.full(len(self._dataset.input_index), otherwise)
        positions, values = self._dataset.by_input_row(np.asarray(values))
        every[positions] = values
        return pd.Series(every, self._dataset.input_index)

    def on_used(self, values: np.ndarray) -> pd.Series:
        """The same for only the input's rows that are used."""
        self._dataset.in_memory("A result for each row")
        positions, values = self._dataset.by_input_row(np.asarray(values))
        return pd.Series(values, self._dataset.input_index[positions])

    def reweighted(self, factor: np.ndarray) -> Self:
        """The study with sampling weights times a factor, and without the rows where it is 0."""
        return self._on(self._dataset.reweighted(factor))

    def without_clusters_of(self, name: Name) -> Self:
        """The study with independent rows, if that column is a way of clustering them."""
        if name not in self._dataset.sampling.clusters:
            return self
        return self._changed(_dataset=self._dataset.unclustered())

    def repeated(self) -> Self:
        """The study with each row written out as many times as its frequency weight."""
        counts = self.rows["count"].astype(int)
        if counts.max() == 1:
            return self
        dataset = self._dataset.take(np.repeat(np.arange(len(counts)), counts))
        chunk = replace(dataset.chunk, count=np.ones(counts.sum()))
        return self._on(replace(dataset, rows=MemoryRows(chunk)))

    def column(self, name: Name, purpose: str = "Study.column") -> Column:
        """Any column of the input in the rows used: numbers as an array, labels as a Series."""
        return self._dataset.batch([name], purpose)[name]

    def levels(self, name: Name) -> list[Any] | None:
        """A column's values in order, or None if it holds thousands of different numbers."""
        column = self.column(name)
        return distinct(column) if is_numeric(column) else levels_of(name, column)

    def with_design(
        self, key: str, covariates: Covariates, *, describe: bool = False, missing: str = "raise"
    ) -> Self:
        """The study with one more design, from any columns of the input.

        With `describe`, it is like the constructor's: uncentred, and with every level. With
        `missing="drop"`, rows that lack one of those columns are dropped with a warning.
        """
        table = self._dataset.table
        terms = Terms.parse(covariates, table)
        check_choice("missing", missing, ["raise", "drop"])
        if missing == "drop" and (whole := complete_in(self._dataset, terms.columns)) is not None:
            return self._on(whole).with_design(key, covariates, describe=describe)
        batch = self._dataset.batch(terms.columns, "Reading more columns")
        warn_of_codes(table, batch, terms.plain_columns)
        design = terms.learn(batch, "memory", describe)
        dataset = self._dataset.with_columns(lambda _: {key: design.matrix(batch)})
        return self._changed(_dataset=dataset, designs={**self.designs, key: design})

    def as_number(self, name: Name, value: Any, option: str, *, length: bool = False) -> Any:
        """A date or time given as an `option`, in the days in which the column `name` is held.

        A number is returned as it is. With `length` it is a length of time, such as a bandwidth.
        """
        return dates.as_number(name, self._dataset.table.example(name), value, option, length)

    def as_text(self, name: Name, value: float) -> str:
        """A value of a column as the user knows it, which for days may be a date."""
        return dates.as_text(self._dataset.table.example(name), value)


def _uncentred(key: str, design: Design, columns: Mapping[str, Any]) -> Any:
    return columns[key] + design.centre


def listed(given: Any) -> Any:
    """A tuple of names as a list; a list or one name as it is."""
    return list(given) if isinstance(given, Sequence) and not isinstance(given, str) else given
