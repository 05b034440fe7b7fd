"""Factors of the large block alone: A = gram + D.T @ W @ D, for its differences D."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.linalg.base import Pair, Weights
from mbs_model.linalg.bordered.gram import dense_gram
from mbs_model.linalg.bordered.lapack import (
    BandCholesky,
    DenseCholesky,
    independent_rows,
    narrow_order,
    singular,
)

NARROW = 24  # a band this narrow is a curve's, whose saddle-point matrix is cheap to factor
STEP = 3e-3  # of the data's weight, in a central difference that then errs by 3e-6 of a trace


class Corner:
    """What the factors of one large block share. ``pattern`` is that of its Gram matrices."""

    def __init__(self, differences: Sparse, null_basis: Sparse, pattern: Sparse) -> None:
        self.differences, self.pattern, self.null = differences, abs(pattern), null_basis.toarray()
        self.whole = self.pattern + abs(differences).T @ abs(differences)
        self.width = narrow_order(self.whole)[1]

    def factor(self, gram: Sparse, weights: Weights, is_stiff: bool) -> CornerFactor:
        if weights.ndim == 2 and (weights != 0).sum() == np.count_nonzero(weights.diagonal()):
            weights = weights.diagonal()
        if weights.ndim == 1 and not self.width:
            return Diagonal(self, gram, weights)
        is_saddle = weights.ndim == 1 and is_stiff and self.width <= NARROW
        return (_Saddle if is_saddle else _Deflated)(self, gram, weights)

    @cached_property
    def pinned(self) -> tuple[Array, Sparse, Array]:
        """The coefficients that complete the null space, D on them, and their narrow order."""
        rest = np.delete(np.arange(len(self.null)), independent_rows(self.null))
        return rest, self.differences[:, rest], narrow_order(self.whole[rest][:, rest])[0]

    @cached_property
    def saddle(self) -> tuple[Array, Sparse, Array]:
        """The length of each row of D, those rows at length one, and a narrow order."""
        lengths = np.sqrt(self.differences.power(2).sum(axis=1))
        rows = sparse.diags_array(1 / lengths) @ self.differences
        pattern = sparse.block_array([[self.pattern, rows.T], [rows, None]])
        return lengths, rows, narrow_order(pattern)[0]


class CornerFactor(ABC):
    def __init__(self, corner: Corner, gram: Sparse, weights: Weights) -> None:
        self.corner, self.gram, self.weights = corner, gram, weights

    @abstractmethod
    def solve(self, rights: Array) -> Pair:
        """The inverse of A times each column, and the differences of that."""

    @abstractmethod
    def log_determinant(self) -> float: ...

    def eliminated(self, cross: Sparse) -> Array:
        """cross.T @ inverse(A) @ cross."""
        dense = cross.toarray()
        self._solved = self.solve(dense)[0]
        return dense.T @ self._solved

    def trace(self, data: Sparse, cross: Sparse, inverse: Array) -> float:
        """The block's part of the trace of the hat matrix, given the border's part of the inverse.

        ``data`` is the part of ``gram`` that is not constraints. `eliminated` must have run.
        """
        high, low = (
            type(self)(self.corner, self.gram + step * data, self.weights).log_determinant()
            for step in (STEP, -STEP)
        )
        shared = self._solved.T @ (data @ self._solved - cross.toarray())
        return (high - low) / (2 * STEP) + float(np.einsum("ij,ij", inverse, shared))


class Diagonal(CornerFactor):
    def __init__(self, corner: Corner, gram: Sparse, weights: Array) -> None:
        super().__init__(corner, gram, weights)
        self.penalty = weights @ corner.differences.power(2)
        self.pivots = gram.diagonal() + self.penalty
        self.pivots[self.pivots == 0] = 1

    def solve(self, rights: Array) -> Pair:
        x = rights / self.pivots[:, None]
        return x, self.corner.differences @ x

    def log_determinant(self) -> float:
        return float(np.log(self.pivots).sum())

    def eliminated(self, cross: Sparse) -> Array:
        return dense_gram(cross, 1 / self.pivots, cross.shape[1])

    def trace(self, data: Sparse, cross: Sparse, inverse: Array) -> float:
        shared = dense_gram(cross, self.penalty / self.pivots / self.pivots, cross.shape[1])
        return float((data.diagonal() / self.pivots).sum() - np.einsum("ij,ij", inverse, shared))


class _Deflated(CornerFactor):
    """Normal equations, in unknowns of which the first span the null space and feel no weight."""

    def __init__(self, corner: Corner, gram: Sparse, weights: Weights) -> None:
        super().__init__(corner, gram, weights)
        rest, rows, order = corner.pinned
        middle = sparse.diags_array(weights) if weights.ndim == 1 else weights
        matrix = gram[rest][:, rest] + rows.T @ middle @ rows
        self.band, seen = BandCholesky(sparse.csr_array(matrix), order), gram @ corner.null
        self.coupling, own = self.band.solve(seen[rest]), corner.null.T @ seen
        self.free = DenseCholesky(own - seen[rest].T @ self.coupling, own.diagonal())

    def solve(self, rights: Array) -> Pair:
        (rest, rows, _), null = self.corner.pinned, self.corner.null
        free = self.free.solve(null.T @ rights - self.coupling.T @ rights[rest])
        x, bent = null @ free, self.band.solve(rights[rest]) - self.coupling @ free
        x[rest] += bent
        return x, rows @ bent

    def log_determinant(self) -> float:
        pins = np.delete(self.corner.null, self.corner.pinned[0], axis=0)
        jacobian = 2 * float(np.linalg.slogdet(pins)[1])
        return self.band.log_determinant() + self.free.log_determinant() - jacobian


class _Saddle(CornerFactor):
    """The LU factors of [[gram, D.T], [D, -1 / W]], which large weights leave well conditioned."""

    def __init__(self, corner: Corner, gram: Sparse, weights: Array) -> None:
        from scipy.linalg.lapack import dgbtrf

        super().__init__(corner, gram, weights)
        (lengths, rows, order), size = corner.saddle, gram.shape[0]
        self.density = float(np.median(gram.diagonal()[gram.diagonal() > 0]))
        self.slack = 1 / np.maximum(weights * lengths**2 / self.density, 1e-100)
        parts = [[gram / self.density, rows.T], [rows, sparse.diags_array(-self.slack)]]
        entries = sparse.block_array(parts, format="csr")[order][:, order].tocoo()
        self.width = int(np.abs(entries.row - entries.col).max())
        band = np.zeros((3 * self.width + 1, size + len(weights)), order="F")
        band[2 * self.width + entries.row - entries.col, entries.col] = entries.data
        self.band, self.swaps, failed = dgbtrf(band, self.width, self.width, overwrite_ab=1)
        if failed:
            raise singular()

    def solve(self, rights: Array) -> Pair:
        from scipy.linalg.lapack import dgbtrs

        (lengths, _, order), size = self.corner.saddle, len(rights)
        both = np.vstack([rights / self.density, np.zeros((len(lengths), rights.shape[1]))])
        both[order] = dgbtrs(self.band, self.width, self.width, both[order], self.swaps)[0]
        return both[:size], both[size:] * (self.slack * lengths)[:, None]

    def log_determinant(self) -> float:
        pivots = np.log(np.abs(self.band[2 * self.width])).sum() - np.log(self.slack).sum()
        return float(pivots) + self.gram.shape[0] * math.log(self.density)
