"""The doubly robust scores of one split, on which every further analysis is one more psi."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mest.aliases import Equations, Row, Theta, Value
from mest.binding.functions import Static
from mest.study import Study, StudyFit


class Scores(NamedTuple):
    """Each has the mean of the treatment (d) or outcome (y) had the instrument been 1 or 0."""

    d1: Value
    d0: Value
    y1: Value
    y0: Value


ScoresOf = Callable[[Value, Row], Scores]  # from the clipping level and a row
InScores = Callable[[Scores, Theta, Row], Equations]


def _psi(equations: InScores, scores: ScoresOf, clip: Value, theta: Theta, row: Row) -> Equations:
    """The given equations, in this row's scores."""
    return equations(scores(clip, row), theta, row)


@dataclass(frozen=True, eq=False)
class Split:
    """A study whose nuisances have been fitted, and how its scores are made."""

    study: Study
    scores: ScoresOf
    clip: Value

    def fit(self, equations: InScores, init: Theta) -> StudyFit:
        """Solve equations in the scores. They must be a plain function of their arguments."""
        settings = equations, self.scores, self.clip
        psi = functools.partial(_psi, *settings) if np.ndim(self.clip) else Static(_psi, settings)
        return self.study.fit(psi, init)
