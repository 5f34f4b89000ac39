"""The candidates as parts of one psi. Assignment is "z" and treatment received is "d"."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.lax import stop_gradient

from mest.aliases import Equations, Row, Theta, Value
from mest.study import Design
from mest.study.internal import Regression
from mest.tolerances import SAME_RUNNING_SUM, SAME_VALUE, STRATA_DECIMALS, ZERO_SHARE_OF_ROWS

STRATA = 5  # quintiles of the principal score, as in the paper

# The parts of theta that each candidate needs.
NEEDS = {
    "iv": ("arms",),
    "tsls": ("tsls",),
    "per_protocol": ("per_protocol",),
    "as_treated": ("as_treated",),
    "principal_score": ("score", "principal"),
    "principal_score_assisted": ("score", "assisted"),
    "iv_stratified": ("cells",),
    "as_treated_stratified": ("cells",),
    "per_protocol_stratified": ("cells",),
    "tsls_logistic": ("score", "tsls_logistic"),
}
BY_DEFAULT = [name for name in NEEDS if name != "tsls_logistic"]
ON_THE_SCORE = [name for name, parts in NEEDS.items() if {"score", "cells"} & set(parts)]


def zeros(parts: Sequence[str], design: Design, score: pd.Series | None) -> dict[str, Theta]:
    """Starting values. `score` holds the principal score's coefficients, if it has any."""
    regression = pd.Series(0.0, [*design.names, "treatment"])
    every = {
        "arms": np.zeros((2, 2)),
        "principal": np.zeros(3),
        "assisted": {"complier": design.zeros(), "control": design.zeros(), "effect": np.zeros(2)},
        "cells": np.zeros((2, 3, STRATA)),
        "score": score,
    } | dict.fromkeys(["tsls", "tsls_logistic", "per_protocol", "as_treated"], regression)
    return {part: every[part] for part in parts if every[part] is not None}


def psi(score: Regression | None, theta: Theta, row: Row) -> dict[str, Equations]:
    """The equations of whichever parts theta has. With e the principal score and s the share:

    arms          (z, 1 - z) (v - means), for v the outcome and the treatment
    tsls          (x, z) u, where u = y - x @ gamma - d beta
    tsls_logistic (x, z e) u, so that the fitted chance of treatment is the instrument
    as_treated    (x, d) u; and per_protocol, the same in the rows where d = z
    score         z x (d - e)
    principal     z (d - s), z d (y - complier), and (1 - z)(y e / s - control)
    assisted      least squares in the treated and, weighted by e / s, in the controls; their gap
    cells         1[cell] (1, y) - (share, total), for each stratum's three cells
    """
    y, d, z, x = (row[key] for key in "ydzx")
    treated = z * d
    model: Any = score  # which no part reads if it is None

    def regression(own: Theta, instrument: Value, inside: Value = 1.0) -> Value:
        residual = inside * (y - x @ own[:-1] - d * own[-1])
        return jnp.append(x * residual, instrument * residual)

    def control_weight(share: Value) -> Value:
        # share is the complier share less one, so that starting from zero divides by one.
        return (1 - z) * model.predict(theta.get("score"), row) / (1 + share)

    def principal(own: Theta) -> Value:
        share, complier, control = own
        parts = (
            z * (d - 1 - share),
            treated * (y - complier),
            control_weight(share) * y - (1 - z) * control,
        )
        return jnp.array(parts)

    def assisted(own: Theta) -> Equations:
        (share, effect), fitted = own["effect"], (x @ own["complier"], x @ own["control"])
        weight = control_weight(share)
        averaged = (treated + weight) * (fitted[0] - fitted[1]) - (treated + 1 - z) * effect
        return {
            "complier": x * (treated * (y - fitted[0])),
            "control": x * (weight * (y - fitted[1])),
            "effect": jnp.array([z * (d - 1 - share), averaged]),
        }

    def cells(own: Theta) -> Value:
        # Shares and totals rather than means, so that an empty cell is no trouble.
        member = jnp.outer(
            jnp.array([treated, z - treated, 1 - z]), row["stratum"] == np.arange(STRATA)
        )
        return jnp.stack([member, member * y]) - own

    equations: dict[str, Callable[[Theta], Equations]] = {
        "arms": lambda own: jnp.array([z, 1 - z]) * (jnp.array([[y], [d]]) - own),
        "tsls": lambda own: regression(own, z),
        "tsls_logistic": lambda own: regression(own, z * model.predict(theta.get("score"), row)),
        "per_protocol": lambda own: regression(own, d, d == z),
        "as_treated": lambda own: regression(own, d),
        "score": lambda own: model.score(own, row),
        "principal": principal,
        "assisted": assisted,
        "cells": cells,
    }
    return {part: equations[part](own) for part, own in theta.items()}


def arm_differences(theta: Theta) -> Value:
    """The intention-to-treat effect and the first stage."""
    return theta["arms"][:, 0] - theta["arms"][:, 1]


def values(names: tuple[str, ...], equal_strata: bool, theta: Theta) -> Value:
    """The candidates; NaN where one is undefined."""

    def value(name: str) -> Value:
        if name == "iv":
            return jnp.divide(*arm_differences(theta))
        if name == "principal_score":
            return theta["principal"][1] - theta["principal"][2]
        if name == "principal_score_assisted":
            return theta["assisted"]["effect"][1]
        return (
            _stratified(name, theta["cells"], equal_strata)
            if "stratified" in name
            else theta[name][-1]
        )

    return jnp.stack([value(name) for name in names])


def _stratified(name: str, cells: Value, equal: bool) -> Value:
    shares, totals = cells
    treated, refused, _ = shares

    def over(top: Value, bottom: Value) -> Value:
        return top / jnp.where(bottom > ZERO_SHARE_OF_ROWS, bottom, 1.0)

    def mean(*groups: int) -> Value:
        return over(sum(totals[g] for g in groups), sum(shares[g] for g in groups))

    size, compliance = shares.sum(axis=0), over(treated, treated + refused)
    contrast = {
        "iv_stratified": mean(0, 1) - mean(2),
        "as_treated_stratified": mean(0) - mean(1, 2),
        "per_protocol_stratified": mean(0) - mean(2),
    }[name]
    present, is_iv = stop_gradient(shares) > ZERO_SHARE_OF_ROWS, name == "iv_stratified"
    has_treated, has_refusers, has_controls = present
    occupied = present.any(axis=0)
    usable = has_controls & (has_treated if equal else has_treated | has_refusers)
    if equal:
        result = (over(contrast, compliance) if is_iv else contrast) @ occupied / occupied.sum()
    else:
        result = size @ (contrast if is_iv else compliance * contrast) / (size @ compliance)
    return jnp.where((usable | ~occupied).all(), result, jnp.nan)


def strata(logit: np.ndarray, weight: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Each row's quintile of the score, cut as by R's `quantile` and `cut`. Ties stay together."""
    logit = logit.round(STRATA_DECIMALS)
    order = np.argsort(logit)
    mass = (weight * count)[order]
    reached = np.cumsum(mass) * (count.sum() / mass.sum())
    # The small additions keep a whole rank from falling to the one below.
    ranks = np.floor((count.sum() - 1) * np.arange(1, STRATA) / STRATA + SAME_VALUE)
    cuts = logit[order][
        np.searchsorted(reached, ranks + SAME_RUNNING_SUM, "right").clip(max=len(order) - 1)
    ]
    return np.searchsorted(cuts, logit, "left").astype(float)
