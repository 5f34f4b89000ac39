"""Whether the instrument's mean is linear in the covariates, by Ramsey's (1969) test.

Only then is 2SLS an average of compliers' effects (Blandhol, Bonney, Mogstad and Torgovitsky).
"""

from __future__ import annotations

import functools

import numpy as np

from mest.aliases import Equations, Row, Theta
from mest.binding.functions import Static
from mest.errors import IdentificationError, InputError
from mest.results import wald
from mest.study import Columns, Study
from mest.study.internal import Unbounded
from mest.tolerances import ZERO_RESIDUAL


@Static
def _psi(theta: Theta, row: Row) -> Equations:
    """Least squares of z on the covariates, and on powers of its own fitted value."""
    residual = row["z"][0] - row["x"] @ theta["covariate"] - row["powers"] @ theta["powers"]
    return {"covariate": row["x"] * residual, "powers": row["powers"] * residual}


def _powers(centre: float, spread: float, count: int, rows: Columns) -> dict[str, np.ndarray]:
    """From the square on. Neither origin nor units change what they add to the covariates."""
    return {"powers": ((rows["fitted"] - centre) / spread)[:, None] ** np.arange(2, 2 + count)}


def ramsey_test(study: Study) -> wald.Test | None:
    """The F test of the fitted value's square and cube; None if the covariates span both."""
    from scipy.special import fdtrc

    if len(study.names("z")) != 1:
        raise InputError("linearity is for one numeric instrument. Test each in a fit of its own.")
    fitted = study.predict({"fitted": Unbounded(lambda row: row["z"][0])})
    mass, total = fitted.total(lambda r: np.array([r["weight"].sum(), r["weight"] @ r["fitted"]]))
    spread = float(fitted.spread("fitted"))
    if spread <= ZERO_RESIDUAL * study.spread("z")[0]:
        return None
    for count in 2, 1:
        with_powers = fitted.with_columns(functools.partial(_powers, total / mass, spread, count))
        try:
            fit = with_powers.fit(_psi, {"covariate": study.zeros(), "powers": np.zeros(count)})
        except IdentificationError:
            continue
        test = fit.take(fit.positions["powers"]).test()
        if test.df_denominator < np.inf:
            return test
        residual_df = study.n * (1 - 1 / study.rows_per_level) - len(fit.vector)
        df, f = min(study.n_clusters, default=residual_df + 1) - 1.0, test.statistic / count
        return wald.Test(f, count, float(fdtrc(count, df, f)), df)
    return None
