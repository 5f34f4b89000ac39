"""Check a hand-derived formula, in NumPy or JAX, against the exact one."""

from mest.checks.asymptotic import AsymptoticReport, asymptotic
from mest.checks.formulas import gradient, influence, jacobian, variance
from mest.checks.mistakes import Report

__all__ = [
    "AsymptoticReport",
    "Report",
    "asymptotic",
    "gradient",
    "influence",
    "jacobian",
    "variance",
]
