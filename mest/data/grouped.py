"""`grouped`: one row for each subject or cluster."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Data, Name
from mest.data.columns import absent, is_numeric
from mest.data.dataset import cannot_stream
from mest.data.table import as_table
from mest.errors import InputError

_MOST_BYTES = 2**32  # of the padded arrays; a fit then makes a copy of those that it reads


def grouped(
    data: Data, by: Name, *, columns: Sequence[Name] | None = None
) -> dict[Any, np.ndarray]:
    """The data with one row for each group, for a psi of a whole subject or cluster.

    Each column becomes an array of groups by the longest group's length, with a group's rows in
    their given order. `"present"` is true in a group's own rows. The padding repeats its last
    row, so psi is defined there, **and must mask it**. `by` holds each group's label.

    Args:
        data: A pandas or polars frame, or a dict of arrays.
        by: The column that names the groups.
        columns: The columns to keep. By default, all.

    Examples:
        >>> visits = {"patient": [1, 1, 2], "cost": [30.0, 10.0, 25.0]}
        >>> patients = mest.grouped(visits, "patient")
    """
    table = as_table(data)
    if not table.in_memory:
        raise cannot_stream("mest.grouped")
    listed = [columns] if isinstance(columns, str) else columns
    names = [name for name in (table.names if listed is None else listed) if name != by]
    table.require([by, *names])
    if "present" in (by, *names):
        raise InputError("The name 'present' is kept for the mask; rename that column.")
    batch = next(table.batches([by, *names]))
    if not len(batch) or absent(batch[by]) is not None:
        raise InputError(f"Column {by!r} must give every row a group, and there must be some rows.")
    codes, labels = pd.Index(batch.stored(by), tupleize_cols=False).factorize(sort=True)
    sizes = np.bincount(codes)
    values = {name: batch[name] for name in names}
    width = sum(column[:1].size if is_numeric(column) else 1 for column in values.values())
    if (size := 8 * (width + 1) * len(sizes) * int(sizes.max())) > _MOST_BYTES:
        raise InputError(
            f"Padding {len(sizes):,} groups to the longest, {labels[sizes.argmax()]!r} with "
            f"{sizes.max():,} rows, would take {size / 1e9:,.1f} GB, and mest allows "
            f"{_MOST_BYTES / 1e9:.1f}. Keep fewer with columns=. If psi is a sum over a group's "
            f"rows, write it for one row, and fit it with cluster={by!r}."
        )
    within = np.arange(sizes.max())
    places = (sizes.cumsum() - sizes)[:, None] + np.minimum(within, sizes[:, None] - 1)
    rows = np.argsort(codes, kind="stable")[places]
    padded = {name: np.asarray(column)[rows] for name, column in values.items()}
    return {by: labels.to_numpy(), **padded, "present": within < sizes[:, None]}
