"""Steps on a lower triangular square root of a quadratic in the state of a curve.

The state at node i is (D[0] f, ..., D[s - 1] f) there. Its last entry is the *top*; only the
last row of the root reads it. Columns past the square part of a root are right-hand sides.
"""

import numpy as np

from mbs_model._jit import helper
from mbs_model._types import Array


@helper
def insert_row(root: Array, row: Array, size: int, width: int) -> None:
    """Rotate ``row`` into ``root``. What is left of its right-hand sides stays in ``row``."""
    for j in range(size - 1, -1, -1):
        entry = row[j]
        if entry != 0.0:
            norm = np.sqrt(root[j, j] * root[j, j] + entry * entry)
            if norm == 0.0:  # underflow
                continue
            cos, sin = root[j, j] / norm, entry / norm
            root[j, j] = norm
            for a in range(j):
                root[j, a], row[a] = (
                    cos * root[j, a] + sin * row[a],
                    cos * row[a] - sin * root[j, a],
                )
            for a in range(size, width):
                root[j, a], row[a] = (
                    cos * root[j, a] + sin * row[a],
                    cos * row[a] - sin * root[j, a],
                )


@helper
def solve_start(root: Array, pull: Array, state: Array, size: int) -> None:
    """Minimise |root @ state|^2 + 2 pull @ state. Entries with no pivot are zero."""
    for j in range(size - 1, -1, -1):
        total = -pull[j]
        for a in range(j + 1, size):
            total -= root[a, j] * state[a]
        state[j] = total / root[j, j] if root[j, j] else 0.0
    for j in range(size):
        total = state[j]
        for a in range(j):
            total -= root[j, a] * state[a]
        state[j] = total / root[j, j] if root[j, j] else 0.0
