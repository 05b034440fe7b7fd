"""Least squares among the functions that the penalty leaves free."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.errors import DataError

DENSE_COLUMNS = 128  # up to here a QR factorisation, which keeps twice the digits, is cheap
QR_RANK = 1e-12  # singular values below this share of the largest count as zero
GRAM_RANK = 1e-11  # and so do pivots of a Gram matrix below this share of their diagonal


class NullFit:
    """Solves (B' H B) a = B' g, for the null basis B and H = design' design.

    A function of length 1 is not seen if the design takes it to a length below ``least``.
    """

    def __init__(self, basis: Sparse, design: Sparse, least: float = 0.0) -> None:
        self.basis, self._transpose, self.dimension = basis, basis.T, basis.shape[1]
        is_dense = self.dimension > DENSE_COLUMNS and 4 * basis.nnz > math.prod(basis.shape)
        seen = design @ basis
        self._solve: Any
        if self.dimension > min(seen.shape[0], seen.nnz):
            raise undetermined(self.dimension)
        if self.dimension <= DENSE_COLUMNS or is_dense:
            upper = np.linalg.qr(seen.toarray(), mode="r") if self.dimension else np.eye(0)
            _, singular, right = np.linalg.svd(upper)
            if self.dimension and singular[-1] <= max(QR_RANK * singular[0], least):
                raise undetermined(self.dimension)
            self._solve = lambda gradient: right.T @ ((right @ gradient) / singular**2)
        else:
            self._solve = self._factor(sparse.csc_array(seen.T @ seen))

    def _factor(self, gram: Sparse) -> Any:
        from scipy.sparse.linalg import splu

        try:
            factors = splu(gram, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        except RuntimeError:
            raise undetermined(self.dimension) from None
        if (factors.U.diagonal()[factors.perm_c] <= GRAM_RANK * gram.diagonal()).any():
            raise undetermined(self.dimension)
        return factors.solve

    def minimise(self, gradient: Array) -> Array:
        """The free x that minimises x' H x + gradient' x."""
        return self.basis @ self._solve(self._transpose @ gradient / -2)


class Undetermined(DataError):
    """The data do not fix the functions that the penalty leaves free."""


def undetermined(dimension: int) -> DataError:
    return Undetermined(
        f"The data leave the fit undetermined: the penalty lets {dimension} functions go free, "
        "and x does not vary enough to tell them apart. Add rows at other x, use a finer mesh "
        "or a higher k, or penalise a lower order too."
    )
