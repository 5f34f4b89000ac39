"""How near the cutoff is near: the user's widths, or a rule's."""

from __future__ import annotations

from typing import Any

import numpy as np

from mest.errors import InputError, check_between, check_choice
from mest.iv.discontinuity.calonico import calonico
from mest.iv.discontinuity.imbens_kalyanaraman import imbens_kalyanaraman
from mest.iv.discontinuity.window import Window
from mest.study import Columns, Study

# Those of Imbens and Kalyanaraman's rule.
_KERNEL_CONSTANTS = {"triangular": 3.4375, "uniform": 2.702, "epanechnikov": 3.1999}
_SINGLE, _DOUBLE = 2e-7, 1e-14  # relative rounding in a column that was float32, and float64


def check_widths(widths: list[Any]) -> tuple[float, float]:
    """The left and right widths."""
    if len(widths) != 2:
        raise InputError("bandwidth must be one number, or a pair (left, right).")
    for width in widths:
        check_between("bandwidth", width, 0, np.inf)
    return float(widths[0]), float(widths[1])


def choose_window(study: Study, cutoff: Any, bandwidth: Any, kernel: str) -> Window:
    """The window that these options ask for, by default that of Calonico and others."""
    check_choice("kernel", kernel, _KERNEL_CONSTANTS)
    (running,) = study.names("r")
    cutoff = study.as_number(running, cutoff, "cutoff")
    check_between("cutoff", cutoff, -np.inf, np.inf)

    def digits_beyond(rows: Columns) -> np.ndarray:
        r = rows["r"]
        return np.array([(r != r.astype(np.float32)).sum(), (r != r.round()).sum()])

    beyond_single, fractional = study.total(digits_beyond, enough=lambda _: True)
    # 6.5 - 6.1 exceeds 0.4 in floating point, and by far more if the column was once float32.
    precision = _SINGLE if fractional and not beyond_single else _DOUBLE
    everything = Window(float(cutoff), (np.inf, np.inf), "uniform", precision * abs(cutoff))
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
    slack = precision * (abs(cutoff) + max(widths))
    return Window(float(cutoff), widths, kernel, slack, None if pilot is None else (pilot, pilot))
