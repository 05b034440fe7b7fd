"""A multifrontal Cholesky factorisation on a grid, with LAPACK on each front.

SciPy has no sparse Cholesky factorisation, and its LU is several times slower on these matrices.
"""

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.errors import SolverError
from mbs_model.solvers.systems.dissection import Plan

# The diagonal is raised by the first of these shares at which rounding leaves every pivot positive.
LIFTS = 2e-15, 1e-13, 1e-11, 1e-8


class Cholesky:
    """The factor of a positive semidefinite matrix that is already in the plan's order."""

    def __init__(self, plan: Plan, matrix: Sparse) -> None:
        from mbs_model.solvers.systems import cholesky_kernels

        self.plan, self.layout, self.kernels = plan, tuple(plan.layout), cholesky_kernels
        arrays = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
        for lift in LIFTS:
            self.store = np.zeros(plan.layout.offsets[-1])
            cholesky_kernels.add_matrix(self.layout, *arrays, lift, self.store)
            if self._eliminate():
                return
        raise SolverError("A linear system is not positive definite. Use a coarser mesh.")

    def _eliminate(self) -> bool:
        from scipy.linalg import blas, lapack

        borders, add_update = self.plan.layout.borders, self.kernels.add_update
        own, starts, _, offsets = (a if a is borders else a.tolist() for a in self.layout)
        waiting: dict[int, tuple[Array, Array]] = {}
        for front, children in enumerate(self.plan.children):
            border = borders[starts[front] : starts[front + 1]]
            size, width = own[front + 1] - own[front], len(border)
            part, update = self.store[offsets[front] : offsets[front + 1]], np.zeros(width**2)
            for child in children:
                add_update(*waiting.pop(child), own[front], border, part, update)
            waiting[front] = border, update
            triangle = part[: size**2].reshape(size, size).T
            if size and lapack.dpotrf(triangle, lower=1, clean=0, overwrite_a=1)[1]:
                return False
            if size and width:
                panel, square = part[size**2 :].reshape(size, width).T, update.reshape(width, -1).T
                blas.dtrsm(1.0, triangle, panel, side=1, lower=1, trans_a=1, overwrite_b=1)
                blas.dsyrk(-1.0, panel, 1.0, square, lower=1, overwrite_c=1)
        return True

    def solve(self, right: Array) -> Array:
        """Solve in the mesh's order."""
        ordered, x = right[self.plan.order], np.empty(len(right))
        self.kernels.solve(self.layout, self.store, ordered)
        x[self.plan.order] = ordered
        return x

    def log_determinant(self) -> float:
        own, offsets = self.plan.layout.own, self.plan.layout.offsets
        sizes = np.diff(own)
        front = np.repeat(np.arange(len(sizes)), sizes)
        diagonal = offsets[front] + (np.arange(own[-1]) - own[front]) * (sizes[front] + 1)
        return 2 * float(np.log(self.store[diagonal]).sum())
