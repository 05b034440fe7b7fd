"""The Gram matrix of sparse rows, where it is dense."""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array

TILE = 16  # rows of the transpose at a time, which stay in the cache


@kernel
def fill_gram(gram: Array, starts: Array, columns: Array, entries: Array, weights: Array) -> None:
    """Turn zeros into the weighted Gram matrix of the first len(gram) columns, as H + H'."""
    size, flat = np.uint64(len(gram)), gram.reshape(-1)
    places, values = np.empty(len(gram) + 1, np.uint64), np.empty(len(gram) + 1)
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
    for first in range(0, len(gram), TILE):
        stop = min(first + TILE, len(gram))
        for j in range(stop):
            for i in range(max(first, j), stop):
                gram[i, j] = gram[j, i] = gram[i, j] + gram[j, i]
