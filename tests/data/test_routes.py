"""A table is the same table by every route: any frame, any writer, any layout of folders."""

import datetime
import decimal
import json
import warnings
import zipfile
from pathlib import Path

import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

import mest
from mest import equations as eq
from mest import iv
from mest.cli import arguments, design
from tests.support import ROLES, close, numpy_iv, same, trial

F = trial().reset_index(drop=True)


def run(data, covariates=None, **options):
    return iv.tsls(data, **ROLES, covariates=covariates, **options)


def check(result, *expected):
    close([result.estimate, result.se], numpy_iv(*expected), 1e-8)


def awkward_table(random, n=500):
    """Arrow's form of a table with every kind of column that is easily changed on the way."""
    frame = trial(n, int(random.integers(100)))
    holes = lambda: random.random(n) < 0.02  # noqa: E731
    days = random.integers(18_000, 19_000, n).astype("datetime64[D]")
    until = np.where(random.random(n) < 0.3, np.datetime64("9999-12-31"), days + 400)
    first = random.choice(np.array([10**17, 2**63 + 5], np.uint64))
    ids = first + np.uint64(3) * frame.g.to_numpy(np.uint64)
    return pa.table(
        {
            **{name: frame[name].to_numpy() for name in ("y", "d", "z", "running")},
            "income": pa.array(frame.income.to_numpy(), mask=holes()),
            "year": pa.array(2015 + frame.g.to_numpy() % 4, mask=holes()),
            "dose": random.choice([0.5, 1.0, 2.5], n),
            "the site": pa.array(random.choice(["a/b", "c d", "e=f"], n), mask=holes()),
            "flag": pa.array(random.random(n) < 0.4, mask=holes()),
            "zip": random.choice(["01234", "00501", "90210"], n),
            "day": pa.array(days),
            "until": pa.array(until.astype("datetime64[us]")),
            "id": pa.array(ids.astype(np.int64 if first < 2**63 else np.uint64), mask=holes()),
        }
    )


def by_pandas(table, folder, keys):
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    frame = table.to_pandas(types_mapper=nullable.get)
    frame.to_parquet(folder if keys else folder / "a.parquet", partition_cols=keys or None)


def by_polars(table, folder, keys):
    pl.from_arrow(table).write_parquet(
        folder if keys else folder / "a.parquet", partition_by=keys or None
    )


def by_duckdb(table, folder, keys):
    quoted = ", ".join(f'"{key}"' for key in keys)
    rows = duckdb.connect().from_arrow(table)
    layout = f", PARTITION_BY ({quoted}), OVERWRITE_OR_IGNORE" if keys else ""
    rows.query(
        "t", f"COPY t TO '{folder if keys else folder / 'a.parquet'}' (FORMAT parquet{layout})"
    )


def as_spark_does(table, folder, keys):
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    for number, part in enumerate([table[:100], table[100:]]):
        for values, rows in pl.from_arrow(part).group_by(keys) if keys else [((), part)]:
            texts = ["__HIVE_DEFAULT_PARTITION__" if v is None else str(v) for v in values]
            escaped = [text.replace("/", "%2F").replace("=", "%3D") for text in texts]
            where = Path(folder, *map("{}={}".format, keys, escaped))
            where.mkdir(parents=True, exist_ok=True)
            rows = rows.drop(keys).to_arrow() if keys else rows
            pq.write_table(rows, where / f"part-{number}.snappy.parquet", **options)
            (where / f".part-{number}.snappy.parquet.crc").write_bytes(b"crc")
    (folder / "_SUCCESS").touch()
    (folder / "_temporary").mkdir()
    pq.write_table(table, folder / "_temporary" / "part-9.parquet")


TERMS = [
    "income",
    "year",
    "C(year)",
    "dose",
    "C(dose)",
    "`the site`",
    "flag",
    "zip",
    "day",
    "until",
    "I(~flag & (running > 0))",
    "I(until > '2100-01-01')",
    "np.minimum(until, 19300)",
    "C(day.dt.quarter)",
    "I(income > income.median())",
    "I((running - running.mean()) ** 2)",
    "bs(running, df=4)",
    "scale(income):flag",
    "C(np.where(year == 2016, np.nan, year))",
    "I(year.astype(str) == '2017')",
    "C(id % 2)",
    "I(running.rank())",
]


@pytest.mark.parametrize("seed", range(24))
def test_one_table_through_every_writer_and_layout(seed, tmp_path):
    random = np.random.default_rng(seed)
    table = awkward_table(random)
    write = [by_pandas, by_polars, by_duckdb, as_spark_does][seed % 4]
    choices = ["year", "dose", "the site", "flag", "zip", "z"]
    keys = random.choice(choices, random.integers(3), replace=False).tolist()
    write(table, tmp_path, keys)
    source = random.choice([f"{tmp_path}", f"{tmp_path}/*", f"{tmp_path}/**/*.parquet"])
    files = mest.scan(str(source), batch_rows=int(random.integers(30, 300)))
    routes = {"arrow": table, "polars": pl.from_arrow(table), "scan": files}
    if len(written := list(tmp_path.iterdir())) == 1:
        routes["read_table"] = mest.read_table(written[0])
    frame = table.to_pandas(types_mapper=pd.ArrowDtype)

    def outcome(data, formula):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Dropped|Left out", mest.MestWarning)
            try:
                result = run(data, formula, cluster="id")
            except mest.MestError as error:
                return type(error), str(error)
        return result.estimate, result.se, result.n

    plain = [f"`{key}`" for key in keys if key != "z"]
    formulas = [" + ".join(random.choice(TERMS, 2, replace=False)) for _ in range(3)]
    for formula in [" + ".join(["running", *plain]), *formulas]:
        expected = outcome(frame, formula)
        for name, data in routes.items():
            found = outcome(data, formula)
            if name == "scan" and "rank" in formula:
                assert "depends on the other rows" in found[1]
            elif isinstance(expected[0], type):
                assert found[0] is expected[0] is mest.IdentificationError, (name, formula, found)
            else:
                np.testing.assert_allclose(found, expected, 1e-8, err_msg=f"{name}: {formula}")
    used = frame.dropna(subset=["id", "income"])
    expected = numpy_iv(used, used.income, used.id.astype(str))
    close(outcome(files, "income"), [*expected, len(used)], 1e-8)


def test_a_delta_table_gives_its_present_rows(tmp_path):
    deltalake.write_deltalake(tmp_path, F[:400], partition_by=["region"])
    deltalake.write_deltalake(tmp_path, F[400:], mode="append")
    table = deltalake.DeltaTable(tmp_path)
    table.delete("year < 2005")
    table.optimize.compact()
    kept = F[F.year >= 2005]
    for source in tmp_path, f"{tmp_path}/**/*.parquet":
        check(run(mest.scan(source), "region"), kept, pd.get_dummies(kept.region).iloc[:, 1:])
    assert mest.scan(tmp_path / "region=west").size == (kept.region == "west").sum()
    (tmp_path / "_delta_log" / f"{0:020}.json").unlink()
    with pytest.raises(mest.InputError, match="Delta table"):
        mest.scan(tmp_path)


def test_a_delta_tables_text_key_stays_text(tmp_path):
    deltalake.write_deltalake(tmp_path, F.assign(key=(F.g % 3).astype(str)), partition_by=["key"])
    check(run(mest.scan(tmp_path), "key"), F, pd.get_dummies(F.g % 3).iloc[:, 1:])


def test_lengths_of_time_and_long_identifiers_in_text(tmp_path):
    frame = F.assign(stay=pd.to_timedelta(F.year - 2005, "D"), id=2**62 + F.g)
    frame.to_csv(tmp_path / "a.csv", index=False)
    check(run(mest.read_table(tmp_path / "a.csv"), "stay", cluster="id"), F, F.year, F.g)


@pytest.mark.parametrize(
    "mark, name", [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.properties", "Hudi")]
)
def test_a_table_with_a_log_that_is_not_read_is_refused(tmp_path, mark, name):
    for path in tmp_path / mark, tmp_path / "data" / "a.parquet":
        path.parent.mkdir()
    (tmp_path / mark).write_text(json.dumps({}))
    F.to_parquet(tmp_path / "data" / "a.parquet")
    for source in tmp_path, tmp_path / "data":
        with pytest.raises(mest.InputError, match=name):
            mest.scan(source)


def test_a_linked_folder_and_a_list_of_partitions(tmp_path):
    F.to_parquet(tmp_path / "t", partition_cols=["year"])
    (tmp_path / "t" / "year=2003").rename(tmp_path / "archive")
    (tmp_path / "t" / "year=2003").symlink_to(tmp_path / "archive")
    for source in tmp_path / "t", sorted((tmp_path / "t").iterdir()):
        check(run(mest.scan(source), ["year"]), F, F.year)


@pytest.mark.parametrize("kind", ["category", str])
def test_a_partition_that_pandas_wrote_from_labels_stays_labels(tmp_path, kind):
    F.assign(site=(F.g % 3).astype(kind)).to_parquet(tmp_path, partition_cols=["site"])
    check(run(mest.scan(tmp_path), ["site"]), F, pd.get_dummies(F.g % 3).iloc[:, 1:])


BANDS = ["low", "mid", "high", "top"]


def write_bands(folder, lists):
    """Files of an ordered category that each list only some levels, and all their rows."""
    frame = F.assign(band=np.array(BANDS)[F.g % 4])
    parts = [frame[k :: len(lists)] for k in range(len(lists))]
    parts = [part[part.band.isin(own.split())] for part, own in zip(parts, lists, strict=True)]
    for number, (part, own) in enumerate(zip(parts, lists, strict=True)):
        ordered = pd.CategoricalDtype(own.split(), ordered=True)
        part.astype({"band": ordered}).to_parquet(folder / f"{number}.parquet")
    return pd.concat(parts)


@pytest.mark.parametrize(
    "lists", [["low high top", "low mid high top"], ["high top", "mid high", "low mid"]]
)
def test_an_ordered_category_has_the_order_that_its_files_agree_on(lists, tmp_path):
    rows = write_bands(tmp_path, lists)
    check(run(mest.scan(tmp_path), "I(band >= 'high')"), rows, rows.band.isin(BANDS[2:]))
    command = ["analyze", str(tmp_path), *(f"--{k}={v}" for k, v in ROLES.items()), "--in-memory"]
    frame, _ = design.read(arguments.make_parser().parse_args(command))
    assert frame.band.cat.ordered and list(frame.band.cat.categories) == BANDS


@pytest.mark.parametrize("lists", [["low high top", "low mid top"], ["low high", "high low"]])
def test_without_one_order_it_cannot_be_compared(lists, tmp_path):
    rows = write_bands(tmp_path, lists)
    with pytest.raises(mest.InputError, match="do not fix one order.*isin"):
        run(mest.scan(tmp_path), "I(band >= 'high')")
    check(run(mest.scan(tmp_path), "I(band.isin(['low']))"), rows, rows.band == "low")


def test_a_category_of_numbers_warns_when_parquet_has_made_it_a_quantity(tmp_path):
    frame = F.assign(site=(F.g % 3).astype("category"), sex=(F.g % 2).astype("category"))
    frame.to_parquet(tmp_path / "a.parquet")
    for data in mest.scan(tmp_path), mest.read_table(tmp_path / "a.parquet"):
        with pytest.warns(mest.MestWarning, match=r"^'site' was saved as a category.*C\(site\)"):
            run(data, ["site", "sex"])
        check(run(data, "C(site)"), F, pd.get_dummies(F.g % 3).iloc[:, 1:])
        check(run(data, "I(site) + sex"), F, np.column_stack([F.g % 3, F.g % 2]))


@pytest.mark.parametrize("codes, levels", [("250.1 250.10 401.9", 3), ("2 2.0 2.5", 2)])
def test_folders_with_different_codes_stay_apart(codes, levels, tmp_path):
    for number, code in enumerate(codes.split()):
        (tmp_path / f"code={code}").mkdir()
        F[F.g % 3 == number].to_parquet(tmp_path / f"code={code}" / "a.parquet")
    dummies = pd.get_dummies(F.g % 3).iloc[:, -(levels - 1) :]
    check(run(mest.scan(tmp_path), ["code"]), F, dummies)


def test_times_are_read_in_one_zone_and_never_beside_those_with_none(tmp_path):
    frame = F.assign(at=pd.to_datetime(F.g, unit="h", utc=True))

    def write(zone):
        frame[:400].to_parquet(tmp_path / "a.parquet")
        frame[400:].assign(at=frame["at"].dt.tz_convert(zone)).to_parquet(tmp_path / "b.parquet")
        return mest.scan(tmp_path, batch_rows=300)

    check(run(write("America/New_York"), "I(at.dt.hour)"), F, F.g % 24)
    with pytest.raises(mest.InputError, match=r"b\.parquet', but holds dates with a time zone"):
        run(write(None), ["at"])
    naive_first = mest.scan([tmp_path / "b.parquet", tmp_path / "a.parquet"])
    zones = [str(batch.stored("at").dt.tz) for batch in naive_first.batches(["at"])]
    assert zones == ["None", "UTC"]


LONG = [None, *(10**17 + int(g) for g in F.g[1:])]


@pytest.mark.parametrize(
    "ids",
    [
        LONG,
        [np.nan, *LONG[1:]],
        np.ma.masked_equal([0, *LONG[1:]], 0),
        pl.Series(LONG, dtype=pl.Int128),
        pa.array([v and decimal.Decimal(v) for v in LONG], pa.decimal128(38, 0)),
    ],
    ids=["None", "NaN", "masked", "Int128", "decimal"],
)
def test_long_identifiers_stay_apart(ids):
    for data, cluster in (dict(F[["y", "d", "z"]]) | {"id": ids}, "id"), (F, ids):
        with pytest.warns(mest.MestWarning, match="Dropped 1 rows"):
            check(run(data, cluster=cluster), F[1:], None, F.g[1:])


def test_files_whose_identifiers_differ_in_type(tmp_path):
    frame = F.assign(id=10**17 + F.g)
    frame[:300].to_parquet(tmp_path / "a.parquet")
    frame[300:].astype({"id": "uint64"}).to_parquet(tmp_path / "b.parquet")
    check(run(mest.scan(tmp_path), cluster="id"), F, None, F.g)
    with pytest.warns(mest.MestWarning, match="'id' has integers too long"):
        mest.fit(lambda mean, row: row["y"] + row["id"] % 2 - mean, frame, 0.0)


def stata(frame, path):
    pyreadstat.write_dta(frame, str(path))


def spss(frame, path):
    pyreadstat.write_sav(frame, str(path), compress=path.suffix == ".zsav")


def zipped(frame, path):
    stata(frame, path.with_suffix(".dta"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.write(path.with_suffix(".dta"), "export/visits.dta")
        archive.writestr("__MACOSX/export/._visits.dta", "")


WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.csv.zip": lambda frame, path: frame.to_csv(path, index=False),
    "a.csv.bz2": lambda frame, path: frame.to_csv(path, index=False),
    "a.csv.xz": lambda frame, path: frame.to_csv(path, index=False),
    "a.parquet": lambda frame, path: frame.to_parquet(path),
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "a.sav": spss,
    "a.zsav": spss,
    "a.zip": zipped,
}


@pytest.mark.parametrize("name", WRITERS)
def test_open_ended_dates_and_times_of_day_are_numbers(name, tmp_path):
    days = np.where(F.running > 0.5, 2_932_896, 18_000 + F.g)  # 9999-12-31 is day 2,932,896
    frame = F[["y", "d", "z"]].assign(
        until=[datetime.date(1970, 1, 1) + datetime.timedelta(int(day)) for day in days],
        hour=[datetime.time(year - 2000, 30) for year in F.year],
    )
    WRITERS[name](frame, tmp_path / name)
    routes = [frame, mest.read_table(tmp_path / name)]
    for data in [*routes, mest.scan(tmp_path)] if "parquet" in name else routes:
        check(run(data, ["until", "hour"]), F, np.column_stack([days, F.year]))


def test_an_archive_of_several_files_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
        archive.writestr("b.csv", "x\n2\n")
    with pytest.raises(mest.InputError, match="2 files.*'a.csv', 'b.csv'"):
        mest.read_table(tmp_path / "a.zip")


def test_a_labelled_code_warns_wherever_it_is_a_quantity(tmp_path):
    frame = F[["y", "d", "z"]].assign(site=F.g % 3)
    labels = {"site": dict(enumerate("abc")), "z": {0: "no", 1: "yes", 9: "refused"}}
    pyreadstat.write_sav(frame, str(tmp_path / "a.sav"), variable_value_labels=labels)
    data = mest.read_table(tmp_path / "a.sav")
    for use in [
        lambda: run(data, "site"),
        lambda: iv.tsls(data, **ROLES | {"instrument": ["z", "site"]}),
        lambda: iv.profile(data, treatment="d", instrument="z", describe=["site"]),
        lambda: mest.fit(eq.glm("y", ["site"]), data),
    ]:
        with pytest.warns(mest.MestWarning, match=r"^'site' has value labels.*C\(site\)"):
            use()
    check(run(data, "C(site)"), F, pd.get_dummies(frame.site).iloc[:, 1:])
    check(run(data, "I(site == 1)"), F, frame.site == 1)


@pytest.mark.parametrize("kind", ["pandas", "polars", "dict"])
def test_a_later_edit_does_not_reach_a_result(kind):
    columns = {name: F[name].to_numpy(float, copy=True) for name in ("y", "above", "running", "w")}
    data = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "dict": dict}[kind](columns)
    design = {"outcome": "y", "treatment": "above", "running": "running", "cutoff": 0.0}
    result = iv.fuzzy_rd(data, **design, bandwidth=0.9)
    if kind == "polars":
        data.replace_column(3, data["w"].sort())
    elif kind == "pandas":
        data.loc[data.running > 0, "w"] = 9.0
    else:
        data["w"].sort()
    same(result.continuity(["w"]), iv.fuzzy_rd(F, **design, bandwidth=0.9).continuity(["w"]))
