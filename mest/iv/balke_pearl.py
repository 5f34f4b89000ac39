"""Bounds on the average effect in everyone, and the instrumental inequalities.

They are those of Balke and Pearl (1997), and with covariates of Levis, Bonvini, Zeng, Keele and
Kennedy (2025). Equations are numbered as in docs/methods/checks.md. Only the identifying formulas
are written here, and `debias` derives their scores.
"""

from __future__ import annotations

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import jax.numpy as jnp
import numpy as np

from mest.aliases import Absorb, Clusters, Covariates, Data, Equations, PerRow, Row, Theta, Value
from mest.binding.functions import Static
from mest.errors import IdentificationError, InputError, MestWarning, check_between, warn
from mest.iv.options import needing_memory
from mest.learners import GLM
from mest.process import in_turn, recording
from mest.results import wald
from mest.results.estimates import Estimates
from mest.study import Nuisance, Study
from mest.study.internal import Sections, Target, complete_rows
from mest.tolerances import ZERO_RISK

Chance = Callable[[int, int, int], Value]  # p(y, d | z, x)

_REFUTED = 0.01  # a p-value that is worth a warning
_BY_CHANCE = 2.33  # standard errors, which is the same for one side
_RIDGE = 1.0  # of the default learner, since a cell may hold only a few rows
_CROSSED = (
    "The bounds cross by more than chance, so no effect fits the data: the instrument is "
    "confounded, or acts on the outcome directly."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bounds(Target):
    """The least and the greatest that the average effect can be, labelled `lower` and `upper`.

    Attributes:
        inequalities: A one-sided test that none of the compliers' four shares is negative. Its
            statistic is the least of their t statistics.
    """

    inequalities: wald.Test

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """Imbens and Manski's confidence interval for the effect, within -1 and 1."""
        from scipy.optimize import brentq

        check_between("level", level, 0, 1)
        if _have_crossed(self):
            raise IdentificationError(_CROSSED)
        (lower, upper), errors = self.vector, np.nan_to_num(np.asarray(self.se))
        width = max(upper - lower, 0.0) / errors.max() if errors.any() else math.inf
        normal = NormalDist().cdf
        critical = brentq(lambda c: normal(c + width) - normal(-c) - level, -40, 40)  # (4)
        critical *= wald.critical_value(level, self.df) / wald.critical_value(level)
        # Estimates that cross by chance must not make an interval that is too short.
        ends = min(lower, upper) - critical * errors[0], max(lower, upper) + critical * errors[1]
        return float(max(ends[0], -1.0)), float(min(ends[1], 1.0))

    def _notes(self) -> list[str]:
        test = f"Test of the instrumental inequalities: {self.inequalities}."
        if _have_crossed(self):
            return [_CROSSED, test]
        lower, upper = self.interval()
        return [f"95% interval for the effect: ({lower:.4g}, {upper:.4g}).", test]

    def _sections(self) -> Sections:
        sections = super()._sections()
        return sections | {self.method: [*sections[self.method], *self._notes()]}


def _have_crossed(ends: Estimates) -> bool:
    excess = ends.linear(np.array([1.0, -1.0]), ["excess"]).take(0)
    return bool(excess.estimate > _BY_CHANCE * np.nan_to_num(excess.se) + ZERO_RISK)


def _name(y: int, d: int, z: int) -> str:
    return f"p(y={y}, d={d} | z={z})"


def _is_in_cell(y: int, d: int, row: Row) -> Value:
    return (row["y"] == y) & (row["d"] == d)


def _least_risk(p: Chance) -> Value:
    """Equation (1): the least that the risk under treatment can be, given x."""
    candidates = []
    for a, b in (0, 1), (1, 0):
        candidates += [
            p(1, 1, a),
            p(1, 1, a) + p(0, 0, a) - p(0, 0, b) - p(0, 1, b),
            p(1, 1, a) + p(1, 0, a) - p(1, 0, b) - p(0, 1, b),
        ]
    return jnp.stack(candidates).max()


@Static
def _psi(theta: Theta, row: Row) -> Equations:
    def p(y: int, d: int, z: int) -> Value:
        return row[_name(y, d, z)]

    least_treated = _least_risk(p)
    most_treated = 1 - _least_risk(lambda y, d, z: p(1 - y, d, z))
    least_untreated = _least_risk(lambda y, d, z: p(y, 1 - d, z))
    most_untreated = 1 - _least_risk(lambda y, d, z: p(1 - y, 1 - d, z))
    ends = [least_treated - most_untreated, most_treated - least_untreated]  # (2)
    shares = [p(y, d, d) - p(y, d, 1 - d) for y in (0, 1) for d in (0, 1)]  # (3)
    return {
        "bounds": jnp.stack(ends) - theta["bounds"],
        "shares": jnp.stack(shares) - theta["shares"],
    }


@Static
def _ends(theta: Theta) -> Value:
    return theta["bounds"]


def _least_share(shares: Estimates) -> wald.Test:
    """By Bonferroni's rule over the shares that vary. An instrument may also discourage."""
    values, errors = shares.vector * (np.sign(shares.vector.sum()) or 1.0), np.asarray(shares.se)
    varies = errors > ZERO_RISK
    if not varies.any():
        return wald.Test(0.0, 0, 1.0, _name="least t")
    least = float((values[varies] / errors[varies]).min())
    tail = float(wald.p_values(np.array([least]), np.ones(1), shares.df)[0]) / 2
    one_sided, count = tail if least < 0 else 1 - tail, int(varies.sum())
    return wald.Test(least, count, min(1.0, count * one_sided), _name="least t")


@in_turn
def bounds(
    data: Data,
    *,
    outcome: str,
    treatment: str,
    instrument: str,
    covariates: Covariates = None,
    learner: Any = None,
    folds: int | str = 5,
    absorb: Absorb = None,
    cluster: Clusters = None,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    correction: str = "hc0",
    missing: str = "drop",
    seed: int = 0,
) -> Bounds:
    """Bounds on the average effect in everyone, for a binary outcome, treatment and instrument.

    They hold whether or not there are defiers.

    Args:
        learner: One of `mest.learners` or a scikit-learn estimator, for every model. The default is
            `GLM()`, with a weak ridge for the cells.
        folds: The number of folds, or the name of a column of fold labels. Without covariates or
            absorbed effects there is nothing to learn, and none are used.
        seed: The seed of the folds and the learners.

    Examples:
        >>> roles = {"outcome": "pira", "treatment": "p401k", "instrument": "e401k"}
        >>> lower, upper = mest.iv.bounds(mest.datasets.load("401k"), **roles).interval()
    """
    is_adjusted = not (covariates is None or len(covariates) == 0) or bool(absorb)
    if learner is not None and not is_adjusted:
        raise InputError("learner needs covariates to learn from.")
    if is_adjusted and folds == 1:
        raise InputError(
            "With covariates, bounds needs several folds. With one, each row would choose its "
            "bound by its own outcome, and they would be too narrow."
        )
    study = Study(
        data,
        outcome=outcome,
        treatment=treatment,
        instrument=instrument,
        covariates=covariates,
        absorb=absorb,
        cluster=cluster,
        weights=weights,
        freq_weights=freq_weights,
        correction=correction,
        missing=complete_rows(missing),
        folds=folds if is_adjusted else 1,
        seed=seed,
        binary=True,
        centre=True,
        in_memory=needing_memory({"every": learner}),
    ).with_overlap()
    if not study.is_binary("y"):
        raise InputError(f"bounds needs an outcome that is 0 or 1, and {outcome!r} is not.")
    nuisances = {"propensity": Nuisance("z", clip=0.01, learner=learner)} if is_adjusted else {}
    of_cells = GLM(ridge=_RIDGE) if is_adjusted and learner is None else learner
    for y, d, z in itertools.product((0, 1), repeat=3):
        in_cell = functools.partial(_is_in_cell, y, d)
        nuisances[_name(y, d, z)] = Nuisance(in_cell, arm=z, learner=of_cells)
    init = {"bounds": np.zeros(2), "shares": np.zeros(4)}
    with recording(always=MestWarning) as caught:
        fit = study.fit(_psi, init, nuisances, debias=is_adjusted)
    for said in caught:  # the usual remedy for small levels is no remedy here
        message = str(said.message).replace(
            "Use folds=1.", "The bounds are wider too. Pool levels."
        )
        warnings.warn(message, said.category, stacklevel=3)
    ends = study.result(
        fit,
        _ends,
        method="Balke-Pearl bounds",
        estimand=f"The least and greatest average effect of {treatment} on {outcome} in everyone.",
        labels=["lower", "upper"],
    )
    inequalities = _least_share(fit.take(fit.positions["shares"]))
    if _have_crossed(ends):
        warn(_CROSSED)
    elif inequalities.p_value < _REFUTED:
        warn(
            f"The data contradicts the instrument's assumptions (p = {inequalities.p_value:.2g}). "
            "It is confounded, acts on the outcome directly, or has defiers. Only in the last case "
            "do the bounds still hold."
        )
    return Bounds.of(ends, inequalities=inequalities)
