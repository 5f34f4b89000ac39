"""Many instruments: the unbiased jackknife estimator, and 2SLS on thousands of dummies.

The method is from Kolesar (2013) and Goldsmith-Pinkham, Hull and Kolesar (2025). Equations are
numbered as in docs/methods/many-instruments.md. W is the controls, and X is those and the
instruments. A `Projected` multiplies whole columns by the matrices, before any psi sees a row:

    without_controls(v)                        M_W v
    without_everything(v)                      M_X v
    fitted(v, leaving_out)                     G v, of equation (2); C is 0 unless leaving out
    fitted(v, leaving_out, transposed=True)    G'v
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from mest.aliases import Equations, Row, Theta
from mest.binding.functions import Static
from mest.errors import warn
from mest.results import wald
from mest.results.fit import Fit
from mest.results.weak_sets import JackknifeTest
from mest.study import FirstStage, Study
from mest.study.internal import NO_CLUSTERED_F, WEAK_F, Projected, require_first_stage

_TOLERABLE_BIAS = 0.4  # in standard errors, at which intervals cover 93%
_TOLERABLE_NOISE = 0.15  # of the variance


def _psi(beta: Theta, row: Row) -> Equations:
    """Equation (4): leniency (y - beta d)."""
    leniency = row["z"]  # (3), which `leniency_fit` stores as the fit's one instrument
    (d,) = row["d"]
    return leniency * (row["y"] - beta * d)


def _score(beta: Theta, row: Row) -> Equations:
    """Equation (5) or (6), for the middle of the sandwich: s(u) = s(y) - beta s(d)."""
    of_outcome, of_treatment = row["scores"]
    return of_outcome - beta * of_treatment


def _scores(
    projected: Projected, leniency: np.ndarray, leaving_out: bool, effects_vary: bool
) -> np.ndarray:
    """The columns s(y) and s(d). The score is linear, so these give s(u) at any beta."""
    v, d = _responses(projected.study), projected.study.rows["d"]
    if_constant = leniency * projected.without_controls(v)  # (5)
    if not effects_vary:
        return if_constant
    g_transposed_v = projected.fitted(v, leaving_out, transposed=True)
    return if_constant + projected.without_everything(d) * g_transposed_v  # (6)


def _first_stage_psi(slope: Theta, row: Row) -> Equations:
    """Equation (7): leniency (d - slope leniency), with the controls taken out of both."""
    leniency = row["z"]
    return leniency * (row["d"] - slope * leniency)


def _responses(study: Study) -> np.ndarray:
    """The columns y and d."""
    return np.column_stack([study.rows["y"], study.rows["d"]])


def leniency_fit(projected: Projected, leaving_out: bool, effects_vary: bool) -> Fit:
    """The effect, with the leniency as its one instrument."""
    study = projected.study
    d = study.rows["d"]
    leniency = projected.fitted(d, leaving_out)  # (3)
    scores = _scores(projected, leniency, leaving_out, effects_vary)
    weight, (unit,) = study.rows["weight"], study.spread("d")
    moved = np.average(leniency[:, 0] * d[:, 0], weights=weight)
    require_first_stage(np.sqrt(abs(moved)), 0.0, 1e4 * unit, study.name("d"))
    study = study.with_columns(lambda _: {"z": leniency[:, 0], "scores": scores})
    start = pd.Series(0.0, study.names("d"))
    fit = study.fit(Static(_psi), start, meat=Static(_score), n_parameters=len(study.zeros()) + 1)
    fit.study.check_variance(fit.take(0))
    if leaving_out:
        _check_centring(projected, scores, fit.vector[0])
    return fit


def _check_centring(projected: Projected, scores: np.ndarray, effect: float) -> None:
    """Unlike 2SLS's, UJIVE's leniency need not sum to zero, so a large mean of u adds noise."""
    study = projected.study
    d, weight, to_residual = study.rows["d"], study.rows["weight"], [1.0, -effect]
    mean = np.average(_responses(study) @ to_residual, weights=weight)
    of_ones = projected.fitted(np.ones_like(d), leaving_out=True, transposed=True)
    noise = mean * projected.without_everything(d) * of_ones  # the mean's part in equation (6)
    if weight @ noise[:, 0] ** 2 > _TOLERABLE_NOISE * (weight @ (scores @ to_residual) ** 2):
        warn(
            f"{study.name('y')!r} or {study.name('d')!r} is far from zero, which makes UJIVE "
            "needlessly noisy. Subtract its mean."
        )


def leniency_first_stage(projected: Projected, leaving_out: bool) -> FirstStage:
    """The treatment's slope on the leniency, and the instruments' strength.

    F is what they explain over what they would by chance, which is what leaving out takes away.
    """
    study = projected.study
    d, weight = study.rows["d"], study.rows["weight"]
    fitted = projected.fitted(d, leaving_out=False)
    left_out = projected.fitted(d, leaving_out=True)
    (explained,) = weight @ (d * fitted)  # d'(M_W - M_X) d; and fitted - left_out is C M_X d
    (by_chance,) = weight @ (projected.without_controls(d) * (fitted - left_out))
    strength = float(explained / by_chance) if by_chance > 0 else np.inf  # (8)
    why_no_f = ""
    if study.n_clusters and projected.leave_out.stuck > projected.n_instruments / 2:
        strength, why_no_f = np.nan, NO_CLUSTERED_F
    both = projected.without_controls(np.column_stack([left_out if leaving_out else fitted, d]))
    slope = study.with_columns(lambda _: {"z": both[:, 0], "d": both[:, 1]}).fit(
        Static(_first_stage_psi), 0.0
    )
    # Leaving out needs less of each instrument, the more there are (Mikusheva and Sun, 2022).
    enough = 1 + (WEAK_F - 1) / np.sqrt(projected.n_instruments) if leaving_out else WEAK_F
    return FirstStage.of(
        slope.take(0, "leniency"),
        f_statistic=strength,
        conditional_f=strength,
        _why_no_f=why_no_f,
        _enough_f=float(enough),
    )


def sargan(projected: Projected, effect: float) -> wald.Test:
    """n times the R-squared of the residuals on the instruments."""
    study = projected.study
    u = projected.without_controls(_responses(study) @ [[1.0], [-effect]])
    explained, total = (
        study.rows["count"] @ np.hstack([projected.fitted(u, leaving_out=False), u]) ** 2
    )
    return wald.chi_squared(study.n * explained / total, projected.n_instruments - 1)


def could_be_biased(instruments: int, f_statistic: float, correlation: float = 1.0) -> float:
    """2SLS's bias in standard errors if that matters, given its two errors' correlation; or 0."""
    bias = abs(correlation) * (instruments - 2) / np.sqrt(instruments * f_statistic)
    return float(bias) if bias > _TOLERABLE_BIAS else 0.0


def warn_of_bias(instruments: int, f_statistic: float, errors: np.ndarray) -> None:
    """Say if 2SLS leans towards least squares. `errors` is the two stages' covariance."""
    if bias := could_be_biased(instruments, f_statistic, wald.correlation(errors)[0][0, 1]):
        warn(
            f"With {instruments:,} instruments, the estimate leans towards least squares by about "
            f"{bias:.1f} standard errors, so its interval is not to be trusted. Use method='ujive'."
        )


def error_covariance(projected: Projected, effect: float) -> np.ndarray:
    """The cross-products of the second stage's residuals and the first's."""
    responses = _responses(projected.study)
    u = projected.without_controls(responses @ [[1.0], [-effect]])
    both = np.hstack([u, projected.without_everything(responses[:, 1:])])
    return np.asarray(both.T @ (both * projected.study.rows["weight"][:, None]))


def _forms(theta: Theta, row: Row) -> Equations:
    """Equation (9): q, a row's terms of (u'Su, u'Sd + d'Su, d'Sd) after M_W, less their means."""
    return row["forms"] - theta


def _forms_under_the_null(theta: Theta, row: Row) -> Equations:
    """Equation (10): no mean is taken out, and the root 2 is because each pair is in it twice."""
    return np.sqrt(2) * row["forms"] * row["restoring"]


def jackknife_test(projected: Projected, centre: float) -> JackknifeTest:
    """The Anderson-Rubin statistic without each row's own term (Mikusheva and Sun, 2022).

    It solves (9) and (10), with u = y - beta d taken at beta = `centre`.
    """
    study = projected.study.with_correction("hc0")
    values = projected.without_controls(_responses(study) @ [[1.0, 0.0], [-centre, 1.0]])
    by_g = projected.fitted(values, leaving_out=True)
    by_g_transposed = projected.fitted(values, leaving_out=True, transposed=True)
    by_s = (by_g + by_g_transposed) / 2  # S is the symmetric part of G
    (u, d), (s_u, s_d) = values.T, by_s.T  # this u and d have a tilde in (9)
    columns = {
        "forms": np.column_stack([u * s_u, u * s_d + d * s_u, d * s_d]),  # q
        "restoring": (1 - projected.leave_out.control_leverage) ** -0.5,  # what M_W took from u
    }
    fit = study.with_columns(lambda _: columns).fit(
        Static(_forms), np.zeros(3), meat=Static(_forms_under_the_null)
    )
    return JackknifeTest(fit.vector, fit.cov.to_numpy(), centre, projected.n_instruments)
