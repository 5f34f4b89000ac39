"""The bandwidth of Calonico, Cattaneo and Titiunik (2014), with its pilot bandwidth.

The steps are those of Calonico, Cattaneo, Farrell and Titiunik (2017). Each finds the width at
which one coefficient's jump has the least mean squared error, with a bias from the step before.
"""

from __future__ import annotations

import functools
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from mest.aliases import Equations, Row, Theta
from mest.binding.functions import Static
from mest.errors import ConvergenceError, IdentificationError, InputError, MestWarning, warn
from mest.iv.discontinuity.running import Running, describe_running
from mest.iv.discontinuity.window import SIDES, Window, basis
from mest.process import filtering
from mest.results.estimates import Estimates
from mest.study import Columns, Study
from mest.tolerances import ZERO_FITTED

# Silverman's rule for each kernel, which gives the width at which the variances are estimated.
_RULE_OF_THUMB = {"triangular": 2.576, "uniform": 1.843, "epanechnikov": 2.34}
_POWERS = np.arange(5)  # up to the quartic, which gives the first step's bias
_REGULARISER = 3.0  # times the variance of an estimated bias, which keeps a width finite
_BINS = 1000  # on a side, within which rows are neighbours
_FURTHEST = 10  # spreads from the cutoff, beyond which a row is an outlier to the quartic
_FEWEST_VALUES = 10  # on a side for the higher polynomials, where rows share values
_SHARED = 0.2  # the share of rows that repeat a value, from which the values count as mass points
_JUST_INSIDE, _WELL_INSIDE = 1 + 1e-6, 1.25  # a width, over the distance of its last value
_OUTCOME, _TREATMENT, _NEXT_POWER = range(3)


def _polynomials(is_used: np.ndarray, is_next: np.ndarray, theta: Theta, row: Row) -> Equations:
    """K b (v - b @ theta) on each side, for v each of y, d and the next power of t.

    b is a polynomial in t, the distance in widths. The powers that it does not use get the
    coefficient 0, so that every order has the same shape and is compiled once.
    """
    powers = jnp.stack([row["t"] ** int(power) for power in _POWERS])
    responses = jnp.stack([row["y"], row["d"], powers @ is_next])
    sides = jnp.stack([1 - row["z"], row["z"]]) * row["k"]
    residuals = sides[:, None] * (responses - theta @ powers)
    return residuals[..., None] * (is_used * powers) - (1 - is_used) * theta


def _local_residuals(is_used: np.ndarray, is_next: np.ndarray, theta: Theta, row: Row) -> Equations:
    """The same for the meat, with residuals from the nearest rows where there are enough of those.

    A polynomial's own residuals would take its misfit for noise, and so widen the bandwidth.
    """
    left, right = theta @ jnp.stack([row["t"] ** int(power) for power in _POWERS])
    fitted = jnp.where(row["z"], right, left)
    y, d = jnp.where(
        row["has neighbours"], fitted[:2] + row["gaps"], jnp.stack([row["y"], row["d"]])
    )
    return _polynomials(is_used, is_next, theta, {**row, "y": y, "d": d})


def _with_neighbours(study: Study) -> Study:
    """Add each row's gaps in y and d from the mean of its narrow bin, scaled to be unbiased."""

    def place(rows: Columns) -> np.ndarray:
        return (np.floor(rows["t"] * _BINS) + _BINS).clip(0, 2 * _BINS - 1).astype(int)

    def sums(rows: Columns) -> np.ndarray:
        values = [rows["count"] * value for value in (1.0, rows["y"], rows["d"])]
        return np.array([np.bincount(place(rows), value, 2 * _BINS) for value in values], float)

    totals = study.total(sums)

    def gaps(rows: Columns) -> dict[str, np.ndarray]:
        size, *own = totals[:, place(rows)]
        apart = np.array([rows["y"], rows["d"]]) - np.array(own) / size
        unbiased = apart * np.sqrt(size / np.maximum(size - 1, 1))
        return {"gaps": unbiased.T, "has neighbours": size > 1}

    return study.with_columns(gaps)


def _with_covariates(theta: Theta, row: Row) -> Equations:
    """K (b, x) (v - (b, x) @ theta), for v each of y and d, and b a line on each side."""
    terms = jnp.concatenate([jnp.array(basis(row["u"], row["z"])), row["x"][1:]])
    return row["k"] * jnp.outer(jnp.stack([row["y"], row["d"]]) - theta @ terms, terms)


class _Fitted(NamedTuple):
    """Coefficients by side, response and power, for the distance in units of `width`."""

    estimates: Estimates
    width: float


def calonico(study: Study, everything: Window, kernel: str) -> tuple[float, float]:
    """The bandwidth of the estimate, and the pilot bandwidth of its bias."""
    values = everything.support(study, 3)
    running = describe_running(study, everything)
    if (fewest := min(map(len, running.nearest))) < _FEWEST_VALUES:
        warn(
            f"{study.name('r')!r} has only {fewest} distinct values on one side of the cutoff, too "
            "few for a rule to judge the bias by. Choose bandwidth=, and see .bandwidth_path()."
        )
    if values < len(_POWERS):  # too few to choose among
        return (_WELL_INSIDE * float(running.reach.max()),) * 2
    try:
        with filtering("ignore", MestWarning):  # the estimate gives those that matter
            plain = study.unadjusted().with_correction("hc0")
            return _Search(plain, replace(everything, kernel=kernel), running).run()
    except (ConvergenceError, IdentificationError) as error:
        raise InputError(
            "The rows near the cutoff are too few for the default bandwidth. Give bandwidth=."
        ) from error


class _Search:
    def __init__(self, study: Study, window: Window, running: Running) -> None:
        self.window, self.running = window, running
        has_mass_points = running.distinct < (1 - _SHARED) * study.n
        self.fewest = _FEWEST_VALUES if has_mass_points else len(_POWERS)
        thumb = _RULE_OF_THUMB[window.kernel] * running.spread * running.distinct**-0.2
        self.near = self.within_reach(thumb, self.fewest)
        near = replace(window, widths=(self.near, self.near))
        near.require_outcome_varies(study)
        self.is_one_sided = near.is_constant(study, "d").any()
        self.study = self.adjusted(study)

    def run(self) -> tuple[float, float]:
        furthest = self.within_reach(_FURTHEST * self.running.spread, _FEWEST_VALUES)
        whole = self.fit(4, tuple(np.minimum(self.running.reach, furthest) * _JUST_INSIDE))
        third = self.within_reach(self.best(3, 3, whole, 0.0), self.fewest)
        pilot = self.within_reach(self.best(2, 2, self.fit(3, (third, third)), _REGULARISER), 4)
        width = self.best(0, 1, self.fit(2, (pilot, pilot)), _REGULARISER)
        return self.within_reach(width, 2, _WELL_INSIDE), pilot

    def within_reach(self, width: float, values: int, margin: float = _JUST_INSIDE) -> float:
        """A width no wider than the data, yet with so many distinct values on each side."""
        least = max(side[:values][-1] for side in self.running.nearest) * margin
        return float(max(min(width, self.running.reach.max()), least))

    def rows_within(self, study: Study, widths: tuple[float, ...]) -> Study:
        window = replace(self.window, widths=(widths[0], widths[1]))
        inside = study.where(lambda rows: window.weight(rows) > 0)
        return inside.with_columns(
            lambda rows: (own := window.columns(rows)) | {"t": own["u"] / max(widths)}
        )

    def adjusted(self, study: Study) -> Study:
        """The study with the covariates' part taken out of the outcome and the treatment."""
        if len(study.zeros()) == 1:
            return study
        near = self.rows_within(study, (self.near,) * 2).without_redundant(study, "these rows")
        kept = np.isin(study.zeros().index, near.zeros().index)
        slopes = near.solve(Static(_with_covariates), np.zeros((2, 3 + kept.sum())))[:, 4:]

        sums = near.total(lambda rows: rows["weight"] @ rows["x"])

        def without_covariates(rows: Columns) -> dict[str, np.ndarray]:
            y, d = slopes @ (rows["x"][:, kept] - sums / sums[0])[:, 1:].T
            return {"y": rows["y"] - y, "d": rows["d"] - d}

        return study.with_columns(without_covariates)

    def fit(self, order: int, widths: tuple[float, ...]) -> _Fitted:
        masks = np.array([order >= _POWERS, order + 1 == _POWERS], float)
        rows, meat = self.rows_within(self.study, widths), None
        if not rows.n_clusters or rows.n_clusters[0] == rows.n:
            rows, meat = _with_neighbours(rows), functools.partial(_local_residuals, *masks)
        zeros = np.zeros((2, 3, len(_POWERS)))
        fit = rows.fit(functools.partial(_polynomials, *masks), zeros, meat=meat)
        return _Fitted(fit, max(widths))

    def best(self, power: int, order: int, higher: _Fitted, regulariser: float) -> float:
        """The best width for the jump in one power's coefficient, from a polynomial of an order.

        At the width h its variance is V / h^(2 power + 1), and its bias is B h^(order + 1 - power).
        """
        near = self.fit(order, (self.near,) * 2)
        coefficients = near.estimates.estimate[:, :, power]
        # Each side's part in the jump, and the ratio linearised on each side.
        weights = np.array([[-1.0, 0.0], [1.0, 0.0]])
        outcome, treatment = coefficients[:, _OUTCOME], coefficients[:, _TREATMENT]
        # With nothing to divide by on a side, the rule is for the outcome's jump, as if sharp.
        if (
            not self.is_one_sided
            and (np.abs(treatment) > ZERO_FITTED * self.study.spread("d")).all()
        ):
            weights = weights[:, :1] * np.column_stack([1 / treatment, -outcome / treatment**2])
        variance = (2 * power + 1) * self.near * _jump(near.estimates, weights, power)[1]
        constants = coefficients[:, _NEXT_POWER, None] / higher.width ** (order + 1)
        bias, its_variance = _jump(higher.estimates, weights * constants, order + 1)
        squared_bias = 2 * (order + 1 - power) * (bias**2 + regulariser * its_variance)
        if not (0 < variance < np.inf and squared_bias < np.inf):
            raise InputError(
                f"Near the cutoff {self.study.name('y')!r} is fitted exactly, so no rule can weigh "
                "its variance against the bias. Give bandwidth=."
            )
        return float((variance / squared_bias) ** (1 / (2 * order + 3))) if squared_bias else np.inf


def _jump(estimates: Estimates, weights: np.ndarray, power: int) -> tuple[float, float]:
    """A sum of one power's coefficients, with a weight for each side's y and d; and its variance.

    The published rule adds the two sides' variances, even if a cluster lies on both.
    """
    matrix = np.zeros((2, *estimates.estimate.shape))
    matrix[[0, 1], [0, 1], :_NEXT_POWER, power] = weights
    sides = estimates.linear(matrix.reshape(2, -1), SIDES)
    return sides.vector.sum(), (sides.se**2).sum()
