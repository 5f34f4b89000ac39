"""Bundled data, and the papers' simulation designs.

A simulated frame has `.attrs["simulated"]` set, and its true values in `.attrs["truth"]`. Its
`seed` is a number or a `numpy.random.Generator`, so each serves as `draw` in `mest.simulate`.
"""

from mest.datasets.bundled import load
from mest.datasets.cohorts import a1c, claims
from mest.datasets.designs import (
    doubly_robust,
    exclusion,
    matching_weights,
    profiling,
    synthetic_1,
    synthetic_2,
)

__all__ = [
    "a1c",
    "claims",
    "doubly_robust",
    "exclusion",
    "load",
    "matching_weights",
    "profiling",
    "synthetic_1",
    "synthetic_2",
]
