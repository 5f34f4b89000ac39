"""Linear IV: the Wald estimator, two-stage least squares, LIML, GMM and UJIVE."""

from __future__ import annotations

import functools
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from mest.aliases import (
    Absorb,
    Clusters,
    Covariates,
    Data,
    Equations,
    PerRow,
    Psi,
    Row,
    Theta,
    Value,
)
from mest.binding.functions import Static
from mest.errors import IdentificationError, InputError, check_choice, warn
from mest.fitting.gmm import GMMFit
from mest.iv import leniency
from mest.results import wald
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.results.weak_sets import ConfidenceSet, JackknifeTest
from mest.study import Columns, Effect, FirstStage, Study
from mest.study.first_stage import NO_CLUSTERED_F, WEAK_F, f_statistic, require_first_stage
from mest.study.instruments import Instruments
from mest.study.leniency import Projected

_METHODS = {
    "2sls": "Two-stage least squares",
    "liml": "LIML",
    "gmm": "Two-step GMM",
    "ujive": "UJIVE",
}
_TITLES = {"d": "treatment", "z": "instrument"}
_MANY = 10  # instruments, from which the Wald form of Anderson and Rubin's test is not trusted
_UNITS_PER_WALD = 20  # and the rows or clusters that it needs, times K to the power 1.5
_ROUNDING = 1e-12  # of a variable's range, below which a residual is no more than that
_SUMMED_ROUNDING = 1e-9  # the same for a cluster's sum of residuals


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearEffect(Effect):
    """The treatments' coefficients in a linear IV model. `.fit` has every coefficient.

    Attributes:
        kappa: The k-class constant: LIML's, and otherwise 1.
        n_instruments: The number of instruments that are independent given the covariates.
    """

    kappa: float
    _j_test: Deferred[wald.Test | None]
    _sargan: Deferred[wald.Test | None]
    n_instruments: int | None = None
    _jackknife_test: Deferred[JackknifeTest] | None = None
    _n_left_out: int = 0

    def weak_iv_set(self, level: float = 0.95) -> ConfidenceSet:
        """The Anderson-Rubin set, which is valid however weak the instruments are.

        It is a list of `(lower, upper)`, whose ends may be infinite. With many instruments it is
        the jackknife form's.
        """
        if self._jackknife_test is None:
            return super().weak_iv_set(level)
        return self._jackknife_test().confidence_set(level)

    def _is_surely_strong(self) -> bool:
        return self._jackknife_test is None and super()._is_surely_strong()

    def _notes(self) -> list[str]:
        lines = (
            [f"{self.n_instruments:,} instruments."] if (self.n_instruments or 0) >= _MANY else []
        )
        if self._n_left_out:
            lines.append(f"Left out {self._n_left_out:,} rows whose leniency no others can tell.")
        return lines

    @property
    def j_test(self) -> wald.Test | None:
        """Hansen's robust over-identification test, from two-step GMM; None if just identified."""
        return self._j_test()

    @property
    def sargan(self) -> wald.Test | None:
        """Sargan's test, which assumes independent errors of constant variance."""
        return self._sargan()


def tsls(
    data: Data,
    *,
    outcome: str,
    treatment: str | Sequence[str],
    instrument: str | Sequence[str],
    covariates: Covariates = None,
    absorb: Absorb = None,
    method: str = "2sls",
    effects: str | None = None,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
) -> LinearEffect:
    """Linear IV regression. With no covariates and one instrument it is the Wald estimator.

    Args:
        treatment: One numeric column or a list. With several, `.estimate` is a vector.
        instrument: A column, a formula such as `"C(judge)"`, or a list of these. A column of text
            or categories gives an instrument for each level.
        method: `"2sls"`, `"liml"`, `"gmm"` (two-step, from 2SLS), or `"ujive"`, the jackknife
            estimator, which many instruments do not bias.
        effects: What the standard error assumes of the effect: that it is `"constant"`, or that it
            is `"varying"` between people. The default is `"varying"` for UJIVE alone.
    """
    check_choice("method", method, _METHODS)
    check_choice("effects", effects, [None, "constant", "varying"])
    effects_vary = effects == "varying" or (effects is None and method == "ujive")
    treatments, instruments = (
        list(names) if isinstance(names, list | tuple) else [names]
        for names in (treatment, instrument)
    )
    by_leniency = method == "ujive" or effects_vary
    may_project = method in ("2sls", "ujive") and len(treatments) == 1
    if by_leniency and not may_project:
        raise InputError("UJIVE and effects='varying' are for one treatment, and not LIML or GMM.")
    coded = Instruments(instruments, as_codes=by_leniency or (None if may_project else False))
    study = Study(
        data,
        outcome=outcome,
        treatment=treatments,
        instrument=coded,
        covariates=covariates,
        absorb=absorb,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=missing,
        centre=True,
        in_memory="UJIVE, like effects='varying'," if by_leniency else None,
    )
    if by_leniency or coded.code_keys:
        return _by_leniency(study, method, effects_vary)
    if len(study.names("z")) < len(treatments):
        raise InputError(
            f"{len(treatments)} treatments need at least as many instruments; got "
            f"{len(study.names('z'))}."
        )
    return linear_effect(study, method)


def _estimand(study: Study, is_wald: bool = False) -> str:
    weighting = "." if is_wald else ", averaged with the weights of a linear model."
    return f"The effect of {study.name('d')} on {study.name('y')} among compliers{weighting}"


def _by_leniency(study: Study, method: str, effects_vary: bool) -> LinearEffect:
    """UJIVE, or 2SLS without a column for each instrument."""
    leaving_out = method == "ujive"
    projected = Projected.for_leaving_out(study) if leaving_out else Projected(study)
    fit = leniency.leniency_fit(projected, leaving_out, effects_vary)
    (effect,), count = fit.vector, projected.n_instruments
    first_stage = leniency.leniency_first_stage(projected, leaving_out).warn_if_weak()
    if not leaving_out:
        errors = leniency.error_covariance(projected, effect)
        leniency.warn_of_bias(count, first_stage.f_statistic, errors)

    def refuse(what: str) -> Any:
        raise InputError(f"{what} needs method='2sls' and a column for each of a few instruments.")

    def sargan() -> wald.Test | None:
        _require_plain_sampling(study)
        return refuse("Sargan's test") if leaving_out else leniency.sargan(projected, effect)

    def jackknife_test() -> JackknifeTest:
        ready = projected if leaving_out else Projected.for_leaving_out(study)
        return leniency.jackknife_test(ready, effect)

    return LinearEffect.of(
        fit.take(0),
        method=_METHODS[method],
        estimand=_estimand(study),
        first_stage=first_stage,
        fit=fit,
        kappa=1.0,
        n_instruments=count,
        _n_left_out=round(study.n - projected.study.n),
        _predictions=study.predictions,
        _ratio=Deferred(lambda: refuse("The reduced form")),
        _jackknife_test=Deferred(jackknife_test),
        _j_test=Deferred(lambda: refuse("The J test") if count > 1 else None),
        _sargan=Deferred(lambda: sargan() if count > 1 else None),
    )


def _fitted(coefficients: Theta, row: Row, key: str) -> Value:
    """Coefficients on the covariates and on "d" or "z", for a traced row or NumPy columns."""
    return row["x"] @ coefficients["covariate"] + row[key] @ coefficients[_TITLES[key]]


def _moments(theta: Theta, row: Row) -> Equations:
    """(x, z) u, where u = y - x @ gamma - d @ beta."""
    residual = row["y"] - _fitted(theta, row, "d")
    return {"covariate": row["x"] * residual, "treatment": row["z"] * residual}


def _k_class(first: list[Theta], kappa: Value, theta: Theta, row: Row) -> Equations:
    """(x, d - kappa (d - fitted d)) u. Holding the first stage fixed gives the usual sandwich."""
    fitted = jnp.stack([_fitted(own, row, "z") for own in first])
    return _moments(theta, {**row, "z": (1 - kappa) * row["d"] + kappa * fitted})


def _responses(row: Row) -> list[Value]:
    return [row["y"], *row["d"].T]


def _projections(which: tuple[int, ...], theta: Theta, row: Row) -> Equations:
    """(x, z) (v - x @ a - z @ b), for v each of some of the outcome and the treatments."""
    equations = OrderedDict()
    for j, (name, own) in zip(which, theta.items(), strict=True):
        residual = _responses(row)[j] - _fitted(own, row, "z")
        equations[name] = {"covariate": row["x"] * residual, "instrument": row["z"] * residual}
    return equations


def _on_covariates(theta: Theta, row: Row) -> Equations:
    """x (v - x @ a), for v the outcome and each treatment."""
    pairs = zip(theta.items(), _responses(row), strict=True)
    return OrderedDict((name, row["x"] * (v - row["x"] @ own)) for (name, own), v in pairs)


def _zeros(study: Study, key: str) -> dict[str, pd.Series]:
    return {"covariate": study.zeros(), _TITLES[key]: pd.Series(0.0, study.names(key))}


def _for_each(study: Study, which: Sequence[int], zeros: Theta) -> OrderedDict[str, Theta]:
    """Starting values for some of (outcome, *treatments), under their names for messages."""
    responses = study.names("y") + study.names("d")
    return OrderedDict((str(responses[j]), zeros) for j in which)


def linear_effect(study: Study, method: str) -> LinearEffect:
    """Linear IV on a study whose "d" and "z" are vectors in each row, and whose "x" is centred."""
    treatments, instruments = study.names("d"), study.names("z")
    spare, zeros = len(instruments) - len(treatments), _zeros(study, "d")
    first, first_stage = _first_stage(study)
    two_stage = functools.partial(_k_class, first, np.ones(1))
    within = functools.cache(study.within)  # for what is built on sums of squares
    kappa = _liml_kappa(within()) if method == "liml" and spare else 1.0
    # J does not use the correction, so one that is undefined here should not cost the test.
    efficient = Deferred(
        lambda: _efficient(within() if method == "gmm" else within().with_correction("hc0"))
    )
    fit: Fit
    if not spare:
        fit = study.fit(Static(_moments), zeros)
    elif method == "gmm":
        fit = efficient()
    elif method == "liml":
        fit = within().fit(
            functools.partial(_k_class, first, np.array([kappa])), zeros, meat=two_stage
        )
    else:
        fit = study.fit(two_stage, zeros)

    def reduced_form_and_first_stage() -> Estimates:
        if len(treatments) > 1:
            raise InputError("weak_iv_set is for one treatment; see .first_stage.conditional_f.")
        return _project(study, [0, 1])[1]

    places = fit.positions["treatment"]
    if len(treatments) > 1:
        effect = fit.take(places, treatments)
        first_stage.warn_if_weak("Look for stronger instruments.")
    else:
        effect = fit.take(places[0], treatments[0])
        first_stage.warn_if_weak()
    study.check_variance(effect)
    if method != "liml" and spare > 1:
        _check_bias(within, effect.vector, first_stage)
    is_wald = len(study.zeros()) == len(instruments) == 1 and study.is_binary("z")
    is_wald = is_wald and not study.absorbed
    whole = study.uncentre(fit, {"covariate": "x"})
    return LinearEffect.of(
        effect,
        method="Wald estimator" if is_wald else _METHODS[method],
        estimand=_estimand(study, is_wald),
        first_stage=first_stage,
        fit=whole.relabel([*study.zeros().index, *treatments]),
        kappa=kappa,
        n_instruments=len(instruments),
        _jackknife_test=_jackknife_test(study, effect.vector[0]),
        _predictions=study.predictions,
        _ratio=Deferred(reduced_form_and_first_stage),
        _j_test=Deferred(lambda: efficient().j_test if spare else None),
        _sargan=Deferred(lambda: _sargan(within(), two_stage, spare) if spare else None),
    )


def _jackknife_test(study: Study, centre: float) -> Deferred[JackknifeTest] | None:
    """The test for the weak-instrument set, if the instruments are too many for Wald's form."""
    count, units = len(study.names("z")), min(study.n_clusters, default=study.n)
    is_crowded = count > 2 and _UNITS_PER_WALD * count**1.5 > units
    can_leave_out = study.is_in_memory and len(study.n_clusters) < 2
    if count < _MANY or not can_leave_out:
        is_needed = is_crowded and (count >= _MANY or study.correction in ("hc0", "hc1"))
    else:
        is_needed = True
    if not is_needed or len(study.names("d")) > 1:
        return None
    return Deferred(lambda: leniency.jackknife_test(Projected.for_leaving_out(study), centre))


def _check_bias(within: Callable[[], Study], effect: np.ndarray, first_stage: FirstStage) -> None:
    """Warn if there are so many instruments that 2SLS leans towards least squares."""
    robust = np.atleast_1d(first_stage.conditional_f)
    count, weakest = len(first_stage.vector) // len(effect), int(np.argmin(robust))
    if count < _MANY and not leniency.could_be_biased(count, robust[weakest]):
        return
    study, j = within(), 1 + weakest
    without, with_instruments = _residual_products(study)
    spare = study.n * (1 - 1 / study.rows_per_level) - len(study.zeros()) - count
    with np.errstate(all="ignore"):
        classical = (without[j, j] / with_instruments[j, j] - 1) * spare / count
    # A level in which the treatment is constant has no variance, which inflates the robust F.
    if classical < WEAK_F <= robust[weakest]:
        warn(
            f"The instruments are weak. The classical first-stage F is {classical:.1f}; the robust "
            "one is larger, as when the treatment hardly varies at some of their levels. Report "
            ".weak_iv_set() instead."
        )
    u = np.append(1.0, -effect)
    shared = u @ with_instruments[j]
    errors = np.array([[u @ without @ u, shared], [shared, with_instruments[j, j]]])
    leniency.warn_of_bias(count, np.fmin(classical, robust[weakest]), errors)


def _project(study: Study, which: Sequence[int]) -> tuple[Fit, Estimates]:
    """The projections, and the instruments' coefficients in them."""
    zeros = _zeros(study, "z")
    psi, init = Static(_projections, (tuple(which),)), _for_each(study, which, zeros)
    fit = study.fit(psi, init, n_parameters=sum(map(len, zeros.values())))
    places = np.concatenate([own["instrument"] for own in fit.positions.values()])
    return fit, fit.take(places)


def _first_stage(study: Study) -> tuple[list[Theta], FirstStage]:
    """Each treatment's coefficients on the covariates and instruments, and their strength."""
    treatments, instruments = study.names("d"), study.names("z")
    which, why_no_f = range(1, 1 + len(treatments)), ""
    try:
        fit, slopes = _project(study, which)
    except (IdentificationError, InputError) as error:
        if study.correction == "hc0":
            raise
        fit, slopes = _project(study.with_correction("hc0"), which)
        slopes, why_no_f = slopes.without_variance(), str(error)
    places = np.arange(len(slopes.vector)).reshape(len(treatments), -1)
    each_treatments = [slopes.take(own, instruments) for own in places]
    of_instruments = study.spread("z")
    for name, own, spread in zip(treatments, each_treatments, study.spread("d"), strict=True):
        require_first_stage(own.vector, own.se, spread / of_instruments, name)
        clustered = study.n_clusters and own.se.any()
        if clustered and _fits_each_cluster(fit, name, spread * of_instruments):
            why_no_f = why_no_f or NO_CLUSTERED_F
    first = list(fit.estimate.values())
    plain = [f_statistic(own) for own in each_treatments]
    conditional = _conditional_f(study, first, slopes) if len(treatments) > 1 else plain
    f, conditional_f = (
        pd.Series([np.nan if why_no_f else value for value, _ in each], treatments)
        for each in (plain, conditional)
    )
    if len(treatments) > 1:
        slopes = slopes.relabel(pd.MultiIndex.from_product([treatments, instruments]))
    else:
        slopes = each_treatments[0] if len(instruments) > 1 else slopes.take(0, instruments[0])
        f, conditional_f = float(f.iloc[0]), float(conditional_f.iloc[0])
    why_no_f = why_no_f or next((cause for _, cause in conditional if cause), "")
    return first, FirstStage.of(
        slopes, f_statistic=f, conditional_f=conditional_f, _why_no_f=why_no_f
    )


def _fits_each_cluster(fit: Fit, treatment: str, units: np.ndarray) -> bool:
    """Whether the instruments' equations add up to zero in every cluster.

    With other covariates the variance is then not zero, but only their imbalance is in it.
    """
    sums = np.sqrt(np.abs(np.diag(fit.meat)[fit.positions[str(treatment)]["instrument"]]))
    return bool((sums < _SUMMED_ROUNDING * units).all())


def _conditional_f(study: Study, first: list[Theta], slopes: Estimates) -> list[tuple[float, str]]:
    """What the instruments explain of each treatment beyond what they do through the others."""
    found, zeros, count = [], _zeros(study, "d"), len(study.names("z"))
    for j in range(len(first)):
        others = [i for i in range(len(first)) if i != j]
        init = zeros | {"treatment": zeros["treatment"].iloc[others]}
        through = study.solve(functools.partial(_on_other_treatments, first, j), init)
        contrast = np.insert(-through["treatment"], j, 1.0)
        beyond = slopes.linear(np.kron(contrast, np.eye(count)), study.names("z"))
        found.append(f_statistic(beyond, count - len(others)))
    return found


def _on_other_treatments(first: list[Theta], j: int, theta: Theta, row: Row) -> Equations:
    """2SLS of treatment j on the other treatments."""
    others = [i for i in range(len(first)) if i != j]
    swapped = {**row, "y": row["d"][j], "d": jnp.stack([row["d"][i] for i in others])}
    return _k_class([first[i] for i in others], 1.0, theta, swapped)


def _efficient(study: Study) -> GMMFit:
    """Two-step GMM from 2SLS, with the covariates partialled out."""
    count = len(study.names("z"))
    if min(study.n_clusters, default=np.inf) <= count + 1:
        raise IdentificationError(
            f"GMM and the J test need more clusters ({min(study.n_clusters)}) than instruments "
            f"({count}) and an intercept, or the weight matrix is singular. Use fewer instruments."
        )
    return study.gmm(
        Static(_moments),
        _zeros(study, "d"),
        instruments=lambda row: jnp.concatenate([row["x"], row["z"]]),
        covariates="covariate",
    )


def _residual_products(study: Study) -> np.ndarray:
    """The cross-products of the outcome's and treatments' residuals, without and with "z"."""
    every = tuple(range(1 + len(study.names("d"))))
    short = study.solve(Static(_on_covariates), _for_each(study, every, study.zeros()))
    long = study.solve(Static(_projections, (every,)), _for_each(study, every, _zeros(study, "z")))

    def cross_products(rows: Columns) -> np.ndarray:
        without = [rows["x"] @ own for own in short.values()]
        with_instruments = [_fitted(own, rows, "z") for own in long.values()]
        residuals = np.array(_responses(rows)) - np.array([without, with_instruments])
        return (residuals * rows["weight"]) @ residuals.transpose(0, 2, 1)

    return study.total(cross_products)


def _liml_kappa(study: Study) -> float:
    """The least ratio of the residual variance without the instruments to that with them."""
    from scipy.linalg import eigvalsh

    without, with_instruments = _residual_products(study)
    if np.linalg.eigvalsh(wald.correlation(without)[0])[0] < _ROUNDING:
        return 1.0  # the outcome is fitted exactly, and then every kappa gives the same estimate
    return float(1 / eigvalsh(with_instruments, without)[-1])


def _require_plain_sampling(study: Study) -> None:
    if study.n_clusters or study.has_sampling_weights:
        raise InputError("Sargan's test allows neither clusters nor weights; use .j_test.")


def _sargan(study: Study, two_stage: Psi, spare: int) -> wald.Test:
    """n times the R-squared of the 2SLS residuals on the covariates and instruments."""
    _require_plain_sampling(study)
    theta = study.solve(two_stage, _zeros(study, "d"))
    residuals = study.with_columns(lambda rows: {"y": rows["y"] - _fitted(theta, rows, "d")})
    if residuals.spread("y") < _ROUNDING * study.spread("y"):
        raise IdentificationError("The model fits every row exactly, so there is nothing to test.")
    init = _for_each(study, [0], _zeros(study, "z"))
    (own,) = residuals.solve(Static(_projections, ((0,),)), init).values()
    explained, total = residuals.total(
        lambda rows: np.array([_fitted(own, rows, "z"), rows["y"]]) ** 2 @ rows["count"]
    )
    return wald.chi_squared(study.n * explained / total, spare)
