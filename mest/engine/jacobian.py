"""The weighted sum of per-row Jacobians, without ever forming one."""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier

from mest.engine.shapes import BlockColumns, Consts, Jacobian, PerParameter, RowWeights
from mest.engine.sums import (
    WIDE,
    piece_sum,
    product_by_place,
    symmetric_product,
    weighted_sum,
    without_absent,
)
from mest.engine.tracing.cuts import Bottleneck, Lookup
from mest.engine.tracing.graph import Atom
from mest.engine.tracing.psi import TracedPsi

_NARROW = 4  # columns, below which neighbours are joined
_WORKSPACE = 4_000_000  # elements alive at once while differentiating a block


class Square(NamedTuple):
    """The sum over a block's rows of weight * v v', not yet formed."""

    vectors: jax.Array
    weights: RowWeights


def summed_jacobian(
    traced: TracedPsi,
    consts: Consts,
    theta: PerParameter,
    columns: BlockColumns,
    weight: RowWeights,
) -> Jacobian:
    """The sum over a block's rows of weight * d psi / d theta."""
    rest, squares = jacobian_apart(traced, consts, theta, columns, weight)
    formed = [symmetric_product(v * weights[:, None], v) for v, weights in squares]
    return with_squares(traced, consts, theta, rest, formed)


def wide_scores(traced: TracedPsi) -> list[tuple[int, int]]:
    """Each wide piece of the form x * f(x @ beta), with that cut. Its Jacobian is a square."""
    if traced.reverse_only or max(traced.sizes, default=0) <= WIDE:
        return []
    traced = traced.compact
    return [
        (piece, cut)
        for cut in range(len(traced.body_pattern[1]))
        for piece in _reached(traced, cut)
        if traced.lengths[piece] == traced.sizes[piece] > WIDE and traced.is_symmetric(piece, cut)
    ]


def jacobian_apart(
    traced: TracedPsi,
    consts: Consts,
    theta: PerParameter,
    columns: BlockColumns,
    weight: RowWeights,
) -> tuple[Jacobian, list[Square]]:
    """`summed_jacobian` but for the `wide_scores`, and their squares.

    Each path from theta to psi is counted at the first cut that it meets, or else as direct.
    """
    if traced.reverse_only:
        return _in_reverse(traced, consts, theta, columns, weight), []
    block, scores = _Block(traced.compact, consts, theta, columns, weight), wide_scores(traced)
    jacobian = block.direct()
    for pieces, part in block.through_cuts(scores):
        jacobian += _in_place(block.traced, pieces, part)
    return jacobian, [block.square(piece, cut) for piece, cut in scores]


def with_squares(
    traced: TracedPsi, consts: Consts, theta: PerParameter, rest: Jacobian, formed: list[jax.Array]
) -> Jacobian:
    """The whole Jacobian, once the squares of `jacobian_apart` are formed, over any rows."""
    for (piece, cut), square in zip(wide_scores(traced), formed, strict=True):
        part = _from_coefficients(traced.compact, consts, theta, cut, square[..., None])
        rest += _in_place(traced.compact, [piece], part)
    return rest


def _reached(traced: TracedPsi, cut: int) -> list[int]:
    """The pieces that have a derivative in a cut."""
    spans = enumerate(itertools.pairwise(np.cumsum([0, *traced.sizes])))
    return [i for i, (start, stop) in spans if traced.body_pattern[1][cut][start:stop].any()]


def _in_place(traced: TracedPsi, pieces: list[int], part: Jacobian) -> Jacobian:
    """Some pieces' rows of the Jacobian, among zeros for the others."""
    starts = np.cumsum([0, *traced.lengths])
    rows = np.concatenate([np.arange(starts[i], starts[i + 1]) for i in pieces])
    if np.ptp(rows) == len(rows) - 1:
        return jnp.pad(part, [(rows[0], starts[-1] - 1 - rows[-1]), (0, 0)])
    # Each equation's row of the part; those that it does not reach get the row of zeros.
    source = np.full(starts[-1], len(rows))
    source[rows] = np.arange(len(rows))
    return jnp.pad(part, [(0, 1), (0, 0)])[source]


def _from_coefficients(
    traced: TracedPsi, consts: Consts, theta: PerParameter, cut: int, derivatives: jax.Array
) -> Jacobian:
    """From derivatives in a product's coefficients, to derivatives in theta."""
    pull = jax.vjp(lambda at: traced.coefficients(consts, at, cut), theta)[1]
    return jnp.asarray(jax.vmap(pull)(derivatives)[0])


def _in_reverse(
    traced: TracedPsi,
    consts: Consts,
    theta: PerParameter,
    columns: BlockColumns,
    weight: RowWeights,
) -> Jacobian:
    def summed(at: jax.Array) -> jax.Array:
        pieces = jax.vmap(lambda row: traced.pieces(consts, at, row), axis_size=len(weight))(
            columns
        )
        return jnp.concatenate([weighted_sum(weight, piece) for piece in pieces])

    pull = jax.vjp(summed, theta)[1]
    return _in_batches(lambda seed: pull(seed)[0], jnp.eye(sum(traced.sizes)), traced, weight)


class _Derivatives(NamedTuple):
    """Some equations' derivatives in a cut, times the weights: (rows, equations, a, b)."""

    values: jax.Array
    place: jax.Array | None
    length: int


class _Block:
    """A psi at one theta on one block of rows, with the values at its cuts."""

    def __init__(
        self,
        traced: TracedPsi,
        consts: Consts,
        theta: PerParameter,
        columns: BlockColumns,
        weight: RowWeights,
    ) -> None:
        self.traced, self._consts, self._theta, self._weight = traced, consts, theta, weight
        self._atoms = [cut.result for cut in traced.lookups] + [
            cut.result for cut in traced.bottlenecks
        ]
        self._over = functools.partial(jax.vmap, axis_size=len(weight))
        self._features = self._over(lambda row: traced.features(consts, row))(columns)
        self._places = self._over(lambda row: traced.places(consts, theta, row))(columns)
        predictors = [
            x @ traced.coefficients(consts, theta, k) for k, x in enumerate(self._features)
        ]
        at_cuts = self._over(lambda v, row: traced.body(consts, theta, v, row, self._atoms))
        # What each row is given: its predictors, its columns and its values at the other cuts.
        self._given = predictors, columns, at_cuts(predictors, columns) if self._atoms else []

    def direct(self) -> Jacobian:
        """The part that passes through no cut."""
        traced = self.traced
        pattern = traced.body_pattern[0]
        if not pattern.any():
            return jnp.zeros((sum(traced.lengths), len(self._theta)))
        # Parameters that share no equation are differentiated together, and told apart after.
        colours = _colour(pattern)
        seeds = (colours == np.arange(colours.max() + 1)[:, None]).astype(float)
        by_piece = np.split(pattern, np.cumsum(traced.sizes)[:-1])
        is_direct = [part.any() for part in by_piece]

        def body(at: jax.Array) -> list[jax.Array]:
            def one_row(predictors: Any, row: Any, values: Any) -> list[jax.Array]:
                given = list(zip(self._atoms, values, strict=True))
                return traced.body(self._consts, at, predictors, row, given=given)

            return list(self._over(one_row)(*self._given))

        def along(seed: jax.Array) -> jax.Array:
            derivatives = jax.jvp(body, (self._theta,), (seed,))[1]
            each = zip(derivatives, self._places, traced.lengths, is_direct, strict=True)
            return jnp.concatenate(
                [
                    piece_sum(self._weight, derivative, place, length)
                    if direct
                    else jnp.zeros(length)
                    for derivative, place, length, direct in each
                ]
            )

        by_colour = _in_batches(along, seeds, traced, self._weight)
        in_full = [
            np.resize(p, (n, p.shape[1])) for p, n in zip(by_piece, traced.lengths, strict=True)
        ]
        return jnp.where(np.concatenate(in_full), by_colour[colours].T, 0.0)

    def through_cuts(self, apart: list[tuple[int, int]]) -> Iterator[tuple[list[int], Jacobian]]:
        """For each cut, the pieces that it reaches, unless `apart`, and its part of their rows."""
        traced = self.traced
        ways = [
            *(functools.partial(self._through_product, k) for k in range(len(self._features))),
            *(functools.partial(self._through_lookup, lookup) for lookup in traced.lookups),
            *(
                functools.partial(self._through_bottleneck, bottleneck)
                for bottleneck in traced.bottlenecks
            ),
        ]
        for k, through in enumerate(ways):
            if pieces := [i for i in _reached(traced, k) if (i, k) not in apart]:
                yield pieces, through(self._derivatives(k, pieces))

    def square(self, piece: int, cut: int) -> Square:
        """The derivative of x * f(x @ beta) in beta, which is x x' times that of f."""

        def one_row(predictors: Any, row: Any, _: Any) -> jax.Array:
            def number(value: jax.Array) -> jax.Array:
                moved = [*predictors[:cut], value, *predictors[cut + 1 :]]
                at = self._consts, self._theta, moved, row
                return self.traced.body(*at, [self.traced.multiplier(piece)])[0]

            return jnp.asarray(jax.jacfwd(number)(predictors[cut])).reshape(())

        weights = self._weight * self._over(one_row)(*self._given)
        return Square(self._finite_features(cut)[:, 0], without_absent(self._weight, weights))

    def _derivatives(self, cut: int, pieces: list[int]) -> list[_Derivatives]:
        """In forward mode, since a cut is narrow."""
        products = len(self._features)

        def one_row(predictors: Any, row: Any, values: Any) -> Any:
            def vary(value: jax.Array) -> list[jax.Array]:
                moved, given = list(predictors), []
                if cut < products:
                    moved[cut] = value
                else:
                    atom = self._atoms[cut - products]
                    given = [(atom, value.reshape(atom.aval.shape))]
                found = self.traced.body(self._consts, self._theta, moved, row, given=given)
                return [found[i] for i in pieces]

            at = predictors[cut] if cut < products else values[cut - products].reshape(-1, 1)
            return jax.jacfwd(vary)(at)

        weight, found = self._weight, list[_Derivatives]()
        each = zip(self._over(one_row)(*self._given), pieces, strict=True)
        for is_dense, group in itertools.groupby(each, lambda pair: self._places[pair[1]] is None):
            scaled = [
                (without_absent(weight, g * weight[:, None, None, None]), i) for g, i in group
            ]
            if is_dense:
                found += [
                    _Derivatives(g, None, g.shape[1]) for g in joined([g for g, _ in scaled], 1)
                ]
            else:
                found += [
                    _Derivatives(g, self._places[i], self.traced.lengths[i]) for g, i in scaled
                ]
        return found

    def _pulled_back(self, atoms: list[Atom], parts: list[jax.Array]) -> Jacobian:
        """From derivatives in some values that are made from theta, to derivatives in theta."""
        pull = jax.vjp(lambda at: self.traced.of_theta(self._consts, at, atoms), self._theta)[1]
        shaped = [v.reshape(len(v), *a.aval.shape) for a, v in zip(atoms, parts, strict=True)]
        return jnp.asarray(jax.vmap(pull)(shaped)[0])

    def _finite_features(self, k: int) -> jax.Array:
        """A row that `where` masks has a derivative of zero, and its features may be anything."""
        return jnp.where(jnp.isfinite(self._features[k]), self._features[k], 0.0)

    def _through_product(self, k: int, derivatives: list[_Derivatives]) -> Jacobian:
        features = self._finite_features(k)
        grams = jnp.concatenate([_gram(g, features) for g in derivatives])
        return _from_coefficients(self.traced, self._consts, self._theta, k, grams)

    def _through_lookup(self, lookup: Lookup, derivatives: list[_Derivatives]) -> Jacobian:
        size, shape = lookup.table.aval.size, lookup.table.aval.shape

        def positions(predictors: Any, row: Any, _: Any) -> jax.Array:
            """Counting from one, so that zero is left for what an out-of-bounds index fills in."""

            def read(table: jax.Array) -> jax.Array:
                given = [(lookup.table, table)]
                at = self._consts, self._theta, predictors, row
                return self.traced.body(*at, [lookup.result], given)[0]

            numbers = jnp.arange(1.0, size + 1).reshape(shape)
            return jax.jvp(read, (numbers,), (numbers,))[1].astype("int32").ravel()

        at, sums = self._over(positions)(*self._given), []
        for values, place, length in derivatives:
            by_entry = values[..., 0].swapaxes(1, 2)
            if place is None:
                sums.append(jnp.zeros((size + 1, length)).at[at].add(by_entry).T)
            else:
                table = jnp.zeros((length // values.shape[1], size + 1, values.shape[1]))
                table = table.at[place[:, None], at].add(by_entry)
                sums.append(table.swapaxes(1, 2).reshape(length, size + 1))
        return self._pulled_back([lookup.table], [jnp.concatenate(sums)[:, 1:]])

    def _through_bottleneck(
        self, bottleneck: Bottleneck, derivatives: list[_Derivatives]
    ) -> Jacobian:
        def one_row(predictors: Any, row: Any, values: Any) -> list[jax.Array]:
            held = [
                pair
                for pair in zip(self._atoms, values, strict=True)
                if pair[0] is not bottleneck.result
            ]

            def at_bottleneck(entries: list[jax.Array]) -> jax.Array:
                given = [*held, *zip(bottleneck.entries, entries, strict=True)]
                at = self._consts, self._theta, predictors, row
                return self.traced.body(*at, [bottleneck.result], given)[0].ravel()

            return [part.reshape(len(part), -1) for part in jax.jacrev(at_bottleneck)(entries)]

        entries = self.traced.of_theta(self._consts, self._theta, bottleneck.entries)
        # Where a row is masked after the bottleneck, its derivative up to there may be anything.
        matters = functools.reduce(
            operator.or_, [(g.values != 0).any(axis=(1, 3)) for g in derivatives]
        )
        each = [jnp.where(matters[..., None], r, 0.0) for r in self._over(one_row)(*self._given)]
        summed = jnp.block([[_gram(g, r)[..., 0] for r in joined(each, 2)] for g in derivatives])
        ends = np.cumsum([entry.size for entry in entries])
        return self._pulled_back(bottleneck.entries, jnp.split(summed, ends[:-1], axis=1))


def joined(arrays: list[jax.Array], axis: int) -> list[jax.Array]:
    """Join neighbours that are narrow along an axis, so that they make one product and not many."""
    found = []
    for is_narrow, group in itertools.groupby(arrays, lambda a: a.shape[axis] < _NARROW):
        members = list(group)
        if is_narrow and len(members) > 1:
            # With the rows last, each member is copied in one stretch.
            whole = jnp.concatenate([jnp.moveaxis(a, axis, 0) for a in members])
            members = [jnp.moveaxis(optimization_barrier(whole), 0, axis)]
        found += members
    return found


def _gram(derivatives: _Derivatives, features: jax.Array) -> jax.Array:
    """G'X as (equations, c, b), for features (rows, a, c)."""
    rows, equations, a, b = derivatives.values.shape
    left = derivatives.values.transpose(0, 2, 1, 3).reshape(rows * a, equations * b)
    if (place := derivatives.place) is not None:
        piece = left, jnp.repeat(place, a), derivatives.length * b
        product = product_by_place(piece, features.reshape(rows * a, -1))
        return product.reshape(derivatives.length, b, -1).transpose(0, 2, 1)
    # Left alone, XLA fuses the scaling into a transpose that misses the cache when G is wide.
    left = optimization_barrier(optimization_barrier(left).T) if equations * b > WIDE else left.T
    return (left @ features.reshape(rows * a, -1)).reshape(equations, b, -1).transpose(0, 2, 1)


def _in_batches(
    function: Callable[..., Any],
    seeds: jax.Array | np.ndarray,
    traced: TracedPsi,
    weight: RowWeights,
) -> jax.Array:
    at_once = max(1, _WORKSPACE // (len(weight) * sum(traced.sizes)))
    if len(seeds) <= at_once:
        return jax.vmap(function)(seeds)
    return jax.lax.map(function, seeds, batch_size=at_once)


def _colour(pattern: np.ndarray) -> np.ndarray:
    """Number the columns so that no two with one number share a row."""
    colours = np.zeros(pattern.shape[1], int)
    taken = np.zeros(pattern.shape, bool)
    used = 0
    for column in np.flatnonzero(pattern.any(axis=0)):
        rows = pattern[:, column]
        colours[column] = colour = int(np.argmin(taken[rows, : used + 1].any(axis=0)))
        taken[rows, colour] = True
        used = max(used, colour + 1)
    return colours
