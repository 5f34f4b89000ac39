"""From a table to a sample: roles are checked, missing values masked and covariates encoded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mest.aliases import Covariates
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.data.formula.factor import Scope
from mest.data.loading import Encoder, complete_in, load
from mest.data.sampling import Sampling
from mest.data.table import Batch, Table
from mest.data.terms import Terms, warn_of_codes
from mest.engine.memory import aligned_copy
from mest.engine.passes.rows import Chunk
from mest.errors import InputError, check_choice, listing
from mest.study.instruments import Instruments
from mest.study.roles import Role, check_one_role_each
from mest.study.sample import DESCRIBED, Categories, Sample


def load_sample(
    table: Table,
    roles: Mapping[str, Role],
    covariates: Mapping[str, Covariates],
    sampling: Sampling,
    missing: str,
    centre: bool,
    instruments: Instruments | None,
) -> Sample:
    """Read the columns that have a role or are in a design, under one mask."""
    for role in roles.values():
        role.check_form()
        table.require(role.names)
    terms = {key: Terms.parse(given, table) for key, given in covariates.items()}
    sources = [name for parsed in terms.values() for name in parsed.columns]
    check_one_role_each(
        roles,
        [name for key in ("x", DESCRIBED) if key in terms for name in terms[key].columns],
        sampling,
    )
    if instruments is not None:
        table.require(instruments.formula_columns)
        in_formulas = Role("instrument", list(dict.fromkeys(instruments.formula_columns)))
        check_one_role_each({**roles, "z": in_formulas}, [], Sampling())
        sources += instruments.formula_columns
    roles, coded = dict(roles), list[Instruments]()
    designs: dict[str, Design] = {}
    binary: dict[str, bool] = {}
    fold_labels: list[Any] = []

    def learn(examples: Batch, scope: Scope) -> Encoder:
        if instruments is not None and instruments.learn(examples, scope):
            roles.pop("z", None)
            coded.append(instruments)
        for key, role in roles.items():
            if role.kind == "folds":
                fold_labels[:] = role.fold_labels(examples)
            else:
                binary[key] = role.check_values(examples)
        quantities = [name for r in roles.values() if r.kind == "number" for name in r.names]
        quantities += [name for parsed in terms.values() for name in parsed.plain_columns]
        warn_of_codes(table, examples, quantities)
        for key, parsed in terms.items():
            designs[key] = parsed.learn(examples, scope, describing=key == DESCRIBED)
        return encode

    def encode(batch: Batch) -> dict[Any, np.ndarray]:
        columns: dict[Any, np.ndarray] = {}
        for key, design in designs.items():
            is_repeat = key not in ("x", DESCRIBED) and covariates[key] is covariates["x"]
            columns[key] = columns["x"] if is_repeat else design.matrix(batch)
        for key, role in roles.items():
            columns[key] = aligned_copy(role.encode(batch, fold_labels))
        return columns | (coded[0].encode(batch) if coded else {})

    names = [name for role in roles.values() for name in role.names]
    formulas = [parsed.formula for parsed in terms.values() if parsed.formula]
    formulas += instruments.formulas if instruments else []
    may_lack = [key for key in roles if missing == "keep" and key not in ("z", "r", "fold")]
    needed = [*sources, *(n for key in roles if key not in may_lack for n in roles[key].names)]
    kept = [name for name in names if name not in needed and name not in sampling.names]
    otherwise = "drop" if missing == "keep" else missing
    dataset = load(table, names + sources, sampling, learn, otherwise, formulas, kept=kept)
    gaps = frozenset(key for key in may_lack if _has_gaps(dataset, key, roles[key]))
    if not table.in_memory:  # the examples need not show every value of a column with gaps
        binary = {key: known for key, known in binary.items() if key not in may_lack}
    if len(designs["x"].names) + 1 >= dataset.rows.n:
        raise InputError(
            f"The covariates make {len(designs['x'].names)} columns for only {dataset.rows.n:.0f} "
            "rows. Use fewer covariates."
        )
    categories = Categories()
    if coded:
        categories = Categories(coded[0].code_keys, coded[0].names, coded[0].dummies)
    named = dict(roles)  # a copy, since `encode` goes on reading the roles as they are
    if coded and not categories.codes:
        named["z"] = Role("instrument", coded[0].names)
    return Sample(dataset, named, designs, centre, binary, fold_labels, categories, gaps=gaps)


def _has_gaps(dataset: Dataset, key: str, role: Role) -> bool:
    def faults(chunk: Chunk) -> np.ndarray:
        return np.array([np.isnan(chunk.columns[key]).any(), np.isinf(chunk.columns[key]).any()])

    has_gaps, is_infinite = dataset.reduce(faults, np.logical_or)
    if is_infinite:
        raise InputError(f"The {role.title} {listing(role.names)} has infinite values.")
    return bool(has_gaps)


def with_design(
    sample: Sample, key: str, covariates: Covariates, describe: bool, missing: str
) -> Sample:
    """The sample with one more design, from any columns of its table."""
    table = sample.dataset.table
    terms = Terms.parse(covariates, table)
    check_choice("missing", missing, ["raise", "drop"])
    if missing == "drop" and (whole := complete_in(sample.dataset, terms.columns)) is not None:
        return with_design(sample.on(whole), key, covariates, describe, "raise")
    batch = sample.dataset.batch(terms.columns, "Reading more columns")
    warn_of_codes(table, batch, terms.plain_columns)
    design = terms.learn(batch, "memory", describe)
    dataset = sample.dataset.with_columns(lambda _: {key: design.matrix(batch)})
    return replace(sample, dataset=dataset, designs={**sample.designs, key: design})
