"""Differences on a grid: all that a solver learns of a mesh.

The unknown vector x begins with the coefficients of the interpolant. On a surface that is all of
it; a curve goes on with more entries, which `chain` describes. z = ``differences @ x`` stacks the
rows of every operator.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.basis.differences import AxisDifferences, kronecker
from mbs_model.basis.null_space import connected_parts, null_space, product_less_rounding
from mbs_model.basis.operators import Operator
from mbs_model.basis.stencil import Stencil, rows_to_sparse
from mbs_model.spec.region import Cells


class Lattice:
    """These ``operators``, on the coefficients of a stencil.

    ``bound`` lists the multi-indices of the derivatives that constraints read. With ``cells``, only
    their nodes have coefficients. A ``span`` says that a row of the design reads several points,
    and how many coefficients apart they may be along each axis.

    Attributes
    ----------
    degree : int
        A point reads ``degree + 1`` neighbouring coefficients along each axis.
    nodal : bool
        Whether the coefficients are the values at the nodes.
    is_local : bool
        Whether each row of the design reads only one such window.
    is_plain, is_uniform : bool
        Whether every operator is a Kronecker product, with all its rows, on all the nodes; and
        whether, besides, none has weights.
    """

    def __init__(
        self,
        axes: Sequence[AxisDifferences],
        operators: Sequence[Operator],
        stencil: Stencil,
        bound: Sequence[MultiIndex] = (),
        cells: Cells | None = None,
        span: Sequence[int] | None = None,
    ) -> None:
        self.axes, self.stencil, self._bound, self.cells = axes, stencil, bound, cells
        self.shape = tuple(axis.size for axis in axes)
        self._span = self.shape if not stencil.is_local else span
        self.degree, self.nodal, self.is_local = stencil.k, stencil.nodal, self._span is None
        self.periodic = tuple(bool(axis.period) for axis in axes)
        self.size = self.unknowns = math.prod(self.shape) if cells is None else len(cells.nodes)
        self.operators, self.rows = list[Operator](), 0
        for own in operators:
            start, self.rows = self.rows, self.rows + own.count(axes)
            self.operators.append(replace(own, rows=slice(start, self.rows)))
        self.orders = [own.orders for own in operators]
        self.reach = tuple(map(max, zip(*(own.reach for own in operators), strict=True)))
        self.is_plain = cells is None and all(own.is_plain for own in operators)
        self.is_uniform = self.is_plain and all(own.weights is None for own in operators)
        self._null_bases: dict[tuple[Operator, ...], Sparse] = {}

    def rows_along(self, orders: MultiIndex) -> tuple[int, ...]:
        """The shape of the grid of a multi-index's rows."""
        return tuple(map(AxisDifferences.rows, self.axes, orders))

    def first_nodes(self, operator: Operator) -> Array:
        """The node of the grid at which each of an operator's rows starts."""
        nodes = np.arange(math.prod(self.shape)).reshape(self.shape)
        return operator.paid(nodes[tuple(map(slice, self.rows_along(operator.reach)))].ravel())

    def on_grid(self, operator: Operator, z: Array) -> Array:
        """An operator's part of a vector like z, in the grid of its rows; 0 where none is paid."""
        shape = self.rows_along(operator.reach)
        if operator.kept is None:
            return z[operator.rows].reshape(shape)
        return np.bincount(operator.kept, z[operator.rows], math.prod(shape)).reshape(shape)

    @property
    def bandwidth(self) -> tuple[int, ...]:
        """How far apart, along each axis, two coefficients that one row reads can be."""
        spread = self.degree * (not self.nodal)
        spans = zip([q + spread for q in self.reach], *self._bound, strict=True)
        own = tuple(max(self.degree, *span) for span in spans)
        return own if self._span is None else tuple(map(max, own, self._span))

    def entries(self, windows: Array) -> Array:
        """The entries of x (in a region, the grid's nodes) that each window reads, a row each."""
        return self.stencil.members(np.unravel_index(windows, self.stencil.counts)).T

    def reader(self, windows: Array, features: Array) -> Sparse:
        """The matrix on x whose rows read these windows with these rows of weights."""
        entries = self.entries(windows)
        if self.cells is not None:
            entries, features = (own.T for own in self.cells.renumbered(entries.T, features.T))
        return rows_to_sparse(features, entries, self.unknowns)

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
        if self.cells is not None:
            return self.cells.spread(x, np.nan).reshape(self.shape)
        return (x if self.nodal else self.collocation @ x).reshape(self.shape)

    def lift(self, values: Array) -> Array:
        """The x with these values."""
        return self.live(self.stencil.to_coefficients(values))

    def live(self, values: Array) -> Array:
        """From the mesh's shape to a flat array, for the nodes that have coefficients."""
        return values.ravel() if self.cells is None else values.ravel()[self.cells.nodes]

    @cached_property
    def expansion(self) -> Sparse:
        """The map from the coefficients to all of x."""
        return sparse.eye_array(self.size, format="csr")

    def on_values(self, operator: Operator) -> Sparse:
        """An operator's rows, as a map from the `live` values."""
        matrix = operator.matrix(self.axes)
        return matrix if self.cells is None else matrix[:, self.cells.nodes]

    @cached_property
    def differences(self) -> Sparse:
        stacked = sparse.vstack([*map(self.on_values, self.operators)], format="csr")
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
        for own in self.operators:
            axes = zip(self.axes, cells, own.reach, own.orders, strict=True)
            parts.append(own.product(axis.widths(r) * cell ** (q - 1) for axis, cell, r, q in axes))
        return np.concatenate(parts)

    def derivative_signs(self, orders: MultiIndex) -> Sparse:
        """Rows on x whose range holds that of a derivative, everywhere in the mesh."""
        rows = kronecker(map(self.stencil.derivative_signs, range(len(orders)), orders))
        if self.cells is None:
            return rows
        return rows[self.cells.holds_rows(orders).ravel()][:, self.cells.nodes]

    def null_basis(self, operators: Sequence[Operator] = ()) -> Sparse:
        """Columns that span the x with z = 0; or, if ``operators`` are given, with those zero."""
        if (listed := tuple(operators or self.operators)) not in self._null_bases:
            self._null_bases[listed] = self._find_null_basis(listed)
        return self._null_bases[listed]

    def _find_null_basis(self, operators: Sequence[Operator]) -> Sparse:
        plain = [own.orders for own in operators if own.is_plain and self.cells is None]
        basis = self._polynomials(plain) if plain else None
        if len(plain) == len(operators):
            return basis
        if self.nodal and self.unknowns == self.size and all(own.is_step for own in operators):
            firsts, seconds = np.hstack([*map(self._ends, operators)])
            return connected_parts(firsts, seconds, self.size)
        rows = self.differences[np.r_[tuple(own.rows for own in operators)]]
        if plain and not product_less_rounding(rows, basis).nnz:
            return basis
        return self._null_space(rows)

    def _ends(self, operator: Operator) -> Array:
        """The two coefficients that each row of a first difference reads."""
        nodes = np.arange(math.prod(self.shape)) if self.cells is None else self.cells.numbers
        after = np.roll(nodes.reshape(self.shape), -1, operator.orders.index(1)).ravel()
        firsts = self.first_nodes(operator)
        return np.array([nodes[firsts], after[firsts]])

    def _null_space(self, rows: Sparse) -> Sparse:
        """The null basis of any rows of ``differences``."""
        return null_space(rows)

    def _polynomials(self, indices: Sequence[MultiIndex]) -> Sparse:
        """The null basis of all the differences of these multi-indices.

        Give each axis a basis that begins with the polynomials of degree 0, 1, ... A product of
        one element from each axis is free exactly if, for every multi-index, it has on some axis
        a degree below that index's order. Those products span the null space.
        """
        parts = [self._graded(axis, order) for axis, order in enumerate(self.reach)]
        columns = [sparse.csr_array((self.size, 0))]
        for degrees in itertools.product(*(range(order + 1) for order in self.reach)):
            factors = [part[degree] for part, degree in zip(parts, degrees, strict=True)]
            free = all(np.less(degrees, orders).any() for orders in indices)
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
