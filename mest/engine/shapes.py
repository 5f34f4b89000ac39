"""The engine's arrays, by shape: `p` parameters, `q` equations, and the `rows` of a block.

An array is `Any` because most of the engine runs on NumPy and on JAX alike. On NumPy, `*batch`
stands for the replicates that are solved together.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:  # the shapes are for readers, so no analysis waits for this import
    from collections.abc import Sequence

    from jaxtyping import Bool, Float, Shaped

Scalar: TypeAlias = 'Float[Any, "*batch"]'
Flag: TypeAlias = 'Bool[Any, "*batch"]'
PerParameter: TypeAlias = 'Float[Any, "*batch p"]'
PerEquation: TypeAlias = 'Float[Any, "*batch q"]'
Jacobian: TypeAlias = 'Float[Any, "*batch q p"]'
Inverse: TypeAlias = 'Float[Any, "*batch p q"]'
Meat: TypeAlias = 'Float[Any, "q q"]'

RowWeights: TypeAlias = 'Float[Any, " rows"]'  # zero in the rows that only pad a block
RowValues: TypeAlias = 'Float[Any, "rows q"]'
BlockColumns: TypeAlias = 'Sequence[Shaped[Any, "rows ..."]]'  # in the order of `Model.columns`
Consts: TypeAlias = 'Sequence[Shaped[Any, "..."]]'  # the arrays that psi closes over

ArrayModule: TypeAlias = Any  # numpy or jax.numpy
