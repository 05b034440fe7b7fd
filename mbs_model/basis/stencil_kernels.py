"""Loops over points: finding their windows, and weighing the nodes of those.

Weights have the shape (nodes of a window, points).
"""

import numpy as np

from mbs_model._jit import helper, kernel
from mbs_model._types import Array
from mbs_model.basis.windows import TIE, Windows


@helper
def locate_into(x: Array, axis: Windows, window: Array, inside: Array) -> None:
    """Short loops with one job each, which vectorise or predict well."""
    edges, table, start, last = axis.edges, axis.table, axis.edges[0], len(axis.edges) - 2
    for row in range(len(x)):
        inside[row] = x[row]
    for row in range(len(x) if axis.period else 0):
        if not start <= x[row] < start + axis.period:
            inside[row] -= axis.period * np.floor((x[row] - start) / axis.period)
    for row in range(len(x)):
        window[row] = min(max(int((inside[row] - axis.origin) * axis.density), 0), last)
    for row in range(len(x) if len(table) else 0):
        piece, high = table[window[row]], table[window[row] + 1]
        while piece < high:
            middle = (piece + high + 1) >> 1
            piece, high = (middle, high) if edges[middle] <= inside[row] else (piece, middle - 1)
        window[row] = piece
    for row in range(len(x)):
        piece, point = window[row], inside[row]
        if not edges[np.uint64(piece)] <= point < edges[np.uint64(piece + 1)]:
            while piece > 0 and point < edges[piece]:
                piece -= 1
            while piece < last and point >= edges[piece + 1]:
                piece += 1
        window[row] = axis.window[np.uint64(piece)]


@kernel(light=True)
def locate(x: Array, axis: Windows) -> tuple[Array, Array]:
    """Each point's window, and the point itself brought into the first period."""
    window, inside = np.empty(len(x), np.int64), np.empty(len(x))
    locate_into(x, axis, window, inside)
    return window, inside


@helper
def _times_linear(taylor: Array, offset: float, scale: float) -> None:
    """Multiply a function, held as its derivatives at a point, by (x - knot) / scale."""
    for order in range(len(taylor) - 1, 0, -1):
        taylor[order] = (taylor[order] * offset + order * taylor[order - 1]) / scale
    taylor[0] *= offset / scale


@kernel(light=True)
def lagrange(x: Array, window: Array, knots: Array, k: int, derivative: int) -> Array:
    """A derivative of each Lagrange polynomial of the window."""
    weights, taylor = np.ones((k + 1, len(x))), np.zeros(derivative + 1)
    for node in range(k + 1):
        if derivative == 0:
            for other in range(k + 1):
                for row in range(len(x) if other != node else 0):
                    root = knots[window[row] + other]
                    weights[node, row] *= (x[row] - root) / (knots[window[row] + node] - root)
            continue
        for row in range(len(x)):
            for order in range(derivative + 1):
                taylor[order] = order == 0
            for other in range(k + 1):
                if other != node:
                    root = knots[window[row] + other]
                    _times_linear(taylor, x[row] - root, knots[window[row] + node] - root)
            weights[node, row] = taylor[derivative]
    return weights


@kernel(light=True)
def bsplines(x: Array, window: Array, knots: Array, k: int, derivative: int) -> Array:
    """A derivative of each B-spline of the window, by the Cox-de Boor recurrence."""
    weights = np.zeros((k + 1, len(x)))
    for row in range(len(x) if derivative <= k else 0):
        right = window[row] + k + 1
        weights[0, row] = 1.0
        for degree in range(1, k + 1):
            carried = 0.0
            for node in range(degree):
                low, high = knots[right + node - degree], knots[right + node]
                share = weights[node, row] / (high - low)
                if degree > k - derivative:
                    weights[node, row], carried = carried - degree * share, degree * share
                else:
                    weights[node, row] = carried + (high - x[row]) * share
                    carried = (x[row] - low) * share
            weights[degree, row] = carried
    return weights


@kernel(light=True)
def ranked_newton(
    x: Array, window: Array, knots: Array, k: int, derivative: int
) -> tuple[Array, Array]:
    """Rank a window's knots by distance, and weigh them in each term of Newton's series.

    ``terms[row, degree, rank]`` is the weight of the knot of that rank in the term of that
    degree, and ``nodes[row, rank]`` is its place in the window.
    """
    nodes, terms = np.empty((len(x), k + 1), np.int64), np.zeros((len(x), k + 1, k + 1))
    taylor = np.zeros(derivative + 1)
    for row in range(len(x)):
        start, point = window[row], x[row]
        right = min(1, k)
        while right < k and knots[start + right] <= point:
            right += 1
        left = right - 1
        tie = TIE * (knots[start + right] - knots[start + left])
        for order in range(derivative + 1):
            taylor[order] = order == 0
        for degree in range(k + 1):
            below = point - knots[start + left] if left >= 0 else np.inf
            above = knots[start + right] - point if right <= k else np.inf
            if below <= above + tie:
                nodes[row, degree], left = left, left - 1
            else:
                nodes[row, degree], right = right, right + 1
            for rank in range(degree + 1):
                weight, knot = taylor[derivative], knots[start + nodes[row, rank]]
                for other in range(degree + 1):
                    if other != rank:
                        weight /= knot - knots[start + nodes[row, other]]
                terms[row, degree, rank] = weight
            _times_linear(taylor, point - knots[start + nodes[row, degree]], 1.0)
    return nodes, terms


@kernel(light=True)
def total_degree(nodes: Array, terms: Array, ranks: Array) -> Array:
    """Weights of the product of the axes' Newton series, cut off at total degree k."""
    dimension, rows, width = nodes.shape
    weights, series = np.zeros((width**dimension, rows)), np.empty(width)
    for row in range(rows):
        for member in range(len(ranks)):
            for degree in range(width):
                series[degree] = degree == 0
            place = 0
            for axis in range(dimension):
                rank = ranks[member, axis]
                place = place * width + nodes[axis, row, rank]
                for degree in range(width - 1, -1, -1):
                    total = 0.0
                    for own in range(rank, degree + 1):
                        total += series[degree - own] * terms[axis, row, own, rank]
                    series[degree] = total
            for degree in range(width):
                weights[place, row] += series[degree]
    return weights


@kernel(light=True)
def gather(coefficients: Array, corner: Array, offsets: Array, weights: Array) -> Array:
    """The weighted sum of the coefficients in each row's window."""
    out = np.zeros(len(corner))
    for node in range(len(offsets)):
        for row in range(len(corner)):
            out[row] += weights[node, row] * coefficients[corner[row] + offsets[node]]
    return out
