"""All that mest does to the whole process. docs/limits.md lists it for users.

A fit puts back what it has borrowed before its turn ends. `compiled_code` needs JAX, and so is not
imported here.
"""

from mest.process.blas import load_scipy_blas, quiet_blas
from mest.process.filters import filtering, recording, restoring_filters
from mest.process.garbage import collect_seldom, release_host_arrays
from mest.process.seeds import global_seed, imported
from mest.process.turns import in_turn, lending_turn, sharing_turn, turn

__all__ = [
    "collect_seldom",
    "filtering",
    "global_seed",
    "imported",
    "in_turn",
    "lending_turn",
    "load_scipy_blas",
    "quiet_blas",
    "recording",
    "release_host_arrays",
    "restoring_filters",
    "sharing_turn",
    "turn",
]
