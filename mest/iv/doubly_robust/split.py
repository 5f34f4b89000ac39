"""The doubly robust scores, on which every analysis of `dr_late` is one more psi."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from mest.binding.functions import Static
from mest.engine.rows import Chunk
from mest.learners.regression import Regressions
from mest.results.fit import Fit
from mest.study.rows import Study

MODELS = ("instrument", "treatment_1", "treatment_0", "outcome_1", "outcome_0")


class Scores(NamedTuple):
    """Each has the mean of the treatment (d) or outcome (y) had the instrument been 1 or 0."""

    d1: Any
    d0: Any
    y1: Any
    y0: Any

    @classmethod
    def of(cls, fitted: dict[str, Any], row: Any, clip: Any) -> Scores:
        """From the five predictions, for a traced row or NumPy columns."""
        e = fitted["instrument"].clip(clip, 1 - clip)
        inverse = {1: row["z"] / e, 0: (1 - row["z"]) / (1 - e)}

        def score(model: str, observed: Any, arm: int) -> Any:
            return fitted[f"{model}_{arm}"] + inverse[arm] * (observed - fitted[f"{model}_{arm}"])

        responses = ("treatment", row["d"]), ("outcome", row["y"])
        return cls(*(score(*response, arm) for response in responses for arm in (1, 0)))


Equations = Callable[[Scores, Any, Any], dict[str, Any]]  # (scores, theta, row)


def _predictions(models: Regressions | None, theta: Any, row: Any) -> dict[str, Any]:
    return {m: row[m] if models is None else models.predict(m, theta, row) for m in MODELS}


def _psi(equations: Equations, models: Regressions | None, clip: Any, theta: Any, row: Any) -> Any:
    scores = Scores.of(_predictions(models, theta, row), row, clip)
    return equations(scores, theta, row) | ({} if models is None else models.scores(theta, row))


@dataclass(frozen=True, eq=False)
class Nuisances:
    """Either cross-fitted predictions, as columns of the study, or models to keep in the stack."""

    study: Study
    clip: Any
    models: Regressions | None = None
    start: dict[str, Any] | None = None

    def fit(self, equations: Equations, init: dict[str, Any]) -> Fit:
        """Solve equations in the scores. They must be a plain function of their arguments."""
        settings = equations, self.models, self.clip
        psi = functools.partial(_psi, *settings) if np.ndim(self.clip) else Static(_psi, settings)
        return self.study.fit(psi, init | (self.start or {}))

    def with_column(self, name: str, values: np.ndarray) -> Nuisances:
        """With one more column for the equations to read."""
        dataset = self.study.dataset.with_columns(lambda _: {name: values})
        return replace(self, study=self.study.on(dataset))

    def predictions(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """The five models' predictions."""
        theta = {name: np.asarray(own) for name, own in (self.start or {}).items()}
        return _predictions(self.models, theta, chunk.columns)

    def propensity(self, chunk: Chunk) -> np.ndarray:
        """The instrument's propensity, before clipping."""
        return self.predictions(chunk)["instrument"]
