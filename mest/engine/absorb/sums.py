"""The pass that gives every part of A: the dense block, and the sums by level."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which imports its parts on first use

from mest.aliases import Row
from mest.engine import devices
from mest.engine.absorb.model import FINITE, OWN, LevelModel
from mest.engine.model import Program, in_float64, trace_model
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import effort, mean_value, run_pass
from mest.engine.shapes import Consts
from mest.engine.sums import without_absent

Pair = tuple[int, int]  # a slot's equation, and a slot's effect

_ROWS_AT_ONCE = 2**20  # whose derivatives between two factors are held before they are summed
_DENSE_CELLS = 2**21  # in a table of two factors, up to which counting beats sorting
_SCALARS = 4  # columns of the sums by level that come before the derivatives
_SOME = 16  # one row in so many is enough for a sum's order of magnitude


@dataclass(frozen=True, eq=False)
class Linearisation:
    """psi and its derivatives, as sums over the total weight. Arrays have a row for each effect."""

    shared: Point  # beta's equations, in beta
    value: np.ndarray
    size: np.ndarray  # of the absolute value
    square: np.ndarray
    mass: np.ndarray
    own_derivative: np.ndarray  # the diagonal of A_aa
    into_shared: np.ndarray  # A_ba, transposed
    from_shared: np.ndarray  # A_ab
    magnitudes: np.ndarray  # (2, slots, beta): roughly, the total absolute terms of those two
    blocks: dict[Pair, Any]  # A_aa, as sparse matrices

    @property
    def is_finite(self) -> bool:
        """Whether psi and its derivatives are defined."""
        parts = (
            self.square,
            self.own_derivative,
            self.magnitudes,
            self.shared.scale,
            self.shared.jacobian,
        )
        return all(np.isfinite(part).all() for part in parts)


class _Totals(NamedTuple):
    """What a pass adds up on the device."""

    dense: jax.Array
    scalars: jax.Array
    into: jax.Array
    out_of: jax.Array
    magnitudes: jax.Array


def on_device(array: np.ndarray) -> jax.Array:
    """A table that every block reads, moved once."""
    return jax.device_put(devices.replicate(np.array(array)))


def _kernel(
    program: Program,
    order: tuple[int, ...],
    crossings: tuple[Pair, ...],
    totals: _Totals,
    consts: Consts,
    theta: jax.Array,
    tables: tuple[jax.Array, jax.Array, jax.Array],
    columns: list[jax.Array],
    codes: list[jax.Array],
    weight: jax.Array,
) -> tuple[_Totals, list[jax.Array]]:
    """Add a block to the totals, and give each row's derivatives between different factors.

    A last number marks the block as done.

    `order` picks psi's columns from (own effects, whether they are finite, *columns).
    """
    traced, (alpha, finite, starts) = program.traced, tables
    p, m, places = len(theta), len(codes), jnp.stack(codes, axis=1) + starts
    count = int(np.searchsorted(np.cumsum(traced.sizes), p)) + 1  # the pieces that are beta's
    given = alpha[places], finite[places], *columns

    # A stack has a slot for each model and factor, and most of its equations involve few of them.
    # Each derivative is therefore taken of only those equations that it concerns.
    numbers = np.arange(p + m)
    involves = traced.pattern_in(order.index(0)) if 0 in order else np.zeros((p + m, m), bool)

    def equations(wanted: np.ndarray, at: jax.Array, *row: jax.Array) -> tuple[jax.Array, ...]:
        pieces = traced.some_pieces(consts, at, [row[k] for k in order], wanted)
        return jnp.concatenate(pieces[:count]), jnp.concatenate(pieces[count:])

    def weighted(f: Callable[..., Any]) -> Any:
        def times_weight(part: jax.Array) -> jax.Array:
            return without_absent(weight, part * weight.reshape(-1, *[1] * (part.ndim - 1)))

        return jax.tree.map(times_weight, jax.vmap(f)(*given))

    def in_own(slot: int, own: jax.Array, *others: jax.Array) -> Any:
        """The equations' derivatives in one effect. One at a time spares XLA a transpose."""
        mode = jax.jacrev if traced.reverse_only else jax.jacfwd
        reached = functools.partial(equations, involves[:, slot], theta)
        return mode(lambda e: reached(jnp.where(np.arange(m) == slot, e, own), *others))(own[slot])

    def in_shared(slot: int, *row: jax.Array) -> jax.Array:
        mode = jax.jacfwd if traced.forward_only else jax.grad
        return mode(lambda at: equations(numbers == p + slot, at, *row)[1][slot])(theta)

    values = weighted(lambda *row: equations(numbers >= p, theta, *row)[1])
    into, derivatives = zip(
        *(weighted(functools.partial(in_own, j)) for j in range(m)), strict=True
    )
    scalars, into_shared, from_shared, sizes = totals.scalars, totals.into, totals.out_of, []
    for j in range(m):
        value, out_of = values[:, j], weighted(functools.partial(in_shared, j))
        square = value**2 / jnp.where(weight > 0, weight, 1.0)
        own = jnp.stack(
            [value, jnp.abs(value), square, weight, *(s[:, j] for s in derivatives)], axis=1
        )
        scalars, into_shared, from_shared = (
            total.at[places[:, j]].add(part, mode="promise_in_bounds")
            for total, part in ((scalars, own), (into_shared, into[j]), (from_shared, out_of))
        )
        sizes.append([_SOME * jnp.abs(part[::_SOME]).sum(axis=0) for part in (into[j], out_of)])
    of_beta = program.leading(count).linearised(consts, theta, [given[k] for k in order], weight)
    magnitudes = totals.magnitudes + jnp.array(sizes).swapaxes(0, 1)
    added = _Totals(totals.dense + of_beta, scalars, into_shared, from_shared, magnitudes)
    return added, [derivatives[k][:, j] for j, k in crossings] + [weight.sum()]


class _Crossings:
    """The entries of A_aa between two factors, which are summed on the host by pair of levels."""

    def __init__(self, levels: LevelModel, pairs: Sequence[Pair]) -> None:
        self._slots, self._pairs = levels.slots, pairs
        self._held: list[tuple[dict[str, np.ndarray], list[jax.Array]]] = []
        self._sums = [scipy.sparse.csr_array(self._shape(pair)) for pair in pairs]

    def _shape(self, pair: Pair) -> tuple[int, int]:
        return self._slots[pair[0]].size, self._slots[pair[1]].size

    def add(self, block: DeviceBlock, values: list[jax.Array]) -> None:
        if self._held:  # stay one block ahead of the device, or a stream would pile up in memory
            jax.block_until_ready(self._held[-1][1])
        codes = {f.key: block.chunk.columns[f.key][block.span] for f in self._slots}
        self._held.append((codes, values))
        if len(self._held) * len(block.mass) >= _ROWS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        held, self._held = self._held, []
        if not (held and self._pairs):
            return
        codes = {key: np.concatenate([one[key] for one, _ in held]) for key in held[0][0]}
        first = self._slots[0].key
        done: dict[Pair, tuple[np.ndarray, Any]] = {}
        for k, pair in enumerate(self._pairs):
            values = np.concatenate([np.asarray(part[k])[: len(one[first])] for one, part in held])
            mirrored = done.get(pair[::-1])
            if mirrored and np.array_equal(values, mirrored[0]):  # as in any one model
                table = mirrored[1].T.tocsr()
            else:
                rows, columns = (codes[self._slots[slot].key] for slot in pair)
                table = cross_table(rows, columns, values, self._shape(pair))
            done[pair] = values, table
            self._sums[k] = self._sums[k] + table if self._sums[k].nnz else table

    def finish(self, rows: Rows) -> dict[Pair, Any]:
        self._flush()
        return {
            p: rows.combine(s) / rows.mass for p, s in zip(self._pairs, self._sums, strict=True)
        }


def cross_table(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: Pair
) -> scipy.sparse.sparray:
    """The sum of the values for each pair of codes, as a sparse matrix."""
    if shape[0] * shape[1] > min(_DENSE_CELLS, 4 * len(rows)):
        return scipy.sparse.coo_array((values, (rows, columns)), shape).tocsr()
    cells = np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1])
    return scipy.sparse.csr_array(cells.reshape(shape))


@in_float64
def linearise_levels(
    levels: LevelModel, rows: Rows, theta: np.ndarray, alpha: np.ndarray, finite: np.ndarray
) -> Linearisation:
    """Read the rows once."""
    found: Linearisation = run_pass(levels, rows, _LevelSums(levels, rows, theta, alpha, finite))[0]
    return found


class _LevelSums:
    """What adds up a `Linearisation`."""

    def __init__(
        self,
        levels: LevelModel,
        rows: Rows,
        theta: np.ndarray,
        alpha: np.ndarray,
        finite: np.ndarray,
    ) -> None:
        program, slots, p, m = levels.program, levels.slots, levels.n_shared, len(levels.slots)
        coupled = [(int(j), int(k)) for j, k in np.argwhere(levels.coupling)]
        pairs = tuple((j, k) for j, k in coupled if slots[j].key != slots[k].key)
        stored, how = list(levels.columns), effort(levels, rows)
        order = tuple([OWN, FINITE, *stored].index(name) for name in levels.model.columns)
        if (key := ("levels", order, pairs, how)) not in program.compiled:
            kernel = functools.partial(_kernel, program, order, pairs)
            program.compiled[key] = program.jit(kernel, how, donate_argnums=0)
        shapes = (p, p + 2), (len(alpha), _SCALARS + m), (len(alpha), p), (len(alpha), p), (2, m, p)
        starts = levels.starts[:-1].astype("i4")
        tables = on_device(alpha), on_device(finite * 1.0), on_device(starts)
        self._levels, self._kernel = levels, program.compiled[key]
        self._fixed = devices.replicate(levels.model.consts), on_device(theta), tables
        self._codes = [stored.index(factor.key) for factor in slots]
        self._totals = _Totals(*(jnp.array(devices.replicate(np.zeros(s))) for s in shapes))
        self._crossings, self._in_one_factor = _Crossings(levels, pairs), set(coupled) - set(pairs)

    def add(self, block: DeviceBlock) -> None:
        codes = [block.columns[place] for place in self._codes]
        self._totals, between = self._kernel(
            self._totals, *self._fixed, block.columns, codes, block.mass
        )
        self._crossings.add(block, between)

    def finish(self, rows: Rows) -> Linearisation:
        levels, m = self._levels, len(self._levels.slots)
        means = (rows.combine(np.asarray(part)) / rows.mass for part in self._totals)
        dense, by_level, into_shared, from_shared, magnitudes = means
        scalars, in_own = np.split(by_level, [_SCALARS], axis=1)
        for sizes, sums in zip(magnitudes, (into_shared, from_shared), strict=True):
            sizes += [np.abs(sums[levels.span(slot)]).sum(axis=0) for slot in range(m)]
        blocks = self._crossings.finish(rows)
        for j, k in self._in_one_factor:
            blocks[j, k] = scipy.sparse.diags_array(in_own[levels.span(j), k], format="csr")
        value, absolute, square, mass = np.array(scalars.T)
        return Linearisation(
            shared=Point.from_means(dense),
            value=value,
            size=absolute,
            square=square,
            mass=mass,
            own_derivative=in_own[np.arange(len(in_own)), levels.spread_out(np.arange(m))],
            into_shared=into_shared,
            from_shared=from_shared,
            magnitudes=magnitudes,
            blocks=blocks,
        )


@in_float64
def size_within(
    levels: LevelModel, rows: Rows, theta: np.ndarray, alpha: np.ndarray, which: np.ndarray
) -> float:
    """The mean absolute value of all the equations, from the rows of some levels alone."""
    effects, chosen = on_device(alpha), on_device(which * 1.0)

    def size(at: jax.Array, row: Row) -> jax.Array:
        places = levels.places(row)
        values = levels(at, effects[places], 1 - chosen[places], row)
        return jnp.where(chosen[places].any(), jnp.abs(values).sum(), 0.0)[None]

    return float(mean_value(trace_model(size, len(theta), levels.columns), rows, theta)[0])
