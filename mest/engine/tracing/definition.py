"""A psi just as JAX traced it, before mest has rewritten anything."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from mest.engine.tracing.graph import primitive_names, structure_of


@dataclass(frozen=True, eq=False)
class Definition:
    """The user's own operations, apart from the constants that they close over."""

    jaxpr: core.Jaxpr
    columns: Sequence[Any]  # the names of its inputs after theta

    @property
    def key(self) -> Hashable:
        """Equal for two definitions with the same operations on the same columns."""
        return structure_of(self.jaxpr), tuple(self.columns)

    @property
    def reverse_only(self) -> bool:
        """Whether it holds a `custom_vjp`, even one whose value is unused, as under `jax.grad`."""
        return "custom_vjp_call" in primitive_names(self.jaxpr.eqns)

    def __call__(
        self, consts: Sequence[Any], theta: jax.Array, row: Mapping[Any, Any]
    ) -> jax.Array:
        """One row's psi. A column that was not loaded, since psi does not need it, is zero."""
        values = [
            row[name] if name in row else jnp.zeros(var.aval.shape, var.aval.dtype)  # type: ignore[attr-defined]
            for name, var in zip(self.columns, self.jaxpr.invars[1:], strict=True)
        ]
        return core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, list(consts)))(theta, *values)[0]
