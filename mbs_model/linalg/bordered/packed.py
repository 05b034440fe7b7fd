"""Sparse columns, packed into few dense ones for a matrix that falls into independent pieces.

Columns that lie in different pieces can share a right side (Curtis, Powell and Reid, 1974). So the
work on a curve for each of many levels grows with their number, and not with its square.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse


@dataclass(frozen=True)
class Packed:
    """A matrix of ``count`` columns, whose rows lie in the pieces ``labels``.

    In piece p, column j of ``values`` stands for the column ``table[p, j]``, or for none if that is
    -1. Its later columns stand for the columns ``wide``, which may span the pieces.
    """

    values: Array
    labels: Array
    table: Array
    wide: Array
    count: int

    @classmethod
    def of(cls, matrix: Sparse, labels: Array) -> Packed:
        pieces, count = int(labels.max()) + 1, matrix.shape[1]
        if pieces == 1:
            return cls(matrix.toarray(), labels, np.empty((1, 0), int), np.arange(count), count)
        entries, lowest, highest = matrix.tocoo(), np.full(count, pieces), np.full(count, -1)
        np.minimum.at(lowest, entries.col, of_entries := labels[entries.row].astype(int))
        np.maximum.at(highest, entries.col, of_entries)
        narrow, wide = np.flatnonzero(lowest == highest), np.flatnonzero(lowest < highest)
        places = np.empty(count, int)
        places[narrow] = ranks_within(lowest[narrow])
        table = np.full((pieces, places[narrow].max(initial=-1) + 1), -1)
        table[lowest[narrow], places[narrow]] = narrow
        places[wide] = table.shape[1] + np.arange(len(wide))
        shape = len(labels), table.shape[1] + len(wide)
        values = sparse.coo_array((entries.data, (entries.row, places[entries.col])), shape)
        return cls(values.toarray(), labels, table, wide, count)

    def image(self, values: Array, labels: Array | None = None) -> Packed:
        """The columns under a map that keeps to each piece, given what it makes of ``values``."""
        labels = self.labels if labels is None else labels
        return Packed(values, labels, self.table, self.wide, self.count)

    @cached_property
    def parts(self) -> tuple[Sparse | None, Array]:
        """The matrix with its wide columns zero, unless nothing is left of it; and those."""
        width, rows = self.table.shape[1], len(self.labels)
        if not width:
            return None, self.values
        columns = self.table[self.labels]
        entries = np.where(columns < 0, 0.0, self.values[:, :width])
        arrays = entries.ravel(), columns.clip(0).ravel(), width * np.arange(rows + 1)
        return sparse.csr_array(arrays, (rows, self.count)), self.values[:, width:]

    def to_sparse(self) -> Sparse:
        narrow, wide = self.parts
        matrix = sparse.csr_array(wide) @ sparse.eye_array(self.count, format="csr")[self.wide]
        return matrix if narrow is None else matrix + narrow

    def times(self, matrix: Array) -> Array:
        narrow, wide = self.parts
        product = wide @ matrix[self.wide]
        return product if narrow is None else product + narrow @ matrix

    def adjoint(self, matrix: Array) -> Array:
        """self.T @ matrix."""
        narrow, wide = self.parts
        if len(self.wide) == self.count:
            return np.asarray(wide.T @ matrix)
        product = np.zeros((self.count, matrix.shape[1])) if narrow is None else narrow.T @ matrix
        product[self.wide] += wide.T @ matrix
        return product

    def inner(self, other: Packed) -> Array:
        """self.T @ other."""
        (narrow, wide), (others, other_wide) = self.parts, other.parts
        if len(other.wide) == other.count:
            return self.adjoint(other_wide)
        product = np.zeros((self.count, other.count))
        product[:, other.wide] = self.adjoint(other_wide)
        if others is not None:
            product[self.wide] += (others.T @ wide).T
            if narrow is not None:
                product += (narrow.T @ others).toarray()
        return product

    def forms(self, matrix: Array) -> Array:
        """The diagonal of self @ matrix @ self.T, for a symmetric matrix."""
        width, wide = self.table.shape[1], self.parts[1]
        forms = np.einsum("ij,ij->i", wide @ matrix[np.ix_(self.wide, self.wide)], wide)
        columns = self.table[self.labels]
        entries = np.where(columns < 0, 0.0, self.values[:, :width])
        across = matrix[:, self.wide]
        for own, entry in zip(columns.T, entries.T, strict=True):
            forms += entry * np.einsum("ij,ij->i", matrix[own[:, None], columns], entries)
            forms += 2 * entry * np.einsum("ij,ij->i", across[own], wide)
        return forms


def ranks_within(groups: Array) -> Array:
    """The place of each entry among those of its group."""
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    ranks = np.empty(len(order), int)
    ranks[order] = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks


def pieces_of(pattern: Sparse) -> Array:
    """The piece of each row of a symmetric matrix."""
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(pattern, directed=False)[1])
