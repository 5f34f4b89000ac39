"""Data for the cases, made without importing any contender."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np

ROWS_PER_FILE = 1_000_000


def arrays(n: int, p: int, seed: int = 0) -> dict[str, np.ndarray]:
    """An instrument that depends on p columns, of which the first is the intercept."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((n, p))
    x[:, 0] = 1
    index = x @ np.resize([-1.0, 1.0], p) / p**0.5
    hidden = random.uniform(-1, 1, n)
    z = 1.0 * (random.random(n) < 1 / (1 + np.exp(-index)))
    d = 1.0 * (random.random(n) < 0.25 + 0.5 * z + 0.2 * hidden)
    return {"x": x, "z": z, "d": d, "y": d + index + hidden + random.standard_normal(n)}


def replications() -> list[dict[str, np.ndarray]]:
    """A thousand small data sets."""
    return [arrays(2000, 3, seed) for seed in range(1000)]


def frame(n: int, p: int, seed: int = 0) -> Any:
    """The same with p covariates as a frame, stored by column as a frame from a file would be."""
    import pandas as pd

    parts = arrays(n, p + 1, seed)
    table = pd.DataFrame(parts.pop("x")[:, 1:], columns=[f"x{j}" for j in range(p)], copy=True)
    return pd.concat([table, pd.DataFrame(parts | {"fold": np.arange(n) % 5})], axis=1)


def covariates(table: Any) -> list[str]:
    """The names of a frame's covariates."""
    return [name for name in table.columns if name.startswith("x")]


def compliance(n: int) -> Any:
    """Rows whose compliance is weakly predicted by 20 columns."""
    table, random = frame(n, 20), np.random.default_rng(1)
    index = table[covariates(table)].sum(axis=1) / 20**0.5 + 0.6 * random.standard_normal(
        len(table)
    )
    z = random.integers(2, size=len(table))
    d = np.where(index > 0.3, z, index > -0.6)
    return table.assign(z=z, d=d, y=0.25 * d + 1.7 * random.standard_normal(len(table)))


def one_sided(n: int) -> Any:
    """A trial with four covariates in which nobody in the control arm is treated."""
    table, random = frame(n, 4), np.random.default_rng(1)
    index, z = table[covariates(table)].sum(axis=1), random.integers(2, size=n)
    d = z * (random.logistic(size=n) < 0.75 * index)
    return table.assign(z=z, d=d, y=d + index + random.standard_normal(n))


def scratch() -> Path:
    """The folder that a case's processes share."""
    return Path(os.environ["MEST_BENCHMARK_SCRATCH"])


def write_files(n: int) -> None:
    """Parquet files with pandas' default settings; 50 million rows take 9 GB."""
    for number in range(n // ROWS_PER_FILE):
        frame(ROWS_PER_FILE, 20, number).to_parquet(scratch() / f"{number:03}.parquet")


def nested(n: int, hospitals: int = 5000, seed: int = 0) -> Any:
    """20 covariates, and hospitals and 60 months that shift the instrument and the outcome."""
    table, random = frame(n, 20, seed), np.random.default_rng([seed, 1])
    hospital, month = random.integers(hospitals, size=n), random.integers(60, size=n)
    return _shifted(table.assign(hospital=hospital, month=month), ["hospital", "month"], random)


def seldom_moving(n: int) -> Any:
    """Patients with ten visits each, and doctors in a line. One visit in 50 is to the next one."""
    table, random = frame(n, 20), np.random.default_rng(1)
    patient = np.arange(n) // 10
    doctor = (patient // 10 + (random.random(n) < 0.02)).clip(max=n // 100 - 1)
    return _shifted(table.assign(hospital=doctor, month=patient), ["hospital", "month"], random)


def _shifted(table: Any, factors: list[str], random: np.random.Generator) -> Any:
    shift = sum(0.3 * np.sin(table[name].to_numpy() * 12.9898) for name in factors)
    index = table[covariates(table)].to_numpy() @ np.resize([1.0, -1.0], 20) / 20**0.5
    hidden = random.uniform(-1, 1, len(table))
    z = 1.0 * (random.logistic(size=len(table)) < index + shift)
    d = 1.0 * (random.random(len(table)) < 0.25 + 0.5 * z + 0.2 * hidden)
    return table.assign(z=z, d=d, y=d + index + shift + hidden + random.standard_normal(len(table)))


def write_nested_files(n: int, hospitals: int) -> None:
    """`nested` as Parquet files."""
    for number in range(n // ROWS_PER_FILE):
        nested(ROWS_PER_FILE, hospitals, number).to_parquet(scratch() / f"{number:03}.parquet")


def patients() -> Any:
    """50,000 of mest's simulated admissions, with each surgeon's rate of operating."""
    import mest

    table = mest.datasets.claims(50_000)
    return table.assign(rate=table.groupby("surgeon")["surgery"].transform("mean"))


def claims() -> Any:
    """A million of them, in 5,000 hospitals and 60 months, with a year's follow-up."""
    import mest

    return mest.datasets.claims(1_000_000, hospitals=5000, months=60, follow_up=True)
