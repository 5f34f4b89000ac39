"""The pass that gives every part of A: the dense block, and the sums by level."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # which imports its parts on first use

from mest.aliases import Row
from mest.engine import devices
from mest.engine.absorb.model import LevelModel, on_device
from mest.engine.model import Program, in_float64, trace_model
from mest.engine.passes.blocks import DeviceBlock
from mest.engine.passes.point import Point
from mest.engine.passes.rows import Rows
from mest.engine.passes.run import Totals, effort, mean_value, run_pass, totalling
from mest.engine.sums import (
    Piece,
    add_at,
    in_full,
    joined_pieces,
    piece_sum,
    table_widths,
    without_absent,
)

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


@dataclass(frozen=True, eq=False)
class _Plan:
    """Which derivatives a pass takes. Most of a stack's equations involve few of its effects.

    Attributes:
        order: Picks psi's columns from (own effects, whether they are finite, *stored columns).
        codes: The place of each slot's codes among the stored columns.
        count: The number of psi's compact pieces that are beta's equations.
        reached: For each slot, those pieces that involve its effect.
        read: For each slot, the stretch of beta that its equation involves.
        within: For each slot, the slots of the same factor whose effects its equation involves.
        tabled: The pairs of slots of two factors that are summed in a table on the device.
        by_row: Those with too many pairs of levels for that.
    """

    program: Program
    order: tuple[int, ...]
    codes: tuple[int, ...]
    count: int
    reached: list[list[int]]
    read: list[slice]
    within: list[list[int]]
    tabled: tuple[Pair, ...]
    by_row: tuple[Pair, ...]

    @classmethod
    def of(cls, levels: LevelModel, n_rows: float) -> _Plan:
        traced, slots, p = levels.program.traced, levels.slots, levels.n_shared
        order, ends = levels.order, np.cumsum(traced.compact.lengths)
        count, pattern = int(np.searchsorted(ends, p)) + 1, levels.local.program.traced.pattern
        by_piece = [
            np.max(part, axis=0, initial=False)
            for part in np.split(pattern[:p, p:], ends[: count - 1])
        ]
        involved = [np.flatnonzero(row) for row in pattern[p:, :p]]
        coupled = [(int(j), int(k)) for j, k in np.argwhere(levels.coupling)]
        pairs = [(j, k) for j, k in coupled if slots[j] != slots[k]]
        tabled = tuple(
            (j, k) for j, k in pairs if _suits_table(slots[j].size * slots[k].size, n_rows)
        )
        numbers = range(len(slots))
        return cls(
            program=levels.program,
            order=order,
            codes=tuple(levels.codes_in(range(len(levels.columns)))),
            count=count,
            reached=[[i for i in range(count) if by_piece[i][j]] for j in numbers],
            read=[slice(own[0], own[-1] + 1) if len(own) else slice(0, 0) for own in involved],
            within=[[k for i, k in coupled if i == j and slots[k] == slots[j]] for j in numbers],
            tabled=tabled,
            by_row=tuple(pair for pair in pairs if pair not in tabled),
        )

    def equations_reached(self, slot: int) -> np.ndarray:
        """The numbers of the equations in those pieces."""
        starts = np.cumsum([0, *self.program.traced.compact.lengths])
        return np.r_[(*(slice(starts[i], starts[i + 1]) for i in self.reached[slot]), slice(0, 0))]

    def widths(self, slot: int) -> list[tuple[int, int]]:
        """The shapes of one level's sums: of its own equation, of A_ab, and then of A_ba."""
        traced, pieces, read = self.program.traced.compact, self.reached[slot], self.read[slot]
        into = table_widths([traced.sizes[i] for i in pieces], [traced.lengths[i] for i in pieces])
        return [(1, _SCALARS + len(self.within[slot])), (1, read.stop - read.start), *into]


def _suits_table(cells: int, n_rows: float) -> bool:
    return cells <= min(_DENSE_CELLS, 4 * n_rows)


def _add_block(plan: _Plan, totals: list[Any], fixed: Any, block: Any) -> Any:
    """Add to the totals, and give each row's derivatives for the pairs that are `by_row`."""
    (by_slot, tables, dense, magnitudes), (consts, theta, alpha, finite, starts) = totals, fixed
    (columns, weight), traced = block, plan.program.traced.compact
    codes = [columns[place] for place in plan.codes]
    m, places = len(codes), jnp.stack(codes, axis=1) + starts
    given = alpha[places], finite[places], *columns
    read = [given[k] for k in plan.order]
    piece_places = jax.vmap(lambda row: traced.places(consts, theta, row), axis_size=len(weight))(
        read
    )

    def of_levels(wanted: Sequence[int], at: jax.Array, *row: jax.Array) -> jax.Array:
        """Some pieces of the levels' equations, with any zeros written out."""
        own = [row[k] for k in plan.order]
        pieces, where = (
            traced.some_pieces(consts, at, own, wanted),
            traced.places(consts, theta, own),
        )
        return jnp.concatenate(
            [
                v
                if (place := where[i]) is None
                else in_full(v[None], place[None], traced.lengths[i])[0]
                for v, i in zip(pieces, wanted, strict=True)
            ]
        )

    def equations(wanted: Sequence[int], at: jax.Array, *row: jax.Array) -> Any:
        """Some of beta's pieces, and the levels' equations."""
        pieces = traced.some_pieces(consts, at, [row[k] for k in plan.order], wanted)
        return pieces, of_levels(range(plan.count, len(traced.sizes)), at, *row)

    def weighted(f: Callable[..., Any]) -> Any:
        def times_weight(part: jax.Array) -> jax.Array:
            return without_absent(weight, part * weight.reshape(-1, *[1] * (part.ndim - 1)))

        return jax.tree.map(times_weight, jax.vmap(f)(*given))

    def in_own(slot: int, own: jax.Array, *others: jax.Array) -> Any:
        """The equations' derivatives in one effect. One at a time spares XLA a transpose."""
        mode = jax.jacrev if traced.reverse_only else jax.jacfwd
        reached = functools.partial(equations, plan.reached[slot], theta)
        return mode(lambda e: reached(jnp.where(np.arange(m) == slot, e, own), *others))(own[slot])

    def in_shared(slot: int, *row: jax.Array) -> jax.Array:
        piece, entry = traced.locate(len(theta) + slot)

        def equation(at: jax.Array) -> jax.Array:
            return of_levels([piece], at, *row)[entry]

        return (jax.jacfwd if traced.forward_only else jax.grad)(equation)(theta)[plan.read[slot]]

    values = weighted(lambda *row: equations([], theta, *row)[1])
    into, derivatives = zip(
        *(weighted(functools.partial(in_own, j)) for j in range(m)), strict=True
    )
    terms, sizes = list[tuple[jax.Array, Piece]](), []
    for j in range(m):
        value, out_of = values[:, j], weighted(functools.partial(in_shared, j))
        square = value**2 / jnp.where(weight > 0, weight, 1.0)
        own = [
            value,
            jnp.abs(value),
            square,
            weight,
            *(derivatives[k][:, j] for k in plan.within[j]),
        ]
        reached = zip(into[j], plan.reached[j], strict=True)
        pieces = joined_pieces([(v, piece_places[i], traced.lengths[i]) for v, i in reached])
        every = [(jnp.stack(own, axis=1), None, len(own)), (out_of, None, out_of.shape[1]), *pieces]
        terms += [(codes[j], piece) for piece in every]
        sizes.append(list(map(_rough_size, every[1:])))
    for (j, k), table in zip(plan.tabled, tables, strict=True):
        first, second = _in_order(plan.codes, j, k)
        terms.append((codes[first], (derivatives[k][:, j, None], codes[second], table.shape[1])))
    before, tree = jax.tree.flatten([by_slot, tables])
    by_slot, tables = jax.tree.unflatten(tree, add_at(before, *zip(*terms, strict=True)))
    leading = int(np.searchsorted(np.cumsum(plan.program.traced.sizes), len(theta))) + 1
    dense += plan.program.leading(leading).linearised(consts, theta, read, weight)
    magnitudes += jnp.concatenate([size for own in sizes for size in own])
    return [by_slot, tables, dense, magnitudes], [derivatives[k][:, j] for j, k in plan.by_row]


def _in_order(codes: Sequence[int], j: int, k: int) -> Pair:
    """Two slots as their table has them. All tables of two factors are the same way round."""
    return (j, k) if codes[j] < codes[k] else (k, j)


def _rough_size(piece: Piece) -> jax.Array:
    """About the total absolute value of each of its entries, from some of the rows."""
    values, place, length = piece
    some = jnp.abs(values[::_SOME])
    return piece_sum(
        jnp.full(len(some), 1.0 * _SOME), some, None if place is None else place[::_SOME], length
    )


class _Crossings:
    """The entries of A_aa between two factors, which are summed on the host by pair of levels."""

    def __init__(self, levels: LevelModel, pairs: Sequence[Pair]) -> None:
        self._slots, self._pairs = levels.slots, pairs
        self._held: list[tuple[dict[str, np.ndarray], list[Callable[[], np.ndarray]]]] = []
        self._sums = [scipy.sparse.csr_array(self._shape(pair)) for pair in pairs]

    def _shape(self, pair: Pair) -> tuple[int, int]:
        return self._slots[pair[0]].size, self._slots[pair[1]].size

    def add(self, block: DeviceBlock, values: list[jax.Array]) -> None:
        codes = {f.key: block.chunk.columns[f.key][block.span] for f in self._slots}
        self._held.append((codes, [functools.partial(block.unpadded, one) for one in values]))
        if len(self._held) * len(block.mass) >= _ROWS_AT_ONCE:
            self._flush()

    def _flush(self) -> None:
        held, self._held = self._held, []
        if not (held and self._pairs):
            return
        codes = {key: np.concatenate([one[key] for one, _ in held]) for key in held[0][0]}
        done: dict[Pair, tuple[np.ndarray, Any]] = {}
        for k, pair in enumerate(self._pairs):
            values = np.concatenate([fetch[k]() for _, fetch in held])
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
    if not _suits_table(shape[0] * shape[1], len(rows)):
        return scipy.sparse.coo_array((values, (rows, columns)), shape).tocsr()
    cells = np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1])
    return _as_sparse(cells.reshape(shape))


def _as_sparse(table: np.ndarray) -> scipy.sparse.sparray:
    """SciPy's own conversion goes by way of coordinates, and takes up to twice as long."""
    flat = table.ravel()
    places = np.flatnonzero(flat)
    ends = np.searchsorted(places, np.arange(len(table) + 1) * table.shape[1])
    columns = places - np.repeat(np.arange(len(table)) * table.shape[1], np.diff(ends))
    return scipy.sparse.csr_array((flat[places], columns, ends), table.shape)


@in_float64
def linearise_levels(
    levels: LevelModel, rows: Rows, theta: np.ndarray, alpha: np.ndarray, finite: np.ndarray
) -> Linearisation:
    """Read the rows once."""
    found: Linearisation = run_pass(levels, rows, _LevelSums(levels, rows, theta, alpha, finite))[0]
    return found


class _LevelSums(Totals):
    """What adds up a `Linearisation`."""

    def __init__(
        self,
        levels: LevelModel,
        rows: Rows,
        theta: np.ndarray,
        alpha: np.ndarray,
        finite: np.ndarray,
    ) -> None:
        plan, slots, p = _Plan.of(levels, rows.length), levels.slots, levels.n_shared
        by_slot = [[(f.size, *w) for w in plan.widths(j)] for j, f in enumerate(slots)]
        ordered = [_in_order(plan.codes, *pair) for pair in plan.tabled]
        tables = [(slots[j].size, slots[k].size, 1) for j, k in ordered]
        n_sizes = sum(a * b for own in by_slot for _, a, b in own[1:])
        shapes = [by_slot, tables, (p, p + 2), (n_sizes,)]
        key = "levels", plan.order, plan.codes, plan.tabled, plan.by_row
        kernel = functools.partial(_add_block, plan)
        fixed = *levels.model.given(theta), *levels.tables(alpha, finite * 1.0)
        self._levels, self._plan = levels, plan
        self._crossings = _Crossings(levels, plan.by_row)
        super().__init__(
            totalling(levels.program, key, kernel, effort(levels, rows)),
            shapes,
            fixed,
            lambda block: (block.columns, block.mass),
            self._crossings.add if plan.by_row else None,
        )

    def finish(self, rows: Rows) -> Linearisation:
        levels, plan, p = self._levels, self._plan, self._levels.n_shared
        (*large, dense), small = self._large, self._small
        leaves, tree = jax.tree.flatten(large)
        fetched = [*jax.tree.unflatten(tree, devices.fetch_tables(leaves)), dense, small]
        by_slot, tables, dense, sizes = jax.tree.map(
            lambda total: rows.combine(total) / rows.mass, jax.device_get(fetched)
        )
        blocks = self._crossings.finish(rows)
        for (j, k), table in zip(plan.tabled, tables, strict=True):
            is_turned = _in_order(plan.codes, j, k) != (j, k)
            blocks[j, k] = _as_sparse(table[..., 0].T if is_turned else table[..., 0])
        into_shared, from_shared = np.zeros((2, levels.starts[-1], p))
        magnitudes, scalars = np.zeros((2, len(by_slot), p)), []
        for j, own in enumerate(by_slot):
            of_level, out_of, *into = (part.reshape(len(part), -1) for part in own)
            for k, derivative in zip(plan.within[j], of_level.T[_SCALARS:], strict=True):
                blocks[j, k] = scipy.sparse.diags_array(derivative, format="csr")
            diagonal = blocks[j, j].diagonal() if j in plan.within[j] else np.zeros(len(of_level))
            scalars.append(np.column_stack([of_level[:, :_SCALARS], diagonal]))
            reached, span = plan.equations_reached(j), levels.span(j)
            from_shared[span, plan.read[j]] = out_of
            into_shared[span, reached] = np.hstack([out_of[:, :0], *into])
            magnitudes[1, j, plan.read[j]], magnitudes[0, j, reached], sizes = np.split(
                sizes, np.cumsum([out_of.shape[1], len(reached)])
            )
            magnitudes[:, j] += [np.abs(a[span]).sum(axis=0) for a in (into_shared, from_shared)]
        value, absolute, square, mass, own_derivative = np.array(np.vstack(scalars).T)
        return Linearisation(
            shared=Point.from_means(dense),
            value=value,
            size=absolute,
            square=square,
            mass=mass,
            own_derivative=own_derivative,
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
