"""From the nuisances that a user asks for to regressions of a sample's columns."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mest.aliases import Name
from mest.binding.layout import describe
from mest.binding.schema import Schema
from mest.data.columns import check_binary
from mest.data.design import is_zero_or_one
from mest.errors import InputError, listing, suggestion
from mest.fitting.gaps import compared_while_missing
from mest.learners.glm import GLM
from mest.learners.regression import RareColumns, Regression, report_rare
from mest.learners.task import Learner, Predictor, Task
from mest.study.absorbing import with_overlap
from mest.study.columns import Columns
from mest.study.fitted import PILOT, Fitted, as_known
from mest.study.nuisances import (
    Nuisance,
    Positive,
    Unbounded,
    conditions_of,
    learner_of,
    response_of,
)
from mest.study.row_functions import RowFunction, schema_with
from mest.study.sample import DESCRIBED, Sample


class Wanted(NamedTuple):
    """A nuisance that is ready to be fitted.

    Attributes:
        inputs: By key, its response or weight if that waits for other predictions. The sample
            holds a stand-in for it until then.
        reads: The entries of a row from which its response and its weight come.
    """

    model: Regression
    learner: Learner
    inputs: Mapping[str, RowFunction]
    reads: frozenset[str]


def prepared(
    sample: Sample, fitted: Fitted, nuisances: Mapping[str, Nuisance]
) -> tuple[Sample, dict[str, Wanted]]:
    """The rows in which some nuisances can be fitted, with their responses and weights."""
    return _prepared(_with_usable_levels(sample, nuisances), fitted, nuisances)


def _prepared(
    sample: Sample, fitted: Fitted, nuisances: Mapping[str, Nuisance]
) -> tuple[Sample, dict[str, Wanted]]:
    names, wanted = list(nuisances), {}
    shapes = dict.fromkeys([*fitted.models, *names], tuple[int, ...]())
    if fitted.pilot is not None:
        shapes[PILOT] = (len(describe(fitted.pilot.init)[0]),)
    schema, stacked = schema_with(sample, shapes), set(dict(fitted.stack))
    pending = {*names, *stacked, PILOT}
    pending |= {key for key, sources in sample.made_from.items() if stacked & set(sources)}
    for place, (name, nuisance) in enumerate(nuisances.items()):
        model, functions = _regression_for(sample, name, nuisance, schema, set(shapes))
        reads = frozenset({model.response} - functions.keys()).union(
            *(f.reads for f in functions.values())
        )
        if later := sorted(reads & set(names[place:])):
            raise InputError(
                f"The nuisance {name!r} reads the prediction {later[0]!r}, so that must come "
                "before it in the dict."
            )
        inputs = {key: f for key, f in functions.items() if f.reads & pending}
        if functions:
            entries = functools.partial(_entries, model, functions, set(inputs))
            sample = sample.with_columns(entries, fitted.predicted)
        if model.response not in inputs:
            model = _of_its_kind(
                sample, name, model, may_be_logistic=type(nuisance) is not Unbounded
            )
        wanted[name] = Wanted(model, learner_of(nuisance), inputs, reads)
    return sample, wanted


def _with_usable_levels(sample: Sample, nuisances: Mapping[str, Nuisance]) -> Sample:
    """With only the levels in which these nuisances can be fitted."""
    if not sample.absorbs:
        return sample
    if not all(isinstance(learner_of(one), GLM) for one in nuisances.values()):
        raise InputError(
            "Only GLM() can honour absorb=. For other learners, make the column a covariate."
        )
    has_propensity = any(
        type(one) is not Unbounded and one.response == "z" and not conditions_of(one)
        for one in nuisances.values()
    )
    return with_overlap(sample) if has_propensity and sample.is_binary("z") else sample


def _regression_for(
    sample: Sample, name: str, nuisance: Nuisance, schema: Schema, predictions: set[str]
) -> tuple[Regression, dict[str, RowFunction]]:
    """A linear regression, and what makes any of its columns that the sample lacks."""
    scalars = [key for key, values in sample.stored.items() if values.ndim == 1]
    response, conditions = nuisance.response, conditions_of(nuisance)
    _require_key(sample, "design", nuisance.design, list(sample.designs))
    if isinstance(response, str):
        _require_key(sample, "response", response, [*scalars, *predictions])
    if nuisance.arm is not None and not ("z" in scalars and sample.is_binary("z")):
        values = np.unique(sample.stored.get("z", [])).tolist()
        check_binary("instrument", sample.name("z"), values or None, remedy="")
    for key in conditions:
        _require_key(sample, "given", key, scalars)
    given = tuple((key, value, True) for key, value in conditions.items())
    model = Regression(str(response), nuisance.design, False, given, clip=nuisance.clip)
    model = replace(model, log_link=type(nuisance) is Positive)
    if nuisance.given and not sample.total(lambda r: np.sum(model.inside(r)), enough=bool):
        raise InputError(f"No row has {conditions}, which the nuisance {name!r} is given.")
    functions = {}
    if response not in scalars or (sample.gaps and response != "z"):
        key, what = f"<the response of {name!r}>", f"The response of {name!r}"
        functions[key] = RowFunction.where(model.inside, response_of(nuisance), what, schema)
        model = replace(model, response=key)
    if nuisance.weight is not None:
        key, what = f"<the weight of {name!r}>", f"The weight of {name!r}"
        functions[key] = RowFunction.where(model.inside, nuisance.weight, what, schema)
        model = replace(model, weight=key, conditions=(*given, (key, 0.0, False)))
    return model, functions


def _require_key(sample: Sample, part: str, key: str, known: list[str]) -> None:
    if key in known:
        return
    if part != "design" and key in sample.stored:
        raise InputError(
            f"A nuisance's {part} must be one number, but {key!r} holds a vector. Give each of its "
            f"entries a nuisance, as with the response lambda row: row[{key!r}][0]."
        )
    usable = [one for one in known if not one.startswith("<")]
    remedy = suggestion(key, usable)
    if part != "design" and key in sample.dataset.table.names:
        remedy += f" To read that column of the data, give the study columns={{{key!r}: {key!r}}}."
    raise InputError(
        f"A nuisance's {part} must be a key of the study's rows, and {key!r} is none. {remedy}"
    )


def _entries(
    model: Regression, functions: Mapping[str, RowFunction], waiting: set[str], rows: Columns
) -> dict[str, np.ndarray]:
    ready = {key: f for key, f in functions.items() if key not in waiting}
    return dict.fromkeys(waiting, np.ones(len(rows["count"]))) | evaluated(model, ready, rows)


def evaluated(
    model: Regression, functions: Mapping[str, RowFunction], rows: Columns
) -> dict[str, np.ndarray]:
    """A model's response or weight in some rows, once it is seen to be usable."""
    found = {key: function.values(rows) for key, function in functions.items()}
    for key, values in found.items():
        what = key[1].upper() + key[2:-1]
        if not (is_finite := np.isfinite(values)).all():
            raise InputError(
                f"{what} is missing or infinite in {(~is_finite).sum():,} of the rows that it is "
                f"fitted to. It reads {listing(sorted(functions[key].reads))}. Use given= to leave "
                "out rows with missing values, and clip= for a probability that it divides by."
            )
        if (name := _compared_while_missing(model, functions[key], rows)) is not None:
            raise InputError(
                f"{what} compares {name!r}, which is missing in some of the rows that it is fitted "
                "to, and any comparison with NaN is false. Use given= to leave out those rows."
            )
        if key == model.weight and (values < 0).any():
            raise InputError(f"{what} is negative in {(values < 0).sum():,} rows.")
    return found


def _compared_while_missing(model: Regression, function: RowFunction, rows: Columns) -> Name | None:
    if (unmasked := function.unmasked) is None:
        return None
    given = replace(model, conditions=tuple(c for c in model.conditions if c[0] != model.weight))
    inside = np.ones(len(rows["count"])) * given.inside(rows) != 0
    columns = {key: rows[key][inside] for key in unmasked.columns}
    return compared_while_missing(unmasked, columns, np.zeros(1))


def _of_its_kind(sample: Sample, name: str, model: Regression, may_be_logistic: bool) -> Regression:
    """The regression, made logistic if its response is 0/1 in the rows that it is fitted to."""

    def summary(rows: Columns) -> np.ndarray:
        own = rows[model.response][np.ones(len(rows["count"])) * model.inside(rows) != 0]
        return np.array(
            [not is_zero_or_one(own), own.max(initial=-np.inf), -own.min(initial=np.inf)]
        )

    if sample.binary.get(model.response):
        return replace(model, logistic=may_be_logistic)
    has_others, most, minus_least = sample.total(summary, np.maximum, enough=lambda s: s[0])
    if model.clip and (most > 1 or minus_least > 0):
        raise InputError(f"clip is for a probability, but the response of {name!r} is not one.")
    is_constant = most == -minus_least and not sample.is_binary(model.response)
    return replace(model, logistic=may_be_logistic and not has_others and not is_constant)


def trained_on(
    sample: Sample, fitted: Fitted, nuisance: Nuisance, positions: np.ndarray, seed: int
) -> Predictor:
    """As `Study.train`."""
    if nuisance.clip:
        raise InputError("Study.train cannot honour clip. Clip the predictions yourself.")
    if fitted.stack and not (isinstance(nuisance.response, str) and nuisance.weight is None):
        sample, fitted = as_known(sample, fitted)
    sample, wanted = _prepared(sample, fitted, {"<trained>": nuisance})
    ((model, learner, _, _),) = wanted.values()
    chunk = sample.dataset.in_memory("Study.train").chunk
    inside = np.ones(len(chunk), bool) & (model.inside(chunk.columns) != 0)
    return learner._fit(_task_for(sample, model), positions[inside[positions]], seed)


def is_propensity(model: Regression) -> bool:
    """Whether a model is that of a binary instrument in all the rows."""
    return model.response == "z" and model.logistic and not model.conditions


def _task_for(sample: Sample, model: Regression) -> Task:
    """A regression as a learner takes it. Its conditions are left to the caller."""
    model = replace(model, conditions=())
    if model not in sample.tasks:
        response, key = model.response, model.design
        title = sample.roles[response].title if response in sample.roles else response.strip("<>")
        parts = sample.dataset, key, sample.designs[key], response, model.logistic, model.weight
        sample.tasks[model] = Task(title, *parts, model.log_link)
    return sample.tasks[model]


def warn_of_rare(sample: Sample, rare: RareColumns) -> None:
    """Say which columns had to be penalised."""
    adjusting = {key: design for key, design in sample.designs.items() if key != DESCRIBED}
    report_rare(sample.dataset, adjusting, rare)
