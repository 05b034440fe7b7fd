"""An active-set method for z' H z - pulls @ z + bounds @ |z|, with a dense H.

The set is the first ``count`` of ``rows``, with their ``signs``. ``upper`` holds the Cholesky
factor R of H among them, and ``half`` is R times the best z with those signs. Both are updated as a
row joins or leaves.
"""

import numpy as np

from mbs_model._jit import helper, summing_helper, summing_kernel
from mbs_model._types import Array

MARGIN = 1e-11  # a dual within this share of its bound does not pass it
WORTH = 0.3  # a round passes over peaks below this share of the highest: most would leave again
# A row that the set already spans gets this share of its diagonal as its pivot. The next step is
# then a long one that changes no fitted value, and ends where another row leaves.
SPANNED = 1e-15


@summing_helper
def _join(
    hessian: Array, upper: Array, half: Array, rows: Array, count: int, pull: float, work: Array
) -> None:
    """Extend the factor by ``rows[count]``, whose pull less its signed bound is given."""
    own = hessian[rows[count]]
    pivot, pull = own[rows[count]], pull / 2
    least = max(SPANNED * abs(pivot), 1e-300)
    for a in range(count):
        work[a] = own[rows[a]]
    for a in range(count):
        entry = upper[a, count] = work[a] / upper[a, a]
        pivot, pull = pivot - entry * entry, pull - entry * half[a]
        line, left = upper[a, a + 1 : count], work[a + 1 : count]
        for b in range(len(line)):
            left[b] -= entry * line[b]
    upper[count, count] = np.sqrt(max(pivot, least))
    half[count] = pull / upper[count, count]


@helper
def _leave(upper: Array, half: Array, rows: Array, signs: Array, count: int, at: int) -> None:
    """Delete one column, and rotate the factor back to a triangle."""
    for a in range(count):
        line = upper[a, max(at, a - 1) : count]
        for b in range(len(line) - 1):
            line[b] = line[b + 1]
    for a in range(at, count - 1):
        rows[a], signs[a] = rows[a + 1], signs[a + 1]
        above, below = upper[a, a : count - 1], upper[a + 1, a : count - 1]
        length = np.hypot(above[0], below[0])
        cosine, sine = above[0] / length, below[0] / length
        for b in range(len(above)):
            first, second = above[b], below[b]
            above[b], below[b] = cosine * first + sine * second, cosine * second - sine * first
        first, second = half[a], half[a + 1]
        half[a], half[a + 1] = cosine * first + sine * second, cosine * second - sine * first


@summing_helper
def _settle(
    z: Array, upper: Array, half: Array, rows: Array, signs: Array, count: int, best: Array
) -> int:
    """Move towards the best z with these signs, and drop each row that reaches zero on the way."""
    while True:
        for a in range(count - 1, -1, -1):
            line, known, total = upper[a, a + 1 : count], best[a + 1 : count], half[a]
            for b in range(len(line)):
                total -= line[b] * known[b]
            best[a] = total / upper[a, a]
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
        _leave(upper, half, rows, signs, count, first)
        count -= 1


@summing_kernel
def descend(hessian: Array, pulls: Array, bounds: Array, z: Array, upper: Array, most: int) -> int:
    """Minimise from z, in place. Returns the number of rounds, which is at most ``most``.

    A round offers a place to each row at which the dual passes its bound by more than beside it.
    """
    size, count, least, best = len(z), 0, np.inf, np.empty(len(z))
    rows, signs, duals = np.empty(size, np.int64), np.empty(size), np.empty(size)
    half, excess = np.empty(size), np.zeros(size + 2)
    for row in range(size):
        if z[row]:
            rows[count], signs[count] = row, np.sign(z[row])
            _join(hessian, upper, half, rows, count, pulls[row] - signs[count] * bounds[row], best)
            count += 1
    count = _settle(z, upper, half, rows, signs, count, best)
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
        least, is_done, worth = objective, True, max(MARGIN, WORTH * excess.max())
        for row in range(size):
            if z[row] or excess[row + 1] < max(worth, excess[row], excess[row + 2]):
                continue
            dual = pulls[row]
            for a in range(count):
                dual -= 2 * hessian[row, rows[a]] * z[rows[a]]
            if abs(dual) > bounds[row] * (1 + MARGIN):
                rows[count], signs[count], is_done = row, np.sign(dual), False
                pull = pulls[row] - signs[count] * bounds[row]
                _join(hessian, upper, half, rows, count, pull, best)
                count = _settle(z, upper, half, rows, signs, count + 1, best)
        if is_done:
            return rounds
    return most
