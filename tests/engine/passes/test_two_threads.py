"""A large pass runs in two threads, while NumPy is kept to one."""

import subprocess
import sys
from contextlib import ExitStack

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from threadpoolctl import threadpool_info, threadpool_limits

import mest
from mest.engine.passes import run as passes
from mest.process import quiet_blas
from tests.support import close, expit


def test_a_large_fit_equals_statsmodels_and_repeats_to_the_last_digit(monkeypatch):
    random, n, p = np.random.default_rng(0), 16_001, 120
    x, count = random.normal(size=(n, p)), random.integers(1, 4, n)
    data = {"x": x, "y": 1.0 * (random.random(n) < expit(x[:, 0])), "count": count}
    threads, run = [], passes.side_by_side
    monkeypatch.setattr(passes, "side_by_side", lambda *a: threads.append(len(a[1])) or run(*a))

    def psi(theta, row):
        return row["x"] * (row["y"] - 1 / (1 + jnp.exp(-row["x"] @ theta)))

    fit, again = (mest.fit(psi, data, np.zeros(p), freq_weights="count") for _ in range(2))
    theirs = sm.Logit(data["y"].repeat(count), x.repeat(count, axis=0)).fit(cov_type="HC0", disp=0)
    assert set(threads) == {2}
    close(fit.estimate, theirs.params, 1e-8)
    close(fit.se, theirs.bse, 1e-8)
    np.testing.assert_array_equal(fit.cov, again.cov)


def counts():
    return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]


def test_a_summary_between_passes_leaves_no_thread_of_numpys_spinning():
    study = mest.iv.Study({"z": np.arange(10) % 2}, instrument="z")
    with threadpool_limits(2, "blas"):
        assert study.total(lambda rows: min(counts())) == 1
        assert set(counts()) == {2}


def test_fits_that_overlap_give_numpy_its_threads_back():
    with threadpool_limits(2, "blas"):
        before, first, second = counts(), ExitStack(), ExitStack()
        first.enter_context(quiet_blas())
        second.enter_context(quiet_blas())
        first.close()  # and not the second, as when each is in a thread of its own
        assert 1 in counts()
        second.close()
        assert counts() == before and set(before) == {2}


def test_scipys_threads_are_limited_too_though_it_is_imported_late():
    script = """
import sys, threadpoolctl
from mest.process import load_scipy_blas, quiet_blas
with quiet_blas():
    assert "scipy.linalg" not in sys.modules
load_scipy_blas()
with threadpoolctl.threadpool_limits(2), quiet_blas():
    pools = threadpoolctl.threadpool_info()
    assert {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"} == {1}
"""
    subprocess.run([sys.executable, "-c", script], check=True)
