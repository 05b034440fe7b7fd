"""The unknowns of a curve: its *chain* of differences.

x holds D[0] f, D[1] f, ..., tied by first differences (``links @ x == 0``). Differences of high
order are then entries of x, and are never found by cancellation. A spline's x begins with its
B-spline coefficients, and if it is constrained ends with *slopes*: the B-spline coefficients of
each derivative that is bound.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.discrete.differences import summed_by_parts
from mbs_model.discrete.space import Space
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh


class CurveSpace(Space):
    """A `Space` with one predictor."""

    is_curve = True

    def __init__(self, declaration: Declaration, mesh: Mesh, on_nodes: bool = False) -> None:
        super().__init__(declaration, mesh, on_nodes)
        (self.ruler,) = self.rulers
        # Features are then Newton's polynomials, whose coefficients are the chain's levels.
        # Unlike Lagrange's they stay bounded when knots nearly coincide.
        self.is_newton = self.stencil.nodal and not self.is_basis
        bound = sorted({c._order for c in declaration.constraints if 0 < c._order < self.size})
        self.depth = max(self.reach[0], self.stencil.k * self.is_newton, *bound)
        self.level_starts = [0 if self.stencil.nodal else self.size]
        for order in range(self.depth + 1):
            self.level_starts.append(self.level_starts[-1] + self.ruler.rows(order))
        self.unknowns, self.slopes = self.level_starts[-1], {}
        for order in [] if self.stencil.nodal else bound:
            self.slopes[order] = slice(self.unknowns, self.unknowns + self.size - order)
            self.unknowns += self.size - order

    def level(self, order: int) -> slice:
        """Where D[order] f lies in x."""
        return slice(self.level_starts[order], self.level_starts[order + 1])

    @property
    def parts(self) -> list[tuple[int, slice]]:
        levels = [(order, self.level(order)) for order in range(self.depth + 1)]
        return [*([] if self.stencil.nodal else super().parts), *levels, *self.slopes.items()]

    def values(self, x: Array) -> Array:
        return x[self.level(0)]

    def _select(self, part: slice) -> Sparse:
        return sparse.eye_array(part.stop - part.start, self.unknowns, k=part.start, format="csr")

    @cached_property
    def differences(self) -> Sparse:
        return sparse.vstack([self._select(self.level(q)) for (q,) in self.orders], format="csr")

    def differentiate(self, x: Array) -> Array:
        return np.concatenate([x[self.level(order)] for (order,) in self.orders])

    def adjoint(self, u: Array) -> Array:
        force = np.zeros(self.unknowns)
        for (order,), rows, _ in self.blocks:
            force[self.level(order)] += u[rows]
        return force

    @cached_property
    def links(self) -> Sparse:
        levels = [self._select(self.level(order)) for order in range(self.depth + 1)]
        links = [sparse.csr_array((0, self.unknowns))]
        if not self.stencil.nodal:
            links.append(levels[0] - self._averages[0] @ self._select(slice(0, self.size)))
        for order in range(1, self.depth + 1):
            step = sparse.diags_array(self.ruler.widths(order)) @ levels[order]
            links.append(step - self.ruler.delta(order) @ levels[order - 1])
        for order, part in self.slopes.items():
            links.append(self._averages[order] @ self._select(part) - levels[order])
        return sparse.vstack(links, format="csr")

    @cached_property
    def _averages(self) -> list[Sparse]:
        """For each order q, the banded map from a spline's slopes of that order to D[q] f."""
        ruler, averages = self.ruler, [self.stencil.collocation(0)]
        for order in range(1, max(self.slopes, default=0) + 1):
            step = sparse.diags_array(1 / ruler.widths(order)) @ ruler.delta(order)
            spans = sparse.diags_array(self.stencil.spans(0, order) / ruler.cell)
            averages.append(summed_by_parts(step @ averages[-1]) @ spans)
        return averages

    def complete(self, chain: Array) -> Array:
        """The x with this chain; or columns of such."""
        if self.stencil.nodal:
            return chain
        from scipy.sparse.linalg import splu

        def solve(order: int) -> Array:
            level = self.level(order)
            factors = splu(self._averages[order].tocsc(), permc_spec="NATURAL")
            return factors.solve(chain[level.start - self.size : level.stop - self.size])

        return np.concatenate([solve(0), chain, *map(solve, self.slopes)])

    def lift(self, values: Array) -> Array:
        return self.complete(np.concatenate(self.ruler.levels(values, self.depth)))

    def resum(self, x: Array) -> Array:
        """x with the top of its chain kept, and the levels below summed from it."""
        ruler, levels = self.ruler, [x[self.level(self.depth)]]
        for order in range(self.depth, 0, -1):
            widths = ruler.widths(order)
            if ruler.period:  # the steps must add up to nothing
                levels[0] = levels[0] - np.average(levels[0], weights=widths)
            sums = np.append(0, np.cumsum(levels[0] * widths))[: ruler.rows(order - 1)]
            levels.insert(0, sums + np.mean(x[self.level(order - 1)] - sums))
        return self.complete(np.concatenate(levels))

    @property
    def newton_scales(self) -> tuple[float, ...]:
        return 1.0, *(1 / (a * self.ruler.cell) for a in range(1, self.stencil.k + 1))

    def features(self, columns: Sequence[Array]) -> tuple[Array, Array]:
        if not self.is_newton:
            return super().features(columns)
        from mbs_model.discrete import stencil_kernels as kernels

        axis = self.stencil.axes[0]
        window, x = kernels.locate(columns[0], axis)
        features = np.ones((self.stencil.k + 1, len(x)))
        for a, scale in enumerate(self.newton_scales[1:]):
            features[a + 1] = features[a] * (x - axis.knots[window + a]) * scale
        return window, features

    def entries(self, windows: Array) -> Array:
        if not self.is_newton:
            return super().entries(windows)
        first = (windows - self.stencil.axes[0].lead) % self.size
        return first[:, None] + np.array(self.level_starts[: self.stencil.k + 1])

    def _signs_of(self, order: int, axis: int) -> Sparse:
        if order > self.depth:  # two knots have no second difference
            return sparse.csr_array((0, self.unknowns))
        return self._select(
            self.slopes.get(order, self.level(order)) if order else slice(0, self.size)
        )


def make_space(declaration: Declaration, mesh: Mesh, on_nodes: bool = False) -> Space:
    return (CurveSpace if len(mesh.shape) == 1 else Space)(declaration, mesh, on_nodes)


def as_curve(space: Space) -> CurveSpace:
    assert isinstance(space, CurveSpace)
    return space
