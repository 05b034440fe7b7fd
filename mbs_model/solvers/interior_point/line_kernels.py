"""`Iterate.step` and its certificate as one kernel, for a curve with squared loss.

There a step is tens of microseconds of arithmetic, and calling its parts from Python would take
three times as long. Each row of z, and each constraint, is plus or minus one entry of x. Exactly
one of ``sweep`` and ``band`` is given: the arguments of that system's kernels.
"""

from typing import Any

import numpy as np

from mbs_model._jit import helper, kernel
from mbs_model._types import Array
from mbs_model.linalg import band_kernels, sweep_kernels
from mbs_model.solvers.interior_point import mehrotra
from mbs_model.solvers.interior_point.intervals_kernels import (
    BORDER,
    CENTRE,
    CORNER,
    D_DUAL,
    DUAL,
    ELL,
    LAM,
    OFFSET,
    ONE_SIDED,
    RISE,
    SCALE,
    SQUARES,
    START,
    STOP,
    VALUE,
    WEIGHT,
    advance,
    aim,
    direction,
)
from mbs_model.solvers.interior_point.start_kernels import objective

Rows = tuple[Array, Array, Array]

centre, step_lengths = helper(mehrotra.centre), helper(mehrotra.step_lengths)
factor_band, solve_band = band_kernels.factor, band_kernels.solve
factor_sweep, solve_sweep = sweep_kernels.factor, sweep_kernels.solve


@kernel
def _factor(sweep: Any, band: Any, weights: Array) -> tuple[Array, Array]:
    if sweep is not None:
        parts = factor_sweep(sweep[0], sweep[1], sweep[2], sweep[3], weights)
    if band is not None:
        upper = factor_band(band[0], band[1], band[2], band[3], band[4], weights)
        parts = upper, upper
    return parts


@kernel
def _solve(sweep: Any, band: Any, parts: tuple[Array, Array], gradient: Array) -> Array:
    if sweep is not None:
        x = solve_sweep(sweep[0], parts[0], parts[1], sweep[2], sweep[3], gradient)
    if band is not None:
        x = solve_band(band[0], parts[0], band[5], band[6], gradient)
    return x


@helper
def _along_border(s: Array, term: Array, columns: Array, x: Array) -> float:
    total = 0.0
    for i in range(int(term[START]), int(term[STOP])):
        total += s[BORDER, i] * x[columns[i]]
    return total


@helper
def _spread(s: Array, columns: Array, stiffest: Array, out: Array) -> bool:
    """Lay the first rows' weights out like x. Returns whether any is too large."""
    is_too_stiff = False
    for at in range(len(out)):
        out[at] = 0.0
    for i in range(len(columns)):
        out[columns[i]] += s[WEIGHT, i]
        is_too_stiff |= not out[columns[i]] <= stiffest[columns[i]]
    return is_too_stiff


@kernel
def run(
    s: Array,
    table: Array,
    rows: Rows,
    sweep: Any,
    band: Any,
    stiffest: Array,
    x: Array,
    facts: tuple[float, ...],
) -> tuple[int, float, float]:
    """Step, in place, until the gap is small. Returns the steps, the objective and the gap.

    It stops early if a weight passes ``stiffest``, and with an infinite gap if a step goes wrong.
    `Iterate` can go on from there. At most one term has ell = inf.
    """
    excess, rss, floor, fixed_scale, pairs, weighed, most = facts
    starts, columns, entries = rows
    gradient, none, common = np.zeros(len(x)), np.empty(0), table[np.argmax(table[:, ELL])]
    has_common, weights = common[ELL] == np.inf and common[STOP] > common[START], s[WEIGHT].copy()
    products, error = aim(s, table, starts, columns, entries, 0.0, gradient)
    value = objective(s, table) + rss
    spread = np.empty(len(x))
    if _spread(s, columns[: int(weighed)], stiffest, spread):
        return 0, value, np.inf
    for steps in range(int(most)):
        for i in range(len(weights)):
            weights[i] = s[WEIGHT, i]
        parts = _factor(sweep, band, spread)
        risen, schur, share = spread, 1.0, 1.0
        if has_common:
            border = np.zeros(len(x))
            for i in range(int(common[START]), int(common[STOP])):
                border[columns[i]] += s[BORDER, i]
            risen = _solve(sweep, band, parts, border)
            schur = common[CORNER] + _along_border(s, common, columns, risen)
            schur = max(schur, 1e-15 * common[CORNER])
        for is_corrector in (False, True):
            change = _solve(sweep, band, parts, gradient)
            if has_common:
                common[RISE] = (common[OFFSET] - _along_border(s, common, columns, change)) / schur
            for at in range(len(x)):
                change[at], gradient[at] = change[at] + common[RISE] * risen[at], 0.0
            found = direction(s, table, starts, columns, entries, change, none)
            if not is_corrector:
                target, share = centre(found, products, error, False)
                aim(s, table, starts, columns, entries, target / max(pairs, 1.0), gradient)
        length = step_lengths(found, share, False)[0]
        if not (length > 1e-3 and np.isfinite(change[0] + found[4])):
            return steps, value, np.inf
        for at in range(len(x)):
            x[at] += length * change[at]
        advance(s, table, length, length)
        products, error = aim(s, table, starts, columns, entries, 0.0, gradient)
        is_too_stiff = _spread(s, columns[: int(weighed)], stiffest, spread)
        if is_too_stiff or products + error <= excess * (fixed_scale or max(value, floor)):
            value = objective(s, table) + rss  # the scale falls with it
        if is_too_stiff or products + error <= excess * (fixed_scale or max(value, floor)):
            for i in range(len(weights)):
                s[D_DUAL, i] = s[DUAL, i]
            for _ in range(1 + (band is not None)):
                _move_duals(
                    s, rows, weights, _solve(sweep, band, parts, _residual(s, rows, len(x)))
                )
            return steps + 1, value, duality_gap(s, table)
    return int(most), value, np.inf


@kernel
def _residual(s: Array, rows: Rows, size: int) -> Array:
    """The stationarity residual of the duals in ``s[D_DUAL]``."""
    residual = np.zeros(size)
    for i in range(s.shape[1]):
        for at in range(rows[0][i], rows[0][i + 1]):
            residual[rows[1][at]] += rows[2][at] * s[SCALE, i] * s[D_DUAL, i]
    return residual


@helper
def _move_duals(s: Array, rows: Rows, weights: Array, change: Array) -> None:
    for i in range(s.shape[1]):
        for at in range(rows[0][i], rows[0][i + (weights[i] > 0)]):
            s[D_DUAL, i] += 2 * weights[i] / s[SCALE, i] * rows[2][at] * change[rows[1][at]]


@kernel
def duality_gap(s: Array, table: Array) -> float:
    """`certificate.duality_gap`, for the stationary duals in ``s[D_DUAL]``."""
    share, gap, pairing = 1.0, objective(s, table), 0.0
    for term in table:
        total = 0.0
        for i in range(int(term[START]), int(term[STOP])):
            size = abs(s[D_DUAL, i])
            total = max(total, size) if term[ELL] == 1 else total + size
        if (term[ELL] == 1 or term[ELL] == np.inf) and total > term[LAM]:
            share = min(share, term[LAM] / total)
    for term in table:
        ell, lam = term[ELL], term[LAM]
        for i in range(int(term[START]), int(term[STOP])):
            v, w = share * s[D_DUAL, i], s[VALUE, i]
            gap, pairing = gap - v * w, pairing + v * (w + s[CENTRE, i])
            if ell == SQUARES:
                gap += v * v / 4
            elif ell == ONE_SIDED:
                gap += 3 * v * max(w, 0.0) if v >= 0 else np.inf
            elif 1 < ell < np.inf:
                gap += (ell - 1) * lam * abs(v / (lam * ell)) ** (ell / (ell - 1))
    return max(gap, 0.0) + abs(pairing)
