"""The steps of the active-set method. A set is its support, the jumps there, and their signs."""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array
from mbs_model.solvers.active_set.pieces_kernels import Curve, solve_support


@kernel(light=True)
def settle(
    curve: Curve,
    support: Array,
    jumps: Array,
    duals: Array,
    ridge: float,
    bold: bool,
    work: Array,
    most: int,
) -> tuple[int, float, float]:
    """Drop rows, in place, until the best jumps all have the signs of their duals.

    On the way from ``jumps`` to the best ones, some change sign. The careful rule stops at the
    first and drops it, so the objective falls. The ``bold`` rule drops each that is the first
    among its neighbours. Returns the rows left, the loss and the penalty; the loss is NaN if
    ``most`` solves were not enough.
    """
    count, reach = len(support), len(curve.order)
    best, crossing = np.empty(count), np.empty(count)
    for _ in range(most):
        loss = solve_support(curve, support[:count], duals, ridge, work, best)
        first, penalty = np.inf, 0.0
        for t in range(count):
            crossing[t] = np.inf
            if not best[t] * duals[t] > 0 and duals[t]:
                crossing[t] = jumps[t] / (jumps[t] - best[t]) if jumps[t] * duals[t] > 0 else 0.0
            first, penalty = min(first, crossing[t]), penalty + best[t] * duals[t]
        if first == np.inf:
            for t in range(count):
                jumps[t] = best[t]
            return count, loss, penalty
        kept = 0
        for t in range(count):
            length = crossing[t] if bold else first
            for near in range(max(t - reach, 0), min(t + reach + 1, count) if bold else 0):
                length = min(length, crossing[near])
            if crossing[t] > length or length == np.inf:
                support[kept], duals[kept] = support[t], duals[t]
                jumps[kept] = jumps[t] + min(length, 1.0) * (best[t] - jumps[t])
                kept += 1
        count = kept
    return count, np.nan, np.nan


@kernel(light=True)
def widen(
    support: Array,
    jumps: Array,
    found: Array,
    found_duals: Array,
    bound: float,
    shares: Array,
    rows: Array,
    sizes: Array,
    duals: Array,
) -> None:
    """Write the support, jumps and duals of a set with the rows ``found`` added, at zero jumps."""
    old, new = 0, 0
    for t in range(len(rows)):
        if new == len(found) or (old < len(support) and support[old] < found[new]):
            rows[t], sizes[t], sign, old = support[old], jumps[old], jumps[old], old + 1
        else:
            rows[t], sizes[t], sign, new = found[new], 0.0, found_duals[new], new + 1
        duals[t] = (bound if sign > 0 else -bound) * shares[rows[t]]
