"""An accelerator's settings, on the CPU's device: what is sent, padded and kept."""

import functools
import gc
import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import mest
from mest import equations as eq
from mest.engine import devices, proof
from mest.engine.passes import blocks, run
from tests.support import close, same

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
    """Counts the numbers that are sent and fetched, and each block's real and padded rows."""

    def __init__(self, monkeypatch, longest=2**18):
        self.sent, self.fetched, self.blocks = 0, 0, []
        put, cut, array = jax.device_put, blocks.Placed.blocks, type(jnp.zeros(1))
        get, as_array = jax.device_get, np.asarray

        def counting(fetch):
            def counted(arrays, *args, **options):
                leaves = jax.tree.leaves(arrays) if fetch is get else [arrays]
                self.fetched += sum(a.size for a in leaves if isinstance(a, array))
                return fetch(arrays, *args, **options)

            return counted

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
        monkeypatch.setattr(jax, "device_get", counting(get))
        monkeypatch.setattr(np, "asarray", counting(as_array))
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
    assert {size for _, size in device.blocks} == {proof.ROWS, 1024}
    assert device.sent < 1.5 * N * (P + 2)


@pytest.mark.parametrize("n", [500, 1025, 5000])
def test_padding_is_under_half(n, monkeypatch, tmp_path):
    FRAME[:n].to_parquet(tmp_path / "rows.parquet")
    device = Device(monkeypatch)
    for data in FRAME[:n], mest.scan(tmp_path, batch_rows=2048):
        close(mest.fit(eq.mean("y"), data).estimate, FRAME.y[:n].mean())
    assert all(2 * real > size for real, size in device.blocks) and device.blocks


WIDE = [f"w{j}" for j in range(50)]
STUDY = pd.DataFrame(RANDOM.normal(size=(N, 50)), columns=WIDE).join(FRAME[list("ydzgh")])
NESTINGS = {
    "plain": {},
    "clustered": {"cluster": "g"},
    "absorbed": {"cluster": "g", "absorb": ["g", "h"]},
    "files": {},
    "absorbed files": {"cluster": "g", "absorb": ["g", "h"]},
}


@pytest.mark.parametrize("name", ["tsls", "weighted_late", "dr_late"])
def test_a_study_sends_its_data_once_and_fetches_little(name, tmp_path):
    STUDY.to_parquet(path := tmp_path / "rows.parquet")
    estimator = functools.partial(getattr(mest.iv, name), **ROLES | {"covariates": WIDE})
    expected = functools.cache(lambda key: estimator(STUDY, **NESTINGS[key]))
    for key, options in NESTINGS.items():
        on_cpu = expected(key.replace(" files", "").replace("files", "plain"))
        data = mest.scan(path) if "files" in key else STUDY
        with pytest.MonkeyPatch.context() as patch:
            device = Device(patch)
            same(estimator(data, **options), on_cpu, 1e-6)
        size = N * (len(WIDE) + 3 + len(options))
        assert size < device.sent <= 1.3 * size and 0 < device.fetched <= size / 5, key
        assert "files" not in key or data.passes == 2  # one to learn the design, and one to load


def test_a_scan_that_is_held_refuses_what_any_scan_does(monkeypatch, tmp_path):
    FRAME.assign(y=FRAME.y.mask(FRAME.index == 7, 1e6)).to_parquet(tmp_path / "rows.parquet")
    Device(monkeypatch)
    with pytest.warns(mest.MestWarning, match="One row, number 8 of those used"):
        found = mest.iv.tsls(mest.scan(tmp_path), **ROLES)
    with pytest.raises(mest.InputError, match="cannot run on mest.scan"):
        found.influence()


@pytest.mark.parametrize("from_files", [False, True])
@pytest.mark.usefixtures("small_heap")
def test_data_that_is_too_large_is_streamed(from_files, monkeypatch, tmp_path):
    FRAME.to_parquet(tmp_path / "rows.parquet")
    expected, before, most = mest.fit(LOGIT, FRAME), held(), []
    device, add = Device(monkeypatch, longest=2**11), run.Totals.add
    monkeypatch.setattr(devices, "room", lambda: 8 * N * P / 3)

    def watched(totals, block):
        if block.span.start > N / 2 or len(most) < 3:
            most.append(sum(array.size for array in jax.live_arrays()))
        add(totals, block)

    monkeypatch.setattr(run.Totals, "add", watched)
    same(mest.fit(LOGIT, mest.scan(tmp_path, batch_rows=4096) if from_files else FRAME), expected)
    assert device.sent > 2 * N * P and max(most) - before < N * P / 2


def test_what_cannot_be_streamed_is_refused_with_a_remedy(monkeypatch):
    fit = mest.fit(LOGIT, FRAME)
    Device(monkeypatch)
    monkeypatch.setattr(devices, "room", lambda: 8 * N * P / 3)
    with pytest.raises(mest.InputError, match="mest.solve would take .* Use mest.fit"):
        mest.solve(LOGIT, FRAME)
    with pytest.raises(mest.InputError, match="bootstrap would take .*'multiplier'"):
        fit.bootstrap(50)
    close(fit.bootstrap(400, method="multiplier").se, fit.se, 0.2)


def test_a_device_without_float64_gives_way_to_the_cpu(monkeypatch):
    cpu, metal = jax.local_devices(), SimpleNamespace(platform="METAL", device_kind="Metal")
    monkeypatch.setattr(jax, "default_backend", lambda: "METAL")
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cpu if backend else [metal])
    monkeypatch.setattr(devices, "_usable", functools.cache(devices._usable.__wrapped__))
    with pytest.warns(mest.MestWarning, match="'Metal' has no float64.*runs on the CPU"):
        fit = mest.fit(eq.mean("y"), FRAME)
    close(fit.estimate, FRAME.y.mean(), 1e-13)
    assert devices._has_float64(cpu[0]) and not devices.is_accelerator()


FOUR_CARDS = """
import numpy as np, mest
from mest.engine import devices
data = mest.datasets.claims(5003, hospitals=12, months=6, comorbidities=2)
noise = {f"x{j}": np.sin(np.arange(len(data)) * (j + 1.1) ** 2) for j in range(90)}
design = {"outcome": "adverse", "treatment": "surgery", "instrument": "prefers_surgery"}
design |= {"data": data.assign(**noise), "covariates": list(noise)}
def answers():
    nested = {"absorb": ["hospital", "month"], "cluster": "surgeon"}
    found = [mest.iv.dr_late(**design), mest.iv.tsls(**design, **nested)]
    return np.concatenate([[one.estimate, one.se, *np.ravel(one.influence())] for one in found])
expected = answers()
devices.is_accelerator, devices._ACCELERATOR_BLOCK = lambda: True, (2**10, 2**11)
assert devices.count() == 4
np.testing.assert_allclose(answers(), expected, 1e-6, 1e-6)
"""


def test_rows_keep_their_order_when_four_cards_cut_pad_and_mask_them():
    flags = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
    subprocess.run(
        [sys.executable, "-c", FOUR_CARDS], env=os.environ | {"XLA_FLAGS": flags}, check=True
    )
