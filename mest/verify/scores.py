"""`score`: a claimed score against the derivative of its estimand, on random finite laws.

Under a law p on a grid, the estimand T(p) is the root of the identifying psi. The derivative of T
in one cell's probability is the efficient influence function there, so every test is exact.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Psi, Theta
from mest.binding.functions import Bound, bind, bind_function
from mest.binding.layout import flatten
from mest.engine.compiling import Effort, compiler_options
from mest.engine.memory import aligned_copy
from mest.engine.model import in_float64, value_and_jacobian
from mest.engine.passes.rows import Chunk, MemoryRows
from mest.engine.solve.acceptance import Root
from mest.engine.solve.root import find_root
from mest.engine.variance.meat import Variance
from mest.errors import (
    ConvergenceError,
    IdentificationError,
    InputError,
    check_count,
    listing,
    warn,
)
from mest.process import in_turn
from mest.study.nuisances import Nuisance, check_names
from mest.tolerances import SAME_UNDER_A_LAW
from mest.verify.finite_law import Columns, Grid
from mest.verify.score_report import ScoreReport

_LAWS = 3
_SPOILT = 0.25  # of a nuisance's spread, by which a wrong model is off
_MOST_NUISANCES = 12  # since every subset of them may be tried


@in_turn
@in_float64
def score(
    claimed: Psi,
    identifies: Psi,
    init: Theta,
    nuisances: Mapping[str, Nuisance],
    *,
    target: Callable[[Theta], Any] | None = None,
    support: Mapping[str, Sequence[Any]] | None = None,
    seed: int = 0,
) -> ScoreReport:
    """Check a hand-derived score against the formula that identifies its estimand.

    It needs no data, and every test is exact.

    Args:
        claimed: The score, as a psi whose row has the nuisances' predictions.
        identifies: The identifying formula, as a psi with the same theta.
        init: Starting values for theta.
        nuisances: As for `Study.fit`. Their learners and clips are not used.
        target: The function of theta that is judged. By default, all of it.
        support: The values of each entry of a row. By default z and d are 0 or 1, y has three
            values, and x has three strata. A design may list the keys that it is made of.
        seed: The seed of the random laws.

    Examples:
        >>> def mean(theta, row):
        ...     return row["y1"] - theta
        >>> def claimed(theta, row):
        ...     return mean(theta, row) + row["z"] / row["e"] * (row["y"] - row["y1"])
        >>> nuisances = {"e": mest.iv.Nuisance("z"), "y1": mest.iv.Nuisance("y", arm=1)}
        >>> assert mest.verify.score(claimed, mean, 0.0, nuisances).ok
    """
    check_count("seed", seed, 0)
    check_names(nuisances, {}, ())
    if len(nuisances) > _MOST_NUISANCES:
        raise InputError(f"score checks up to {_MOST_NUISANCES} nuisances; got {len(nuisances)}.")
    grid, random = Grid(support, nuisances), np.random.default_rng(seed)
    judge = _Judge(grid, claimed, identifies, init, target or (lambda theta: theta))
    trials = [judge.under(grid.random_law(random)) for _ in range(_LAWS)]
    judge.check_comparisons(trials)
    unbiased = all(trial.is_unbiased for trial in trials)
    efficient = unbiased and all(trial.is_negligible(trial.gap) for trial in trials)
    orthogonal = {name: all(trial.is_orthogonal(name) for trial in trials) for name in nuisances}
    robust = judge.robust_sets(trials, random) if unbiased else []
    faults = {} if efficient or not unbiased else _faults(grid, trials, orthogonal)
    return ScoreReport(unbiased, efficient, orthogonal, robust, faults)


class _Trial(NamedTuple):
    """What one law shows. Arrays have a column for each of the target's numbers.

    Attributes:
        efficient: The efficient influence function in each cell.
        terms: Each nuisance's part of that, which is its correction.
        gap: The claimed influence function, less the efficient one.
        responses: The target's derivative in each nuisance's value, by stratum.
    """

    law: np.ndarray
    columns: Columns
    estimand: np.ndarray
    root: np.ndarray
    efficient: np.ndarray
    terms: dict[str, np.ndarray]
    estimate: np.ndarray
    gap: np.ndarray
    responses: dict[str, np.ndarray]

    def is_negligible(self, difference: np.ndarray) -> bool:
        size = np.sqrt(self.law @ self.efficient**2) + 1e-3 * (np.abs(self.estimand) + 1e-3)
        return bool((np.abs(difference) <= SAME_UNDER_A_LAW * size).all())

    @property
    def is_unbiased(self) -> bool:
        return self.is_negligible(self.estimate - self.estimand)

    def is_orthogonal(self, name: str) -> bool:
        return self.is_negligible(self.responses[name] * np.abs(self.columns[name]).max())


class _Judge:
    """The two functions on a grid."""

    def __init__(
        self, grid: Grid, claimed: Psi, identifies: Psi, init: Theta, target: Callable[[Theta], Any]
    ) -> None:
        layout, self._start = flatten(init)
        self._grid, self._target = grid, bind_function(target, layout).model
        self._claimed, self._identifies = (
            bind(f, layout, grid.schema) for f in (claimed, identifies)
        )
        self._claimed.check_square()
        self._identifies.check_square()
        options = compiler_options(uses_lapack=True, effort=Effort.LEAST)
        self._rows_under = jax.jit(grid.rows_under, compiler_options=options)
        self._sums = jax.jit(self._derivatives, compiler_options=options)

    def _root(self, psi: Bound, law: np.ndarray, columns: Columns, start: np.ndarray) -> Root:
        cells = {key: aligned_copy(np.asarray(columns[key])) for key in psi.model.columns}
        rows = MemoryRows(Chunk(cells, law * len(law), np.ones(len(law))))
        return find_root(psi.model, rows, start, psi.names, Variance())

    def _derivatives(
        self, law: jax.Array, true: jax.Array, own: jax.Array
    ) -> tuple[jax.Array, dict[str, jax.Array], jax.Array, dict[str, jax.Array]]:
        """Each psi by cell, and its mean's derivatives in each nuisance's law, or its values."""
        grid = self._grid
        laws = dict.fromkeys(grid.means, law)
        columns = grid.rows_under(laws)

        def identifying_mean(laws: dict[str, jax.Array]) -> jax.Array:
            return law @ grid.each(self._identifies.model, true, grid.rows_under(laws))

        def claimed_mean(moves: dict[str, jax.Array]) -> jax.Array:
            moved = {name: columns[name] + grid.means[name].strata @ moves[name] for name in moves}
            return law @ grid.each(self._claimed.model, own, columns | moved)

        by_law = jax.jacfwd if self._identifies.model.program.traced.forward_only else jax.jacrev
        by_value = jax.jacrev if self._claimed.model.program.traced.reverse_only else jax.jacfwd
        no_moves = {name: jnp.zeros(mean.strata.shape[1]) for name, mean in grid.means.items()}
        return (
            grid.each(self._identifies.model, true, columns),
            by_law(identifying_mean)(laws),
            grid.each(self._claimed.model, own, columns),
            by_value(claimed_mean)(no_moves),
        )

    def under(self, law: np.ndarray) -> _Trial:
        """Solve both under one law, and differentiate by the implicit function theorem."""
        columns = jax.device_get(self._rows_under(dict.fromkeys(self._grid.means, law)))
        for name in self._grid.means:
            if not np.isfinite(columns[name]).all():
                raise InputError(
                    f"The nuisance {name!r} is undefined on the grid. Give support values at which "
                    "its response is finite, and a design that does not fix what it is given."
                )
        true = self._root(self._identifies, law, columns, self._start)
        try:
            own = self._root(self._claimed, law, columns, true.theta)
        except (ConvergenceError, IdentificationError):
            own = replace(true, inverse=np.full_like(true.inverse, np.nan))  # so that all fails
        estimand, to_target = self._influence(true)
        estimate, to_own_target = self._influence(own)
        direct, by_law, claimed, by_value = jax.device_get(self._sums(law, true.theta, own.theta))
        terms = {name: (to_target @ derivative).T for name, derivative in by_law.items()}
        efficient = direct @ to_target.T + sum(terms.values())
        return _Trial(
            law=law,
            columns=columns,
            estimand=estimand,
            root=own.theta,
            efficient=efficient,
            terms=terms,
            estimate=estimate if np.isfinite(own.inverse).all() else estimate * np.nan,
            gap=claimed @ to_own_target.T - efficient,
            responses={name: (to_own_target @ part).T for name, part in by_value.items()},
        )

    def check_comparisons(self, trials: Sequence[_Trial]) -> None:
        """Speak up if a threshold is never crossed, since nothing is known of its other side."""
        grid, tried = self._grid, [trial.columns for trial in trials]
        models = [(psi.model, trials[0].root) for psi in (self._claimed, self._identifies)]
        models += [
            (f.model, np.zeros(1)) for m in grid.means.values() for f in (m.response, m.weight)
        ]
        each = [grid.one_sided(model, theta, tried) for model, theta in models]
        for keys in (sorted(keys) for keys in each if keys and keys.isdisjoint(grid.means)):
            values = np.unique(grid.cells[keys[-1]].reshape(grid.size, -1)[:, -1]).tolist()
            raise InputError(
                f"A comparison of {listing(keys)} comes out the same in every cell, where "
                f"{keys[-1]!r} takes the values {listing(values)}. Give support values on both "
                "sides of it."
            )
        if keys := sorted(set().union(*each)):
            warn(
                f"A comparison of {listing(keys)} comes out the same in every cell of every law "
                "tried, so the verdict says nothing of the rows on its other side, such as those "
                "that it would trim. To check it, move its threshold towards the middle."
            )

    def _influence(self, root: Root) -> tuple[np.ndarray, np.ndarray]:
        """The target, and the matrix that takes psi to its influence on that."""
        value, jacobian = value_and_jacobian(self._target, root.theta)
        return value, -jacobian @ root.inverse

    def robust_sets(self, trials: Sequence[_Trial], random: np.random.Generator) -> list[set[str]]:
        """The smallest sets of nuisances that keep the target while the rest are wrong."""
        names, found = list(self._grid.means), list[set[str]]()
        spoilt = [{name: self._spoilt(trial, name, random) for name in names} for trial in trials]
        for size in range(len(names) + 1):
            for right in map(set, itertools.combinations(names, size)):
                wrong = ({k: v for k, v in one.items() if k not in right} for one in spoilt)
                is_new = not any(known <= right for known in found)
                if is_new and all(map(self._keeps_target, trials, wrong)):
                    found.append(right)
        return found

    def _spoilt(self, trial: _Trial, name: str, random: np.random.Generator) -> np.ndarray:
        """Wrong by another amount in each stratum. A probability stays one."""
        true, strata = trial.columns[name], self._grid.means[name].strata
        is_probability = ((true > 0) & (true < 1)).all()
        size = true * (1 - true) if is_probability else np.abs(true).max() or 1.0
        shares = random.uniform(0.4, 1, strata.shape[1]) * random.choice([-1, 1], strata.shape[1])
        return np.asarray(true + _SPOILT * size * (strata @ shares))

    def _keeps_target(self, trial: _Trial, wrong: Columns) -> bool:
        try:
            root = self._root(self._claimed, trial.law, trial.columns | wrong, trial.root)
        except (ConvergenceError, IdentificationError):
            return False
        return trial.is_negligible(self._influence(root)[0] - trial.estimand)


def _faults(grid: Grid, trials: Sequence[_Trial], orthogonal: Mapping[str, bool]) -> dict[str, str]:
    """The fewest corrections that reproduce the gap, each times one number or one by stratum."""
    names = [k for k in orthogonal if not all(t.is_negligible(t.terms[k]) for t in trials)]
    for size in range(1, len(names) + 1):
        for blamed in itertools.combinations(names, size):
            each = [_multiples(grid, trial, blamed) for trial in trials]
            if all(multiples is not None for multiples in each):
                return {k: _in_words(np.concatenate([m[k] for m in each if m])) for k in blamed}
    return {name: "does not cancel its error" for name, holds in orthogonal.items() if not holds}


def _multiples(grid: Grid, trial: _Trial, blamed: Sequence[str]) -> dict[str, np.ndarray] | None:
    """By what each correction has been multiplied in each stratum, if that explains the gap."""
    found: dict[str, list[float]] = {name: [] for name in blamed}
    for j, gap in enumerate(trial.gap.T):
        parts = [grid.means[name].strata * trial.terms[name][:, j, None] for name in blamed]
        design, unit = np.hstack(parts), np.abs(trial.efficient[:, j]).max()
        is_used = np.abs(design).max(axis=0) > SAME_UNDER_A_LAW * unit
        excess = np.linalg.lstsq(design[:, is_used], gap)[0]
        if np.abs(design[:, is_used] @ excess - gap).max() > SAME_UNDER_A_LAW * unit:
            return None
        owners = np.repeat(blamed, [part.shape[1] for part in parts])[is_used]
        for name, one in zip(owners.tolist(), excess, strict=True):
            found[name] += [1 + one] if abs(one) > SAME_UNDER_A_LAW**0.5 else []
    return {name: np.array(multiples) for name, multiples in found.items()}


def _in_words(multiples: np.ndarray) -> str:
    if not len(multiples) or np.ptp(multiples) > SAME_UNDER_A_LAW**0.5:
        return "has the wrong weight"
    multiple = round(float(multiples.mean()), 4)
    known = {0.0: "is missing", -1.0: "has the wrong sign"}
    return known.get(multiple, f"is {multiple:g} times what it should be")
