"""First differences along lines, solved exactly by dynamic programming (Johnson, 2013)."""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array

TILE = 8  # lines copied together, so that a strided read uses the whole of a cache line


@kernel(light=True)
def fuse(weights: Array, loads: Array, prices: Array, lam: float, out: Array, work: Array) -> None:
    """Minimise sum(weights * f^2 / 2 - loads * f) + lam * prices @ |diff(f)|; weights are positive.

    The derivative of the cost so far, in the latest value, is piecewise linear. Its corners lie
    in a deque: their places, and the changes of slope and of intercept there. Each step clips it
    to the bound lam * price, and notes where. One price may serve for all the jumps. ``work`` has
    8 entries per node.
    """
    size, one = np.uint64(len(loads)), np.uint64(1)
    places, slopes = work[: 2 * len(loads)], work[2 * len(loads) : 4 * len(loads)]
    intercepts, lows = work[4 * len(loads) : 6 * len(loads)], work[6 * len(loads) :]
    left, right, edge, step = size, size - one, 0.0, np.uint64(len(prices) > 1)
    for i in range(size):
        bound = lam * prices[i * step] if i + one < size else 0.0
        floor = -bound
        slope, intercept = weights[i], -loads[i] - edge
        while left <= right and slope * places[left] + intercept <= floor:
            slope, intercept, left = slope + slopes[left], intercept + intercepts[left], left + one
        lows[i] = (floor - intercept) / slope
        if i + one == size:
            break
        down, rise = weights[i], edge - loads[i]
        while left <= right and down * places[right] + rise >= bound:
            down, rise, right = down - slopes[right], rise - intercepts[right], right - one
        out[i] = (bound - rise) / down
        left, right, edge = left - one, right + one, bound
        places[left], slopes[left], intercepts[left] = lows[i], slope, intercept + bound
        places[right], slopes[right], intercepts[right] = out[i], -down, bound - rise
    value = out[size - one] = lows[size - one]
    for back in range(one, size):
        node = size - one - back
        value = out[node] = min(max(value, lows[node]), out[node])


@kernel(light=True)
def audit(
    roots: Array, targets: Array, f: Array, prices: Array, lam: float, noise: float, support: Array
) -> tuple[int, float, float, float]:
    """The support of a fused curve, with its size, and the loss, penalty and duality gap.

    The dual is the running sum of the loss's slopes. Where it passes its bound, and at the end, it
    is cut back, at the cost of moving that node's slope.
    """
    count, loss, penalty, dual, gap, step = 0, 0.0, 0.0, 0.0, 0.0, int(len(prices) > 1)
    for i in range(len(f)):
        residual, is_last = roots[i] * f[i] - targets[i], i + 1 == len(f)
        bound, jump = (0.0, 0.0) if is_last else (lam * prices[i * step], f[i + 1] - f[i])
        loss, dual = loss + residual * residual, dual + 2 * roots[i] * residual
        if abs(dual) > bound:
            gap += ((abs(dual) - bound) / (2 * roots[i])) ** 2
            dual = bound if dual > 0 else -bound
        penalty, gap = penalty + bound * abs(jump), gap + (bound * abs(jump) - dual * jump)
        support[count] = i
        count += abs(jump) > noise
    return count, loss, penalty, gap


@kernel(light=True)
def fuse_lines(
    weights: Array, loads: Array, prices: Array, lam: float, out: Array, start: int, stop: int
) -> None:
    """``fuse`` along the middle axis, for the lines start:stop of the other two, in C order.

    ``prices`` has a row for each line.
    """
    _, size, inner = loads.shape
    tile, work = np.empty((3, TILE, size)), np.empty(8 * size)
    while start < stop:
        outer, first = start // inner, start % inner
        count = min(TILE, inner - first, stop - start)
        for i in range(size):
            for line in range(count):
                tile[0, line, i] = weights[outer, i, first + line]
                tile[1, line, i] = loads[outer, i, first + line]
        for line in range(count):
            fuse(tile[0, line], tile[1, line], prices[start + line], lam, tile[2, line], work)
        for i in range(size):
            for line in range(count):
                out[outer, i, first + line] = tile[2, line, i]
        start += count


@kernel(light=True)
def join_regions(copies: Array, strides: Array, sizes: Array) -> tuple[Array, int]:
    """Label the regions that are connected by equal neighbours along axis j of ``copies[j]``."""
    parent = np.empty(copies.shape[1], np.int64)
    for node in range(len(parent)):
        parent[node] = node
    for axis in range(len(copies) - 1, -1, -1):
        stride, block = strides[axis], strides[axis] * sizes[axis]
        for first in range(0, len(parent), block):
            for node in range(first, first + block - stride):
                if copies[axis, node] == copies[axis, node + stride]:
                    a, b = parent[node], parent[node + stride]
                    while a != parent[a]:
                        parent[a] = a = parent[parent[a]]
                    while b != parent[b]:
                        parent[b] = b = parent[parent[b]]
                    parent[max(a, b)] = parent[node + stride] = min(a, b)
    count = 0
    for node in range(len(parent)):  # a parent precedes its child, and so has its label already
        parent[node], count = (
            (count, count + 1) if parent[node] == node else (parent[parent[node]], count)
        )
    return parent, count
