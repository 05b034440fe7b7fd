"""The Gram matrix of sparse rows, where it is dense."""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array


@kernel
def add_half(half: Array, starts: Array, columns: Array, entries: Array, weights: Array) -> None:
    """Add the H for which H + H' is the weighted Gram matrix of the first len(half) columns."""
    size, flat = np.uint64(len(half)), half.reshape(-1)
    places, values = np.empty(len(half) + 1, np.uint64), np.empty(len(half) + 1)
    for row in range(len(weights)):
        count = 0
        for at in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            places[count], values[count] = columns[at], entries[at]
            count += places[count] < size
        for a in range(count):
            line, weighted = places[a] * size, weights[row] * values[a]
            for b in range(np.uint64(a)):
                flat[line + places[b]] += weighted * values[b]
            flat[line + places[a]] += weighted * values[a] / 2
