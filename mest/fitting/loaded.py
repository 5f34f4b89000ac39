"""Solving a psi on rows that are already loaded, and making a `Fit` of the root."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mest.aliases import Psi, Theta
from mest.binding.functions import Bound, bind
from mest.binding.layout import flatten
from mest.binding.schema import Schema
from mest.data.dataset import Dataset
from mest.data.level_counts import level_sizes
from mest.engine import sandwich as sandwiches
from mest.engine.model import Model
from mest.engine.passes.rows import Rows
from mest.engine.solve.guards import F, guarded
from mest.engine.solve.replicates import solve_replicates
from mest.engine.solve.root import Root, find_root
from mest.engine.variance.meat import Variance
from mest.fitting.vetting import vetted
from mest.results import wald
from mest.results.absorbed import Absorbed
from mest.results.fit import Diagnostics, Fit
from mest.results.lineage import Lineage, Refit


def solve_bound(
    bound: Bound,
    rows: Rows,
    start: np.ndarray | Root,
    variance: Variance | None,
    max_steps: int = 100,
) -> Root:
    """Find the root of a bound psi."""
    solve = functools.partial(find_root, bound.model, rows, start, bound.names, variance, max_steps)
    return solve() if isinstance(start, Root) else guarded_if_users(bound, rows, start, solve)


def guarded_if_users(bound: Bound, rows: Rows, start: np.ndarray, solve: Callable[[], F]) -> F:
    """Run a solver, with the guards that a user's psi needs."""
    return guarded(bound.model, rows, start, bound.names, solve) if bound.is_users else solve()


def bind_to(dataset: Dataset, psi: Psi, init: Theta) -> tuple[Bound, np.ndarray]:
    """Bind psi to rows that are already loaded, and flatten its starting values."""
    layout, start = flatten(init)
    bound = bind(psi, layout, Schema.of_arrays(dataset.preview.chunk.columns))
    return vetted(bound, dataset, start), start


def fit_dataset(
    dataset: Dataset, psi: Psi, init: Theta, variance: Variance, scores: Psi | None = None
) -> Fit:
    """`fit` on rows that are already loaded. `scores`, if given, stands in for psi in the meat."""
    bound, start = bind_to(dataset, psi, init)
    bound.check_square()
    root = solve_bound(bound, dataset.rows, start, variance)
    in_meat = scores and bind_to(dataset, scores, init)[0].model
    return finish(bound.model, bound, dataset, root, variance, in_meat)


def solve_dataset(dataset: Dataset, psi: Psi, init: Theta) -> Any:
    """The root alone, on rows that are already loaded."""
    bound, start = bind_to(dataset, psi, init)
    bound.check_square()
    return bound.layout.unflatten(solve_bound(bound, dataset.rows, start, None).theta)


def finish(
    model: Model,
    bound: Bound,
    dataset: Dataset,
    root: Root,
    variance: Variance,
    scores: Model | None = None,
    refit: Refit | None = None,
    jackknife: Callable[[], np.ndarray] | None = None,
) -> Fit:
    """Turn the root of a model, which is the bound psi or is made from it, into a result."""
    layout = bound.layout
    result = sandwiches.sandwich(model, dataset.rows, root, variance, scores, jackknife)
    identity = np.eye(len(layout))
    refit = refit or functools.partial(solve_replicates, model, dataset.preview.chunk, root.theta)
    return Fit(
        n=round(dataset.rows.n),
        n_dropped=dataset.dropped,
        variance_type=_in_words(variance, dataset),
        n_clusters=dataset.rows.cluster_counts[:2],
        absorbed=_absorbed(dataset),
        df=variance.df(dataset.rows),
        _values=root.theta + 0.0,  # which turns -0.0 into 0.0
        _cov=wald.checked(result.cov, len(dataset.sampling.clusters) > 1),
        _layout=layout,
        _lineage=Lineage(
            dataset, result, -root.point.jacobian, layout, refit, bool(variance.lags), identity
        ),
        bread=-root.point.jacobian,
        meat=result.meat,
        diagnostics=Diagnostics(root.passes, root.residual, float(root.condition), bound.checked),
    )


def _absorbed(dataset: Dataset) -> Absorbed | None:
    if not dataset.groupings:
        return None
    counts = {f.name: int(np.count_nonzero(sizes)) for f, sizes in level_sizes(dataset).items()}
    return Absorbed(counts, dict(dataset.left_out))


def _in_words(variance: Variance, dataset: Dataset) -> str:
    sampling = dataset.sampling
    df = variance.df(dataset.rows)
    words = [f"jackknife with t({df:,.0f})" if df < np.inf else f"{variance.correction} sandwich"]
    ways = zip(sampling.clusters, dataset.rows.cluster_counts, strict=False)
    words += [f"{count:,} clusters of {name}" for name, count in ways]
    if variance.lags:
        words.append(f"Newey-West with {variance.lags} lags")
    if sampling.weights is not None:
        words.append("sampling weights")
    if sampling.counts is not None:
        words.append("frequency weights")
    return ", ".join(words)
