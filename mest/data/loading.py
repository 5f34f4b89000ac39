"""From a table to the engine's rows, whether it is in memory or in files."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from mest.aliases import Name
from mest.data.dataset import Dataset
from mest.data.files.scanned import Scan
from mest.data.files.stream import StreamRows, read_ahead
from mest.data.first_pass import SAMPLE_ROWS, FirstPass, examples_from, merge_labels
from mest.data.formula.factor import Scope
from mest.data.formula.formula import Formula
from mest.data.grouping import Grouping
from mest.data.level_counts import ready_for_passes
from mest.data.sampling import Sampling
from mest.data.table import Batch, Table
from mest.data.twins import warn_of_twins, warn_of_twins_in_each
from mest.engine import devices
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.errors import InputError, MestError, warn

Encoder = Callable[[Batch], dict[Any, np.ndarray]]

_HANDLES_MISSING = re.compile(r"\b(fillna|isna|isnull|notna|notnull|isnan|nan_to_num)\(")


@dataclass(frozen=True)
class RowFilter:
    """Decides which rows are used: those with weight, and no missing value in a column or term."""

    names: Sequence[Name]
    sampling: Sampling
    formulas: Sequence[Formula] = ()
    mend: Callable[[Batch], Batch] = lambda batch: batch  # what is done first to each batch read

    def __call__(self, batch: Batch) -> tuple[np.ndarray, int, Counter[Any]]:
        """The mask, the number of rows dropped as missing, and that number by column or term."""
        keep, dropped, gaps = self.sampling.usable(batch, self.names)
        if not self.formulas or not keep.any():
            return keep, dropped, gaps
        complete = np.flatnonzero(keep)
        for formula in self.formulas:
            for term, mask in formula.missing(batch.take(complete)).items():
                gaps[term] = int(mask.sum())
                keep[complete[mask]] = False
        return keep, dropped + len(complete) - int(keep.sum()), gaps


def load(
    table: Table,
    names: Sequence[Name],
    sampling: Sampling,
    learn: Callable[[Batch, Scope], Encoder],
    missing: str,
    formulas: Sequence[Formula] = (),
    with_levels: bool = True,
    *,
    kept: Sequence[Name] = (),
    fill: Callable[[Batch, Sequence[Name], Sequence[Name]], Batch] | None = None,
) -> Dataset:
    """Mask the rows, let `learn` see examples of every level and extreme, and encode.

    Columns that are `kept` may have missing values. `fill` may mend those of the others.
    """
    names = list(dict.fromkeys(names))
    table.require(names)
    read = list(dict.fromkeys([*names, *sampling.names]))
    names = [name for name in names if name not in kept]
    usable = RowFilter(names, sampling, [f for f in formulas if f.can_be_missing])
    if fill is not None:
        optional = [name for name in names if name not in sampling.names]
        usable = replace(usable, mend=lambda batch: fill(batch, optional, read))
    if isinstance(table, Scan):
        dataset = _stream(table, read, usable, learn, missing, with_levels)
    else:
        batch = usable.mend(next(table.batches(read)))
        if usable.formulas and (complete := sampling.usable(batch, names)[0]).any():
            for formula in usable.formulas:
                formula.learn_missing(batch.take(np.flatnonzero(complete)), "memory")
        keep, dropped, gaps = usable(batch)
        positions = np.flatnonzero(keep)
        batch = batch if keep.all() else batch.take(positions)
        weight, count = sampling.weights_of(batch)
        _report_rows(count.sum(), dropped, gaps, missing)
        ways = [way.factorize() for way in sampling.labels_of(batch)]
        codes, labels = (tuple(way[part] for way in ways) for part in (0, 1))
        found = dict(Grouping.found_in(batch, columns) for columns in sampling.absorbed)
        columns = learn(batch, "memory")(batch) | {g.factor.key: own for g, own in found.items()}
        rows = MemoryRows(Chunk(columns, weight, count, codes))
        dataset = Dataset(
            rows, sampling, dropped, table, positions, tuple(found), cluster_labels=labels
        )
    if dataset.dropped:
        _warn_of_filling(formulas)
    for grouping in dataset.groupings:
        warn_of_twins_in_each(grouping.columns, grouping.labels)
    for name, clusters in zip(sampling.clusters, dataset.cluster_labels, strict=False):
        warn_of_twins(name, clusters)
    dataset = ready_for_passes(dataset)
    require_clusters(dataset)
    return dataset


def complete_in(dataset: Dataset, names: Sequence[Name]) -> Dataset | None:
    """The rows in memory that have some more columns, with a warning; None if all have."""
    dataset.in_memory("Reading more columns")
    assert dataset.positions is not None
    batch = next(dataset.table.batches(names)).take(dataset.positions)
    keep, dropped, gaps = Sampling().usable(batch, names)
    if not dropped:
        return None
    _report_rows(dataset.chunk.count @ keep, dropped, gaps, "drop")
    return replace(dataset.take(np.flatnonzero(keep)), dropped=dataset.dropped + dropped)


def _warn_of_filling(formulas: Sequence[Formula]) -> None:
    for term in (term for formula in formulas for term in formula.factors):
        if _HANDLES_MISSING.search(term):
            warn(
                f"Rows with missing values are dropped before {term!r} is worked out, so it never "
                "sees one. To keep those rows, make that column in the data first."
            )


def _first_pass(
    scan: Scan, read: list[Name], usable: RowFilter, with_levels: bool
) -> tuple[FirstPass, list[Any], Batch]:
    """One pass: this host's first_pass, every host's counts and clusters, and the examples."""
    share, several = SAMPLE_ROWS / max(scan.count_rows(read), 1), jax.process_count() > 1
    first_pass = FirstPass(usable.names, usable.sampling, usable, share, with_levels, read)
    report: Any
    try:
        for batch in read_ahead(map(usable.mend, scan.batches(read))):
            first_pass.add(batch)
        sketch = first_pass.sketch() if several and with_levels else {}
        report = first_pass.totals, first_pass.dropped, first_pass.gaps, first_pass.labels(), sketch
    except MestError as error:  # told to the other hosts, which would otherwise wait
        report = error
    reports = devices.gather_from_hosts(report)
    if errors := [found for found in reports if isinstance(found, MestError)]:
        raise errors[0]
    *counts, sketches = zip(*reports, strict=True)
    return first_pass, counts, examples_from(list(sketches)) if several else first_pass.examples()


def _stream(
    scan: Scan,
    read: list[Name],
    usable: RowFilter,
    learn: Callable[[Batch, Scope], Encoder],
    missing: str,
    with_levels: bool,
) -> Dataset:
    sampling, several, size = usable.sampling, jax.process_count() > 1, scan.count_rows(read)
    scope: Scope = "sample of files" if several or size > SAMPLE_ROWS else "whole files"
    first_pass, counts, examples = _first_pass(
        scan, read, replace(usable, formulas=()), with_levels
    )
    if usable.formulas and len(examples):  # which rows a term drops is known only once it is learnt
        for formula in usable.formulas:
            formula.learn_missing(examples, scope)
        first_pass, counts, examples = _first_pass(scan, read, usable, with_levels)
    totals, dropped, gaps, host_labels = counts
    n, mass = np.sum(totals, axis=0)
    _report_rows(n, sum(dropped), sum(gaps, Counter()), missing)
    labels = merge_labels(list(host_labels))
    groupings = tuple(map(Grouping, sampling.absorbed, labels))
    labels, values, skipped = labels[len(groupings) :], learn(examples, scope), first_pass.skipped

    def encode(batch: Batch) -> dict[Name, np.ndarray]:
        return values(batch) | {one.factor.key: one.codes(batch) for one in groupings}

    def chunks() -> Iterator[Chunk]:
        for batch in map(usable.mend, scan.batches(read)):
            if skipped:
                batch = batch.take(np.flatnonzero(usable(batch)[0]))
            if len(batch):
                ways = zip(labels, sampling.labels_of(batch), strict=True)
                codes = tuple(known.get_indexer(way) for known, way in ways)
                yield Chunk(encode(batch), *sampling.weights_of(batch), codes)

    sample = first_pass.sample()
    subsample = MemoryRows(Chunk(encode(sample), *sampling.weights_of(sample)), several, size)
    rows = StreamRows(chunks, subsample, n, mass, tuple(map(len, labels)))
    dataset = Dataset(
        rows, sampling, sum(dropped), scan, groupings=groupings, cluster_labels=tuple(labels)
    )
    if (held := rows.held(first_pass.rows)) is None:
        return dataset
    return replace(dataset, rows=held, positions=np.arange(len(held.chunk)))


def _report_rows(n: float, dropped: int, gaps: Counter[Any], missing: str) -> None:
    where = ", ".join(f"{count:,} in {name!r}" for name, count in gaps.most_common(8))
    if dropped and missing == "keep":
        raise InputError(
            f"{dropped:,} rows have missing values ({where}). missing='keep' is for the numeric "
            "columns that psi reads, and not for clusters, weights, categories or formulas."
        )
    if dropped and missing == "raise":
        raise InputError(
            f"{dropped:,} rows have missing values ({where}). Drop or fill them first, or "
            "pass missing='drop'."
        )
    if n < 2:
        cause = f" after dropping those with missing values ({where})" if dropped else ""
        raise InputError(f"Too few rows: {n:.0f} with a positive weight{cause}.")
    if dropped:
        warn(f"Dropped {dropped:,} rows with missing values ({where}); {n:,.0f} remain.")


def require_clusters(dataset: Dataset) -> None:
    """Refuse one cluster."""
    for name, count in zip(dataset.sampling.clusters, dataset.rows.cluster_counts, strict=False):
        if count < 2:
            raise InputError(
                f"All rows used are in one cluster of {name!r}, so there is no clustered "
                "variance. Cluster on something finer, or not at all."
            )
