"""Random numbers that go with rows one for one."""

from __future__ import annotations

import numpy as np

from mest.errors import check_count

_SALT = int.from_bytes(b"mest")


def row_generator(seed: int) -> np.random.Generator:
    """A stream other than `default_rng(seed)`, which may be the one that simulated the rows."""
    check_count("seed", seed, 0)
    return np.random.default_rng([seed, _SALT])
