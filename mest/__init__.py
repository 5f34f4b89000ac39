"""mest: M-estimation with exact sandwich variances, and instrumental-variable methods on it.

Names are imported on first use, so `import mest` and `mest --help` do not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

from mest.errors import ConvergenceError, IdentificationError, InputError, MestError, MestWarning

if TYPE_CHECKING:
    from mest import datasets, equations, iv, learners, plots, verify
    from mest.data.reading import read_table
    from mest.data.scan import scan
    from mest.engine.cache import enable_compilation_cache
    from mest.equations.blocks import stack
    from mest.inference.bootstrap import Bootstrap
    from mest.inference.estimates import Estimates
    from mest.inference.fitting import Fit, fit, sandwich
    from mest.inference.overidentified import GMMFit, gmm
    from mest.inference.simulation import Simulation, simulate
    from mest.inference.solving import Solution, solve
    from mest.inference.wald import Test
    from mest.inference.weak_sets import ConfidenceSet

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "ConfidenceSet",
    "ConvergenceError",
    "Estimates",
    "Fit",
    "GMMFit",
    "IdentificationError",
    "InputError",
    "MestError",
    "MestWarning",
    "Simulation",
    "Solution",
    "Test",
    "datasets",
    "enable_compilation_cache",
    "equations",
    "fit",
    "gmm",
    "iv",
    "learners",
    "plots",
    "read_table",
    "sandwich",
    "scan",
    "simulate",
    "solve",
    "stack",
    "verify",
]

_HOMES = {
    "data.reading": ["read_table"],
    "data.scan": ["scan"],
    "engine.cache": ["enable_compilation_cache"],
    "equations.blocks": ["stack"],
    "inference.bootstrap": ["Bootstrap"],
    "inference.estimates": ["Estimates"],
    "inference.fitting": ["Fit", "fit", "sandwich"],
    "inference.overidentified": ["GMMFit", "gmm"],
    "inference.simulation": ["Simulation", "simulate"],
    "inference.solving": ["Solution", "solve"],
    "inference.wald": ["Test"],
    "inference.weak_sets": ["ConfidenceSet"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'mest' has no attribute {name!r}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"mest.{home}"), name)
        return importlib.import_module(f"mest.{name}")

    def __dir__() -> list[str]:
        return list(__all__)
