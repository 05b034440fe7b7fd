"""Assembly of fronts, and triangular solves, for the multifrontal Cholesky factorisation.

A front's part of the factor is its triangle, own x own, and then its panel, border x own, both
column by column. Its update is border x border, likewise. Only lower triangles are used.
"""

import numpy as np

from mbs_model._jit import helper, kernel, summing_kernel
from mbs_model._types import Array

SMALL_FRONT = 40  # own nodes; up to here a loop beats a call to LAPACK from Python

Rows = tuple[Array, Array, Array]  # a compressed sparse matrix: starts, indices, entries


@kernel
def add_product(
    layout: tuple[Array, ...], left: Rows, weights: Array, right: Rows, store: Array
) -> None:
    """Add the symmetric matrix left @ diag(weights) @ right to the fronts."""
    own, border_starts, borders, offsets = layout[:4]
    place = np.empty(own[-1], np.int64)
    for front in range(len(own) - 1):
        first, size = own[front], own[front + 1] - own[front]
        width = border_starts[front + 1] - border_starts[front]
        for at in range(width):
            place[borders[border_starts[front] + at]] = at
        for j in range(size):
            triangle, panel = offsets[front] + j * size, offsets[front] + size**2 + j * width
            for outer in range(left[0][first + j], left[0][first + j + 1]):
                row = left[1][outer]
                factor = left[2][outer] * weights[row]
                for inner in range(right[0][row], right[0][row + 1]):
                    i = right[1][inner] - first
                    if i >= j:
                        at = triangle + i if i < size else panel + place[i + first]
                        store[np.uint64(at)] += factor * right[2][inner]


@kernel
def quadratic_forms(layout: tuple[Array, ...], left: Rows, right: Rows, store: Array) -> Array:
    """The diagonal of right @ M @ left, for the symmetric M in ``store``. See `add_product`."""
    own, border_starts, borders, offsets = layout[:4]
    place, forms = np.empty(own[-1], np.int64), np.zeros(len(right[0]) - 1)
    for front in range(len(own) - 1):
        first, size = own[front], own[front + 1] - own[front]
        width = border_starts[front + 1] - border_starts[front]
        for at in range(width):
            place[borders[border_starts[front] + at]] = at
        for j in range(size):
            triangle, panel = offsets[front] + j * size, offsets[front] + size**2 + j * width
            for outer in range(left[0][first + j], left[0][first + j + 1]):
                row = left[1][outer]
                for inner in range(right[0][row], right[0][row + 1]):
                    i = right[1][inner] - first
                    if i >= j:
                        at = triangle + i if i < size else panel + place[i + first]
                        forms[row] += (1 + (i > j)) * left[2][outer] * right[2][inner] * store[at]
    return forms


@helper
def _add_update(
    nodes: Array,
    child: Array,
    first: int,
    size: int,
    border: Array,
    part: Array,
    update: Array,
    place: Array,
) -> None:
    """Add a child's update, on ``nodes``, to a front's part of the factor and to its update."""
    width, count, inner, at = len(border), len(nodes), 0, 0
    for j in range(count):
        if nodes[j] < first + size:
            place[j], inner = nodes[j] - first, j + 1
        else:
            while border[at] != nodes[j]:
                at += 1
            place[j] = at
    for j in range(count):
        column, at = np.uint64(j * count), int(np.int64(place[j]))
        for i in range(np.uint64(j), np.uint64(inner)):
            part[np.uint64(at * size) + place[i]] += child[column + i]
        below, start = (part, size * size + at * width) if j < inner else (update, at * width)
        for i in range(np.uint64(max(j, inner)), np.uint64(count)):
            below[np.uint64(start) + place[i]] += child[column + i]


@helper
def _factor_front(part: Array, size: int, width: int) -> bool:
    """Overwrite a front's triangle and panel with their factors, unless a pivot is not positive."""
    for j in range(size):
        for start, rows, low in ((0, size, j), (size * size, width, 0)):
            column, span = np.uint64(start + j * rows), range(np.uint64(low), np.uint64(rows))
            for earlier in range(0, j - 1, 2):
                a, b = part[earlier * size + j], part[(earlier + 1) * size + j]
                left, right = (
                    np.uint64(start + earlier * rows),
                    np.uint64(start + (earlier + 1) * rows),
                )
                for i in span:
                    part[column + i] -= a * part[left + i] + b * part[right + i]
            if j % 2:
                a, left = part[(j - 1) * size + j], np.uint64(start + (j - 1) * rows)
                for i in span:
                    part[column + i] -= a * part[left + i]
            pivot = part[j * size + j]
            if not pivot > 0:
                return False
            inverse = 1 / np.sqrt(pivot) if start == 0 else 1 / pivot
            for i in span:
                part[column + i] *= inverse
    return True


@kernel
def eliminate(layout: tuple[Array, ...], store: Array, updates: Array, start: int) -> int:
    """Assemble and factor fronts from ``start`` on.

    Returns the first that is too large, assembled but not factored; or the number of fronts at
    the end; or -1 if a pivot is not positive.
    """
    own, border_starts, borders, offsets, children, slots = layout
    place = np.empty(own[-1], np.uint64)
    for front in range(start, len(own) - 1):
        border = borders[border_starts[front] : border_starts[front + 1]]
        size, width = own[front + 1] - own[front], len(border)
        part, update = store[offsets[front] :], updates[slots[front] : slots[front] + width**2]
        for i in range(len(update)):
            update[i] = 0.0
        for side in range(2):
            child = children[front, side]
            if child >= 0:
                nodes = borders[border_starts[child] : border_starts[child + 1]]
                _add_update(
                    nodes, updates[slots[child] :], own[front], size, border, part, update, place
                )
        if size > SMALL_FRONT:
            return front
        if not _factor_front(part, size, width):
            return -1
        if size and width:
            panel = part[size * size : size * (size + width)].reshape((size, width))
            product = np.dot(panel.T, panel).reshape(-1)
            for i in range(len(update)):
                update[i] -= product[i]
    return len(own) - 1


@summing_kernel
def solve(layout: tuple[Array, ...], store: Array, x: Array) -> None:
    """Overwrite x with the solution of L L' x = x."""
    own, border_starts, borders, offsets = layout[:4]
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
