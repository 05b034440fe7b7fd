"""Factors of the large block alone: A = gram + D.T @ W @ D, for its differences D."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.linalg.base import Pair, Weights, pairs_in_rows
from mbs_model.linalg.bordered.gram import dense_gram
from mbs_model.linalg.bordered.lapack import (
    BandCholesky,
    DenseCholesky,
    independent_rows,
    lower_entries,
    narrow_order,
    singular,
)
from mbs_model.linalg.bordered.packed import Packed, pieces_of, ranks_within

NARROW = 24  # a band this narrow is a curve's, whose saddle-point matrix is cheap to factor
STEP = 3e-3  # of the data's weight, in a central difference that then errs by 3e-6 of a trace


class _Pinned(NamedTuple):
    """The null space, and the coefficients that complete it, in a narrow order."""

    null: Packed
    order: Array
    jacobian: float
    squares: tuple[Array, Array, Array]  # the `lower_entries` of the square of each difference
    owners: Array  # the difference that each belongs to


class Corner:
    """What the factors of one large block share. ``pattern`` is that of its Gram matrices."""

    def __init__(self, differences: Sparse, null_basis: Sparse, pattern: Sparse) -> None:
        self.differences, self.pattern, self.null_basis = differences, abs(pattern), null_basis
        self.whole = self.pattern + abs(differences).T @ abs(differences)
        self.width, self.labels = narrow_order(self.whole)[1], pieces_of(self.whole)
        if self.labels.any() and null_basis.shape[1]:  # nor may a free function span two pieces
            ties = [[self.whole, abs(null_basis)], [abs(null_basis).T, None]]
            self.labels = pieces_of(sparse.block_array(ties))[: len(self.labels)]
        self._cross: tuple[Sparse, Packed] | None = None

    def keeps_apart(self, gram: Sparse) -> bool:
        """Whether this Gram matrix too ties no piece to another."""
        rows = np.repeat(self.labels, np.diff(gram.indptr))
        return bool((rows == self.labels[gram.indices]).all())

    def packed(self, cross: Sparse) -> Packed:
        if self._cross is None or self._cross[0] is not cross:
            self._cross = cross, Packed.of(cross, self.labels)
        return self._cross[1]

    @cached_property
    def row_labels(self) -> Array:
        """The piece of each difference."""
        return self.labels[self.differences.indices[self.differences.indptr[:-1]]]

    def factor(self, gram: Sparse, weights: Weights, is_stiff: bool) -> CornerFactor:
        if weights.ndim == 2 and (weights != 0).sum() == np.count_nonzero(weights.diagonal()):
            weights = weights.diagonal()
        if weights.ndim == 1 and not self.width:
            return Diagonal(self, gram, weights)
        is_saddle = weights.ndim == 1 and is_stiff and self.width <= NARROW
        return (_Saddle if is_saddle else _Deflated)(self, gram, weights)

    @cached_property
    def pinned(self) -> _Pinned:
        pins, null = independent_rows(self.null_basis), Packed.of(self.null_basis, self.labels)
        rest = np.delete(np.arange(len(self.labels)), pins)
        order = rest[narrow_order(self.whole[rest][:, rest])[0]]
        jacobian = 2 * float(np.linalg.slogdet(self.null_basis[pins].toarray())[1])
        rows = self.differences[:, order]
        owners, firsts, seconds = pairs_in_rows(rows)
        is_lower = rows.indices[firsts] >= rows.indices[seconds]
        owners, firsts, seconds = owners[is_lower], firsts[is_lower], seconds[is_lower]
        squares = (
            rows.indices[firsts],
            rows.indices[seconds],
            rows.data[firsts] * rows.data[seconds],
        )
        return _Pinned(null, order, jacobian, squares, owners)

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
    def log_determinants(self) -> Array:
        """That of each piece. A constant may have moved from one to another."""

    def eliminated(self, cross: Sparse) -> Array:
        """cross.T @ inverse(A) @ cross."""
        self._cross = self.corner.packed(cross)
        x, z = self.solve(self._cross.values)
        self.solved, self.bent = self._cross.image(x), self._cross.image(z, self.corner.row_labels)
        return self._cross.inner(self.solved)

    def trace(self, data: Sparse, cross: Sparse, inverse: Array) -> float:
        """The block's part of the trace of the hat matrix, given the border's part of the inverse.

        ``data`` is the part of ``gram`` that is not constraints. `eliminated` must have run.
        """
        slopes = self._slopes(lambda step: (self.gram + step * data, self.weights))
        left = self.solved.image(data @ self.solved.values - self._cross.values)
        return float(slopes.sum() + np.einsum("ij,ij", inverse, self.solved.inner(left)))

    def penalty_traces(self, groups: Array, inverse: Array) -> Array:
        """The same for the penalty of each group of differences, numbered from 0."""
        traces = np.bincount(groups, self.weights * self.bent.forms(inverse))
        # One group of each piece moves at a time.
        pairs, which = np.unique(self.corner.row_labels * len(traces) + groups, return_inverse=True)
        pieces, owners = np.divmod(pairs, len(traces))
        ranks = ranks_within(pieces)
        for is_moving in ranks == np.arange(ranks.max() + 1)[:, None]:
            rates = is_moving[which]
            slopes = self._slopes(
                lambda step, r=rates: (self.gram, self.weights * np.exp(step * r))
            )
            traces += np.bincount(owners[is_moving], slopes[pieces[is_moving]], len(traces))
        return traces

    def _slopes(self, moved: Callable[..., tuple[Sparse, Weights]]) -> Array:
        """Of the log determinants, along a path of Gram matrices and weights."""
        high, low = (type(self)(self.corner, *moved(s)).log_determinants() for s in (STEP, -STEP))
        return (high - low) / (2 * STEP)

    def _by_piece(self, labels: Array, pivots: Array) -> Array:
        return np.bincount(labels, np.log(np.abs(pivots)), self.corner.labels.max() + 1)


class Diagonal(CornerFactor):
    def __init__(self, corner: Corner, gram: Sparse, weights: Array) -> None:
        super().__init__(corner, gram, weights)
        self.penalty = weights @ corner.differences.power(2)
        self.pivots = gram.diagonal() + self.penalty
        self.pivots[self.pivots == 0] = 1

    def solve(self, rights: Array) -> Pair:
        x = rights / self.pivots[:, None]
        return x, self.corner.differences @ x

    def log_determinants(self) -> Array:
        return np.log(self.pivots)

    def eliminated(self, cross: Sparse) -> Array:
        return dense_gram(cross, 1 / self.pivots, cross.shape[1])

    def trace(self, data: Sparse, cross: Sparse, inverse: Array) -> float:
        shared = dense_gram(cross, self.penalty / self.pivots / self.pivots, cross.shape[1])
        return float((data.diagonal() / self.pivots).sum() - np.einsum("ij,ij", inverse, shared))


class _Deflated(CornerFactor):
    """Normal equations, in unknowns of which the first span the null space and feel no weight."""

    def __init__(self, corner: Corner, gram: Sparse, weights: Weights) -> None:
        super().__init__(corner, gram, weights)
        null, order, _, (rows, columns, squares), owners = corner.pinned
        if weights.ndim == 1:
            own = rows, columns, squares * weights[owners]
        else:
            own = lower_entries(corner.differences.T @ weights @ corner.differences, order)
        both = map(np.concatenate, zip(own, lower_entries(gram, order), strict=True))
        self.band, seen = BandCholesky(*both, order), null.image(gram @ null.values)  # type: ignore[call-arg]
        self.coupling, free = null.image(self.band.solve(seen.values)), null.inner(seen)
        self.free = DenseCholesky(free - seen.inner(self.coupling), free.diagonal())

    def solve(self, rights: Array) -> Pair:
        null = self.corner.pinned.null
        free = self.free.solve(null.adjoint(rights) - self.coupling.adjoint(rights))
        bent = self.band.solve(rights) - self.coupling.times(free)
        return null.times(free) + bent, self.corner.differences @ bent

    def log_determinants(self) -> Array:
        (null, order, jacobian, *_), labels = self.corner.pinned, self.corner.labels
        of_free, (pieces, places) = np.zeros(null.count, int), np.nonzero(null.table >= 0)
        of_free[null.table[pieces, places]] = pieces
        pivots = np.append(self.band.band[0], self.free.lower.diagonal())
        logs = 2 * self._by_piece(np.append(labels[order], of_free), pivots)
        return logs - jacobian / len(logs)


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

    def log_determinants(self) -> Array:
        corner, order = self.corner, self.corner.saddle[2]
        labels = np.append(corner.labels, corner.row_labels)[order]
        units = np.append(np.full(len(corner.labels), self.density), 1 / self.slack)[order]
        return self._by_piece(labels, self.band[2 * self.width] * units)
