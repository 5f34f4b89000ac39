"""`simulate`: an estimator's behaviour over repeated samples."""

from __future__ import annotations

import copy
import inspect
import math
import pickle
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from mest.aliases import Data, Name
from mest.binding.layout import align, describe, join
from mest.engine.compiling import compiler_options, expecting_fits
from mest.engine.model import in_float64
from mest.engine.tracing.graph import computes_alike
from mest.errors import (
    ConvergenceError,
    InputError,
    MestError,
    MestWarning,
    check_count,
    listing,
    warn,
)
from mest.fitting.generators import generators_of
from mest.fitting.solve import Solution
from mest.process import recording, turn
from mest.progress import progress
from mest.results import wald
from mest.results.estimates import Estimates
from mest.storage import Stored

_BATCH_ELEMENTS = 2**19  # of data in one batch of replicates, to stay in the cache


class _NotAnEstimator(InputError, TypeError):
    """The estimator returns something else than an estimate, in every replication alike."""


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(Stored):
    """The outcome of a simulation study.

    Attributes:
        estimates: Each replication's estimates; NaN where it failed.
        standard_errors: Each replication's standard errors.
        truth: The true values.
        failures: How many replications failed, by cause.
        warned: How many replications raised a `MestWarning`.
        batched: Whether the replications were compiled and run in batches.
        p_values: Each replication's p-value for the true value, by its own kind of interval.
    """

    estimates: pd.DataFrame
    standard_errors: pd.DataFrame
    truth: pd.Series
    failures: dict[str, int]
    warned: int
    batched: bool
    p_values: pd.DataFrame | None = None

    @property
    def failed(self) -> int:
        """The number of replications that failed. `summary` leaves them out."""
        return sum(self.failures.values())

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """`bias`, `sd`, `mean_se`, `mse` and `coverage`, each with its Monte Carlo error `_mc`."""
        errors = (self.estimates - self.truth).dropna()
        se = self.standard_errors.loc[errors.index]
        covered = errors.abs() <= wald.critical_value(level) * se
        if self.p_values is not None:
            p_values = self.p_values.loc[errors.index]
            covered = (p_values >= 1 - level).where(p_values.notna(), covered)
        sd = errors.std()
        table = {"truth": self.truth}
        for name, draws in (
            ("bias", errors),
            ("mean_se", se),
            ("mse", errors**2),
            ("coverage", covered),
        ):
            table |= {name: draws.mean(), f"{name}_mc": draws.astype(float).sem()}
            if name == "bias":
                table |= {"sd": sd, "sd_mc": ((errors - errors.mean()) ** 2).sem() / (2 * sd)}
        return pd.DataFrame(table).assign(reps=len(self.estimates), failed=self.failed)

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.summary().to_html(float_format="{:.4g}".format)


@dataclass(frozen=True, eq=False, repr=False)
class Simulations(Mapping[Any, Simulation], Stored):
    """A `Simulation` for each of several estimators, by name, all on the same draws."""

    _by_name: dict[Any, Simulation]

    def __getitem__(self, name: Name) -> Simulation:
        return self._by_name[name]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Their summaries in one table, by estimator and estimate."""
        tables = {name: study.summary(level) for name, study in self.items()}
        return pd.concat(tables, names=["estimator", "estimate"])

    __repr__, _repr_html_ = Simulation.__repr__, Simulation._repr_html_


def simulate(
    draw: Callable[[Any], Any],
    estimator: Callable[[Any], Any] | Mapping[Any, Callable[[Any], Any]],
    *,
    reps: int,
    truth: Any,
    seed: int = 0,
) -> Any:
    """Draw many data sets, estimate on each, and compare with the truth.

    Args:
        draw: Makes one data set from a `numpy.random.Generator`, or from a JAX key if its
            argument is called `key`.
        estimator: Takes a data set. It returns an `Estimates`, the result of `mest.solve`, or a
            pair `(estimate, se)`. If it is pure JAX on arrays it is compiled once and run in
            batches. Otherwise, as when it draws random numbers from NumPy, it is looped.
            A dict of estimators runs each on the same draws, and gives `Simulations`.
        reps: The number of replications.
        truth: The true values, shaped like the estimate. With several estimators it may be a dict
            with their names.
        seed: Replication i gets the same data whatever `reps` is, and however it is run.

    A replication fails if it raises a `MestError`, does not converge or gives NaN.

    Examples:
        >>> def estimator(y):
        ...     return y.mean(), y.std() / len(y) ** 0.5
        >>> study = mest.simulate(lambda random: random.normal(size=9), estimator, reps=99, truth=0)
    """
    check_count("reps", reps, 2)
    if callable(estimator):
        with expecting_fits(reps):
            return _run(_seeded(draw, seed), {"": estimator}, reps)[""].finish(truth)
    if not (
        isinstance(estimator, Mapping) and estimator and all(map(callable, estimator.values()))
    ):
        raise InputError("estimator must be a function, or a dict of functions.")
    with expecting_fits(reps):
        runs = _run(_seeded(draw, seed), estimator, reps)
    is_by_name = isinstance(truth, Mapping) and set(truth) == set(runs)
    if isinstance(truth, Mapping) and not is_by_name:
        _require_truths(truth, runs)
    return Simulations(
        {k: run.finish(truth[k] if is_by_name else truth, f" of {k!r}") for k, run in runs.items()}
    )


def _require_truths(truth: Mapping[str, object], runs: Mapping[str, _Run]) -> None:
    for name, run in runs.items():
        labels = [] if run.labels is None else list(run.labels)
        if not all(k in truth or re.split(r"[.\[]", str(k))[0] in truth for k in labels):
            raise InputError(
                f"truth has nothing for {name!r}. Its keys must be the estimators' names, "
                f"{listing(runs)}, or those of the estimates, {listing(labels)}."
            )


def _seeded(draw: Callable[[Any], Any], seed: int) -> Callable[[int], Any]:
    def with_generator(number: int) -> Any:
        return draw(np.random.default_rng([seed, number]))

    def with_key(number: int) -> Any:
        return draw(jax.random.fold_in(jax.random.key(seed), number))

    if "key" in list(inspect.signature(draw).parameters)[:1]:
        return with_key
    try:
        with_generator(0)
    except TypeError as error:
        if "key" not in str(error).lower() and "Generator" not in str(error):
            raise
        return with_key
    return with_generator


class _Run:
    """One estimator's replications so far."""

    def __init__(self, estimator: Any, example: Any, size: int) -> None:
        self.estimator, self.warned = estimator, 0
        self.labels: pd.Index | None = None
        self.results: list[Any] = []
        self.compiled = None if example is None else _compile(self.flat, example, size)

    def flat(self, data: Data) -> tuple[Any, ...]:
        """Estimates and errors; then the same of what the interval is made from, and 1 / df."""
        result = self.estimator(data)
        if isinstance(result, Estimates):
            self.labels = result.labels
            tested, inverse_df = result._tested, np.full(len(result._values), 1 / result.df)
            return result._values, result._errors, tested._values, tested._errors, inverse_df
        pair = (result.estimate, result.se) if isinstance(result, Solution) else result
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise _NotAnEstimator(
                "estimator must return an Estimates, a Solution or (estimate, se)."
            )
        (layout, values), (_, errors) = describe(pair[0]), describe(pair[1])
        self.labels = layout.labels
        return join(values), join(errors), join(values), join(errors), 0 * join(errors)

    def add(self, data: Data) -> None:
        """Run one replication."""
        result, has_warned = _attempt(self.flat, data)
        self.results.append(result)
        self.warned += has_warned

    def finish(self, truth: Any, whose: str = "") -> Simulation:
        """The outcome."""
        if self.labels is None:
            raise self.results[0]
        reps, failures = len(self.results), Counter[str]()
        table = np.full((5, reps, len(self.labels)), np.nan)
        for number, result in enumerate(self.results):
            if isinstance(result, MestError):
                failures[type(result).__name__] += 1
            elif not np.isfinite(result).all():
                failures["not converged or not finite"] += 1
            else:
                table[:, number] = result
        failed = f"{failures.total()} of {reps} replications{whose} failed"
        if failures.total() > reps - 2:
            raise ConvergenceError(f"{failed}: {dict(failures)}.")
        if failures:
            warn(f"{failed} and are left out: {dict(failures)}.")
        true = align(truth, self.labels, "truth")
        p_values = [
            wald.p_values(centre - true, spread, 1 / inverse[0] if inverse[0] else np.inf)
            for centre, spread, inverse in zip(*table[2:], strict=True)
        ]
        return Simulation(
            estimates=pd.DataFrame(table[0], columns=self.labels),
            standard_errors=pd.DataFrame(table[1], columns=self.labels),
            truth=pd.Series(true, self.labels),
            failures=dict(failures),
            warned=self.warned,
            batched=self.compiled is not None,
            p_values=pd.DataFrame(p_values, columns=self.labels),
        )


@in_float64
def _run(draw: Callable[[int], Any], estimators: Mapping[Any, Any], reps: int) -> dict[Any, _Run]:
    # Only plain arrays are batched: a frame's len, mean and var are not those of its columns.
    example = draw(0)
    plain = all(
        isinstance(x, np.ndarray | jax.Array | float | int) for x in jax.tree.leaves(example)
    )
    example = _as_arrays(example) if plain else None
    size = _batch_size(example, reps)
    runs = {name: _Run(estimator, example, size) for name, estimator in estimators.items()}
    size = size if any(run.compiled for run in runs.values()) else 1
    with progress(reps, "simulation") as bar:
        for start in range(0, reps, size):
            samples = list(map(draw, range(start, min(start + size, reps))))
            for run in runs.values():
                if run.compiled and (batch := _stacked(samples, example, size)) is not None:
                    with turn():
                        found = zip(*map(np.asarray, run.compiled(batch)), strict=True)
                    run.results += list(found)[: len(samples)]
                    continue
                for data in samples:  # a copy for each, in case one changes its data
                    run.add(copy.deepcopy(data) if len(runs) > 1 else data)
            bar.update(len(samples))
    return runs


def _attempt(flat: Any, data: Data) -> tuple[Any, bool]:
    """One replication's result or error, and whether it warned."""
    with recording(always=MestWarning) as caught:
        try:
            result: Any = np.array(flat(data))
        except _NotAnEstimator:
            raise
        except MestError as error:
            result = error
    for other in (w for w in caught if not issubclass(w.category, MestWarning)):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    return result, any(issubclass(w.category, MestWarning) for w in caught)


def _as_arrays(data: Data) -> Any:
    return jax.tree.map(np.asarray, data)


def _batch_size(example: Any, reps: int) -> int:
    most = max(1, _BATCH_ELEMENTS // max(1, sum(leaf.size for leaf in jax.tree.leaves(example))))
    return math.ceil(reps / math.ceil(reps / most))


def _compile(flat: Any, example: Any, size: int) -> Any:
    """The estimator over a batch, or None if it is not pure JAX."""
    try:
        if not _is_repeatable(flat, example):
            return None
        batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), example)
        lowered = jax.jit(jax.vmap(flat)).lower(batch)
        return lowered.compile(compiler_options(uses_lapack=True))  # every Newton step does
    except Exception:  # if the fault is the estimator's own, the loop will raise it again
        return None


def _is_repeatable(flat: Any, example: Any) -> bool:
    """Whether the estimator draws and counts nothing outside JAX, which compiling would freeze."""
    generators = generators_of(flat)
    before = pickle.dumps(generators)
    leaves, structure = jax.tree.flatten(example)
    alike = computes_alike(lambda *xs: flat(jax.tree.unflatten(structure, xs)), *leaves, times=3)
    return alike and pickle.dumps(generators) == before


def _stacked(samples: list[Any], example: Any, size: int) -> Any:
    """A full batch, or None if some data set is not shaped like the first."""

    def form(data: Data) -> Any:
        return jax.tree.structure(data), [(x.shape, x.dtype) for x in jax.tree.leaves(data)]

    arrays = [_as_arrays(sample) for sample in samples]
    if any(form(data) != form(example) for data in arrays):
        return None
    return jax.tree.map(lambda *xs: np.stack(xs), *arrays, *[example] * (size - len(arrays)))
