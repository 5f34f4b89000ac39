"""Solving with A_aa, which is sparse, and singular wherever two factors share a constant.

The largest factor is eliminated exactly. What is left is factorised if it is small, and otherwise
solved by conjugate gradients. If those crawl, the factors are poorly connected, which is just when
a sparse factorisation is cheap.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy  # which imports its parts on first use

from mest.engine.absorb.model import Factor
from mest.engine.stages import components, find_stages

Places = slice | np.ndarray

_FACTORISED = 1500  # levels, up to which a dense factorisation takes under a tenth of a second
_DENSE_CELLS = 2**22  # in a table of two factors, up to which dense products are quicker
_SHIFT = 1e-10  # of the diagonal; it makes a singular matrix solvable, and refinement undoes it
_REFINEMENTS = 12  # each gains the digits by which the least true eigenvalue exceeds the shift
_ITERATIONS = 150  # well-connected factors need about 20
_SOLVED = 1e-14  # a residual, as a share of the terms that were summed to make the right side
_SINGULAR = 1e-12  # in one level's block, as for the slope of a covariate that is constant there
_SEPARATE = 0.999  # of an effect, that its level's equations see; it is 1 unless they are singular


class LevelSystem:
    """A_aa for some slots. The effects that are not `active` stay at zero in every solution."""

    def __init__(
        self,
        blocks: Mapping[tuple[int, int], Any],
        factors: Sequence[Factor],
        active: np.ndarray,
        slots: Sequence[int],
    ) -> None:
        starts = np.cumsum([0, *(factor.size for factor in factors)])
        self._spans = [slice(*ends) for ends in itertools.pairwise(starts)]
        self._factors, self._active = factors, active
        self._blocks = {
            (j, k): self._masked(block, j, k)
            for (j, k), block in blocks.items()
            if j in slots and k in slots
        }
        pattern = np.array([[j == k or (j, k) in self._blocks for k in slots] for j in slots], bool)
        self._groups: list[_Group] = []
        if not len(slots):
            return
        for _, members in find_stages(pattern):
            for part in components(pattern[np.ix_(members, members)]):
                self._groups.append(self._group(np.array(slots)[members[part]].tolist()))

    @property
    def is_symmetric(self) -> bool:
        """Whether A_aa equals its transpose, as a product with any one random vector shows."""
        probe = np.random.default_rng(0).random(len(self._active))
        return all(
            (k, j) in self._blocks
            and np.allclose(
                block @ probe[self._spans[k]],
                self._blocks[k, j].T @ probe[self._spans[k]],
                rtol=_SINGULAR,
                atol=0.0,
            )
            for (j, k), block in self._blocks.items()
            if j != k
        )

    @functools.cached_property
    def confounded(self) -> np.ndarray:
        """The effects that cannot be told from others of the same level and model."""
        found = np.zeros_like(self._active)
        for places, blocks in self._vectors():
            seen = np.einsum("ljk,lkj->jl", _invert_each(blocks), blocks)
            found[places] = (seen < _SEPARATE).ravel()
        return found & self._active

    def unseen(self, transposed: bool) -> np.ndarray:
        """A move of each level's effects that its block of A_aa takes to nothing, if it has one."""
        found = np.zeros(len(self._active))
        for places, blocks in self._vectors():
            scaled, units = _without_units(blocks.mT if transposed else blocks)
            _, values, directions = np.linalg.svd(scaled)
            is_null = values <= _SINGULAR * values[:, :1]
            blend = is_null * np.random.default_rng(0).uniform(1, 2, values.shape[1])
            found[places] = (np.einsum("lj,ljk->lk", blend, directions) / units).T.ravel()
        return found * self._active

    def _vectors(self) -> Iterator[tuple[Places, np.ndarray]]:
        """For each factor that has several effects in one model, their places and blocks."""
        for group in self._groups:
            for factor in {self._factors[slot] for slot in group.slots}:
                slots = [slot for slot in group.slots if self._factors[slot] == factor]
                if len(slots) > 1:
                    yield self._places(slots), self._by_level(slots)

    def _masked(self, block: scipy.sparse.sparray, j: int, k: int) -> scipy.sparse.sparray:
        left, right = self._active[self._spans[j]], self._active[self._spans[k]]
        is_filled = np.diff(block.indptr) > 0  # a level whose rows were dropped needs no mask
        if left[is_filled].all() and (right.all() or right[block.indices].all()):
            return block
        return scipy.sparse.diags_array(left * 1.0) @ block @ scipy.sparse.diags_array(right * 1.0)

    def _matrix(self, rows: Sequence[int], columns: Sequence[int]) -> scipy.sparse.sparray:
        def block(j: int, k: int) -> scipy.sparse.sparray:
            shape = self._factors[j].size, self._factors[k].size
            return self._blocks[j, k] if (j, k) in self._blocks else scipy.sparse.csr_array(shape)

        if len(rows) == len(columns) == 1:
            return block(rows[0], columns[0])
        return scipy.sparse.block_array(
            [[block(j, k) for k in columns] for j in rows], format="csr"
        )

    def _places(self, slots: Sequence[int]) -> Places:
        if len(slots) == 1:  # a slice, which saves a copy
            return self._spans[slots[0]]
        return np.r_[(*(self._spans[slot] for slot in slots), np.zeros(0, int))]

    def _by_level(self, slots: Sequence[int]) -> np.ndarray:
        """For some slots of one factor, each level's small block of A_aa."""
        entries = [[self._matrix([j], [k]).diagonal() for k in slots] for j in slots]
        return np.array(entries).transpose(2, 0, 1)

    def _group(self, slots: list[int]) -> _Group:
        largest = max((self._factors[slot] for slot in slots), key=lambda factor: factor.size)
        first = [slot for slot in slots if self._factors[slot] == largest]
        rest = [slot for slot in slots if slot not in first]
        inverse = _invert_each(self._by_level(first)).transpose(1, 2, 0)
        exact = scipy.sparse.block_array(
            [[scipy.sparse.diags_array(one) for one in row] for row in inverse], format="csr"
        )
        schur = None
        if rest:
            parts = self._matrix(first, rest), self._matrix(rest, first), self._matrix(rest, rest)
            schur = _Schur(exact, *parts)
        return _Group(slots, self._places(first), self._places(rest), exact, schur)

    def solve(self, right: np.ndarray, sizes: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A solution for each column. `sizes` (slots, columns) says what counts as rounding."""
        left = right * self._active[:, None]
        solution = np.zeros_like(left)
        for group in self._groups[::-1] if transposed else self._groups:
            group.solve(left, sizes[group.slots].sum(axis=0), transposed, solution)
            for (j, k), block in self._blocks.items():
                to, of = (k, j) if transposed else (j, k)
                if of in group.slots and to not in group.slots:
                    moved = (block.T if transposed else block) @ solution[self._spans[of]]
                    left[self._spans[to]] -= moved
                    sizes = sizes + np.outer(np.arange(len(sizes)) == to, np.abs(moved).sum(axis=0))
        return solution

    def misfit(self, right: np.ndarray, solution: np.ndarray, transposed: bool) -> np.ndarray:
        """Each column's total absolute residual. It is not rounding if there is no solution."""
        left = right * self._active[:, None]
        for (j, k), block in self._blocks.items():
            to, of = (k, j) if transposed else (j, k)
            left[self._spans[to]] -= (block.T if transposed else block) @ solution[self._spans[of]]
        return np.asarray(np.abs(left).sum(axis=0))


def _invert_each(blocks: np.ndarray) -> np.ndarray:
    """A generalised inverse of each small matrix, whatever its units."""
    if blocks.shape[-1] == 1:
        return np.divide(1.0, blocks, out=np.zeros_like(blocks), where=blocks != 0)
    scaled, units = _without_units(blocks)
    return np.asarray(np.linalg.pinv(scaled, _SINGULAR) / units[:, :, None] / units[:, None, :])


def _without_units(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Small matrices scaled to diagonals of one, and what each row and column was divided by."""
    units = np.sqrt(np.abs(np.diagonal(blocks, axis1=1, axis2=2)))
    units = np.where(units > 0, units, 1.0)
    return blocks / units[:, :, None] / units[:, None, :], units


class _Group:
    """Slots whose equations must be solved together."""

    def __init__(
        self, slots: list[int], first: Places, rest: Places, exact: scipy.sparse.sparray, schur: Any
    ) -> None:
        self.slots, self._first, self._rest = slots, first, rest
        self._exact, self._schur = exact, schur

    def solve(
        self, right: np.ndarray, sizes: np.ndarray, transposed: bool, out: np.ndarray
    ) -> None:
        exact = self._exact.T if transposed else self._exact
        out[self._first] = exact @ right[self._first]
        if (schur := self._schur) is not None:
            down = schur.up.T if transposed else schur.down
            units = np.where(sizes > 0, sizes, 1.0)
            reduced = (right[self._rest] - down @ out[self._first]) / units
            out[self._rest] = rest = schur.solve(reduced, transposed) * units
            out[self._first] -= (
                (exact @ (schur.down.T @ rest)) if transposed else schur.through @ rest
            )


class _Schur:
    """corner - down @ exact @ up: what is left once the largest factor has been eliminated."""

    def __init__(
        self,
        exact: scipy.sparse.sparray,
        up: scipy.sparse.sparray,
        down: scipy.sparse.sparray,
        corner: scipy.sparse.sparray,
    ) -> None:
        self.up, self.down, self._exact, self._corner = up, down, exact, corner
        self.through = exact @ up
        self._diagonal = np.where(corner.diagonal() != 0, corner.diagonal(), 1.0)
        self._iterates = corner.shape[0] > _FACTORISED

    def solve(self, right: np.ndarray, transposed: bool) -> np.ndarray:
        if self._iterates and (found := self._iterated(right, transposed)) is not None:
            return found
        self._iterates = False
        matrix, shifted = self._factorised
        solution, left = np.zeros_like(right), right
        for _ in range(_REFINEMENTS):
            solution += shifted(left, transposed)
            before, left = left, right - (matrix.T if transposed else matrix) @ solution
            now, earlier = np.abs(left).sum(axis=0), np.abs(before).sum(axis=0)
            if not ((now > _SOLVED) & (now < 0.9 * earlier)).any():
                break
        return solution

    @functools.cached_property
    def _factorised(self) -> tuple[Any, Callable[[np.ndarray, bool], np.ndarray]]:
        from scipy.linalg import lu_factor, lu_solve
        from scipy.sparse.linalg import splu

        through, size = self.through, len(self._diagonal)
        if size > _FACTORISED:
            matrix = (self._corner - self.down @ through).tocsr()
            shifted = (matrix + scipy.sparse.diags_array(_SHIFT * self._diagonal)).tocsc()
            factors = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
            return matrix, lambda right, flip: factors.solve(right, "T" if flip else "N")
        is_small = size * through.shape[0] <= min(_DENSE_CELLS, 20 * through.nnz)
        product = (
            self.down.toarray() @ through.toarray() if is_small else (self.down @ through).toarray()
        )
        matrix = self._corner.toarray() - product
        dense = lu_factor(matrix + np.diag(_SHIFT * self._diagonal), check_finite=False)
        return matrix, lambda right, flip: lu_solve(dense, right, flip, check_finite=False)

    @functools.cached_property
    def _is_symmetric(self) -> bool:
        pairs = (self.up, self.down), (self._corner, self._corner), (self._exact, self._exact)
        return all(abs(a - b.T).max() <= _SINGULAR * abs(a).max() for a, b in pairs)

    def _iterated(self, right: np.ndarray, transposed: bool) -> np.ndarray | None:
        """All columns as one system, so that each product with a sparse matrix serves them all."""
        from scipy.sparse.linalg import LinearOperator, cg, lgmres

        parts = self._corner, self.down, self._exact, self.up
        if transposed:
            parts = self._corner.T, self.up.T, self._exact.T, self.down.T
        corner, down, exact, up = parts

        def operator(f: Callable[[np.ndarray], np.ndarray]) -> LinearOperator:
            return LinearOperator(
                (right.size,) * 2, lambda flat: f(flat.reshape(right.shape)).ravel(), dtype=float
            )

        found, failed = (cg if self._is_symmetric else lgmres)(
            operator(lambda x: corner @ x - down @ (exact @ (up @ x))),
            right.ravel(),
            rtol=0.0,
            atol=_SOLVED,
            maxiter=_ITERATIONS if self._is_symmetric else _ITERATIONS // 30,  # 30 to a restart
            M=operator(lambda x: x / self._diagonal[:, None]),
        )
        return None if failed else np.asarray(found).reshape(right.shape)
