"""A psi that reads its row's own level effects, and where those lie among all the effects."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row
from mest.engine import devices
from mest.engine.model import Model, Program, in_float64, trace_model
from mest.engine.stages import Stage, components, find_stages

# Two more entries of a row: its own effects, and 1 for each of those that is finite.
OWN, FINITE = "<own effects>", "<finite effects>"


def on_device(array: np.ndarray) -> jax.Array:
    """A table that every block reads, moved once."""
    return jax.device_put(devices.replicate(np.array(array)))


class Factor(NamedTuple):
    """A column of level codes, numbered from 0."""

    key: str
    name: str
    size: int


@dataclass(frozen=True, eq=False)
class LevelModel:
    """psi(beta; row), whose row holds an effect for each slot, and whose last equations are theirs.

    A slot is one number to a level. All the slots' effects lie end to end in one vector, alpha.
    """

    model: Model
    slots: tuple[Factor, ...]

    @property
    def program(self) -> Program:
        """The code of its psi."""
        return self.model.program

    @property
    def n_shared(self) -> int:
        """The length of beta."""
        return self.model.program.n_parameters

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """Where each slot begins in alpha, and then its end."""
        return np.cumsum([0, *(factor.size for factor in self.slots)])

    def span(self, slot: int) -> slice:
        """A slot's part of alpha."""
        return slice(self.starts[slot], self.starts[slot + 1])

    def spread_out(self, by_slot: np.ndarray) -> np.ndarray:
        """A value for each slot as one for each entry of alpha."""
        return np.repeat(by_slot, np.diff(self.starts))

    def mask(self, slots: Sequence[int] | np.ndarray) -> np.ndarray:
        """The entries of alpha that belong to some slots."""
        return self.spread_out(np.isin(np.arange(len(self.slots)), slots))

    @functools.cached_property
    def columns(self) -> dict[Any, jax.ShapeDtypeStruct]:
        """The stored columns that a pass needs: psi's, and then the level codes."""
        codes = {factor.key: jax.ShapeDtypeStruct((), np.int32) for factor in self.slots}
        return {k: v for k, v in self.model.columns.items() if k not in (OWN, FINITE)} | codes

    @property
    def order(self) -> tuple[int, ...]:
        """Where each of psi's columns is among (own effects, whether finite, *`columns`)."""
        return tuple(map([OWN, FINITE, *self.columns].index, self.model.columns))

    def codes_in(self, columns: Sequence[Any]) -> list[Any]:
        """Each slot's level codes, from a block's `columns`."""
        return [columns[list(self.columns).index(factor.key)] for factor in self.slots]

    def tables(self, *tables: np.ndarray) -> list[jax.Array]:
        """Some arrays like alpha on the device, followed by where each slot begins in them."""
        return list(map(on_device, [*tables, self.starts[:-1].astype("i4")]))

    def places(self, row: Row) -> jax.Array:
        """Where a row's own effects are in alpha."""
        codes = [
            row[f.key] + int(start) for f, start in zip(self.slots, self.starts[:-1], strict=True)
        ]
        return jnp.stack(codes, axis=-1)

    def __call__(self, theta: Any, own: Any, finite: Any, row: Mapping[Any, Any]) -> jax.Array:
        """One row's equations."""
        return self.model(theta, {**row, OWN: own, FINITE: finite})

    @functools.cached_property
    @in_float64
    def local(self) -> Model:
        """The psi of one row's parameters, (beta, own effects), which shows the structure."""
        p, m = self.n_shared, len(self.slots)
        return trace_model(lambda t, row: self(t[:p], t[p:], jnp.ones(m), row), p + m, self.columns)

    @property
    @in_float64
    def is_linear(self) -> bool:
        """Whether one Newton step is exact."""
        traced = self.local.program.traced
        return traced.is_linear and not traced.held and not traced.has_steps

    @property
    def is_one_model(self) -> bool:
        """Whether all the equations must be solved together, unlike those of a stack."""
        return len(components(self.pattern, strong=True)) == 1

    @property
    def coupling(self) -> np.ndarray:
        """Which slots' equations involve which slots."""
        return np.asarray(self.local.program.traced.pattern[self.n_shared :, self.n_shared :])

    @functools.cached_property
    def pattern(self) -> np.ndarray:
        """Which of a row's equations involve which parameters, also by way of an effect."""
        pattern, p = self.local.program.traced.pattern, self.n_shared
        for _ in self.slots:
            pattern = pattern | (pattern[:, p:] @ pattern[p:])
        return np.asarray(pattern)

    @in_float64
    def outside_models_of(
        self, factors: Collection[Factor], feels_effects: np.ndarray
    ) -> list[int]:
        """The parameters that read the rows, but are not solved for together with each factor.

        A row that its level's effect fits exactly is nothing to that model, but counts for these.
        `feels_effects` marks beta's equations whose derivative in some effect is not zero.
        """
        p, traced = self.n_shared, self.model.program.traced
        equation_of = np.zeros(len(self.pattern), int)
        for stage in find_stages(self.pattern):
            equation_of[stage.parameters] = stage.equations
        reads_rows = np.append(feels_effects, np.ones(len(self.slots), bool))
        for column, name in enumerate(self.model.columns):
            if name not in (OWN, FINITE):
                reads_rows |= traced.pattern_in(column).any(axis=1)
        return sorted(
            int(k)
            for model in components(self.pattern[equation_of], strong=True)
            if not {self.slots[slot - p] for slot in model if slot >= p}.issuperset(factors)
            for k in model
            if k < p and reads_rows[equation_of[k]]
        )

    @functools.cached_property
    def stages(self) -> list[tuple[Stage, np.ndarray]]:
        """The order of solving. Each stage is a part of beta, and some slots."""
        p = self.n_shared
        return [
            (Stage(equations[equations < p], own[own < p]), np.sort(own[own >= p]) - p)
            for equations, own in find_stages(self.pattern)
        ]

    @property
    def shared_stages(self) -> list[Stage]:
        """The stages of beta."""
        return [stage for stage, _ in self.stages if len(stage.parameters)]
