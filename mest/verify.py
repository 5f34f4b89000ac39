"""Check a hand-derived formula, in NumPy or JAX, against the exact one."""

from mest.inference.slips import Report
from mest.inference.verify import gradient, influence, jacobian, variance

__all__ = ["Report", "gradient", "influence", "jacobian", "variance"]
