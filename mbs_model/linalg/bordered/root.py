"""Least squares, from its normal equations back to as few rows as there are unknowns."""

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.linalg.bordered.gram import Gram, dense_gram
from mbs_model.linalg.bordered.lapack import BandCholesky, lower_entries, narrow_order
from mbs_model.linalg.bordered.packed import Packed, pieces_of

RANK = 1e-14  # a pivot below this share of its diagonal entry is rounding


def square_root(gram: Gram, moments: Array) -> tuple[Sparse, Array]:
    """R and r, with R.T @ R the Gram matrix and R.T @ r the moments."""
    border, sizes = gram.border, gram.dense.diagonal()
    if gram.corner is None:
        return _dense_root(gram.dense, moments, sizes)
    filled = np.flatnonzero(gram.corner.diagonal() > 0)
    corner, cross, last = (
        gram.corner[filled][:, filled],
        gram.cross[filled],
        moments[border + filled],
    )
    order, width = narrow_order(corner)
    if width:
        cholesky = BandCholesky(*lower_entries(corner, order), order)
        packed = Packed.of(cross, pieces_of(corner))
        solved = cholesky.half_solve(np.column_stack([packed.values, last]))
        packed, last = packed.image(solved[:, :-1], packed.labels[order]), solved[:, -1]
        own, side, taken = cholesky.root(), packed.to_sparse(), packed.inner(packed)
    else:
        roots = np.sqrt(corner.diagonal())
        own, side, last = (
            sparse.diags_array(roots),
            sparse.diags_array(1 / roots) @ cross,
            last / roots,
        )
        taken = dense_gram(side.tocsr(), np.ones(len(filled)), border)
    top, first = _dense_root(gram.dense - taken, moments[:border] - last @ side, sizes)
    own = own @ sparse.eye_array(gram.corner.shape[0], format="csr")[filled]
    return sparse.block_array([[top, None], [side, own]], format="csr"), np.append(first, last)


def _dense_root(matrix: Array, moments: Array, sizes: Array) -> tuple[Sparse, Array]:
    from scipy.linalg import lapack, solve_triangular

    units = np.sqrt(np.where(sizes > 0, sizes, 1.0))
    upper, pivots, rank, _ = lapack.dpstrf((matrix / units / units[:, None]).T, RANK, overwrite_a=1)
    rank, order = rank * bool(upper[0, 0] ** 2 > RANK), pivots - 1
    sides = (moments / units)[order[:rank]]
    response = solve_triangular(upper[:rank, :rank], sides, trans="T", check_finite=False)
    is_upper = ~np.tri(rank, len(order), -1, bool)
    columns = np.broadcast_to(order, is_upper.shape)[is_upper]
    starts = np.append(0, np.cumsum(len(order) - np.arange(rank))).astype(columns.dtype)
    root = sparse.csr_array(
        (upper[:rank][is_upper] * units[columns], columns, starts), is_upper.shape
    )
    root.eliminate_zeros()
    return root, response
