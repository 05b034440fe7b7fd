"""A multifrontal Cholesky factorisation on a grid, with LAPACK on the larger fronts.

SciPy has no sparse Cholesky factorisation, and its LU is several times slower on these matrices.
"""

import numpy as np
from scipy import sparse

from mbs_model._blas import one_thread
from mbs_model._types import Array, Sparse
from mbs_model.errors import SolverError
from mbs_model.linalg.base import Weights
from mbs_model.linalg.dissection import Plan

# The diagonal is raised by the first of these shares at which rounding leaves every pivot positive.
LIFTS = 2e-15, 1e-13, 1e-11, 1e-8


class Cholesky:
    """The factor of gram + D' diag(weights) D, for any weights, with all in the mesh's order.

    If only some ``nodes`` of the grid are unknowns, each of the others gets a pivot of 1.
    """

    def __init__(
        self, plan: Plan, gram: Sparse, differences: Sparse, nodes: Array | None = None
    ) -> None:
        from mbs_model.linalg import cholesky_kernels

        one_thread.include_scipy()
        self.plan, self.layout, self.kernels = plan, tuple(plan.layout), cholesky_kernels
        self.places = plan.ranks if nodes is None else plan.ranks[nodes]  # in order of elimination
        self.differences = differences = self._eliminating(differences)
        self.product = _rows(differences.T), _rows(differences)
        identity, gram = sparse.eye_array(len(plan.ranks)), self._eliminating(gram)
        self.gram = _rows(identity), np.ones(len(plan.ranks)), _rows(self._eliminating(gram.T))

    def _eliminating(self, matrix: Sparse) -> Sparse:
        """The matrix with its columns in the order of elimination."""
        matrix = sparse.csr_array(matrix)
        parts = matrix.data.copy(), self.places[matrix.indices], matrix.indptr
        return sparse.csr_array(parts, (matrix.shape[0], len(self.plan.ranks)))

    def _ordered(self, rights: Array) -> Array:
        ordered = np.zeros((len(self.plan.ranks), *rights.shape[1:]))
        ordered[self.places] = rights
        return ordered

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
        ordered = self._ordered(right)
        self.kernels.solve(self.layout, store, ordered)
        return ordered[self.places]

    def log_determinant(self, store: Array) -> float:
        return 2 * float(np.log(store[self.plan.diagonal]).sum())

    def _front(self, store: Array, front: int) -> tuple[slice, Array, Array, Array]:
        """A front's own nodes and its border, and views of its triangle and its panel."""
        own, starts, borders, offsets = self.layout[:4]
        size, part = int(own[front + 1] - own[front]), store[offsets[front] : offsets[front + 1]]
        border = borders[starts[front] : starts[front + 1]]
        triangle, panel = part[: size**2].reshape(size, size), part[size**2 :]
        mine = slice(own[front], own[front + 1])
        return mine, border, triangle.T, panel.reshape(size, len(border)).T

    def solve_many(self, store: Array, rights: Array, half: bool = False) -> Array:
        """``half`` solves with L' alone, which gives white noise the inverse as its covariance."""
        from scipy.linalg import blas

        fronts = [self._front(store, front) for front in range(len(self.layout[0]) - 1)]
        fronts = [front for front in fronts if len(front[2])]
        ordered = self._ordered(rights)
        for mine, border, triangle, panel in [] if half else fronts:
            ordered[mine] = blas.dtrsm(1.0, triangle, ordered[mine].T, side=1, lower=1, trans_a=1).T
            ordered[border] -= panel @ ordered[mine]
        for mine, border, triangle, panel in reversed(fronts):
            rest = ordered[mine] - panel.T @ ordered[border]
            ordered[mine] = blas.dtrsm(1.0, triangle, rest.T, side=1, lower=1).T
        return ordered[self.places]

    def invert(self, store: Array) -> Array:
        """The inverse on the factor's pattern, laid out like it, by Takahashi's recurrence."""
        from scipy.linalg import lapack

        inverse, children = np.empty(len(store)), self.plan.layout.children
        waiting = [(len(children) - 1, np.empty((0, 0)))]  # with the inverse on the front's border
        while waiting:
            front, outer = waiting.pop()
            mine, border, triangle, panel = self._front(store, front)
            _, _, inner, across = self._front(inverse, front)
            if len(triangle):
                back = np.tril(lapack.dtrtri(triangle, lower=1)[0])
                pull = panel @ back
                across[:] = -outer @ pull
                inner[:] = back.T @ back - across.T @ pull
            if children[front, 0] >= 0:
                whole = np.block([[inner, across.T], [across, outer]])
                nodes = np.append(np.arange(mine.start, mine.stop), border)
                for child in children[front][children[front] >= 0]:
                    places = np.searchsorted(nodes, self._front(store, child)[1])
                    waiting.append((child, whole[np.ix_(places, places)]))
        return inverse

    def difference_variances(self, inverse: Array) -> Array:
        """The diagonal of D @ inverse @ D', given what `invert` returns."""
        return self.kernels.quadratic_forms(self.layout, *self.product, inverse)

    def locate(self, rows: Array, columns: Array) -> Array:
        """Where these entries lie in a store; -1 for those off its pattern."""
        own, starts, borders, offsets = self.layout[:4]
        rank = self.plan.ranks
        early, late = np.sort([self.places[rows], self.places[columns]], axis=0)
        front = np.searchsorted(own, early, side="right") - 1
        size, width, column = np.diff(own)[front], np.diff(starts)[front], early - own[front]
        keys = np.repeat(np.arange(len(own) - 1), np.diff(starts)) * len(rank) + borders
        found = np.searchsorted(keys, front * len(rank) + late)
        in_border = np.append(keys, -1)[found] == front * len(rank) + late
        in_panel = offsets[front] + size**2 + column * width + found - starts[front]
        in_triangle = offsets[front] + column * size + late - own[front]
        return np.where(late < own[front + 1], in_triangle, np.where(in_border, in_panel, -1))


def _rows(matrix: Sparse) -> tuple[Array, Array, Array]:
    matrix = sparse.csr_array(matrix)
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data
