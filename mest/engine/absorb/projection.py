"""Least squares on thousands of dummies and some other columns, with each row's leverage.

The largest factor is eliminated exactly, and what is left of the other columns is made orthonormal.
The hat matrix is then that factor's, plus U U' for U those columns.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy  # which imports its parts on first use

from mest.engine import rank
from mest.errors import InputError

_MOST_COLUMNS = 8000  # beside the largest factor; their products take half a gigabyte
_CELLS_AT_ONCE = 2**22
_MOST_CELLS = 2**26  # in one cluster's part of U
ALONE = 1e-7  # one minus a leverage, below which nothing else can predict the row


class Projection:
    """The weighted projection on a constant, the dummies of some factors, and some columns.

    Args:
        precision: Each column's relative rounding as it was stored.
        origin: What has been subtracted from each column.
    """

    def __init__(
        self,
        factors: Sequence[np.ndarray],
        columns: np.ndarray,
        mass: np.ndarray,
        precision: np.ndarray,
        origin: np.ndarray,
    ) -> None:
        codes = [np.unique(one, return_inverse=True)[1] for one in factors]
        codes = sorted(codes, key=np.max, reverse=True) or [np.zeros(len(mass), int)]
        self._level: np.ndarray = codes[0]
        self._mass, self._level_mass = mass, np.bincount(self._level, mass)
        self._dummies = _dummies(self._level)
        is_dummy = ((columns == 0) | (columns == 1)).all(axis=0)
        self._take_dummies(
            [*map(_dummies, codes[1:]), scipy.sparse.csr_array(columns[:, is_dummy])]
        )
        self._quantities = np.zeros((len(mass), 0))
        self._take_quantities(columns[:, ~is_dummy], precision[~is_dummy], origin[~is_dummy])

    def _take_dummies(self, dummies: list[scipy.sparse.csr_array]) -> None:
        """These hold no rounding and have no origin, so their sparse cross-products will do."""
        rest = scipy.sparse.hstack(dummies, format="csc")
        weighted = scipy.sparse.diags_array(self._mass) @ rest
        totals = self._dummies.T @ weighted
        means = scipy.sparse.diags_array(1 / self._level_mass) @ totals
        before = rest.multiply(weighted).sum(axis=0)
        kept = np.flatnonzero(before - totals.multiply(means).sum(axis=0) > rank.DUMMIES * before)
        if len(kept) > _MOST_COLUMNS:
            raise InputError(
                f"Beside the largest factor, the instruments and controls make {len(kept):,} "
                f"columns, and leverages allow {_MOST_COLUMNS:,}. Use fewer or coarser factors."
            )
        products = rest[:, kept].T @ weighted[:, kept] - totals[:, kept].T @ means[:, kept]
        chosen, self._whitener = _independent(products.toarray(), np.sqrt(before[kept]))
        self._rest, self._means = rest[:, kept[chosen]].tocsr(), means[:, kept[chosen]].tocsr()

    def _take_quantities(
        self, columns: np.ndarray, precision: np.ndarray, origin: np.ndarray
    ) -> None:
        """An orthonormal basis for what the dummies leave of the other columns."""
        if not columns.shape[1]:
            return
        mass, root = self._mass, np.sqrt(self._mass)[:, None]
        centred = columns - np.average(columns, axis=0, weights=mass)
        left = self.residuals(centred)
        lengths = np.sqrt(mass @ (columns + origin) ** 2), np.sqrt(mass @ centred**2)
        redundant = rank.dependences(
            rank.triangular(root * left), rank.rounding_in(*lengths, precision)
        )
        left = np.delete(left, [found.column for found in redundant], axis=1)
        # Ill-conditioned columns magnify what rounding left of the dummies, so take it out again.
        left = self.residuals(np.linalg.qr(root * left)[0] / root)
        self._quantities = left @ np.linalg.inv(np.linalg.cholesky((left.T * mass) @ left)).T

    @property
    def rank(self) -> int:
        """The number of independent columns."""
        return len(self._level_mass) + self._width

    @property
    def _width(self) -> int:
        return len(self._whitener) + self._quantities.shape[1]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """What is left of each column of `values`."""

        def demeaned(v: np.ndarray) -> np.ndarray:
            sums = self._dummies.T @ (self._mass[:, None] * v)
            return np.asarray(v - (sums / self._level_mass[:, None])[self._level])

        left = demeaned(demeaned(values))
        for _ in range(2):  # the second wins back the digits that normal equations lose
            scores = self._whitener.T @ (self._rest.T @ (self._mass[:, None] * left))
            left = left - demeaned(self._rest @ (self._whitener @ scores))
        return np.asarray(
            left - self._quantities @ (self._quantities.T @ (self._mass[:, None] * left))
        )

    def _orthonormal(self, rows: np.ndarray) -> np.ndarray:
        """Some rows of U, each times the root of its mass."""
        levels, places = np.unique(self._level[rows], return_inverse=True)
        left = self._rest[rows] @ self._whitener - (self._means[levels] @ self._whitener)[places]
        return np.hstack([left, self._quantities[rows]]) * np.sqrt(self._mass[rows, None])

    def leverages(self) -> np.ndarray:
        """The hat matrix's diagonal."""
        found, order = self._mass / self._level_mass[self._level], np.argsort(self._level)
        for rows in np.array_split(order, 1 + len(order) * self._width // _CELLS_AT_ONCE):
            found[rows] += (self._orthonormal(rows) ** 2).sum(axis=1)
        return found

    def blocks(self, clusters: Sequence[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The eigenvalues and eigenvectors of each cluster's block of the symmetric hat matrix."""
        sizes, width = np.array(list(map(len, clusters))), self._width
        if sizes.max() * (width + min(sizes.max(), len(self._level_mass))) > _MOST_CELLS:
            raise InputError(
                f"A cluster of {sizes.max():,} rows is too large to leave out with so many "
                "instruments and controls. Cluster by what is assigned together, if that is finer."
            )
        shares = np.sqrt(self._mass / self._level_mass[self._level])
        batch = sizes.cumsum() * width // _CELLS_AT_ONCE
        for numbers in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(batch)) + 1):
            some = numbers.tolist()
            together = self._orthonormal(np.concatenate([clusters[g] for g in some]))
            for g, own in zip(some, np.split(together, sizes[some].cumsum()[:-1]), strict=True):
                rows = clusters[g]
                dummies = self._level[rows, None] == np.unique(self._level[rows])
                root = np.hstack([dummies * shares[rows, None], own])
                if len(rows) <= root.shape[1]:
                    yield np.linalg.eigh(root @ root.T)
                else:
                    directions, singular_values, _ = np.linalg.svd(root, full_matrices=False)
                    yield singular_values**2, directions


def _dummies(codes: np.ndarray) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)))


def _independent(products: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some columns that span all, and the matrix that makes those orthonormal."""
    if not len(products):
        return np.zeros(0, int), products
    factor, order, count, _ = scipy.linalg.lapack.dpstrf(
        products / np.outer(sizes, sizes), tol=rank.DUMMIES
    )
    chosen = order[:count] - 1
    inverse = scipy.linalg.lapack.dtrtri(np.triu(factor[:count, :count]))[0]
    return chosen, np.ascontiguousarray(inverse / sizes[chosen, None])


class LeaveOut:
    """C = (H_X - H_W) inv(I - H_X), from each row's or cluster's own block of two hat matrices.

    W is the controls, and X is W and the instruments. Taking C M_X v from the instruments' fit
    to v removes from it everything that comes from the row's own unit.

    Attributes:
        stuck: How many of the instruments' dimensions lie within one unit, and so stay in the fit.
    """

    def __init__(
        self,
        controls: Projection,
        everything: Projection,
        mass: np.ndarray,
        count: np.ndarray,
        clusters: np.ndarray | None,
    ) -> None:
        self._root, self._blocks, self.stuck = np.sqrt(mass)[:, None], [], 0.0
        self._diagonal, self.control_leverage = np.zeros(len(mass)), np.zeros(len(mass))
        if clusters is None:  # one copy of a repeated row is left out at a time
            narrow, wide = controls.leverages() / count, everything.leverages() / count
            is_alone = wide > 1 - ALONE
            np.divide(wide - narrow, 1 - wide, out=self._diagonal, where=~is_alone)
            self.stuck, self.control_leverage = (wide - narrow)[is_alone].sum(), narrow
            return
        order = np.argsort(clusters, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(clusters))[:-1])
        each = zip(members, controls.blocks(members), everything.blocks(members), strict=True)
        for rows, (narrow, of_narrow), (wide, of_wide) in each:
            is_alone = wide > 1 - ALONE
            self.stuck += (
                is_alone.sum() - (narrow @ (of_narrow.T @ of_wide[:, is_alone]) ** 2).sum()
            )
            gain = np.divide(wide, 1 - wide, out=-np.ones(len(wide)), where=~is_alone)
            self._blocks.append((rows, (narrow, of_narrow), (wide, of_wide), (gain, of_wide)))

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """C, or its transpose, times each column of `values`."""

        def product(block: tuple[np.ndarray, np.ndarray], v: np.ndarray) -> np.ndarray:
            return np.asarray(block[1] @ (block[0][:, None] * (block[1].T @ v)))

        found = self._diagonal[:, None] * values
        for rows, narrow, wide, gain in self._blocks:
            v = values[rows] * self._root[rows]
            v = v if transposed else v + product(gain, v)
            v = product(wide, v) - product(narrow, v)
            found[rows] = (v + product(gain, v) if transposed else v) / self._root[rows]
        return found
