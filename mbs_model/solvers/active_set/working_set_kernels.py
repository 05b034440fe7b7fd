"""An active-set method for z' H z - pulls @ z + bounds @ |z|, with a dense H.

The set is the first ``count`` of ``rows``, with their ``signs``. ``lower`` holds the Cholesky
factor of H among them, and is updated as a row joins or leaves.
"""

import numpy as np

from mbs_model._jit import helper, summing_kernel
from mbs_model._types import Array

MARGIN = 1e-11  # a dual within this share of its bound does not pass it
# A row that the set already spans gets this share of its diagonal as its pivot. The next step is
# then a long one that changes no fitted value, and ends where another row leaves.
SPANNED = 1e-15


@helper
def _join(hessian: Array, lower: Array, rows: Array, count: int) -> None:
    """Extend the factor by ``rows[count]``."""
    row = rows[count]
    pivot = hessian[row, row]
    for a in range(count):
        total = hessian[row, rows[a]]
        for b in range(a):
            total -= lower[a, b] * lower[count, b]
        lower[count, a] = total / lower[a, a]
        pivot -= lower[count, a] ** 2
    lower[count, count] = np.sqrt(max(pivot, SPANNED * abs(hessian[row, row]), 1e-300))


@helper
def _leave(lower: Array, rows: Array, signs: Array, count: int, at: int) -> None:
    """Delete one row, and rotate the factor back to a triangle."""
    for a in range(at, count - 1):
        rows[a], signs[a] = rows[a + 1], signs[a + 1]
        for b in range(a + 2):
            lower[a, b] = lower[a + 1, b]
    for a in range(at, count - 1):
        length = np.hypot(lower[a, a], lower[a, a + 1])
        cosine, sine = lower[a, a] / length, lower[a, a + 1] / length
        for b in range(a, count - 1):
            first, second = lower[b, a], lower[b, a + 1]
            lower[b, a], lower[b, a + 1] = (
                cosine * first + sine * second,
                cosine * second - sine * first,
            )


@helper
def _settle(
    pulls: Array,
    bounds: Array,
    z: Array,
    lower: Array,
    rows: Array,
    signs: Array,
    count: int,
    best: Array,
) -> int:
    """Move towards the best z with these signs, and drop each row that reaches zero on the way."""
    while True:
        for a in range(count):
            total = (pulls[rows[a]] - signs[a] * bounds[rows[a]]) / 2
            for b in range(a):
                total -= lower[a, b] * best[b]
            best[a] = total / lower[a, a]
        for a in range(count - 1, -1, -1):
            best[a] /= lower[a, a]
            for b in range(a):
                best[b] -= lower[a, b] * best[a]
        length, first = 1.0, -1
        for a in range(count):
            if not best[a] * signs[a] > 0:
                here = z[rows[a]]
                crossing = here / (here - best[a]) if here * signs[a] > 0 else 0.0
                if not crossing > length:
                    length, first = crossing, a
        for a in range(count):
            z[rows[a]] += length * (best[a] - z[rows[a]])
        if first < 0:
            return count
        z[rows[first]] = 0.0
        _leave(lower, rows, signs, count, first)
        count -= 1


@summing_kernel
def descend(hessian: Array, pulls: Array, bounds: Array, z: Array, lower: Array, most: int) -> int:
    """Minimise from z, in place. Returns the number of rounds, which is at most ``most``.

    A round offers a place to each row at which the dual passes its bound by more than beside it.
    """
    size, count, least, best = len(z), 0, np.inf, np.empty(len(z))
    rows, signs, duals = np.empty(size, np.int64), np.empty(size), np.empty(size)
    for row in range(size):
        if z[row]:
            rows[count], signs[count] = row, np.sign(z[row])
            _join(hessian, lower, rows, count)
            count += 1
    count, excess = _settle(pulls, bounds, z, lower, rows, signs, count, best), np.zeros(size + 2)
    for rounds in range(1, most + 1):
        for row in range(size):
            duals[row] = pulls[row]
        for a in range(count):
            twice, column = 2 * z[rows[a]], hessian[rows[a]]
            for row in range(size):
                duals[row] -= twice * column[row]
        objective = 0.0
        for row in range(size):
            excess[row + 1] = 0.0 if z[row] else abs(duals[row]) / bounds[row] - 1
            objective += bounds[row] * abs(z[row]) - z[row] * (pulls[row] + duals[row]) / 2
        if not objective < least:
            return rounds
        least, is_done = objective, True
        for row in range(size):
            if z[row] or excess[row + 1] < max(MARGIN, excess[row], excess[row + 2]):
                continue
            dual = pulls[row]
            for a in range(count):
                dual -= 2 * hessian[row, rows[a]] * z[rows[a]]
            if abs(dual) > bounds[row] * (1 + MARGIN):
                rows[count], signs[count], is_done = row, np.sign(dual), False
                _join(hessian, lower, rows, count)
                count = _settle(pulls, bounds, z, lower, rows, signs, count + 1, best)
        if is_done:
            return rounds
    return most
