"""One entry of a penalty on a grid: the differences of a multi-index, or a combination of them.

A combination has the rows of D[R], where R is the largest order along each axis. Each D[r] f is
carried to those rows by linear interpolation along each axis.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.basis.differences import AxisDifferences, kronecker, outer
from mbs_model.basis.stencil import rows_to_sparse


@dataclass(frozen=True, eq=False)
class Operator:
    """Some rows of z.

    Attributes
    ----------
    orders : tuple of int
        The multi-index. Of a combination, the part that is largest on the roughest functions.
    parts : mapping or None
        For a combination: the coefficient of each multi-index, in cells. That of ``orders`` is 1.
    kept : ndarray of int, or None
        The rows that are paid, by their flat index in the grid of D[R]; None if all are.
    weights : ndarray or None
        The user's weight on each of those. The norms' scales include it.
    rows : slice
        Their place in z.
    """

    orders: MultiIndex
    parts: Mapping[MultiIndex, float] | None = None
    kept: Array | None = None
    weights: Array | None = None
    rows: slice = None  # type: ignore[assignment]

    @property
    def reach(self) -> MultiIndex:
        """R."""
        return self.orders if self.parts is None else tuple(map(max, zip(*self.parts, strict=True)))

    @property
    def is_plain(self) -> bool:
        return self.parts is None and self.kept is None

    @property
    def is_step(self) -> bool:
        """Whether it is a first difference along one axis."""
        return self.parts is None and sum(self.orders) == 1

    def count(self, axes: Sequence[AxisDifferences]) -> int:
        if self.kept is not None:
            return len(self.kept)
        return math.prod(map(AxisDifferences.rows, axes, self.reach))

    def product(self, vectors: Iterable[Array]) -> Array:
        """For each row, the product of its entries in a vector for each axis."""
        return self.paid(outer(vectors))

    def paid(self, rows: Array | Sparse) -> Array | Sparse:
        """The kept part of something with an entry for each row of D[R]."""
        return rows if self.kept is None else rows[self.kept]

    def softness(self, root: float) -> float:
        """Up to 1: how much less it resists a smooth function than by the mean of weights^root.

        Such a function bends where the weight is least, so the harmonic mean counts.
        """
        if self.weights is None:
            return 1.0
        return float(np.mean(1 / self.weights) ** -root / np.mean(self.weights**root))

    def positions(self, axes: Sequence[AxisDifferences]) -> list[Array]:
        """Where the rows stand, in the units of x: a column for each axis."""
        grids = np.meshgrid(*map(AxisDifferences.positions, axes, self.reach), indexing="ij")
        return [self.paid(grid.ravel()) for grid in grids]

    def matrix(self, axes: Sequence[AxisDifferences]) -> Sparse:
        """The map from the values at all the nodes of the grid."""
        if self.parts is None:
            return self.paid(kronecker(map(AxisDifferences.operator, axes, self.orders)))

        def carried(axis: AxisDifferences, order: int, most: int) -> Sparse:
            places, shares = axis.neighbours(order, most)
            return rows_to_sparse(shares, places, axis.rows(order)) @ axis.operator(order)

        terms = (c * kronecker(map(carried, axes, q, self.reach)) for q, c in self.parts.items())
        return self.paid(sum(terms))
