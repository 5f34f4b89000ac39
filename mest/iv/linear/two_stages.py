"""The two regressions of linear IV: their equations, and the strength of the first."""

from __future__ import annotations

import functools
from collections import OrderedDict
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import (
    Equations,
    Row,
    Theta,
    Value,
)
from mest.binding.functions import Static
from mest.errors import IdentificationError, InputError
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study import Columns, FirstStage, Study, complier_means
from mest.study.internal import (
    NO_CLUSTERED_F,
    effective_f,
    f_statistic,
    require_first_stage,
    treatment_unit,
)
from mest.tolerances import ZERO_CLUSTER_SUM

_TITLES = {"d": "treatment", "z": "instrument"}


def fitted_values(coefficients: Theta, row: Row, key: str) -> Value:
    """Coefficients on the covariates and on "d" or "z", for a traced row or NumPy columns."""
    return row["x"] @ coefficients["covariate"] + row[key] @ coefficients[_TITLES[key]]


def moments(theta: Theta, row: Row) -> Equations:
    """(x, z) u, where u = y - x @ gamma - d @ beta."""
    residual = row["y"] - fitted_values(theta, row, "d")
    return {"covariate": row["x"] * residual, "treatment": row["z"] * residual}


def k_class(first: list[Theta], kappa: Value, theta: Theta, row: Row) -> Equations:
    """(x, d - kappa (d - fitted d)) u. Holding the first stage fixed gives the usual sandwich."""
    fitted = jnp.stack([fitted_values(own, row, "z") for own in first])
    return moments(theta, {**row, "z": (1 - kappa) * row["d"] + kappa * fitted})


def _responses(row: Row) -> list[Value]:
    return [row["y"], *row["d"].T]


def projections(which: tuple[int, ...], theta: Theta, row: Row) -> Equations:
    """(x, z) (v - x @ a - z @ b), for v each of some of the outcome and the treatments."""
    equations = OrderedDict()
    for j, (name, own) in zip(which, theta.items(), strict=True):
        residual = _responses(row)[j] - fitted_values(own, row, "z")
        equations[name] = {"covariate": row["x"] * residual, "instrument": row["z"] * residual}
    return equations


def _projection_as_iv(theta: Theta, row: Row) -> Equations:
    """One of the `projections`, as the `moments` of a treatment that is its own instrument."""
    ((name, own),) = theta.items()
    renamed = {"x": row["x"]} | {key: row[f"<{key} of a projection>"] for key in "ydz"}
    found = moments({"covariate": own["covariate"], "treatment": own["instrument"]}, renamed)
    return OrderedDict({name: {"covariate": found["covariate"], "instrument": found["treatment"]}})


def _columns_of_projection(which: int, rows: Columns) -> dict[str, np.ndarray]:
    roles = {"y": _responses(rows)[which], "d": rows["z"], "z": rows["z"]}
    return {f"<{key} of a projection>": values for key, values in roles.items()}


def _on_covariates(theta: Theta, row: Row) -> Equations:
    """x (v - x @ a), for v the outcome and each treatment."""
    pairs = zip(theta.items(), _responses(row), strict=True)
    return OrderedDict((name, row["x"] * (v - row["x"] @ own)) for (name, own), v in pairs)


def starting_values(study: Study, key: str) -> dict[str, pd.Series]:
    """Zeros for the covariates, and for "d" or "z"."""
    return {"covariate": study.zeros(), _TITLES[key]: pd.Series(0.0, study.names(key))}


def for_each(study: Study, which: Sequence[int], zeros: Theta) -> OrderedDict[str, Theta]:
    """Starting values for some of (outcome, *treatments), under their names for messages."""
    responses = study.names("y") + study.names("d")
    return OrderedDict((str(responses[j]), zeros) for j in which)


def project(study: Study, which: Sequence[int]) -> tuple[Fit, Estimates]:
    """The projections, and the instruments' coefficients in them."""
    zeros = starting_values(study, "z")
    psi, init = Static(projections, (tuple(which),)), for_each(study, which, zeros)
    if len(which) == len(study.names("z")) == 1:
        # It is then the estimate's own code, which spares a first call a quarter of its time.
        study = study.with_columns(functools.partial(_columns_of_projection, which[0]))
        psi = Static(_projection_as_iv)
    fit = study.fit(psi, init, n_parameters=sum(map(len, zeros.values())))
    places = np.concatenate([own["instrument"] for own in fit.positions.values()])
    return fit, fit.take(places)


def fit_first_stage(study: Study) -> tuple[list[Theta], FirstStage]:
    """Each treatment's coefficients on the covariates and instruments, and their strength."""
    treatments, instruments = study.names("d"), study.names("z")
    which, why_no_f = range(1, 1 + len(treatments)), ""
    try:
        fit, slopes = project(study, which)
    except (IdentificationError, InputError) as error:
        if study.correction == "hc0":
            raise
        fit, slopes = project(study.with_correction("hc0"), which)
        slopes, why_no_f = slopes.without_variance(), str(error)
    places = np.arange(len(slopes.vector)).reshape(len(treatments), -1)
    each_treatments = [slopes.take(own, instruments) for own in places]
    of_instruments = study.spread("z")
    for name, own, spread in zip(treatments, each_treatments, treatment_unit(study), strict=True):
        require_first_stage(own.vector, own.se, spread / of_instruments, name)
        clustered = study.n_clusters and own.se.any()
        if clustered and _fits_each_cluster(fit, name, spread * of_instruments):
            why_no_f = why_no_f or NO_CLUSTERED_F
    first = list(fit.estimate.values())
    beyond = _beyond_the_others(study, first, slopes) if len(treatments) > 1 else each_treatments
    spare, squares = len(instruments) - len(treatments), _instruments_squares(fit)
    plain = [f_statistic(own)[0] for own in each_treatments]
    conditional, causes = zip(*(f_statistic(own, spare + 1) for own in beyond), strict=True)
    effective = [effective_f(own, squares, spare + 1) for own in beyond]
    cause = next(filter(None, causes), "")
    has_enough_units = min(study.n_clusters, default=study.n) > len(instruments)
    if cause and len(treatments) > 1 and has_enough_units and not np.isnan(effective).any():
        # A treatment that is zero in one group makes the covariance singular, and nothing weak.
        conditional, cause = tuple(np.where(np.isnan(conditional), effective, conditional)), ""
    f, conditional_f, effective_series = (
        pd.Series(np.nan if is_undefined else values, treatments, float)
        for values, is_undefined in [
            (plain, why_no_f),
            (conditional, why_no_f),
            (effective, why_no_f or cause),
        ]
    )
    strengths = {"f_statistic": f, "conditional_f": conditional_f, "_effective_f": effective_series}
    if len(treatments) > 1:
        slopes = slopes.relabel(pd.MultiIndex.from_product([treatments, instruments]))
    else:
        slopes = each_treatments[0] if spare else slopes.take(0, instruments[0])
        strengths = {name: float(values.iloc[0]) for name, values in strengths.items()}
    if len(instruments) == 1:
        del strengths["_effective_f"]
    return first, FirstStage.of(slopes, **strengths, _why_no_f=why_no_f or cause)


def _instruments_squares(fit: Fit) -> np.ndarray:
    """The instruments' mean cross-products without the controls, from the projections' bread."""
    places = next(iter(fit.positions.values()))["instrument"]
    units = np.sqrt(np.abs(np.diag(fit.bread)))
    units = np.where(units > 0, units, 1.0)
    inverse = np.linalg.inv(fit.bread / np.outer(units, units))[np.ix_(places, places)]
    return np.linalg.inv(inverse) * np.outer(units[places], units[places])


def _fits_each_cluster(fit: Fit, treatment: str, units: np.ndarray) -> bool:
    """Whether the instruments' equations add up to zero in every cluster.

    With other covariates the variance is then not zero, but only their imbalance is in it.
    """
    sums = np.sqrt(np.abs(np.diag(fit.meat)[fit.positions[str(treatment)]["instrument"]]))
    return bool((sums < ZERO_CLUSTER_SUM * units).all())


def _beyond_the_others(study: Study, first: list[Theta], slopes: Estimates) -> list[Estimates]:
    """What the instruments explain of each treatment beyond what they do through the others."""
    found, zeros, count = [], starting_values(study, "d"), len(study.names("z"))
    for j in range(len(first)):
        others = [i for i in range(len(first)) if i != j]
        init = zeros | {"treatment": zeros["treatment"].iloc[others]}
        through = study.solve(functools.partial(_on_other_treatments, first, j), init)
        contrast = np.insert(-through["treatment"], j, 1.0)
        found.append(slopes.linear(np.kron(contrast, np.eye(count)), study.names("z")))
    return found


def _on_other_treatments(first: list[Theta], j: int, theta: Theta, row: Row) -> Equations:
    """2SLS of treatment j on the other treatments."""
    others = [i for i in range(len(first)) if i != j]
    swapped = {**row, "y": row["d"][j], "d": jnp.stack([row["d"][i] for i in others])}
    return k_class([first[i] for i in others], 1.0, theta, swapped)


def residual_products(study: Study) -> np.ndarray:
    """The cross-products of the outcome's and treatments' residuals, without and with "z"."""
    every = tuple(range(1 + len(study.names("d"))))
    short = study.solve(Static(_on_covariates), for_each(study, every, study.zeros()))
    long = study.solve(
        Static(projections, (every,)), for_each(study, every, starting_values(study, "z"))
    )

    def cross_products(rows: Columns) -> np.ndarray:
        without = [rows["x"] @ own for own in short.values()]
        with_instruments = [fitted_values(own, rows, "z") for own in long.values()]
        residuals = np.array(_responses(rows)) - np.array([without, with_instruments])
        return (residuals * rows["weight"]) @ residuals.transpose(0, 2, 1)

    return study.total(cross_products)


def _arm_means(theta: Theta, row: Row) -> Equations:
    """(z, 1 - z) (v - means), for v each response."""
    return {v: jnp.append(row["z"], 1 - row["z"]) * (row[v] - theta[v]) for v in theta}


def _differences(theta: Theta) -> list[Value]:
    return [theta[v][0] - theta[v][1] for v in ("y", "d", "yd")]


def wald_means(study: Study) -> Estimates:
    """The compliers' means behind the Wald estimator."""
    init = {v: np.zeros(2) for v in ("y", "d", "yd")}
    return complier_means(
        [study], lambda one: one.fit(Static(_arm_means), init, n_parameters=2), _differences
    )
