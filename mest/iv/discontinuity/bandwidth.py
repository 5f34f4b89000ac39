"""How near the cutoff is near: the user's widths, or a rule's."""

from __future__ import annotations

from typing import Any

import numpy as np

from mest.errors import InputError, check_between, check_choice
from mest.iv.discontinuity.calonico import calonico
from mest.iv.discontinuity.imbens_kalyanaraman import imbens_kalyanaraman
from mest.iv.discontinuity.window import Window
from mest.study import Columns, Study
from mest.study.internal import SINGLE, as_written, is_at, precision_of, slack

# Those of Imbens and Kalyanaraman's rule.
_KERNEL_CONSTANTS = {"triangular": 3.4375, "uniform": 2.702, "epanechnikov": 3.1999}


def check_widths(widths: list[Any]) -> tuple[float, float]:
    """The left and right widths."""
    if len(widths) != 2:
        raise InputError("bandwidth must be one number, or a pair (left, right).")
    for width in widths:
        check_between("bandwidth", width, 0, np.inf)
    return float(widths[0]), float(widths[1])


def choose_window(
    study: Study, cutoff: Any, bandwidth: Any, kernel: str, precision: float | None = None
) -> Window:
    """The window that these options ask for, by default that of Calonico and others.

    Give the running variable's stored `precision` if the study's values no longer show it.
    """
    precision = precision or precision_of(study, "r")
    check_choice("kernel", kernel, _KERNEL_CONSTANTS)
    (running,) = study.names("r")
    cutoff = study.as_number(running, cutoff, "cutoff")
    check_between("cutoff", cutoff, -np.inf, np.inf)

    cutoff = float(as_written(cutoff)) if precision == SINGLE else float(cutoff)
    at_cutoff = _slack_at(study, precision, [cutoff], cutoff)
    everything = Window(cutoff, (np.inf, np.inf), "uniform", at_cutoff)
    everything.check_covariates(study)
    pilot = None
    if isinstance(bandwidth, str) and bandwidth.isalpha():
        check_choice("bandwidth", bandwidth, ["cct", "ik"])
    if isinstance(bandwidth, str) and bandwidth == "ik":
        bandwidth = pilot = imbens_kalyanaraman(study, everything) * _KERNEL_CONSTANTS[kernel]
    elif bandwidth is None or (isinstance(bandwidth, str) and bandwidth == "cct"):
        bandwidth, pilot = calonico(study, everything, kernel)
    given = list(bandwidth) if np.ndim(bandwidth) else [bandwidth, bandwidth]
    widths = check_widths([study.as_number(running, w, "bandwidth", length=True) for w in given])
    # 6.5 - 6.1 exceeds 0.4 in floating point, and by far more if the column was once float32.
    thresholds = [cutoff - widths[0], cutoff, cutoff + widths[1]]
    at_edges = _slack_at(study, precision, thresholds, abs(cutoff) + max(widths))
    window = Window(cutoff, widths, kernel, at_edges, None if pilot is None else (pilot, pilot))
    if pilot is not None:
        window.require_outcome_varies(study)
    return window


def _slack_at(study: Study, precision: float, thresholds: list[float], size: float) -> float:
    """The slack of the column, or of float32 if some rows were that, as in some of many files."""

    def has_rounded(rows: Columns) -> bool:
        near = (rows["r"][is_at(rows["r"], threshold)] - threshold for threshold in thresholds)
        return any((np.abs(gaps) > slack(precision, size)).any() for gaps in near)

    is_mixed = study.total(has_rounded, combine=max, enough=lambda _: True)
    return float(slack(SINGLE if is_mixed else precision, size))
