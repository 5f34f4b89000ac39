"""The models that a debiased score divides or averages by: the user's own, or else added ones."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mest.aliases import Row, Value
from mest.errors import InputError
from mest.study.nuisances import Nuisance, conditions_of
from mest.study.sample import Sample
from mest.study.wanted import Wanted

CLIP = 0.01  # as in dr_late, for a probability that the user has not clipped

Event = dict[str, float]  # that each of some entries of a row has a value


def holds(event: Event, row: Row) -> Value:
    """1 in the rows of an event, and otherwise 0."""
    return math.prod((1.0 * (row[key] == value) for key, value in event.items()), start=1.0)


def in_words(event: Event) -> str:
    """An event, for a name."""
    return ", ".join(f"{key} = {value:g}" for key, value in event.items())


class Factor(NamedTuple):
    """A nuisance's prediction as a probability, or one minus it."""

    name: str
    is_complement: bool
    clip: float

    def of(self, row: Row) -> Value:
        """As it was predicted."""
        return 1 - row[self.name] if self.is_complement else row[self.name]

    def as_divisor(self, row: Row) -> Value:
        """Kept away from zero."""
        return self.of(row).clip(self.clip, 1 - self.clip)

    def __str__(self) -> str:
        return f"(1 - {self.name})" if self.is_complement else self.name


@dataclass(eq=False)
class Models:
    """The user's nuisances, and those that the corrections have added so far."""

    sample: Sample
    given: Mapping[str, Nuisance]
    wanted: Mapping[str, Wanted]
    learner: Any
    taken: set[str]
    added: dict[str, Nuisance] = field(default_factory=dict)
    _events: dict[str, Event] = field(default_factory=dict)  # of the added probabilities

    def add(
        self, name: str, response: Any, given: Event, design: str, kind: type[Nuisance] = Nuisance
    ) -> str:
        """Add a model, and return the name that it gets."""
        while name in self.taken:
            name += "'"
        self.taken.add(name)
        self.added[name] = kind(response, given=given, learner=self.learner, design=design)
        return name

    def chance_of(self, event: Event, design: str) -> list[Factor]:
        """P(event | design) as a product, such as P(z = 1 | x) P(seen = 1 | x, z = 1)."""
        factors, known = [], Event()
        left = {key: value for key, value in event.items() if not self._is_sure({key: value})}
        while left:
            parts = (
                {key: left[key] for key in keys}
                for size in range(len(left), 0, -1)
                for keys in itertools.combinations(left, size)
            )
            found = ((part, f) for part in parts if (f := self._modelled(part, known, design)))
            part, factor = next(found, None) or (left, self._add_chance(left, known, design))
            factors.append(factor)
            known, left = known | part, {k: v for k, v in left.items() if k not in part}
        return factors

    def _is_sure(self, event: Event) -> bool:
        return not self.sample.total(lambda rows: np.sum(1 - holds(event, rows)), enough=bool)

    def _modelled(self, event: Event, known: Event, design: str) -> Factor | None:
        """A nuisance whose response is the event's indicator, or its opposite, however spelt."""
        stored = self.sample.stored
        inside = np.ones(len(stored["x"])) * holds(known, stored) != 0
        indicator = holds(event, stored)[inside]
        for name, nuisance in {**self.given, **self.added}.items():
            if (nuisance.design, conditions_of(nuisance), nuisance.weight) != (design, known, None):
                continue
            if name in self._events:
                response = holds(self._events[name], stored)[inside]
            elif name in self.wanted and not self.wanted[name].inputs:
                response = stored[self.wanted[name].model.response][inside]
            else:
                continue
            for is_complement, values in (False, indicator), (True, 1 - indicator):
                if self.sample.dataset.preview.combine(np.sum(response != values)) == 0:
                    return Factor(name, is_complement, nuisance.clip or CLIP)
        return None

    def _add_chance(self, event: Event, known: Event, design: str) -> Factor:
        for fixed in (key for key in event if self.is_function_of(key, design)):
            raise InputError(
                f"A nuisance is given {in_words({fixed: event[fixed]})}, but "
                f"{self.sample.name(fixed)!r} is among its covariates, so no other row has a "
                "chance of being like the rows that it is fitted to. Give it a design without that."
            )
        (key, value), *others = event.items()
        is_plain = not others and key not in self.sample.gaps and self.sample.is_binary(key)
        modelled = {key: 1.0} if is_plain else event
        response = key if is_plain else lambda row: holds(modelled, row)
        conditions = ", ".join(filter(None, [design, in_words(known)]))
        name = self.add(f"P({in_words(modelled)} | {conditions})", response, known, design)
        self._events[name] = modelled
        return Factor(name, is_plain and value == 0, CLIP)

    def is_function_of(self, key: str, design: str) -> bool:
        """Whether an entry of the rows is known once a design's covariates are."""
        designs, every = self.sample.designs, {**self.given, **self.added}
        source = every[key].design if key in every else key
        if source == design:
            return True
        columns = designs[source].names if source in designs else self.sample.names(key)
        is_as_loaded = source in designs or key not in self.sample.changed
        return bool(columns) and is_as_loaded and set(columns) <= set(designs[design].names)
