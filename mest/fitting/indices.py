"""What a psi's own derivatives show of the index to which its effects are added.

A regression has an index such as x @ beta + hospital + surgeon. mest is not told of it, but the
slots that add up have the same equation, each row shows which way it would have the index go, and
the index's derivative in beta is x. That is enough to find separation and collinearity in any psi.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row
from mest.data import level_counts as level_data
from mest.data import separation
from mest.data.dataset import Dataset
from mest.data.rank import RankTest
from mest.data.separation import DOWN, EITHER, NEITHER, UP
from mest.engine import rank
from mest.engine.absorb.model import Factor, LevelModel
from mest.engine.model import Model, in_float64, trace_model
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.passes.run import row_values
from mest.errors import IdentificationError, listing

SEPARATED = "that several factors' effects predict perfectly together"

_SIDE, _DESIGN = "<side>", "<derivative of the index>"
# Multiples of a row's own Newton step: back from its limit, a little past where a root would be,
# and far enough to take a probit's score, and a logit's or a Poisson's, to nothing.
_PROBES = np.array([-3.0, 1.5, 6.0, 40.0])
_VANISHED = 1e-6  # of a row's equation and of its slope, there
_SOME_ROWS = 200  # in which two slots' equations are compared


class Indices:
    """The indices of a psi with level effects, seen from `start`: beta, and a row's effects."""

    def __init__(self, levels: LevelModel, start: np.ndarray) -> None:
        self._levels, self._start = levels, start

    def _traced(self, function: Any) -> Model:
        return in_float64(trace_model)(function, len(self._start), self._levels.columns)

    def _values(self, model: Model, chunk: Chunk) -> np.ndarray:
        return row_values(model, MemoryRows(chunk), self._start)

    def _in_own_effect(self, slot: int, theta: jax.Array, row: Row) -> Any:
        """The function from a move of a slot's effect to its equation and that one's slope."""
        local, place = self._levels.local, self._levels.n_shared + slot
        derivative = jax.jacrev if local.program.traced.reverse_only else jax.jacfwd

        def equation(move: jax.Array) -> tuple[jax.Array, jax.Array]:
            value = local(theta + move * (np.arange(len(theta)) == place), row)[place]
            return value, value

        return lambda move: derivative(equation, has_aux=True)(move)[::-1]

    @functools.cached_property
    def _probe(self) -> Model:
        """For each slot, a row's equation, its slope and its side."""

        def probe(slot: int, theta: jax.Array, row: Row) -> jax.Array:
            at = self._in_own_effect(slot, theta, row)
            value, slope = at(0.0)
            step = -value / slope
            values, derivatives = jax.vmap(at)(step * _PROBES)
            shares = values / value
            vanishes = (jnp.abs(shares) < _VANISHED) & (jnp.abs(derivatives / slope) < _VANISHED)
            is_one_sided = (shares[0] > 1) & (shares[1] > 0) & vanishes[2:].any()
            side = jnp.where(is_one_sided, jnp.where(step > 0, UP, DOWN), NEITHER)
            return jnp.array([value, slope, jnp.where((value == 0) & (slope == 0), EITHER, side)])

        slots = range(len(self._levels.slots))
        return self._traced(lambda t, row: jnp.concatenate([probe(s, t, row) for s in slots]))

    def _groups(self, dataset: Dataset) -> list[list[int]]:
        """The slots that add up in each index, which are those with one equation and one slope."""

        def some(chunk: Chunk) -> np.ndarray:
            rows = chunk.take(np.arange(0, len(chunk), max(1, len(chunk) // _SOME_ROWS)))
            return self._values(self._probe, rows)

        probes = dataset.reduce(some, lambda a, b: np.vstack([a, b]), quick=True)
        groups: list[list[int]] = []
        for slot in range(len(self._levels.slots)):
            for group in groups:
                first, own = (probes[:, 3 * s : 3 * s + 2] for s in (group[0], slot))
                if self._levels.coupling[group[0], slot] and np.allclose(first, own, 1e-9, 0, True):
                    group.append(slot)
                    break
            else:
                groups.append([slot])
        return groups

    def _factors(self, group: Sequence[int]) -> list[Factor]:
        return list(dict.fromkeys(self._levels.slots[slot] for slot in group))

    def without_separated(self, dataset: Dataset, by_all: bool = False) -> Dataset:
        """Without the rows that two factors separate together, or if `by_all`, three or more.

        One level whose own rows are all on one side is left for the solver to find.
        """
        least = 3 if by_all else 2
        if len(set(self._levels.slots)) < least or self._levels.is_linear:
            return dataset
        search = separation.separated_by_all if by_all else separation.separated_by_two
        for group in self._groups(dataset):
            if len(factors := self._factors(group)) < least:
                continue
            rows = dataset.with_columns(functools.partial(self._side, group[0]))
            rows = _outside_one_sided_levels(rows, factors)
            if (found := search(rows, factors, lambda chunk: chunk.columns[_SIDE])) is not None:
                rows = level_data.without_rows(rows, found, SEPARATED)
                return self.without_separated(level_data.without_singletons(rows))
        return dataset

    def _side(self, slot: int, chunk: Chunk) -> dict[str, np.ndarray]:
        return {_SIDE: self._values(self._probe, chunk)[:, 3 * slot + 2]}

    def require_full_rank(
        self, dataset: Dataset, names: Sequence[str], intercepts: Sequence[int]
    ) -> None:
        """Refuse, by name, a parameter whose column the effects and the earlier ones determine."""
        levels, groups = self._levels, self._groups(dataset)
        for stage, slots in levels.stages:
            for group in (group for group in groups if group[0] in slots):
                involved = levels.local.program.traced.pattern[levels.n_shared + group[0]]
                own = [j for j in np.sort(stage.parameters) if involved[j] and j not in intercepts]
                if own:
                    self._require_independent(dataset, group, own, [names[j] for j in own])

    def _require_independent(
        self, dataset: Dataset, group: list[int], parameters: list[int], names: list[str]
    ) -> None:
        local, place = self._levels.local, self._levels.n_shared + group[0]
        derivative = jax.jacfwd if local.program.traced.forward_only else jax.grad

        def design(theta: jax.Array, row: Row) -> jax.Array:
            derivatives = derivative(lambda at: local(at, row)[place])(theta)
            return jnp.asarray(derivatives[np.array(parameters)] / derivatives[place])

        model, factors = self._traced(design), self._factors(group)
        rows = dataset.with_columns(lambda chunk: {_DESIGN: self._values(model, chunk)})
        rows = rows.where(lambda chunk: np.isfinite(chunk.columns[_DESIGN]).all(axis=1))
        if rows.rows.n < dataset.rows.n / 100:  # the equation is flat at the start
            return
        rows = replace(rows, groupings=tuple(g for g in rows.groupings if g.factor in factors))
        test = RankTest(rows, lambda c: c.columns[_DESIGN], np.zeros(len(names)), rank.NEARLY)
        if not (found := test.among(range(len(names)))):
            return
        effects = listing(factor.name for factor in factors)
        if absorbed := [names[column] for column, on in found if not len(on)]:
            raise IdentificationError(
                f"{listing(absorbed)} is absorbed by the effects of {effects}: its column does "
                "not vary apart from them. Drop it. With an effect for each level, a model needs "
                "no intercept."
            )
        column, on = found[0]
        raise IdentificationError(
            f"Given the effects of {effects}, {names[column]!r} is determined by "
            f"{listing(names[j] for j in on)}, or so nearly that they cannot be told apart. Drop "
            "it, or centre variables before taking their powers."
        )


def _outside_one_sided_levels(dataset: Dataset, factors: Sequence[Factor]) -> Dataset:
    """Put outside the model the rows of each level whose own effect can go to infinity."""

    def bounds(chunk: Chunk) -> list[np.ndarray]:
        side = chunk.columns[_SIDE]
        return [1.0 * ((side == NEITHER) | (side == way)) for way in (UP, DOWN)]

    def freed(which: Mapping[Factor, np.ndarray], chunk: Chunk) -> dict[str, np.ndarray]:
        inside = np.any([which[f][chunk.columns[f.key]] for f in factors], axis=0)
        return {_SIDE: np.where(inside, EITHER, chunk.columns[_SIDE])}

    while True:
        totals = level_data.totals_by_level(dataset, bounds)
        which = {factor: (totals[factor] > 0).sum(axis=0) == 1 for factor in factors}
        if not any(mask.any() for mask in which.values()):
            return dataset
        dataset = dataset.with_columns(functools.partial(freed, which))
