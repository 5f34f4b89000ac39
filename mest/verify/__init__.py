"""Check a hand-derived formula, in NumPy or JAX, against the exact one."""

from mest.verify.formulas import gradient, influence, jacobian, variance
from mest.verify.large_samples import AsymptoticReport, asymptotic
from mest.verify.mistakes import Report
from mest.verify.score_report import ScoreReport
from mest.verify.scores import score

__all__ = [
    "AsymptoticReport",
    "Report",
    "ScoreReport",
    "asymptotic",
    "gradient",
    "influence",
    "jacobian",
    "score",
    "variance",
]
