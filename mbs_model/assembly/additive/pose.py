"""The steps from placed terms and their rows to a `Problem`."""

from __future__ import annotations

import functools
import operator
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.additive import overlap
from mbs_model.assembly.additive.bases import SmoothBasis, free_block
from mbs_model.assembly.additive.layout import MAX_BORDER, Layout
from mbs_model.assembly.additive.overlap import Coordinates
from mbs_model.assembly.additive.problems import Blocks, GramQuadratic, GramRowwise, Moments
from mbs_model.assembly.additive.tilt import Tilt
from mbs_model.assembly.statistics import require_response, require_totals
from mbs_model.data.summary import RowSummary
from mbs_model.data.table import Rows, Table
from mbs_model.data.threads import in_threads
from mbs_model.errors import DataError, SpecError
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.spec.loss import Squared

THREADED_BORDER = 1024  # each thread fills a Gram matrix of its own


class Design(NamedTuple):
    """The rows of positive weight, for a loss that needs them all."""

    matrix: Sparse
    y: Array
    weights: Array
    offset: Array | float

    def take(self, rows: Array) -> Design:
        offset = self.offset[rows] if isinstance(self.offset, np.ndarray) else self.offset
        return Design(self.matrix[rows], self.y[rows], self.weights[rows], offset)


@dataclass(frozen=True, eq=False)
class Assembly:
    """A problem, and the way back from it to the terms. Block 0 is the intercept."""

    layout: Layout
    problem: GramQuadratic | GramRowwise
    coordinates: Coordinates
    given_up: list[int]
    tilt: Tilt | None

    @property
    def numbers(self) -> Array:
        """The block of each term."""
        return 1 + np.argsort(self.layout.order)

    def standard(self, x: Array) -> Array:
        """The coefficients of the standardised design."""
        coefficients = self.coordinates.place(x)
        coefficients[0] += self.problem.shift
        return coefficients if self.tilt is None else self.tilt.applied(coefficients)

    def of_blocks(self, of_terms: Array) -> Array:
        """Each block's lam. That of a block with no penalty weighs nothing, and is 1."""
        is_penalised = [bool(block.norms) for block in self.problem.blocks]
        return np.where(is_penalised, np.append(1.0, of_terms[self.layout.order]), 1.0)


def gather(layout: Layout, rows: Rows) -> Moments | Design:
    """All that a fit needs of the rows, in one pass over them."""
    if layout.declaration.loss == Squared():
        moments, summary = rows.add_up(partial(moments_of, layout))
        require_totals(summary)
        return moments
    assert isinstance(rows, Table)
    data = rows.data
    require_totals(data.summary)
    require_response(data, layout.declaration.loss)
    layout.require_inside(rows)
    matrix = sparse.vstack([design for design, _ in layout.chunks(rows)], format="csr")
    matrix.eliminate_zeros()
    weights = np.ones(len(data)) if data.weights is None else data.counted(data.weights)
    return Design(matrix, data.counted(data.y), weights, data.checked_offset())


def moments_of(layout: Layout, table: Table) -> tuple[Moments, RowSummary]:
    summary = table.data.summary
    require_response(table.data, Squared(), least=0.0)
    layout.require_inside(table)

    def of_part(rows: slice) -> Moments:
        nothing = sparse.csr_array((0, layout.size)), np.empty(0), np.empty(0)
        total = Moments.of(*nothing, summary.mean, layout.border)
        for design, chunk in layout.chunks(table.take(rows)):
            weights = chunk.weights if len(chunk.weights) else np.ones(len(chunk.y))
            total += Moments.of(design, chunk.y, weights, summary.mean, layout.border)
        return total

    smooths = [basis for basis in layout.bases if isinstance(basis, SmoothBasis)]
    # A Basis calls the user's function, which may not be safe in threads.
    if layout.border > THREADED_BORDER or not all(basis.stencil.is_local for basis in smooths):
        return of_part(slice(None)), summary
    return functools.reduce(
        operator.add, in_threads(len(table.data), of_part, layout.width)
    ), summary


def pose(layout: Layout, gathered: Moments | Design, unpenalised: Collection[int] = ()) -> Assembly:
    """``unpenalised`` lists the terms whose lam is 0, so that they may overlap with the others."""
    blocks = [basis.block() for basis in layout.bases]
    if isinstance(gathered, Moments):
        gram, count = gathered.gram, gathered.count
    else:
        gram, count = Gram.of(gathered.matrix, gathered.weights, layout.border), len(gathered.y)
    for number in unpenalised:
        if blocks[number].size + layout.border * (number == layout.large) > MAX_BORDER:
            raise SpecError(
                f"With lam=0 the model has more than {MAX_BORDER:,} coefficients beside those of a "
                f"penalised term. Give {layout.bases[number].term.name!r} a positive lam."
            )
        basis = layout.bases[number]
        if isinstance(basis, SmoothBasis) and not overlap.is_regular(
            gram.part(layout.parts[number])
        ):
            raise DataError(
                f"With lam=0 the data alone must fix every node of {basis.term.name!r}, but some "
                "have too few rows near them. Give it a positive lam, or a coarser mesh."
            )
        blocks[number] = free_block(blocks[number].size, blocks[number].cone)
    reduced, coordinates, given_up, tilt = overlap.reduce(layout, blocks, gram, count)
    shared, kept = Blocks(reduced), coordinates.kept
    problem: GramQuadratic | GramRowwise
    if isinstance(gathered, Moments):
        moments = gathered.select(kept)
        if layout.large in unpenalised:
            moments = replace(moments, gram=moments.gram.filled())
        problem = GramQuadratic(shared, moments, gathered.centre)
    else:
        border = len(kept) if layout.large in unpenalised else int((kept < layout.border).sum())
        design, *others = gathered
        problem = GramRowwise(shared, border, layout.declaration.loss, design[:, kept], *others)  # type: ignore[arg-type]
    problem.names = ["the intercept", *(layout.bases[at].term.name for at in layout.order)]
    return Assembly(layout, problem, coordinates, given_up, tilt)
