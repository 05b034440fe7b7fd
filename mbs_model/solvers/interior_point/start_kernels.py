"""The first iterate of `intervals_kernels`, and its objective."""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array
from mbs_model.solvers.interior_point.intervals_kernels import (
    CENTRE,
    DUAL,
    ELL,
    HIGH,
    LAM,
    LOW,
    LOWER,
    MINUS,
    ONE_SIDED,
    PLUS,
    SCALE,
    SIZE,
    SQUARES,
    START,
    STOP,
    UPPER,
    VALUE,
)


@kernel(light=True)
def objective(s: Array, table: Array) -> float:
    """The sum of the terms, less the constraints."""
    total = 0.0
    for term in table:
        ell, largest = term[ELL], 0.0
        for i in range(int(term[START]), int(term[STOP]) if ell != ONE_SIDED else 0):
            w = s[VALUE, i]
            if ell == 1:
                total += max(term[LOW] * w, term[HIGH] * w)
            elif ell == SQUARES:
                total += w * w
            elif ell < np.inf:
                total += term[LAM] * abs(w) ** ell
            else:
                largest = max(largest, abs(w))
        total += term[LAM] * largest
    return total


@kernel(light=True)
def place(s: Array, starts: Array, columns: Array, entries: Array, x: Array, z: Array) -> None:
    """Write each row's w at this point."""
    for i in range(s.shape[1]):
        row = z[i] if i < len(z) else 0.0
        for at in range(starts[i], starts[i + (i >= len(z))]):
            row += entries[at] * x[columns[at]]
        s[VALUE, i] = s[SCALE, i] * row - s[CENTRE, i]


@kernel(light=True)
def begin(
    s: Array, table: Array, last: Array, last_lams: Array, trust: float, product: float
) -> None:
    """Put the other variables inside their cones, keeping a share ``trust`` of the ``last`` duals.

    A row with no last dual takes that of its sign. `barriers.first_point` does the same for groups.
    """
    pad = (1 - trust) * product
    for number, term in enumerate(table):
        ell, lam, rows = term[ELL], term[LAM], range(int(term[START]), int(term[STOP]))
        kept = trust * (lam / last_lams[number] if last_lams[number] else 1.0)
        largest, total, worst = 0.0, 0.0, 1.0
        for i in rows:
            s[DUAL, i] = kept * (last[i] if i < len(last) else np.sign(s[VALUE, i]))
            largest, total = max(largest, abs(s[VALUE, i])), total + abs(s[DUAL, i])
            worst = max(worst, s[VALUE, i] / s[SIZE, i]) if ell == ONE_SIDED else worst
        least = (
            np.exp((np.log(2 * pad / ell) - np.log(lam)) / ell) if ell > 1 and len(rows) else 0.0
        )
        for i in rows:
            w, v = s[VALUE, i], s[DUAL, i]
            above, below, upper, lower = 0.0, 0.0, 0.0, 0.0
            if ell == SQUARES:
                s[DUAL, i] = 2 * w
                continue
            if ell == ONE_SIDED:
                above, below = -max(w, 0.0), (1 - trust) * worst * s[SIZE, i]
                v += pad / max(below - min(w, 0.0), worst * s[SIZE, i])
                upper, lower = 1.0, v
            elif ell == 1:
                v = min(max(v, trust * term[LOW]), trust * term[HIGH])
                above, below = pad / term[HIGH], -pad / term[LOW]
                upper, lower = term[HIGH] - v, v - term[LOW]
            elif ell == np.inf:
                v *= trust * lam / total if total else 0.0
                bound = abs(v) + (1 - (trust if total else 0.0)) * lam / len(rows)
                above = below = (largest - abs(w)) / 2 + pad * len(rows) / lam
                upper, lower = bound - v, bound + v
            else:
                spare = least * min(least / (abs(w) + least * 1e-9), 1.0) ** (ell - 1)
                spare = max(spare, (1 - trust) * abs(w) / ell)
                bound = np.exp(np.log(lam) + np.log(ell) + (ell - 1) * np.log(abs(w) + spare))
                above = below = spare / 2
                v = w * bound / (abs(w) + spare)
                upper, lower = bound - v, bound + v
            s[PLUS, i], s[MINUS, i] = max(w, 0.0) + above, max(-w, 0.0) + below
            s[UPPER, i], s[LOWER, i], s[DUAL, i] = upper, lower, v
