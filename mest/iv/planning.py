"""Power and sample size."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from mest.aliases import Value
from mest.errors import InputError, check_between
from mest.results.wald import critical_value


def power(effect: ArrayLike, se: ArrayLike, *, alpha: float = 0.05) -> Value:
    """The power of a two-sided test at level `alpha`. Arrays broadcast.

    Examples:
        >>> chance = mest.iv.power(0.25, 0.1)
    """
    return _power(effect, se, alpha)


def _power(effect: ArrayLike, se: ArrayLike, alpha: float) -> Value:
    from scipy.special import ndtr

    check_between("alpha", alpha, 0, 1)
    if not (np.all(np.greater(se, 0)) and np.all(np.isfinite(effect))):
        raise InputError("power needs a finite effect and a positive standard error.")
    ratio, critical = np.divide(effect, se), critical_value(1 - alpha)
    result = ndtr(ratio - critical) + ndtr(-ratio - critical)
    return result if np.ndim(result) else float(result)


def effective_sample_size(n: float, first_stage: float) -> float:
    """The size of a trial with full compliance that is as precise: `n * first_stage**2`.

    Examples:
        >>> size = mest.iv.effective_sample_size(2000, 0.4)
    """
    check_between("n", n, 0, np.inf)
    check_between("first_stage", first_stage, -np.inf, np.inf)
    return float(n * first_stage**2)


def required_sample_size(
    effect: float, se: float, n: float, *, power: float = 0.8, alpha: float = 0.05
) -> int:
    """The rows needed to detect `effect`, if a study of `n` rows has standard error `se`.

    Examples:
        >>> size = mest.iv.required_sample_size(0.25, 0.2, 1000)
    """
    from scipy.optimize import brentq

    check_between("alpha", alpha, 0, 1)
    check_between("power", power, alpha, 1)
    for option, value in ("the effect's size", abs(effect)), ("se", se), ("n", n):
        check_between(option, value, 0, np.inf)
    ratio = brentq(lambda x: _power(x, 1.0, alpha) - power, 0, 50)
    return math.ceil(n * (ratio * se / effect) ** 2)
