"""A declaration on an explicit mesh: its block of coefficients, and how rows read that block."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.atom_norm import AtomNorm
from mbs_model.assembly.blocks import Cone, LatticeBlock
from mbs_model.assembly.lowering import Lowered, axes_of, lower
from mbs_model.assembly.norms import Norm, make_norm
from mbs_model.basis.chain import Chain
from mbs_model.basis.differences import AxisDifferences
from mbs_model.basis.lattice import Lattice
from mbs_model.basis.stencil import Stencil, flatten
from mbs_model.errors import SolverError, SpecError
from mbs_model.spec.constraints import Bounded, Inequalities
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh, cells_of
from mbs_model.spec.penalty import (
    ATOM,
    Sobolev,
    factors,
    is_grouped,
    spares_constants,
)

SCALE_RANGE = 1e-140, 1e140  # the square of a row's scale must be a float
# A local penalty measures lengths in this power of the knots' spacing. At 0 it is the integral
# in x, and at 1 about the integral in the ranks of x.
SKEW = 2 / 3
CROWDED = 0.1  # of the usual spacing: closer knots count as if they were this far apart


class MeshTerm:
    """The lattice, the norms and the constraints of one curve or surface.

    ``on_nodes`` says that every training row is at a node. All kinds of interpolation then give the
    same O, and the cheapest stands in for them. ``is_local`` is ``rescale="local"``. The
    coefficients are ``gain`` times the fit's, and ``span`` is as in `Lattice`.

    Attributes
    ----------
    lowered : list of Lowered
        For each of the lattice's operators.
    """

    def __init__(
        self,
        declaration: Declaration,
        mesh: Mesh,
        interpolant: Stencil,
        on_nodes: bool = False,
        is_local: bool = False,
        gain: float = 1.0,
        span: Sequence[int] | None = None,
    ) -> None:
        self.declaration, self.mesh, self.is_local, self.gain = declaration, mesh, is_local, gain
        simple = on_nodes and declaration.k > 0 and interpolant.is_local
        self.interpolant = interpolant
        self.stencil = Stencil(mesh, "tensor", 0) if simple else interpolant
        axes, cells, penalty = (
            axes_of(mesh, declaration.rescale),
            cells_of(mesh),
            declaration.penalty,
        )
        self.inequalities = [*map(Inequalities.of, declaration.constraints)]
        self.lowered = [lower(q, t.weight, axes, mesh) for t in penalty.terms for q in factors(t)]
        bound = [each.multi_index(len(axes)) for each in self.inequalities]
        # A group ties rows of several levels together, for which a chain's systems have no room.
        is_chain = len(axes) == 1 and cells is None and not any(map(is_grouped, penalty.terms))
        parts = axes, [own.operator for own in self.lowered], self.stencil, bound
        self.lattice = Chain(*parts, span) if is_chain else Lattice(*parts, cells, span)
        self.norms = self._norms()
        # Whether adding a constant to the values adds it to the fit, at no penalty.
        self.keeps_constants = self.stencil.is_local and spares_constants(penalty)

    @cached_property
    def block(self) -> LatticeBlock:
        cone = self._cone() if self.declaration.constraints else None
        return LatticeBlock(self.lattice, self.norms, cone, self.keeps_constants)

    def _norms(self) -> list[Norm]:
        norms, stop, lowered = [], 0, iter(self.lowered)
        for term in self.declaration.penalty.terms:
            if pairs := [(next(lowered), factor) for factor in factors(term).values()]:
                make = self._norm if term.atom is None else self._atom_norm
                norms.append(make(term, pairs, stop))
                stop = norms[-1].rows.stop
        return norms

    def _norm(self, term: Sobolev, pairs: list[tuple[Lowered, float]], start: int) -> Norm:
        parts = [self._row_scales(*pair, term.ell) for pair in pairs]
        scales, groups = parts[0] if len(parts) == 1 else np.concatenate(parts), None
        if is_grouped(term):
            nodes = np.concatenate([self.lattice.first_nodes(own.operator) for own, _ in pairs])
            groups = (np.cumsum(np.bincount(nodes) > 0) - 1)[nodes]
        return make_norm(term.ell, slice(start, start + len(scales)), scales, groups)

    def _atom_norm(self, term: Sobolev, pairs: list[tuple[Lowered, float]], start: int) -> Norm:
        """The atom reads the derivative itself. Its cost is what ell = 1 would multiply that by."""
        assert term.atom is not None
        linear = [self._row_scales(*pair, 1.0) for pair in pairs]
        counts = [*map(len, linear)]
        scales = np.repeat([math.exp(own.log_size) / self.gain for own, _ in pairs], counts)
        signs, costs = np.repeat([own.sign for own, _ in pairs], counts), np.concatenate(linear)
        rows = slice(start, start + len(scales))
        return AtomNorm(ATOM, rows, scales, function=term.atom, costs=costs / scales, signs=signs)

    def _row_scales(self, lowered: Lowered, factor: float, ell: float) -> Array:
        operator, axes, root = (
            lowered.operator,
            self.lattice.axes,
            1 if ell == math.inf else 1 / ell,
        )
        size = root * math.log(factor) + lowered.log_size - math.log(self.gain)
        size += sum(math.log(axis.unit) for axis in axes) / ell
        weights = operator.weights
        largest = size if weights is None else size + root * math.log(weights.max())
        if not math.log(SCALE_RANGE[0]) < largest < math.log(SCALE_RANGE[1]):
            raise SpecError(
                f"In these units the penalty on {lowered.entry} is too large or too small to "
                "compute. Use Model(..., rescale=True), or change the units of x."
            )
        triples = list(zip(axes, operator.reach, operator.orders, strict=True))
        scales = operator.product(axis.widths(r) ** (1 / ell) for axis, r, _ in triples)
        if self.is_local:
            scales *= operator.product(_local_unit(a, r) ** (q - 1 / ell) for a, r, q in triples)
        scales *= math.exp(size)
        return scales if weights is None else scales * weights**root

    def _cone(self) -> Cone:
        self._require_consistent_bounds()
        matrices, limits, levels = [], [], []
        for each in self.inequalities:
            rows = self.lattice.derivative_signs(each.multi_index(len(self.mesh.shape)))
            for sign, limit in each.sides:
                matrices.append(sign * rows)
                limits.append(np.full(rows.shape[0], sign * limit * self.gain))
                levels.append(np.full(rows.shape[0], float(sign * (each.order == 0))))
        matrix = sparse.vstack(matrices, format="csr")
        return Cone(matrix, np.concatenate(limits), np.concatenate(levels))

    def _require_consistent_bounds(self) -> None:
        """A constant meets every constraint but a bound, so only bounds can conflict."""
        bounds = [c for c in self.declaration.constraints if isinstance(c, Bounded)]
        sides = [side for bound in bounds for side in Inequalities.of(bound).sides]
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

    def newton_features(self, windows: Array, x: Array, derivative: int) -> Array:
        """A derivative of Newton's polynomials, by Leibniz's rule: (features, points)."""
        knots, taylor = self.stencil.axes[0].knots, np.zeros((derivative + 1, len(x)))
        taylor[0], orders = 1.0, np.arange(derivative + 1)[:, None]
        features = [taylor[-1]]
        for a, scale in enumerate(self.newton_scales[1:]):
            taylor = scale * (taylor * (x - knots[windows + a]) + orders * np.roll(taylor, 1, 0))
            features.append(taylor[-1])
        return np.array(features)

    def rows(self, columns: Sequence[Array], derivative: MultiIndex) -> Sparse:
        """The map from x to a derivative of the interpolant, at points inside the mesh."""
        if self.newton_chain:
            from mbs_model.basis import stencil_kernels as kernels

            window, x = kernels.locate(columns[0], self.stencil.axes[0])
            features = self.newton_features(window, x, derivative[0])
        else:
            windows, features = self.stencil.weigh(columns, derivative)
            window = flatten(windows, self.stencil.counts)
        return self.lattice.reader(window, features.T)


def _local_unit(axis: AxisDifferences, order: int) -> Array:
    """The unit of length of each difference, from the cells that it spans."""
    cells, rows = axis.widths(min(order, 1)), axis.rows(order)
    spanned = np.array([np.roll(cells, -step)[:rows] for step in range(order or 1)])
    crowding = np.minimum(spanned.mean(axis=0) / (CROWDED * np.median(cells)), 1)
    return spanned.min(axis=0) ** SKEW * crowding ** (1 - SKEW)
