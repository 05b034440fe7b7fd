"""Assembly of fronts, and triangular solves, for the multifrontal Cholesky factorisation.

A front's part of the factor is its triangle, own x own, and then its panel, border x own, both
column by column. Its update is border x border, likewise. Only lower triangles are used.
"""

import numpy as np

from mbs_model._jit import kernel, summing_kernel
from mbs_model._types import Array


@kernel
def add_matrix(
    layout: tuple[Array, ...], starts: Array, rows: Array, entries: Array, lift: float, store: Array
) -> None:
    """Scatter a symmetric sparse matrix, its diagonal raised by the share ``lift``."""
    own, border_starts, borders, offsets = layout
    place = np.empty(own[-1], np.int64)
    for front in range(len(own) - 1):
        first, size = own[front], own[front + 1] - own[front]
        border = borders[border_starts[front] : border_starts[front + 1]]
        for at in range(len(border)):
            place[border[at]] = at
        for j in range(size):
            triangle, panel = offsets[front] + j * size, offsets[front] + size**2 + j * len(border)
            for at in range(starts[first + j], starts[first + j + 1]):
                i = rows[at] - first
                if i >= size:
                    store[panel + place[rows[at]]] += entries[at]
                elif i >= j:
                    store[triangle + i] += entries[at]
            store[triangle + j] = store[triangle + j] * (1 + lift) or 1.0


@kernel
def add_update(
    nodes: Array, child: Array, first: int, border: Array, part: Array, update: Array
) -> None:
    """Add a child's update, on ``nodes``, to a front's part of the factor and to its update."""
    width, size = len(border), 0
    while size * (size + width) < len(part):
        size += 1
    place, inner, at = np.empty(len(nodes), np.uint64), 0, 0
    for j in range(len(nodes)):
        if nodes[j] < first + size:
            place[j], inner = nodes[j] - first, j + 1
        else:
            while border[at] != nodes[j]:
                at += 1
            place[j] = at
    for j in range(len(nodes)):
        column, at = child[j * len(nodes) : (j + 1) * len(nodes)], np.int64(place[j])
        triangle = part[at * size :]
        for i in range(j, inner):
            triangle[place[np.uint64(i)]] += column[np.uint64(i)]
        below = part[size * size + at * width :] if j < inner else update[at * width :]
        for i in range(max(j, inner), len(nodes)):
            below[place[np.uint64(i)]] += column[np.uint64(i)]


@summing_kernel
def solve(layout: tuple[Array, ...], store: Array, x: Array) -> None:
    """Overwrite x with the solution of L L' x = x."""
    own, border_starts, borders, offsets = layout
    fronts, near = len(own) - 1, np.empty(len(x))
    for visit in range(2 * fronts):
        forward = visit < fronts
        front = visit if forward else 2 * fronts - 1 - visit
        mine, part = x[own[front] : own[front + 1]], store[offsets[front] : offsets[front + 1]]
        border = borders[border_starts[front] : border_starts[front + 1]]
        size, width = len(mine), len(border)
        for i in range(width):
            near[i] = x[border[i]]
        for count in range(size):
            j = count if forward else size - 1 - count
            below, beside = np.uint64(j * size), np.uint64(size * size + j * width)
            later, value = range(np.uint64(j + 1), np.uint64(size)), mine[j]
            if forward:
                value /= part[j * size + j]
                for i in later:
                    mine[i] -= part[below + i] * value
                for i in range(np.uint64(width)):
                    near[i] -= part[beside + i] * value
            else:
                for i in later:
                    value -= part[below + i] * mine[i]
                for i in range(np.uint64(width)):
                    value -= part[beside + i] * near[i]
                value /= part[j * size + j]
            mine[j] = value
        for i in range(width if forward else 0):
            x[border[i]] = near[i]
