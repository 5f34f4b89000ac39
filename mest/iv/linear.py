"""Linear IV: the Wald estimator, two-stage least squares, LIML and GMM."""

from __future__ import annotations

import functools
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import Covariates
from mest.binding.functions import Static
from mest.binding.layout import Layout
from mest.engine.rows import Chunk
from mest.errors import IdentificationError, InputError, check_choice
from mest.fitting.gmm import GMMFit, two_step
from mest.fitting.loaded import bind_to
from mest.results import wald
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.study.effect import (
    NO_CLUSTERED_F,
    Effect,
    FirstStage,
    f_statistic,
    require_first_stage,
    warn_if_weak,
)
from mest.study.rows import Options, Role, Study, in_user_units, prepare

_METHODS = {"2sls": "Two-stage least squares", "liml": "LIML", "gmm": "Two-step GMM"}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearEffect(Effect):
    """The treatments' coefficients in a linear IV model. `.fit` has every coefficient.

    Attributes:
        kappa: The k-class constant: LIML's, and otherwise 1.
    """

    kappa: float
    _j_test: Deferred[wald.Test | None]
    _sargan: Deferred[wald.Test | None]

    @property
    def j_test(self) -> wald.Test | None:
        """Hansen's robust over-identification test, from two-step GMM; None if just identified."""
        return self._j_test()

    @property
    def sargan(self) -> wald.Test | None:
        """Sargan's test, which assumes independent errors of constant variance."""
        return self._sargan()


def tsls(
    data: Any,
    *,
    outcome: str,
    treatment: str | Sequence[str],
    instrument: str | Sequence[str],
    covariates: Covariates = None,
    method: str = "2sls",
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    correction: str = "hc0",
    missing: str = "drop",
) -> LinearEffect:
    """Linear IV regression. With no covariates and one instrument it is the Wald estimator.

    Args:
        treatment: One numeric column or a list. With several, `.estimate` is a vector.
        instrument: One numeric column or a list, at least as long.
        method: `"2sls"`, `"liml"` or `"gmm"` (two-step, from 2SLS).
    """
    check_choice("method", method, _METHODS)
    roles = {
        "y": Role("outcome", outcome),
        "d": Role("treatment", treatment, "several"),
        "z": Role("instrument", instrument, "several"),
    }
    if len(roles["z"].names) < len(roles["d"].names):
        raise InputError(
            f"{len(roles['d'].names)} treatments need at least as many instruments; got "
            f"{len(roles['z'].names)}."
        )
    options = Options(cluster, weights, freq_weights, correction, missing)
    study = prepare(data, roles, {"x": covariates}, options)
    with study.explaining():
        return linear_effect(study, method)


def _fitted(coefficients: Any, row: Any, key: str) -> Any:
    """Coefficients on the covariates and on "d" or "z", for a traced row or NumPy columns."""
    return row["x"] @ coefficients["covariate"] + row[key] @ coefficients[_TITLES[key]]


_TITLES = {"d": "treatment", "z": "instrument"}


def _zeros(study: Study, key: str) -> dict[str, pd.Series]:
    own = pd.Series(0.0, study.roles[key].names)
    return {"covariate": study.designs["x"].zeros(), _TITLES[key]: own}


def _responses(row: Any) -> list[Any]:
    return [row["y"], *row["d"].T]


def _projections(which: tuple[int, ...], theta: Any, row: Any) -> Any:
    """Least squares of some of (outcome, *treatments) on the covariates and instruments."""
    equations = OrderedDict()
    for j, (name, own) in zip(which, theta.items(), strict=True):
        residual = _responses(row)[j] - _fitted(own, row, "z")
        equations[name] = {"covariate": row["x"] * residual, "instrument": row["z"] * residual}
    return equations


def _for_each(study: Study, which: Sequence[int], zeros: Any) -> OrderedDict[str, Any]:
    """Starting values for some of (outcome, *treatments), under their names for messages."""
    responses = [study.roles["y"].name, *study.roles["d"].names]
    return OrderedDict((str(responses[j]), zeros) for j in which)


def _project(study: Study, which: Sequence[int]) -> tuple[Fit, Estimates]:
    """The projections, and the instruments' coefficients in them."""
    zeros = _zeros(study, "z")
    size = sum(map(len, zeros.values()))
    fit = study.fit(
        Static(_projections, (tuple(which),)), _for_each(study, which, zeros), fitted=size
    )
    places = np.arange(size * len(which)).reshape(-1, size)[:, len(zeros["covariate"]) :].ravel()
    responses = [study.roles["y"].name, *study.roles["d"].names]
    labels = pd.MultiIndex.from_product([[responses[j] for j in which], study.roles["z"].names])
    return fit, fit._at(places, Layout.vector(labels))


def _moments(theta: Any, row: Any) -> Any:
    residual = row["y"] - _fitted(theta, row, "d")
    return {"covariate": row["x"] * residual, "treatment": row["z"] * residual}


def _k_class(first: Any, kappa: np.ndarray, in_meat: bool, theta: Any, row: Any) -> Any:
    """The first stage is held fixed, which gives the usual sandwich; so is LIML's kappa."""
    projected = jnp.stack([_fitted(own, row, "z") for own in first])
    instrument = projected if in_meat else row["d"] - kappa * (row["d"] - projected)
    return _moments(theta, {**row, "z": instrument})


def linear_effect(study: Study, method: str) -> LinearEffect:
    """Linear IV on a study whose "d" and "z" are matrices."""
    treatments, instruments = study.roles["d"].names, study.roles["z"].names
    spare, zeros = len(instruments) - len(treatments), _zeros(study, "d")
    first, first_stage = _first_stage(study)
    kappa = _liml_kappa(study) if method == "liml" and spare else 1.0
    # J does not use the correction, so one that is undefined here should not cost the test.
    efficient = Deferred(lambda: _efficient(study if method == "gmm" else study.uncorrected()))

    def k_class(value: float) -> Fit:
        psi, meat = (
            functools.partial(_k_class, first, np.array([value]), m) for m in (False, True)
        )
        return study.fit(psi, zeros, scores=None if value == 1 else meat)

    def two_stage() -> Any:
        return study.solve(functools.partial(_k_class, first, np.ones(1), False), zeros)

    fit = (
        study.fit(Static(_moments), zeros)
        if not spare
        else efficient()
        if method == "gmm"
        else k_class(kappa)
    )

    def ratio() -> Estimates:
        if len(treatments) > 1:
            raise InputError("weak_iv_set is for one treatment; see .first_stage.conditional_f.")
        return _project(study, [0, 1])[1]

    several = len(treatments) > 1
    warn_if_weak(first_stage, *["Look for stronger instruments."] * several)
    design = study.designs["x"]
    layout = Layout.vector(treatments) if several else Layout.scalar(treatments[0])
    is_wald = len(design.names) == len(instruments) == 1 and "z" in study.binary
    effect = fit._at(len(design.names) + np.arange(len(treatments)), layout)._finished()
    return effect._as(
        LinearEffect,
        method="Wald estimator" if is_wald else _METHODS[method],
        estimand=f"The effect of {study.name('d')} on {study.name('y')} among compliers"
        + ("." if is_wald else ", averaged with the weights of a linear model."),
        first_stage=first_stage,
        fit=in_user_units(fit, {"covariate": design}, [*design.names, *treatments]),
        kappa=kappa,
        _ratio=Deferred(ratio),
        _j_test=Deferred(lambda: efficient().j_test if spare else None),
        _sargan=Deferred(lambda: _sargan(study, two_stage(), spare) if spare else None),
    )


def _instruments(row: Any) -> jax.Array:
    return jnp.concatenate([row["x"], row["z"]])


def _efficient(study: Study) -> GMMFit:
    """Two-step GMM from 2SLS, with the covariates partialled out."""
    clusters, count = study.dataset.rows.cluster_counts, len(study.roles["z"].names)
    if min(clusters, default=np.inf) <= count + 1:
        raise IdentificationError(
            f"GMM and the J test need more clusters ({min(clusters)}) than instruments ({count}) "
            "and an intercept, or the weight matrix is singular. Use fewer instruments."
        )
    bound, start = bind_to(study.dataset, Static(_moments), _zeros(study, "d"))
    is_covariate = np.arange(len(start)) < len(study.designs["x"].names)
    return two_step(bound, study.dataset, start, study.variance, _instruments, is_covariate)


def _first_stage(study: Study) -> tuple[list[Any], FirstStage]:
    """Each treatment's coefficients on the covariates and instruments, and their strength."""
    treatments, instruments = study.roles["d"].names, study.roles["z"].names
    which, why = range(1, 1 + len(treatments)), ""
    try:
        fit, slopes = _project(study, which)
    except (IdentificationError, InputError) as error:
        if study.variance.correction == "hc0":
            raise
        fit, slopes = _project(study.uncorrected(), which)
        slopes, why = replace(slopes, _cov=np.diag(np.nan * slopes._values)), str(error)
    first = list(fit.estimate.values())
    units = np.outer(study.spread("d"), 1 / study.spread("z"))
    for values, errors, unit in zip(
        slopes._values.reshape(units.shape), slopes._errors.reshape(units.shape), units, strict=True
    ):
        require_first_stage(values, errors, unit, study)
    if study.dataset.rows.cluster_counts and slopes._cov.any():
        # With other covariates the variance is then not zero, but only their imbalance is in it.
        size = len(fit.meat) // len(treatments)
        sums = np.diag(fit.meat).reshape(-1, size)[:, -len(instruments) :]
        usual = np.outer(study.spread("d"), study.spread("z")) ** 2
        why = why or (NO_CLUSTERED_F if (sums < 1e-18 * usual).all(axis=1).any() else "")
    plain = [f_statistic(slopes[[(name, z) for z in instruments]]) for name in treatments]
    conditional = _conditional_f(study, first, slopes) if len(treatments) > 1 else plain
    strengths: list[Any] = [
        pd.Series([np.nan if why else f for f, _ in each], treatments)
        for each in (plain, conditional)
    ]
    why = why or next((cause for _, cause in conditional if cause), "")
    if len(treatments) == 1:
        layout = Layout.vector(instruments) if instruments[1:] else Layout.scalar(instruments[0])
        slopes, strengths = replace(slopes, _layout=layout), [float(f.iloc[0]) for f in strengths]
    return first, slopes._as(
        FirstStage, f_statistic=strengths[0], conditional_f=strengths[1], _why_no_f=why
    )


def _conditional_f(study: Study, first: list[Any], slopes: Estimates) -> list[tuple[float, str]]:
    """What the instruments explain of each treatment beyond what they do through the others."""
    found, zeros = [], _zeros(study, "d")
    for j in range(len(first)):
        others = [i for i in range(len(first)) if i != j]

        def on_others(theta: Any, row: Any, j: int = j, others: Any = others) -> Any:
            swapped = {**row, "y": row["d"][j], "d": jnp.stack([row["d"][i] for i in others])}
            return _k_class([first[i] for i in others], np.ones(1), True, theta, swapped)

        through = study.solve(on_others, zeros | {"treatment": zeros["treatment"].iloc[others]})
        contrast = np.insert(-through["treatment"], j, 1.0)
        beyond = slopes._derive(lambda pi, c=contrast: c @ pi.reshape(len(c), -1))  # type: ignore[misc]
        found.append(f_statistic(beyond, len(study.roles["z"].names) - len(others)))
    return found


def _on_covariates(theta: Any, row: Any) -> Any:
    pairs = zip(theta.items(), _responses(row), strict=True)
    return OrderedDict((name, row["x"] * (r - row["x"] @ own)) for (name, own), r in pairs)


def _liml_kappa(study: Study) -> float:
    """The least ratio of the residual variance without the instruments to that with them."""
    every = tuple(range(1 + len(study.roles["d"].names)))
    short = study.solve(Static(_on_covariates), _for_each(study, every, study.designs["x"].zeros()))
    long = study.solve(Static(_projections, (every,)), _for_each(study, every, _zeros(study, "z")))
    short, long = short.values(), long.values()

    def cross_products(chunk: Chunk) -> np.ndarray:
        row, observed = chunk.columns, np.array(_responses(chunk.columns))
        fits = [row["x"] @ own for own in short], [_fitted(own, row, "z") for own in long]
        residuals = observed - np.array(fits)
        return (residuals * chunk.mass) @ residuals.transpose(0, 2, 1)

    from scipy.linalg import eigvalsh

    without, with_instruments = study.dataset.reduce(cross_products)
    if np.linalg.eigvalsh(wald.correlation(without)[0])[0] < 1e-12:
        return 1.0  # the outcome is fitted exactly, and then every kappa gives the same estimate
    return float(1 / eigvalsh(with_instruments, without)[-1])


def _sargan(study: Study, theta: Any, spare: int) -> wald.Test:
    """n times the R-squared of the 2SLS residuals on the covariates and instruments."""
    sampling = study.dataset.sampling
    if sampling.clusters or sampling.weights is not None:
        raise InputError("Sargan's test allows neither clusters nor weights; use .j_test.")
    residuals = study.dataset.with_columns(
        lambda c: {"y": c.columns["y"] - _fitted(theta, c.columns, "d")}
    )
    study, unit = replace(study, dataset=residuals), study.spread("y")
    if study.spread("y") < 1e-12 * unit:
        raise IdentificationError("The model fits every row exactly, so there is nothing to test.")
    (own,) = study.solve(
        Static(_projections, ((0,),)), _for_each(study, [0], _zeros(study, "z"))
    ).values()
    explained, total = residuals.reduce(
        lambda c: np.array([_fitted(own, c.columns, "z"), c.columns["y"]]) ** 2 @ c.count
    )
    return wald.chi_squared(residuals.rows.n * explained / total, spare)
