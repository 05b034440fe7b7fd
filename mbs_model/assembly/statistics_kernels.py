"""Loops that add rows to a table of statistics, and that factor it.

A table has, for each group and window, the lower triangle of the weighted Gram matrix of
(features, y), and in its top right corner the number of rows.
"""

import numpy as np

from mbs_model._jit import kernel, summing_kernel
from mbs_model._types import Array
from mbs_model.basis.stencil_kernels import locate_into
from mbs_model.basis.windows import Windows

BLOCK = 1024  # rows whose windows are found at a time; they stay in the L1 cache


@kernel(light=True)
def add_rows(
    table: Array, window: Array, features: Array, y: Array, weights: Array, groups: Array
) -> None:
    """Add rows to a table of statistics."""
    size = len(features)
    for row in range(len(y)):
        weight = weights[row] if len(weights) else 1.0
        group, at = (groups[row] if len(groups) else 0), window[row]
        for a in range(size):
            scaled = weight * features[a, row]
            if scaled:
                for b in range(a + 1):
                    table[group, at, a, b] += scaled * features[b, row]
                table[group, at, size, a] += scaled * y[row]
        table[group, at, size, size] += weight * y[row] * y[row]
        table[group, at, 0, size] += 1.0


@kernel(light=True)
def add_line_rows(table: Array, window: Array, offsets: Array, y: Array, weights: Array) -> None:
    """``add_rows`` for one group, with weights, and the features 1 and ``offsets``."""
    flat = table.reshape(-1)
    for row in range(len(y)):
        at, weight, offset, value = 9 * window[row], weights[row], offsets[row], y[row]
        flat[np.uint64(at)] += weight
        flat[np.uint64(at + 2)] += 1.0
        flat[np.uint64(at + 3)] += weight * offset
        flat[np.uint64(at + 4)] += weight * offset * offset
        flat[np.uint64(at + 6)] += weight * value
        flat[np.uint64(at + 7)] += weight * offset * value
        flat[np.uint64(at + 8)] += weight * value * value


@kernel(light=True)
def add_curve_rows(
    table: Array,
    axis: Windows,
    scales: tuple[float, ...],
    x: Array,
    y: Array,
    centre: float,
    weights: Array,
    groups: Array,
) -> None:
    """``locate``, the Newton features and ``add_rows`` in one loop, for one predictor.

    Feature a is feature a - 1 times ``(x - knot) * scales[a]``. The length of a tuple is part of
    its type, so the loops over features unroll.
    """
    size, flat, knots = len(scales), table.reshape(-1), axis.knots
    windows, points = np.empty(BLOCK, np.int64), np.empty(BLOCK)
    for start in range(0, len(y), BLOCK):
        block = slice(start, start + BLOCK)
        ys, ws, gs = y[block], weights[block], groups[block]
        locate_into(x[block], axis, windows, points)
        for row in range(len(ys)):
            window, weight = windows[row], ws[row] if len(ws) else 1.0
            at = (window + (gs[row] * axis.total if len(gs) else 0)) * (size + 1) ** 2
            residual, scaled = ys[row] - centre, weight
            for a in range(size):
                if a:
                    scaled *= (points[row] - knots[np.uint64(window + a - 1)]) * scales[a]
                product = scaled
                for b in range(a + 1):
                    if b:
                        product *= (points[row] - knots[np.uint64(window + b - 1)]) * scales[b]
                    flat[np.uint64(at + a * (size + 1) + b)] += product
                flat[np.uint64(at + size * (size + 1) + a)] += scaled * residual
            flat[np.uint64(at + size * (size + 2))] += weight * residual * residual
            flat[np.uint64(at + size)] += 1.0


@summing_kernel(light=True)
def add_even_rows(
    table: Array, origin: float, density: float, x: Array, y: Array, centre: float
) -> None:
    """``add_curve_rows`` for k = 1, even knots, no weights and one group: the commonest case.

    It looks nothing up, and keeps five sums for each window. The sum of squares, of which only
    the total is ever read, goes to the first window.
    """
    sums, last = np.zeros((table.shape[1], 5)), table.shape[1] - 1
    windows, offsets, squares = np.empty(BLOCK, np.uint32), np.empty(BLOCK), 0.0
    for start in range(0, len(y), BLOCK):
        xs, ys, block_squares = x[start : start + BLOCK], y[start : start + BLOCK], 0.0
        for row in range(len(ys)):
            place = (xs[row] - origin) * density
            cell = min(np.int32(place), np.int32(last))
            windows[row], offsets[row] = cell, place - cell
            block_squares += (ys[row] - centre) ** 2
        squares += block_squares
        for row in range(len(ys)):
            window, offset, residual = windows[row], offsets[row], ys[row] - centre
            sums[window, 0] += 1.0
            sums[window, 1] += offset
            sums[window, 2] += offset * offset
            sums[window, 3] += residual
            sums[window, 4] += offset * residual
    for at in range(last + 1):
        for kind, a, b in ((0, 0, 0), (0, 0, 2), (1, 1, 0), (2, 1, 1), (3, 2, 0), (4, 2, 1)):
            table[0, at, a, b] += sums[at, kind]
    table[0, 0, 2, 2] += squares


@kernel(light=True)
def square_roots(table: Array, scale: float) -> tuple[Array, Array, float]:
    """Write ``scale`` times each window's loss as |root @ features - target|^2 + rss.

    A Cholesky factorisation with pivoting, which ends where what is left of every feature is
    below the rounding of its sum. Rows past the rank are zero.
    """
    count, size = table.shape[0], table.shape[1] - 1
    roots, targets = np.zeros((count, size, size)), np.zeros((count, size))
    left, column, rss = np.empty(size + 1), np.empty(size), 0.0
    for at in range(count):
        rows = table[at, 0, size]
        for a in range(size + 1):
            left[a] = table[at, a, a] * scale
        for rank in range(min(size, int(rows))):
            pivot, best = -1, 4e-16 * (size + rows)
            for a in range(size):
                if left[a] > best * table[at, a, a] * scale:
                    pivot, best = a, left[a] / (table[at, a, a] * scale)
            if pivot < 0:
                break
            for a in range(size):
                column[a] = table[at, max(a, pivot), min(a, pivot)] * scale
            target, norm = table[at, size, pivot] * scale, np.sqrt(left[pivot])
            for earlier in range(rank):
                entry = roots[at, earlier, pivot]
                target -= entry * targets[at, earlier]
                for a in range(size):
                    column[a] -= entry * roots[at, earlier, a]
            for a in range(size):
                if left[a] != -np.inf:
                    roots[at, rank, a] = column[a] / norm
                    left[a] -= roots[at, rank, a] ** 2
            targets[at, rank] = target / norm
            left[size] -= targets[at, rank] ** 2
            left[pivot] = -np.inf
        rss += left[size]
    return roots, targets, rss
