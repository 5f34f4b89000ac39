"""Random laws on a small grid, under which each nuisance is a ratio of sums."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Row, Value
from mest.binding.schema import Schema
from mest.engine.model import Model
from mest.engine.tracing.comparisons import comparisons
from mest.errors import InputError
from mest.study.nuisances import Nuisance, conditions_of, response_of
from mest.study.row_functions import RowFunction, only_where

DEFAULT_SUPPORT = {"x": (-1.0, 0.5, 1.5), "z": (0, 1), "d": (0, 1), "y": (-1.0, 0.5, 2.0)}
_MOST_CELLS = 20_000
_EVENNESS = 6.0  # Dirichlet's parameter, which keeps every conditional probability moderate
_COMPLIANCE = 4.0  # the odds of a treatment that follows the instrument over one that opposes it

Columns = dict[str, Value]


@dataclass(frozen=True, eq=False)
class Mean:
    """A nuisance on the grid. `strata` has a column for each value of its design."""

    response: RowFunction
    weight: RowFunction  # zero outside the rows that it is given
    strata: np.ndarray


class Grid:
    """Every combination of the values of a row's entries, and some nuisances on those cells."""

    def __init__(
        self, support: Mapping[str, Any] | None, nuisances: Mapping[str, Nuisance]
    ) -> None:
        designs = {"x", *(nuisance.design for nuisance in nuisances.values())}
        self.cells = _cells({**DEFAULT_SUPPORT, **(support or {})}, designs)
        self.size = len(self.cells["x"])
        for name in nuisances.keys() & self.cells.keys():
            raise InputError(f"The nuisance {name!r} has a name that each row has too. Rename it.")
        self.means: dict[str, Mean] = {}
        for name, nuisance in nuisances.items():
            self.means[name] = self._mean(name, nuisance)

    @property
    def schema(self) -> Schema:
        """That of a row with the nuisances so far."""
        return Schema.of_arrays(self.cells | dict.fromkeys(self.means, np.zeros(self.size)))

    def _mean(self, name: str, nuisance: Nuisance) -> Mean:
        conditions = conditions_of(nuisance)
        for key, value in conditions.items():
            if key not in self.cells or not (self.cells[key] == value).any():
                raise InputError(
                    f"The nuisance {name!r} is given {key} = {value:g}, which no cell has. Add it "
                    f"to support, as in support={{{key!r}: {sorted({0, 1, round(value)})}}}."
                )

        def inside(row: Row) -> Value:
            return math.prod(1.0 * (row[key] == value) for key, value in conditions.items())

        if isinstance(column := nuisance.response, str) and column not in self.schema.shapes:
            raise InputError(
                f"The nuisance {name!r} predicts {column!r}, which no cell has. Add it to support, "
                f"as in support={{{column!r}: [0, 1]}}."
            )
        response = only_where(inside, response_of(nuisance), f"The response of {name!r}")
        weight = only_where(inside, nuisance.weight or (lambda row: 1.0), f"The weight of {name!r}")
        codes = np.unique(self.cells[nuisance.design], axis=0, return_inverse=True)[1].ravel()
        strata = np.eye(codes.max() + 1)[codes]
        return Mean(
            RowFunction.of(response, self.schema), RowFunction.of(weight, self.schema), strata
        )

    def random_law(self, random: np.random.Generator) -> np.ndarray:
        """A probability for each cell, with a clear first stage."""
        z, d = (_ranks(self.cells[key]) for key in "zd")
        law = random.dirichlet(np.full(self.size, _EVENNESS)) * _COMPLIANCE ** -np.abs(z - d)
        return np.asarray(law / law.sum())

    def rows_under(self, laws: Mapping[str, jax.Array]) -> Columns:
        """The cells with each nuisance's true value, where each has a law of its own."""
        columns: Columns = dict(self.cells)
        for name, mean in self.means.items():
            response, weight = (
                self.each(f.model, jnp.zeros(1), columns)[:, 0]
                for f in (mean.response, mean.weight)
            )
            mass = laws[name] * weight
            columns[name] = mean.strata @ ((mass * response) @ mean.strata / (mass @ mean.strata))
        return columns

    def one_sided(self, model: Model, theta: np.ndarray, tried: Sequence[Columns]) -> set[str]:
        """The entries behind each comparison that comes out the same in all the cells tried."""
        compare, sources = comparisons(model.program.traced.graph)
        if not sources:
            return set()
        cells = [np.concatenate([one[key] for one in tried]) for key in model.columns]
        outcomes = jax.vmap(lambda *row: compare(*model.consts, theta, *row))(*cells)
        keys = list(model.columns)
        return {
            keys[place]
            for outcome, places in zip(map(np.asarray, outcomes), sources, strict=True)
            if (outcome == outcome[0]).all()
            for place in places
        }

    def each(self, model: Model, theta: jax.Array, columns: Columns) -> jax.Array:
        """A traced function in each cell."""
        read = {key: jnp.asarray(columns[key]) for key in model.columns}
        return jnp.asarray(jax.vmap(model, (None, 0), axis_size=self.size)(theta, read))


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 0 to 1."""
    codes = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    return np.asarray(codes / max(codes.max(), 1))


def _cells(support: Mapping[str, Any], designs: set[str]) -> dict[str, np.ndarray]:
    """A design is a vector with an intercept first, as in a study. It may list other keys."""
    for key in designs - support.keys():
        raise InputError(
            f"support needs the design {key!r}: its values, or the keys that it is made of, as in "
            f"support={{{key!r}: ['x', 'z']}}."
        )
    joined = {key: list(own) for key, own in support.items() if _are_keys(own, support)}
    axes = {key: _values(key, own) for key, own in support.items() if key not in joined}
    if (size := math.prod(map(len, axes.values()))) > _MOST_CELLS:
        raise InputError(f"support makes {size:,} cells; give it at most {_MOST_CELLS:,}.")
    places = np.array(list(itertools.product(*(range(len(v)) for v in axes.values()))))
    plain = {key: values[at] for (key, values), at in zip(axes.items(), places.T, strict=True)}
    plain |= {key: np.column_stack([plain[k] for k in keys]) for key, keys in joined.items()}
    return plain | {key: np.column_stack([np.ones(size), plain[key]]) for key in designs}


def _are_keys(given: Any, support: Mapping[str, Any]) -> bool:
    is_list = isinstance(given, Sequence) and not isinstance(given, str) and len(given) > 0
    return is_list and all(
        isinstance(key, str)
        and key in support
        and not any(isinstance(v, str) for v in support[key])
        for key in given
    )


def _values(key: str, given: Any) -> np.ndarray:
    try:
        values = np.array(list(given), float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if not len(values) or not np.isfinite(values).all():
        raise InputError(f"support[{key!r}] must be a list of finite numbers, or of other keys.")
    return np.unique(values, axis=0)
