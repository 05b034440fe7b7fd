"""Products with a design whose rows are sorted by window, so that loops over them vectorise.

Rows ``bounds[w]:bounds[w + 1]`` read the entries ``columns[w]`` of x, by their ``features``.
"""

import numpy as np

from mbs_model._jit import kernel, summing_kernel
from mbs_model._types import Array


@kernel(light=True)
def multiply(bounds: Array, columns: Array, features: Array, x: Array, out: Array) -> None:
    """Write design @ x."""
    for i in range(len(out)):
        out[i] = 0.0
    for a in range(len(features)):
        for at in range(len(columns)):
            entry = x[columns[at, a]]
            for i in range(bounds[at], bounds[at + 1]):
                out[i] += entry * features[a, i]


@summing_kernel(light=True)
def add_transposed(bounds: Array, columns: Array, features: Array, v: Array, out: Array) -> None:
    """Add design.T @ v."""
    for a in range(len(features)):
        for at in range(len(columns)):
            total = 0.0
            for i in range(bounds[at], bounds[at + 1]):
                total += features[a, i] * v[i]
            out[columns[at, a]] += total


@summing_kernel(light=True)
def grams(bounds: Array, features: Array, weights: Array) -> Array:
    """The table of `statistics_kernels` for a y of zeros."""
    size = len(features)
    table = np.zeros((len(bounds) - 1, size + 1, size + 1))
    for at in range(len(table)):
        table[at, 0, size] = bounds[at + 1] - bounds[at]
        for a in range(size):
            for b in range(a + 1):
                total = 0.0
                for i in range(bounds[at], bounds[at + 1]):
                    total += weights[i] * features[a, i] * features[b, i]
                table[at, a, b] = total
    return table
