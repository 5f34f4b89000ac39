"""Run by test_scale in processes of their own: `python -m tests.engine.scale_worker MODE ...`."""

import json
import os
import signal
import sys

import jax

import mest
from tests.support import ROLES


def analyses(data):
    options = {"cluster": "g", "weights": "w"}
    block = mest.equations.linear_iv("y", "d", ["z", "running"], ["income"])
    absorbing = mest.equations.glm("z", "running", family="binomial", absorb=["g", "year"])
    results = [
        mest.iv.weighted_late(data, **ROLES, covariates="income + region + C(year)", **options),
        mest.iv.tsls(data, **ROLES, covariates=["year", "region"], cluster=["g", "income_band"]),
        mest.gmm(block, data, weights="w"),
        mest.fit(absorbing, data, correction="hc1", **options),
    ]
    return [r.summary()[["estimate", "se"]].to_numpy().ravel().tolist() for r in results]


def main(mode, folder, port=None, rank=None):
    if mode == "devices":
        import pandas as pd

        jax.config.update("jax_num_cpu_devices", 4)
        assert jax.local_device_count() == 4
        return analyses(pd.read_parquet(folder))
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=10,
        shutdown_timeout_seconds=1 if mode == "dies" else 10,  # the survivor waits it out
    )
    data = mest.scan(folder, batch_rows=500)
    if mode == "dies" and rank == "1":
        read = data.batches

        def batches(names):
            if data.passes == 2:
                os.kill(os.getpid(), signal.SIGKILL)
            return read(names)

        data.batches = batches
    return analyses(data)


if __name__ == "__main__":
    print("RESULT", json.dumps(main(*sys.argv[1:])), flush=True)
