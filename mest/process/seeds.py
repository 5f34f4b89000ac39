"""The global random streams, which are seeded for a learner and put back."""

from __future__ import annotations

import contextlib
import importlib
import random
import sys
from collections.abc import Iterator
from types import ModuleType

from mest.process.turns import turn


@contextlib.contextmanager
def global_seed(seed: int | None) -> Iterator[None]:
    """Seed NumPy's and Python's global streams, and put the user's back after."""
    import numpy as np

    with turn():
        numpys, pythons = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        random.seed(seed)
        try:
            yield
        finally:
            np.random.set_state(numpys)  # noqa: NPY002
            random.setstate(pythons)


def imported(name: str) -> ModuleType:
    """A module, with NumPy's global stream as it was. JAX draws on it when first imported."""
    if "jax" in sys.modules or "numpy.random" not in sys.modules:
        return importlib.import_module(name)
    with global_seed(None):
        return importlib.import_module(name)
