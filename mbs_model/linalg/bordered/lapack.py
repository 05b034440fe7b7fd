"""Cholesky factors from LAPACK, of matrices that rounding may have left indefinite."""

import numpy as np
from scipy import sparse

from mbs_model._blas import one_thread
from mbs_model._types import Array, Sparse
from mbs_model.errors import SolverError

# Shares of itself that are added to the diagonal, in turn. Refinement removes their effect.
LIFTS = 1e-15, 1e-13, 1e-11, 1e-8, 1e-5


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
    """Of a sparse matrix with its rows and columns taken in ``order``."""

    def __init__(self, matrix: Sparse, order: Array) -> None:
        from scipy.linalg.lapack import dpbtrf

        self.order, entries = order, sparse.tril(matrix[order][:, order], format="coo")
        below = entries.row - entries.col
        for lift in LIFTS:
            band = np.zeros((below.max(initial=0) + 1, len(order)), order="F")
            band[below, entries.col] = entries.data
            band[0] = np.where(band[0] > 0, band[0] * (1 + lift), 1.0)
            self.band, failed = dpbtrf(band, lower=1, overwrite_ab=1)
            if not failed:
                return
        raise singular()

    def solve(self, rights: Array) -> Array:
        from scipy.linalg.lapack import dpbtrs

        solved = np.empty(rights.shape)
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

    def log_determinant(self) -> float:
        return 2 * float(np.log(self.band[0]).sum())


def narrow_order(pattern: Sparse) -> tuple[Array, int]:
    """An order of the rows of a symmetric matrix that makes it a narrow band, and the width."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    entries = pattern.tocoo()

    def width(order: Array) -> int:
        places = np.argsort(order)
        return int(np.abs(places[entries.row] - places[entries.col]).max(initial=0))

    orders = np.arange(pattern.shape[0]), reverse_cuthill_mckee(pattern.tocsr(), True)
    return min(((order, width(order)) for order in orders), key=lambda pair: pair[1])


def independent_rows(columns: Array) -> Array:
    """As many rows as there are columns, on which those are far from dependent."""
    from scipy.linalg import qr

    count = columns.shape[1]
    if count < 2:
        return np.abs(columns).argmax(axis=0)
    return np.asarray(qr(columns.T, mode="r", pivoting=True, check_finite=False)[1][:count])


def singular() -> SolverError:
    return SolverError("A linear system is singular. Raise lam, or use fewer knots.")
