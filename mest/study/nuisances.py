"""Nuisance models: what a user asks for, and how they join the stack."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mest.aliases import Equations, Psi, Theta
from mest.binding.functions import Static
from mest.errors import InputError, check_choice
from mest.learners.adapter import as_learner
from mest.learners.glm import GLM
from mest.learners.regression import Models, model_scores
from mest.learners.task import Learner


@dataclass(frozen=True)
class Nuisance:
    """A conditional mean that an estimator needs, but that is not its target.

    Attributes:
        response: The key of what to predict, such as `"z"`, `"d"` or `"y"`. For one that is 0/1
            the default model is logistic, and any learner's predictions are kept within 0 and 1.
            For any other the default is linear.
        arm: 1 or 0, to fit only where the instrument has that value. Every row gets a prediction.
        learner: One of `mest.learners` or a scikit-learn estimator. The default is `GLM()`.
        design: The key of the covariates to predict from.
    """

    response: str
    _: KW_ONLY
    arm: int | None = None
    learner: Any = None
    design: str = "x"

    def __post_init__(self) -> None:
        if self.arm not in (None, 0, 1):
            check_choice("arm", self.arm, [None, 0, 1])
        if self.learner is not None:
            as_learner(self.learner)


def learner_of(nuisance: Nuisance) -> Learner:
    """What fits a nuisance."""
    return GLM() if nuisance.learner is None else as_learner(nuisance.learner)


def in_stack(psi: Psi, models: Models, centres: Mapping[str, np.ndarray]) -> Psi:
    """A psi with the models' equations beside its own, and their predictions in its row."""
    if not models and not centres:
        return psi
    if isinstance(psi, Static) and not centres:
        return Static(_stacked, (psi, models, ()))
    return functools.partial(_stacked, psi, models, tuple(centres.items()))


def _stacked(psi: Psi, models: Models, centres: Any, theta: Theta, row: Any) -> Equations:
    """psi(own parameters; row, predictions), and x (response - prediction) for each model."""
    equations, scores = seen_by(psi, models, centres, theta, row), model_scores(models, theta, row)
    if not scores:
        return equations
    if isinstance(equations, Mapping) and scores.keys().isdisjoint(equations):
        return {**equations, **scores}
    return [equations, scores]


def seen_by(f: Psi, models: Models, centres: Any, theta: Theta, row: Any) -> Any:
    """A function of its own parameters, and of the row with the models' predictions in it."""
    seen: dict[Any, Any] = {key: row[key] + centre for key, centre in centres}
    seen |= {name: model.predict(theta.get(name), row) for name, model in models}
    if fitted := {name for name, model in models if model.constant is None}:
        theta = {key: value for key, value in theta.items() if key not in fitted}
    return f(theta, row.schema.row({**row, **seen}))


def check_names(nuisances: Mapping[str, Nuisance], init: Theta, taken: Any) -> None:
    """Refuse names that would hide an entry of the row or of theta."""
    if not isinstance(init, Mapping):
        raise InputError("With nuisances, init must be a dict, since theirs join it by name.")
    if not isinstance(nuisances, Mapping):
        raise InputError("nuisances must be a dict, as in {'e': Nuisance('z')}.")
    for name, nuisance in nuisances.items():
        if not isinstance(nuisance, Nuisance):
            raise InputError(f"The nuisance {name!r} must be a mest.iv.Nuisance; got {nuisance!r}.")
        if name in taken or name in init or name == "fold":
            where = "init" if name in init else "each row"
            raise InputError(f"The nuisance {name!r} has a name that {where} has too. Rename it.")
