"""An accelerator's settings, on the CPU's device: what is sent, padded and kept."""

import gc

import jax
import numpy as np
import pandas as pd
import pytest

import mest
from mest import equations as eq
from mest.engine import devices, proof
from mest.engine.passes import blocks
from tests.support import close

N, P = 40_000, 12
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(N, P))
NAMES = [f"x{j}" for j in range(P)]
FRAME = pd.DataFrame(X, columns=NAMES).assign(
    z=1.0 * (RANDOM.logistic(size=N) < X[:, 0] / 2),
    d=lambda f: 1.0 * (RANDOM.random(N) < 0.2 + 0.6 * f.z),
    y=lambda f: f.d + f.x1 + RANDOM.normal(size=N),
    g=RANDOM.integers(100, size=N),
    h=RANDOM.integers(40, size=N),
)
ROLES = {"outcome": "y", "treatment": "d", "instrument": "z", "covariates": NAMES}
LOGIT = eq.glm("z", NAMES, family="binomial")


class Device:
    """Counts the rows' numbers that are sent, and each block's real and padded rows."""

    def __init__(self, monkeypatch, longest=2**18):
        self.sent, self.blocks = 0, []
        put, cut = jax.device_put, blocks.Placed.blocks

        def counted_put(arrays, *args):
            leaves = jax.tree.leaves(arrays)
            self.sent += sum(a.size for a in leaves if isinstance(a, np.ndarray))
            return put(arrays, *args)

        def counted_cut(*args):
            for block in cut(*args):
                self.blocks.append((block.span.stop - block.span.start, len(block.mass)))
                yield block

        monkeypatch.setattr(devices, "is_accelerator", lambda: True)
        monkeypatch.setattr(devices, "_ACCELERATOR_BLOCK", (2**7 * longest, longest))
        monkeypatch.setattr(jax, "device_put", counted_put)
        monkeypatch.setattr(blocks.Placed, "blocks", counted_cut)


def held():
    gc.collect()
    return sum(array.size for array in jax.live_arrays())


CALLS = {
    "plain": lambda: mest.fit(LOGIT, FRAME),
    "two ways": lambda: mest.fit(LOGIT, FRAME, cluster=["g", "h"]),
    "hc3": lambda: mest.fit(LOGIT, FRAME, correction="hc3"),
    "jackknife": lambda: mest.fit(LOGIT, FRAME, cluster="g", correction="jackknife"),
    "tsls": lambda: mest.iv.tsls(FRAME, **ROLES, cluster="g"),
    "weighted": lambda: mest.iv.weighted_late(FRAME, **ROLES, cluster="g"),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("small_heap")
def test_the_data_is_sent_once_and_is_not_kept(name, monkeypatch):
    expected, before = CALLS[name](), held()
    device = Device(monkeypatch, longest=2**13)
    found = CALLS[name]()
    close([found.estimate, found.se], [expected.estimate, expected.se], 1e-8)
    # The intercept, three roles, two weights and three codes, besides the covariates.
    assert N * P < device.sent < 1.05 * N * (P + 9)
    assert held() - before < N / 4
    found.influence()
    assert held() - before < N / 4


def test_nothing_is_sent_with_each_block(monkeypatch):
    Device(monkeypatch, longest=2**13)
    with jax.transfer_guard_host_to_device("disallow"):
        fit = mest.fit(LOGIT, FRAME, cluster="g")
    assert np.isfinite(fit.se).all()


def test_a_wide_psi_cuts_its_blocks_from_those_that_are_there(monkeypatch):
    device = Device(monkeypatch, longest=2**13)
    fit = mest.fit(
        lambda theta, row: row["x"][0] * np.arange(200.0) - theta, {"x": X}, np.ones(200)
    )
    close(fit.estimate, X[:, 0].mean() * np.arange(200), 1e-10)
    assert {size for _, size in device.blocks} == {proof.ROWS, 4096}
    assert device.sent < 1.5 * N * (P + 2)


@pytest.mark.parametrize("n", [500, 1025, 5000])
def test_padding_is_under_half(n, monkeypatch, tmp_path):
    FRAME[:n].to_parquet(tmp_path / "rows.parquet")
    device = Device(monkeypatch)
    for data in FRAME[:n], mest.scan(tmp_path, batch_rows=2048):
        close(mest.fit(eq.mean("y"), data).estimate, FRAME.y[:n].mean())
    assert all(2 * real > size for real, size in device.blocks) and device.blocks
