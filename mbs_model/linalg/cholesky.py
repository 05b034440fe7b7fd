"""A multifrontal Cholesky factorisation on a grid, with LAPACK on the larger fronts.

SciPy has no sparse Cholesky factorisation, and its LU is several times slower on these matrices.
"""

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.errors import SolverError
from mbs_model.linalg.base import Weights
from mbs_model.linalg.dissection import Plan

# The diagonal is raised by the first of these shares at which rounding leaves every pivot positive.
LIFTS = 2e-15, 1e-13, 1e-11, 1e-8


class Cholesky:
    """The factor of gram + D' diag(weights) D, for any weights, with all in the mesh's order."""

    def __init__(self, plan: Plan, gram: Sparse, differences: Sparse) -> None:
        from mbs_model.linalg import cholesky_kernels

        self.plan, self.layout, self.kernels = plan, tuple(plan.layout), cholesky_kernels
        differences = differences[:, plan.order]
        self.differences, self.product = differences, (_rows(differences.T), _rows(differences))
        identity = sparse.eye_array(len(plan.order))
        self.gram = (
            _rows(identity),
            np.ones(len(plan.order)),
            _rows(gram[plan.order][:, plan.order]),
        )

    def factor(self, weights: Weights) -> Array:
        """The entries of the factor, for the methods below."""
        store, diagonal = np.empty(self.plan.layout.offsets[-1]), self.plan.diagonal
        left, right = self.product
        if weights.ndim > 1:
            right, weights = _rows(weights @ self.differences), np.ones(weights.shape[0])
        for lift in LIFTS:
            store[:] = 0
            self.kernels.add_product(self.layout, *self.gram, store)
            self.kernels.add_product(self.layout, left, weights, right, store)
            store[diagonal] = np.where(store[diagonal], store[diagonal] * (1 + lift), 1.0)
            if self._eliminate(store):
                return store
        raise SolverError("A linear system is not positive definite. Use a coarser mesh.")

    def _eliminate(self, store: Array) -> bool:
        from scipy.linalg import blas, lapack

        own, starts, _, offsets, _, slots = self.layout
        updates, front = np.empty(self.plan.update_entries), -1
        while (
            0
            <= (front := self.kernels.eliminate(self.layout, store, updates, front + 1))
            < len(slots)
        ):
            size, width = int(own[front + 1] - own[front]), int(starts[front + 1] - starts[front])
            part = store[offsets[front] : offsets[front + 1]]
            triangle = part[: size**2].reshape(size, size).T
            if lapack.dpotrf(triangle, lower=1, clean=0, overwrite_a=1)[1]:
                return False
            if width:
                panel = part[size**2 :].reshape(size, width).T
                update = updates[slots[front] :][: width**2].reshape(width, width).T
                blas.dtrsm(1.0, triangle, panel, side=1, lower=1, trans_a=1, overwrite_b=1)
                blas.dsyrk(-1.0, panel, 1.0, update, lower=1, overwrite_c=1)
        return front >= 0

    def solve(self, store: Array, right: Array) -> Array:
        ordered, x = right[self.plan.order], np.empty(len(right))
        self.kernels.solve(self.layout, store, ordered)
        x[self.plan.order] = ordered
        return x

    def log_determinant(self, store: Array) -> float:
        return 2 * float(np.log(store[self.plan.diagonal]).sum())


def _rows(matrix: Sparse) -> tuple[Array, Array, Array]:
    matrix = sparse.csr_array(matrix)
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
