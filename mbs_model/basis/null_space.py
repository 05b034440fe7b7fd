"""The null space of a sparse matrix, for the penalties that have no formula for theirs.

Rows that set an unknown to zero, or two equal, are solved exactly. What is left falls into
connected parts. A small one takes a singular value decomposition, and a large one inverse subspace
iteration.
"""

import functools
import itertools
import operator

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.errors import SpecError

NULL = 1e-12  # with rows of length 1, a singular value below this is rounding
ROUNDS = 3  # of exact solving; each may leave new rows that are as simple
SMALL = 60  # unknowns: up to here the decomposition is the quicker
# The iteration solves with the normal equations plus SHIFT. Each of its SWEEPS shrinks what has a
# singular value above CLEAR by 1e-4, and its subspace grows until it holds all that is below.
SHIFT, CLEAR, SWEEPS = 1e-14, 1e-5, 4
SPARE = 4  # columns beyond those that are known to be null
MAX_ENTRIES = 2**25  # of that subspace: 256 MB


def null_space(matrix: Sparse) -> Sparse:
    """Orthonormal columns that span it."""
    matrix = _unit_rows(matrix)
    changes: list[Sparse] = []
    while len(changes) < ROUNDS and (change := _solved_exactly(matrix)) is not None:
        matrix, changes = _unit_rows(product_less_rounding(matrix, change)), [*changes, change]
    return functools.reduce(operator.matmul, [*changes, _of_parts(matrix)])


def _of_parts(matrix: Sparse) -> Sparse:
    if not matrix.nnz:
        return sparse.eye_array(matrix.shape[1], format="csr")
    is_read = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
    firsts = matrix.indices[matrix.indptr[:-1]]
    labels = _labels(np.repeat(firsts, np.diff(matrix.indptr)), matrix.indices, matrix.shape[1])
    if not labels.any():
        return sparse.csr_array(_of_part(matrix))
    basis = sparse.eye_array(matrix.shape[1], format="csr")
    of_rows, read = labels[firsts], np.flatnonzero(is_read)
    read, by_part = read[np.argsort(labels[read], kind="stable")], np.argsort(of_rows)
    matrix = matrix[by_part][:, read]
    ends = [
        np.append(np.unique(own, return_index=True)[1], len(own))
        for own in (of_rows[by_part], labels[read])
    ]
    parts = [
        sparse.csr_array(_of_part(matrix[slice(*rows), slice(*columns)]))
        for rows, columns in zip(*map(itertools.pairwise, ends), strict=True)
    ]
    solved = basis[:, read] @ sparse.block_diag(parts, format="csr")
    return sparse.hstack([solved, basis[:, ~is_read]], format="csr")


def product_less_rounding(left: Sparse, right: Sparse) -> Sparse:
    """left @ right, without the entries that cancel."""
    product = sparse.csr_array(left @ right)
    return sparse.csr_array(product.multiply(abs(product) > NULL * (abs(left) @ abs(right))))


def _unit_rows(matrix: Sparse) -> Sparse:
    """The rows that are not zero, each with a length of 1."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.eliminate_zeros()
    starts = np.unique(matrix.indptr)
    lengths = np.sqrt(np.add.reduceat(matrix.data**2, starts[:-1]))
    parts = matrix.data / np.repeat(lengths, np.diff(starts)), matrix.indices, starts
    return sparse.csr_array(parts, (len(lengths), matrix.shape[1]))


def _labels(firsts: Array, seconds: Array, size: int) -> Array:
    """The connected part of each unknown, when these pairs are joined."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.coo_array((np.ones(len(firsts)), (firsts, seconds)), (size, size))
    return np.asarray(connected_components(graph, directed=False)[1])


def connected_parts(firsts: Array, seconds: Array, size: int) -> Sparse:
    """Orthonormal columns that span the x in which these pairs are equal."""
    labels = _labels(firsts, seconds, size)
    return sparse.csr_array((np.bincount(labels)[labels] ** -0.5, labels, np.arange(size + 1)))


def _solved_exactly(matrix: Sparse) -> Sparse | None:
    """Columns that span the x that meet the rows of one entry, and of two that cancel, if any."""
    counts, starts = np.diff(matrix.indptr), matrix.indptr[:-1]
    pairs, zeros = starts[counts == 2], matrix.indices[starts[counts == 1]]
    pairs = pairs[matrix.data[pairs] == -matrix.data[pairs + 1]]
    if not len(pairs) and not len(zeros):
        return None
    parts = connected_parts(matrix.indices[pairs], matrix.indices[pairs + 1], matrix.shape[1])
    return parts[:, np.delete(np.arange(parts.shape[1]), parts.indices[zeros])]


def _of_part(matrix: Sparse) -> Array:
    from scipy.sparse.linalg import splu

    (rows, size), rng = matrix.shape, np.random.default_rng(0)
    if size <= SMALL:
        return _split(matrix.toarray())[0]
    count, factors = max(size - rows, 0) + SPARE, None
    while True:
        if size * (count := min(count, size)) > MAX_ENTRIES:
            raise SpecError(
                f"The penalty leaves about {count:,} functions free on {size:,} unknowns; the "
                "limit on their product is 2**25. Add a small first-order term, or use fewer knots."
            )
        if factors is None:
            normal = sparse.csc_array(matrix.T @ matrix + SHIFT * sparse.eye_array(size))
            factors = splu(normal, "MMD_AT_PLUS_A", diag_pivot_thresh=0)
        columns = rng.standard_normal((size, count))
        for sweep in range(SWEEPS):
            # The last sweep corrects by the residual, which leaves the rounding of that alone.
            if sweep == SWEEPS - 1:
                columns -= factors.solve(matrix.T @ (matrix @ columns))
            else:
                columns = factors.solve(columns)
            columns = np.linalg.qr(columns)[0]
        null, largest = _split(matrix @ columns)
        if largest > CLEAR or count == size:
            return columns @ null
        count *= 2


def _split(matrix: Array) -> tuple[Array, float]:
    """The null space of a dense matrix, and its largest singular value."""
    _, singular, right = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    return right[np.count_nonzero(singular > NULL) :].T, float(singular[0])
