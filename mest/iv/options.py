"""What the estimators that take a learner, or a dose, have in common."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mest.errors import check_choice
from mest.learners import GLM
from mest.study import Study

_MODELS = "instrument", "treatment", "outcome"


def by_model(learner: Any) -> dict[str, Any]:
    """The learner of each model, from one for all or a dict of some. None stands for `GLM()`."""
    if not isinstance(learner, Mapping):
        return dict.fromkeys(_MODELS, learner)
    for key in learner:
        check_choice("a key of learner", key, _MODELS)
    return {model: learner.get(model) for model in _MODELS}


def needing_memory(learners: Mapping[str, Any]) -> str | None:
    """A study's `in_memory` for these learners."""
    can_stream = all(isinstance(one, GLM | None) for one in learners.values())
    return None if can_stream else "A learner other than GLM()"


def complier_estimand(study: Study, population: str) -> str:
    """The estimand in a sentence, for a treatment that is binary or is a dose."""
    treatment, outcome = study.name("d"), study.name("y")
    if study.is_binary("d"):
        return f"The average effect of {treatment} on {outcome} among {population}."
    return (
        f"The average causal response of {outcome} to one more unit of {treatment} among "
        f"{population}, each counted by the units that the instrument adds."
    )
