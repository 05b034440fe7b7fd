"""The unknowns of a curve: its *chain* of differences.

x holds D[0] f, D[1] f, ..., tied by first differences (``links @ x == 0``). Differences of high
order are then entries of x, and are never found by cancellation. A spline's x begins with its
B-spline coefficients, and if it is constrained ends with *slopes*: the B-spline coefficients of
each derivative that is bound. Last come the rows of each combination, tied to the levels.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.basis.differences import AxisDifferences, summed_by_parts
from mbs_model.basis.lattice import Lattice
from mbs_model.basis.null_space import null_space
from mbs_model.basis.operators import Operator
from mbs_model.basis.stencil import Stencil, rows_to_sparse


class Chain(Lattice):
    """A `Lattice` with one axis.

    Attributes
    ----------
    is_newton : bool
        Whether a row of the design reads levels 0 to ``degree`` at one node. They are the
        coefficients of Newton's polynomials, which stay bounded when knots nearly coincide.
    has_state : bool
        Whether those levels are a state that moves from one end of the curve to the other.
    """

    def __init__(
        self,
        axes: Sequence[AxisDifferences],
        operators: Sequence[Operator],
        stencil: Stencil,
        bound: Sequence[MultiIndex] = (),
        span: Sequence[int] | None = None,
    ) -> None:
        super().__init__(axes, operators, stencil, bound, None, span)
        (self.axis,) = axes
        self.is_newton = self.nodal and self.is_local
        combinations = [own for own in self.operators if own.parts is not None]
        self.has_state = self.is_newton and not self.axis.period and not combinations
        sloped = sorted({order for (order,) in bound if 0 < order < self.size})
        self.depth = max(self.reach[0], self.degree * self.is_newton, *sloped)
        self.level_starts = [0 if self.nodal else self.size]
        for order in range(self.depth + 1):
            self.level_starts.append(self.level_starts[-1] + self.axis.rows(order))
        self.unknowns, self.slopes = self.level_starts[-1], {}
        for order in [] if self.nodal else sloped:
            self.slopes[order] = slice(self.unknowns, self.unknowns + self.size - order)
            self.unknowns += self.size - order
        self.combinations: dict[Operator, slice] = {}
        for own in combinations:
            start, self.unknowns = self.unknowns, self.unknowns + self.axis.rows(*own.reach)
            self.combinations[own] = slice(start, self.unknowns)

    def level(self, order: int) -> slice:
        """Where D[order] f lies in x."""
        return slice(self.level_starts[order], self.level_starts[order + 1])

    @property
    def parts(self) -> list[tuple[int, slice]]:
        levels = [(order, self.level(order)) for order in range(self.depth + 1)]
        combined = [(own.orders[0], part) for own, part in self.combinations.items()]
        return [*([] if self.nodal else super().parts), *levels, *self.slopes.items(), *combined]

    def entries(self, windows: Array) -> Array:
        if not self.is_newton:
            return super().entries(windows)
        first = (windows - self.stencil.axes[0].lead) % self.size
        return first[:, None] + np.array(self.level_starts[: self.degree + 1])

    def values(self, x: Array) -> Array:
        return x[self.level(0)]

    def _select(self, part: slice) -> Sparse:
        return self._picks(np.arange(part.start, part.stop))

    def _picks(self, entries: Array, sizes: Array | float = 1.0) -> Sparse:
        parts = np.full(len(entries), sizes), entries, np.arange(len(entries) + 1)
        return sparse.csr_array(parts, (len(entries), self.unknowns))

    @cached_property
    def differences(self) -> Sparse:
        return self._picks(self.differentiate(np.arange(self.unknowns)))

    @cached_property
    def _places(self) -> list[slice | Array]:
        """Where the rows of each operator lie in x."""
        parts = (self.combinations.get(own) or self.level(*own.orders) for own in self.operators)
        pairs = zip(parts, self.operators, strict=True)
        return [part if own.kept is None else part.start + own.kept for part, own in pairs]

    def differentiate(self, x: Array) -> Array:
        return np.concatenate([x[place] for place in self._places])

    def adjoint(self, u: Array) -> Array:
        gradient = np.zeros(self.unknowns)
        for place, operator in zip(self._places, self.operators, strict=True):
            gradient[place] += u[operator.rows]
        return gradient

    @cached_property
    def _combining(self) -> Sparse:
        """The map from the rest of x to the rows of the combinations."""
        rows, entries, sizes, first = [], [], [], 0
        for own in self.combinations:
            for (order,), coefficient in (own.parts or {}).items():
                places, shares = self.axis.neighbours(order, *own.reach)
                rows.append(first + np.arange(places.size) // 2)
                entries.append(self.level_starts[order] + places.ravel())
                sizes.append(coefficient * shares.ravel())
            first += self.axis.rows(*own.reach)
        where = np.concatenate(rows), np.concatenate(entries)
        matrix = sparse.csr_array((np.concatenate(sizes), where), (first, self.unknowns))
        matrix.eliminate_zeros()
        return matrix

    def _combined(self, x: Array | Sparse) -> Array | Sparse:
        """The rows of the combinations, from all that comes before them."""
        return self._combining[:, : x.shape[0]] @ x

    @cached_property
    def links(self) -> Sparse:
        links = [] if self.nodal else [self._averaging(0, slice(0, self.size))]
        links.append(self._steps())
        links += [-self._averaging(order, part) for order, part in self.slopes.items()]
        if self.combinations:
            last = slice(self.unknowns - self._combining.shape[0], self.unknowns)
            links.append(self._select(last) - self._combining)
        return sparse.vstack(links, format="csr")

    def _averaging(self, order: int, part: slice) -> Sparse:
        return self._select(self.level(order)) - self._averages[order] @ self._select(part)

    def _steps(self) -> Sparse:
        """For each entry of a level: it times its width, less the step in the level below."""
        entries, sizes = [np.empty((0, 3), int)], [np.empty((0, 3))]
        for order in range(1, self.depth + 1):
            rows, (below, here) = (
                np.arange(self.axis.rows(order)),
                self.level_starts[order - 1 :][:2],
            )
            entries.append(
                np.transpose([below + rows, below + (rows + 1) % self.size, here + rows])
            )
            sizes.append(np.transpose(np.broadcast_arrays(1.0, -1.0, self.axis.widths(order))))
        return rows_to_sparse(np.concatenate(sizes), np.concatenate(entries), self.unknowns)

    @cached_property
    def _averages(self) -> list[Sparse]:
        """For each order q, the banded map from a spline's slopes of that order to D[q] f."""
        axis, averages = self.axis, [self.stencil.collocation(0)]
        for order in range(1, max(self.slopes, default=0) + 1):
            step = sparse.diags_array(1 / axis.widths(order)) @ axis.delta(order)
            spans = sparse.diags_array(self.stencil.spans(0, order) / axis.cell)
            averages.append(summed_by_parts(step @ averages[-1]) @ spans)
        return averages

    def complete(self, chain: Array) -> Array:
        """The x with this chain; or columns of such."""
        x = chain if self.nodal else self._with_splines(chain)
        return np.concatenate([x, self._combined(x)]) if self.combinations else x

    def _with_splines(self, chain: Array) -> Array:
        from scipy.sparse.linalg import splu

        def solve(order: int) -> Array:
            level = self.level(order)
            factors = splu(self._averages[order].tocsc(), permc_spec="NATURAL")
            return factors.solve(chain[level.start - self.size : level.stop - self.size])

        return np.concatenate([solve(0), chain, *map(solve, self.slopes)])

    def lift(self, values: Array) -> Array:
        return self.complete(np.concatenate(self.axis.levels(values, self.depth)))

    def resum(self, x: Array) -> Array:
        """x with the top of its chain kept, and the levels below summed from it."""
        axis, levels = self.axis, [x[self.level(self.depth)]]
        for order in range(self.depth, 0, -1):
            widths = axis.widths(order)
            if axis.period:  # the steps must add up to nothing
                levels[0] = levels[0] - np.average(levels[0], weights=widths)
            sums = np.append(0, np.cumsum(levels[0] * widths))[: axis.rows(order - 1)]
            levels.insert(0, sums + np.mean(x[self.level(order - 1)] - sums))
        return self.complete(np.concatenate(levels))

    @cached_property
    def expansion(self) -> Sparse:
        rows = self._expanded()
        return sparse.vstack([rows, self._combined(rows)], "csr") if self.combinations else rows

    def _expanded(self) -> Sparse:
        levels = [*map(self.axis.operator, range(self.depth + 1))]
        if self.nodal:
            return sparse.vstack(levels, format="csr")
        levels = [level @ self.collocation for level in levels]
        slopes = [sparse.eye_array(self.size, format="csr")]
        for order in range(1, max(self.slopes, default=0) + 1):
            step = sparse.diags_array(self.axis.cell / self.stencil.spans(0, order))
            slopes.append(step @ self.axis.delta(order) @ slopes[-1])
        return sparse.vstack([slopes[0], *levels, *(slopes[q] for q in self.slopes)], format="csr")

    def derivative_signs(self, orders: MultiIndex) -> Sparse:
        (order,) = orders
        if order > self.depth:  # two knots have no second difference
            return sparse.csr_array((0, self.unknowns))
        return self._select(
            self.slopes.get(order, self.level(order)) if order else slice(0, self.size)
        )

    def _polynomials(self, indices: Sequence[MultiIndex]) -> Sparse:
        return sparse.csr_array(self.complete(self.axis.polynomials(min(indices)[0], self.depth)))

    def _null_space(self, rows: Sparse) -> Sparse:
        """Found with the links, as a system of first order, whose condition grows only like m.

        An entry of x on which no row depends is left out, and then follows from the coefficients.
        """
        is_read, links = np.arange(self.unknowns) < self.size, self.links
        is_read[rows.indices] = True
        fixed = self.size + np.repeat(np.arange(links.shape[0]), np.diff(links.indptr))
        for _ in range(self.depth + 1):  # link i fixes entry size + i
            is_read[links.indices[is_read[fixed]]] = True
        units, length = np.empty(self.unknowns), self._free_length()
        for order, part in self.parts:
            units[part] = length**-order
        unknown = np.setdiff1d(np.flatnonzero(is_read), rows.indices)
        change = self._picks(unknown, units[unknown]).T
        basis = sparse.csr_array(change @ null_space(links[is_read[self.size :]] @ change))
        if is_read.all():
            return basis
        return basis + sparse.diags_array(1.0 - is_read) @ self.expansion @ basis[: self.size]

    def _free_length(self) -> float:
        """About the number of cells over which a function with no penalty changes."""
        lengths = [
            self.size / (1 + self.axis.rows(*o.reach) - o.count(self.axes)) for o in self.operators
        ]
        for own in self.combinations:
            (order,), parts = own.orders, (own.parts or {}).items()
            lengths += [abs(c) ** (1 / (q - order)) for (q,), c in parts if q != order]
        return max(min(lengths), 1.0)
