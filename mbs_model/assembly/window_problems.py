"""Problems on one mesh, whose rows each read a window of neighbouring coefficients."""

import math
from functools import cached_property

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise, Runs
from mbs_model.assembly.statistics import Statistics
from mbs_model.basis.lattice import Lattice
from mbs_model.data.rows import Chunk
from mbs_model.linalg.base import Squares
from mbs_model.linalg.null import NullFit
from mbs_model.spec.loss import Loss

RUN = 4  # with this many rows to a window, it pays to take them a window at a time


def _design(lattice: Lattice, roots: Array, live: tuple[Array, ...]) -> Sparse:
    return lattice.reader(live[0], roots[live])


class _WindowSquares:
    """`Squares`, from the roots of the windows."""

    def __init__(self, term: MeshTerm, roots: Array) -> None:
        self.term, self.roots = term, roots

    @cached_property
    def design(self) -> Sparse:
        return _design(self.term.lattice, self.roots, np.nonzero(self.roots.any(axis=2)))

    @cached_property
    def null(self) -> NullFit:
        return NullFit(self.term.block.null_basis, self.design)


class WindowQuadratic(Quadratic):
    """Squared loss, from statistics. Window w adds |roots[w] @ its entries - targets[w]|^2."""

    lattice: Lattice

    def __init__(
        self,
        term: MeshTerm,
        statistics: Statistics,
        shift: float | None = None,
        total_weight: float | None = None,
    ) -> None:
        from mbs_model.assembly import statistics_kernels as kernels

        BlockProblem.__init__(self, [term.block])  # the design is built only if it is needed
        weight, mean, variance, self.count = statistics.totals()
        self.total_weight = total_weight or weight
        self.set_moments(mean, variance)
        if shift is None:
            shift = statistics.centre if term.keeps_constants else 0.0
        self.shift = shift
        roots, self.targets, self.rss = kernels.square_roots(
            statistics.table[0], 1 / self.total_weight
        )
        if statistics.centre != shift:
            self.targets += (statistics.centre - shift) * (roots @ statistics.constant)
        self.roots = roots[..., : math.prod(term.stencil.widths)]
        self.is_diagonal = self.roots.shape[1:] == (1, 1) and term.lattice.cells is None

    @cached_property
    def _live(self) -> tuple[Array, ...]:
        return np.nonzero(self.roots.any(axis=2) | (self.targets != 0))

    @cached_property
    def design(self) -> Sparse:
        return _design(self.lattice, self.roots, self._live)

    @cached_property
    def response(self) -> Array:  # type: ignore[override]
        return self.targets[self._live]

    def misfit(self, x: Array) -> float:
        if not self.is_diagonal:
            return super().misfit(x)
        residual = self.roots[:, 0, 0] * x[: self.size] - self.targets[:, 0]
        return float(np.einsum("i,i", residual, residual)) + self.rss

    def gradient(self, x: Array, about_zero: bool = False) -> Array:
        if not self.is_diagonal:
            return super().gradient(x, about_zero)
        root, gradient = self.roots[:, 0, 0], np.zeros(len(x))
        residual = root * x[: len(root)] - (0.0 if about_zero else self.targets[:, 0])
        np.multiply(2 * root, residual, out=gradient[: len(root)])
        return gradient


class WindowRowwise(Rowwise):
    """Any other loss. Its quadratic models are sums over windows, so they are small."""

    def __init__(
        self, term: MeshTerm, loss: Loss, rows: Chunk, shift: float | None, offset: Array | float
    ) -> None:
        window, features = term.features(rows.columns)
        y, weights = rows.y, rows.weights if len(rows.weights) else np.ones(len(rows.y))
        windows = np.arange(math.prod(term.stencil.counts) + 1)
        # The interior-point method sweeps the rows of a kinked loss hundreds of times.
        if not loss.is_smooth and len(y) >= RUN * len(windows) and term.lattice.cells is None:
            order = self.order = np.argsort(window, kind="stable")
            window, features = window[order], features.take(order, axis=1)
            y, weights = y[order], weights[order]
            offset = offset[order] if isinstance(offset, np.ndarray) else offset
            bounds = np.searchsorted(window, windows).astype(np.uint64)
            self.runs = Runs(bounds, term.lattice.entries(windows[:-1]).astype(np.uint64), features)
        self._term, self._window, self._features = term, window, features
        design = term.lattice.reader(window, features.T)
        super().__init__([term.block], loss, design, y, weights, offset, shift)

    def squares(self, weights: Array) -> Squares:
        if self.runs is None:
            return super().squares(weights)
        from mbs_model.assembly import run_kernels, statistics_kernels

        table = run_kernels.grams(self.runs.bounds, self.runs.features, weights)
        return _WindowSquares(self._term, statistics_kernels.square_roots(table, 1.0)[0])

    def least_squares(self, weights: Array, y: Array, total_weight: float) -> Quadratic:
        statistics = Statistics.of(self._term, self._window, self._features, weights, y)
        return WindowQuadratic(self._term, statistics, 0.0, total_weight)
