"""The design of one curve or surface, which keeps its lattice for the solvers."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.blocks import Cone
from mbs_model.assembly.coordinates import Coordinates
from mbs_model.assembly.design import Assembly, Design, Gathered, HeldOut, Restored, Squares, Values
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.assembly.streamed import Local, Stream, Streamed
from mbs_model.data.rows import Data


class LatticeDesign(Design):
    """An intercept, if there is one, is the mean of the term: the problem has no place for it."""

    bases: Sequence[SmoothBasis]

    @property
    def curve(self) -> MeshTerm:
        return self.bases[0].curve

    @cached_property
    def quadratic(self) -> Self:
        return self.with_bases({0: self.bases[0].quadratic()})

    @property
    def off_nodes(self) -> Self:
        """The design with its own interpolant, even if every training row lay on a node."""
        return self.with_bases({0: replace(self.bases[0], on_nodes=False)})

    @abstractmethod
    def problem_of(self, gathered: Gathered, shift: float | None = None) -> BlockProblem:
        """By default it takes a shift of its own."""

    @abstractmethod
    def restored(self, squares: Squares, count: int, like: Self | None = None) -> Assembly:
        """The problem of a fit's least squares, with this design's penalty or that of ``like``."""

    def as_solved(self, squares: Squares, count: int) -> tuple[MeshTerm, Quadratic]:
        """A fit's term and its least squares, with its own penalty and its own interpolant."""
        design = self.off_nodes
        return design.curve, design.restored(squares, count).problem.proxy

    def restore(
        self,
        squares: Squares,
        count: int,
        values: Values,
        constraints: Sequence[Sparse],
        unpenalised: Collection[int],
    ) -> Restored:
        assembly = self.restored(squares, count, self.quadratic)
        model, curve = assembly.problem, self.quadratic.curve
        fit = self.layout.gain * (values.terms[0] + values.intercept)
        misfit = model.misfit(curve.lattice.lift(fit - model.shift))
        if (constant := curve.block.constant) is None:
            constant = np.zeros(curve.block.unknowns)
        coordinates = Coordinates.of_one_term(constant, constraints[0])
        return Restored(assembly, coordinates, model.shift, max(misfit, 0.0))

    def standardised(self, rows: Sparse) -> Sparse:
        return rows / self.layout.gain if self.has_operator else rows

    def band_rows(
        self, number: int, columns: Sequence[Array], derivative: MultiIndex | None = None
    ) -> Sparse:
        rows = self.quadratic.curve.rows(columns, derivative or (0,) * len(columns))
        shape = rows.shape[0], 1 + rows.shape[1]
        return sparse.csr_array((rows.data, rows.indices + 1, rows.indptr), shape)


class LatticeAssembly(Assembly):
    design: LatticeDesign

    def __init__(self, design: LatticeDesign, problem: BlockProblem) -> None:
        self.design, self.problem, self.blocks = design, problem, np.zeros(1, int)
        self.holds_intercept = design.has_intercept

    @cached_property
    def _means(self) -> Array:
        """The weighted mean of the rows of the design, on x."""
        problem = self.problem.squared if isinstance(self.problem, Streamed) else self.problem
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
            return Values(0.0, [(values + shift) / self.design.layout.gain])
        mean = float(self._means @ x)
        return Values(mean + shift, [values - mean])

    def model(self, working: Sequence[Any] | None) -> Quadratic:
        """The problem of `squares`."""
        if isinstance(self.problem, Streamed) and isinstance(working, Local):
            return self.problem.of_sums(working.sums, working.weight)
        if isinstance(self.problem, Rowwise) and working:
            return self.problem.quadratic(*working)
        return self.problem.proxy

    def held_out(self, gathered: Gathered) -> HeldOut:
        if isinstance(gathered, Stream):
            return HeldOut.of_stream(gathered, self.design.loss, self.problem.shift)
        test = self.design.problem_of(gathered, self.problem.shift)

        def losses(points: list[Array]) -> Array:
            if len(points) == 1 or not isinstance(test, Quadratic):
                return np.maximum([*map(test.misfit, points)], 0.0) + test.saturated
            residuals = test.design @ np.column_stack(points) - test.response[:, None]
            return np.maximum(np.einsum("ij,ij->j", residuals, residuals) + test.rss, 0.0)

        return HeldOut(losses, test.total_weight, test.count)
