"""A scan of a Delta table gives the rows that its log says it has."""

import datetime
import json
import shutil
import struct

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from deltalake import DeltaTable, write_deltalake

import mest
from mest.data.categories import joined
from tests.support import close

ROWS = pa.table({"id": np.arange(12), "y": np.arange(12) ** 2 / 4})
Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"


def scanned(source, **options):
    table = mest.scan(source, **options)
    frame = joined([batch.frame(table.names) for batch in table.batches(table.names)])
    assert table.size == len(frame)
    return frame.sort_values("id", kind="stable")


def values(column):
    return [None if pd.isna(value) else value for value in column]


def commit_path(folder, version):
    return folder / "_delta_log" / f"{version:020}.json"


def actions(folder, version, kind):
    lines = map(json.loads, commit_path(folder, version).read_bytes().splitlines())
    return [line[kind] for line in lines if kind in line]


def commit(folder, version, *lines):
    commit_path(folder, version).write_text("\n".join(map(json.dumps, lines)))


@pytest.mark.parametrize(
    "levels",
    [
        ["NULL", "1", "4"],
        ["a b/%41", "é=#?", None],
        ["2020-01-01", "2020-01-02", "2020-01-03"],
        [0, 7, None],
        [0.5, 2.0, -1.0],
        [True, False, None],
        [pd.Timestamp(2020, 1, day, 3, tz="UTC") for day in (1, 2, 3)],
    ],
    ids=str,
)
def test_a_partition_has_the_logs_values_in_the_latest_type(tmp_path, levels):
    for version in ["old"] * 12, levels * 4:
        table = ROWS.append_column("k", pa.array(version))
        write_deltalake(
            tmp_path, table, partition_by=["k"], mode="overwrite", schema_mode="overwrite"
        )
    assert values(scanned(tmp_path).k) == levels * 4


def test_an_empty_partition_value_is_missing(tmp_path):
    """As Delta's protocol says."""
    write_deltalake(tmp_path, ROWS.append_column("k", [["", "a"] * 6]), partition_by=["k"])
    assert values(scanned(tmp_path).k) == [None, "a"] * 6


@pytest.mark.parametrize("new", [1.5, 7, "wait\x85\u2028", True, datetime.datetime(2020, 1, 1)])
def test_rows_from_before_a_column_was_added_lack_it(tmp_path, new):
    write_deltalake(tmp_path, ROWS[:5])
    later = ROWS[5:].append_column("new", [[new] * 7])
    write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    assert values(scanned(tmp_path).new) == [None] * 5 + [new] * 7


def test_a_log_trimmed_to_a_checkpoint(tmp_path):
    for start in 0, 4, 8:
        write_deltalake(tmp_path, ROWS[start : start + 4], mode="append")
    DeltaTable(tmp_path).delete("id < 2")
    DeltaTable(tmp_path).create_checkpoint()
    for version in range(3):
        commit_path(tmp_path, version).unlink()
    assert scanned(tmp_path).id.tolist() == list(range(2, 12))


@pytest.mark.parametrize("lost", [0, 1])
def test_a_log_that_lacks_a_commit_is_refused(tmp_path, lost):
    for start in 0, 4, 8:
        write_deltalake(tmp_path, ROWS[start : start + 4], mode="append")
    commit_path(tmp_path, lost).unlink()
    with pytest.raises(mest.InputError, match="present rows of the Delta table"):
        mest.scan(tmp_path)


def test_a_lost_file_and_an_unknown_feature_are_refused(tmp_path):
    write_deltalake(tmp_path, ROWS)
    needs = {"readerFeatures": ["shuffledRows"], "writerFeatures": ["shuffledRows"]}
    commit(tmp_path, 1, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **needs}})
    with pytest.raises(mest.InputError, match="Delta table.*shuffledRows"):
        mest.scan(tmp_path)
    commit_path(tmp_path, 1).unlink()
    next(tmp_path.glob("*.parquet")).unlink()
    with pytest.raises(mest.InputError, match="lacks its file"):
        mest.scan(tmp_path)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_columns_that_swapped_their_names(tmp_path, mode):
    table = ROWS.append_column("w", [-np.arange(12.0)]).append_column("k", [[3, 5] * 6])
    mapped = {"delta.columnMapping.mode": mode}
    write_deltalake(tmp_path, table, partition_by=["k"], configuration=mapped)
    (about,) = actions(tmp_path, 0, "metaData")
    schema = json.loads(about["schemaString"])
    for field in schema["fields"]:
        field["name"] = {"y": "w", "w": "y"}.get(field["name"], field["name"])
    commit(tmp_path, 1, {"metaData": about | {"schemaString": json.dumps(schema)}})
    frame = scanned(tmp_path)
    close(frame[["y", "w", "k"]], table.select(["w", "y", "k"]).to_pandas())


def deletion_vector(rows):
    """The protocol's inline form: a Roaring bitmap of one array, in Z85."""
    content = struct.pack("<IQIIIHHI", 1681511377, 1, 0, 12346, 1, 0, len(rows) - 1, 16)
    content += struct.pack(f"<{len(rows)}H", *rows)
    words = np.frombuffer(content + bytes(-len(content) % 4), ">u4").tolist()
    text = "".join(Z85[word // 85**power % 85] for word in words for power in (4, 3, 2, 1, 0))
    sizes = {"sizeInBytes": len(content), "cardinality": len(rows)}
    return {"storageType": "i", "pathOrInlineDv": text, **sizes}


@pytest.mark.parametrize("batch_rows", [2, 5, 100])
def test_rows_in_a_deletion_vector_are_gone(tmp_path, batch_rows):
    table, folder = ROWS.append_column("k", [["a b%"] * 12]), tmp_path / "a table"
    allowed = {"delta.enableDeletionVectors": "true"}
    write_deltalake(folder, table, partition_by=["k"], configuration=allowed)
    (added,) = actions(folder, 0, "add")
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    marked = added | {"deletionVector": deletion_vector([2, 3, 7])}
    commit(folder, 1, {"remove": removed}, {"add": marked})
    kept = [0, 1, 4, 5, 6, 8, 9, 10, 11]
    assert sorted(pa.table(DeltaTable(folder).scan())["id"].to_pylist()) == kept
    for source in folder, DeltaTable(folder).file_uris():
        assert scanned(source, batch_rows=batch_rows).id.tolist() == kept
    found = mest.scan(folder, batch_rows=batch_rows)
    assert sum(map(len, found.batches([]))) == sum(map(len, found.batches(["k"]))) == 9
    close(mest.fit(mest.equations.mean("y"), found).vector, [np.mean(np.square(kept) / 4)])


def test_a_shallow_clone_has_the_rows_in_its_sources_folder(tmp_path):
    write_deltalake(tmp_path / "source", ROWS[:5])
    write_deltalake(tmp_path / "clone", ROWS[5:])
    (added,) = actions(tmp_path / "source", 0, "add")
    uri = (tmp_path / "source" / added["path"]).as_uri()
    commit(tmp_path / "clone", 1, {"add": added | {"path": uri}})
    assert scanned(tmp_path / "clone").id.tolist() == list(range(12))


def test_tables_in_keyed_folders_and_files_that_the_log_lacks(tmp_path, monkeypatch):
    for site, rows in (1, ROWS[:5]), (2, ROWS[5:]):
        write_deltalake(tmp_path / f"site={site}", rows)
    pq.write_table(ROWS, stray := tmp_path / "site=1" / "uncommitted.parquet")
    for source in tmp_path, f"{tmp_path}/**", f"{tmp_path}/*/*.parquet":
        assert scanned(source).site.tolist() == [1] * 5 + [2] * 7
    with pytest.warns(mest.MestWarning, match="none of its present rows"):
        assert mest.scan(stray).size == 12
    monkeypatch.chdir(tmp_path / "site=1")
    assert mest.scan(".").size == mest.scan("*.parquet").size == 5
    assert mest.scan("../site=2").size == 7


@pytest.mark.parametrize("name", ["100%", "#1 é?"])
def test_a_table_in_a_folder_with_an_awkward_name(tmp_path, name):
    write_deltalake(tmp_path / "plain", ROWS)
    shutil.move(tmp_path / "plain", tmp_path / name)
    assert scanned(tmp_path / name).id.tolist() == list(range(12))


def test_a_folder_that_deltalake_would_take_for_another_is_refused(tmp_path):
    write_deltalake(tmp_path / "a b", ROWS)
    shutil.copytree(tmp_path / "a b", tmp_path / "a%20b")
    with pytest.raises(mest.InputError, match="Rename the folder"):
        mest.scan(tmp_path / "a%20b")


@pytest.mark.parametrize("route", ["folder", "glob", "partitions", "files"])
def test_the_log_is_read_once_however_many_files_there_are(tmp_path, monkeypatch, route):
    write_deltalake(tmp_path, ROWS, partition_by=["id"])
    sources = {
        "folder": tmp_path,
        "glob": f"{tmp_path}/*/*.parquet",
        "partitions": list(tmp_path.glob("id=*")),
        "files": DeltaTable(tmp_path).file_uris(),
    }
    opened = []
    monkeypatch.setattr(deltalake, "DeltaTable", lambda uri: opened.append(uri) or DeltaTable(uri))
    close(scanned(sources[route]).y, ROWS["y"])
    assert len(opened) == 1
