"""A Gram matrix whose first columns are dense, and whose last are sparse among themselves."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse

ROWS_AT_A_TIME = 32  # so many stay in the cache


@dataclass(frozen=True)
class Gram:
    """The symmetric matrix [[dense, cross.T], [cross, corner]]. The last two may be None."""

    dense: Array
    cross: Sparse = None
    corner: Sparse = None

    @classmethod
    def of(cls, rows: Sparse, weights: Array, border: int) -> Gram:
        """rows.T @ diag(weights) @ rows, with ``border`` dense columns."""
        size = rows.shape[1]
        if border == size:
            return cls(dense_gram(rows, weights, border))
        if size**2 <= rows.nnz:  # the whole is no larger than the rows, and needs no transpose
            whole = dense_gram(rows, weights, size)
            dense, lower = whole[:border, :border].copy(), sparse.csr_array(whole[border:])
        else:
            dense = dense_gram(rows, weights, border)
            lower = sparse.csr_array(rows[:, border:].T.multiply(weights)) @ rows
        return cls(dense, lower[:, :border], lower[:, border:])

    @classmethod
    def from_sparse(cls, matrix: Sparse, border: int) -> Gram:
        dense = matrix[:border, :border].toarray()
        if border == matrix.shape[0]:
            return cls(dense)
        return cls(dense, matrix[border:, :border], matrix[border:, border:])

    def to_sparse(self) -> Sparse:
        dense = sparse.csr_array(self.dense)
        if self.corner is None:
            return dense
        return sparse.block_array([[dense, self.cross.T], [self.cross, self.corner]], format="csr")

    @property
    def border(self) -> int:
        return len(self.dense)

    def __add__(self, other: Gram) -> Gram:
        if self.corner is None:
            return Gram(self.dense + other.dense)
        return Gram(self.dense + other.dense, self.cross + other.cross, self.corner + other.corner)

    def __mul__(self, factor: float) -> Gram:
        if self.corner is None:
            return Gram(self.dense * factor)
        return Gram(self.dense * factor, self.cross * factor, self.corner * factor)

    def __matmul__(self, x: Array) -> Array:
        if self.corner is None:
            return self.dense @ x
        first, last = x[: self.border], x[self.border :]
        above = self.dense @ first + self.cross.T @ last
        return np.concatenate([above, self.cross @ first + self.corner @ last])

    def part_times(self, block: slice, x: Array) -> Array:
        """``(self @ x)[block]``, for a block of the border or for the corner."""
        first, last = x[: self.border], x[self.border :]
        if block.stop > self.border:
            return self.cross @ first + self.corner @ last
        above = self.dense[block] @ first
        return above if self.corner is None else above + (last @ self.cross)[block]

    def diagonal(self) -> Array:
        first = self.dense.diagonal()
        return first if self.corner is None else np.append(first, self.corner.diagonal())

    def select(self, kept: Array, factor: float = 1.0) -> Gram:
        """A multiple of the rows and columns at these places. Any in the corner come last."""
        first, last = kept[kept < self.border], kept[kept >= self.border] - self.border
        dense = _selected(self.dense, first, factor)
        if not len(last):
            return Gram(dense)
        return Gram(dense, self.cross[last][:, first] * factor, self.corner[last][:, last] * factor)

    def filled(self) -> Gram:
        """The same matrix, with no corner."""
        if self.corner is None:
            return self
        cross = self.cross.toarray()
        return Gram(np.block([[self.dense, cross.T], [cross, self.corner.toarray()]]))

    def changed(self, bases: Sequence[tuple[slice, Array | None]]) -> Gram:
        """The matrix after x = basis @ w in each run of the border; None leaves a run as it is."""

        def left(matrix: Array) -> Array:
            runs = ((matrix[run], own) for run, own in bases if run.stop <= self.border)
            return np.vstack([rows if own is None else own.T @ rows for rows, own in runs])

        dense = left(left(self.dense).T)
        if self.corner is None:
            return Gram(dense)
        return Gram(dense, sparse.csr_array(left(self.cross.T.toarray()).T), self.corner)

    def part(self, block: slice) -> Array | Sparse:
        """A block of the diagonal."""
        return self.dense[block, block] if block.stop <= self.border else self.corner

    def within(self, basis: Sparse) -> Array:
        """basis.T @ self @ basis."""
        if self.corner is None:
            return basis.T @ (basis.T @ self.dense).T
        first, last = basis[: self.border], basis[self.border :]
        mixed = (last.T @ self.cross @ first).toarray()
        own = (last.T @ self.corner @ last).toarray()
        return first.T @ (first.T @ self.dense).T + mixed + mixed.T + own


def dense_gram(rows: Sparse, weights: Array, border: int) -> Array:
    """The weighted Gram matrix of the first ``border`` columns of CSR rows."""
    from mbs_model.linalg.bordered.gram_kernels import fill_gram

    gram, indices = np.zeros((border, border)), (rows.indptr, rows.indices)
    arrays = *(np.asarray(a, np.int32) for a in indices), rows.data, weights
    fill_gram(gram, *(np.require(array, requirements=["C", "W"]) for array in arrays))
    return gram


def _selected(matrix: Array, kept: Array, factor: float) -> Array:
    """``factor * matrix[np.ix_(kept, kept)]``, in half its time if few are left out."""
    selected = np.empty((len(kept), len(kept)))
    for first in range(0, len(kept), ROWS_AT_A_TIME):
        rows = slice(first, first + ROWS_AT_A_TIME)
        matrix[kept[rows]].take(kept, axis=1, out=selected[rows], mode="clip")
        selected[rows] *= factor
    return selected
