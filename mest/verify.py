"""Check a hand-derived formula, in NumPy or JAX, against the exact one."""

from mest.checks.formulas import gradient, influence, jacobian, variance
from mest.checks.mistakes import Report

__all__ = ["Report", "gradient", "influence", "jacobian", "variance"]
