"""Interpolation: from coefficients on the mesh to values, and derivatives, at any points.

The coefficients are the values at the nodes, except for splines, whose coefficients are those
of their B-splines. Every stencil gives each point a window of coefficients and a weight for each.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.basis.windows import Windows, lay_windows
from mbs_model.errors import SpecError
from mbs_model.spec.interpolation import Basis
from mbs_model.spec.mesh import Mesh

CHUNK_WEIGHTS = 2**16  # weights held at a time; half of a core's L2 cache
MAX_BASIS_CONDITION = 1e12  # beyond it psi(d)^-1 keeps fewer than four digits


class Stencil:
    """Tensor products of Lagrange polynomials: the kinds "tensor" and "rising"."""

    nodal = True  # the coefficients are the values
    has_derivatives = is_local = True

    def __init__(self, mesh: Mesh, kind: str, k: int) -> None:
        self.mesh, self.kind, self.k = mesh, kind, k
        self.shape = mesh.shape
        self.widths = (k + 1,) * len(self.shape)

    @cached_property
    def axes(self) -> list[Windows]:
        pairs = zip(self.mesh.axes, self.mesh.periods, strict=True)
        return [lay_windows(knots, period, self.kind, self.k) for knots, period in pairs]

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of windows along each axis."""
        triples = zip(self.shape, self.widths, self.mesh.periods, strict=True)
        return tuple(size if period else size - width + 1 for size, width, period in triples)

    @property
    def chunk_rows(self) -> int:
        return max(CHUNK_WEIGHTS // math.prod(self.widths), 256)

    def weigh(self, columns: Sequence[Array], derivative: MultiIndex) -> tuple[list[Array], Array]:
        """Each point's window on every axis, and the weights, of shape (window size, points)."""
        from mbs_model.basis import stencil_kernels as kernels

        located = [kernels.locate(x, axis) for x, axis in zip(columns, self.axes, strict=True)]
        arguments = [
            (x, window, axis.knots, self.k, order)
            for (window, x), axis, order in zip(located, self.axes, derivative, strict=True)
        ]
        return [window for window, _ in located], self._weights(kernels, arguments)

    def _weights(self, kernels: Any, arguments: list[Any]) -> Array:
        return functools.reduce(_row_kronecker, (kernels.lagrange(*axis) for axis in arguments))

    @cached_property
    def _padded(self) -> list[Array]:
        """Along each axis, the coefficient at each place that a window can cover."""
        return [
            (np.arange(axis.total + self.k) - axis.lead) % size
            for axis, size in zip(self.axes, self.shape, strict=True)
        ]

    def members(self, windows: Sequence[Array]) -> Array:
        """The flat index of each coefficient of each window: (window size, windows)."""
        flat = np.zeros((1, len(windows[0])), np.int64)
        for window, padded, size in zip(windows, self._padded, self.shape, strict=True):
            along = padded[window + np.arange(self.k + 1)[:, None]]
            flat = (flat[:, None] * size + along).reshape(-1, len(window))
        return flat

    def matrix(self, columns: Sequence[Array]) -> Sparse:
        """The sparse map from coefficients to the interpolant at these points."""
        size, blocks = math.prod(self.shape), []
        for start in range(0, len(columns[0]), self.chunk_rows):
            part = [column[start : start + self.chunk_rows] for column in columns]
            windows, weights = self.weigh(part, (0,) * len(part))
            blocks.append(rows_to_sparse(weights.T, self.members(windows).T, size))
        return sparse.vstack(blocks, format="csr") if blocks else sparse.csr_array((0, size))

    def prepare(self, values: Array) -> Array:
        """The array that ``evaluate`` reads, from the values at the nodes."""
        coefficients = self.to_coefficients(values)
        if any(self.mesh.periods):
            coefficients = coefficients[np.ix_(*self._padded)]
        return np.ascontiguousarray(coefficients)

    def evaluate(self, prepared: Array, columns: Sequence[Array], derivative: MultiIndex) -> Array:
        from mbs_model.basis import stencil_kernels as kernels

        windows, weights = self.weigh(columns, derivative)
        offsets = flatten(list(np.indices(self.widths).reshape(len(columns), -1)), prepared.shape)
        flat = prepared.reshape(-1)
        flat.flags.writeable = False
        return kernels.gather(flat, flatten(windows, prepared.shape), offsets, weights)

    def collocation(self, axis: int) -> Sparse:
        """The map from coefficients to values along one axis."""
        return sparse.eye_array(self.shape[axis], format="csr")

    def solve_along(self, axis: int, values: Array) -> Array:
        """The inverse of ``collocation``, applied to each column."""
        return values

    def to_coefficients(self, values: Array) -> Array:
        for axis in range(0 if self.nodal else len(self.shape)):
            moved = np.moveaxis(values, axis, 0)
            solved = self.solve_along(axis, moved.reshape(len(moved), -1))
            values = np.moveaxis(solved.reshape(moved.shape), 0, axis)
        return values

    def spans(self, axis: int, order: int) -> Array:
        """What turns differences of one derivative's coefficients into the next's (for k <= 1)."""
        return np.diff(self.mesh.axes[axis])

    def derivative_signs(self, axis: int, order: int) -> Sparse:
        """Rows on one axis' coefficients whose signs bound that of a derivative of order <= 2."""
        matrix = sparse.eye_array(self.shape[axis], format="csr")
        if order:
            matrix = matrix[1:] - matrix[:-1]
        if order == 2:
            spans = self.spans(axis, 1)
            slopes = sparse.csr_array(sparse.diags_array(1 / spans) @ matrix)
            matrix = sparse.diags_array(np.minimum(spans[1:], spans[:-1])) @ (
                slopes[1:] - slopes[:-1]
            )
        return matrix


class LocalStencil(Stencil):
    """The polynomial of total degree k through the nodes whose ranks sum to at most k."""

    @cached_property
    def _ranks(self) -> Array:
        slots = range(len(self.shape) + 1)
        picks = itertools.combinations_with_replacement(slots, self.k)
        return np.array([[pick.count(axis) for axis in slots[:-1]] for pick in picks])

    def _weights(self, kernels: Any, arguments: list[Any]) -> Array:
        nodes, terms = zip(*(kernels.ranked_newton(*axis) for axis in arguments), strict=True)
        return kernels.total_degree(np.stack(nodes), np.stack(terms), self._ranks)


class SplineStencil(Stencil):
    """Tensor products of the B-splines of the interpolating spline."""

    nodal = False

    def _weights(self, kernels: Any, arguments: list[Any]) -> Array:
        return functools.reduce(_row_kronecker, (kernels.bsplines(*axis) for axis in arguments))

    def collocation(self, axis: int) -> Sparse:
        line = Mesh(self.mesh.axes[axis], periods=[self.mesh.periods[axis]])
        return SplineStencil(line, self.kind, self.k).matrix(line.axes)

    def solve_along(self, axis: int, values: Array) -> Array:
        from scipy.sparse.linalg import splu

        return splu(self.collocation(axis).tocsc(), permc_spec="NATURAL").solve(values)

    def spans(self, axis: int, order: int) -> Array:
        knots, size = self.axes[axis].knots, self.shape[axis]
        ends = knots[self.k + 1 : size + self.k + 1 - order]
        return (ends - knots[order:size]) / (self.k + 1 - order)


class BasisStencil(Stencil):
    """The user's functions: one window that holds every node."""

    has_derivatives = is_local = False

    def __init__(self, mesh: Mesh, basis: Basis) -> None:
        super().__init__(mesh, "basis", 0)
        self.basis, self.widths = basis, mesh.shape
        at_nodes = self._call([grid.ravel() for grid in np.meshgrid(*mesh.axes, indexing="ij")])
        norms = np.linalg.norm(at_nodes, axis=0)
        if not norms.all() or np.linalg.cond(at_nodes / norms) > MAX_BASIS_CONDITION:
            raise SpecError(
                "The functions of the Basis are singular, or nearly so, at the nodes of the mesh. "
                "Use functions that are independent there, such as B-splines, or fewer nodes."
            )
        self._at_nodes = at_nodes

    @property
    def counts(self) -> tuple[int, ...]:
        return (1,) * len(self.shape)

    @cached_property
    def _factors(self) -> Any:
        from scipy.linalg import lu_factor

        return lu_factor(self._at_nodes)

    def _call(self, columns: Sequence[Array]) -> Array:
        columns = [
            knots[0] + (x - knots[0]) % period if period else np.array(x)
            for x, knots, period in zip(columns, self.mesh.axes, self.mesh.periods, strict=True)
        ]
        result = self.basis.fn(columns[0] if len(columns) == 1 else np.column_stack(columns))
        result = np.asarray(result.toarray() if sparse.issparse(result) else result)
        expected = len(columns[0]), math.prod(self.shape)
        if result.shape != expected or result.dtype.kind not in "biuf":
            raise SpecError(
                f"The function of a Basis must return real numbers of shape {expected}, a row per "
                f"point and a column per node; got {result.dtype} of shape {result.shape}."
            )
        if not np.isfinite(result).all():
            raise SpecError(
                "The function of a Basis must be finite in the mesh; it gave NaN or inf."
            )
        return result.astype(float)

    def weigh(self, columns: Sequence[Array], derivative: MultiIndex) -> tuple[list[Array], Array]:
        from scipy.linalg import lu_solve

        weights = lu_solve(self._factors, self._call(columns).T, trans=1)
        return [np.zeros(len(columns[0]), np.int64)] * len(columns), np.ascontiguousarray(weights)

    def members(self, windows: Sequence[Array]) -> Array:
        return np.repeat(np.arange(math.prod(self.shape))[:, None], len(windows[0]), axis=1)

    def prepare(self, values: Array) -> Array:
        return np.linalg.solve(self._at_nodes, values.ravel())

    def evaluate(self, prepared: Array, columns: Sequence[Array], derivative: MultiIndex) -> Array:
        return self._call(columns) @ prepared


def make_stencil(mesh: Mesh, kind: str | Basis, k: int) -> Stencil:
    if isinstance(kind, Basis):
        return BasisStencil(mesh, kind)
    return {"local": LocalStencil, "spline": SplineStencil}.get(kind, Stencil)(mesh, kind, k)


def flatten(indices: Sequence[Array], shape: Sequence[int]) -> Array:
    """``numpy.ravel_multi_index``, without its checks."""
    flat = indices[0]
    for index, size in zip(indices[1:], shape[1:], strict=True):
        flat = flat * size + index
    return flat


def rows_to_sparse(entries: Array, columns: Array, width: int) -> Sparse:
    """A sparse matrix from the entries of each row and their columns, less its zeros."""
    starts = np.arange(len(entries) + 1) * entries.shape[1]
    matrix = sparse.csr_array((entries.flatten(), columns.flatten(), starts), (len(entries), width))
    matrix.eliminate_zeros()
    return matrix


def _row_kronecker(left: Array, right: Array) -> Array:
    return (left[:, None] * right).reshape(-1, left.shape[1])
