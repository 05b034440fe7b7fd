"""The unknowns and the penalty on a mesh: the part of the problem that holds no data.

The unknown vector x begins with the coefficients. With one predictor it goes on with the
*chain* D[0] f, D[1] f, ..., whose levels are tied by first differences (``links @ x == 0``); where
the coefficients are the values, they are its first level. Differences of high order are then
entries of x, and are never found by cancellation. A constrained spline's x ends with *slopes*: the
B-spline coefficients of each derivative that is bound. With several predictors x is the
coefficients alone. Either way z = ``differences @ x`` stacks the rows that the penalty reads.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.discrete.differences import Ruler, kronecker, outer, summed_by_parts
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

    def __init__(self, declaration: Declaration, mesh: Mesh, on_nodes: bool = False) -> None:
        self.declaration, self.mesh = declaration, mesh
        self.shape, self.size = mesh.shape, math.prod(mesh.shape)
        self.interpolant = make_stencil(mesh, declaration._kind, declaration.k)
        self.is_basis = isinstance(self.interpolant, BasisStencil)
        simple = on_nodes and declaration.k > 0 and not self.is_basis
        self.stencil = Stencil(mesh, "tensor", 0) if simple else self.interpolant
        pairs = zip(mesh.axes, mesh.periods, strict=True)
        self.rulers = [Ruler(knots, period, declaration.rescale) for knots, period in pairs]
        self.is_curve = len(self.shape) == 1
        # Features of a curve are Newton's polynomials, whose coefficients are the chain's levels.
        # Unlike Lagrange's they stay bounded when knots nearly coincide.
        self.is_newton = self.is_curve and self.stencil.nodal and not self.is_basis
        self.blocks: list[Block] = []
        self.norms: list[Norm] = []
        self._lay_penalty()
        self.rows = self.blocks[-1].rows.stop
        self.orders = [block.orders for block in self.blocks]
        self.reach = tuple(max(orders) for orders in zip(*self.orders, strict=True))
        self.depth, self.level_starts = -1, [self.size]
        self.slopes: dict[int, slice] = {}
        if self.is_curve:
            self._lay_chain()
        self.unknowns = max([self.level_starts[-1], *(rows.stop for rows in self.slopes.values())])

    def _lay_chain(self) -> None:
        bound = sorted({c._order for c in self.declaration.constraints if 0 < c._order < self.size})
        self.depth = max(self.reach[0], self.stencil.k * self.is_newton, *bound)
        self.level_starts = [0 if self.stencil.nodal else self.size]
        for order in range(self.depth + 1):
            self.level_starts.append(self.level_starts[-1] + self.rulers[0].rows(order))
        start = self.level_starts[-1]
        for order in [] if self.stencil.nodal else bound:
            self.slopes[order] = slice(start, start + self.size - order)
            start += self.size - order

    @property
    def parts(self) -> list[tuple[int, slice]]:
        """The runs of x that hold one kind of entry, each with its order of derivative."""
        levels = [(order, self.level(order)) for order in range(self.depth + 1)]
        own = [] if self.is_curve and self.stencil.nodal else [(0, slice(0, self.size))]
        return [*own, *levels, *self.slopes.items()]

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

    @property
    def keeps_constants(self) -> bool:
        """Whether adding a constant to the values adds it to the fit, at no penalty."""
        return not self.is_basis and all(any(orders) for orders in self.orders)

    def penalty(self, z: Array) -> float:
        return sum(norm.value(z[norm.rows]) for norm in self.norms)

    def level(self, order: int) -> slice:
        """Where D[order] f lies in x."""
        return slice(self.level_starts[order], self.level_starts[order + 1])

    @cached_property
    def to_values(self) -> Sparse:
        """The map from x to the values at the nodes."""
        if self.is_curve:
            return sparse.eye_array(self.unknowns, format="csr")[self.level(0)]
        return kronecker(map(self.stencil.collocation, range(len(self.shape))))

    def values(self, x: Array) -> Array:
        flat = x[: self.size] if self.stencil.nodal else self.to_values @ x
        return flat.reshape(self.shape)

    @cached_property
    def differences(self) -> Sparse:
        if self.is_curve:
            identity = sparse.eye_array(self.unknowns, format="csr")
            return sparse.vstack([identity[self.level(q)] for (q,) in self.orders], format="csr")
        blocks = [kronecker(map(Ruler.operator, self.rulers, orders)) for orders in self.orders]
        stacked = sparse.vstack(blocks, format="csr")
        return stacked if self.stencil.nodal else stacked @ self.to_values

    def differentiate(self, x: Array) -> Array:
        """``differences @ x``."""
        if self.is_curve:
            return np.concatenate([x[self.level(order)] for (order,) in self.orders])
        return self.differences @ x

    def adjoint(self, u: Array) -> Array:
        """``differences.T @ u``."""
        if not self.is_curve:
            return self._transpose @ u
        force = np.zeros(self.unknowns)
        for (order,), rows, _ in self.blocks:
            force[self.level(order)] += u[rows]
        return force

    @cached_property
    def _transpose(self) -> Sparse:
        return self.differences.T

    @cached_property
    def links(self) -> Sparse:
        """The equations that fix the rest of x, given the coefficients."""
        identity, ruler = sparse.eye_array(self.unknowns, format="csr"), self.rulers[0]
        links = [identity[:0]]
        if self.is_curve and not self.stencil.nodal:
            links.append(self.to_values - self.widen(self.stencil.collocation(0)))
        for order in range(1, self.depth + 1):
            step = sparse.diags_array(ruler.widths(order)) @ identity[self.level(order)]
            links.append(step - ruler.delta(order) @ identity[self.level(order - 1)])
        for order, rows in self.slopes.items():
            links.append(self._averages[order] @ identity[rows] - identity[self.level(order)])
        return sparse.vstack(links, format="csr")

    @cached_property
    def _averages(self) -> list[Sparse]:
        """For each order q, the banded map from a spline's slopes of that order to D[q] f."""
        ruler, averages = self.rulers[0], [self.stencil.collocation(0)]
        for order in range(1, max(self.slopes) + 1):
            changes = (
                sparse.diags_array(1 / ruler.widths(order)) @ ruler.delta(order) @ averages[-1]
            )
            spans = sparse.diags_array(self.stencil.spans(0, order) / ruler.cell)
            averages.append(summed_by_parts(changes) @ spans)
        return averages

    def with_slopes(self, head: Array) -> Array:
        """x, or columns of such, from the part of it that ends with the chain."""
        if not self.slopes:
            return head
        from scipy.sparse.linalg import splu

        tails = (splu(self._averages[q].tocsc()).solve(head[self.level(q)]) for q in self.slopes)
        return np.concatenate([head, *tails])

    def widen(self, matrix: Sparse) -> Sparse:
        """A matrix on the coefficients, as one on x."""
        shape = matrix.shape[0], self.unknowns
        return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape)

    def lift(self, coefficients: Array) -> Array:
        """The x with these coefficients."""
        if not self.is_curve:
            return coefficients
        if self.stencil.nodal:
            return np.concatenate(self.rulers[0].levels(coefficients, self.depth))
        values = self.stencil.collocation(0) @ coefficients
        levels = self.rulers[0].levels(values, self.depth)
        return self.with_slopes(np.concatenate([coefficients, *levels]))

    def resum(self, x: Array) -> Array:
        """A curve's x with the top of its chain kept, and the levels below summed from it."""
        ruler, levels = self.rulers[0], [x[self.level(self.depth)]]
        for order in range(self.depth, 0, -1):
            widths = ruler.widths(order)
            if ruler.period:  # the steps must add up to nothing
                levels[0] = levels[0] - np.average(levels[0], weights=widths)
            sums = np.append(0, np.cumsum(levels[0] * widths))[: ruler.rows(order - 1)]
            levels.insert(0, sums + np.mean(x[self.level(order - 1)] - sums))
        own = [] if self.stencil.nodal else [self.stencil.solve_along(0, levels[0])]
        return self.with_slopes(np.concatenate([*own, *levels]))

    @property
    def newton_scales(self) -> tuple[float, ...]:
        return 1.0, *(1 / (a * self.rulers[0].cell) for a in range(1, self.stencil.k + 1))

    def features(self, columns: Sequence[Array]) -> tuple[Array, Array]:
        """Each row's window, and the weights with which it reads that window's entries of x."""
        if not self.is_newton:
            windows, weights = self.stencil.weigh(columns, (0,) * len(columns))
            return flatten(windows, self.stencil.counts), weights
        from mbs_model.discrete import kernels

        axis = self.stencil.axes[0]
        window, x = kernels.locate(columns[0], axis)
        features = np.ones((self.stencil.k + 1, len(x)))
        for a, scale in enumerate(self.newton_scales[1:]):
            features[a + 1] = features[a] * (x - axis.knots[window + a]) * scale
        return window, features

    def entries(self, windows: Array) -> Array:
        """The entries of x that each of these windows reads: (windows, features)."""
        if self.is_newton:
            first = (windows - self.stencil.axes[0].lead) % self.size
            return first[:, None] + np.array(self.level_starts[: self.stencil.k + 1])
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
        if self.is_curve and order:
            identity = sparse.eye_array(self.unknowns, format="csr")
            is_bound = order <= self.depth  # two knots have no second difference
            return identity[self.slopes.get(order, self.level(order)) if is_bound else slice(0)]
        orders = [order * (along == axis) for along in range(len(self.shape))]
        return self.widen(kronecker(map(self.stencil.derivative_signs, range(len(orders)), orders)))
