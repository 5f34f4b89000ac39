"""Check a hand-derived formula, in NumPy or JAX, against the exact one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mest.binding.functions import bind_function
from mest.binding.layout import align, describe, flatten, in_order_of
from mest.engine.model import in_float64, value_and_jacobian
from mest.engine.solve.guards import check_function_indices
from mest.errors import InputError, check_between, check_count
from mest.results.deferred import available
from mest.results.estimates import Estimates
from mest.results.lineage import Lineage
from mest.verify.mistakes import Report, compare, mistaken_maps

_CANCELLATION = 1e-12  # of a row's largest entry, what is left of one that is zero by cancellation
_SMALL_CORRELATION = 1e-3  # below which a covariance is compared absolutely, not relatively


def gradient(
    f: Callable[[Any], Any],
    claimed: Any,
    at: Any,
    *,
    rtol: float = 1e-6,
    nearby: int = 8,
    n: int | None = None,
    seed: int = 0,
) -> Report:
    """Check the gradient of a scalar function.

    Args:
        f: A function of one array or pytree, written with `jax.numpy` or plain arithmetic.
        claimed: Your gradient: a function of the same argument, or its value at `at`.
        at: Where to check.
        rtol: The relative difference that still counts as equal.
        nearby: How many other points to try, within 5% of `at`. They catch a formula that is
            right only by luck.
        n: The sample size, if the formula has one, so that n for n - 1 can be recognised.
        seed: The seed of the nearby points.

    Examples:
        >>> report = mest.verify.gradient(lambda p: p / (1 - p), lambda p: 1 / (1 - p) ** 2, 0.3)
    """
    return _derivative(f, claimed, at, rtol, nearby, n, seed, scalar=True)


def jacobian(
    f: Callable[[Any], Any],
    claimed: Any,
    at: Any,
    *,
    rtol: float = 1e-6,
    nearby: int = 8,
    n: int | None = None,
    seed: int = 0,
) -> Report:
    """Check a Jacobian, with a row for each output. The arguments are those of `gradient`.

    Examples:
        >>> import numpy as np
        >>> report = mest.verify.jacobian(lambda v: v**2, lambda v: np.diag(2 * v), np.ones(2))
    """
    return _derivative(f, claimed, at, rtol, nearby, n, seed, scalar=False)


@in_float64
def _derivative(
    f: Any, claimed: Any, at: Any, rtol: float, nearby: int, n: int | None, seed: int, scalar: bool
) -> Report:
    check_between("rtol", rtol, 0, 1)
    check_count("nearby", nearby, 0)
    layout, centre = flatten(at, "at")
    bound = bind_function(f, layout)
    shape = len(bound.result), len(layout)
    if scalar and shape[0] != 1:
        raise InputError(f"f returns {shape[0]} numbers; use mest.verify.jacobian.")
    check_function_indices(bound.model, centre)
    scale = np.where(centre != 0, np.abs(centre), 1.0)
    moves = np.random.default_rng(seed).uniform(-0.05, 0.05, (nearby * callable(claimed), shape[1]))
    exact, theirs = [], []
    for point in [centre, *(centre + scale * moves)]:
        value, jacobian = value_and_jacobian(bound.model, point)
        if np.isfinite(value).all() and np.isfinite(jacobian).all():
            exact.append(jacobian)
            given = claimed(layout.unflatten(point.copy())) if callable(claimed) else claimed
            given = _by_label(given, bound.result.labels, layout.labels, scalar)
            theirs.append(_numbers(given, jacobian.size, f"a {shape[0]} by {shape[1]} derivative"))
        elif point is centre:
            raise InputError("f or its derivative is NaN or infinite at `at`. Check elsewhere.")
    jacobians = np.array(exact)
    floor = _CANCELLATION * (np.abs(jacobians) * scale).max(axis=2, keepdims=True) / scale
    rivals = {} if scalar else {"the matrix is transposed": jacobians.transpose(0, 2, 1)}
    return compare(
        jacobians.reshape(len(jacobians), -1),
        np.array(theirs),
        floor.reshape(len(jacobians), -1),
        rtol,
        layout.labels
        if scalar
        else pd.MultiIndex.from_product([bound.result.labels, layout.labels]),
        "at 1 point" if len(jacobians) == 1 else f"at {len(jacobians)} points",
        {slip: values.reshape(len(jacobians), -1) for slip, values in rivals.items()},
        n,
    )


def _by_label(given: Any, rows: pd.Index, columns: pd.Index, is_vector: bool) -> Any:
    """A claimed vector or matrix, in mest's order if it has names."""
    if isinstance(given, Mapping) and is_vector and len(describe(given)[0]) == len(columns):
        values = describe(given)[1]
        finite = all(np.isfinite(leaf).all() for leaf in values)
        return align(given, columns, "the claimed formula") if finite else given
    if hasattr(given, "to_pandas") and hasattr(given, "columns"):  # rows go as the columns do
        given = given.to_pandas()
        given = given.set_axis(given.columns) if rows is columns and len(given) > 1 else given
    axes = [columns] if isinstance(given, pd.Series) else [rows, columns]
    return in_order_of(given, *axes, what="the claimed formula")


def _numbers(given: Any, size: int, what: str) -> np.ndarray:
    flat = np.array([value for leaf in describe(given)[1] for value in np.ravel(leaf)], float)
    if len(flat) != size:
        raise InputError(f"The claimed formula gives {len(flat)} numbers, but {what} has {size}.")
    return flat


@in_float64
def influence(result: Estimates, claimed: Any, *, rtol: float = 1e-6) -> Report:
    """Check an influence function against `result.influence()`.

    Args:
        result: A fit, or anything derived from one.
        claimed: An array with a row for each row used, or a function of `result.estimate` that
            returns one.
        rtol: The relative difference that still counts as equal.

    Examples:
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(mest.equations.mean("inc"), data)
        >>> report = mest.verify.influence(fit, data["inc"] - data["inc"].mean())
    """
    check_between("rtol", rtol, 0, 1)
    lineage: Lineage = available(result._lineage, "verify.influence")
    dataset, rows = lineage.dataset, lineage.dataset.in_memory("verify.influence")
    positions, exact = dataset.by_input_row(lineage.influence())
    given = claimed(result.estimate) if callable(claimed) else claimed
    index, labels = dataset.input_index[positions], result._layout.labels
    given = given.to_pandas() if hasattr(given, "to_pandas") else given
    if isinstance(given, Mapping):
        given = pd.DataFrame(given)
    if isinstance(given, pd.Series | pd.DataFrame):
        # An index that just counts the rows was not chosen, and says nothing of their order.
        by_label = index.is_unique and not given.index.equals(pd.RangeIndex(len(given)))
        given = in_order_of(given, index if by_label else given.index, labels, what="the influence")
    given = np.asarray(given, float)
    if given.shape not in (exact.shape, exact.shape[: 1 + (exact.shape[1] > 1)]):
        raise InputError(f"The claimed influence has shape {given.shape}; it needs {exact.shape}.")
    given = given.reshape(exact.shape)
    rivals = {
        slip: dataset.by_input_row(lineage.sandwich.influence(rows, m, rows.n / rows.mass))[1]
        for slip, m in mistaken_maps(lineage)
    }
    counts = dataset.by_input_row(rows.chunk.count)[1]
    rivals["it is not centred"] = exact + np.average(given, axis=0, weights=counts)
    floor = rtol * np.sqrt((exact**2).mean(axis=0))
    scope = f"in {len(exact):,} rows"
    return compare(exact, given, floor, rtol, labels, scope, rivals, result.n)


def claimed_variances(result: Estimates, given: Any) -> np.ndarray:
    """The diagonal of a claimed covariance matrix, or claimed variances, in the result's order."""
    given, size = _by_label(given, result.labels, result.labels, is_vector=True), len(result.labels)
    if np.size(given) == size**2 > 1:
        return np.diag(_numbers(given, size**2, "the variance").reshape(size, size))
    return _numbers(given, size, "the variance")


@in_float64
def variance(result: Estimates, claimed: Any, *, rtol: float = 1e-6) -> Report:
    """Check a variance against `result.cov`.

    Args:
        result: A fit, or anything derived from one.
        claimed: A covariance matrix or its diagonal (variances, not standard errors), or a
            function of `result.estimate` that returns one.
        rtol: The relative difference that still counts as equal.

    Examples:
        >>> data = mest.datasets.load("401k")
        >>> fit = mest.fit(mest.equations.mean("inc"), data)
        >>> report = mest.verify.variance(fit, data["inc"].var(ddof=0) / len(data))
    """
    check_between("rtol", rtol, 0, 1)
    exact, labels = result._cov, result._layout.labels
    given = claimed(result.estimate) if callable(claimed) else claimed
    given = _by_label(given, labels, labels, is_vector=True)
    whole = np.size(given) == exact.size > 1
    theirs = _numbers(given, exact.size if whole else len(exact), "the variance")
    rivals = {"it is a standard error, not a variance": np.sqrt(np.abs(exact))}
    if (lineage := result._lineage) is not None:
        root, bread, jacobian = lineage.sandwich.cov, lineage.bread, lineage.jacobian
        rivals |= {slip: m @ root @ m.T for slip, m in mistaken_maps(lineage)}
        untransposed = jacobian @ root @ bread.T @ np.linalg.solve(bread, jacobian.T)
        rivals["the second A is not transposed"] = untransposed
    spread = np.sqrt(np.abs(np.diag(exact)))

    def entries(matrix: np.ndarray) -> np.ndarray:
        return (matrix.ravel() if whole else np.diag(matrix))[None]

    return compare(
        entries(exact),
        theirs[None],
        entries(_SMALL_CORRELATION * rtol * np.outer(spread, spread)),
        rtol,
        pd.MultiIndex.from_product([list(labels)] * 2) if whole else labels,
        f"against the {result.variance_type}",
        {slip: entries(matrix) for slip, matrix in rivals.items()},
        result.n,
    )
