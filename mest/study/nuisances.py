"""`Nuisance`: a conditional mean that a user asks for."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from mest.aliases import Row, Theta, Value
from mest.errors import InputError, check_between, check_choice
from mest.learners.adapter import as_learner
from mest.learners.glm import GLM
from mest.learners.task import Learner


@dataclass(frozen=True)
class Nuisance:
    """A conditional mean that an estimator needs, but that is not its target.

    Attributes:
        response: What to predict: a key such as `"z"`, `"d"` or `"y"`, or a function of the row.
            The function may read the predictions of nuisances that come before it in the dict.
            For a response that is 0/1 the default model is logistic, and any learner's
            predictions are kept within 0 and 1. For any other the default is linear.
        arm: 1 or 0. It is short for `given={"z": arm}`, with an instrument that is binary.
        given: The rows that it is fitted to, as in `{"z": 2, "seen": 1}`. It reads no others, but
            every row gets a prediction.
        weight: A function of the row, by which each is weighted in this model alone. It too may
            read earlier predictions.
        clip: Keeps a probability within `[clip, 1 - clip]`.
        learner: One of `mest.learners` or a scikit-learn estimator. The default is `GLM()`.
        design: The key of the covariates to predict from.
    """

    response: str | Callable[[Row], Value]
    _: KW_ONLY
    arm: int | None = None
    given: Mapping[str, float] | None = None
    weight: Callable[[Row], Value] | None = None
    clip: float = 0.0
    learner: Any = None
    design: str = "x"

    def __post_init__(self) -> None:
        if not (isinstance(self.response, str) or callable(self.response)):
            raise InputError("A nuisance's response must be a key of the row, or a function of it.")
        if self.arm not in (None, 0, 1):
            check_choice("arm", self.arm, [None, 0, 1])
        if self.given is not None and not _are_conditions(self.given):
            raise InputError(
                f"given must be a dict of keys and numbers, as in {{'z': 1}}; got {self.given!r}."
            )
        if self.arm is not None and (self.given or {}).get("z", self.arm) != self.arm:
            raise InputError(f"arm={self.arm} contradicts given={self.given!r}.")
        if self.weight is not None and not callable(self.weight):
            raise InputError("weight must be a function of the row, as in lambda row: row['w'].")
        if self.clip != 0:
            check_between("clip", self.clip, 0, 0.5)
        if self.learner is not None:
            as_learner(self.learner)


class Unbounded(Nuisance):
    """One that is fitted as any number would be, even if its response is 0/1."""


class Positive(Nuisance):
    """One that is divided by. Its GLM has a log link, unless the response is 0/1."""


def _are_conditions(given: object) -> bool:
    return isinstance(given, Mapping) and all(
        isinstance(value, Real | np.bool_) and math.isfinite(value) for value in given.values()
    )


def conditions_of(nuisance: Nuisance) -> dict[str, float]:
    """The value that each of some entries has in the rows that a nuisance is fitted to."""
    arm = {} if nuisance.arm is None else {"z": nuisance.arm}
    return {key: float(value) for key, value in {**arm, **(nuisance.given or {})}.items()}


def response_of(nuisance: Nuisance) -> Callable[[Row], Value]:
    """Its response as a function."""
    response = nuisance.response
    return (lambda row: row[response]) if isinstance(response, str) else response


def learner_of(nuisance: Nuisance) -> Learner:
    """What fits a nuisance."""
    return GLM() if nuisance.learner is None else as_learner(nuisance.learner)


def check_names(nuisances: Mapping[str, Nuisance], init: Theta, taken: Collection[str]) -> None:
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
