"""The functions that the penalty leaves free, and least squares among them.

Give each axis a basis that begins with the polynomials of degree 0, 1, ... A product of one
element from each axis is free exactly if, for every multi-index, it has on some axis a degree
below that index's order. Those products span the null space.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.discrete.curve import CurveSpace
from mbs_model.discrete.differences import kronecker
from mbs_model.discrete.space import Space
from mbs_model.errors import DataError

DENSE_COLUMNS = 128  # up to here a QR factorisation, which keeps twice the digits, is cheap
QR_RANK = 1e-12  # singular values below this share of the largest count as zero
GRAM_RANK = 1e-11  # and so do pivots of a Gram matrix below this share of their diagonal


def null_basis(space: Space, indices: Sequence[MultiIndex] = ()) -> Sparse:
    """Columns that span the x with z = 0; on a surface, for ``indices`` if any are given."""
    if isinstance(space, CurveSpace):
        chains = space.ruler.polynomials(min(space.orders)[0], space.depth)
        return sparse.csr_array(space.complete(chains))
    parts = [_graded(space, axis, order) for axis, order in enumerate(space.reach)]
    columns = [sparse.csr_array((space.size, 0))]
    for degrees in itertools.product(*(range(order + 1) for order in space.reach)):
        factors = [part[degree] for part, degree in zip(parts, degrees, strict=True)]
        free = all(np.less(degrees, orders).any() for orders in indices or space.orders)
        if free and all(factor.shape[1] for factor in factors):
            columns.append(kronecker(factors))
    return sparse.hstack(columns, format="csr")


def _graded(space: Space, axis: int, order: int) -> list[Sparse]:
    """An axis' basis by degree. The last part, unit vectors, stands for all higher degrees."""
    polynomials = sparse.csr_array(
        space.stencil.solve_along(axis, space.rulers[axis].polynomials(order, 0))
    )
    size, count = polynomials.shape
    taken = np.rint(np.linspace(0, size - 1, count)).astype(int)
    rest = sparse.eye_array(size, format="csc")[:, np.delete(np.arange(size), taken)]
    return [*(polynomials[:, degree : degree + 1] for degree in range(order)), rest]


class NullFit:
    """Solves (B' H B) a = B' g, for the null basis B and H = design' design."""

    def __init__(self, basis: Sparse, design: Sparse) -> None:
        self.basis, self._transpose, self.dimension = basis, basis.T, basis.shape[1]
        seen = design @ basis
        self._solve: Any
        if self.dimension > min(seen.shape[0], seen.nnz):
            raise undetermined(self.dimension)
        if self.dimension <= DENSE_COLUMNS:
            upper = np.linalg.qr(seen.toarray(), mode="r") if self.dimension else np.eye(0)
            _, singular, right = np.linalg.svd(upper)
            if self.dimension and singular[-1] <= QR_RANK * singular[0]:
                raise undetermined(self.dimension)
            self._solve = lambda force: right.T @ ((right @ force) / singular**2)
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

    def minimise(self, force: Array) -> Array:
        """The free x that minimises x' H x + force' x."""
        return self.basis @ self._solve(self._transpose @ force / -2)


def undetermined(dimension: int) -> DataError:
    return DataError(
        f"The data leave the fit undetermined: the penalty lets {dimension} functions go free, "
        "and x does not vary enough to tell them apart. Add rows at other x, use a finer mesh "
        "or a higher k, or penalise a lower order too."
    )
