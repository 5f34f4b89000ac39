"""`Estimates`: numbers with their joint covariance, and everything that follows from those."""

from __future__ import annotations

import dataclasses
import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import jax
import numpy as np
import pandas as pd

from mest.aliases import Theta
from mest.binding.functions import Static, bind_function, values_at
from mest.binding.layout import Layout, align, describe, flatten, in_order_of, join
from mest.engine.model import at_each, value_and_jacobian
from mest.engine.passes.blocks import release_device
from mest.engine.solve.guards import check_function_indices, stepped_outputs
from mest.errors import (
    ConvergenceError,
    InputError,
    check_between,
    check_choice,
    check_count,
    listing,
    suggestion,
    warn,
)
from mest.process import in_turn
from mest.results import wald
from mest.results.absorbed import Absorbed
from mest.results.deferred import available, needs_rows
from mest.results.lineage import Lineage
from mest.results.tabulated import Tabulated
from mest.results.weak_sets import ConfidenceSet, invert_test
from mest.storage import Stored

E = TypeVar("E", bound="Estimates")
Selector = Callable[[Any], Any] | str | tuple[Any, ...] | list[Any]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimates(Stored, Tabulated):
    """Estimates with their joint covariance. Immutable.

    Attributes:
        n: The number of rows used, counting frequency weights.
        n_dropped: The number of rows dropped for missing values.
        variance_type: How the covariance was estimated, in words.
        n_clusters: The number of clusters in each way of clustering, if there are any.
        absorbed: The factors that had level effects, or None.
        df: The degrees of freedom of its t and F references. It is infinite, which gives normal
            and chi-squared ones, except under `correction="jackknife"`.
    """

    n: int | None
    n_dropped: int
    variance_type: str
    n_clusters: tuple[int, ...] = ()
    absorbed: Absorbed | None = None
    df: float = np.inf
    _values: np.ndarray
    _cov: np.ndarray
    _layout: Layout
    _basis: Estimates | None = None  # what intervals and tests are made from, if not these
    _lineage: Lineage | None = needs_rows()

    __iter__: ClassVar[None] = None

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    @staticmethod
    def from_values(estimate: Any, cov: Any, *, n: int | None = None) -> Estimates:
        """Wrap estimates made elsewhere. A pandas Series or a dict supplies the labels."""
        if isinstance(estimate, dict) and all(np.ndim(v) == 0 for v in estimate.values()):
            estimate = pd.Series(estimate)  # keeps the order that `cov` was written in
        layout, values = flatten(estimate, "estimate")
        cov = in_order_of(cov, layout.labels, layout.labels, what="cov")
        matrix = np.atleast_2d(np.array(cov, np.float64))
        wald.check_covariance(matrix, len(values))
        return Estimates(
            n=n, n_dropped=0, variance_type="given", _values=values, _cov=matrix, _layout=layout
        )

    @property
    def estimate(self) -> Any:
        """The estimates, shaped like theta."""
        return self._layout.unflatten(self._values.copy())

    @property
    def se(self) -> Any:
        """The standard errors, shaped like theta."""
        return self._layout.unflatten(self._errors)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance matrix, labelled."""
        return pd.DataFrame(self._cov.copy(), self._layout.labels, self._layout.labels)

    @property
    def labels(self) -> pd.Index:
        """A label for each estimate, in the order of `.cov`."""
        return self._layout.labels

    @property
    def vector(self) -> np.ndarray:
        """The estimates as one flat array, in that order."""
        return self._values

    @property
    def positions(self) -> Theta:
        """Each estimate's place in that order, shaped like theta."""
        places = self._layout.unflatten(np.arange(len(self._values)))
        return jax.tree.map(lambda one: int(one) if isinstance(one, float) else one, places)

    @property
    def _errors(self) -> np.ndarray:
        variances = np.diag(self._cov)
        return np.sqrt(np.where(variances < 0, np.nan, variances))

    def summary(
        self, level: float = 0.95, *, transform: Callable[[Any], Any] | None = None
    ) -> pd.DataFrame:
        """Estimates, standard errors, intervals and two-sided p-values against zero.

        Args:
            level: The intervals' coverage.
            transform: A monotone function, such as `np.exp`, for the estimates and the intervals'
                ends. `se` is then the delta method's, and the test stays on the original scale.
        """
        table = self._intervals(wald.critical_value(level, self.df))
        table = table if transform is None else wald.on_another_scale(table, transform)
        tested = self._tested
        return table.assign(p_value=wald.p_values(tested._values, tested._errors, self.df))

    @property
    def _tested(self) -> Estimates:
        return self if self._basis is None else self._basis

    def _intervals(self, multiple: float) -> pd.DataFrame:
        centre, reach = self._tested._values, multiple * self._tested._errors
        table = {"estimate": self._values, "se": self._errors}
        return pd.DataFrame(table | {"lower": centre - reach, "upper": centre + reach}, self.labels)

    def bands(self, level: float = 0.95, *, draws: int = 100_000, seed: int = 0) -> pd.DataFrame:
        """Intervals that cover all the estimates at once (sup-t).

        The multiple of the standard error is in `.attrs["critical_value"]`.
        """
        check_count("draws", draws, 100)
        multiple = wald.sup_t(self._tested._cov, level, draws, seed, self.df)
        table = self._intervals(multiple)
        table.attrs["critical_value"] = multiple
        return table

    @in_turn
    def derive(self, f: Callable[[Any], Any], *, labels: Sequence[Any] | None = None) -> Estimates:
        """Any function of the estimates, with its covariance by the delta method.

        Args:
            f: Takes a pytree shaped like `.estimate` and returns any pytree, using `jax.numpy`.
            labels: One label for each number that `f` returns.
        """
        derived = self._derive(f, labels)
        return derived if isinstance(f, Static) else derived._warned()  # mest's own is not final

    def evaluate(self, f: Callable[[Theta], Any]) -> np.ndarray:
        """A function of the estimates as a flat array, with no variance. It may be NaN."""
        return values_at(f, self._layout, self._values[None])[0]

    def _derive(self, f: Callable[[Any], Any], labels: Sequence[Any] | None = None) -> Estimates:
        bound = bind_function(f, self._layout)
        if bound.is_users:
            check_function_indices(bound.model, self._values)
        layout, traced = bound.result, bound.model.program.traced
        if labels is not None:
            if len(labels) != len(layout):
                raise InputError(
                    f"f returns {len(layout)} numbers, but there are {len(labels)} labels."
                )
            layout = Layout(layout.template, Layout.vector(labels).labels)
        values, jacobian = value_and_jacobian(bound.model, self._values)
        jacobian = np.where(traced.pattern, jacobian, 0.0)
        expected = ~traced.pattern[:, np.isnan(self._values)].any(axis=1)
        broken = expected & ~(np.isfinite(values) & np.isfinite(jacobian).all(axis=1))
        if broken.any():
            raise InputError(
                f"{listing(layout.labels[broken])} or its derivative is NaN or infinite at the "
                "estimates. Look for a division by zero, or a log or root of a negative number."
            )
        by_delta = bound.is_users and not hasattr(self, "replicates")
        if by_delta and (stepped := stepped_outputs(bound.model, self._values, self._errors)).any():
            warn(
                f"{listing(layout.labels[stepped])} depends on an estimate only through a step, "
                "which the delta method cannot see. Derive it from .bootstrap() instead."
            )
        return self._mapped(values, jacobian, layout, lambda draws: at_each(bound.model, draws))

    def _warned(self: E) -> E:
        """These estimates, after a warning about any that have no standard error."""
        for cause in wald.lacking_variance(self._values, self._cov, self._layout.labels):
            warn(cause)
        return self

    def _finished(self: E) -> E:
        """These estimates as the answer to a user's call. No variance at all is no precision."""
        release_device()
        return (self if self._cov.any() else self.without_variance())._warned()

    def __getitem__(self, labels: Any) -> Estimates:
        """One estimate by its label, or several by a list of labels."""
        known = list(self._layout.labels)
        wanted = labels if isinstance(labels, list) else [labels]
        for label in wanted:
            if label not in known:
                raise InputError(f"No estimate is labelled {label!r}. {suggestion(label, known)}")
        places = [known.index(label) for label in wanted]
        return self.take(places if isinstance(labels, list) else places[0], labels)

    def take(self, positions: Any, labels: Any = None) -> Estimates:
        """One estimate by its position, or several by a list of them, perhaps under new labels."""
        places = np.atleast_1d(positions)
        if places.dtype.kind not in "iu" or (np.abs(places + 0.5) > len(self._values)).any():
            raise InputError(f"There are {len(self._values)} estimates; got {positions!r}.")
        if np.ndim(positions) == 0:
            layout = Layout.scalar(self.labels[positions] if labels is None else labels)
        else:
            layout = _vector_layout(self.labels[places] if labels is None else labels, len(places))
        picker = np.eye(len(self._values))[places]
        return self._mapped(self._values[places], picker, layout, lambda draws: draws[:, places])

    def relabel(self, labels: Sequence[Any]) -> Self:
        """The same result as a vector with these labels."""
        return dataclasses.replace(self, _layout=_vector_layout(labels, len(self._values)))

    def without_variance(self) -> Self:
        """The estimates with NaN for every standard error."""
        return dataclasses.replace(self, _cov=np.diag(np.full(len(self._values), np.nan)))

    def linear(self, matrix: Any, labels: Any = None, *, plus: Any = 0.0) -> Estimates:
        """`matrix @ estimates + plus`. Without `labels` it keeps the estimates' shape and labels.

        An entry for which `plus` is NaN is undefined.
        """
        matrix = np.array(matrix, float, ndmin=2)
        if matrix.shape[1] != len(self._values) or (
            labels is None and len(matrix) != len(self._values)
        ):
            raise InputError(
                f"The matrix needs {len(self._values)} columns, and labels unless it is square."
            )

        def apply(draws: np.ndarray) -> np.ndarray:
            undefined = np.isnan(draws) @ (matrix != 0).T
            return np.where(undefined, np.nan, np.nan_to_num(draws) @ matrix.T + plus)

        layout = self._layout if labels is None else _vector_layout(labels, len(matrix))
        return self._mapped(apply(self._values[None])[0], matrix, layout, apply)

    def _select(self, selector: Selector) -> Estimates:
        return self.derive(selector) if callable(selector) else self[selector]

    def _mapped(
        self,
        values: np.ndarray,
        jacobian: np.ndarray,
        layout: Layout,
        apply: Callable[[np.ndarray], np.ndarray],
    ) -> Estimates:
        """The result of a map with this Jacobian, which `apply` evaluates on rows of draws."""
        basis = self._basis
        if basis is not None:
            moved = values + jacobian @ (basis._values - self._values)
            basis = basis._mapped(moved, jacobian, layout, apply)
        return Estimates(
            n=self.n,
            n_dropped=self.n_dropped,
            variance_type=self.variance_type,
            n_clusters=self.n_clusters,
            absorbed=self.absorbed,
            df=self.df,
            _values=values,
            _cov=wald.transformed(self._cov, jacobian, np.isnan(values)),
            _layout=layout,
            _basis=basis,
            _lineage=self._lineage and self._lineage.then(jacobian, apply),
        )

    @classmethod
    def of(cls, estimates: Estimates, **fields: Any) -> Self:
        """Some estimates as this kind of result, given the fields that they lack."""
        theirs = {f.name for f in dataclasses.fields(estimates)}
        shared = [f.name for f in dataclasses.fields(cls) if f.name in theirs]
        return cls(**{name: getattr(estimates, name) for name in shared} | fields)

    def influence(self) -> pd.DataFrame | pd.Series:
        """Each used row's influence function, times its sampling weight scaled to a mean of one.

        It keeps the input's index, and is a Series for a scalar. With independent rows, the mean
        of its square over n is the hc0 variance.
        """
        lineage = available(self._lineage, "influence()")
        positions, values = lineage.dataset.by_input_row(lineage.influence())
        release_device()
        frame = pd.DataFrame(values, lineage.dataset.input_index[positions], self._layout.labels)
        frame.loc[:, np.isnan(self._values)] = np.nan
        return frame.iloc[:, 0] if isinstance(self.estimate, float) else frame

    def test(self, what: Selector | None = None, value: Any = 0.0) -> wald.Test:
        """The Wald test that `what` equals `value`.

        Args:
            what: A function of the estimates, a label or a list of labels. By default, all.
            value: A number, or one for each quantity tested.
        """
        chosen = self if what is None else self._select(what)
        null = align(value, chosen._layout.labels, "value")
        tested = chosen._tested
        return wald.wald_test(tested._values - null, tested._cov, chosen.labels, self.df)

    def fieller(
        self, numerator: Selector, denominator: Selector, level: float = 0.95
    ) -> ConfidenceSet:
        """Fieller's set for a ratio, valid however near zero the denominator is."""
        pair = self._pair(numerator, denominator)
        if len(pair._values) != 2:
            raise InputError("fieller takes two scalars; for vectors, use anderson_rubin.")
        return invert_test(pair._values, pair._cov, level, df=self.df)

    def anderson_rubin(
        self, reduced_form: Selector, first_stage: Selector, level: float = 0.95
    ) -> ConfidenceSet:
        """The values b for which a Wald test accepts `reduced_form = b * first_stage`."""
        pair = self._pair(reduced_form, first_stage)
        return invert_test(pair._values, pair._cov, level, df=self.df)

    def _pair(self, first: Selector, second: Selector) -> Estimates:
        def part(selector: Selector, theta: Theta) -> Any:
            if callable(selector):
                return join(describe(selector(theta))[1])
            places = [list(self._layout.labels).index(k) for k in self[selector]._layout.labels]
            return join([join(describe(theta)[1])[place] for place in places])

        pair = self.derive(lambda theta: (part(first, theta), part(second, theta)))
        if len({len(half) for half in pair.estimate}) != 1:
            raise InputError("The two quantities must have the same length.")
        return pair

    @in_turn
    def bootstrap(self, reps: int = 1000, *, method: str = "refit", seed: int = 0) -> Bootstrap:
        """Resample rows, or clusters if there are any.

        Args:
            reps: The number of replicates.
            method: `"refit"` solves the equations again for each resample. `"multiplier"` flips
                the signs of the influence functions, which is much faster.
            seed: The seed of the resampling.
        """
        check_count("reps", reps, 2)
        check_choice("method", method, ["refit", "multiplier"])
        lineage: Lineage = available(self._lineage, "bootstrap()")
        if method == "refit":
            return from_replicates(self, lineage.refitted(reps, seed), method)
        return from_replicates(self, self._values + lineage.perturbations(reps, seed), method)

    def _heading(self) -> list[str]:
        return []

    def _footing(self) -> list[str]:
        why = " for missing values" if self.absorbed and self.absorbed.left_out else ""
        rows = "" if self.n is None else f"{self.n:,} rows used, {self.n_dropped:,} dropped{why}. "
        lacking = wald.lacking_variance(self._values, self._cov, self._layout.labels)
        absorbed = [] if self.absorbed is None else [str(self.absorbed)]
        return [f"{rows}Variance: {self.variance_type}. 95% intervals.", *absorbed, *lacking]

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=_readable, max_rows=60)
        return "\n".join([*self._heading(), table, *self._footing()])

    def _repr_html_(self) -> str:
        above, below = (
            "".join(f"<p>{html.escape(line)}</p>" for line in lines)
            for lines in (self._heading(), self._footing())
        )
        table = self.summary().to_html(float_format=_readable, max_rows=60)
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{above}{table}{below}</div>'

    def __getstate__(self) -> dict[str, Any]:
        kept = (f.name for f in dataclasses.fields(self) if f.metadata.get("pickled", True))
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open a pickle of format 1."""
        vars(self).update(state["fields"])
        self._restored()

    def _restored(self) -> None:
        self.__post_init__()

    def __deepcopy__(self: E, memo: Any) -> E:
        return self


def _vector_layout(labels: Any, size: int) -> Layout:
    if len(labels) != size:
        raise InputError(f"There are {size} estimates, but {len(labels)} labels.")
    return Layout.vector(labels)


def _readable(value: float) -> str:
    return f"{value:.0f}" if 1e5 <= abs(value) < 1e12 else f"{value:.5g}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Bootstrap(Estimates):
    """The original estimates with the replicates' covariance. `.derive` maps each replicate.

    Attributes:
        method: `"refit"` or `"multiplier"`.
        failed: The number of replicates that had no solution, and are left out.
    """

    method: str
    failed: int
    _draws: np.ndarray

    @property
    def replicates(self) -> pd.DataFrame:
        """The replicates that succeeded, one to a row."""
        return pd.DataFrame(self._draws.copy(), columns=self._layout.labels)

    def percentile(self, level: float = 0.95) -> pd.DataFrame:
        """Percentile intervals. Those of `.summary()` are normal ones."""
        check_between("level", level, 0, 1)
        lower, upper = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return self._intervals(0.0).assign(lower=lower, upper=upper)

    def _mapped(
        self,
        values: np.ndarray,
        jacobian: np.ndarray,
        layout: Layout,
        apply: Callable[[np.ndarray], np.ndarray],
    ) -> Estimates:
        mapped = super()._mapped(values, jacobian, layout, apply)
        return from_replicates(mapped, apply(self._draws), self.method, self.failed)


def from_replicates(of: Estimates, draws: np.ndarray, method: str, failed: int = 0) -> Bootstrap:
    """Replace a covariance by that of the finite draws, counting the others as failures."""
    defined = ~np.isnan(of._values)
    succeeded = np.isfinite(draws[:, defined]).all(axis=1)
    reps, lost = len(draws) + failed, int((~succeeded).sum())
    if succeeded.sum() < 2:
        raise ConvergenceError(
            f"{failed + lost} of {reps} bootstrap replicates have no solution. A resample may lack "
            "a rare category or a cluster's own column; use the sandwich or a multiplier bootstrap."
        )
    if lost:
        warn(
            f"{failed + lost} of {reps} bootstrap replicates failed and are left out, so the "
            "spread may be too small. Compare with the sandwich."
        )
    draws = np.where(defined, draws[succeeded], np.nan)
    clustered = " by cluster" if "cluster" in of.variance_type else ""
    cov = np.atleast_2d(np.cov(draws, rowvar=False))
    unknown = np.isnan(np.diag(of._cov))  # resampling cannot find what the clusters hide
    cov[unknown, unknown] = np.nan
    return Bootstrap.of(
        of,
        variance_type=f"{method} bootstrap{clustered}, {reps:,} replicates, {failed + lost} failed",
        df=np.inf,
        _cov=cov,
        _basis=None,
        method=method,
        failed=failed + lost,
        _draws=draws,
    )
