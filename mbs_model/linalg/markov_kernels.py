"""The inverse of a swept system, as the covariance of a Markov chain of states.

Given the state at one node, the next jump is normal, with the mean and the precision that its row
of the factor gives. `sweep_kernels` describes the states and the rows. A covariance is held as a
triangular root R, as R.T @ R: across a gap in the data it grows, and then cancels, by many digits.
"""

import numpy as np

from mbs_model._jit import helper, kernel
from mbs_model._types import Array
from mbs_model.linalg.givens import insert_row


@helper
def _advance(states: Array, rows: Array, steps: Array, node: int) -> None:
    """Take each row, a state, to its mean at the next node."""
    size = len(states)
    top = size - 1
    for j in range(size):
        for a in range(top):
            states[j, a] += states[j, a + 1] * steps[a, node]
        if node < len(rows):
            lead, weight, lower = rows[node, top], rows[node, size], 0.0
            for a in range(top):
                lower += rows[node, a] * states[j, a]
            states[j, top] = (weight * states[j, top] - lead * lower) / (weight + lead * lead)


@kernel(light=True)
def moves(rows: Array, first: Array, steps: Array, nodes: Array) -> tuple[Array, Array]:
    """For rising nodes, the A and R with state = the last one's @ A + standard normals @ R.

    ``first`` is a root of the covariance of the state at node 0.
    """
    size, node = len(first), 0
    maps, roots = np.zeros((len(nodes), size, size)), np.zeros((len(nodes), size, size))
    moved, row = first.copy(), np.empty(size)
    for at in range(len(nodes)):
        linear, root = maps[at], roots[at]
        for a in range(size):
            linear[a, a] = 1.0 if at else 0.0
            if not at:
                insert_row(root, moved[a], size, size)
        while node < nodes[at]:
            for a in range(size):
                row[a] = 0.0
                for b in range(size):
                    moved[a, b], root[a, b] = root[a, b], 0.0
            _advance(linear, rows, steps, node)
            _advance(moved, rows, steps, node)
            for a in range(size):
                insert_row(root, moved[a], size, size)
            if node < len(rows):
                row[size - 1] = (rows[node, size] + rows[node, size - 1] ** 2) ** -0.5
                insert_row(root, row, size, size)
            node += 1
    return maps, roots


@kernel(light=True)
def spread(maps: Array, roots: Array) -> Array:
    """Overwrite the roots of `moves` with those of the covariances of the states."""
    size = maps.shape[1]
    row = np.empty(size)
    for at in range(1, len(maps)):
        for j in range(size):
            for a in range(size):
                row[a] = 0.0
                for b in range(size):
                    row[a] += roots[at - 1, j, b] * maps[at, b, a]
            insert_row(roots[at], row, size, size)
    return roots


@kernel(light=True)
def walk(maps: Array, roots: Array, states: Array) -> None:
    """Overwrite standard normals, of shape (nodes, state, draws), with draws of the states."""
    size, count = states.shape[1:]
    fresh = np.empty((size, count))
    for at in range(len(maps)):
        for a in range(size):
            for j in range(count):
                fresh[a, j], states[at, a, j] = states[at, a, j], 0.0
        for a in range(size):
            for b in range(size):
                for j in range(count):
                    last = states[at - 1, b, j] if at else 0.0
                    states[at, a, j] += roots[at, b, a] * fresh[b, j] + maps[at, b, a] * last
