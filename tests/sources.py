"""One frame as each kind of source that `mest.scan` takes through Arrow."""

import gzip

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds

from tests.support import STORED


def as_arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def dataset(frame, folder):
    ds.write_dataset(
        as_arrow(frame),
        folder / "parts",
        format="ipc",
        max_rows_per_file=350,
        max_rows_per_group=90,
    )
    return ds.dataset(folder / "parts", format="ipc")


def shuffling_query(frame, folder):
    """Each time that it runs, its rows come in another order."""
    return duckdb.connect().from_arrow(as_arrow(frame)).order("random()")


def trial_as_sas(folder):
    """`tests.support.trial(900)`, as written by ReadStat 1.1.8's command line."""
    content = gzip.decompress((STORED / "trial.sas7bdat.gz").read_bytes())
    (path := folder / "trial.sas7bdat").write_bytes(content)
    return path


SOURCES = {
    "dataset": dataset,
    "duckdb": shuffling_query,
    "polars": lambda frame, folder: pl.from_pandas(frame).lazy(),
    "stream": lambda frame, folder: as_arrow(frame).to_reader(333),
}
