"""Aliased directions of overlapping terms, and the identifiability constraints that remove them.

A direction of the coefficients is *aliased* if it changes neither the fitted values nor the
penalty, as when a constant moves between a curve and the intercept. The later term gets one
constraint for each: a `Smooth` is made orthogonal to its part of the direction (for a constant, of
mean zero), and any other term holds a coefficient at zero.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.bases import FactorBasis, SmoothBasis, TermBasis, is_centred
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.layout import Layout
from mbs_model.errors import DataError
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.linalg.bordered.lapack import DenseCholesky
from mbs_model.linalg.bordered.system import block_diagonal

# A direction is spanned if all but this share of its sum of squares is. A Gram matrix of 1e7 rows
# is rounded to about 1e-13, and elimination magnifies that.
SPANNED = 1e-11
PANEL = 64  # columns eliminated one by one, between matrix products


class Aliasing(NamedTuple):
    """For each term: rows whose products with its coefficients are zero, and what they remove.

    ``directions`` are columns on all the coefficients.
    """

    constraints: list[Sparse]
    directions: list[Sparse]


def find_aliasing(layout: Layout, blocks: Sequence[Block], gram: Gram, count: int) -> Aliasing:
    """``blocks`` are the terms', and ``gram`` is that of all coefficients, on ``count`` rows."""
    pairs = list(zip(layout.bases, blocks, strict=True))
    nulls = [b.null_basis[:, 1:] if _has_reference(basis) else b.null_basis for basis, b in pairs]
    free, runs = _free_directions(layout, nulls)
    sizes = free.power(2).T @ gram.diagonal()  # what a sum of squares is rounded against
    is_kept, combinations = _dependent(gram.within(free), sizes)
    aliasing, place = Aliasing([], []), np.cumsum(~is_kept) - 1
    for basis, null, run, part in zip(layout.bases, nulls, runs, layout.parts, strict=True):
        lost = np.flatnonzero(~is_kept[run])
        own = combinations[:, place[run[lost]]]
        aliasing.directions.append(sparse.csr_array(free @ own))
        if not isinstance(basis, SmoothBasis):
            held = np.append(0, lost + 1) if _has_reference(basis) else lost
            aliasing.constraints.append(unit_rows(held, basis.size))
            continue
        directions = null @ own[run]
        if is_centred(basis) and basis.stencil.is_local and not len(lost):
            directions = np.ones((basis.size, 1))  # it pays for a constant, and is centred after
        rows = (gram.part(part) @ directions).T
        # A direction that no row sees, as the slope of a level with one row, is left out instead.
        is_unseen = (
            np.einsum("ij,ji->i", rows, directions)[: len(lost)] <= SPANNED * sizes[run[lost]]
        )
        if is_unseen.any():
            rows[is_unseen] = np.linalg.pinv(null.toarray())[lost[is_unseen]]
        aliasing.constraints.append(sparse.csr_array(rows / np.abs(rows).max(axis=1)[:, None]))
    counts = [*map(aliased_count, layout.bases, aliasing.constraints)]
    if is_kept.sum() >= count > 1 and any(counts):
        raise DataError(
            f"The model has more unpenalised coefficients than the {count} rows can fix; the term "
            f"{layout.bases[int(np.argmax(counts))].name!r} is left undetermined. Drop terms, use "
            "Factor(..., random=True), or penalise a first derivative too, as in "
            "Sobolev([(1,), (2,)], ell=2)."
        )
    return aliasing


def aliasing_under(
    layout: Layout, blocks: Sequence[Block], gram: Gram, constraints: Sequence[Sparse]
) -> Aliasing:
    """The directions that go with constraints which are already known, as a saved fit's are.

    Among the unpenalised directions let A be the Gram matrix and B the constraints. The columns of
    (A + B'B)^-1 B' then span the null space of A, so no rank need be decided a second time.
    """
    nulls, rows = [], []
    for basis, block, own in zip(layout.bases, blocks, constraints, strict=True):
        null = block.null_basis
        if not isinstance(basis, SmoothBasis):
            null = null[:, np.delete(np.arange(null.shape[1]), own.indices)]
        nulls.append(null)
        rows.append((own @ null)[: None if isinstance(basis, SmoothBasis) and null.shape[1] else 0])
    free, _ = _free_directions(layout, nulls)
    sizes = free.power(2).T @ gram.diagonal()
    free = free @ sparse.diags_array(units := 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0)))
    held = block_diagonal([np.empty((0, 1)), *rows]).toarray() * units
    held /= np.linalg.norm(held, axis=1)[:, None]
    directions = free @ DenseCholesky(gram.within(free) + held.T @ held).solve(held.T)
    parts = np.split(directions, np.cumsum([own.shape[0] for own in rows])[:-1], axis=1)
    return Aliasing(list(constraints), [*map(sparse.csr_array, parts)])


def aliased_count(basis: TermBasis, constraints: Sparse) -> int:
    """The directions that a term loses to earlier ones, besides the constant."""
    return max(constraints.shape[0] - (is_centred(basis) or basis.levels is not None), 0)


def unit_rows(places: Array, size: int) -> Sparse:
    """Rows that each pick one of ``size`` coefficients."""
    parts = np.ones(len(places)), places, np.arange(len(places) + 1)
    return sparse.csr_array(parts, (len(places), size))


def _has_reference(basis: TermBasis) -> bool:
    return isinstance(basis, FactorBasis) and not basis.is_penalised


def _free_directions(layout: Layout, nulls: Sequence[Sparse]) -> tuple[Sparse, list[Array]]:
    """The intercept and the terms' unpenalised directions as columns, and each term's columns."""
    stops = np.cumsum([1, *(null.shape[1] for null in nulls)])
    runs = [np.arange(*ends) for ends in itertools.pairwise(stops)]
    free = block_diagonal([np.ones((1, 1)), *(nulls[number] for number in layout.order)])
    places = np.concatenate([[0], *(runs[number] for number in layout.order)])
    return free[:, np.argsort(places)], runs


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
