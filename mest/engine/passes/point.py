"""What a pass over the rows tells of psi at one theta."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mest.engine.shapes import Inverse, Jacobian, PerEquation
from mest.engine.stages import Stage


class Point(NamedTuple):
    """The weighted means of psi, of its square (rooted), and of its Jacobian."""

    value: PerEquation
    scale: PerEquation
    jacobian: Jacobian
    combination: Inverse | None = None  # with spare equations, what makes a square system of them

    @classmethod
    def from_means(cls, means: Any) -> Point:
        """Unpack the means of `Program.linearised`."""
        return cls(means[..., 0], means[..., 1] ** 0.5, means[..., 2:])

    def square(self) -> Point:
        """The system with as many equations as parameters."""
        if (mix := self.combination) is None:
            return self
        return Point(mix @ self.value, abs(mix) @ self.scale, mix @ self.jacobian)

    def within(self, stage: Stage) -> Point:
        """The part that concerns one stage."""
        rows = stage.equations
        return Point(
            self.value[rows], self.scale[rows], self.jacobian[np.ix_(rows, stage.parameters)]
        )
