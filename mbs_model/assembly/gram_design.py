"""The design of several terms. Its rows are summed as a Gram matrix, with a block for each term."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.aliasing import Aliasing, aliasing_under, find_aliasing, is_regular
from mbs_model.assembly.bases import SmoothBasis, free_block
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.coordinates import Coordinates, choose_pins, pinned
from mbs_model.assembly.design import (
    Assembly,
    Design,
    Gathered,
    GroupedSums,
    HeldOut,
    Restored,
    Rows,
    Values,
)
from mbs_model.assembly.determination import require_determined
from mbs_model.assembly.gram_problems import Blocks, GramQuadratic, GramRowwise, Moments
from mbs_model.assembly.inert import split_off_inert
from mbs_model.assembly.layout import MAX_BORDER
from mbs_model.assembly.problem import Quadratic, level_of
from mbs_model.assembly.statistics import require_totals
from mbs_model.assembly.streamed import Local, Stream, Streamed
from mbs_model.data.rows import Chunk, Data, Source
from mbs_model.data.summary import RowSummary
from mbs_model.data.threads import in_threads
from mbs_model.errors import DataError, SpecError
from mbs_model.linalg.bordered.gram import Gram

THREADED_BORDER = 1024  # each thread fills a Gram matrix of its own
GROUP_ENTRIES = 2**25  # in the Gram matrices of all the folds: 256 MB


class GramSquares:
    """Least squares on all the standardised coefficients, with weights that sum to 1.

    Sums of other weights are divided by their ``total`` only once they are asked for.
    """

    def __init__(self, moments: Moments, total: float = 1.0) -> None:
        self._held = moments, total

    @property
    def moments(self) -> Moments:
        moments, total = self._held
        self._held = (moments if total == 1 else moments.per_weight(total)), 1.0
        return self._held[0]


class GramDesign(Design):
    def gather(self, rows: Source) -> Moments | Rows | Stream:
        if self.adds_up:
            moments, summary = rows.add_up(self._moments)
            require_totals(summary)
            return moments
        return self.whole(rows) if isinstance(rows, Data) else self.stream(rows)

    def summable(self, data: Data) -> Iterator[tuple[Chunk, Sparse, Callable[..., Any]]]:
        def sums(matrix: Sparse, weights: Array, y: Array) -> Moments:
            centre = float(weights @ y) / (weights.sum() or 1.0)
            return Moments.of(matrix, y, weights, centre, self.layout.border)

        for matrix, chunk in self.chunks(data):
            yield chunk, matrix, partial(sums, matrix)

    def gather_groups(self, rows: Source, count: int) -> GroupedSums | None:
        if (
            isinstance(rows, Data)
            and count * (self.layout.border**2 + self.layout.size) > GROUP_ENTRIES
        ):
            return None
        summary, *parts = rows.add_up(partial(self._moments_by_group, count))
        require_totals(summary)
        return GroupedSums(parts)

    def _moments(self, data: Data) -> tuple[Moments, RowSummary]:
        self.require_suitable(data, least=0.0)
        return self._sums(data, self._centre(data)), data.summary

    def _moments_by_group(self, count: int, data: Data) -> tuple[RowSummary | Moments, ...]:
        self.require_suitable(data, least=0.0)
        groups, centre = (data.take(data.groups == at) for at in range(count)), self._centre(data)
        return data.summary, *(self._sums(group, centre) for group in groups)

    def _centre(self, data: Data) -> float:
        if data.operator is None:
            return data.summary.mean
        gains = data.counted(data.operator.matrix.sum(axis=1)) / self.layout.gain
        return level_of(data.counted(data.y), data.counted_weights(), gains)

    def _sums(self, data: Data, centre: float) -> Moments:
        layout = self.layout

        def of_part(rows: slice) -> Moments:
            total = None
            for matrix, chunk in self.chunks(data.take(rows)):
                weights = chunk.weights if len(chunk.weights) else np.ones(len(chunk.y))
                own = Moments.of(
                    matrix, chunk.y, weights, centre, layout.border, self.gains(matrix)
                )
                total = own if total is None else total + own
            nothing = sparse.csr_array((0, layout.size)), np.empty(0), np.empty(0)
            return total or Moments.of(*nothing, centre, layout.border)

        # A Basis calls the user's function, which may not be safe in threads.
        is_safe = all(basis.stencil.is_local for basis in self.smooths.values())
        if layout.border > THREADED_BORDER or self.has_operator or not is_safe:
            return of_part(slice(None))
        return functools.reduce(operator.add, in_threads(len(data), of_part, layout.width))

    def pose(self, gathered: Gathered, unpenalised: Collection[int] = ()) -> Assembly:
        layout = self.layout
        if isinstance(sums := gathered.sums if isinstance(gathered, Stream) else gathered, Moments):
            gram, count = sums.gram, sums.count
        else:
            gram, count = Gram.of(gathered.matrix, gathered.weights, layout.border), len(gathered.y)
        for number in unpenalised:
            self._require_fixed_by_data(number, gram)
        require_determined(layout, gram)
        blocks = self._blocks(unpenalised)
        aliasing = find_aliasing(layout, blocks, gram, count)
        return GramAssembly(self, gathered, gram, blocks, aliasing)

    def _blocks(self, unpenalised: Collection[int]) -> list[Block]:
        """A term whose lam is 0 is all free, and so may overlap with the others."""
        blocks = [basis.block() for basis in self.bases]
        for number in unpenalised:
            blocks[number] = free_block(blocks[number].size, blocks[number].cone)
        return blocks

    def _require_fixed_by_data(self, number: int, gram: Gram) -> None:
        layout, basis = self.layout, self.bases[number]
        if basis.size + layout.border * (number == layout.large) > MAX_BORDER:
            raise SpecError(
                f"With lam=0 the model has more than {MAX_BORDER:,} coefficients beside those of a "
                f"penalised term. Give {basis.name!r} a positive lam."
            )
        if isinstance(basis, SmoothBasis) and not is_regular(gram.part(layout.parts[number])):
            raise DataError(
                f"With lam=0 the data alone must fix every node of {basis.name!r}, but some "
                "have too few rows near them. Give it a positive lam, or a coarser mesh."
            )

    def restore(
        self,
        squares: GramSquares,
        count: int,
        values: Values,
        constraints: Sequence[Sparse],
        unpenalised: Collection[int],
    ) -> Restored:
        design = self.with_bases({at: basis.quadratic() for at, basis in self.smooths.items()})
        layout, moments, blocks = self.layout, squares.moments, design._blocks(unpenalised)
        aliasing = aliasing_under(layout, blocks, moments.gram, constraints)
        assembly = GramAssembly(design, moments, moments.gram, blocks, aliasing)
        coefficients = np.full(layout.size, values.intercept)
        for basis, part, own in zip(self.bases, layout.parts, values.terms, strict=True):
            coefficients[part] = basis.coefficients_of(own)
        misfit = _squares_at(moments, layout.standardise(coefficients))
        return Restored(assembly, assembly.coordinates, moments.centre, misfit)

    def band_rows(
        self, number: int, columns: Sequence[Array], derivative: MultiIndex | None = None
    ) -> Sparse:
        return self.layout.term_rows(number, columns, derivative)

    def standardised(self, rows: Sparse) -> Sparse:
        return rows @ self.layout.units

    def gram_of(self, squares: GramSquares, number: int, curve: int) -> Sparse:
        nodes = self.smooths[number].nodes
        start = self.layout.parts[number].start + curve * nodes
        return squares.moments.gram.to_sparse()[start : start + nodes, start : start + nodes]


class GramAssembly(Assembly):
    """Block 0 is the intercept, and the terms' follow in the order of the layout."""

    problem: GramQuadratic | GramRowwise | Streamed

    def __init__(
        self,
        design: GramDesign,
        gathered: Moments | Rows | Stream,
        gram: Gram,
        blocks: Sequence[Block],
        aliasing: Aliasing,
    ) -> None:
        layout = design.layout
        self.design, self.gathered, self.constraints = design, gathered, aliasing.constraints
        self.blocks, pins = 1 + np.argsort(layout.order), choose_pins(layout, aliasing)
        self.coordinates = Coordinates.of_terms(layout, aliasing, pins)
        cones, self.inert = split_off_inert(layout, blocks, gram, aliasing.directions)
        reduced = [pinned(blocks[at], pins[at], cones[at]) for at in layout.order]
        self._shared = Blocks([free_block(1, constant=np.ones(1)), *reduced])
        # A large term with no penalty is not eliminated apart.
        self._is_dense = layout.large is not None and not blocks[layout.large].rows
        if isinstance(gathered, Moments):
            self.problem = self._quadratic(gathered, gathered.centre)
        elif isinstance(gathered, Stream):
            rest = design.loss, gathered, self._quadratic, self.coordinates.kept
            self.problem = Streamed(self._shared.listed, self._shared.stacked, *rest)
            self.problem.shared = self._shared
        else:
            (matrix, *others), kept = gathered, self.coordinates.kept
            border = len(kept) if self._is_dense else int((kept < layout.border).sum())
            rows = matrix[:, kept], *others, design.gains(matrix)
            self.problem = GramRowwise(self._shared, border, design.loss, *rows)  # type: ignore[arg-type]
        self.problem.names = ["the intercept", *(design.bases[at].name for at in layout.order)]

    def _quadratic(
        self, moments: Moments, shift: float, weight: float | None = None
    ) -> GramQuadratic:
        total = weight or moments.weight
        moments = moments.per_weight(total, self.coordinates.kept)
        if self._is_dense:
            moments = replace(moments, gram=moments.gram.filled())
        return GramQuadratic(self._shared, moments, shift, total)

    def rows_on_x(self, rows: Data) -> Sparse:
        return self.design.matrix(rows)[:, self.coordinates.kept]

    def standard(self, x: Array) -> Array:
        """The coefficients of the standardised design."""
        coefficients = self.coordinates.place(x)
        coefficients[0] += self.problem.shift
        return coefficients if self.inert is None else self.inert.enforce(coefficients)

    def values(self, x: Array) -> Values:
        layout = self.design.layout
        coefficients = layout.units @ self.standard(x)
        pairs = zip(layout.bases, layout.parts, strict=True)
        terms = [basis.values_of(coefficients[part]) for basis, part in pairs]
        return Values(float(coefficients[0]), terms)

    def squares(self, working: Sequence[Any] | None) -> tuple[Quadratic, GramSquares]:
        problem, gathered = self.problem, self.gathered
        if isinstance(gathered, Moments):
            return problem.proxy, GramSquares(gathered, gathered.weight)
        if isinstance(working, Local):
            moments, total = working.sums, working.weight
        else:
            assert isinstance(problem, GramRowwise) and isinstance(gathered, Rows) and working
            weights, y = problem.working_rows(*working)
            total, border, gains = float(weights.sum()), self.design.layout.border, problem.gains
            centre = level_of(y, weights, gains)
            moments = Moments.of(gathered.matrix, y, weights, centre, border, gains)
        kept = replace(moments, centre=moments.centre + problem.shift)
        return self._quadratic(moments, 0.0, total), GramSquares(kept, total)

    def squares_at_nodes(self, number: int, curve: int, x: Array) -> tuple[Array, Array]:
        assert isinstance(self.problem, GramQuadratic)
        if self.design.has_operator:  # a residual belongs to no one node
            return np.zeros(1), np.zeros(1)
        sizes, (squares, counts) = (
            self.problem.gram.diagonal(),
            np.zeros((2, self.design.layout.size)),
        )
        counts[self.coordinates.kept] = sizes > 0
        squares[self.coordinates.kept] = self.problem.gradient(x) ** 2 / np.maximum(sizes, 1e-300)
        part, curves = self.design.layout.parts[number], self.design.smooths[number].curves
        return squares[part].reshape(curves, -1)[curve], counts[part].reshape(curves, -1)[curve]

    def held_out(self, gathered: Gathered) -> HeldOut:
        loss = self.design.loss
        if isinstance(gathered, Stream):
            return HeldOut.of_stream(gathered, loss, 0.0, self.standard)

        def total(x: Array) -> float:
            if isinstance(gathered, Moments):
                return _squares_at(gathered, self.standard(x))
            y, eta = gathered.y, gathered.matrix @ self.standard(x) + gathered.offset
            return float(gathered.weights @ (loss.value(y, eta) + loss.saturated(y)))

        if isinstance(gathered, Moments):
            weight, count = gathered.weight, gathered.count
        else:
            weight, count = float(gathered.weights.sum()), len(gathered.y)
        return HeldOut(lambda points: np.array([*map(total, points)]) / weight, weight, count)


def _squares_at(moments: Moments, coefficients: Array) -> float:
    return moments.squares(np.append(coefficients[0] - moments.centre, coefficients[1:]))
