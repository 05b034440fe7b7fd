"""Giving up the unpenalised directions of a term that earlier terms span.

Such a direction, with its opposite in the earlier terms, changes neither the loss nor the penalty.
So the problem may hold one coefficient of the term at zero, which keeps it sparse. Afterwards the
fit moves along the direction until the term is orthogonal to it: for a constant, of mean zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.additive.bases import FactorBasis, LinearBasis, SmoothBasis, free_block
from mbs_model.assembly.additive.layout import Layout
from mbs_model.assembly.additive.tilt import Tilt, untie
from mbs_model.assembly.blocks import Block, Cone
from mbs_model.errors import DataError
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.linalg.bordered.lapack import independent_rows
from mbs_model.linalg.bordered.system import block_diagonal

# A direction is spanned if all but this share of its sum of squares is. A Gram matrix of 1e7 rows
# is rounded to about 1e-13, and elimination magnifies that.
SPANNED = 1e-11
PANEL = 64  # columns eliminated one by one, between matrix products


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map from a problem's x to the coefficients of a fit, in the order of `Layout.parts`.

    With x placed at ``kept`` in a vector v of zeros, they are units @ (v - moves @ (tests @ v)),
    and the problem's shift is added to the intercept.
    """

    kept: Array
    moves: Sparse
    tests: Sparse
    units: Sparse

    def expand(self, x: Array) -> Array:
        """The coefficients of x, or of each of its columns."""
        return self.units @ self.place(x)

    def place(self, x: Array) -> Array:
        """The same for the standardised columns."""
        placed = np.zeros((self.units.shape[0], *x.shape[1:]))
        placed[self.kept] = x
        return placed - self.moves @ (self.tests @ placed)

    def pull(self, rows: Sparse, whole: bool = False) -> Sparse:
        """Rows on the coefficients, as rows on x. ``whole`` says that they are rows of all of η.

        Those are left sparse, which is exact wherever the data determine η.
        """
        rows = rows @ self.units
        rows = rows if whole else rows - (rows @ self.moves) @ self.tests
        return sparse.csr_array(rows[:, self.kept])


class Reduced(NamedTuple):
    blocks: list[Block]  # the intercept's, and then in `Layout.order`
    coordinates: Coordinates
    given_up: list[int]  # by each term, not counting the constant that the intercept takes
    tilt: Tilt | None


def reduce(layout: Layout, blocks: Sequence[Block], gram: Gram, count: int) -> Reduced:
    """``blocks`` are the terms', and ``gram`` is that of all coefficients, on ``count`` rows."""
    overlap = _Overlap(layout, blocks, gram)
    given_up = overlap.given_up()
    if overlap.is_kept.sum() >= count > 1 and any(given_up):
        name = layout.bases[int(np.argmax(given_up))].term.name
        raise DataError(
            f"The model has more unpenalised coefficients than the {count} rows can fix; the term "
            f"{name!r} is left undetermined. Drop terms, use Factor(..., random=True), or "
            "penalise a first derivative too, as in Sobolev([(1,), (2,)], ell=2)."
        )
    cones, tilt = untie(layout, blocks, gram, overlap.free @ sparse.csr_array(overlap.combinations))
    reduced = [overlap.reduced(number, cones[number]) for number in layout.order]
    intercept = free_block(1, constant=np.ones(1))
    return Reduced([intercept, *reduced], overlap.coordinates(), given_up, tilt)


class _Overlap:
    """The free directions of the intercept and of the terms, and which are kept."""

    def __init__(self, layout: Layout, blocks: Sequence[Block], gram: Gram) -> None:
        self.layout, self.blocks, self.gram = layout, blocks, gram
        nulls = [
            block.null_basis[:, 1:] if self._has_reference(number) else block.null_basis
            for number, block in enumerate(blocks)
        ]
        stops = np.cumsum([1, *(null.shape[1] for null in nulls)])
        self.runs = [np.arange(*ends) for ends in itertools.pairwise(stops)]
        free = block_diagonal([np.ones((1, 1)), *(nulls[number] for number in layout.order)])
        places = np.concatenate([[0], *(self.runs[number] for number in layout.order)])
        self.nulls, self.free = nulls, free[:, np.argsort(places)]
        self.inner = gram.within(self.free)
        sizes = self.free.power(2).T @ gram.diagonal()  # what a sum of squares is rounded against
        self.is_kept, self.combinations = _dependent(self.inner, sizes)
        self.sizes, self.place = sizes, np.cumsum(~self.is_kept) - 1

    def _has_reference(self, number: int) -> bool:
        basis = self.layout.bases[number]
        return isinstance(basis, FactorBasis) and not basis.term.random

    def _lost(self, number: int) -> Array:
        return self.runs[number][~self.is_kept[self.runs[number]]]

    def _own(self, number: int) -> Array:
        """The term's part of each direction that it gives up, in its free directions."""
        return self.combinations[np.ix_(self.runs[number], self.place[self._lost(number)])]

    def given_up(self) -> list[int]:
        counts = []
        for number, basis in enumerate(self.layout.bases):
            is_centred = isinstance(basis, SmoothBasis) and basis.term.by is None
            has_constant = is_centred or (basis.levels and not self._has_reference(number))
            counts.append(max(len(self._lost(number)) - bool(has_constant), 0))
        return counts

    @cached_property
    def _pins(self) -> list[Array]:
        """The coefficients of each term that are held at zero."""
        pins = []
        for number, basis in enumerate(self.layout.bases):
            is_lost = ~self.is_kept[self.runs[number]]
            if isinstance(basis, SmoothBasis):
                pins.append(independent_rows(self.nulls[number] @ self._own(number)))
            else:
                pins.append(np.flatnonzero(np.r_[[True] * self._has_reference(number), is_lost]))
        return pins

    def reduced(self, number: int, cone: Cone) -> Block:
        block, chain = self._less_pins(number, cone), self.blocks[number].chain
        if chain is not None:
            block.chain = partial(chain, self._pins[number], cone is self.blocks[number].cone)
        return block

    def _less_pins(self, number: int, cone: Cone) -> Block:
        block, pins = self.blocks[number], self._pins[number]
        if not len(pins):
            return Block(block.differences, block.norms, block.null_basis, cone)
        rest = np.delete(np.arange(block.size), pins)
        cone = cone._replace(matrix=cone.matrix[:, rest])
        if not block.rows:
            return free_block(len(rest), cone)
        null = self.nulls[number].toarray()
        lost, null = null @ self._own(number), null[:, self.is_kept[self.runs[number]]]
        null -= lost @ np.linalg.solve(lost[pins], null[pins])
        return Block(block.differences[:, rest], block.norms, sparse.csr_array(null[rest]), cone)

    def coordinates(self) -> Coordinates:
        layout = self.layout
        pins = [part.start + own for part, own in zip(layout.parts, self._pins, strict=True)]
        kept = np.delete(np.arange(layout.size), np.concatenate(pins))
        smooths = [at for at in layout.order if isinstance(layout.bases[at], SmoothBasis)]
        lost = np.concatenate([np.empty(0, int), *map(self._lost, smooths)])
        moves = [self.free @ sparse.csr_array(self.combinations[:, self.place[lost]])]
        tests = [
            self._tests(at) if at in smooths else np.empty((0, self.blocks[at].size))
            for at in layout.order
        ]
        rows = [block_diagonal([np.empty((0, 1)), *tests])]
        for number in filter(self._pays_for_constants, smooths):
            part, move, test = layout.parts[number], *np.zeros((2, layout.size))
            move[0], move[part] = -1, 1
            test[part] = self.gram.part(part) @ move[part]
            moves.append(sparse.csr_array(move[:, None]))
            rows.append(sparse.csr_array(test[None]))
        move, test = sparse.hstack(moves, format="csr"), sparse.vstack(rows, format="csr")
        solved: Any = sparse.csr_array(np.linalg.inv((test @ move).toarray()))
        return Coordinates(kept, move, solved @ test, _units(layout))

    def _tests(self, number: int) -> Array:
        """Rows that are zero when the term has no part along the directions that it gives up."""
        null, own, lost = self.nulls[number], self._own(number), self._lost(number)
        directions = null @ own
        tests = (self.gram.part(self.layout.parts[number]) @ directions).T
        # A direction that no row sees, as the slope of a level with one row, is left out instead.
        is_unseen = np.einsum("ij,ji->i", tests, directions) <= SPANNED * self.sizes[lost]
        if is_unseen.any():
            duals = np.linalg.pinv(null.toarray())[lost - self.runs[number][0]]
            tests[is_unseen] = duals[is_unseen]
        return tests

    def _pays_for_constants(self, number: int) -> bool:
        """Whether the term has the constants but penalises them, and so is yet to be centred."""
        basis = self.layout.bases[number]
        is_plain = isinstance(basis, SmoothBasis) and basis.term.by is None
        return is_plain and basis.stencil.is_local and not len(self._lost(number))  # type: ignore[attr-defined]


def is_regular(gram: Array | Sparse) -> bool:
    dense = gram if isinstance(gram, np.ndarray) else gram.toarray()
    return bool(_dependent(dense, dense.diagonal())[0].all())


def _dependent(gram: Array, sizes: Array) -> tuple[Array, Array]:
    """Which columns no earlier ones span; and for each other, a vanishing sum in which it has 1."""
    from scipy.linalg import solve_triangular

    count = len(gram)
    lower, is_kept = np.zeros((count, count)), np.zeros(count, bool)
    for start in range(0, count, PANEL):
        stop = min(start + PANEL, count)
        panel = gram[start:, start:stop] - lower[start:, :start] @ lower[start:stop, :start].T
        for at in range(start, stop):
            column = panel[at - start :, at - start] - lower[at:, start:at] @ lower[at, start:at]
            if column[0] > SPANNED * max(gram[at, at], sizes[at]):
                is_kept[at], lower[at:, at] = True, column / np.sqrt(column[0])
    combinations, upper = np.zeros((count, count - is_kept.sum())), lower[:, is_kept].T
    combinations[is_kept] = -solve_triangular(upper[:, is_kept], upper[:, ~is_kept])
    combinations[np.flatnonzero(~is_kept), np.arange(combinations.shape[1])] = 1
    lengths = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    shares = np.abs(combinations) * lengths[:, None] / lengths[~is_kept]
    return is_kept, np.where(shares > 1e-13, combinations, 0.0)  # the rest is rounding


def _units(layout: Layout) -> Sparse:
    """From the coefficients of standardised columns to those of the user's own."""
    diagonal, intercept = np.ones(layout.size), np.zeros((1, layout.size))
    for basis, part in zip(layout.bases, layout.parts, strict=True):
        diagonal[part] = 1 / basis.scale
        if isinstance(basis, LinearBasis):
            intercept[0, part] = -basis.centre / basis.scale
    first = sparse.csr_array(intercept)
    first.resize(layout.size, layout.size)
    return sparse.diags_array(diagonal, format="csr") + first
