"""Steps on rows whose dual lies in an interval. `barriers` gives the equations.

The state has a row for each of the first names below, and a column for each row of the terms. The
table has a row for each term, and a column for each of the last names.
"""

from typing import Any

import numpy as np

from mbs_model._jit import helper, summing_helper, summing_kernel
from mbs_model._types import Array

SCALE, CENTRE, SIZE = range(3)  # SIZE is about that of a constraint's slack
PLUS, MINUS, UPPER, LOWER, DUAL, VALUE = range(3, 9)  # the iterate
D_PLUS, D_MINUS, D_DUAL, D_VALUE = range(9, 13)  # its direction; before that, what is aimed at
STIFFNESS, WEIGHT, D_BOUND, TILT, MISS, BORDER = range(13, 19)
FIELDS = 19

# LOW and HIGH bound the duals, and no row's stiffness passes 1 / GIVE.
START, STOP, ELL, LAM, LOW, HIGH, GIVE, OFFSET, CORNER, RISE = range(COLUMNS := 10)
ONE_SIDED, SQUARES = 0.0, 2.0  # what stands for ell in a constraint, and in a sum of squares


@summing_helper
def _aim_fixed(
    s: Array, rows: range, two: float, give: float, target: float
) -> tuple[float, float]:
    """Rows whose bounds are fixed. ``two`` is 0 if the upper one is absent."""
    products, error, second = 0.0, 0.0, 1.0 * (target > 0)
    for i in rows:
        plus, minus, upper, lower = s[PLUS, i], s[MINUS, i], s[UPPER, i], s[LOWER, i]
        inverse, change = 1 / (upper * lower), second * s[D_DUAL, i]
        above, below, residual = two * lower * inverse, upper * inverse, plus - minus - s[VALUE, i]
        products += plus * upper + minus * lower
        error += abs(residual) * (two * upper + lower)
        d_plus = (target + s[D_PLUS, i] * change) * above - plus
        d_minus = (target - s[D_MINUS, i] * change) * below - minus
        stiffness = 1 / (plus * above + minus * below + give)
        s[D_PLUS, i], s[D_MINUS, i], s[STIFFNESS, i] = d_plus, d_minus, stiffness
        s[D_DUAL, i] = d_dual = -(residual + d_plus - d_minus) * stiffness
        s[WEIGHT, i] = 0.5 * s[SCALE, i] * s[SCALE, i] * stiffness
        s[D_VALUE, i] = s[SCALE, i] * (s[DUAL, i] + d_dual)
    return products, error


@summing_helper
def _aim_tied(s: Array, rows: range, term: Array, target: float) -> tuple[float, float]:
    """Rows whose bounds are tied to their lengths."""
    products, error, offset, corner, second = 0.0, 0.0, 0.0, 0.0, 1.0 * (target > 0)
    ell, level = term[ELL], np.log(term[LAM]) + np.log(term[ELL])
    for i in rows:
        plus, minus, upper, lower = s[PLUS, i], s[MINUS, i], s[UPPER, i], s[LOWER, i]
        above, below, residual = 1 / upper, 1 / lower, plus - minus - s[VALUE, i]
        length, bound = plus + minus, (upper + lower) / 2
        d_plus = (target - second * s[D_PLUS, i] * (s[D_BOUND, i] - s[D_DUAL, i])) * above - plus
        d_minus = (target - second * s[D_MINUS, i] * (s[D_BOUND, i] + s[D_DUAL, i])) * below - minus
        a, b, give, slip = plus * above, minus * below, 0.0, 0.0
        if ell < np.inf:
            if not second:
                s[MISS, i] = np.log(bound) - level - (ell - 1) * np.log(length)
            give, slip = length / ((ell - 1) * bound), length * s[MISS, i] / (ell - 1)
            error += bound * abs(s[MISS, i]) * min(length, abs(slip))
        share = 1 / (a + b + give)
        stiffness, tilt = 1 / ((4 * a * b + (a + b) * give) * share), (a - b) * share
        d_bound = (d_plus + d_minus - slip) * share
        d_dual = ((a - b) * d_bound - residual - d_plus + d_minus) * stiffness
        s[D_PLUS, i], s[D_MINUS, i], s[D_BOUND, i], s[D_DUAL, i] = d_plus, d_minus, d_bound, d_dual
        s[STIFFNESS, i], s[TILT, i], s[BORDER, i] = stiffness, tilt, -s[SCALE, i] * tilt * stiffness
        if ell == np.inf:
            s[MISS, i] = share
        products, error = products + plus * upper + minus * lower, error + 2 * abs(residual) * bound
        offset, corner = offset + d_bound + tilt * d_dual, corner + share + tilt * tilt * stiffness
    term[OFFSET], term[CORNER] = offset, corner
    return products, error


@summing_kernel(light=True)
def aim(
    s: Array, table: Array, starts: Array, columns: Array, entries: Array, target: float, out: Array
) -> tuple[float, float]:
    """Linearise, aiming each product at ``target``. A positive one adds Mehrotra's correction.

    Adds to ``out`` the gradient of the duals at a step of zero, through the compressed rows. These
    may stop short of the loss's rows, whose duals are then left in ``s[D_VALUE]``.
    Returns the sum of the products, and the error that residuals add to it.
    """
    products, error = 0.0, 0.0
    for term in table:
        rows, found = range(np.uint64(term[START]), np.uint64(term[STOP])), (0.0, 0.0)
        if term[ELL] <= 1:
            found = _aim_fixed(s, rows, term[ELL], term[GIVE], target)
        elif term[ELL] == SQUARES:
            for i in rows:
                s[STIFFNESS, i], s[D_DUAL, i] = 2.0, 0.0
        else:
            found = _aim_tied(s, rows, term, target)
        products, error = products + found[0], error + found[1]
    for i in range(len(starts) - 1):
        s[WEIGHT, i] = 0.5 * s[SCALE, i] * s[SCALE, i] * s[STIFFNESS, i]
        dual = s[SCALE, i] * (s[DUAL, i] + s[D_DUAL, i])
        for at in range(starts[i], starts[i + 1]):
            out[columns[at]] += entries[at] * dual
    return products, error


@helper
def _rank(value: float) -> Any:
    """Its bits, which sort as positive floats do. A loop vectorises over a maximum of integers."""
    return np.float64(value).view(np.int64)


@helper
def _of_rank(rank: int) -> Any:
    return np.int64(rank).view(np.float64)


@summing_kernel(light=True)
def direction(
    s: Array, table: Array, starts: Array, columns: Array, entries: Array, x: Array, z: Array
) -> tuple[float, float, float, float, float]:
    """Complete the step from its x, its z, which the first rows are, and the terms' rises.

    Rows past the compressed ones have their changes in ``s[D_VALUE]``. Returns a
    `mehrotra.Direction`.
    """
    for i in range(len(starts) - 1):
        change = z[i] if i < len(z) else 0.0
        for at in range(starts[i], starts[i + (i >= len(z))]):
            change += entries[at] * x[columns[at]]
        s[D_VALUE, i] = change
    for i in range(s.shape[1]):
        s[D_VALUE, i] *= s[SCALE, i]
        s[D_DUAL, i] += s[STIFFNESS, i] * s[D_VALUE, i]
    primal, dual, by_primal, by_dual, by_both = 0, 0, 0.0, 0.0, 0.0
    for term in table:
        rows, two = range(np.uint64(term[START]), np.uint64(term[STOP])), min(term[ELL], 1.0)
        if term[ELL] == SQUARES:
            continue
        if term[ELL] > 1:
            for i in rows:
                s[D_DUAL, i] -= s[STIFFNESS, i] * s[TILT, i] * term[RISE]
                s[D_BOUND, i] += s[TILT, i] * s[D_DUAL, i] - s[MISS, i] * term[RISE]
        for i in rows:
            plus, minus, upper, lower = s[PLUS, i], s[MINUS, i], s[UPPER, i], s[LOWER, i]
            d_upper, d_lower = two * (s[D_BOUND, i] - s[D_DUAL, i]), s[D_BOUND, i] + s[D_DUAL, i]
            above, below = d_upper / upper, d_lower / lower
            d_plus, d_minus = s[D_PLUS, i] - plus * above, s[D_MINUS, i] - minus * below
            s[D_PLUS, i], s[D_MINUS, i] = d_plus, d_minus
            primal = max(primal, _rank(-d_plus / (plus + (1 - two))), _rank(-d_minus / minus))
            dual = max(dual, _rank(-above), _rank(-below))
            by_primal += d_plus * upper + d_minus * lower
            by_dual += plus * d_upper + minus * d_lower
            by_both += d_plus * d_upper + d_minus * d_lower
    return _of_rank(primal), _of_rank(dual), by_primal, by_dual, by_both


@summing_kernel(light=True)
def advance(s: Array, table: Array, primal: float, dual: float) -> None:
    """Take these shares of the step."""
    for term in table:
        two = min(term[ELL], 1.0)
        for i in range(np.uint64(term[START]), np.uint64(term[STOP])):
            s[PLUS, i] += primal * s[D_PLUS, i]
            s[MINUS, i] += primal * s[D_MINUS, i]
            s[VALUE, i] += primal * s[D_VALUE, i]
            s[UPPER, i] += dual * two * (s[D_BOUND, i] - s[D_DUAL, i])
            s[LOWER, i] += dual * (s[D_BOUND, i] + s[D_DUAL, i])
            s[DUAL, i] += dual * s[D_DUAL, i]
