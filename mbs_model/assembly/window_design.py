"""The design of one curve or surface whose rows are points. They are summed by window."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.design import Assembly, Gathered
from mbs_model.assembly.lattice_design import LatticeAssembly, LatticeDesign
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.assembly.statistics import Statistics, require_response, summarise
from mbs_model.assembly.streamed import Stream, Streamed
from mbs_model.assembly.window_problems import WindowQuadratic, WindowRowwise
from mbs_model.data.rows import Chunk, Data, Source
from mbs_model.spec.penalty import is_grouped


class WindowSquares(NamedTuple):
    """Least squares on one mesh, for the fit less ``shift``. See `WindowQuadratic`."""

    roots: Array
    targets: Array
    rss: float
    shift: float


class WindowDesign(LatticeDesign):
    def gather(self, rows: Source) -> Statistics | Data | Stream:
        if self.adds_up:
            return summarise(rows, self.curve)
        if not isinstance(rows, Data):
            return self.stream(rows)
        rows.summary.require_rows()
        rows.require_inside(self.curve.mesh)
        require_response(rows, self.loss)
        return rows

    def gather_groups(self, rows: Source, count: int) -> Statistics:
        return summarise(rows, self.curve, count)

    def pose(self, gathered: Gathered, unpenalised: Collection[int] = ()) -> Assembly:
        return WindowAssembly(self, self.problem_of(gathered))

    def problem_of(self, gathered: Gathered, shift: float | None = None) -> BlockProblem:
        if isinstance(gathered, Statistics):
            return WindowQuadratic(self.curve, gathered, shift)
        if isinstance(gathered, Stream):
            arguments = self.loss, gathered, partial(WindowQuadratic, self.curve)
            return Streamed([self.curve.block], None, *arguments, shift=shift)
        offset = gathered.checked_offset()
        return WindowRowwise(self.curve, self.loss, gathered.whole(), shift, offset)

    def summable(self, data: Data) -> Iterator[tuple[Chunk, Sparse, Callable[..., Any]]]:
        curve = self.curve
        for chunk in data.chunks(max(curve.stencil.chunk_rows, math.prod(curve.stencil.counts))):
            window, features = curve.features(chunk.columns)
            sums = partial(Statistics.of, curve, window, features)
            yield chunk, curve.lattice.reader(window, features.T), sums

    def restored(self, squares: WindowSquares, count: int, like: Self | None = None) -> Assembly:
        curve = (design := like or self).curve
        if squares.roots.shape[2] < math.prod(curve.stencil.widths):
            squares = _from_nodes(curve, squares)
        elif curve.newton_chain and any(map(is_grouped, self.bases[0].declaration.penalty.terms)):
            squares = _from_values(curve, squares)
        return WindowAssembly(design, _Restored(curve, squares, count))

    def gram_of(self, squares: WindowSquares, number: int, curve: int) -> Sparse:
        lattice, (count, height, width) = self.off_nodes.curve.lattice, squares.roots.shape
        if width == 1:
            return sparse.diags_array(lattice.live(squares.roots) ** 2, format="csr")
        rows = lattice.reader(np.arange(count).repeat(height), squares.roots.reshape(-1, width))
        return rows.T @ rows


class WindowAssembly(LatticeAssembly):
    def squares(self, working: Sequence[Any] | None) -> tuple[Quadratic, WindowSquares]:
        model = self.model(working)
        return model, WindowSquares(model.roots, model.targets, model.rss, self.problem.shift)

    def squares_at_nodes(self, number: int, curve: int, x: Array) -> tuple[Array, Array]:
        model = self.problem.proxy
        lattice = self.design.curve.lattice
        x = x if lattice.cells is None else lattice.cells.spread(x, 0.0)
        entries = x[lattice.entries(np.arange(len(model.roots)))]
        residuals = np.einsum("wij,wj->wi", model.roots, entries) - model.targets
        is_seen = model.roots.any(axis=2)
        return (residuals**2 * is_seen).sum(axis=1), is_seen.sum(axis=1)


class _Restored(WindowQuadratic):
    def __init__(self, term: MeshTerm, squares: WindowSquares, count: int) -> None:
        BlockProblem.__init__(self, [term.block])
        self.roots, self.targets, self.rss, self.shift = squares
        self.count, self.total_weight = count, 1.0
        self.is_diagonal = self.roots.shape[1:] == (1, 1) and self.lattice.cells is None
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
