"""Rows that each measure a linear combination of the function at several points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.data import inputs
from mbs_model.data.rows import Data, Measurement
from mbs_model.data.schema import Reader
from mbs_model.errors import DataError, SpecError
from mbs_model.spec.numeric import as_array, as_floats

MAX_ENTRIES = 2**26  # of a dense operator, or those of a sparse one that are stored: 512 MB


def read_operator(operator: Any, y: Any, points: int) -> Sparse:
    """The matrix, checked against the number of points in x and of rows in y."""
    if not sparse.issparse(operator) and not hasattr(operator, "__len__"):
        raise DataError(
            f"operator must be a dense or sparse matrix; got {operator!r:.60}. Its entries are "
            "needed, so write a LinearOperator or a function out as a scipy.sparse matrix."
        )
    matrix = operator if sparse.issparse(operator) else as_array(operator, "operator")
    if matrix.size > MAX_ENTRIES:  # that of a sparse matrix counts what is stored
        raise SpecError(
            f"The operator has {matrix.size:,} entries; the limit is 2**26 = {MAX_ENTRIES:,}. If "
            "most are zero, pass a scipy.sparse matrix; or else use fewer points or rows."
        )
    if matrix.shape != (shape := (len(inputs.read_column(y, "y")), points)):
        hint = " Transpose it." * (matrix.shape == shape[::-1])
        raise DataError(
            f"operator needs a row for each y and a column for each point of x: shape {shape}. "
            f"Got {matrix.shape}.{hint}"
        )
    if matrix.dtype.kind not in "biuf":
        raise DataError(f"operator must hold real numbers; got {matrix.dtype}.")
    matrix = matrix if sparse.issparse(matrix) else as_floats(matrix)
    matrix = sparse.csr_array(matrix, dtype=float, copy=True)
    if not np.isfinite(matrix.data).all():
        row = matrix.indptr.searchsorted(np.isfinite(matrix.data).argmin(), "right") - 1
        raise DataError(f"operator is NaN or infinite in row {row}. Mend or drop that row.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def read_measured(reader: Reader, x: Any, y: Any, weights: Any, offset: Any, operator: Any) -> Data:
    """The rows of the operator. Their columns are the `centres` of what they read."""
    columns, _, levels = read = reader(x)
    points = Data.read(lambda _: read, x, np.zeros(len(columns[0])), None)
    points.summary.require_rows()
    matrix = read_operator(operator, y, len(points))
    own = centres(matrix, points.floats(range(len(columns))), list(levels))
    rows = Data.read(lambda _: read._replace(columns=own), x, y, weights, offset)
    labels = replace(rows.labels, dates=points.labels.dates)
    return replace(rows, labels=labels, operator=Measurement(points, matrix))


def centres(matrix: Sparse, columns: Sequence[Array], coded: Sequence[int]) -> list[Array]:
    """Where each row stands: at its centre of mass; in ``coded`` columns, at its first point.

    That serves to deal folds and to look at residuals, and never enters the fit.
    """
    sizes, firsts = abs(matrix), np.append(matrix.indices, 0)[matrix.indptr[:-1]]
    totals = sizes.sum(axis=1)
    return [
        x[firsts] if axis in coded else np.divide(sizes @ x, totals, x[firsts], where=totals > 0)
        for axis, x in enumerate(columns)
    ]
