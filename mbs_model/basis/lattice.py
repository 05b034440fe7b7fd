"""Operators that are Kronecker products of differences: all that a solver learns of a mesh.

The unknown vector x begins with the coefficients of the interpolant. On a surface that is all of
it; a curve goes on with more entries, which `chain` describes. z = ``differences @ x`` stacks the
rows of every operator.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.basis.differences import AxisDifferences, kronecker, outer
from mbs_model.basis.stencil import Stencil


class Operator(NamedTuple):
    """The differences of one multi-index, and their place in z."""

    orders: MultiIndex
    rows: slice


class Lattice:
    """Differences of these ``orders``, on the coefficients of a stencil.

    ``bound`` lists the multi-indices of the derivatives that constraints read.

    Attributes
    ----------
    degree : int
        A row of the design reads ``degree + 1`` neighbouring coefficients along each axis.
    nodal : bool
        Whether the coefficients are the values at the nodes.
    is_local : bool
        False if a row of the design may read every coefficient.
    """

    def __init__(
        self,
        axes: Sequence[AxisDifferences],
        orders: Sequence[MultiIndex],
        stencil: Stencil,
        bound: Sequence[MultiIndex] = (),
    ) -> None:
        self.axes, self.orders, self.stencil, self._bound = axes, list(orders), stencil, bound
        self.degree, self.nodal, self.is_local = stencil.k, stencil.nodal, stencil.is_local
        self.shape = tuple(axis.size for axis in axes)
        self.periodic = tuple(bool(axis.period) for axis in axes)
        self.size = self.unknowns = math.prod(self.shape)
        self.operators, self.rows = [], 0
        for index in orders:
            start, self.rows = self.rows, self.rows + math.prod(self.rows_along(index))
            self.operators.append(Operator(index, slice(start, self.rows)))
        self.reach = tuple(map(max, zip(*orders, strict=True)))

    def rows_along(self, orders: MultiIndex) -> tuple[int, ...]:
        """The shape of an operator's rows."""
        return tuple(map(AxisDifferences.rows, self.axes, orders))

    def first_nodes(self, orders: MultiIndex) -> Array:
        """The node at which the stencil of each of an operator's rows starts."""
        nodes = np.arange(self.size).reshape(self.shape)
        return nodes[tuple(map(slice, self.rows_along(orders)))].ravel()

    @property
    def bandwidth(self) -> tuple[int, ...]:
        """How far apart, along each axis, two coefficients that one row reads can be."""
        if not self.is_local:
            return self.shape
        spread = self.degree * (not self.nodal)
        spans = zip([q + spread for q in self.reach], *self._bound, strict=True)
        return tuple(max(self.degree, *span) for span in spans)

    def entries(self, windows: Array) -> Array:
        """The entries of x that each of these windows of the design reads: (windows, features)."""
        return self.stencil.members(np.unravel_index(windows, self.stencil.counts)).T

    @cached_property
    def magnification(self) -> float:
        """About the most by which a row of z magnifies the values; 1 on an even mesh."""
        return math.prod(
            1 / min(float(axis.widths(q).min()), 1.0)
            for axis, most in zip(self.axes, self.reach, strict=True)
            for q in range(1, most + 1)
        )

    @property
    def parts(self) -> list[tuple[int, slice]]:
        """The runs of x that hold one kind of entry, each with its order of derivative."""
        return [(0, slice(0, self.size))]

    @cached_property
    def collocation(self) -> Sparse:
        """The map from the coefficients to the values at the nodes."""
        return kronecker(map(self.stencil.collocation, range(len(self.shape))))

    def values(self, x: Array) -> Array:
        """The values at the nodes, in the mesh's shape."""
        return (x if self.nodal else self.collocation @ x).reshape(self.shape)

    def lift(self, values: Array) -> Array:
        """The x with these values."""
        return self.stencil.to_coefficients(values).ravel()

    @cached_property
    def expansion(self) -> Sparse:
        """The map from the coefficients to all of x."""
        return sparse.eye_array(self.size, format="csr")

    def on_values(self, orders: MultiIndex) -> Sparse:
        """The differences of a multi-index, as a map from the values."""
        return kronecker(map(AxisDifferences.operator, self.axes, orders))

    @cached_property
    def differences(self) -> Sparse:
        stacked = sparse.vstack([*map(self.on_values, self.orders)], format="csr")
        return stacked if self.nodal else stacked @ self.collocation

    def differentiate(self, x: Array) -> Array:
        """``differences @ x``."""
        return self.differences @ x

    def adjoint(self, u: Array) -> Array:
        """``differences.T @ u``."""
        return self._transpose @ u

    @cached_property
    def _transpose(self) -> Sparse:
        return self.differences.T

    @cached_property
    def links(self) -> Sparse:
        """The equations that fix the rest of x, given the coefficients."""
        return sparse.csr_array((0, self.unknowns))

    @cached_property
    def row_lengths(self) -> Array:
        """What turns each row of z into about a change of f.

        Lengths are counted in mean cells, which one far knot makes much wider than the typical.
        """
        cells = [float(np.median(axis.widths(1))) for axis in self.axes]
        parts = []
        for orders in self.orders:
            triples = zip(self.axes, cells, orders, strict=True)
            parts.append(outer(axis.widths(q) * cell ** (q - 1) for axis, cell, q in triples))
        return np.concatenate(parts)

    def derivative_signs(self, orders: MultiIndex) -> Sparse:
        """Rows on x whose range holds that of a derivative, everywhere in the mesh."""
        return kronecker(map(self.stencil.derivative_signs, range(len(orders)), orders))

    def null_basis(self, indices: Sequence[MultiIndex] = ()) -> Sparse:
        """Columns that span the x with z = 0; or, if ``indices`` are given, with those zero.

        Give each axis a basis that begins with the polynomials of degree 0, 1, ... A product of
        one element from each axis is free exactly if, for every multi-index, it has on some axis
        a degree below that index's order. Those products span the null space.
        """
        parts = [self._graded(axis, order) for axis, order in enumerate(self.reach)]
        columns = [sparse.csr_array((self.size, 0))]
        for degrees in itertools.product(*(range(order + 1) for order in self.reach)):
            factors = [part[degree] for part, degree in zip(parts, degrees, strict=True)]
            free = all(np.less(degrees, orders).any() for orders in indices or self.orders)
            if free and all(factor.shape[1] for factor in factors):
                columns.append(kronecker(factors))
        return sparse.hstack(columns, format="csr")

    def _graded(self, axis: int, order: int) -> list[Sparse]:
        """An axis' basis by degree. The last part, unit vectors, stands for all higher degrees."""
        polynomials = sparse.csr_array(
            self.stencil.solve_along(axis, self.axes[axis].polynomials(order, 0))
        )
        size, count = polynomials.shape
        taken = np.rint(np.linspace(0, size - 1, count)).astype(int)
        others = sparse.eye_array(size, format="csc")[:, np.delete(np.arange(size), taken)]
        return [*(polynomials[:, degree : degree + 1] for degree in range(order)), others]
