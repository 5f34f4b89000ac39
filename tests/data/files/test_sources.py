"""Scans of queries, streams, pyarrow datasets and SAS files. test_invariance has each estimator."""

import gc
import gzip
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import duckdb
import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyreadstat
import pytest

import mest
from mest import equations as eq
from mest.cli import main
from mest.data.categories import joined
from tests.sources import SOURCES, as_arrow, trial_as_sas
from tests.support import ROLES, STORED, close, numpy_iv, same, trial

FRAME = trial(900)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


def whole(scan):
    return joined([batch.frame(scan.names) for batch in scan.batches(scan.names)])


@pytest.fixture
def spooled(tmp_path, monkeypatch):
    """Gives the process's open files in the temporary folder, in which none may have a name."""
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))

    def open_files():
        assert not list(folder.iterdir())
        links = [link for link in Path("/proc/self/fd").iterdir() if link.exists()]
        return [link for link in links if os.readlink(link).startswith(str(folder))]

    return open_files


def test_a_query_that_samples_is_run_once():
    """Were it run for each pass, the solver would meet other rows each time."""
    rows = duckdb.connect().from_arrow(as_arrow(FRAME)).filter("random() < 0.7")
    scan = mest.scan(rows, batch_rows=100)
    seen = whole(scan)
    result = mest.iv.tsls(scan, **ROLES, covariates=["income"])
    assert result.n == len(seen) < 800
    close([result.estimate, result.se], numpy_iv(seen, seen.income), 1e-8)


def test_a_result_reads_its_own_rows_after_another_fit_has_run_the_query_again():
    scan = mest.scan(duckdb.connect().from_arrow(as_arrow(FRAME)).filter("random() < 0.7"))
    first = mest.iv.tsls(scan, **ROLES)
    mest.iv.tsls(scan, **ROLES, covariates=["income"])
    close(first.reduced_form.estimate / first.first_stage.estimate, first.estimate, 1e-9)


def test_columns_that_are_not_used_are_not_computed():
    rows = duckdb.connect().from_arrow(as_arrow(FRAME))
    failing = rows.project("*, region::integer AS broken, [1, 2] AS nested")
    lazy = pl.from_pandas(FRAME).lazy().with_columns(broken=pl.col("region").cast(pl.Int64))
    for source in failing, lazy:
        close(mest.fit(eq.mean("y"), mest.scan(source)).estimate, FRAME.y.mean(), 1e-12)
        with pytest.raises(mest.InputError, match="Cannot read the .* query .*None of its rows"):
            mest.fit(eq.mean("broken"), mest.scan(source))


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("name", ['a"; DROP TABLE t; --', "^inc.*$", "*", "a.b", "#1"])
def test_a_name_is_only_a_name(kind, name, tmp_path):
    frame = FRAME[["y", "income"]].rename(columns={"income": name}).assign(included=1.0)
    scan = mest.scan(SOURCES[kind](frame, tmp_path)) if kind != "duckdb" else None
    if scan is None:
        quoted = name.replace('"', '""')
        rows = duckdb.connect().from_arrow(as_arrow(FRAME))
        scan = mest.scan(rows.project(f'y, income AS "{quoted}"'))
    fit = mest.fit(lambda theta, row: row[name] - theta, scan, 0.0)
    close(fit.estimate, FRAME.income.mean(), 1e-12)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_the_types_of_sql():
    rows = duckdb.connect().from_arrow(as_arrow(FRAME))
    query = """y::decimal(12, 4) AS y, d = 1 AS d, z::hugeint AS z,
        region::enum('west', 'north', 'south', 'east') AS region, make_date(year, 1, 1) AS seen,
        nullif(g, 7) AS g, md5(g::text)::uuid AS site"""
    frame = FRAME.assign(
        y=FRAME.y.round(4), seen=pd.to_datetime(FRAME.year.astype(str)), site=FRAME.g
    )[FRAME.g != 7]
    options = {"covariates": ["region", "seen", "g"], "cluster": "site"}
    found = mest.iv.tsls(mest.scan(rows.project(query), batch_rows=250), **ROLES, **options)
    same(found, mest.iv.tsls(frame, **ROLES, **options))


def breaking_stream(error):
    def batches():
        yield from as_arrow(FRAME).to_batches(200)
        raise error

    return pa.RecordBatchReader.from_batches(as_arrow(FRAME).schema, batches())


@on_linux
def test_a_source_that_fails_part_way_leaves_no_file(spooled, tmp_path):
    with pytest.raises(mest.InputError, match="Cannot read the Arrow stream .*line went dead"):
        mest.scan(breaking_stream(ConnectionError("the line went dead")))
    late = "SELECT if(i < 900000, i, error('no such claim')) AS y FROM range(1000000) t(i)"
    with pytest.raises(mest.InputError, match="Cannot read the DuckDB query .*no such claim"):
        mest.fit(eq.mean("y"), mest.scan(duckdb.connect().sql(late)))
    path = trial_as_sas(tmp_path)
    path.write_bytes(path.read_bytes()[:-20_000])
    with pytest.raises(mest.InputError, match="trial.sas7bdat"):
        mest.fit(eq.mean("y"), mest.scan(path, batch_rows=100))
    assert not spooled()


@on_linux
@pytest.mark.usefixtures("small_heap")
def test_the_spool_is_private_and_goes_with_the_last_result(spooled):
    result = mest.iv.tsls(mest.scan(as_arrow(FRAME).to_reader()), **ROLES)
    (file,) = spooled()
    assert file.stat().st_mode & 0o077 == 0
    del result
    gc.collect()
    assert not spooled()


@on_linux
def test_a_full_disk_is_named(monkeypatch):
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda **_: Path("/dev/full").open("w+b"))  # noqa: SIM115
    with pytest.raises(mest.InputError, match="No space left.*TMPDIR"):
        mest.scan(as_arrow(FRAME).to_reader())


def test_what_cannot_be_scanned_is_refused(tmp_path, monkeypatch):
    reader = as_arrow(FRAME).to_reader()
    scan = mest.scan(reader)
    cases = {
        "read only once": (reader, {}),
        "a scan already": (scan, {}),
        "got a dict": ({"y": np.ones(3)}, {}),
        "got a DuckDBPyConnection": (duckdb.connect().execute("SELECT 1"), {}),
        "only to SAS": (as_arrow(FRAME), {"encoding": "utf-8"}),
        "No SAS file": (tmp_path / "none.sas7bdat", {}),
        "not a .sas7bdat": ([trial_as_sas(tmp_path), "a.parquet"], {}),
    }
    for message, (source, options) in cases.items():
        with pytest.raises(mest.InputError, match=message):
            mest.scan(source, **options)
    monkeypatch.setattr(jax, "process_count", lambda: 2)
    with pytest.raises(mest.InputError, match="Several hosts cannot share out"):
        mest.scan(pl.from_pandas(FRAME).lazy())


def test_a_dataset_with_a_filter_and_one_that_changes(tmp_path):
    FRAME.to_parquet(path := tmp_path / "rows.parquet")
    scan = mest.scan(ds.dataset(path).filter(ds.field("year") > 2010))
    close(mest.fit(eq.mean("y"), scan).estimate, FRAME.y[FRAME.year > 2010].mean(), 1e-12)
    FRAME.to_csv(path := tmp_path / "rows.csv")
    scan = mest.scan(ds.dataset(path, format="csv"))
    FRAME[:500].to_csv(path)
    with pytest.raises(mest.InputError, match="has changed"):
        mest.fit(eq.mean("y"), scan)


def test_a_sas_file_is_read_once_in_batches_of_the_columns_used(tmp_path, monkeypatch):
    read, shapes = pyreadstat.read_sas7bdat, []

    def noting(*args, **options):
        frame, about = read(*args, **options)
        shapes.extend([frame.shape] if len(frame) else [])
        return frame, about

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", noting)
    result = mest.iv.tsls(mest.scan(trial_as_sas(tmp_path), batch_rows=400), **ROLES)
    close([result.estimate, result.se], numpy_iv(FRAME), 1e-9)
    assert shapes == [(400, 3), (400, 3), (100, 3)]


def visits(folder, name="visits.sas7bdat", change=lambda content: content):
    content = gzip.decompress((STORED / "visits.sas7bdat.gz").read_bytes())
    (path := folder / name).write_bytes(change(content))
    return path


def test_sas_text_is_decoded_alike_in_every_batch(tmp_path):
    """The first row is valid UTF-8 by itself, but the second shows that the file is not."""

    def change(content):
        return content.replace(b"north", "nÃ©rt".encode("cp1252")).replace(b"south", b"s\xe9uth")

    path = visits(tmp_path, change=change)
    found = whole(mest.scan(path, batch_rows=1, encoding="cp1252"))
    assert found.site[:3].tolist() == ["nÃ©rt", "séuth", "nÃ©rt"] and found.site.isna()[3]
    close(found.age, [34, 71.5, np.nan, 58])
    with pytest.warns(mest.MestWarning, match="encoding"):
        assert whole(mest.scan(path, batch_rows=1)).site[:2].tolist() == ["nÃ©rt", "séuth"]


def test_sas_dates_are_dates(tmp_path, monkeypatch):
    read = pyreadstat.read_sas7bdat

    def with_format(*args, **options):
        frame, about = read(*args, **options)
        about.original_variable_types["until"] = "DATE9"
        return frame, about

    monkeypatch.setattr(pyreadstat, "read_sas7bdat", with_format)
    found = whole(mest.scan(visits(tmp_path), batch_rows=1)).until
    assert found.astype(str)[[0, 2]].tolist() == ["2020-01-01", "2020-12-31"]
    assert found.isna()[3]


def test_several_sas_files_from_the_command_line(tmp_path, capsys):
    (tmp_path / "again.sas7bdat").write_bytes(trial_as_sas(tmp_path).read_bytes())
    roles = ["--outcome", "y", "--treatment", "d", "--instrument", "z", "--method", "tsls"]
    assert main(["analyze", str(tmp_path / "*.sas7bdat"), *roles, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["tsls"]
    close([found["estimate"], found["se"]], numpy_iv(pd.concat([FRAME, FRAME])), 1e-9)
    visits(tmp_path)
    with pytest.raises(mest.InputError, match="visits.sas7bdat.*no column 'y'"):
        mest.fit(eq.mean("y"), mest.scan(tmp_path / "*.sas7bdat"))


PEAK = """
import sys, duckdb, mest
columns = ", ".join(f"(i % {10 * k + 10})::double AS x{k}" for k in range(10))
duckdb.sql("SET enable_progress_bar = false")
rows = duckdb.sql(f"SELECT {columns} FROM range({sys.argv[1]}) t(i)")
fit = mest.fit(lambda mean, row: sum(row[f"x{k}"] for k in range(10)) - mean, mest.scan(rows), 0.0)
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(fit.n, fit.estimate, peak.split()[1])
"""


@on_linux
def test_ten_times_the_rows_take_little_more_memory():
    """The larger table holds 400 MB, and the process with the smaller takes about as much."""
    command = [sys.executable, "-c", PEAK]
    small, large = (
        [float(word) for word in subprocess.check_output([*command, str(n)]).split()]
        for n in (500_000, 5_000_000)
    )
    close(large[:2], [5_000_000, sum(5 * k + 4.5 for k in range(10))], 1e-4)
    assert large[2] < 1.5 * small[2]


def test_an_interval_is_a_duration_however_it_comes(tmp_path):
    rows = duckdb.connect().from_arrow(as_arrow(FRAME))
    stay = "to_months(fold) + to_days(g) + to_minutes(year)"
    query = rows.project(f"y, d, z, {stay} AS stay, if(g > 0, to_days(g), NULL) AS gap")
    query.write_parquet(str(path := tmp_path / "stays.parquet"))
    expected = numpy_iv(FRAME, 30 * FRAME.fold + FRAME.g + FRAME.year / 1440)
    scans = [mest.scan(source, batch_rows=250) for source in (query, path, pa.table(query))]
    for data in *scans, pa.table(query), mest.read_table(path):
        found = mest.iv.tsls(data, **ROLES, covariates=["stay"])
        close([found.estimate, found.se], expected, 1e-9)
    for scan in scans:
        close(whole(scan).gap.dt.days, FRAME.g.where(FRAME.g > 0))


@pytest.mark.parametrize("kind", ["'infinity'::date", "'-infinity'::timestamp"])
def test_an_infinite_date_is_refused(kind):
    rows = duckdb.connect().from_arrow(as_arrow(FRAME))
    query = rows.project(f"*, if(g = 3, {kind}, make_date(year, 1, 1)) AS ended")
    with pytest.raises(mest.InputError, match="'ended' holds an infinite date"):
        mest.iv.tsls(mest.scan(query), **ROLES, covariates=["ended"])


def test_blank_text_in_a_csv_dataset_is_missing(tmp_path):
    FRAME.assign(region=FRAME.region.where(FRAME.g > 9)).to_csv(path := tmp_path / "rows.csv")
    with pytest.warns(mest.MestWarning, match="Dropped .* in 'region'"):
        found = mest.iv.tsls(
            mest.scan(ds.dataset(path, format="csv")), **ROLES, covariates=["region"]
        )
    same(found, mest.iv.tsls(FRAME[FRAME.g > 9], **ROLES, covariates=["region"]))


def test_the_widest_integers_of_polars():
    lazy = pl.from_pandas(FRAME).lazy().with_columns(pl.col("g").cast(pl.Int128))
    lazy = lazy.with_columns(huge=pl.col("g") * 10**18 * 10**6)
    close(mest.fit(eq.mean("g"), mest.scan(lazy)).estimate, FRAME.g.mean(), 1e-12)
