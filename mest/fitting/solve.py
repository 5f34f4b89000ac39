"""`solve`: the engine as a pure function."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mest.aliases import Data, Name, PerRow, Psi, Theta
from mest.binding.functions import is_traced
from mest.binding.layout import describe, join
from mest.binding.schema import Schema, Term
from mest.data.columns import numbers
from mest.data.dataset import cannot_stream
from mest.data.sampling import Sampling
from mest.data.table import Table, as_table
from mest.engine import devices
from mest.engine.model import in_float64
from mest.engine.proof import is_refuted
from mest.engine.solve.pure import compiled_solver, summed
from mest.errors import InputError, check_count
from mest.fitting.self_starting import SelfStarting, traced
from mest.fitting.terms import Reader
from mest.process import in_turn
from mest.storage import reduction


class Solution(NamedTuple):
    """What `solve` returns: a pytree of arrays.

    Attributes:
        estimate: The root, shaped like theta. NaN if none was found.
        cov: The hc0 sandwich covariance of the flattened estimate. NaN if no root was found.
        converged: Whether a root was found, inside the model, at which the sandwich holds.
    """

    estimate: Any
    cov: Any
    converged: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return reduction(type(self), self._asdict())

    @property
    def se(self) -> Theta:
        """The standard errors, shaped like the estimate, batch axes included."""
        leaves, structure = jax.tree.flatten(self.estimate)
        errors, start = self.cov.diagonal(0, -2, -1) ** 0.5, 0
        for place, leaf in enumerate(leaves):
            if not callable(leaf):
                size = np.size(leaf) // np.size(self.converged)
                leaves[place] = errors[..., start : start + size].reshape(np.shape(leaf))
                start += size
        return jax.tree.unflatten(structure, leaves)

    def derive(self, f: Callable[[Any], Any]) -> Solution:
        """A function of the estimate, by the delta method. Call it inside any `vmap`."""
        if np.ndim(self.converged):
            raise InputError("derive takes one solution; call it inside the vmapped function.")
        layout, leaves = describe(self.estimate)

        def flat(theta: jax.Array) -> jax.Array:
            return join(describe(f(layout.unflatten(theta)))[1])

        def derived() -> Solution:
            theta = join(leaves)
            jacobian, value = jax.jacfwd(flat)(theta), f(layout.unflatten(theta))
            finite = jnp.isfinite(jacobian).all() & jnp.isfinite(flat(theta)).all()
            return Solution(value, jacobian @ self.cov @ jacobian.T, self.converged & finite)

        return _in_numpy_unless_traced(derived)


def _in_numpy_unless_traced(compute: Callable[[], Solution]) -> Solution:
    """A float64 JAX array would lose digits outside the 64-bit context, so it leaves as NumPy."""
    solution = in_float64(compute)()
    if not is_traced(solution.cov):
        return jax.tree.map(lambda x: np.array(x)[()] if isinstance(x, jax.Array) else x, solution)
    _require_float64()
    return solution


def _require_float64() -> None:
    if not jax.enable_x64.value:
        raise InputError(
            "Under jit, vmap or grad, mest.solve needs JAX in 64 bits, or its inputs have already "
            "lost digits. Wrap the outermost call in `with jax.enable_x64(True):`, or call "
            "jax.config.update('jax_enable_x64', True) at start-up."
        )


@in_turn
def solve(
    psi: Psi,
    data: Data,
    init: Theta = None,
    *,
    weights: PerRow = None,
    freq_weights: PerRow = None,
    max_steps: int = 100,
) -> Solution:
    """Solve `sum psi(theta, row) = 0` as a pure function, for use under `jit`, `vmap` and `grad`.

    It never raises on a numerical failure, so look at `.converged`. Derivatives with respect to
    the data, the weights and anything that psi closes over come from the implicit function
    theorem. The arguments are those of `mest.fit`.

    Examples:
        >>> solution = mest.solve(lambda theta, row: row["y"] - theta, {"y": [1.0, 2.0, 6.0]}, 0.0)
    """
    check_count("max_steps", max_steps)
    if any(map(is_traced, jax.tree.leaves([_arrays_in(data), init, weights, freq_weights]))):
        _require_float64()
    table, schema, column = _columns(data)
    reader = Reader(table, Sampling())
    trace = functools.partial(traced, psi, init)
    init, bound, pilot, bounds, places, objectives = reader.tracing(schema, trace)
    if places:
        raise InputError("mest.solve cannot take per_level or absorb=. Use mest.fit.")
    if objectives:
        raise InputError("mest.solve cannot tell a block's maximum from a saddle. Use mest.fit.")
    bound.check_square()
    layout, leaves = describe(init)
    models = [bound.model] if pilot is None else [pilot.model, bound.model]
    limits = [broken.model for broken, _ in bounds]
    if terms := [key for key in bound.model.columns if isinstance(key, Term)]:
        encoded, plain = reader.load(terms, "raise").chunk.columns, column

        def column(name: Name) -> Any:
            return encoded[name] if name in terms else plain(name)

    if any(is_traced(const) for const in bound.model.consts):
        _require_float64()

    if isinstance(psi, SelfStarting) and weights is None and freq_weights is None:
        given = {name: column(name) for name in bound.model.columns}
        psi._check({k: v for k, v in given.items() if not is_traced(v)}, whole=False)

    def solved() -> Solution:
        read = {name: column(name) for name in bound.model.columns}
        needed = sum(values.nbytes for values in read.values() if not is_traced(values))
        devices.require_room(needed, "mest.solve", "Use mest.fit, which streams the rows. ")
        columns = {k: jnp.asarray(read[k], s.dtype) for k, s in bound.model.columns.items()}
        size = len(next(iter(columns.values())))
        given = [column(w) if isinstance(w, str) else w for w in (weights, freq_weights)]
        masses = [jnp.ones(size) if w is None else jnp.asarray(w, jnp.float64) for w in given]
        if len({len(values) for values in [*columns.values(), *masses]}) > 1:
            raise InputError("The columns and weights do not all have the same number of rows.")
        theta = join(leaves)
        for model in models:
            arguments = model.consts, [columns[name] for name in model.columns], *masses
            is_nested = any(map(is_traced, jax.tree.leaves([theta, arguments, jnp.ones(1)])))
            solver = compiled_solver(model.program, max_steps, is_nested)
            theta, cov, converged = solver(theta, *arguments)
        if bound.is_users:
            converged &= ~is_refuted(bound.model, theta, list(columns.values()))
        for model in limits:
            count = summed(
                model.program,
                model.program.total,
                model.consts,
                theta,
                [columns[name] for name in model.columns],
                masses[0] * masses[1],
            )
            converged &= count[0] == 0
        theta, cov = (part * jnp.where(converged, 1.0, jnp.nan) for part in (theta, cov))
        return Solution(layout.unflatten(theta), cov, converged)

    return _in_numpy_unless_traced(solved)


def _arrays_in(data: Data) -> list[Any]:
    return list(data.values()) if isinstance(data, Mapping) else []


def _columns(data: Data) -> tuple[Table, Schema, Callable[[Any], Any]]:
    abstract_columns = (
        {k: v for k, v in data.items() if is_traced(v)} if isinstance(data, Mapping) else {}
    )
    table = as_table(
        {k: v for k, v in data.items() if k not in abstract_columns} if abstract_columns else data
    )
    if not table.in_memory:
        raise cannot_stream("mest.solve")
    plain, abstract = Schema.of_table(table), Schema.of_arrays(abstract_columns)

    def column(name: Name) -> Any:
        if name in abstract_columns:
            return abstract_columns[name]
        table.require([name])
        return np.array(numbers(name, next(table.batches([name]))[name]))

    both = Schema(
        plain.shapes | abstract.shapes, plain.integers | abstract.integers, plain.unusable
    )
    return table, both, column
