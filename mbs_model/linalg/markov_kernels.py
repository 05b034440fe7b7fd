"""The inverse of a swept system, as the covariance of a Markov chain of states.

Given the state at one node, the next jump is normal, with the mean and the precision that its row
of the factor gives. `sweep_kernels` describes the states and the rows.
"""

import numpy as np

from mbs_model._jit import helper, kernel
from mbs_model._types import Array


@helper
def _advance(columns: Array, rows: Array, steps: Array, node: int) -> None:
    """Take each column, a state, to its mean at the next node."""
    size = len(columns)
    top = size - 1
    for j in range(size):
        for a in range(top):
            columns[a, j] += columns[a + 1, j] * steps[a, node]
        if node < len(rows):
            lead, weight, lower = rows[node, top], rows[node, size], 0.0
            for a in range(top):
                lower += rows[node, a] * columns[a, j]
            columns[top, j] = (weight * columns[top, j] - lead * lower) / (weight + lead * lead)


@kernel
def moves(rows: Array, first: Array, steps: Array, nodes: Array) -> tuple[Array, Array]:
    """For rising nodes, the A and Q with state = A @ the last one's + a normal of covariance Q.

    ``first`` is the covariance of the state at node 0.
    """
    size, node = len(first), 0
    maps, noises = np.zeros((len(nodes), size, size)), np.zeros((len(nodes), size, size))
    for at in range(len(nodes)):
        linear, noise = maps[at], noises[at]
        for a in range(size):
            linear[a, a] = 1.0 if at else 0.0
            for b in range(0 if at else size):
                noise[a, b] = first[a, b]
        while node < nodes[at]:
            _advance(linear, rows, steps, node)
            _advance(noise, rows, steps, node)
            for a in range(size):
                for b in range(a):
                    noise[a, b], noise[b, a] = noise[b, a], noise[a, b]
            _advance(noise, rows, steps, node)
            if node < len(rows):
                noise[size - 1, size - 1] += 1 / (rows[node, size] + rows[node, size - 1] ** 2)
            node += 1
    return maps, noises


@kernel
def spread(maps: Array, noises: Array) -> Array:
    """Overwrite the noises of `moves` with the covariances of the states."""
    size = maps.shape[1]
    for at in range(1, len(maps)):
        for a in range(size):
            for c in range(size):
                half = 0.0
                for d in range(size):
                    half += maps[at, a, d] * noises[at - 1, d, c]
                for b in range(size):
                    noises[at, a, b] += half * maps[at, b, c]
    return noises


@kernel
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
                    states[at, a, j] += roots[at, a, b] * fresh[b, j] + maps[at, a, b] * last
