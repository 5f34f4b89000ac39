"""`simulate`: an estimator's behaviour over repeated samples."""

from __future__ import annotations

import gc
import inspect
import math
import pickle
import random
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from mest.aliases import Data
from mest.binding.layout import align, describe, join
from mest.engine.model import in_float64
from mest.engine.tracing.graph import computes_alike
from mest.errors import (
    ConvergenceError,
    InputError,
    MestError,
    MestWarning,
    check_count,
    warn,
)
from mest.fitting.solve import Solution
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


def simulate(
    draw: Callable[[Any], Any],
    estimator: Callable[[Any], Any],
    *,
    reps: int,
    truth: Any,
    seed: int = 0,
) -> Simulation:
    """Draw many data sets, estimate on each, and compare with the truth.

    Args:
        draw: Makes one data set from a `numpy.random.Generator`, or from a JAX key if its
            argument is called `key`.
        estimator: Takes a data set. It returns an `Estimates`, the result of `mest.solve`, or a
            pair `(estimate, se)`. If it is pure JAX on arrays it is compiled once and run in
            batches. Otherwise, as when it draws random numbers from NumPy, it is looped.
        reps: The number of replications.
        truth: The true values, shaped like the estimate.
        seed: Replication i gets the same data whatever `reps` is, and however it is run.

    A replication fails if it raises a `MestError`, does not converge or gives NaN.
    """
    check_count("reps", reps, 2)
    return _run(_seeded(draw, seed), estimator, reps, truth)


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


@in_float64
def _run(draw: Callable[[int], Any], estimator: Any, reps: int, truth: Any) -> Simulation:
    labels: list[pd.Index] = []

    def flat(data: Data) -> tuple[Any, ...]:
        """Estimates and errors; then the same of what the interval is made from, and 1 / df."""
        result = estimator(data)
        if isinstance(result, Estimates):
            labels.append(result._layout.labels)
            tested, inverse_df = result._tested, np.full(len(result._values), 1 / result.df)
            return result._values, result._errors, tested._values, tested._errors, inverse_df
        pair = (result.estimate, result.se) if isinstance(result, Solution) else result
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise _NotAnEstimator(
                "estimator must return an Estimates, a Solution or (estimate, se)."
            )
        (layout, values), (_, errors) = describe(pair[0]), describe(pair[1])
        labels.append(layout.labels)
        return join(values), join(errors), join(values), join(errors), 0 * join(errors)

    # Only plain arrays are batched: a frame's len, mean and var are not those of its columns.
    example = draw(0)
    plain = all(
        isinstance(x, np.ndarray | jax.Array | float | int) for x in jax.tree.leaves(example)
    )
    example = _as_arrays(example) if plain else None
    size = _batch_size(example, reps)
    compiled = _compile(flat, example, size) if plain else None
    results: list[Any] = []
    failures, warned = Counter[str](), 0
    with progress(reps, "simulation") as bar:
        for start in range(0, reps, size):
            drawn = map(draw, range(start, min(start + size, reps)))
            samples = list(drawn) if compiled else drawn
            if compiled and (batch := _stacked(list(samples), example, size)) is not None:
                results += list(zip(*map(np.asarray, compiled(batch)), strict=True))[: reps - start]
                bar.update(len(results) - start)
                continue
            for data in samples:
                result, raised = _attempt(flat, data)
                results.append(result)
                warned += raised
                bar.update()
    if not labels:
        raise results[0]
    table = np.full((5, reps, len(labels[-1])), np.nan)
    for number, result in enumerate(results):
        if isinstance(result, MestError):
            failures[type(result).__name__] += 1
        elif not np.isfinite(result).all():
            failures["not converged or not finite"] += 1
        else:
            table[:, number] = result
    if failures.total() > reps - 2:
        raise ConvergenceError(
            f"{failures.total()} of {reps} replications failed: {dict(failures)}."
        )
    if failures:
        warn(
            f"{failures.total()} of {reps} replications failed and are left out: {dict(failures)}."
        )
    estimates, errors = (pd.DataFrame(part, columns=labels[-1]) for part in table[:2])
    true = pd.Series(align(truth, labels[-1], "truth"), labels[-1])
    p_values = [
        wald.p_values(centre - true.to_numpy(), spread, 1 / inverse[0] if inverse[0] else np.inf)
        for centre, spread, inverse in zip(*table[2:], strict=True)
    ]
    return Simulation(
        estimates=estimates,
        standard_errors=errors,
        truth=true,
        failures=dict(failures),
        warned=warned,
        batched=compiled is not None,
        p_values=pd.DataFrame(p_values, columns=labels[-1]),
    )


def _attempt(flat: Any, data: Data) -> tuple[Any, bool]:
    """One replication's result or error, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MestWarning)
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
        return jax.jit(jax.vmap(flat)).lower(batch).compile()
    except Exception:  # if the fault is the estimator's own, the loop will raise it again
        return None


def _is_repeatable(flat: Any, example: Any) -> bool:
    """Whether the estimator draws and counts nothing outside JAX, which compiling would freeze."""
    kinds = np.random.Generator, np.random.RandomState, random.Random
    generators = [one for one in gc.get_objects() if type(one) in kinds]
    before = pickle.dumps([generators, np.random.get_state()])  # noqa: NPY002
    leaves, structure = jax.tree.flatten(example)
    alike = computes_alike(lambda *xs: flat(jax.tree.unflatten(structure, xs)), *leaves, times=3)
    return alike and pickle.dumps([generators, np.random.get_state()]) == before  # noqa: NPY002


def _stacked(samples: list[Any], example: Any, size: int) -> Any:
    """A full batch, or None if some data set is not shaped like the first."""

    def form(data: Data) -> Any:
        return jax.tree.structure(data), [(x.shape, x.dtype) for x in jax.tree.leaves(data)]

    arrays = [_as_arrays(sample) for sample in samples]
    if any(form(data) != form(example) for data in arrays):
        return None
    return jax.tree.map(lambda *xs: np.stack(xs), *arrays, *[example] * (size - len(arrays)))
