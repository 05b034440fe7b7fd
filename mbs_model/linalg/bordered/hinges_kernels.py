"""A change of basis by the transposes of sparse LU factors, on both sides of a dense matrix."""

import numpy as np

from mbs_model._jit import helper, kernel
from mbs_model._types import Array

PANEL = 32  # right sides at a time, so that all their rows stay in the cache

Triangle = tuple[Array, Array, Array]  # a CSC matrix: starts, sorted rows, entries


@helper
def _substitute(upper: Triangle, lower: Triangle, work: Array, places: Array, count: int) -> None:
    """Solve with upper.T @ lower.T, in place, for ``count`` columns. Row i is at ``places[i]``."""
    starts, rows, entries = upper
    for i in range(len(work)):
        own, last = work[places[i]], starts[i + 1] - 1
        for at in range(starts[i], last):
            other, entry = work[places[rows[at]]], entries[at]
            for j in range(count):
                own[j] -= entry * other[j]
        entry = 1 / entries[last]
        for j in range(count):
            own[j] *= entry
    starts, rows, entries = lower
    for i in range(len(work) - 1, -1, -1):
        own = work[places[i]]
        for at in range(starts[i] + 1, starts[i + 1]):
            other, entry = work[places[rows[at]]], entries[at]
            for j in range(count):
                own[j] -= entry * other[j]


@kernel
def congruence(
    matrix: Array,
    reads: Array,
    upper: Triangle,
    lower: Triangle,
    writes: Array,
    factors: Array,
    out: Array,
) -> None:
    """out = T @ matrix @ T.T, with T v = factors * w[writes] for upper.T lower.T w = v[reads]."""
    size, places, work = len(reads), np.empty(len(reads), np.uint64), np.zeros((len(reads), PANEL))
    for i in range(size):
        places[writes[i]] = i
    for i in range(size):
        own, given = out[places[i]], matrix[reads[i]]
        for j in range(size):
            own[j] = given[np.uint64(reads[j])]
    _substitute(upper, lower, out, places, size)
    for first in range(0, size, PANEL):
        lines, scales = out[first : first + PANEL], factors[first : first + PANEL]
        for i in range(size):
            for j in range(len(lines)):
                work[places[i], j] = scales[j] * lines[j, i]
        _substitute(upper, lower, work, places, len(lines))
        for i in range(size):
            for j in range(len(lines)):
                lines[j, i] = factors[i] * work[i, j]
