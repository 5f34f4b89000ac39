"""From a table to the engine's rows, whether it is in memory or in files."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from mest.data.dataset import Dataset
from mest.data.sampling import Sampling
from mest.data.scan import Scan
from mest.data.stream import StreamRows, read_ahead
from mest.data.survey import SAMPLE_ROWS, Survey, examples_from, merge_labels
from mest.data.table import Batch, Table
from mest.engine import devices
from mest.engine.rows import Chunk, MemoryRows
from mest.errors import InputError, MestError, warn

Encoder = Callable[[Batch], dict[Any, np.ndarray]]

FEW_CLUSTERS = 30


def load(
    table: Table,
    names: Sequence[Any],
    sampling: Sampling,
    learn: Callable[[Batch], Encoder],
    missing: str,
    with_levels: bool = True,
) -> Dataset:
    """Mask the rows, let `learn` see examples of every level and extreme, and encode."""
    names = list(dict.fromkeys(names))
    table.require(names)
    read = list(dict.fromkeys([*names, *sampling.names]))
    if isinstance(table, Scan):
        survey = Survey(names, sampling, SAMPLE_ROWS / max(table.size, 1), with_levels)
        dataset = _stream(table, read, survey, learn, missing)
    else:
        batch = next(table.batches(read))
        keep, dropped, gaps = sampling.usable(batch, names)
        positions = np.flatnonzero(keep)
        batch = batch if keep.all() else batch.take(positions)
        weight, count = sampling.weights_of(batch)
        _report_rows(count.sum(), dropped, gaps, missing)
        codes = tuple(way.factorize()[0] for way in sampling.labels_of(batch))
        rows = MemoryRows(Chunk(learn(batch)(batch), weight, count, codes))
        dataset = Dataset(rows, sampling, dropped, table, positions)
    check_clusters(dataset)
    return dataset


def _stream(
    scan: Scan, read: list[Any], survey: Survey, learn: Callable[[Batch], Encoder], missing: str
) -> Dataset:
    sampling, several = survey.sampling, jax.process_count() > 1
    report: Any
    try:
        for batch in read_ahead(scan.batches(read)):
            survey.add(batch)
        sketch = survey.sketch() if several and survey.with_witnesses else {}
        report = survey.totals, survey.dropped, survey.gaps, survey.labels(), sketch
    except MestError as error:  # told to the other hosts, which would otherwise wait
        report = error
    reports = devices.gather_from_hosts(report)
    if errors := [found for found in reports if isinstance(found, MestError)]:
        raise errors[0]
    totals, dropped, gaps, host_labels, sketches = zip(*reports, strict=True)
    n, mass = np.sum(totals, axis=0)
    _report_rows(n, sum(dropped), sum(gaps, Counter()), missing)
    labels = merge_labels(list(host_labels))
    encode = learn(examples_from(list(sketches)) if several else survey.examples())
    names, skipped = survey.names, survey.skipped

    def chunks() -> Iterator[Chunk]:
        for batch in scan.batches(read):
            if skipped:
                batch = batch.take(np.flatnonzero(sampling.usable(batch, names)[0]))
            if len(batch):
                ways = zip(labels, sampling.labels_of(batch), strict=True)
                codes = tuple(known.get_indexer(way) for known, way in ways)
                yield Chunk(encode(batch), *sampling.weights_of(batch), codes)

    sample = survey.sample()
    subsample = MemoryRows(Chunk(encode(sample), *sampling.weights_of(sample)), several)
    rows = StreamRows(chunks, subsample, n, mass, tuple(map(len, labels)))
    return Dataset(rows, sampling, sum(dropped), scan)


def _report_rows(n: float, dropped: int, gaps: Counter[Any], missing: str) -> None:
    where = ", ".join(f"{count:,} in {name!r}" for name, count in gaps.most_common(8))
    if dropped and missing == "raise":
        raise InputError(
            f"{dropped:,} rows have missing values ({where}). Drop or fill them first; the "
            "functions of mest.iv drop them when missing='drop'."
        )
    if n < 2:
        cause = f" after dropping those with missing values ({where})" if dropped else ""
        raise InputError(f"Too few rows: {n:.0f} with a positive weight{cause}.")
    if dropped:
        warn(f"Dropped {dropped:,} rows with missing values ({where}); {n:,.0f} remain.")


def check_clusters(dataset: Dataset, earlier: Sequence[int] = ()) -> None:
    """Refuse one cluster, and warn of few unless the `earlier` counts already did."""
    for name, count in zip(dataset.sampling.clusters, dataset.rows.cluster_counts, strict=False):
        if count < 2:
            raise InputError(
                f"All rows used are in one cluster of {name!r}, so there is no clustered "
                "variance. Cluster on something finer, or not at all."
            )
        if count < FEW_CLUSTERS <= min(earlier, default=FEW_CLUSTERS):
            warn(
                f"{name!r} has only {count} clusters, and with few clusters standard errors tend "
                "to be too small. Compare with correction='hc3' or the bootstrap."
            )
