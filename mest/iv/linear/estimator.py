"""`tsls`: the choice among the linear estimators, and their tests."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax.numpy as jnp
import numpy as np

from mest.aliases import (
    Absorb,
    Clusters,
    Covariates,
    Data,
    PerRow,
    Psi,
)
from mest.binding.functions import Static
from mest.errors import IdentificationError, InputError, check_choice, warn
from mest.fitting.gmm import GMMFit
from mest.iv.linear import ujive
from mest.iv.linear.linearity import ramsey_test
from mest.iv.linear.result import MANY, LinearEffect
from mest.iv.linear.two_stages import (
    fit_first_stage,
    fitted_values,
    for_each,
    k_class,
    moments,
    project,
    projections,
    residual_products,
    starting_values,
    wald_means,
)
from mest.process import in_turn
from mest.results import wald
from mest.results.deferred import Deferred
from mest.results.estimates import Estimates
from mest.results.fit import Fit
from mest.results.weak_sets import JackknifeTest
from mest.study import FirstStage, Study, comparisons
from mest.study.internal import WEAK_F, Instruments, Projected, complete_rows
from mest.tolerances import ZERO_RESIDUAL

_METHODS = {
    "2sls": "Two-stage least squares",
    "liml": "LIML",
    "gmm": "Two-step GMM",
    "ujive": "UJIVE",
}
_UNITS_PER_WALD = 20  # and the rows or clusters that it needs, times K to the power 1.5


@in_turn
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

    Examples:
        >>> data = mest.datasets.load("card")
        >>> result = mest.iv.tsls(data, outcome="lwage", treatment="educ", instrument="nearc4")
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
    if by_leniency:
        coded = Instruments(instruments, as_codes=True)
    elif may_project:
        coded = Instruments(instruments, as_codes=None)  # as codes only if the dummies are many
    else:
        coded = Instruments(instruments, as_codes=False)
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
        missing=complete_rows(missing),
        centre=True,
        in_memory="UJIVE, like effects='varying'," if by_leniency else None,
    )
    if method == "ujive" and not coded.code_keys and len(study.names("z")) == 1:
        _warn_if_identifier(study)
    if by_leniency or coded.code_keys:
        return _by_leniency(study, method, effects_vary)
    if len(study.names("z")) < len(treatments):
        raise InputError(
            f"{len(treatments)} treatments need at least as many instruments; got "
            f"{len(study.names('z'))}."
        )
    return linear_effect(study, method)


def _warn_if_identifier(study: Study) -> None:
    values, name = np.unique(study.rows["z"]), study.name("z")
    if len(values) > 2 and (values == values.round()).all():
        warn(
            f"{name!r} holds whole numbers, and is used as one numeric instrument. If it names the "
            f"provider, write 'C({name})'. If it is a quantity, 2SLS needs no jackknife."
        )


def _estimand(study: Study, is_wald: bool = False) -> str:
    weighting = "." if is_wald else ", averaged with the weights of a linear model."
    return f"The effect of {study.name('d')} on {study.name('y')} among compliers{weighting}"


def _by_leniency(study: Study, method: str, effects_vary: bool) -> LinearEffect:
    """UJIVE, or 2SLS without a column for each instrument."""
    leaving_out = method == "ujive"
    projected = Projected.for_leaving_out(study) if leaving_out else Projected(study)
    fit = ujive.leniency_fit(projected, leaving_out, effects_vary)
    (effect,), count = fit.vector, projected.n_instruments
    first_stage = ujive.leniency_first_stage(projected, leaving_out).warn_if_weak()
    if not leaving_out:
        errors = ujive.error_covariance(projected, effect)
        ujive.warn_of_bias(count, first_stage.f_statistic, errors)

    def refuse(what: str) -> NoReturn:
        raise InputError(f"{what} needs method='2sls' and a column for each of a few instruments.")

    def sargan() -> wald.Test | None:
        _require_plain_sampling(study)
        return refuse("Sargan's test") if leaving_out else ujive.sargan(projected, effect)

    def jackknife_test() -> JackknifeTest:
        ready = projected if leaving_out else Projected.for_leaving_out(study)
        return ujive.jackknife_test(ready, effect)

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
        _reduced_form=Deferred(lambda: refuse("The reduced form")),
        _jackknife_test=Deferred(jackknife_test),
        **comparisons(study),
        _j_test=Deferred(lambda: refuse("The J test") if count > 1 else None),
        _sargan=Deferred(lambda: sargan() if count > 1 else None),
    )


def linear_effect(study: Study, method: str) -> LinearEffect:
    """Linear IV on a study whose "d" and "z" are vectors in each row, and whose "x" is centred."""
    treatments, instruments = study.names("d"), study.names("z")
    spare, zeros = len(instruments) - len(treatments), starting_values(study, "d")
    first, first_stage = fit_first_stage(study)
    two_stage = functools.partial(k_class, first, np.ones(1))
    within = functools.cache(study.within)  # for what is built on sums of squares
    kappa = _liml_kappa(within()) if method == "liml" and spare else 1.0
    # J does not use the correction, so one that is undefined here should not cost the test.
    efficient = Deferred(
        lambda: _efficient(within() if method == "gmm" else within().with_correction("hc0"))
    )
    fit: Fit
    if not spare:
        fit = study.fit(Static(moments), zeros)
    elif method == "gmm":
        fit = efficient()
    elif method == "liml":
        fit = within().fit(
            functools.partial(k_class, first, np.array([kappa])), zeros, meat=two_stage
        )
    else:
        fit = study.fit(two_stage, zeros)

    def reduced_form_and_first_stage() -> Estimates:
        if len(treatments) > 1:
            raise InputError("weak_iv_set is for one treatment; see .first_stage.conditional_f.")
        return project(study, [0, 1])[1]

    def reduced_form() -> Estimates:
        slopes = project(study, [0])[1].relabel(instruments)
        return slopes if len(instruments) > 1 else slopes.take(0)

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
    has_compliers = is_wald and study.is_binary("d")
    return LinearEffect.of(
        effect,
        method="Wald estimator" if is_wald else _METHODS[method],
        estimand=_estimand(study, is_wald),
        first_stage=first_stage,
        fit=whole.relabel([*study.zeros().index, *treatments]),
        kappa=kappa,
        n_instruments=len(instruments),
        _jackknife_test=_jackknife_test(study, effect.vector[0]),
        _means=Deferred(lambda: wald_means(study)) if has_compliers else None,
        _is_risk=has_compliers and study.is_binary("y"),
        _predictions=study.predictions,
        _ratio=Deferred(reduced_form_and_first_stage),
        _reduced_form=Deferred(reduced_form),
        **comparisons(study),
        _linearity=None if study.is_cross_fitted else Deferred(lambda: ramsey_test(study)),
        _j_test=Deferred(lambda: efficient().j_test if spare else None),
        _sargan=Deferred(lambda: _sargan(within(), two_stage, spare) if spare else None),
    )


def _jackknife_test(study: Study, centre: float) -> Deferred[JackknifeTest] | None:
    """The test for the weak-instrument set, if the instruments are too many for Wald's form."""
    count, units = len(study.names("z")), min(study.n_clusters, default=study.n)
    is_crowded = count > 2 and _UNITS_PER_WALD * count**1.5 > units
    can_leave_out = study.is_in_memory and len(study.n_clusters) < 2
    if count >= MANY:
        is_needed = can_leave_out or is_crowded
    else:
        is_needed = is_crowded and study.correction in ("hc0", "hc1")
    if not is_needed or len(study.names("d")) > 1:
        return None
    return Deferred(lambda: ujive.jackknife_test(Projected.for_leaving_out(study), centre))


def _check_bias(within: Callable[[], Study], effect: np.ndarray, first_stage: FirstStage) -> None:
    """Warn if there are so many instruments that 2SLS leans towards least squares."""
    robust = np.atleast_1d(first_stage.conditional_f)
    count, weakest = len(first_stage.vector) // len(effect), int(np.argmin(robust))
    if count < MANY and not ujive.could_be_biased(count, robust[weakest]):
        return
    study, j = within(), 1 + weakest
    without, with_instruments = residual_products(study)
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
    ujive.warn_of_bias(count, np.fmin(classical, robust[weakest]), errors)


def _efficient(study: Study) -> GMMFit:
    """Two-step GMM from 2SLS, with the covariates partialled out."""
    count = len(study.names("z"))
    if min(study.n_clusters, default=np.inf) <= count + 1:
        raise IdentificationError(
            f"GMM and the J test need more clusters ({min(study.n_clusters)}) than instruments "
            f"({count}) and an intercept, or the weight matrix is singular. Use fewer instruments."
        )
    return study.gmm(
        Static(moments),
        starting_values(study, "d"),
        instruments=lambda row: jnp.concatenate([row["x"], row["z"]]),
        covariates="covariate",
    )


def _liml_kappa(study: Study) -> float:
    """The least ratio of the residual variance without the instruments to that with them."""
    from scipy.linalg import eigvalsh

    without, with_instruments = residual_products(study)
    if np.linalg.eigvalsh(wald.correlation(without)[0])[0] < ZERO_RESIDUAL:
        return 1.0  # the outcome is fitted exactly, and then every kappa gives the same estimate
    return float(1 / eigvalsh(with_instruments, without)[-1])


def _require_plain_sampling(study: Study) -> None:
    if study.n_clusters or study.has_sampling_weights:
        raise InputError("Sargan's test allows neither clusters nor weights; use .j_test.")


def _sargan(study: Study, two_stage: Psi, spare: int) -> wald.Test:
    """n times the R-squared of the 2SLS residuals on the covariates and instruments."""
    _require_plain_sampling(study)
    theta = study.solve(two_stage, starting_values(study, "d"))
    residuals = study.with_columns(lambda rows: {"y": rows["y"] - fitted_values(theta, rows, "d")})
    if residuals.spread("y") < ZERO_RESIDUAL * study.spread("y"):
        raise IdentificationError("The model fits every row exactly, so there is nothing to test.")
    init = for_each(study, [0], starting_values(study, "z"))
    (own,) = residuals.solve(Static(projections, ((0,),)), init).values()
    explained, total = residuals.total(
        lambda rows: np.array([fitted_values(own, rows, "z"), rows["y"]]) ** 2 @ rows["count"]
    )
    return wald.chi_squared(study.n * explained / total, spare)
