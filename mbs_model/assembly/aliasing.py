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
from mbs_model.linalg.bordered.lapack import FEW_COLUMNS, DenseCholesky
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
    nulls = [b.null_basis[:, 1:] if has_reference(basis) else b.null_basis for basis, b in pairs]
    free, runs = _free_directions(layout, nulls)
    sizes = free.power(2).T @ gram.diagonal()  # what a sum of squares is rounded against
    is_kept, combinations = _dependent(gram.within(free), sizes)
    aliasing, place = Aliasing([], []), np.cumsum(~is_kept) - 1
    for (basis, block), null, run, part in zip(pairs, nulls, runs, layout.parts, strict=True):
        lost = np.flatnonzero(~is_kept[run])
        own = combinations[:, place[run[lost]]]
        own = sparse.csr_array(own) if len(lost) > FEW_COLUMNS else own
        aliasing.directions.append(sparse.csr_array(free @ own))
        if not isinstance(basis, SmoothBasis):
            held = np.append(0, lost + 1) if has_reference(basis) else lost
            aliasing.constraints.append(unit_rows(held, basis.size))
            continue
        directions, seen = null @ own[run], gram.part(part)
        pooled = seen if _factor_beside(layout, basis) is None else _pooled(seen, basis.curves)
        rows = (pooled @ directions).T
        # A direction that no row sees, as the slope of a level with one row, is left out instead.
        if len(lost) and not (is_seen := _dependent(rows @ directions, sizes[run[lost]])[0]).all():
            inverse = sparse.csr_array(np.linalg.inv((null.T @ null).toarray())[lost])
            rows = sparse.diags_array(1.0 * is_seen) @ sparse.csr_array(rows)
            rows += sparse.diags_array(1.0 - is_seen) @ inverse @ null.T
        rows = sparse.csr_array(rows)
        if _is_centred_after(basis, block):
            rows = sparse.vstack([rows, (seen @ np.ones(basis.size))[None]], format="csr")
        largest = np.maximum.reduceat(np.abs(rows.data), rows.indptr[:-1])
        rows.data /= np.repeat(largest, np.diff(rows.indptr))
        aliasing.constraints.append(rows)
    counts = [aliased_count(layout, *pair) for pair in enumerate(aliasing.constraints)]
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
        count = (
            own.shape[0] - _is_centred_after(basis, block) if isinstance(basis, SmoothBasis) else 0
        )
        rows.append((own @ null)[:count])
    free, runs = _free_directions(layout, nulls)
    sizes = free.power(2).T @ gram.diagonal()
    free = free @ sparse.diags_array(units := 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0)))
    places = np.argsort(np.concatenate([[0], *runs]))
    held = block_diagonal([np.empty((0, 1)), *rows]).toarray()[:, places] * units
    held /= np.linalg.norm(held, axis=1)[:, None]
    directions = free @ DenseCholesky(gram.within(free) + held.T @ held).solve(held.T)
    parts = np.split(directions, np.cumsum([own.shape[0] for own in rows])[:-1], axis=1)
    return Aliasing(list(constraints), [*map(sparse.csr_array, parts)])


def aliased_count(layout: Layout, number: int, constraints: Sparse) -> int:
    """The directions that a term loses to earlier ones, besides its constants."""
    basis = layout.bases[number]
    if isinstance(basis, SmoothBasis):
        constants = is_centred(basis) or basis.levels is not None
        lost = constants * (1 if _factor_beside(layout, basis) is None else basis.curves)
    else:
        lost = has_reference(basis)
    return max(int(constraints.shape[0] - lost), 0)


def unit_rows(places: Array, size: int) -> Sparse:
    """Rows that each pick one of ``size`` coefficients."""
    parts = np.ones(len(places)), places, np.arange(len(places) + 1)
    return sparse.csr_array(parts, (len(places), size))


def _is_centred_after(basis: TermBasis, block: Block) -> bool:
    """Whether the term's last constraint moves to the intercept a mean that it has paid for."""
    return (
        is_centred(basis)
        and basis.stencil.is_local
        and not basis.keeps_constants
        and block.rows > 0
    )


def has_reference(basis: TermBasis) -> bool:
    """Whether the term's first level is held at zero."""
    return isinstance(basis, FactorBasis) and not (basis.is_penalised or basis.has_slopes)


def _factor_beside(layout: Layout, basis: TermBasis) -> int | None:
    """For curves by level, the fixed factor of the same column."""
    if not isinstance(basis, SmoothBasis) or basis.levels is None:
        return None
    factors = (at for at, other in enumerate(layout.bases) if has_reference(other))
    return next((at for at in factors if layout.bases[at].axes[-1] == basis.axes[-1]), None)


def _pooled(gram: Array | Sparse, curves: int) -> Sparse:
    """The Gram matrix, as if every curve were read by the rows of all the levels."""
    entries, nodes = sparse.coo_array(gram), gram.shape[0] // curves
    rows, columns = np.divmod(entries.row, nodes), np.divmod(entries.col, nodes)
    places, own = (rows[1], columns[1]), entries.data * (rows[0] == columns[0])
    return block_diagonal([sparse.csr_array((own, places), (nodes, nodes))] * curves)


def _free_directions(layout: Layout, nulls: Sequence[Sparse]) -> tuple[Sparse, list[Array]]:
    """The intercept and the terms' unpenalised directions as columns, and each term's columns."""
    # Earlier columns are kept first. A factor goes before its own curves, wherever it was declared.
    first = [_factor_beside(layout, basis) for basis in layout.bases]
    turns = dict.fromkeys(n for at, own in enumerate(first) for n in (own, at) if n is not None)
    stops = np.cumsum([1, *(nulls[number].shape[1] for number in turns)])
    spans = dict(zip(turns, itertools.pairwise(stops), strict=True))
    runs = [np.arange(*spans[number]) for number in range(len(nulls))]
    free = block_diagonal([np.ones((1, 1)), *(nulls[number] for number in layout.order)])
    places = np.concatenate([[0], *(runs[number] for number in layout.order)])
    return free[:, np.argsort(places)], runs


def is_regular(gram: Array | Sparse) -> bool:
    return bool(_dependent(gram, gram.diagonal())[0].all())


def _dependent(gram: Array | Sparse, sizes: Array) -> tuple[Array, Array]:
    """Which columns no earlier ones span; and for each other, a vanishing sum in which it has 1."""
    from scipy.linalg import solve_triangular

    count, gram = len(sizes), gram if isinstance(gram, np.ndarray) else gram.toarray()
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
