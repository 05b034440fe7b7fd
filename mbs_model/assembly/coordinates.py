"""Imposing identifiability constraints while the problem stays sparse.

For each aliased direction the problem holds one coefficient at zero. Afterwards the fit moves along
those directions, which changes neither the loss nor the penalty, until the constraints hold.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.aliasing import Aliasing
from mbs_model.assembly.bases import SmoothBasis, free_block
from mbs_model.assembly.blocks import Block, Cone
from mbs_model.assembly.layout import Layout
from mbs_model.linalg.bordered.lapack import independent_rows
from mbs_model.linalg.bordered.system import block_diagonal


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The map from a problem's x to the standardised coefficients, in the order of a `Layout`.

    With x placed at ``kept`` in a vector v of zeros, they are v - directions @ (constraints @ v).
    The problem's shift is then added to the intercept.
    """

    kept: Any  # an array of places, or a slice
    directions: Sparse
    constraints: Sparse

    @classmethod
    def of_one_term(cls, constant: Array, constraint: Sparse) -> Coordinates:
        """For a term that holds the intercept too. ``constant`` is its function 1.

        With no row in ``constraint`` there is no intercept, and the term is left as it is.
        """
        count, size = constraint.shape[0], 1 + len(constant)
        parts = constraint.data, constraint.indices + 1, constraint.indptr
        rows = sparse.csr_array(parts, (count, size))
        direction = np.append(-1.0, constant)[:, None] if count else np.empty((size, 0))
        return cls._normalised(slice(1, None), sparse.csr_array(direction), rows)

    @classmethod
    def of_terms(cls, layout: Layout, aliasing: Aliasing, pins: Sequence[Array]) -> Coordinates:
        held = [part.start + own for part, own in zip(layout.parts, pins, strict=True)]
        directions, rows = [sparse.csr_array((layout.size, 0))], [np.empty((0, 1))]
        for number in layout.order:
            basis, own = layout.bases[number], aliasing.constraints[number]
            rows.append(own if isinstance(basis, SmoothBasis) else own[:0])
            if not rows[-1].shape[0]:
                continue
            direction = aliasing.directions[number]
            directions.append(sparse.csr_array(direction))
            # If its constant is paid for, the term's mean then goes to the intercept.
            if own.shape[0] > direction.shape[1]:
                constant = -np.eye(layout.size, 1)
                constant[layout.parts[number]] = 1
                directions.append(sparse.csr_array(constant))
        kept = np.delete(np.arange(layout.size), np.concatenate(held))
        return cls._normalised(kept, sparse.hstack(directions, format="csr"), block_diagonal(rows))

    @classmethod
    def _normalised(cls, kept: Any, directions: Sparse, constraints: Sparse) -> Coordinates:
        solved = sparse.csr_array(np.linalg.inv((constraints @ directions).toarray()))
        return cls(kept, directions, solved @ constraints)

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return int(self.directions.shape[0])

    def place(self, x: Array) -> Array:
        """The coefficients of x, or of each of its columns."""
        placed = np.zeros((self.size, *x.shape[1:]))
        placed[self.kept] = x
        return placed - self.directions @ (self.constraints @ placed)

    def pull(self, rows: Sparse) -> Sparse:
        """Rows on the coefficients, as rows on x."""
        return sparse.csr_array((rows - (rows @ self.directions) @ self.constraints)[:, self.kept])


def choose_pins(layout: Layout, aliasing: Aliasing) -> list[Array]:
    """The coefficients of each term that the problem holds at zero."""
    return [
        independent_rows(directions[part])
        if isinstance(basis, SmoothBasis)
        else constraints.indices
        for basis, part, constraints, directions in zip(
            layout.bases, layout.parts, *aliasing, strict=True
        )
    ]


def pinned(block: Block, pins: Array, cone: Cone) -> Block:
    """The block without these coefficients, and with this cone in place of its own."""
    rest, has_own_cone = np.delete(np.arange(block.size), pins), cone is block.cone
    differences, null = block.differences, block.null_basis
    if len(pins):
        cone = (
            cone._replace(matrix=cone.matrix[:, rest])
            if len(cone.limits)
            else Cone.empty(len(rest))
        )
        if not block.rows:
            return free_block(len(rest), cone)
        lost = independent_rows((held := null[pins]).T)
        held, change = held.toarray(), np.delete(np.eye(null.shape[1]), lost, axis=1)
        change[lost] = -np.linalg.solve(held[:, lost], np.delete(held, lost, axis=1))
        differences, null = differences[:, rest], null[rest] @ sparse.csr_array(change)
    reduced = Block(differences, block.norms, null, cone)
    reduced.chain = block.chain and partial(block.chain, pins, has_own_cone)
    return reduced
