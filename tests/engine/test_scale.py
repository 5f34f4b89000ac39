"""Files, devices and hosts give what memory gives."""

import functools
import json
import os
import socket
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mest
from mest import iv
from mest.data import loading
from tests.support import ROLES, close, numpy_iv, same, trial

from .scale_worker import analyses

ROOT = Path(__file__).parents[2]
F = trial(20_000).sort_values(["region", "year"]).reset_index(drop=True)
F = F.assign(income_band=F.income.rank() // 400)


@pytest.fixture
def folder(tmp_path):
    for number, rows in enumerate([slice(3000), slice(3000, 11_000), slice(11_000, None)]):
        (tmp_path / f"host{min(number, 1)}").mkdir(exist_ok=True)
        F.iloc[rows].to_parquet(tmp_path / f"host{min(number, 1)}" / f"{number}.parquet")
    return tmp_path


@pytest.fixture
def start():
    started = []

    def launch(*arguments):
        command = [sys.executable, "-m", "tests.engine.scale_worker", *map(str, arguments)]
        direct = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(
            subprocess.Popen(command, cwd=ROOT, env=direct | {"JAX_PLATFORMS": "cpu"}, **pipes)
        )
        return started[-1]

    yield launch
    for process in started:
        process.kill()
        process.communicate()


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@functools.cache
def in_memory():
    return analyses(F)


def agrees_with_memory(process):
    output, errors = process.communicate(timeout=240)
    assert "RESULT" in output, errors
    for found, expected in zip(json.loads(output.split("RESULT")[1]), in_memory(), strict=True):
        close(found, expected, 1e-9)


def test_streaming_from_a_small_sample_takes_few_passes(folder, monkeypatch):
    monkeypatch.setattr(loading, "SAMPLE_ROWS", 6000)
    for found, expected in zip(analyses(mest.scan(folder)), in_memory(), strict=True):
        close(found, expected, 1e-9)
    files = mest.scan(f"{folder}/*/*.parquet")
    iv.weighted_late(files, **ROLES, covariates=["income", "region"])
    assert files.passes <= 5


def test_four_devices(folder, start, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    agrees_with_memory(start("devices", folder))


def test_two_hosts_with_unequal_rows(folder, start):
    port = free_port()
    # The second sees every file, so the one that both see must be read once.
    hosts = [start("hosts", folder / "host0", port, 0), start("hosts", folder, port, 1)]
    for process in hosts:
        agrees_with_memory(process)


def test_when_a_host_dies_the_other_ends_with_an_error(folder, start):
    port = free_port()
    survivor, victim = (start("dies", folder / f"host{rank}", port, rank) for rank in (0, 1))
    assert victim.wait(timeout=120) == -9
    output, errors = survivor.communicate(timeout=60)
    assert survivor.returncode != 0 and "RESULT" not in output and "Lost contact" in errors


def test_a_level_and_a_range_that_the_sample_misses(tmp_path, monkeypatch):
    monkeypatch.setattr(loading, "SAMPLE_ROWS", 300)
    frame = F.assign(region=F.region.mask(F.index >= 19_998, "rare"), y=F.y.mask(F.index == 5))
    frame.astype({"region": "category"}).to_parquet(tmp_path / "all.parquet")
    options = ROLES | {"covariates": "bs(income, df=3) + region"}
    with pytest.warns(mest.MestWarning, match="Dropped 1 rows"):
        same(iv.tsls(mest.scan(tmp_path), **options), iv.tsls(frame, **options), 1e-9)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_random_folds_are_the_same_in_files(folder, cluster):
    options = ROLES | {"covariates": ["income"], "folds": 2, "seed": 4, "cluster": cluster}
    same(iv.dr_late(mest.scan(folder, batch_rows=3000), **options), iv.dr_late(F, **options), 1e-9)


def test_partition_folders_are_columns(tmp_path):
    F.to_parquet(tmp_path, partition_cols=["region"])
    options = ROLES | {"covariates": ["year", "region"]}
    same(iv.tsls(mest.scan(tmp_path), **options), iv.tsls(F, **options), 1e-9)


def test_a_folder_for_each_provider_is_read_in_full_batches(tmp_path):
    frame = F[:3000].astype({"region": "category"})
    frame.to_parquet(tmp_path, partition_cols=["g"], row_group_size=20)
    files = mest.scan(tmp_path, batch_rows=1000)
    sizes = [len(batch) for batch in files.batches(["y", "region", "g"])]
    assert sum(sizes) == 3000 and all(980 < size <= 1000 for size in sizes[:-1])
    assert sum(map(len, files.batches(["g"]))) == 3000
    result = iv.tsls(files, **ROLES, covariates=["region"], cluster="g")
    dummies = pd.get_dummies(frame.region, drop_first=True)
    close([result.estimate, result.se], numpy_iv(frame, dummies, frame.g), 1e-8)


@pytest.mark.parametrize("ordered", [False, True])
def test_joined_files_keep_their_own_lists_of_levels(tmp_path, ordered):
    lists = [[f"{k:03}" for k in range(start, start + 100)] for start in (90, 0, 0, 180)]
    for number, levels in enumerate(lists):
        codes = pd.Categorical(levels[::-1], levels, ordered)
        pd.DataFrame({"code": codes}).to_parquet(tmp_path / f"{number}.parquet")
    found = [batch.stored("code") for batch in mest.scan(tmp_path).batches(["code"])]
    assert [code for part in found for code in part] == [k for own in lists for k in own[::-1]]
    assert len(found) == (3 if ordered else 1)
    assert not ordered or all(part.cat.categories.is_monotonic_increasing for part in found)


def test_a_file_is_known_by_its_content(folder):
    (folder / "host0" / "0.parquet").rename(folder / "host0" / "first.gzip")
    (folder / "README").write_text("Not data.")
    assert iv.tsls(mest.scan(folder), **ROLES).n == len(F)


def damage(path):
    content = bytearray(path.read_bytes())
    content[4:60] = b"\xff" * 56
    path.write_bytes(content)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        damage,
        lambda path: pd.read_parquet(path).drop(columns="d").to_parquet(path),
        lambda path: pd.read_parquet(path).astype({"y": str}).to_parquet(path),
    ],
)
def test_a_bad_file_is_named(folder, spoil):
    spoil(folder / "host1" / "1.parquet")
    with pytest.raises(mest.InputError, match=r"1\.parquet"):
        iv.tsls(mest.scan(folder), **ROLES)
    for thread in threading.enumerate():
        if "produce" in thread.name:
            thread.join(5)
            assert not thread.is_alive()


@pytest.mark.parametrize(
    "options",
    [{"correction": "hc3"}, {"weights": np.ones(20_000)}, {"learner": mest.learners.Network()}],
)
def test_what_cannot_stream_says_so_before_reading(folder, options):
    files = mest.scan(folder)
    with pytest.raises(mest.InputError, match=r"mest\.scan"):
        iv.dr_late(files, **ROLES, **options)
    assert files.passes == 0


def test_imports_are_lazy_and_the_cache_is_opt_in(tmp_path):
    script = f"""
import sys, mest
assert "jax" not in sys.modules
mest.iv.tsls
assert not {{"sklearn", "matplotlib", "formulaic", "optax", "equinox"}} & set(sys.modules)
mest.enable_compilation_cache({str(tmp_path)!r})
mest.fit(lambda mu, row: row["y"] - mu, {{"y": [1.0, 2.0]}}, 0.0)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
    assert list(tmp_path.iterdir())
