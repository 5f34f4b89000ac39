"""The local polynomials on each side of the cutoff."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.lax import stop_gradient

from mest.aliases import Equations, Row, Theta, Value
from mest.binding.functions import Static
from mest.errors import warn
from mest.iv.discontinuity.window import Window, basis
from mest.results.estimates import Estimates
from mest.study import Columns, Study, StudyFit

_MOST_LEVERAGE = 0.99  # a row that is fitted exactly has no residual to enlarge
_TERMS = ["level", "jump", "left slope", "right slope", "left square", "right square"]


def _psi(absorbs: bool, in_meat: bool, theta: Theta, row: Row) -> Equations:
    """K b (v - x @ gamma - b @ beta), for v the outcome and the treatment, and b each `basis`.

    As in rdrobust, gamma comes from the linear fit and is held fixed. So are absorbed effects,
    which are a part of that fit's level. With a pilot bandwidth the quadratic has its own kernel,
    and the "corrected" line is fitted to v less that quadratic's squares. In the meat both then
    have the quadratic's leave-one-out residual, as under rdrobust's hc3.
    """

    def local(value: Value, coefficients: Value, extra: Value = (), kernel: str = "k") -> Value:
        terms = jnp.array(basis(row["u"], row["z"], len(coefficients) - len(extra)))
        terms = jnp.concatenate([terms, extra]) if len(extra) else terms
        return terms * (row[kernel] * (value - terms @ coefficients))

    equations: dict[str, Equations] = {}
    for key in "y", "d":
        own, value, equations[key] = theta[key], row[key], {}
        if "covariates" in own:
            equations[key]["covariates"] = local(value, own["covariates"], row["x"][1:])
            value -= row["x"][1:] @ stop_gradient(own["covariates"][4:])
            if absorbs:
                value -= stop_gradient(own["covariates"][0])
        equations[key]["linear"] = local(value, own["linear"])
        if in_meat:
            terms = jnp.array(basis(row["u"], row["z"], 6))
            residual = (value - terms @ own["quadratic"]) / (1 - row["leverage"])
            equations[key]["quadratic"] = row["pilot"] * terms * residual
            equations[key]["corrected"] = row["k"] * terms[:4] * residual
        elif "corrected" in own:
            equations[key]["quadratic"] = local(value, own["quadratic"], kernel="pilot")
            squares = jnp.array(basis(row["u"], row["z"], 6)[4:]) @ own["quadratic"][4:]
            equations[key]["corrected"] = local(value - squares, own["corrected"])
        elif "quadratic" in own:
            equations[key]["quadratic"] = local(value, own["quadratic"])
    return equations


def _as_treated(theta: Theta, row: Row) -> Equations:
    """K v (y - v @ theta), for v the covariates, the treatment, and a slope on each side."""
    slopes = jnp.array(basis(row["u"], row["z"])[2:])
    terms = {"covariate": row["x"], "treatment": row["d"], "slopes": slopes}
    residual = row["y"] - sum(jnp.dot(terms[name], theta[name]) for name in terms)
    return {name: row["k"] * terms[name] * residual for name in terms}


def local_as_treated(near: Study) -> Estimates:
    """The treatment's coefficient in the local lines, in place of the jump."""
    init = {"covariate": near.zeros(), "treatment": 0.0, "slopes": np.zeros(2)}
    fit = near.fit(Static(_as_treated), init)
    return fit.take(fit.positions["treatment"], near.name("d"))


def jumps(theta: Theta) -> list[Value]:
    """The lines' jumps in the outcome and the treatment."""
    return [theta[key]["linear"][1] for key in ("y", "d")]


def _corrected_jumps(theta: Theta) -> list[Value]:
    return [theta[key].get("corrected", theta[key]["quadratic"])[1] for key in ("y", "d")]


def bias_corrected(theta: Theta) -> Value:
    """The corrected jumps, after their ratio linearised at the linear one (CCT, 2014)."""
    outcome, treatment = stop_gradient(jumps(theta))
    effect, (top, bottom) = outcome / treatment, _corrected_jumps(theta)
    return jnp.stack([effect + (top - effect * bottom) / treatment, top, bottom])


def covariate_jumps(theta: Theta, row: Row) -> Equations:
    """K b (x - b @ beta), for each covariate x."""
    terms = jnp.array(basis(row["u"], row["z"]))
    return jnp.outer(terms, row["k"] * (row["x"][1:] - terms @ theta))


def both_fits(study: Study, near: Study, window: Window) -> tuple[StudyFit, StudyFit | None]:
    """A fit with the lines, and one with the quadratics too. They may be the same."""
    if window.for_bias.support(study, 2) == 2:
        warn("A side has only two distinct values, too few for .bias_corrected. Widen bandwidth=.")
        return local_fit(near, near, []), None
    if window.for_bias.widths == window.widths:
        return (fit := local_fit(near, near, ["quadratic"])), fit
    kept = np.isin(study.zeros().index, near.zeros().index)
    wide = window.inside(study, with_pilot=True).with_columns(
        lambda rows: {"pilot": window.for_bias.weight(rows), "x": rows["x"][:, kept]}
    )
    return local_fit(near, near, []), local_fit(
        _with_leverage(wide), near, ["quadratic", "corrected"]
    )


def _with_leverage(wide: Study) -> Study:
    """Add each row's leverage in the quadratics, which near the cutoff is far from zero."""
    unit = wide.spread("u")

    def terms(rows: Columns) -> np.ndarray:
        return np.array(basis(rows["u"] / unit, rows["z"], 6))

    products = wide.total(lambda r: (terms(r) * r["pilot"] * r["weight"]) @ terms(r).T)

    def leverage(rows: Columns) -> dict[str, np.ndarray]:
        distance = (terms(rows) * (np.linalg.pinv(products) @ terms(rows))).sum(axis=0)
        found = distance * rows["pilot"] * rows["weight"] / rows["count"]
        return {"leverage": found.clip(max=_MOST_LEVERAGE)}

    return wide.with_columns(leverage)


def local_fit(rows: Study, near: Study, more: list[str]) -> StudyFit:
    """The lines and some `more` of `_psi`, with the covariates that vary `near` the cutoff."""
    names = near.designs["x"].names[1:]
    zeros = {k: pd.Series(0.0, _TERMS[: 6 if k == "quadratic" else 4]) for k in ["linear", *more]}
    if names or near.absorbed:
        zeros["covariates"] = near.absorbing(pd.Series(0.0, [*_TERMS[:4], *names]))
    psi, meat = (Static(_psi, (bool(near.absorbed), flag)) for flag in (False, True))
    leaves_out = "corrected" in more and near.correction in ("hc0", "hc1") and not near.absorbed
    init, k = {"y": zeros, "d": zeros}, 4 + len(names)
    return rows.fit(psi, init, n_parameters=k, meat=meat if leaves_out else None)
