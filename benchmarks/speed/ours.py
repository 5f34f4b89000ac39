"""mest's side of each case. Imports are inside the functions, so the first call pays for them."""

from __future__ import annotations

import functools
import statistics
import time
import timeit
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.speed.data import covariates

ROLES: dict[str, Any] = {"outcome": "y", "treatment": "d", "instrument": "z"}
_passes: list[int] = []


def psi(theta: Any, row: Any) -> Any:
    """Matching weights, as a user would write them."""
    import jax
    import jax.numpy as jnp

    e, z = jax.nn.sigmoid(row["x"] @ theta["eta"]), row["z"]
    arm = jnp.minimum(e, 1 - e) / (z * e + (1 - z) * (1 - e)) * jnp.array([z, 1 - z])
    y, d = (arm * (row[key] - theta[key]) for key in "yd")
    return {"eta": row["x"] * (z - e), "y": y, "d": d}


def ratio(theta: Any) -> Any:
    """The effect."""
    return (theta["y"][0] - theta["y"][1]) / (theta["d"][0] - theta["d"][1])


def zeros(data: Any) -> dict[str, np.ndarray]:
    """Starting values."""
    return {"eta": np.zeros(data["x"].shape[1]), "y": np.zeros(2), "d": np.zeros(2)}


def matching_psi(data: Any) -> Any:
    """A whole fit with its variance."""
    import mest

    effect = mest.fit(psi, data, zeros(data)).derive(ratio)
    return effect.estimate, effect.se


def in_grams(data: Any, warm: float) -> str:
    """A pass for A, and the warm fit, in multiples of NumPy's weighted X'X."""
    import mest
    from mest.engine.passes.run import linearise

    def median_time(work: Callable[[], Any]) -> float:
        time.sleep(0.5)  # until the other library's threads have stopped spinning
        times = []
        for _ in range(15):
            start = time.perf_counter()
            work()
            times.append(time.perf_counter() - start)
        return statistics.median(times)

    x, w, lineage = data["x"], data["y"], mest.fit(psi, data, zeros(data))._lineage
    model, theta = lineage.sandwich.scores, lineage.sandwich.theta
    gram = median_time(lambda: (x * w[:, None]).T @ x)
    one_pass = median_time(lambda: linearise(model, lineage.dataset.rows, theta))
    size = sum(values.nbytes for values in data.values()) / 1e9
    ratios = f"A {one_pass / gram:.2f} Grams; fit {warm / gram:.1f} Grams"
    return f"data {size:.2f} GB; Gram {gram:.3f} s; {ratios}"


@functools.cache
def _batched() -> Any:
    import jax

    import mest

    def one(data: Any) -> Any:
        effect = mest.solve(psi, data, zeros(data)).derive(ratio)
        return effect.estimate, effect.se

    return jax.jit(jax.vmap(one))


def many_fits(datasets: list[Any]) -> Any:
    """Fits with standard errors, in batches of fifty."""
    import jax

    with jax.enable_x64(True):
        batches = (datasets[start : start + 50] for start in range(0, len(datasets), 50))
        found = [_batched()(jax.tree.map(lambda *xs: np.stack(xs), *batch)) for batch in batches]
        estimates, errors = np.concatenate(found, axis=1)
    return [*estimates, *errors]


def _estimate(name: str, table: Any, key: str = "covariates", **options: Any) -> Any:
    import mest

    result = getattr(mest.iv, name)(table, **ROLES, **{key: covariates(table)}, **options)
    return result.estimate, result.se


tsls = functools.partial(_estimate, "tsls")
matched = functools.partial(_estimate, "matched_late")
dr_late = functools.partial(_estimate, "dr_late", folds="fold")
exclusion = functools.partial(_estimate, "exclude_noncompliers", key="predictors")


def synthetic(table: Any) -> Any:
    """The whole fit; the answer is the candidates and 2SLS's standard error."""
    import mest

    found = mest.iv.synthetic_cace(table, **ROLES, covariates=covariates(table)).candidates
    return [*found.estimate, found.se[1]]


def streamed(folder: Any) -> Any:
    """Matching weights from files."""
    import mest

    files = mest.scan(folder)
    result = mest.iv.weighted_late(files, **ROLES, covariates=[f"x{j}" for j in range(20)])
    _passes.append(files.passes)
    return result.estimate, result.se


def passes(folder: Any, warm: float) -> str:
    """How often the files were read."""
    return f"{max(_passes)} passes"


ABSORBING: dict[str, Any] = {"absorb": ["hospital", "month"], "cluster": "hospital"}
absorbed_tsls = functools.partial(_estimate, "tsls", **ABSORBING, correction="hc1")
absorbed_weighting = functools.partial(_estimate, "weighted_late", **ABSORBING)


PATIENT = ["age", "female", "insurance", "ethnicity", "sepsis"]
COMORBIDITIES = [f"c{j}" for j in range(1, 32)]


def on_claims(estimator: str, table: Any, covariates: list[str] = PATIENT + COMORBIDITIES) -> Any:
    """With hospital and month effects. `tsls` takes the small-sample factor that fixest does."""
    import mest

    options: dict[str, Any] = {"outcome": "adverse"}
    if estimator == "tsls":
        options["correction"] = "hc1"
    if estimator == "complier_survival":
        options = {"time": "days", "event": "readmitted", "horizon": 90}
    design = {"treatment": "surgery", "instrument": "prefers_surgery", "covariates": covariates}
    result = getattr(mest.iv, estimator)(table, **design, **ABSORBING, **options)
    return result.estimate, result.se


def in_weighted_fits(table: Any, warm: float) -> str:
    """A warm time over that of `weighted_late` in the same process."""
    times = timeit.repeat(lambda: on_claims("weighted_late", table), number=1, repeat=3)
    return f"{warm / statistics.mean(times[1:]):.1f} times weighted_late"


def absorbed_logit(table: Any) -> Any:
    """A user's logistic psi with two factors. Stacking the covariates is a part of the time."""
    import jax

    import mest

    def logistic(theta: Any, row: Any) -> Any:
        eta = row["x"] @ theta["beta"] + theta["hospital"] + theta["month"]
        residual = row["z"] - jax.nn.sigmoid(eta)
        return {"beta": row["x"] * residual, "hospital": residual, "month": residual}

    factors = ABSORBING["absorb"]
    data = {name: table[name] for name in ["z", *factors]} | {"x": table[covariates(table)]}
    init = {"beta": np.zeros(20)} | {name: mest.per_level(name) for name in factors}
    fit = mest.fit(logistic, data, init, cluster="hospital", correction="hc1")
    return fit.estimate["beta"][0], fit.se["beta"][0]


def absorbed_from_files(folder: Any) -> Any:
    """2SLS with two factors, from files."""
    import mest

    files = mest.scan(folder)
    result = mest.iv.tsls(files, **ROLES, covariates=[f"x{j}" for j in range(20)], **ABSORBING)
    _passes.append(files.passes)
    return result.estimate, result.se


def near_far(table: Any, instrument: str = "prefers_surgery", **options: Any) -> Any:
    """Pairs within each hospital and state of sepsis, and the effect in them."""
    import mest

    named = ["age", "female", "insurance", "ethnicity", *(f"c{j}" for j in range(1, 32))]
    pairs = mest.iv.near_far(
        table, instrument=instrument, covariates=named, exact=["hospital", "sepsis"], **options
    )
    roles: dict[str, Any] = {
        "outcome": "adverse",
        "treatment": "surgery",
        "instrument": "encouraged",
    }
    result = mest.iv.tsls(table.join(pairs).dropna(), **roles, cluster="pair")
    return result.estimate, result.se
