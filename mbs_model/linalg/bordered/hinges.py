"""The basis in which independent differences are the coefficients: steps, hinges and so on."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.linalg.bordered.lapack import singular


class Hinges:
    """The matrix S with ``differences @ S`` the identity, which is zero outside the rows ``rest``.

    It is dense, and is applied through the sparse factors of ``differences[:, rest]``.
    """

    def __init__(self, differences: Sparse, rest: Array) -> None:
        from scipy.sparse.linalg import splu

        self.size, self.rest, square = differences.shape[1], rest, differences[:, rest]
        self.lengths = np.sqrt(square.power(2).sum(axis=1))
        try:
            self.lu = splu(sparse.csc_array(sparse.diags_array(1 / self.lengths) @ square))
        except (RuntimeError, ValueError):
            raise singular() from None

    def times(self, z: Array) -> Array:
        """S @ z, for a vector or a matrix."""
        x = np.zeros((self.size, *z.shape[1:]))
        x[self.rest] = self.lu.solve((z.T / self.lengths).T)
        return x

    def adjoint(self, gradient: Array) -> Array:
        """gradient @ S, for a vector or a matrix."""
        return np.asarray(self.lu.solve(gradient[..., self.rest].T, "T").T / self.lengths)

    def around(self, matrix: Array) -> Array:
        """S.T @ matrix @ S, in two passes."""
        from mbs_model.linalg.bordered.hinges_kernels import congruence

        product = np.empty((len(self.rest),) * 2)
        congruence(np.require(matrix, requirements=["C", "W"]), *self._factors, product)
        return product

    def log_determinant(self) -> float:
        """Of ``differences[:, rest]``."""
        return float(np.log(np.abs(self.lu.U.diagonal()) * self.lengths).sum())

    @cached_property
    def _factors(self) -> tuple[Array, Any, Any, Array, Array]:
        lu, upper, lower = self.lu, self.lu.U.sorted_indices(), self.lu.L.sorted_indices()
        upper, lower = ((m.indptr, m.indices, m.data) for m in (upper, lower))
        return self.rest[np.argsort(lu.perm_c)], upper, lower, lu.perm_r, 1 / self.lengths
