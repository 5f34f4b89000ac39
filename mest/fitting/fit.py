"""`fit` and `sandwich`: from a psi and data to a `Fit`."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np

from mest.binding.functions import Bound, Psi, Schema, bind
from mest.binding.layout import Layout, flatten
from mest.data.columns import has_long_integers, numbers
from mest.data.dataset import Dataset, cannot_stream
from mest.data.factor import Scope
from mest.data.loading import Encoder, load
from mest.data.sampling import Sampling
from mest.data.table import Batch, Table, as_table
from mest.data.terms import warn_of_codes
from mest.engine import diagnosis
from mest.engine import sandwich as sandwiches
from mest.engine.guards import F, guarded
from mest.engine.meat import Variance
from mest.engine.model import Model
from mest.engine.newton import newton_at
from mest.engine.passes import mean_value
from mest.engine.replicates import solve_replicates
from mest.engine.rows import Rows, aligned_copy
from mest.engine.solver import Root, final_pass, find_root
from mest.engine.stages import CONDITION_LIMIT
from mest.errors import (
    ConvergenceError,
    InputError,
    check_between,
    check_choice,
    check_count,
    listing,
    warn,
)
from mest.results import wald
from mest.results.fit import Diagnostics, Fit
from mest.results.lineage import Lineage, Refit


@runtime_checkable
class SelfStarting(Protocol):
    """A psi that knows its own parameters, as those of `mest.equations` do."""

    def __call__(self, theta: Any, row: Any) -> Any: ...

    def _initial(self, schema: Schema) -> Any:
        """Starting values for these columns."""

    def _pilot_psi(self) -> Psi | None:
        """An easier psi whose root is a good start, if one is needed."""

    def _check(self, columns: Mapping[Any, np.ndarray], whole: bool) -> None:
        """Refuse data outside the model's domain. `whole` says that it is not just one batch."""

    def _limits(self) -> Sequence[Limit]:
        """What its parameters must respect, though its equations have roots elsewhere too."""


class Limit(NamedTuple):
    """A bound of a model, such as that risks are at most 1."""

    is_broken: Psi  # by a theta, in a row
    fault: str  # with {rows} for the share of such rows
    remedy: str


@dataclass(frozen=True, eq=False)
class Problem:
    """A psi bound to data, ready for any of the engine's solvers."""

    bound: Bound
    dataset: Dataset
    start: np.ndarray
    variance: Variance
    pilot: Bound | None
    limits: Sequence[tuple[Bound, Limit]]

    def solved(self, solve: Callable[[], F]) -> F:
        """Run a solver, and say if what it finds, or fails to find, is outside the model."""
        rows = self.dataset.rows
        try:
            found = guarded(self.bound.model, rows, self.start, self.bound.names, solve)
        except ConvergenceError as error:
            if not self.limits:
                raise
            remedies = " ".join(dict.fromkeys(limit.remedy for _, limit in self.limits))
            cause = "The best fit may also lie on the edge of what the model allows."
            raise ConvergenceError(f"{error} {cause} {remedies}") from error
        for broken, limit in self.limits:
            if share := mean_value(broken.model, rows, found.theta)[0]:
                fault = limit.fault.replace("{rows}", f"{share:.2%} of rows")
                warn(f"{fault}, so the estimates are not valid. {limit.remedy}")
        return found

    def piloted(self, max_steps: int) -> np.ndarray:
        """The starting values, improved by the pilot if there is one to solve."""
        if self.pilot is None or len(self.pilot.result) != len(self.start):
            return self.start
        model, names = self.pilot.model, self.pilot.names
        return find_root(model, self.dataset.rows, self.start, names, None, max_steps).theta


def fit(
    psi: Psi,
    data: Any,
    init: Any = None,
    *,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    correction: str = "hc0",
    lags: int | None = None,
    max_steps: int = 100,
) -> Fit:
    """Solve `sum psi(theta, row) = 0`, and give the sandwich variance.

    Args:
        psi: A function of the parameters and one row, written with `jax.numpy`. It returns a
            pytree shaped like theta, or one flat vector.
        data: A dict of arrays, a pandas or polars frame, or `mest.scan(...)`.
        init: Starting values, as any pytree. A pandas Series labels its elements. Optional for
            `mest.stack` and `mest.equations`.
        cluster: A column's name or an array of any labels; a list of two for two-way clusters.
        weights: Sampling weights, as a column's name or an array.
        freq_weights: How many times each row occurs.
        correction: `"hc0"`, `"hc1"` (Stata's factor) or `"hc3"` (the one-step jackknife).
        lags: For Newey-West variances, the number of lags. Rows must be in time order.
        max_steps: The most Newton steps for each stage of the stack.

    Raises:
        InputError: The data or psi cannot be used, as with missing values.
        ConvergenceError: No root was found.
        IdentificationError: The equations do not determine some parameter.
    """
    check_count("max_steps", max_steps)
    problem = prepare(psi, data, init, (cluster, weights, freq_weights), correction, lags)
    problem.bound.check_square()
    bound, rows, variance = problem.bound, problem.dataset.rows, problem.variance

    def solve() -> Root:
        start = problem.piloted(max_steps)
        return find_root(bound.model, rows, start, bound.names, variance, max_steps)

    root = problem.solved(solve)
    return finish(bound.model, bound.layout, problem.dataset, root, variance)._finished()


def sandwich(
    psi: Psi,
    data: Any,
    theta: Any,
    *,
    cluster: Any = None,
    weights: Any = None,
    freq_weights: Any = None,
    correction: str = "hc0",
    lags: int | None = None,
    tolerance: float = 0.01,
) -> Fit:
    """The sandwich variance at a `theta` that was estimated elsewhere.

    The other arguments are those of `fit`. `theta` must be a root: if Newton's step from it
    exceeds `tolerance` standard errors, this raises `ConvergenceError`.
    """
    check_between("tolerance", tolerance, 0, np.inf)
    if theta is None:
        raise InputError("sandwich needs theta. To estimate it, use mest.fit.")
    problem = prepare(psi, data, theta, (cluster, weights, freq_weights), correction, lags)
    problem.bound.check_square()
    root = problem.solved(lambda: _given_root(problem, tolerance))
    model, layout = problem.bound.model, problem.bound.layout
    return finish(model, layout, problem.dataset, root, problem.variance)._finished()


def _given_root(problem: Problem, tolerance: float) -> Root:
    bound, rows, at = problem.bound, problem.dataset.rows, problem.start
    with np.errstate(all="ignore"):
        point, meat = final_pass(bound.model, rows, at, problem.variance)
        last = newton_at(at, point, bound.model.program.stages)
        if not last.finite or last.condition > CONDITION_LIMIT:
            raise diagnosis.explain(point, point, at, bound.names)
        errors = np.sqrt(np.abs(np.diag(last.inverse @ meat @ last.inverse.T)) / rows.n)
        distance = np.where(np.abs(last.step) <= last.noise, 0.0, np.abs(last.step) / errors)
    if distance.max() > tolerance:
        raise ConvergenceError(
            f"theta is not a root of psi: {listing(bound.layout.labels[distance > tolerance])} is "
            f"up to {distance.max():.3g} standard errors from one. Check that psi, the rows and "
            "the weights are those it was estimated with, or use it as init in mest.fit."
        )
    return Root.at(at, last, point, meat, residual=distance.max() / np.sqrt(rows.n), passes=1)


def choose_variance(
    table: Table, sampling: Sampling, correction: str, lags: int | None = None
) -> Variance:
    """Check that the options go together."""
    check_choice("correction", correction, ["hc0", "hc1", "hc3"])
    if correction == "hc3" and not table.in_memory:
        raise cannot_stream("correction='hc3'")
    if lags is not None:
        check_count("lags", lags, 0)
        if sampling.clusters or sampling.counts is not None or correction == "hc3":
            raise InputError("lags= cannot be combined with cluster, freq_weights or 'hc3'.")
        if not table.in_memory and jax.process_count() > 1:
            raise InputError("lags= needs the rows in time order, so it cannot span hosts.")
    return Variance(correction, lags)


def starting_values(psi: Psi, init: Any, schema: Schema) -> tuple[Any, Psi | None]:
    """The user's starting values, or else a ready block's own and its pilot."""
    if not callable(psi):
        raise InputError("psi must be a function of (theta, row); the data comes second.")
    if init is not None:
        return init, None
    if not isinstance(psi, SelfStarting):
        raise InputError("init is needed: starting values that give theta its shape.")
    return psi._initial(schema), psi._pilot_psi()


def prepare(
    psi: Psi, data: Any, init: Any, design: tuple[Any, Any, Any], correction: str, lags: int | None
) -> Problem:
    """Trace psi, and load the columns that it turns out to read."""
    table = as_table(data)
    schema = Schema.of_table(table)
    init, pilot = starting_values(psi, init, schema)
    layout, start = flatten(init)
    bound = bind(psi, layout, schema)
    names = list(bound.model.columns)
    if not names:
        raise InputError("psi reads no column of the data, so it has no sampling variance.")
    sampling = Sampling.resolve(table, *design)
    variance = choose_variance(table, sampling, correction, lags)

    def encode(batch: Batch) -> dict[Any, np.ndarray]:
        columns = {name: aligned_copy(numbers(name, batch[name])) for name in names}
        if isinstance(psi, SelfStarting):
            psi._check(columns, whole=False)
        return columns

    def learn(examples: Batch, scope: Scope) -> Encoder:
        if table.in_memory or jax.process_count() == 1:
            with_coefficients = {str(label).rstrip("]").split("[")[-1] for label in layout.labels}
            warn_of_codes(table, examples, [name for name in names if name in with_coefficients])
            _warn_of_rounding(examples, names)
        return encode

    dataset = load(table, names, sampling, learn, "raise", with_levels=False)
    if isinstance(psi, SelfStarting):
        psi._check(dataset.preview.chunk.columns, whole=True)
    limits = psi._limits() if isinstance(psi, SelfStarting) else ()
    return Problem(
        bound=bound,
        dataset=dataset,
        start=start,
        variance=variance,
        pilot=pilot and bind(pilot, layout, schema),
        limits=[(bind(limit.is_broken, layout, schema), limit) for limit in limits],
    )


def _warn_of_rounding(examples: Batch, names: list[Any]) -> None:
    if long := [name for name in names if has_long_integers(examples.stored(name))]:
        warn(
            f"Column {listing(long)} has integers too long for float64, so psi gets them rounded. "
            "If they are identifiers, number them from 0 with pandas.factorize."
        )


def solve_bound(
    bound: Bound,
    rows: Rows,
    start: np.ndarray | Root,
    variance: Variance | None,
    max_steps: int = 100,
) -> Root:
    """Find the root of a bound psi."""
    solve = functools.partial(find_root, bound.model, rows, start, bound.names, variance, max_steps)
    if not bound.is_users or isinstance(start, Root):
        return solve()
    return guarded(bound.model, rows, start, bound.names, solve)


def bind_to(dataset: Dataset, psi: Psi, init: Any) -> tuple[Bound, np.ndarray]:
    """Bind psi to rows that are already loaded, and flatten its starting values."""
    layout, start = flatten(init)
    return bind(psi, layout, Schema.of_arrays(dataset.preview.chunk.columns)), start


def fit_dataset(
    dataset: Dataset, psi: Psi, init: Any, variance: Variance, scores: Psi | None = None
) -> Fit:
    """`fit` on rows that are already loaded. `scores`, if given, stands in for psi in the meat."""
    bound, start = bind_to(dataset, psi, init)
    root = solve_bound(bound, dataset.rows, start, variance)
    in_meat = scores and bind_to(dataset, scores, init)[0].model
    return finish(bound.model, bound.layout, dataset, root, variance, in_meat)


def solve_dataset(dataset: Dataset, psi: Psi, init: Any) -> Any:
    """The root alone, on rows that are already loaded."""
    bound, start = bind_to(dataset, psi, init)
    return bound.layout.unflatten(solve_bound(bound, dataset.rows, start, None).theta)


def finish(
    model: Model,
    layout: Layout,
    dataset: Dataset,
    root: Root,
    variance: Variance,
    scores: Model | None = None,
    refit: Refit | None = None,
) -> Fit:
    """Turn a root into a result."""
    result = sandwiches.sandwich(model, dataset.rows, root, variance, scores)
    identity = np.eye(len(layout))
    refit = refit or functools.partial(solve_replicates, model, dataset.preview.chunk, root.theta)
    return Fit(
        n=round(dataset.rows.n),
        n_dropped=dataset.dropped,
        variance_type=_in_words(variance, dataset),
        _values=root.theta + 0.0,  # which turns -0.0 into 0.0
        _cov=wald.checked(result.cov, len(dataset.sampling.clusters) > 1),
        _layout=layout,
        _lineage=Lineage(
            dataset, result, -root.point.slope, layout, refit, bool(variance.lags), identity
        ),
        bread=-root.point.slope,
        meat=result.meat,
        diagnostics=Diagnostics(root.passes, root.residual, float(root.condition)),
    )


def _in_words(variance: Variance, dataset: Dataset) -> str:
    sampling = dataset.sampling
    words = [f"{variance.correction} sandwich"]
    ways = zip(sampling.clusters, dataset.rows.cluster_counts, strict=False)
    words += [f"{count:,} clusters of {name}" for name, count in ways]
    words += [f"Newey-West with {variance.lags} lags"] * bool(variance.lags)
    words += ["sampling weights"] * (sampling.weights is not None)
    words += ["frequency weights"] * (sampling.counts is not None)
    return ", ".join(words)
