"""Nuisance models: what a user asks for, and what a study keeps of those that it has fitted."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mest.aliases import Theta
from mest.data.columns import check_binary
from mest.errors import InputError, check_choice, suggestion
from mest.fitting.level_effects import Effects
from mest.learners.adapter import as_learner
from mest.learners.glm import GLM
from mest.learners.regression import Models, RareColumns, Regression, Solved, report_rare
from mest.learners.task import Learner, Task
from mest.study.absorbing import with_overlap
from mest.study.columns import Columns, Computed
from mest.study.sample import DESCRIBED, Sample

_SMALLEST_PROBABILITY = 1e-15  # so that one confident miss does not make a log loss infinite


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


@dataclass(frozen=True, eq=False)
class Fitted:
    """The nuisances that a study has fitted.

    Attributes:
        models: All of them. The sample stores the predictions of those that are not in the stack.
        stack: Those that are fitted again with each psi.
        coefficients: Of the GLMs that were fitted to all rows, on the centred designs.
        effects: Their effects of the absorbed levels.
    """

    models: Mapping[str, Regression] = field(default_factory=dict)
    stack: Models = ()
    coefficients: Mapping[str, pd.Series] = field(default_factory=dict)
    effects: Mapping[str, Effects] = field(default_factory=dict)

    @property
    def start(self) -> dict[str, pd.Series]:
        """The stack's part of theta."""
        return {name: self.coefficients[name] for name, m in self.stack if m.constant is None}

    @property
    def predicted(self) -> Computed:
        """What gives the stack's predictions from the stored columns."""
        found = {}
        for name, model in self.stack:
            coefficients = np.asarray(self.coefficients.get(name, ()))
            found[name] = Solved(model, coefficients, self.effects.get(name, [])).predict
        return found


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


def regression_for(sample: Sample, nuisance: Nuisance) -> Regression:
    """What a nuisance is to predict, from which design and in which rows."""
    columns = sample.stored
    responses = [key for key, values in columns.items() if values.ndim == 1]
    for part, given, known in (
        ("response", nuisance.response, responses),
        ("design", nuisance.design, list(sample.designs)),
    ):
        if given not in known:
            raise InputError(
                f"A nuisance's {part} must be a key of the study's rows, and {given!r} is "
                f"none. {suggestion(given, known)}"
            )
    arm = () if nuisance.arm is None else (("z", nuisance.arm, True),)
    if arm and not ("z" in responses and sample.is_binary("z")):
        values = np.unique(columns.get("z", [])).tolist()
        check_binary("instrument", sample.name("z"), values or None, remedy="")
    return Regression(nuisance.response, nuisance.design, sample.is_binary(nuisance.response), arm)


def ready_for(sample: Sample, nuisances: Mapping[str, Nuisance]) -> Sample:
    """With only the levels in which these nuisances can be fitted."""
    if not sample.absorbs:
        return sample
    if not all(isinstance(learner_of(one), GLM) for one in nuisances.values()):
        raise InputError(
            "Only GLM() can honour absorb=. For other learners, make the column a covariate."
        )
    is_propensity = any(one.response == "z" and one.arm is None for one in nuisances.values())
    return with_overlap(sample) if is_propensity and sample.is_binary("z") else sample


def task_for(sample: Sample, nuisance: Nuisance) -> Task:
    """A nuisance as a learner takes it."""
    response, key = nuisance.response, nuisance.design
    if (response, key) not in sample.tasks:
        title = sample.roles[response].title if response in sample.roles else response
        parts = sample.dataset, key, sample.designs[key], response, sample.is_binary(response)
        sample.tasks[response, key] = Task(title, *parts)
    return sample.tasks[response, key]


def warn_of_rare(sample: Sample, rare: RareColumns) -> None:
    """Say which columns had to be penalised."""
    adjusting = {key: design for key, design in sample.designs.items() if key != DESCRIBED}
    report_rare(sample.dataset, adjusting, rare)


def losses(sample: Sample, fitted: Fitted, are_held_out: bool) -> pd.DataFrame:
    """Each nuisance's mean loss in the rows that it is for."""

    def totals(rows: Columns) -> np.ndarray:
        sums = []
        for name, model in fitted.models.items():
            observed, weight = rows[model.response], rows["weight"] * model.inside(rows)
            if model.logistic:
                chance = np.where(observed, rows[name], 1 - rows[name])
                loss = -np.log(chance.clip(_SMALLEST_PROBABILITY))
            else:
                loss = (observed - rows[name]) ** 2
            sums.append([weight @ loss, weight.sum()])
        return np.array(sums).reshape(-1, 2)

    sums = sample.total(totals, predicted=fitted.predicted)
    metrics = ["log loss" if m.logistic else "squared error" for m in fitted.models.values()]
    table = {
        "loss": sums[:, 0] / sums[:, 1],
        "metric": metrics,
        "held_out": are_held_out,
    }
    return pd.DataFrame(table, pd.Index(list(fitted.models), name="model"))
