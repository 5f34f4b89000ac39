"""Linear and logistic nuisance models as parts of a psi, and what to do about rare categories."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from mest.aliases import Equations, Row, Theta, Value
from mest.data.collinearity import require_full_rank
from mest.data.dataset import Dataset
from mest.data.design import Design
from mest.engine.passes.rows import Chunk
from mest.equations import Block, glm
from mest.errors import ConvergenceError, IdentificationError, listing, warn
from mest.storage import Stored

T = TypeVar("T")
Models = tuple[tuple[str, "Regression"], ...]  # by name; a tuple, so that their psi can be `Static`
RareColumns = dict[str, list[str]]  # by model

# The precision of a normal prior with standard deviation 2.5, the scale that Gelman et al. (2008)
# give logistic coefficients. It counts for less than one row.
RARE_PENALTY = 0.16
_RARE_SHARE = 0.05  # of a model's rows, below which a group can easily miss an arm or a fold
_COPIED_AT_ONCE = 200_000  # numbers, which stay in the cache
_FEW_EVENTS = 5  # expected in a group, below which it can easily have none


@dataclass(frozen=True)
class Regression(Stored):
    """A regression of one encoded column on another, in the rows that meet some conditions."""

    response: str
    design: str
    logistic: bool
    conditions: tuple[tuple[str, float, bool], ...] = ()  # column, value, whether equal
    constant: float | None = None  # the response's only value, in place of a fit
    penalty: tuple[float, ...] | None = None  # per row
    is_shrunk: bool = False  # whether its level effects, if it has any, have a weak ridge
    weight: str | None = None  # the key of each row's weight in this regression alone
    clip: float = 0.0  # how near to 0 or 1 a prediction may be
    log_link: bool = False  # for a mean that must stay positive, unless it is logistic

    def inside(self, row: Row) -> Value:
        """1 where the model is fitted, for one row or for columns."""
        flags = [(row[name] == value) == equal for name, value, equal in self.conditions]
        return functools.reduce(lambda a, b: a * b, flags, 1.0)

    def weight_of(self, row: Row) -> Value:
        """The same, times its own weight."""
        return self.inside(row) if self.weight is None else self.inside(row) * row[self.weight]

    def clipped(self, prediction: Value) -> Value:
        """A prediction, moved away from 0 and 1 if that was asked for."""
        return prediction.clip(self.clip, 1 - self.clip) if self.clip else prediction

    def _block(self) -> Block:
        family = "binomial" if self.logistic else "poisson" if self.log_link else "gaussian"

        def inside(theta: Theta, row: Row) -> Value:
            return self.weight_of(row)

        return glm(self.response, self.design, family=family, weight=inside, intercept=False)

    def predict(self, coefficients: Value, row: Row, offset: Value = 0.0) -> Value:
        """The fitted mean, for one traced row, or for NumPy columns with an `offset`."""
        x = row[self.design]
        if self.constant is not None:
            return self.clipped(self.constant + 0.0 * x[..., 0])
        if not isinstance(x, np.ndarray):
            return self.clipped(self._block().predict(coefficients, row))
        eta = x @ np.asarray(coefficients) + offset
        if self.logistic:
            return self.clipped(inverse_logit(eta))
        return self.clipped(np.exp(eta) if self.log_link else eta)

    def score(self, coefficients: Value, row: Row) -> Value:
        """One row's equations: x (response - mean) in the rows fitted, less any penalty."""
        score = self._block()(coefficients, row)
        return score if self.penalty is None else score - np.array(self.penalty) * coefficients


@dataclass(frozen=True, eq=False)
class Solved:
    """A regression with its coefficients, and any level effects by the key of their codes."""

    model: Regression
    coefficients: np.ndarray
    effects: Sequence[tuple[str, np.ndarray]] = ()

    def predict(self, columns: Row) -> np.ndarray:
        """The fitted mean, for NumPy columns."""
        offset = sum(values[columns[key]] for key, values in self.effects)
        return np.asarray(self.model.predict(self.coefficients, columns, offset))

    def __call__(self, chunk: Chunk, positions: np.ndarray) -> np.ndarray:
        """The same for the rows at some positions, which are copied a few at a time."""
        keys = [self.model.design, *(key for key, _ in self.effects)]
        numbers = len(positions) * chunk.columns[self.model.design].shape[1]
        parts = np.array_split(positions, 1 + numbers // _COPIED_AT_ONCE)
        return np.concatenate([self.predict({k: chunk.columns[k][p] for k in keys}) for p in parts])


def inverse_logit(eta: np.ndarray) -> np.ndarray:
    """1 / (1 + exp(-eta)) in NumPy, without overflow."""
    return np.exp(-np.logaddexp(0, -eta))


def starting_values(
    models: Mapping[str, Regression], designs: Mapping[str, Design]
) -> dict[str, pd.Series]:
    """Zeros for each regression that has coefficients."""
    return {name: designs[m.design].zeros() for name, m in models.items() if m.constant is None}


def model_scores(models: Models, theta: Theta, row: Row) -> dict[str, Equations]:
    """x (response - mean), for each regression that has coefficients."""
    return {name: m.score(theta[name], row) for name, m in models if m.constant is None}


def fit_regressions(
    dataset: Dataset,
    designs: Mapping[str, Design],
    wanted: Mapping[str, Regression],
    run: Callable[[dict[str, Regression]], T],
    ridges: Mapping[str, float],
) -> tuple[T, dict[str, Regression], RareColumns]:
    """Call `run` with regressions that have a finite solution if rare categories were the obstacle.

    Also returns those regressions and, for each that was penalised, its rare columns.
    """

    def census(chunk: Chunk) -> np.ndarray:
        parts = [_census(r, designs[r.design], chunk, bool(ridges[k])) for k, r in wanted.items()]
        return np.concatenate(parts, axis=1)

    def plan(totals: np.ndarray, penalise_all: bool) -> tuple[dict[str, Regression], RareColumns]:
        ends = np.cumsum([len(designs[r.design].names) for r in wanted.values()])
        planned, rare_columns = {}, RareColumns()
        for (name, r), own in zip(wanted.items(), np.split(totals, ends[:-1], axis=1), strict=True):
            design, ridge = designs[r.design], ridges[name]
            planned[name], columns = _plan(r, design, own, dataset, ridge, penalise_all)
            if columns:
                rare_columns[name] = columns
        return planned, rare_columns

    # Whatever varies in a sample varies in the whole, so files are read only if it shows trouble.
    planned, rare_columns = plan(
        dataset.screen(census, lambda t: plan(t, False)[0] != wanted), False
    )
    try:
        return run(planned), planned, rare_columns
    except (ConvergenceError, IdentificationError):
        # Rare columns can also fail together, where no single count shows it.
        penalised, rare_columns = plan(dataset.reduce(census), True)
        if penalised == planned:
            raise
    return run(penalised), penalised, rare_columns


def is_untroubled_without_each(
    dataset: Dataset, design: Design, regression: Regression, rows: np.ndarray, n_folds: int
) -> bool:
    """Whether some rows show no reason for a constant or a penalty, whichever fold is left out."""
    chunk = dataset.chunk
    columns = {k: v for k, v in chunk.columns.items() if k == regression.design or v.ndim == 1}
    needed, folds = Chunk(columns, chunk.weight, chunk.count), chunk.columns["fold"]

    def holds(some: np.ndarray) -> bool:
        parts = (needed.take(some[folds[some] == fold]) for fold in range(n_folds))
        counts = np.array([_census(regression, design, part, False) for part in parts])
        return all(
            remainder[0, 0] > 0
            and _plan(regression, design, remainder, dataset, 0.0, False)[0] == regression
            for remainder in counts.sum(axis=0) - counts
        )

    # Whatever varies in a few of the rows varies in them all.
    return any(holds(rows[::step]) for step in (64, 8, 1))


def _census(regression: Regression, design: Design, chunk: Chunk, moments: bool) -> np.ndarray:
    """By column: rows, rows with response 1, mass, and if asked the second moment."""
    x, inside = chunk.columns[regression.design], regression.inside(chunk.columns)
    count, mass = chunk.count * inside, chunk.mass * regression.weight_of(chunk.columns)
    weights = np.stack([count, count * chunk.columns[regression.response], mass])
    totals = np.zeros((4, x.shape[1]))
    totals[:3, 0] = weights.sum(axis=1)
    if moments or design.is_indicator.any():
        totals[:3, 1:] = (weights @ x)[:, 1:]
    if moments:
        totals[3] = np.einsum("i,ij,ij->j", mass, x, x)
    if design.is_sparse.any():
        sparse = x[:, design.is_sparse]
        totals[:2, design.is_sparse] = weights[:2] @ (sparse != 0)
        totals[3, design.is_sparse] = mass @ sparse**2
    return totals


def _plan(
    regression: Regression,
    design: Design,
    totals: np.ndarray,
    dataset: Dataset,
    ridge: float,
    penalise_all: bool,
) -> tuple[Regression, list[str]]:
    n, events, mass, _ = totals[:, 0]
    if n == 0:
        return regression, []
    if regression.logistic and events in (0, n):
        return replace(regression, constant=float(events / n)), []
    rate = min(events, n - events) / n if regression.logistic else 0.5
    # A group is the rows at one value of an indicator, or at a category's reference level.
    groups: list[Any] = [
        (design.names[j], np.array([j]), rows, ones)
        for j in np.flatnonzero(design.is_indicator | design.is_sparse)
        for rows, ones in (totals[:2, j], totals[:2, 0] - totals[:2, j])
    ]
    groups += [
        (c.reference, c.columns, *(totals[:2, 0] - totals[:2, c.columns].sum(axis=1)))
        for c in design.categories
    ]
    rare, rare_names, rare_columns = np.zeros(len(design.names), bool), [], []
    for name, columns, rows, ones in groups:
        if rows < _RARE_SHARE * n or (rows * rate < _FEW_EVENTS and rows < n / 4):
            rare[columns] = True
            rare_names.append(name)
            is_infinite = (
                ones in (0, rows) if regression.logistic else regression.log_link and not ones
            )
            if rows == 0 or is_infinite:
                rare_columns.append(name)
    if not (ridge or rare_columns or (penalise_all and rare.any())):
        return regression, []
    # A rare count is measured in its own typical size, so that its units do not matter.
    squared_size = totals[3] * (n / mass) / np.maximum(totals[0], 1)
    penalty = RARE_PENALTY * rare * np.where(design.is_sparse & (squared_size > 0), squared_size, 1)
    if ridge:
        variance = totals[3] / mass - (totals[2] / mass) ** 2
        penalty[1:] = np.maximum(penalty, ridge * np.where(variance > 1e-300, variance, 1.0))[1:]
    per_row = tuple((penalty * (mass / n) / dataset.rows.mass).tolist())
    return replace(regression, penalty=per_row), [] if ridge else rare_columns or rare_names


def report_rare(
    dataset: Dataset, designs: Mapping[str, Design], rare_columns: Mapping[str, list[str]]
) -> None:
    """Say what was penalised, having made sure that the penalty hides no collinearity."""
    if not rare_columns:
        return
    for key, design in designs.items():
        require_full_rank(dataset, key, design)
    found = "; ".join(
        f"{listing(dict.fromkeys(columns), 6)} in the {model} model"
        for model, columns in rare_columns.items()
    )
    warn(
        "Some rare categories are absent from an arm or fold, or predict perfectly there: "
        f"{found}. The coefficients of those models' rare columns were shrunk by a weak ridge "
        "penalty, which keeps predictions finite. To avoid it, merge rare levels or drop such a "
        "column."
    )
