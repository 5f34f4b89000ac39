"""mest: M-estimation with exact sandwich variances, and instrumental-variable methods on it.

Names are imported on first use, so `import mest` and `mest --help` do not wait for JAX.
"""

from typing import TYPE_CHECKING, Any

from mest import old_paths
from mest.errors import ConvergenceError, IdentificationError, InputError, MestError, MestWarning
from mest.process import imported

if TYPE_CHECKING:
    from mest import datasets, equations, iv, learners, plots, verify
    from mest.binding.per_level import per_level
    from mest.data.files.formats import read_table
    from mest.data.files.scan import scan
    from mest.data.grouped import grouped
    from mest.equations.blocks import stack
    from mest.equations.maximize import maximize
    from mest.fitting.fit import fit, sandwich
    from mest.fitting.gmm import GMMFit, gmm
    from mest.fitting.simulate import Simulation, Simulations, simulate
    from mest.fitting.solve import Solution, solve
    from mest.process.compiled_code import enable_compilation_cache
    from mest.report.page import write_report
    from mest.report.tables import table
    from mest.results.estimates import Bootstrap, Estimates
    from mest.results.fit import Fit
    from mest.results.wald import Test
    from mest.results.weak_sets import ConfidenceSet

__version__ = "0.1.0"

old_paths.install()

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
    "Simulations",
    "Solution",
    "Test",
    "datasets",
    "enable_compilation_cache",
    "equations",
    "fit",
    "gmm",
    "grouped",
    "iv",
    "learners",
    "maximize",
    "per_level",
    "plots",
    "read_table",
    "sandwich",
    "scan",
    "simulate",
    "solve",
    "stack",
    "table",
    "verify",
    "write_report",
]

_HOMES = {
    "binding.per_level": ["per_level"],
    "data.grouped": ["grouped"],
    "equations.maximize": ["maximize"],
    "data.files.formats": ["read_table"],
    "data.files.scan": ["scan"],
    "process.compiled_code": ["enable_compilation_cache"],
    "equations.blocks": ["stack"],
    "results.estimates": ["Bootstrap", "Estimates"],
    "fitting.fit": ["fit", "sandwich"],
    "report.page": ["write_report"],
    "report.tables": ["table"],
    "results.fit": ["Fit"],
    "fitting.gmm": ["GMMFit", "gmm"],
    "fitting.simulate": ["Simulation", "Simulations", "simulate"],
    "fitting.solve": ["Solution", "solve"],
    "results.wald": ["Test"],
    "results.weak_sets": ["ConfidenceSet"],
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'mest' has no attribute {name!r}")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(imported(f"mest.{home}"), name)
        return imported(f"mest.{name}")

    def __dir__() -> list[str]:
        return list(__all__)
