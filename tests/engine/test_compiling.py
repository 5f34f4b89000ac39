"""Compiled code is shared where it can be, and a long session does not run out of room for it."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import mest
from mest.engine.model import Program
from mest.process import compiled_code
from tests.support import ROLES, close, same, trial


def test_a_small_scan_needs_no_more_compiling_than_memory(tmp_path, monkeypatch):
    frame = trial()
    frame.to_parquet(tmp_path / "a.parquet")
    options = ROLES | {"covariates": ["income"]}
    expected = mest.iv.weighted_late(frame, **options)
    monkeypatch.setattr(Program, "jit", lambda *_, **__: pytest.fail("A new kernel was made."))
    same(mest.iv.weighted_late(mest.scan(tmp_path, batch_rows=300), **options), expected)


def test_a_new_psi_can_be_fitted_with_jit_turned_off():
    with jax.disable_jit():
        fit = mest.fit(lambda mu, row: row["y"] - 1.2345 * mu, {"y": [1.0, 2.0, 6.0]}, 0.0)
    close([fit.estimate, fit.se], np.array([3.0, np.sqrt(14) / 3]) / 1.2345)


def maps_in_use():
    return compiled_code._MAPS.read_bytes().count(b"\n")


@pytest.mark.skipif(not compiled_code._MAPS.exists(), reason="only Linux limits memory maps")
def test_compiled_code_is_let_go_before_the_memory_maps_run_out(tmp_path):
    """In a process of its own, so that the other tests keep their compiled code."""
    command = [sys.executable, "-m", "tests.engine.test_compiling", tmp_path / "limit"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])


def run_short_of_maps(limit):
    y = np.linspace(0.5, 1.5, 20)

    def fit_moment(power):
        fit = mest.fit(lambda theta, row: row["y"] ** power - theta, {"y": y}, np.zeros(1))
        close(fit.estimate, np.mean(y**power))

    fit_moment(41)
    before = maps_in_use()
    for power in range(42, 46):
        fit_moment(power)
    full = maps_in_use()
    limit.write_text(str(before))
    compiled_code._MOST_MAPS, compiled_code._BETWEEN_COUNTS = limit, 1
    fit_moment(46)
    assert maps_in_use() < full - (full - before) / 2
    fit_moment(42)  # which is compiled again


if __name__ == "__main__":
    run_short_of_maps(Path(sys.argv[1]))
