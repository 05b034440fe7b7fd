"""A banded QR factorisation by Givens rotations, in Gentleman's form with no square roots.

Rows are held as the place of their first entry and the entries from there. The factor is
U' diag(upper[:, 0]) U, where row j of U is 1 and then ``upper[j, 1:]``.
"""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array


@kernel(light=True)
def factor(
    width: tuple[int, ...], size: int, starts: Array, rows: Array, sources: Array, weights: Array
) -> Array:
    """The factor of the rows, sorted by their starts. Row r has the weight at ``sources[r]``.

    A source of -1 means a weight of 1. The length of ``width`` is the band's, so loops unroll.
    """
    band = len(width)
    upper, row = np.zeros((size + band, band)), np.zeros(band + 1)
    for r in range(len(starts)):
        weight = weights[sources[r]] if sources[r] >= 0 else 1.0
        for k in range(band):
            row[k] = rows[r, k]
        for j in range(np.uint64(starts[r]), np.uint64(starts[r] + band)):
            if weight == 0.0:
                break
            lead, keep, take = row[0], 1.0, 0.0
            pivot = upper[j, 0] + weight * lead * lead
            if pivot > 0.0:
                inverse = 1 / pivot
                keep, take, upper[j, 0] = upper[j, 0] * inverse, weight * lead * inverse, pivot
                weight *= keep
            for k in range(1, band):
                row[k - 1] = row[k] - lead * upper[j, k]
                upper[j, k] = keep * upper[j, k] + take * row[k]
            row[band - 1] = 0.0
    return upper[:size]


@kernel(light=True)
def solve(
    width: tuple[int, ...], upper: Array, starts: Array, rows: Array, gradient: Array
) -> Array:
    """The x = rows @ c that minimises c' U' diag(upper[:, 0]) U c + gradient @ x."""
    band, size = len(width), len(upper)
    c, x = np.zeros(size + band), np.empty(len(gradient))
    for r in range(len(gradient)):
        if gradient[r]:
            for k in range(band):
                c[np.uint64(starts[r] + k)] -= 0.5 * rows[r, k] * gradient[r]
    for j in range(size):
        for k in range(1, band):
            c[np.uint64(j + k)] -= upper[j, k] * c[j]
    for j in range(size - 1, -1, -1):
        total = c[j] / upper[j, 0] if upper[j, 0] else 0.0
        for k in range(band - 1, 0, -1):
            total -= upper[j, k] * c[np.uint64(j + k)]
        c[j] = total
    for r in range(len(x)):
        total = 0.0
        for k in range(band):
            total += rows[r, k] * c[np.uint64(starts[r] + k)]
        x[r] = total
    return x


@kernel(light=True)
def invert(upper: Array) -> Array:
    """The band of the inverse, laid out as the factor is: Takahashi's recurrence."""
    size, band = upper.shape
    inverse = np.zeros((size + band, band))
    for j in range(size - 1, -1, -1):
        for k in range(band - 1, -1, -1):
            total = 1 / upper[j, 0] if k == 0 and upper[j, 0] else 0.0
            for a in range(1, band):
                total -= upper[j, a] * inverse[j + min(a, k), abs(a - k)]
            inverse[j, k] = total
    return inverse
