"""Many instruments: the unbiased jackknife estimator, and 2SLS on thousands of dummies.

The notation is that of Kolesar (2013) and of Goldsmith-Pinkham, Hull and Kolesar (2025). W is the
controls, X is those and the instruments, and M takes residuals. The leniency is G d, for
G = M_W - M_X - C M_X, in which C leaves the row's own part out. For 2SLS, C is 0.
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


def _psi(theta: Theta, row: Row) -> Equations:
    """leniency (y - beta d)."""
    return row["z"] * (row["y"] - theta * row["d"][0])


def _score(theta: Theta, row: Row) -> Equations:
    """leniency M_W u, for u = y - beta d; and if effects vary, M_X d G'u as well."""
    return row["scores"][0] - theta * row["scores"][1]


def _slope(theta: Theta, row: Row) -> Equations:
    """leniency (d - slope leniency), with the controls taken out of both."""
    return row["z"] * (row["d"] - theta * row["z"])


def _responses(study: Study) -> np.ndarray:
    return np.column_stack([study.rows["y"], study.rows["d"]])


def leniency_fit(projected: Projected, leaving_out: bool, effects_vary: bool) -> Fit:
    """The effect, with the leniency as its one instrument."""
    study = projected.study
    responses = _responses(study)
    leniency = projected.fitted(responses[:, 1:], leaving_out)
    scores = leniency * projected.without_controls(responses)
    unexplained = projected.without_everything(responses[:, 1:])
    if effects_vary:
        scores += unexplained * projected.fitted(responses, leaving_out, transposed=True)
    weight, (unit,) = study.rows["weight"], study.spread("d")
    moved = np.average(leniency[:, 0] * responses[:, 1], weights=weight)
    require_first_stage(np.sqrt(abs(moved)), 0.0, 1e4 * unit, study.name("d"))
    study = study.with_columns(lambda _: {"z": leniency[:, 0], "scores": scores})
    start = pd.Series(0.0, study.names("d"))
    fit = study.fit(Static(_psi), start, meat=Static(_score), n_parameters=len(study.zeros()) + 1)
    fit.study.check_variance(fit.take(0))
    if leaving_out:
        # Unlike 2SLS's, this leniency need not sum to zero, so a large mean of u adds noise.
        contrast, ones = [1.0, -fit.vector[0]], np.ones_like(leniency)
        mean = np.average(responses @ contrast, weights=weight)
        noise = mean * unexplained * projected.fitted(ones, True, transposed=True)
        if weight @ noise[:, 0] ** 2 > _TOLERABLE_NOISE * (weight @ (scores @ contrast) ** 2):
            warn(
                f"{study.name('y')!r} or {study.name('d')!r} is far from zero, which makes UJIVE "
                "needlessly noisy. Subtract its mean."
            )
    return fit


def leniency_first_stage(projected: Projected, leaving_out: bool) -> FirstStage:
    """The treatment's slope on the leniency, and the instruments' strength.

    F is what they explain over what they would by chance, which is what leaving out takes away.
    """
    study = projected.study
    d, weight = study.rows["d"], study.rows["weight"]
    fitted, left_out = (projected.fitted(d, flag) for flag in (False, True))
    explained, by_chance = (
        weight @ (d * fitted),
        weight @ (projected.without_controls(d) * (fitted - left_out)),
    )
    strength, why_no_f = float(explained[0] / by_chance[0]) if by_chance[0] > 0 else np.inf, ""
    if study.n_clusters and projected.leave_out.stuck > projected.n_instruments / 2:
        strength, why_no_f = np.nan, NO_CLUSTERED_F
    both = projected.without_controls(np.column_stack([left_out if leaving_out else fitted, d]))
    slope = study.with_columns(lambda _: {"z": both[:, 0], "d": both[:, 1]}).fit(
        Static(_slope), 0.0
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
    explained, total = study.rows["count"] @ np.hstack([projected.fitted(u, False), u]) ** 2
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
    """(u'Gu, u'Gd + d'Gu, d'Gd) by row, less their means."""
    return row["forms"] - theta


def _forms_under_the_null(theta: Theta, row: Row) -> Equations:
    """The same with no mean taken out, times root 2 since each pair of rows is in it twice."""
    return np.sqrt(2) * row["forms"] * row["restoring"]


def jackknife_test(projected: Projected, centre: float) -> JackknifeTest:
    """The Anderson-Rubin statistic without each row's own term (Mikusheva and Sun, 2022)."""
    study = projected.study.with_correction("hc0")
    values = projected.without_controls(_responses(study) @ [[1.0, 0.0], [-centre, 1.0]])
    fitted = (projected.fitted(values, True) + projected.fitted(values, True, transposed=True)) / 2
    (u, d), (of_u, of_d) = values.T, fitted.T
    columns = {
        "forms": np.column_stack([u * of_u, u * of_d + d * of_u, d * of_d]),
        "restoring": (1 - projected.leave_out.control_leverage) ** -0.5,  # what M_W took from u
    }
    fit = study.with_columns(lambda _: columns).fit(
        Static(_forms), np.zeros(3), meat=Static(_forms_under_the_null)
    )
    return JackknifeTest(fit.vector, fit.cov.to_numpy(), centre, projected.n_instruments)
