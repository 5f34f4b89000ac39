"""Two estimands with boosted trees as their nuisances: as plug-ins, and with derived scores."""

from __future__ import annotations

import warnings
from typing import Any

import jax.numpy as jnp
import pandas as pd

import mest
from benchmarks.studies.common import ROLES
from mest.iv import Nuisance, Study

_draws: dict[tuple[str, bool, bytes], tuple[bool, list[Any]]] = {}


def trees() -> Any:
    """Small boosted trees."""
    from lightgbm import LGBMRegressor

    return LGBMRegressor(n_estimators=50, num_leaves=4, min_child_samples=50, n_jobs=1, verbose=-1)


def _matching_late(frame: pd.DataFrame, debias: bool) -> mest.Estimates:
    if debias:
        return mest.iv.weighted_late(frame, **ROLES, covariates=["x"], learner=trees(), folds=5)

    def psi(theta: Any, row: Any) -> Any:
        tilt = jnp.minimum(row["e"], 1 - row["e"])
        return {v: tilt * (row[f"{v}1"] - row[f"{v}0"] - theta[v]) for v in "yd"}

    nuisances = {f"{v}{a}": Nuisance(v, arm=a, learner=trees()) for v in "yd" for a in (1, 0)}
    nuisances["e"] = Nuisance("z", learner=trees())
    study = Study(frame, **ROLES, covariates=["x"], folds=5)
    return study.fit(psi, {"y": 0.0, "d": 0.0}, nuisances).derive(lambda t: t["y"] / t["d"])


def _average_effect(frame: pd.DataFrame, debias: bool) -> mest.Estimates:
    def pseudo_outcome(row: Any) -> Any:
        contrast = row["z"] / row["e"] - (1 - row["z"]) / (1 - row["e"])
        return contrast * row["y"] / (row["d1"] - row["d0"])

    nuisances = {"e": Nuisance("z", clip=0.01, learner=trees())}
    nuisances |= {f"d{a}": Nuisance("d", arm=a, learner=trees()) for a in (1, 0)}
    nuisances["delta"] = Nuisance(pseudo_outcome, learner=trees())
    study = Study(frame, **ROLES, covariates=["x"], folds=5)
    fit = study.fit(
        lambda t, row: {"ate": row["delta"] - t["ate"]},
        {"ate": 0.0},
        nuisances,
        debias=trees() if debias else False,
    )
    return study.result(fit, lambda t: t["ate"], method="ATE", estimand="The average effect.")


def covers(estimand: str, frame: pd.DataFrame, debias: bool) -> bool:
    """For `"late"` or `"ate"`. The table's rows share each draw's fits."""
    if (key := (estimand, debias, frame["x"][:8].to_numpy().tobytes())) not in _draws:
        with warnings.catch_warnings(record=True) as caught:
            found = {"late": _matching_late, "ate": _average_effect}[estimand](frame, debias)
        _draws[key] = found.test(value=frame.attrs["truth"][estimand]).p_value >= 0.05, caught
    covered, caught = _draws[key]
    for warning in caught:
        warnings.warn(warning.message, stacklevel=1)
    return covered
