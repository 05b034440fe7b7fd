"""The design of one curve or surface that is measured through an operator."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.bases import SmoothBasis, TermBasis
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.design import Assembly, Design, Rows
from mbs_model.assembly.lattice_design import LatticeAssembly, LatticeDesign
from mbs_model.assembly.problem import UNSEEN, BlockProblem, Quadratic, Rowwise, level_of
from mbs_model.data.rows import Data, Source
from mbs_model.errors import DataError, SpecError
from mbs_model.linalg.band import WIDEST
from mbs_model.linalg.bordered.gram import dense_gram
from mbs_model.linalg.null import NullFit

# Of the Gram matrix: the nodes, times those that one row may tie to each. That is 4,096 nodes if
# every row reads them all.
MAX_TIES = 2**24
MAX_REDUCED = 2**25  # entries of a dense design that is reduced to a square


class OperatorSquares(NamedTuple):
    """|design @ coefficients - response|^2 + rss, for the coefficients less ``shift``."""

    design: Sparse
    response: Array
    rss: float
    shift: float
    mean: float
    variance: float


class OperatorQuadratic(Quadratic):
    def __init__(self, block: Block, squares: OperatorSquares, count: int) -> None:
        own = squares.design
        design = sparse.csr_array(
            (own.data, own.indices, own.indptr), (own.shape[0], block.unknowns)
        )
        super().__init__([block], design, squares.response, squares.mean, squares.variance)
        self.squares, self.rss, self.shift, self.count = squares, squares.rss, squares.shift, count

    def gram_within(self, basis: Array) -> Array:
        if len(self.response) <= self.size:
            return super().gram_within(basis)
        own = basis[: self.size]
        return own.T @ dense_gram(self.design, self.weights, self.size) @ own

    @cached_property
    def null(self) -> NullFit:
        least = UNSEEN * np.linalg.norm(self.design.data) / math.sqrt(self.size)
        return NullFit(self.stacked.null_basis, self.design, float(least))


class OperatorRowwise(Rowwise):
    def least_squares(self, weights: Array, y: Array, total_weight: float) -> Quadratic:
        rows = self.design[:, : self.size], y, weights, self.gains
        return _quadratic(self.stacked, *rows, 0.0, total_weight)


def _quadratic(
    block: Block,
    design: Sparse,
    y: Array,
    weights: Array,
    gains: Array | float,
    shift: float | None,
    total_weight: float,
) -> OperatorQuadratic:
    mean, roots, rss = level_of(y, weights, gains), np.sqrt(weights / total_weight), 0.0
    variance = float(np.average((y - mean * gains) ** 2, weights=weights))
    shift = mean * (block.constant is not None) if shift is None else shift
    design, response = sparse.csr_array(design * roots[:, None]), roots * (y - shift * gains)
    if _is_dense(block) and 2 * block.size < len(y) <= MAX_REDUCED // block.size:
        upper: Any = np.linalg.qr(np.column_stack([design.toarray(), response]), mode="r")
        design, response, rss = (
            sparse.csr_array(upper[:-1, :-1]),
            upper[:-1, -1],
            upper[-1, -1] ** 2,
        )
    squares = OperatorSquares(design, response, float(rss), shift, mean, variance)
    model = OperatorQuadratic(block, squares, len(y))
    model.total_weight = total_weight
    return model


def _is_dense(block: Block) -> bool:
    """Whether the systems make nothing of a row's being short."""
    assert block.lattice is not None
    return block.lattice.bandwidth == block.lattice.shape


class OperatorDesign(LatticeDesign):
    def gather(self, rows: Source) -> Rows:
        assert isinstance(rows, Data)
        return self.whole(rows)

    def gather_groups(self, rows: Source, count: int) -> None:
        return None

    def pose(self, gathered: Rows, unpenalised: Collection[int] = ()) -> Assembly:
        return OperatorAssembly(self, self.problem_of(gathered))

    def problem_of(self, gathered: Rows, shift: float | None = None) -> BlockProblem:
        (matrix, y, weights, offset), block = gathered, self.curve.block
        design, gains = matrix[:, 1:], self.gains(matrix)
        if self.adds_up:
            return _quadratic(block, design, y, weights, gains, shift, float(weights.sum()))
        design.resize(len(y), block.unknowns)
        return OperatorRowwise([block], self.loss, design, y, weights, offset, shift, None, gains)

    def restored(self, squares: OperatorSquares, count: int, like: Self | None = None) -> Assembly:
        design = like or self
        return OperatorAssembly(design, OperatorQuadratic(design.curve.block, squares, count))

    def gram_of(self, squares: OperatorSquares, number: int, curve: int) -> Sparse:
        """The points are not kept, so one stands at each node that the operator reads."""
        is_read = np.bincount(squares.design.indices, minlength=self.bases[0].nodes) > 0
        return sparse.diags_array(1.0 * is_read, format="csr")


class OperatorAssembly(LatticeAssembly):
    def squares(self, working: Sequence[Array] | None) -> tuple[Quadratic, OperatorSquares]:
        model = self.model(working)
        assert isinstance(model, OperatorQuadratic)
        return model, model.squares._replace(shift=self.problem.shift)

    def squares_at_nodes(self, number: int, curve: int, x: Array) -> tuple[Array, Array]:
        return np.zeros(1), np.zeros(1)  # a residual belongs to no one node


def with_gain(design: Design, rows: Data) -> list[TermBasis]:
    """The terms with a ``gain``: the factor by which the operator magnifies a row's entries."""
    points = design.matrix(rows.points)
    measured = _matrix(rows) @ points
    squares = np.average(abs(measured).sum(axis=1) ** 2, weights=rows.counted_weights())
    if not 0 < (size := math.sqrt(squares) / abs(points).sum(axis=1).mean()) < math.inf:
        raise DataError(
            "The operator leaves the fit undetermined: its rows are all zero, or too large."
        )
    return [replace(basis, gain=float(size)) for basis in design.bases]


def with_span(basis: SmoothBasis, rows: Data) -> SmoothBasis:
    """The term with the ``span`` of the operator's rows. Raises if that is past the limit."""
    shape, points = basis.mesh.shape, rows.points.floats(basis.axes)
    _require_within_limit(basis.nodes, _widest_row(rows, basis, points))
    # By sizes: what cancels here may leave rounding when the rows are summed in another order.
    reads = abs(basis.stencil.matrix(points))
    reads = reads if basis.cells is None else reads[:, basis.cells.nodes]
    spans = span_of(abs(_matrix(rows)) @ reads, basis)
    ties = math.prod(span + 1 for span in spans)
    _require_within_limit(basis.nodes, ties)
    is_dense = ties > WIDEST if len(shape) == 1 else 2 * ties > basis.nodes
    return replace(basis, span=shape if is_dense and basis.nodes**2 <= MAX_TIES else spans)


def span_of(design: Sparse, basis: SmoothBasis) -> tuple[int, ...]:
    """How far apart, along each axis, the coefficients that one row reads can be."""
    nodes = design.indices if basis.cells is None else basis.cells.nodes[design.indices]
    starts, shape, spans = np.unique(design.indptr)[:-1], basis.mesh.shape, []
    for axis, places in enumerate(np.unravel_index(nodes, shape)):
        turns = [0, shape[axis] // 2] if basis.mesh.periods[axis] else [0]
        extents = [
            np.maximum.reduceat(own, starts) - np.minimum.reduceat(own, starts)
            for own in ((places + turn) % shape[axis] if turn else places for turn in turns)
        ]
        spans.append(int(np.min(extents, axis=0).max(initial=0)))
    return tuple(spans)


def _widest_row(rows: Data, basis: SmoothBasis, points: Sequence[Array]) -> int:
    """The nodes that the longest row reads, before all the others are multiplied out."""
    matrix = _matrix(rows)
    longest = matrix[[int(np.diff(matrix.indptr).argmax())]].indices
    return len(np.unique(basis.stencil.matrix([x[longest] for x in points]).indices))


def _matrix(rows: Data) -> Sparse:
    """The operator's rows of positive weight."""
    operator = rows.without_zero_weights().operator
    assert operator is not None
    return operator.matrix


def _require_within_limit(nodes: int, ties: int) -> None:
    if nodes * ties > MAX_TIES:
        raise SpecError(
            f"A row of the operator ties together {ties:,} of the mesh's {nodes:,} nodes. The "
            "limit on their product is 2**24, so a dense operator takes at most 4,096 nodes. Use a "
            "coarser mesh."
        )
