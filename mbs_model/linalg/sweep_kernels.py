"""A square-root Riccati recursion along a curve.

From node i to the next, state[a] grows by steps[a, i] * state[a + 1], and the top by a *jump*,
which is steps[-1, i] times entry i of D[s] f. Vectors laid out like x are read through
``starts``, the offset of each level.
"""

import numpy as np

from mbs_model._jit import kernel
from mbs_model._types import Array
from mbs_model.linalg.givens import insert_row, solve_start


@kernel(light=True)
def factor(
    state_size: tuple[int, ...], roots: Array, steps: Array, starts: Array, weights: Array
) -> tuple[Array, Array]:
    """Eliminate the jumps from the right. ``weights`` is laid out like x.

    Returns, for each jump, the row of the root that reads it and then the jump's own weight;
    and the root at the first node. The length of ``state_size`` is s, so that loops unroll.
    """
    size, nodes, depth = len(state_size), steps.shape[1], len(starts) - 2
    top, width = size - 1, roots.shape[1]
    root, row, rows = np.zeros((size, size)), np.zeros(size), np.empty((nodes - size, size + 1))
    for i in range(nodes - 1, -1, -1):
        if i < nodes - size:
            weight = weights[starts[size] + i] / steps[top, i] ** 2 if depth == size else 0.0
            pivot = weight + root[top, top] ** 2
            kept = np.sqrt(weight / pivot) if pivot else 1.0
            rows[i, size] = weight
            for a in range(size):
                rows[i, a] = root[top, a]
                root[top, a] *= kept
        for j in range(top, -1, -1):
            for a in range(min(j + 1, top), 0, -1):
                root[j, a] += root[j, a - 1] * steps[a - 1, i]
            if j < top and root[j, j + 1] != 0.0:  # rotate the root back to a triangle
                norm = np.sqrt(root[j, j + 1] ** 2 + root[j + 1, j + 1] ** 2)
                cos, sin = root[j + 1, j + 1] / norm, root[j, j + 1] / norm
                root[j + 1, j + 1], root[j, j + 1] = norm, 0.0
                for a in range(j + 1):
                    upper, lower = root[j, a], root[j + 1, a]
                    root[j, a], root[j + 1, a] = (
                        cos * upper - sin * lower,
                        cos * lower + sin * upper,
                    )
        for j in range(width if i < len(roots) else 0):
            for a in range(size):
                row[a] = roots[i, j, a] if a < width else 0.0
            insert_row(root, row, size, size)
        for level in range(size):
            if i < nodes - level and weights[starts[level] + i]:
                for a in range(size):
                    row[a] = np.sqrt(weights[starts[level] + i]) if a == level else 0.0
                insert_row(root, row, size, size)
    return rows, root


@kernel(light=True)
def solve(
    state_size: tuple[int, ...],
    rows: Array,
    root: Array,
    steps: Array,
    starts: Array,
    gradient: Array,
) -> Array:
    """Carry the gradient to the left, then the state to the right."""
    size, nodes, depth = len(state_size), steps.shape[1], len(starts) - 2
    top = size - 1
    pull, state, x = np.zeros(size), np.zeros(size), np.empty(len(gradient))
    kicks = np.empty(nodes - size)
    for i in range(nodes - 1, -1, -1):
        if i < nodes - size:
            lead, weight = rows[i, top], rows[i, size]
            own = gradient[starts[size] + i] / (2 * steps[top, i]) if depth == size else 0.0
            inverse = 1 / (weight + lead * lead) if weight + lead * lead else 0.0
            kicks[i] = (pull[top] + own) * inverse
            for a in range(top):
                pull[a] -= rows[i, a] * lead * kicks[i]
            pull[top] = pull[top] * (weight * inverse) - own * (lead * lead * inverse)
        for a in range(top, 0, -1):
            pull[a] += pull[a - 1] * steps[a - 1, i]
        for a in range(size):
            if i < nodes - a:
                pull[a] += gradient[starts[a] + i] / 2
    solve_start(root, pull, state, size)
    for i in range(nodes):
        for a in range(size):
            if i < nodes - a:
                x[starts[a] + i] = state[a]
        for a in range(top):
            state[a] += state[a + 1] * steps[a, i]
        if i < nodes - size:
            lead, weight, lower = rows[i, top], rows[i, size], 0.0
            inverse = 1 / (weight + lead * lead) if weight + lead * lead else 0.0
            for a in range(top):
                lower += rows[i, a] * state[a]
            # The jump and the new top each have a formula, so that neither is a difference.
            if depth == size:
                jump = -lead * inverse * (lower + lead * state[top]) - kicks[i]
                x[starts[size] + i] = jump / steps[top, i]
            state[top] = weight * inverse * state[top] - lead * inverse * lower - kicks[i]
    return x
