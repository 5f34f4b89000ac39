"""The one way in for every IV estimator: roles are checked, rows masked, covariates encoded."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mest.aliases import Covariates, Psi
from mest.binding.layout import Layout
from mest.data.collinearity import no_overlap, require_full_rank, require_variation
from mest.data.columns import check_binary, is_numeric, numbers, reads_as_binary
from mest.data.dataset import Dataset, cannot_stream
from mest.data.design import Design, is_zero_or_one, level_codes
from mest.data.factor import Scope
from mest.data.first_pass import distinct
from mest.data.loading import Encoder, check_clusters, load
from mest.data.sampling import Sampling
from mest.data.table import Batch, as_table
from mest.data.terms import Terms, warn_of_codes
from mest.engine.meat import Variance
from mest.engine.rows import Chunk, aligned_copy
from mest.errors import (
    ConvergenceError,
    IdentificationError,
    InputError,
    check_choice,
    listing,
    warn,
)
from mest.fitting.loaded import fit_dataset, solve_dataset
from mest.fitting.problem import choose_variance
from mest.results.fit import Fit


class Options(NamedTuple):
    """The keywords that every estimator takes."""

    cluster: Any
    weights: Any
    freq_weights: Any
    correction: str
    missing: str


class Role(NamedTuple):
    """A part that columns play. `kind` is "number", "binary", "several" or "label"."""

    title: str
    name: Any
    kind: str = "number"

    @property
    def names(self) -> list[Any]:
        """The columns."""
        several = self.kind == "several" and isinstance(self.name, list | tuple)
        return list(self.name) if several else [self.name]


def binary_roles(outcome: Any, treatment: Any, instrument: Any) -> dict[str, Role]:
    """The usual three, as the columns "y", "d" and "z"."""
    return {
        "y": Role("outcome", outcome),
        "d": Role("treatment", treatment, "binary"),
        "z": Role("instrument", instrument, "binary"),
    }


@dataclass(frozen=True, eq=False)
class Study:
    """Encoded rows, with what is known about them."""

    dataset: Dataset
    variance: Variance
    roles: Mapping[str, Role]
    designs: Mapping[str, Design]
    binary: frozenset[str]  # the columns that hold only 0 and 1
    n_levels: Mapping[str, int]  # of each "label" role

    def fit(self, psi: Psi, init: Any, fitted: int | None = None, scores: Psi | None = None) -> Fit:
        """Solve a psi, with the user's kind of variance. `fitted` is the k of hc1."""
        return fit_dataset(self.dataset, psi, init, replace(self.variance, fitted=fitted), scores)

    def solve(self, psi: Psi, init: Any) -> Any:
        """A psi's root alone."""
        return solve_dataset(self.dataset, psi, init)

    def uncorrected(self) -> Study:
        """The study with the plain sandwich."""
        return replace(self, variance=replace(self.variance, correction="hc0"))

    def spread(self, key: str) -> Any:
        """Roughly how far a role's values are apart, as the yardstick for rounding."""

        def extremes(chunk: Chunk) -> np.ndarray:
            values = chunk.columns[key]
            return np.array([values.max(0, initial=-np.inf), -values.min(0, initial=np.inf)])

        found = self.dataset.screen(extremes, lambda ends: not ends.sum(axis=0).all(), np.maximum)
        return found.sum(axis=0)

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """Put a solver's failure in terms of the user's columns, where they are its cause."""
        try:
            yield
        except (ConvergenceError, IdentificationError) as error:
            titled = {key: role for key, role in self.roles.items() if role.kind == "several"}
            for key, design in self.designs.items():
                if key != "v":
                    require_full_rank(self.dataset, key, design)
            for key, role in titled.items():
                require_variation(
                    self.dataset, self.designs["x"], key, role.title, role.names, True
                )
            models = {
                label.split("[")[0].split(".")[0] for label in getattr(error, "parameters", ())
            }
            if "z" in self.roles and models & {"propensity", "instrument"}:
                raise no_overlap(self.dataset, self.designs["x"], self.name("z"), error) from error
            raise

    def on(self, dataset: Dataset) -> Study:
        """The study on other rows or with other columns."""
        if dataset.rows.cluster_counts != self.dataset.rows.cluster_counts:
            check_clusters(dataset, self.dataset.rows.cluster_counts)
        return replace(self, dataset=dataset)

    def without_redundant(self, whole: Study, rows: str) -> Study:
        """Drop the covariates that vary in the `whole` study, but add nothing in these rows."""
        design = self.designs["x"]

        def redundant(gram: np.ndarray) -> np.ndarray:
            left, found = gram.copy(), np.zeros(len(gram), bool)
            for j in range(len(gram)):
                found[j] = left[j, j] <= 1e-11 * gram[j, j]
                left -= 0.0 if found[j] else np.outer(left[j], left[j] / left[j, j])
            return found

        def products(chunk: Chunk) -> np.ndarray:
            return chunk.columns["x"].T @ chunk.columns["x"]

        drop = redundant(self.dataset.screen(products, lambda gram: redundant(gram).any()))
        if not drop.any():
            return self
        require_full_rank(whole.dataset, "x", design)
        warn(
            f"Left out {listing(np.array(design.names)[drop].tolist())}: it adds nothing in {rows}."
        )
        dataset = self.dataset.with_columns(lambda chunk: {"x": chunk.columns["x"][:, ~drop]})
        return replace(self, dataset=dataset, designs={**self.designs, "x": design.keeping(~drop)})

    def name(self, key: str) -> str:
        """The user's name for a role's columns."""
        return ", ".join(map(str, self.roles[key].names))


def prepare(
    data: Any,
    roles: Mapping[str, Role],
    covariates: Mapping[str, Covariates],
    options: Options,
    needs_memory: str | None = None,
) -> Study:
    """Load the data. The design with key "v" is for describing, and has every level."""
    check_choice("missing", options.missing, ["drop", "raise"])
    table = as_table(data)
    if needs_memory and not table.in_memory:
        raise cannot_stream(needs_memory)
    for role in roles.values():
        if not role.names or (role.kind != "several" and isinstance(role.name, list)):
            several = "or a list of names" if role.kind == "several" else "and only one"
            raise InputError(f"The {role.title} must be a column's name, {several}.")
        table.require(role.names)
    terms = {key: Terms.parse(given, table) for key, given in covariates.items()}
    sampling = Sampling.resolve(table, options.cluster, options.weights, options.freq_weights)
    variance = choose_variance(table, sampling, options.correction)
    _check_roles(roles, terms, sampling)
    designs: dict[str, Design] = {}
    binary: set[str] = set()
    levels: dict[str, list[Any]] = {}

    def learn(examples: Batch, scope: Scope) -> Encoder:
        for key, role in roles.items():
            if role.kind == "label":
                levels[key] = _levels(role, examples[role.name])
            elif {_check_values(role, name, examples[name]) for name in role.names} == {True}:
                binary.add(key)
        quantities = [name for r in roles.values() if r.kind != "label" for name in r.names]
        quantities += [name for parsed in terms.values() for name in parsed.plain_columns]
        warn_of_codes(table, examples, quantities)
        designs.update({key: t.learn(examples, scope, key == "v") for key, t in terms.items()})
        return encode

    def encode(batch: Batch) -> dict[Any, np.ndarray]:
        columns = {key: design.matrix(batch) for key, design in designs.items()}
        for key, role in roles.items():
            if role.kind == "label":
                columns[key] = aligned_copy(level_codes(role.name, batch[role.name], levels[key]))
                continue
            parts = [numbers(name, batch[name]) for name in role.names]
            columns[key] = aligned_copy(
                np.column_stack(parts) if role.kind == "several" else parts[0]
            )
        return columns

    names = [name for role in roles.values() for name in role.names]
    names += [name for parsed in terms.values() for name in parsed.columns]
    formulas = [parsed.formula for parsed in terms.values() if parsed.formula]
    dataset = load(table, names, sampling, learn, options.missing, formulas)
    for key, design in designs.items():
        if key == "x" and len(design.names) + 1 >= dataset.rows.n:
            raise InputError(
                f"The covariates make {len(design.names)} columns for only {dataset.rows.n:.0f} "
                "rows. Use fewer covariates."
            )
    for key in "z", "d":
        if key in roles and "x" in designs:
            require_variation(dataset, designs["x"], key, roles[key].title, roles[key].names)
    n_levels = {key: len(found) for key, found in levels.items()}
    return Study(dataset, variance, roles, designs, frozenset(binary), n_levels)


def _check_roles(roles: Mapping[str, Role], terms: Mapping[str, Terms], sampling: Sampling) -> None:
    parts = [
        (name, role.title) for role in roles.values() if role.kind != "label" for name in role.names
    ]
    parts += [(sampling.weights, "weights"), (sampling.counts, "freq_weights")]
    # Covariates may serve several models, and a cluster may be one or be a continuous instrument.
    shared = {name for parsed in terms.values() for name in parsed.columns}
    parts += [(name, "covariates") for name in shared]
    barred = [r.name for r in roles.values() if r.kind == "binary" or r.title == "outcome"]
    parts += [(name, "cluster") for name in sampling.clusters if name in barred]
    taken: dict[Any, str] = {}
    for name, title in parts:
        if name is not None and name in taken:
            raise InputError(
                f"Column {name!r} is given both as {taken[name]} and as {title}. A column can "
                "have only one role."
            )
        taken[name] = title


def _levels(role: Role, column: Any) -> list[Any]:
    found = distinct(column)
    if found is None:
        raise InputError(f"The {role.title} column {role.name!r} has too many values.")
    return found


def _check_values(role: Role, name: Any, column: Any) -> bool:
    """Refuse a column that cannot play its role, and say whether it is 0/1."""
    if column.ndim != 1:
        raise InputError(f"The {role.title} {name!r} must be one column.")
    plain = is_numeric(column) and is_zero_or_one(column)
    if not plain and (role.kind == "binary" or not is_numeric(column)):
        found = distinct(column)
        if role.kind == "binary" or (found is not None and len(found) == 2):
            check_binary(role.title, name, found)
    if not is_numeric(column) and not reads_as_binary(distinct(column)):
        dummies = (
            "For an indicator of each, list the columns of pandas.get_dummies(drop_first=True). "
        )
        raise InputError(
            f"The {role.title} {name!r} is text or a category with several levels, such as "
            f"{listing(column.unique()[:3].tolist())}. {dummies if role.kind == 'several' else ''}"
            "To use it as a number, convert it with pandas.to_numeric or pandas.to_datetime."
        )
    values = numbers(name, column)
    if values.min() == values.max():
        consequence = "one arm is empty" if role.kind == "binary" else "it cannot be analysed"
        raise InputError(
            f"The {role.title} {name!r} is {values[0]:g} in every row used, so {consequence}. "
            "Check the column, and which rows the weights and missing values leave."
        )
    return plain or is_zero_or_one(values)


def later_design(
    study: Study, given: Covariates, what: str, describing: bool
) -> tuple[Design, np.ndarray]:
    """A design, and its matrix, from columns that were not asked for at the start."""
    terms = Terms.parse(given, study.dataset.table)
    batch = study.dataset.batch(terms.columns, what)
    warn_of_codes(study.dataset.table, batch, terms.plain_columns)
    design = terms.learn(batch, "memory", describing)
    return design, design.matrix(batch)


def in_user_units(
    fit: Fit, designs: Mapping[str, Design], labels: Sequence[str] | None = None
) -> Fit:
    """Undo the centring in the coefficients that theta holds under these names."""
    change = np.eye(len(fit._values))
    for name, design in designs.items():
        span = fit._layout.template[name].span
        change[span, span] = design.uncentring()
    # Each centring only adds to an intercept, so this is the exact inverse.
    back = 2 * np.eye(len(change)) - change
    layout = fit._layout if labels is None else Layout.vector(labels)
    mapped = fit._mapped(change @ fit._values, change, layout, lambda draws: draws @ change.T)
    bread, meat = back.T @ fit.bread @ back, back.T @ fit.meat @ back
    return mapped._as(Fit, bread=bread, meat=meat, diagnostics=fit.diagnostics)
