"""Steps on rows whose dual lies in an interval. `barriers.Interval` gives the equations.

The state has a row for each of the names below, and a column for each row of the term.
"""

import numpy as np

from mbs_model._jit import vector_kernel
from mbs_model._types import Array

PLUS, MINUS, UPPER, LOWER, DUAL, VALUE = range(6)  # the iterate
D_PLUS, D_MINUS, D_DUAL, D_VALUE = range(6, 10)  # its direction; before that, what is aimed at
STIFFNESS, D_BOUND, TILT, MISS = range(10, 14)  # the last three only if the bound is not fixed
FIELDS = 14


@vector_kernel
def aim(
    state: Array, scales: Array, ell: float, level: float, two: float, target: float, out: Array
) -> tuple[float, float, float, float]:
    """Linearise, aiming each product at ``target``. A positive one adds Mehrotra's correction.

    ``level`` is log(lam ell), and ``two`` is 0 if the upper side is absent. Writes the weights,
    the duals at a step of zero, and for ell = inf their change with the common length. Returns
    the sum of the products, the error that residuals add to it, and that length's equation.
    """
    plus, minus, upper, lower = state[PLUS], state[MINUS], state[UPPER], state[LOWER]
    d_plus, d_minus, d_dual, d_bound = state[D_PLUS], state[D_MINUS], state[D_DUAL], state[D_BOUND]
    stiffness, tilt, miss = state[STIFFNESS], state[TILT], state[MISS]
    products, error, offset, corner, second = 0.0, 0.0, 0.0, 0.0, 1.0 * (target > 0)
    if ell == 1:
        for i in range(len(scales)):
            above, below = two / upper[i], 1 / lower[i]
            residual, change = plus[i] - minus[i] - state[VALUE, i], second * d_dual[i]
            products += plus[i] * upper[i] + minus[i] * lower[i]
            error += abs(residual) * (two * upper[i] + lower[i])
            d_plus[i] = (target + d_plus[i] * change) * above - plus[i]
            d_minus[i] = (target - d_minus[i] * change) * below - minus[i]
            stiffness[i] = 1 / (plus[i] * above + minus[i] * below)
            d_dual[i] = -(residual + d_plus[i] - d_minus[i]) * stiffness[i]
    else:
        for i in range(len(scales)):
            above, below = 1 / upper[i], 1 / lower[i]
            residual = plus[i] - minus[i] - state[VALUE, i]
            length, bound = plus[i] + minus[i], (upper[i] + lower[i]) / 2
            products += plus[i] * upper[i] + minus[i] * lower[i]
            d_plus[i] = (target - second * d_plus[i] * (d_bound[i] - d_dual[i])) * above - plus[i]
            d_minus[i] = (target - second * d_minus[i] * (d_bound[i] + d_dual[i])) * below - minus[
                i
            ]
            a, b, give, slip = plus[i] * above, minus[i] * below, 0.0, 0.0
            if ell < np.inf:
                if not second:
                    miss[i] = np.log(bound) - level - (ell - 1) * np.log(length)
                give, slip = length / ((ell - 1) * bound), length * miss[i] / (ell - 1)
                error += bound * abs(miss[i]) * min(length, abs(slip))
            share = 1 / (a + b + give)
            stiffness[i] = 1 / ((4 * a * b + (a + b) * give) * share)
            tilt[i], d_bound[i] = (a - b) * share, (d_plus[i] + d_minus[i] - slip) * share
            d_dual[i] = ((a - b) * d_bound[i] - residual - d_plus[i] + d_minus[i]) * stiffness[i]
            error += 2 * abs(residual) * bound
            offset += d_bound[i] + tilt[i] * d_dual[i]
            corner += share + tilt[i] * tilt[i] * stiffness[i]
            out[2, i] = -scales[i] * tilt[i] * stiffness[i]
            if ell == np.inf:
                miss[i] = share
    for i in range(len(scales)):
        out[0, i] = 0.5 * scales[i] * scales[i] * stiffness[i]
        out[1, i] = scales[i] * (state[DUAL, i] + d_dual[i])
    return products, error, offset, corner


@vector_kernel
def direction(
    state: Array, scales: Array, ell: float, two: float, change: Array, rise: float
) -> tuple[float, float, float, float, float]:
    """Complete the step from the rows' ``change``, and for ell = inf the common length's ``rise``.

    Returns the fastest relative fall of a primal and of a dual variable, and the terms of the
    products' sum that go with the primal step, the dual step, and both.
    """
    plus, minus, upper, lower = state[PLUS], state[MINUS], state[UPPER], state[LOWER]
    d_plus, d_minus, d_dual, d_bound = state[D_PLUS], state[D_MINUS], state[D_DUAL], state[D_BOUND]
    for i in range(len(scales)):
        state[D_VALUE, i] = scales[i] * change[i]
        d_dual[i] += state[STIFFNESS, i] * state[D_VALUE, i]
    for i in range(len(scales) if ell != 1 else 0):
        d_dual[i] -= state[STIFFNESS, i] * state[TILT, i] * rise
        d_bound[i] += state[TILT, i] * d_dual[i] - state[MISS, i] * rise
    primal, dual, by_primal, by_dual, by_both = 0.0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(scales)):
        d_upper, d_lower = two * (d_bound[i] - d_dual[i]), d_bound[i] + d_dual[i]
        above, below = d_upper / upper[i], d_lower / lower[i]
        d_plus[i] -= plus[i] * above
        d_minus[i] -= minus[i] * below
        primal = max(primal, max(-d_plus[i] / (plus[i] + (1 - two)), -d_minus[i] / minus[i]))
        dual = max(dual, max(-above, -below))
        by_primal += d_plus[i] * upper[i] + d_minus[i] * lower[i]
        by_dual += plus[i] * d_upper + minus[i] * d_lower
        by_both += d_plus[i] * d_upper + d_minus[i] * d_lower
    return primal, dual, by_primal, by_dual, by_both


@vector_kernel
def advance(state: Array, two: float, primal: float, dual: float) -> None:
    """Take these shares of the step."""
    for i in range(state.shape[1]):
        state[PLUS, i] += primal * state[D_PLUS, i]
        state[MINUS, i] += primal * state[D_MINUS, i]
        state[VALUE, i] += primal * state[D_VALUE, i]
    for i in range(state.shape[1]):
        state[UPPER, i] += dual * two * (state[D_BOUND, i] - state[D_DUAL, i])
        state[LOWER, i] += dual * (state[D_BOUND, i] + state[D_DUAL, i])
        state[DUAL, i] += dual * state[D_DUAL, i]
