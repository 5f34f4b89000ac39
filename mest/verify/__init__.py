"""Check a hand-derived formula, in NumPy or JAX, against the exact one."""

from mest.verify.formulas import gradient, influence, jacobian, variance
from mest.verify.large_samples import AsymptoticReport, asymptotic
from mest.verify.mistakes import Report

__all__ = [
    "AsymptoticReport",
    "Report",
    "asymptotic",
    "gradient",
    "influence",
    "jacobian",
    "variance",
]
