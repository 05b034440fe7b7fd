"""Solving with the transposes of sparse LU factors, for many right sides at once."""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array

PANEL = 32  # right sides at a time, so that all their rows stay in the cache

Triangle = tuple[Array, Array, Array]  # a CSC matrix: starts, sorted rows, entries


@kernel
def substitute(
    rights: Array,
    reads: Array,
    upper: Triangle,
    lower: Triangle,
    writes: Array,
    factors: Array,
    solved: Array,
) -> None:
    """solved[j] = factors * w[writes], where upper.T @ lower.T @ w = rights[reads, j]."""
    size, work = len(reads), np.zeros((len(reads), PANEL))
    for first in range(0, len(solved), PANEL):
        count = min(PANEL, len(solved) - first)
        starts, rows, entries = upper
        for i in range(size):
            own, given, last = work[i], rights[reads[i], first:], starts[i + 1] - 1
            for j in range(count):
                own[j] = given[j]
            for at in range(starts[i], last):
                other, entry = work[rows[at]], entries[at]
                for j in range(count):
                    own[j] -= entry * other[j]
            entry = 1 / entries[last]
            for j in range(count):
                own[j] *= entry
        starts, rows, entries = lower
        for i in range(size - 1, -1, -1):
            own = work[i]
            for at in range(starts[i] + 1, starts[i + 1]):
                other, entry = work[rows[at]], entries[at]
                for j in range(count):
                    own[j] -= entry * other[j]
        for j in range(count):
            line = solved[first + j]
            for i in range(size):
                line[i] = factors[i] * work[np.uint64(writes[i]), j]
