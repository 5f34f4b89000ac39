"""Whether an estimate may treat some nuisances' predictions as known.

It may if its derivative in each prediction has a mean of zero given the covariates. That is tested
against a constant, the prediction and its square, and the others from the same covariates.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mest.engine.model import in_float64, trace_model
from mest.engine.passes.rows import MemoryRows
from mest.engine.passes.run import row_values
from mest.engine.sums import add_by_group
from mest.errors import listing, warn
from mest.results.estimates import Estimates
from mest.results.lineage import Lineage
from mest.study.fitted import Fitted
from mest.study.made import moved
from mest.study.sample import Sample

# What the covariates explain of a derivative, over its root mean square. It is 1 for a plug-in,
# and near 0 for a doubly robust score even if a model is somewhat wrong.
_EXPLAINED = 0.3
_STANDARD_ERRORS = 4.0  # by which a part of that must differ from zero to count
_CANCELLED = 1e-7  # of its terms, below which a derivative is only rounding
_MOST_ROWS, _MOST_NUMBERS = 8192, 2**24
_MOST_PAIRED = 30  # parameters, up to which their ratios are tried


class Sensitivity:
    """The derivative of a fit's equations in some known predictions, in a sample of rows."""

    @in_float64
    def __init__(
        self, lineage: Lineage, sample: Sample, fitted: Fitted, names: Sequence[str]
    ) -> None:
        psi, self._inverse = lineage.sandwich.scores, lineage.sandwich.inverse_bread
        reached = {source for key in psi.columns for source in sample.made_from.get(key, [key])}
        self.names, self._fitted = [name for name in names if name in reached], fitted
        if not self.names:
            return
        preview, q = lineage.dataset.preview, psi.program.n_equations
        count = min(len(preview.chunk), _MOST_ROWS, _MOST_NUMBERS // (q * len(self.names)))
        positions = np.random.default_rng(0).choice(len(preview.chunk), count, replace=False)
        self._chunk, self._combine = preview.chunk.take(np.sort(positions)), preview.combine
        differentiate = jax.jacrev if psi.program.traced.reverse_only else jax.jacfwd

        def derivatives(theta: jax.Array, row: Mapping[Any, Any]) -> jax.Array:
            def at(name: str, move: jax.Array) -> jax.Array:
                return psi(theta, {**row, **moved(sample.made_from, name, move, row)})

            return jnp.concatenate([differentiate(at, 1)(name, 0.0) for name in self.names])

        stored = {
            k: jax.ShapeDtypeStruct(v.shape[1:], np.float64) for k, v in self._chunk.columns.items()
        }
        model = trace_model(derivatives, psi.program.n_parameters, stored | psi.columns)
        rows = MemoryRows(replace(self._chunk, clusters=()))
        values = np.nan_to_num(row_values(model, rows, lineage.sandwich.theta), posinf=0, neginf=0)
        self._derivatives = dict(zip(self.names, np.split(values, len(self.names), 1), strict=True))

    def moves(self, name: str, jacobian: np.ndarray) -> np.ndarray:
        """Which of some quantities, given by their Jacobian in theta, a nuisance's error moves."""
        chunk, weights = self._chunk, (jacobian @ self._inverse).T
        share = chunk.mass / self._combine(chunk.mass.sum())
        derivative = self._derivatives[name] @ weights
        terms = np.abs(self._derivatives[name]) @ np.abs(weights)
        size, rounding = (np.sqrt(self._combine(share @ v**2)) for v in (derivative, terms))
        explained = np.zeros(len(size))
        for feature in self._features(name, share).T:
            products = feature[:, None] * derivative
            mean = self._combine(share @ products)
            is_real = np.abs(mean) > _STANDARD_ERRORS * self._errors(products - mean, share)
            explained += is_real * mean**2
        return np.asarray((np.sqrt(explained) > _EXPLAINED * size) & (size > _CANCELLED * rounding))

    def spares_a_ratio(self, name: str, jacobian: np.ndarray, values: np.ndarray) -> bool:
        """Whether each quantity that it moves has a ratio to another that it leaves alone."""
        if not 1 < len(values) <= _MOST_PAIRED:
            return False
        for j in np.flatnonzero(self.moves(name, jacobian)):
            others = (np.arange(len(values)) != j) & (values != 0)
            ratios = values[others, None] * jacobian[j] - values[j] * jacobian[others]
            if self.moves(name, ratios).all():
                return False
        return True

    def _features(self, name: str, share: np.ndarray) -> np.ndarray:
        """Functions of a nuisance's covariates, made orthonormal in turn."""
        models, columns = self._fitted.models, self._chunk.columns
        alike = [k for k in self._fitted.known if models[k].design == models[name].design]
        own = columns[name] - self._combine(share @ columns[name])
        basis = [np.ones(len(share))]
        for feature in own, own**2, *(columns[k] for k in alike if k != name):
            left, size = feature, self._combine(share @ feature**2)
            for earlier in basis:
                left = left - earlier * self._combine(share @ (earlier * left))
            if (square := self._combine(share @ left**2)) > _CANCELLED**2 * size:
                basis.append(left / np.sqrt(square))
        return np.column_stack(basis)

    def _errors(self, deviations: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The standard errors of weighted means, allowing for the first way of clustering."""
        chunk, terms = self._chunk, share[:, None] * deviations
        if not chunk.clusters:
            return np.asarray(np.sqrt(self._combine((terms**2).T @ (1 / chunk.count))))
        codes = np.unique(chunk.clusters[0], return_inverse=True)[1]
        totals = np.zeros((codes.max() + 1, terms.shape[1]))
        add_by_group(totals, codes, terms)
        return np.asarray(np.sqrt((totals**2).sum(axis=0)))


@dataclass(frozen=True, eq=False)
class Watch:
    """The known predictions that have not been warned of, against which each target is tested."""

    sensitivity: Sensitivity
    names: Sequence[str]
    remedy: str

    def check(self, target: Estimates) -> None:
        """Warn if an error in a prediction moves a function of the fit."""
        if target._lineage is not None:
            jacobian = target._lineage.jacobian
            _warn([k for k in self.names if self.sensitivity.moves(k, jacobian).any()], self.remedy)


def watched(
    own: Estimates, sample: Sample, fitted: Fitted, names: Sequence[str], remedy: str
) -> tuple[Watch | None, list[str]]:
    """Test a psi's own parameters, and warn unless a ratio of them may be all that is wanted.

    Also returns the nuisances to which only such a ratio is orthogonal.
    """
    assert own._lineage is not None
    sensitivity, jacobian = Sensitivity(own._lineage, sample, fitted, names), own._lineage.jacobian
    moving = [name for name in sensitivity.names if sensitivity.moves(name, jacobian).any()]
    scaling = [name for name in moving if sensitivity.spares_a_ratio(name, jacobian, own.vector)]
    _warn(warned := [name for name in moving if name not in scaling], remedy)
    left = [name for name in sensitivity.names if name not in warned]
    return Watch(sensitivity, left, remedy) if left and not warned else None, scaling


def _warn(names: Sequence[str], remedy: str) -> None:
    if names:
        warn(
            f"psi is not orthogonal to the nuisance {listing(names)}: an error in its predictions "
            "moves the estimates. They are treated as known, so the standard errors and the "
            f"bootstrap may be far too small. {remedy}"
        )
