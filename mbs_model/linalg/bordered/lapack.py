"""Cholesky factors from LAPACK, of matrices that rounding may have left indefinite."""

import numpy as np
from scipy import sparse

from mbs_model._blas import one_thread
from mbs_model._types import Array, Sparse
from mbs_model.errors import SolverError
from mbs_model.linalg.bordered.packed import Packed, pieces_of

# Shares of itself that are added to the diagonal, in turn. Refinement removes their effect.
LIFTS = 1e-15, 1e-13, 1e-11, 1e-8, 1e-5
FEW_COLUMNS = 32  # up to here dense work on a sparse matrix is the quicker


class DenseCholesky:
    """``sizes`` are what the diagonal was before cancellation, if any has shrunk it."""

    def __init__(self, matrix: Array, sizes: Array | None = None) -> None:
        from scipy.linalg.lapack import dpotrf

        one_thread.include_scipy()
        diagonal = matrix.diagonal()
        sizes = diagonal if sizes is None else sizes
        for lift in LIFTS:
            lifted = matrix.copy().T
            np.fill_diagonal(lifted, np.where(sizes > 0, diagonal + lift * sizes, 1.0))
            self.lower, failed = dpotrf(lifted, lower=1, overwrite_a=1)
            if not failed:
                return
        raise singular()

    def solve(self, rights: Array) -> Array:
        from scipy.linalg.lapack import dpotrs

        return dpotrs(self.lower, rights, lower=1)[0] if len(rights) else rights

    def inverse(self) -> Array:
        from scipy.linalg.lapack import dpotri

        half = dpotri(self.lower, lower=1)[0]
        return half + np.tril(half, -1).T

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.lower.diagonal()).sum())


class BandCholesky:
    """Of a sparse matrix, given by its `lower_entries` in ``order``. They may repeat."""

    def __init__(self, rows: Array, columns: Array, entries: Array, order: Array) -> None:
        from scipy.linalg.lapack import dpbtrf

        self.order, size = order, len(order)
        height = int((rows - columns).max(initial=0)) + 1
        places = columns.astype(np.int64) * (height - 1) + rows
        for lift in LIFTS:
            band = np.bincount(places, entries, size * height).reshape(size, height).T
            band[0] = np.where(band[0] > 0, band[0] * (1 + lift), 1.0)
            self.band, failed = dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                return
        raise singular()

    def solve(self, rights: Array) -> Array:
        from scipy.linalg.lapack import dpbtrs

        solved = np.zeros(rights.shape)
        if rights.size:
            solved[self.order] = dpbtrs(self.band, rights[self.order], lower=1)[0]
        return solved

    def half_solve(self, rights: Array) -> Array:
        """The inverse of ``root().T``, times each column."""
        from scipy.linalg.lapack import dtbtrs

        return np.asarray(dtbtrs(self.band, rights[self.order], uplo="L")[0])

    def root(self) -> Sparse:
        """R, with R.T @ R the matrix."""
        lower = sparse.dia_array((self.band, -np.arange(len(self.band))), (len(self.order),) * 2)
        return sparse.csr_array(lower.T)[:, np.argsort(self.order)]


def lower_entries(matrix: Sparse, order: Array) -> tuple[Array, Array, Array]:
    """The rows, columns and entries in the lower triangle of ``matrix[order][:, order]``."""
    places, matrix = np.full(matrix.shape[0], -1), matrix.tocsr()
    places[order] = np.arange(len(order))
    rows, columns = np.repeat(places, np.diff(matrix.indptr)), places[matrix.indices]
    is_kept = (rows >= columns) & (columns >= 0)
    return rows[is_kept], columns[is_kept], matrix.data[is_kept]


def narrow_order(pattern: Sparse) -> tuple[Array, int]:
    """An order of the rows of a symmetric matrix that makes it a narrow band, and the width."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    entries = pattern.tocoo()

    def width(order: Array) -> int:
        places = np.argsort(order)
        return int(np.abs(places[entries.row] - places[entries.col]).max(initial=0))

    orders = np.arange(pattern.shape[0]), reverse_cuthill_mckee(pattern.tocsr(), True)
    return min(((order, width(order)) for order in orders), key=lambda pair: pair[1])


def independent_rows(columns: Array | Sparse) -> Array:
    """As many rows as there are columns, on which those are far from dependent."""
    from scipy.linalg import qr

    count = columns.shape[1]
    if not isinstance(columns, np.ndarray):
        return _by_pieces(columns) if count > FEW_COLUMNS else independent_rows(columns.toarray())
    if count < 2:
        return np.abs(columns).argmax(axis=0)
    return np.asarray(qr(columns.T, mode="r", pivoting=True, check_finite=False)[1][:count])


def _by_pieces(columns: Sparse) -> Array:
    """`independent_rows`, for each set of columns that shares no row with the others."""
    size, sizes = columns.shape[0], abs(columns)
    labels = pieces_of(sparse.block_array([[None, sizes], [sizes.T, None]]))[:size]
    packed, order = Packed.of(columns, labels), np.argsort(labels, kind="stable")
    if len(packed.wide):
        return independent_rows(columns.toarray())
    pieces = zip(np.split(order, np.bincount(labels).cumsum()[:-1]), packed.table >= 0, strict=True)
    return np.concatenate(
        [rows[independent_rows(packed.values[rows][:, own])] for rows, own in pieces if own.any()]
    )


def singular() -> SolverError:
    return SolverError("A linear system is singular. Raise lam, or use fewer knots.")
