"""A declaration on an explicit mesh: its block of coefficients, and how rows read that block."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex
from mbs_model.assembly.blocks import Cone, LatticeBlock
from mbs_model.assembly.norms import Norm, make_norm
from mbs_model.basis.chain import Chain
from mbs_model.basis.differences import AxisDifferences, outer
from mbs_model.basis.lattice import Lattice
from mbs_model.basis.stencil import Stencil, flatten, make_stencil
from mbs_model.errors import SolverError, SpecError
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh

SCALE_RANGE = 1e-140, 1e140  # the square of a row's scale must be a float


class MeshTerm:
    """``on_nodes`` says that every training row is at a node.

    All kinds of interpolation then give the same O, and the cheapest stands in for them.
    """

    def __init__(self, declaration: Declaration, mesh: Mesh, on_nodes: bool = False) -> None:
        self.declaration, self.mesh = declaration, mesh
        self.interpolant = make_stencil(mesh, declaration.kind, declaration.k)
        simple = on_nodes and declaration.k > 0 and self.interpolant.is_local
        self.stencil = Stencil(mesh, "tensor", 0) if simple else self.interpolant
        pairs = zip(mesh.axes, mesh.periods, strict=True)
        axes = [AxisDifferences(knots, period, declaration.rescale) for knots, period in pairs]
        terms = declaration.penalty.terms
        orders = [index for term in terms for index in term.factors]
        bound = [constraint.orders(len(axes)) for constraint in declaration.constraints]
        # A group ties rows of several levels together, for which a chain's systems have no room.
        is_chain = len(axes) == 1 and not any(term.is_grouped for term in terms)
        self.lattice = (Chain if is_chain else Lattice)(axes, orders, self.stencil, bound)
        self.norms = self._norms()
        # Whether adding a constant to the values adds it to the fit, at no penalty.
        self.keeps_constants = self.stencil.is_local and all(map(any, orders))

    @cached_property
    def block(self) -> LatticeBlock:
        cone = self._cone() if self.declaration.constraints else None
        return LatticeBlock(self.lattice, self.norms, cone, self.keeps_constants)

    def _norms(self) -> list[Norm]:
        norms, stop = [], 0
        for term in self.declaration.penalty.terms:
            if not term.factors:
                continue
            parts = [self._row_scales(*pair, term.ell) for pair in term.factors.items()]
            scales, groups = parts[0] if len(parts) == 1 else np.concatenate(parts), None
            if term.is_grouped:
                nodes = np.concatenate([*map(self.lattice.first_nodes, term.factors)])
                groups = (np.cumsum(np.bincount(nodes) > 0) - 1)[nodes]
            norms.append(make_norm(term.ell, slice(stop, stop + len(scales)), scales, groups))
            stop += len(scales)
        return norms

    def _row_scales(self, orders: MultiIndex, factor: float, ell: float) -> Array:
        pairs = list(zip(self.lattice.axes, orders, strict=True))
        size = math.log(factor) / (1 if ell == math.inf else ell)
        size += sum((1 / ell - order) * math.log(axis.unit) for axis, order in pairs)
        if not math.log(SCALE_RANGE[0]) < size < math.log(SCALE_RANGE[1]):
            raise SpecError(
                f"In these units the penalty on {orders} is too large or too small to compute. "
                "Use Model(..., rescale=True), or change the units of x."
            )
        return outer(axis.widths(order) ** (1 / ell) for axis, order in pairs) * math.exp(size)

    def _cone(self) -> Cone:
        self._require_consistent_bounds()
        matrices, limits, levels = [], [], []
        for constraint in self.declaration.constraints:
            rows = self.lattice.derivative_signs(constraint.orders(len(self.mesh.shape)))
            for sign, limit in constraint.sides():
                matrices.append(sign * rows)
                limits.append(np.full(rows.shape[0], sign * limit))
                levels.append(np.full(rows.shape[0], float(sign * (constraint.order == 0))))
        matrix = sparse.vstack(matrices, format="csr")
        return Cone(matrix, np.concatenate(limits), np.concatenate(levels))

    def _require_consistent_bounds(self) -> None:
        """A constant meets every constraint but a bound, so only bounds can conflict."""
        bounds = [c for c in self.declaration.constraints if not c.order]
        sides = [side for bound in bounds for side in bound.sides()]
        if any(low > high for a, low in sides if a > 0 for b, high in sides if b < 0):
            raise SolverError(f"The constraints {bounds} cannot all hold. Drop or widen one.")

    @property
    def newton_chain(self) -> Chain | None:
        """The lattice, if the features of a row are Newton's polynomials."""
        lattice = self.lattice
        return lattice if isinstance(lattice, Chain) and lattice.is_newton else None

    @property
    def newton_scales(self) -> tuple[float, ...]:
        cell = self.lattice.axes[0].cell
        return 1.0, *(1 / (a * cell) for a in range(1, self.stencil.k + 1))

    def features(self, columns: Sequence[Array]) -> tuple[Array, Array]:
        """Each row's window, and the weights with which it reads that window's entries of x."""
        if self.newton_chain is None:
            windows, weights = self.stencil.weigh(columns, (0,) * len(columns))
            return flatten(windows, self.stencil.counts), weights
        from mbs_model.basis import stencil_kernels as kernels

        axis = self.stencil.axes[0]
        window, x = kernels.locate(columns[0], axis)
        features = np.ones((self.stencil.k + 1, len(x)))
        for a, scale in enumerate(self.newton_scales[1:]):
            features[a + 1] = features[a] * (x - axis.knots[window + a]) * scale
        return window, features
