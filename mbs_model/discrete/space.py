"""The unknowns and the penalty on a mesh: the part of the problem that holds no data.

The unknown vector x begins with the coefficients of the interpolant. On a surface that is all of
it; a curve goes on with more entries, which `curve` describes. z = ``differences @ x`` stacks the
rows that the penalty reads.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.discrete.differences import Ruler, kronecker, outer
from mbs_model.discrete.norms import Norm, make_norm
from mbs_model.discrete.stencil import BasisStencil, Stencil, flatten, make_stencil
from mbs_model.errors import SpecError
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh

SCALE_RANGE = 1e-140, 1e140  # the square of a row's scale must be a float


class Block(NamedTuple):
    """The rows of z that belong to one multi-index."""

    orders: MultiIndex
    rows: slice
    term: int  # its place in ``Space.norms``


class Space:
    """A declaration on an explicit mesh.

    ``on_nodes`` says that every training row is at a node. All kinds of interpolation then give
    the same O, and the cheapest stands in for them.
    """

    is_curve = is_newton = False

    def __init__(self, declaration: Declaration, mesh: Mesh, on_nodes: bool = False) -> None:
        self.declaration, self.mesh = declaration, mesh
        self.shape, self.size = mesh.shape, math.prod(mesh.shape)
        self.interpolant = make_stencil(mesh, declaration._kind, declaration.k)
        self.is_basis = isinstance(self.interpolant, BasisStencil)
        simple = on_nodes and declaration.k > 0 and not self.is_basis
        self.stencil = Stencil(mesh, "tensor", 0) if simple else self.interpolant
        pairs = zip(mesh.axes, mesh.periods, strict=True)
        self.rulers = [Ruler(knots, period, declaration.rescale) for knots, period in pairs]
        self.blocks: list[Block] = []
        self.norms: list[Norm] = []
        self._lay_penalty()
        self.rows = self.blocks[-1].rows.stop
        self.orders = [block.orders for block in self.blocks]
        self.reach = tuple(max(orders) for orders in zip(*self.orders, strict=True))
        self.unknowns = self.size

    def _lay_penalty(self) -> None:
        stop = 0
        for term in self.declaration.penalty.terms:
            start, scales = stop, []
            for orders, factor in zip(term.orders, term.scales, strict=True):
                if factor:
                    rows = slice(stop, stop + math.prod(map(Ruler.rows, self.rulers, orders)))
                    self.blocks.append(Block(orders, rows, len(self.norms)))
                    stop = rows.stop
                    scales.append(self._row_scales(orders, factor, term.ell))
            if scales:
                joined = scales[0] if len(scales) == 1 else np.concatenate(scales)
                self.norms.append(make_norm(term.ell, slice(start, stop), joined))

    def _row_scales(self, orders: MultiIndex, factor: float, ell: float) -> Array:
        pairs = list(zip(self.rulers, orders, strict=True))
        size = math.log(factor) / (1 if ell == math.inf else ell)
        size += sum((1 / ell - order) * math.log(ruler.unit) for ruler, order in pairs)
        if not math.log(SCALE_RANGE[0]) < size < math.log(SCALE_RANGE[1]):
            raise SpecError(
                f"In these units the penalty on {orders} is too large or too small to compute. "
                "Use Model(..., rescale=True), or change the units of x."
            )
        return outer(ruler.widths(order) ** (1 / ell) for ruler, order in pairs) * math.exp(size)

    @cached_property
    def scales(self) -> Array:
        """The scale of every row of z."""
        return np.concatenate([norm.scales for norm in self.norms])

    @cached_property
    def magnification(self) -> float:
        """About the most by which a row of z magnifies the values; 1 on an even mesh."""
        pairs = zip(self.rulers, self.reach, strict=True)
        return math.prod(
            1 / min(float(ruler.widths(q).min()), 1.0)
            for ruler, most in pairs
            for q in range(1, most + 1)
        )

    @property
    def keeps_constants(self) -> bool:
        """Whether adding a constant to the values adds it to the fit, at no penalty."""
        return not self.is_basis and all(any(orders) for orders in self.orders)

    def penalty(self, z: Array) -> float:
        return sum(norm.value(z[norm.rows]) for norm in self.norms)

    @property
    def parts(self) -> list[tuple[int, slice]]:
        """The runs of x that hold one kind of entry, each with its order of derivative."""
        return [(0, slice(0, self.size))]

    @cached_property
    def _collocation(self) -> Sparse:
        return kronecker(map(self.stencil.collocation, range(len(self.shape))))

    def values(self, x: Array) -> Array:
        """The values at the nodes, in the mesh's shape."""
        return (x if self.stencil.nodal else self._collocation @ x).reshape(self.shape)

    def lift(self, values: Array) -> Array:
        """The x with these values."""
        return self.stencil.to_coefficients(values).ravel()

    @cached_property
    def differences(self) -> Sparse:
        blocks = [kronecker(map(Ruler.operator, self.rulers, orders)) for orders in self.orders]
        stacked = sparse.vstack(blocks, format="csr")
        return stacked if self.stencil.nodal else stacked @ self._collocation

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

    def features(self, columns: Sequence[Array]) -> tuple[Array, Array]:
        """Each row's window, and the weights with which it reads that window's entries of x."""
        windows, weights = self.stencil.weigh(columns, (0,) * len(columns))
        return flatten(windows, self.stencil.counts), weights

    def entries(self, windows: Array) -> Array:
        """The entries of x that each of these windows reads: (windows, features)."""
        return self.stencil.members(np.unravel_index(windows, self.stencil.counts)).T

    def cone(self, shift: float) -> tuple[Sparse, Array]:
        """The constraints, as ``matrix @ x >= limits``, when x is the fit less ``shift``."""
        matrices, limits = [], []
        for constraint in self.declaration.constraints:
            rows = self._signs_of(constraint._order, constraint._along())
            for sign, limit in constraint._sides():
                matrices.append(sign * rows)
                level = limit - shift if constraint._order == 0 else limit
                limits.append(np.full(rows.shape[0], sign * level))
        return sparse.vstack(matrices, format="csr"), np.concatenate(limits)

    def _signs_of(self, order: int, axis: int) -> Sparse:
        """Rows on x whose range holds that of a derivative, everywhere in the mesh."""
        orders = [order * (along == axis) for along in range(len(self.shape))]
        return kronecker(map(self.stencil.derivative_signs, range(len(orders)), orders))
