"""The smallest difference in an entry of a study's rows that is more than rounding."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mest.data.precision import DOUBLE, precision_from, signs_of_rounding, slack
from mest.study.columns import Columns

if TYPE_CHECKING:
    from mest.study.study import Study


def precision_of(study: Study, key: str) -> float:
    """The relative rounding with which an entry of the rows was stored."""
    signs = study.total(lambda rows: signs_of_rounding(rows[key]), enough=lambda _: True)
    return precision_from(signs)


def resolution(study: Study, key: str) -> Any:
    """How far rounding may have moved an entry's largest value, at least in a sample."""

    def slacks(rows: Columns) -> Any:
        def of(column: np.ndarray) -> float:
            precision = precision_from(signs_of_rounding(column))
            return float(slack(precision, np.abs(column).max(initial=0.0)))

        return np.apply_along_axis(of, 0, np.nan_to_num(rows[key]))

    return study.total(slacks, combine=np.maximum, enough=lambda _: True)


def is_constant(study: Study, groups: Callable[[Columns], list[np.ndarray]]) -> np.ndarray:
    """For each group of values that a batch gives, whether all are the same but for rounding."""

    def extremes(rows: Columns) -> np.ndarray:
        return np.array([[v.max(initial=-np.inf), -v.min(initial=np.inf)] for v in groups(rows)])

    def are_equal(ends: np.ndarray) -> np.ndarray:
        return np.asarray(ends.sum(axis=1) <= slack(DOUBLE, np.abs(ends).max(axis=1)))

    ends = study.total(extremes, combine=np.maximum, enough=lambda ends: not are_equal(ends).any())
    return are_equal(ends)
