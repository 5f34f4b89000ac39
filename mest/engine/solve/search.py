"""What the steps of one solve share: a psi, its rows, and what has been seen of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from mest.engine.model import Model
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import linearise, mean_value
from mest.engine.solve.diagnosis import Names
from mest.engine.solve.maximum import Objective
from mest.engine.stages import Stage
from mest.engine.variance.meat import Variance

SAMPLE_STEPS = 25  # a sample that needs more is no short cut


def sample_size(n_parameters: int) -> int:
    """Enough rows for their Jacobian to serve for the whole."""
    return 4096 * (1 + n_parameters // 150)


def starting_sample(rows: Rows, n_parameters: int) -> Rows:
    """So many rows, or all of them if they are not many more."""
    return rows.subsample(sample_size(n_parameters))


@dataclass(eq=False)
class Search:
    """A solve in progress.

    Attributes:
        passes: Over all the rows, so far.
        saddles: The parameters that may have been left at one.
        goes_higher: Whether an objective did, than at the maximum found.
        has_stalled: Whether one could be raised no further.
        has_struggled: Whether Newton's method needed help, or many steps.
    """

    model: Model
    rows: Rows
    names: Names
    variance: Variance | None
    objectives: Sequence[Objective]
    passes: int = 0
    saddles: set[int] = field(default_factory=set)
    goes_higher: bool = False
    has_stalled: bool = False
    has_struggled: bool = False
    _latest: tuple[Rows, np.ndarray, Point] | None = None

    @property
    def stages(self) -> list[Stage]:
        """The order in which the equations can be solved."""
        return self.model.program.stages

    @property
    def latest_point(self) -> Point:
        """The last that was asked for."""
        assert self._latest is not None
        return self._latest[2]

    def point(self, rows: Rows, theta: np.ndarray) -> Point:
        """psi and its Jacobian, on all the rows or on a sample."""
        latest = self._latest
        if not (latest and latest[0] is rows and np.array_equal(latest[1], theta)):
            self.passes += rows is self.rows
            self._latest = rows, theta, linearise(self.model, rows, theta)
        return self.latest_point

    def stage_point(self, rows: Rows, theta: np.ndarray, stage: Stage, part: np.ndarray) -> Point:
        """The same for one stage, with `part` in place of its parameters."""
        return self.point(rows, with_part(theta, stage, part)).within(stage)

    def value(self, theta: np.ndarray) -> np.ndarray:
        """psi alone, on all the rows."""
        self.passes += 1
        return mean_value(self.model, self.rows, theta)


def with_part(theta: np.ndarray, stage: Stage, part: np.ndarray) -> np.ndarray:
    """Theta with other values for one stage's parameters."""
    whole = theta.copy()
    whole[stage.parameters] = part
    return whole
