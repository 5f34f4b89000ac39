"""One logistic regression with 100,000 rows and 50 covariates, in several spellings."""

from __future__ import annotations

import statistics
import time
from typing import Any

import numpy as np

from benchmarks.speed.data import arrays

COVARIATES, LEVELS = 50, 500
NAMES = [f"x{j}" for j in range(1, COVARIATES + 1)]


def rows() -> dict[str, np.ndarray]:
    """The covariates as a matrix with an intercept, as one without, and one by one."""
    made = arrays(100_000, COVARIATES + 1)
    plain = np.ascontiguousarray(made["x"][:, 1:])
    group = np.random.default_rng(1).integers(LEVELS, size=len(plain))
    columns = dict(zip(NAMES, np.ascontiguousarray(plain.T), strict=True))
    return {"x": made["x"], "raw": plain, "z": made["z"], "group": group, **columns}


def _residual(row: Any, predictor: Any) -> Any:
    import jax

    return row["z"] - jax.nn.sigmoid(predictor)


def plain(theta: Any, row: Any) -> Any:
    """With a matrix product."""
    return {"b": row["x"] * _residual(row, row["x"] @ theta["b"])}


def term_by_term(theta: Any, row: Any) -> Any:
    """As b0 + b1 * x1 + ..."""
    import jax.numpy as jnp

    predictor = theta["b"][0]
    for j, name in enumerate(NAMES, 1):
        predictor = predictor + theta["b"][j] * row[name]
    residual = _residual(row, predictor)
    return {"b": jnp.array([residual, *(residual * row[name] for name in NAMES)])}


def centred(theta: Any, row: Any) -> Any:
    """With covariates less their estimated means, and perhaps over their standard deviations."""
    x = deviation = row["raw"] - theta["mean"]
    spread = {}
    if "sd" in theta:
        x, spread = deviation / theta["sd"], {"sd": deviation**2 - theta["sd"] ** 2}
    residual = _residual(row, theta["a"] + x @ theta["b"])
    return {"mean": deviation, **spread, "a": residual, "b": x * residual}


def by_indexing(theta: Any, row: Any) -> Any:
    """With an intercept for each group."""
    import jax

    residual = _residual(row, theta["a"][row["group"]] + row["raw"] @ theta["b"])
    return {"a": jax.nn.one_hot(row["group"], LEVELS) * residual, "b": row["raw"] * residual}


_WITH_INTERCEPT, _SLOPES = {"b": np.zeros(COVARIATES + 1)}, np.zeros(COVARIATES)
_CENTRED = {"mean": _SLOPES, "a": 0.0, "b": _SLOPES}
SPELLINGS: dict[str, tuple[Any, Any, str]] = {
    "plain": (plain, _WITH_INTERCEPT, "hc0"),
    "term-by-term": (term_by_term, _WITH_INTERCEPT, "hc0"),
    "hc3": (plain, _WITH_INTERCEPT, "hc3"),
    "centred": (centred, _CENTRED, "hc0"),
    "scaled": (centred, _CENTRED | {"sd": _SLOPES + 2}, "hc0"),
    "500-levels": (by_indexing, {"a": np.zeros(LEVELS), "b": _SLOPES}, "hc0"),
}


def fit(name: str, data: Any) -> Any:
    """The last coefficient and its standard error."""
    import mest

    psi, init, correction = SPELLINGS[name]
    found = mest.fit(psi, data, init, correction=correction)
    return found.estimate["b"][-1], found.se["b"][-1]


def ratio(name: str, data: Any, warm: float) -> str:
    """The time over that of the plain fit, with the two taken in turn."""

    def timed(which: str) -> float:
        start = time.perf_counter()
        fit(which, data)
        return time.perf_counter() - start

    timed("plain")
    return f"{statistics.median(timed(name) / timed('plain') for _ in range(9)):.1f} plain fits"
