"""Partially linear IV (Chernozhukov et al., 2018): y = beta d + g(x) + u, with E[z u | x] = 0.

Equations are numbered as in docs/methods/partially-linear.md. Only the identifying formula is
written here, and `debias` derives the score.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta, Value
from mest.binding.functions import Static
from mest.errors import InputError, check_count
from mest.iv.options import by_model, needing_memory
from mest.process import in_turn
from mest.study import Effect, Nuisance, Study
from mest.study.internal import Unbounded, complete_rows, is_regressor

_KEYS = {"instrument": "z", "outcome": "y", "treatment": "d"}


def _psi(origins: np.ndarray, theta: Theta, row: Row) -> Equations:
    """Equation (1): z v - E[z | x] E[v | x] - theta_v, for the outcome and for the treatment.

    No origin changes a covariance, but one near each mean keeps the digits.
    """
    z, y, d = (row[key] - origin for key, origin in zip(_KEYS.values(), origins, strict=True))
    m_z, m_y, m_d = (row[name] - origin for name, origin in zip(_KEYS, origins, strict=True))
    return {
        "y": z * y - m_z * m_y - theta["y"],  # (1a)
        "d": z * d - m_z * m_d - theta["d"],  # (1b)
        "z": z * z - m_z * m_z - theta["z"],  # (1c)
    }


@Static
def _slopes(theta: Theta) -> list[Value]:
    """Equation (2): the reduced form and the first stage, whose ratio is beta."""
    return [theta["y"] / theta["z"], theta["d"] / theta["z"]]


@in_turn
def partially_linear(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    absorb: Absorb = None,
    learner: Any = None,
    folds: int | str = 5,
    repeats: int = 1,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
    seed: int = 0,
) -> Effect:
    """IV with the covariates taken out by any learner. Nothing needs to be binary.

    Args:
        learner: As for `dr_late`: one, or a dict with keys among `"instrument"`, `"treatment"` and
            `"outcome"`. The default is `GLM()`.
        folds: The number of folds, or the name of a column of fold labels. With 1, the GLMs are in
            the stack.
        repeats: The number of random splits. Their results are combined by the median.
        seed: The seed of the splits and the learners.

    Examples:
        >>> data = mest.datasets.load("card")
        >>> roles = {"outcome": "lwage", "treatment": "educ", "instrument": "nearc4"}
        >>> result = mest.iv.partially_linear(data, **roles, covariates=["exper", "south", "smsa"])
    """
    check_count("repeats", repeats)
    for role, name in ("treatment", treatment), ("instrument", instrument):
        if isinstance(name, list | tuple):
            raise InputError(f"The {role} must be a column's name, and only one. tsls takes more.")
    learners = by_model(learner)
    study = Study(
        data,
        outcome=outcome,
        treatment=treatment,
        instrument=instrument,
        covariates=covariates,
        absorb=absorb,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=complete_rows(missing),
        folds=folds,
        seed=seed,
        centre=True,
        in_memory=needing_memory(learners),
    )
    # Nothing divides by a probability here, so a regressor need not be kept within 0 and 1.
    nuisances = {
        name: (Unbounded if is_regressor(learners[name]) else Nuisance)(key, learner=learners[name])
        for name, key in _KEYS.items()
    }
    if study.is_binary("z"):
        study = study.with_overlap()
    sums = study.total(
        lambda r: np.array([r["weight"].sum(), *(r["weight"] @ r[v] for v in _KEYS.values())]),
        enough=lambda _: True,
    )
    psi, init = functools.partial(_psi, sums[1:] / sums[0]), dict.fromkeys("ydz", 0.0)
    fits = [split.fit(psi, init, nuisances, debias=True) for split in study.splits(repeats)]
    return study.effect(
        fits,
        _slopes,
        method="Partially linear IV, " + ("cross-fitted" if study.is_cross_fitted else "stacked"),
        estimand=(
            f"The effect of one more unit of {treatment} on {outcome}. If it varies, this is its "
            "mean among compliers, weighted by the instrument's variance given the covariates."
        ),
        inverse_weights=False,
        poor_overlap="They get next to no weight, so the effect says little about them.",
    )
