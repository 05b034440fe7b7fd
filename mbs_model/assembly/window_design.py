"""The design of one curve or surface. Its rows are summed by window, and it keeps its lattice."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.blocks import Cone
from mbs_model.assembly.coordinates import Coordinates
from mbs_model.assembly.design import Assembly, Design, HeldOut, Restored, Values
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.assembly.statistics import Statistics, require_response, summarise
from mbs_model.assembly.window_problems import WindowQuadratic, WindowRowwise
from mbs_model.data.rows import Data, Source
from mbs_model.spec.penalty import is_grouped


class WindowSquares(NamedTuple):
    """Least squares on one mesh, for the fit less ``shift``. See `WindowQuadratic`."""

    roots: Array
    targets: Array
    rss: float
    shift: float


class WindowDesign(Design):
    """An intercept, if there is one, is the mean of the term: the problem has no place for it."""

    bases: Sequence[SmoothBasis]

    @property
    def curve(self) -> MeshTerm:
        return self.bases[0].curve

    @cached_property
    def _quadratic(self) -> WindowDesign:
        return self.with_bases({0: self.bases[0].quadratic()})

    def gather(self, rows: Source) -> Statistics | Data:
        if self.adds_up:
            return summarise(rows, self.curve)
        assert isinstance(rows, Data)
        rows.summary.require_rows()
        rows.require_inside(self.curve.mesh)
        require_response(rows, self.loss)
        return rows

    def gather_groups(self, rows: Source, count: int) -> Statistics:
        return summarise(rows, self.curve, count)

    def pose(self, gathered: Statistics | Data, unpenalised: Collection[int] = ()) -> Assembly:
        return WindowAssembly(self, self.problem_of(gathered))

    def problem_of(self, gathered: Statistics | Data, shift: float | None = None) -> BlockProblem:
        if isinstance(gathered, Statistics):
            return WindowQuadratic(self.curve, gathered, shift)
        offset = gathered.checked_offset()
        return WindowRowwise(self.curve, self.loss, gathered.whole(), shift, offset)

    def restore(
        self,
        squares: WindowSquares,
        count: int,
        values: Values,
        constraints: Sequence[Sparse],
        unpenalised: Collection[int],
    ) -> Restored:
        curve = self._quadratic.curve
        if squares.roots.shape[2] < math.prod(curve.stencil.widths):
            squares = _from_nodes(curve, squares)
        elif curve.newton_chain and any(map(is_grouped, self.bases[0].declaration.penalty.terms)):
            squares = _from_values(curve, squares)
        model = _Restored(curve, squares, count)
        misfit = model.misfit(
            curve.lattice.lift(values.terms[0] + (values.intercept - model.shift))
        )
        if (constant := curve.block.constant) is None:
            constant = np.zeros(curve.block.unknowns)
        coordinates = Coordinates.of_one_term(constant, constraints[0])
        assembly = WindowAssembly(self._quadratic, model)
        return Restored(assembly, coordinates, model.shift, max(misfit, 0.0))

    def band_rows(
        self, number: int, columns: Sequence[Array], derivative: MultiIndex | None = None
    ) -> Sparse:
        rows = self._quadratic.curve.rows(columns, derivative or (0,) * len(columns))
        shape = rows.shape[0], 1 + rows.shape[1]
        return sparse.csr_array((rows.data, rows.indices + 1, rows.indptr), shape)

    def occupied(self, squares: WindowSquares, number: int) -> Array:
        return np.asarray(squares.roots.any(axis=(1, 2)))[None]


class WindowAssembly(Assembly):
    design: WindowDesign

    def __init__(self, design: WindowDesign, problem: BlockProblem) -> None:
        self.design, self.problem, self.blocks = design, problem, np.zeros(1, int)
        self.holds_intercept = design.has_intercept

    @cached_property
    def _means(self) -> Array:
        """The weighted mean of the rows of the design, on x."""
        problem = self.problem
        if isinstance(problem, Quadratic):
            assert problem.stacked.constant is not None
            return problem.gradient(problem.stacked.constant, about_zero=True) / 2
        return problem.back_project(np.ones(problem.count))

    @cached_property
    def constraints(self) -> list[Sparse]:  # type: ignore[override]
        if not self.design.has_intercept:
            return [Cone.empty(self.problem.size).matrix]
        curve, means = self.design.curve, self._means
        if (chain := curve.newton_chain) and chain.degree:  # the rows read differences too
            levels = [means[chain.level(order)] for order in range(chain.degree + 1)]
            means = chain.axis.adjoint_of_levels(levels)
        means = means[: self.problem.size]
        if curve.stencil.nodal and not curve.interpolant.nodal:
            means = means @ self.design.bases[0].to_values
        return [sparse.csr_array((means, np.arange(len(means)), [0, len(means)]), (1, len(means)))]

    @cached_property
    def coordinates(self) -> Coordinates:  # type: ignore[override]
        return Coordinates.of_one_term(np.ones(self.problem.size), self.constraints[0])

    def rows_on_x(self, rows: Data) -> Sparse:
        return self.design.curve.rows(rows.whole().columns, (0,) * len(rows.columns))

    def values(self, x: Array) -> Values:
        values, shift = self.design.curve.lattice.values(x), self.problem.shift
        if not self.design.has_intercept:
            return Values(0.0, [values + shift])
        mean = float(self._means @ x)
        return Values(mean + shift, [values - mean])

    def squares(self, working: Sequence[Array] | None) -> tuple[Quadratic, WindowSquares]:
        problem = self.problem
        model = (
            problem.quadratic(*working)
            if isinstance(problem, Rowwise) and working
            else problem.proxy
        )
        return model, WindowSquares(model.roots, model.targets, model.rss, problem.shift)

    def squares_at_nodes(self, number: int, curve: int, x: Array) -> tuple[Array, Array]:
        model = self.problem.proxy
        entries = x[self.design.curve.lattice.entries(np.arange(len(model.roots)))]
        residuals = np.einsum("wij,wj->wi", model.roots, entries) - model.targets
        is_seen = model.roots.any(axis=2)
        return (residuals**2 * is_seen).sum(axis=1), is_seen.sum(axis=1)

    def held_out(self, gathered: Statistics | Data) -> HeldOut:
        test = self.design.problem_of(gathered, self.problem.shift)

        def losses(points: list[Array]) -> Array:
            if len(points) == 1 or not isinstance(test, Quadratic):
                return np.maximum([*map(test.misfit, points)], 0.0) + test.saturated
            residuals = test.design @ np.column_stack(points) - test.response[:, None]
            return np.maximum(np.einsum("ij,ij->j", residuals, residuals) + test.rss, 0.0)

        return HeldOut(losses, test.total_weight, test.count)


class _Restored(WindowQuadratic):
    def __init__(self, term: MeshTerm, squares: WindowSquares, count: int) -> None:
        BlockProblem.__init__(self, [term.block])
        self.roots, self.targets, self.rss, self.shift = squares
        self.count, self.total_weight = count, 1.0
        self.is_diagonal = self.roots.shape[1:] == (1, 1)
        self.set_moments(self.shift, float((self.targets**2).sum()) + abs(self.rss))


def squares_of_points(curve: MeshTerm, nodes: Array, y: Array, weights: Array) -> WindowQuadratic:
    """The problem sum(weights * (y - f)^2), for f at these nodes of the mesh."""
    places = zip(curve.mesh.axes, np.unravel_index(nodes, curve.mesh.shape), strict=True)
    statistics = Statistics.empty(curve, 0.0)
    features = curve.features([knots[at] for knots, at in places])
    statistics.add(*features, y, weights, np.empty(0, np.int32))
    return WindowQuadratic(curve, statistics, 0.0, 1.0)


def _from_nodes(curve: MeshTerm, squares: WindowSquares) -> WindowSquares:
    """Rows that all lay on nodes were summed without the interpolant. Give them its windows."""
    filled = np.flatnonzero(squares.roots)
    roots, targets = squares.roots.ravel()[filled], squares.targets.ravel()[filled]
    model = squares_of_points(curve, filled, targets / roots, roots**2)
    return squares._replace(roots=model.roots, targets=model.targets)


def _from_values(curve: MeshTerm, squares: WindowSquares) -> WindowSquares:
    """An isotropic curve's rows read values, where a chain's read Newton's coefficients."""
    windows, knots = np.arange(len(squares.roots)), curve.stencil.axes[0].knots
    nodes = range(curve.stencil.k + 1)
    change = [curve.newton_features(windows, knots[windows + j], 0).T for j in nodes]
    return squares._replace(roots=squares.roots @ np.stack(change, axis=1))
