"""What the simulated data sets share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mest.errors import check_count

Seed = int | np.random.Generator


def generator(n: int, seed: Seed) -> np.random.Generator:
    """The random numbers for a data set of n rows."""
    check_count("n", n, 2)
    return np.random.default_rng(seed)


def expit(x: Any) -> Any:
    """The inverse logit."""
    return np.exp(-np.logaddexp(0, -x))


def coins(random: np.random.Generator, probability: Any, n: int) -> np.ndarray:
    """n draws of 0 or 1."""
    return (random.random(n) < probability).astype(int)


def numbered(x: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of a matrix as x1, x2 and so on."""
    return {f"x{j + 1}": column for j, column in enumerate(x.T)}


def simulated(columns: dict[str, Any], **truth: Any) -> pd.DataFrame:
    """A frame that is marked as simulated and carries its true values."""
    frame = pd.DataFrame(columns)
    frame.attrs.update(simulated=True, truth=truth)
    return frame
