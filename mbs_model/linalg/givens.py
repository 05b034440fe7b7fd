"""Steps on a lower triangular square root of a quadratic in the state of a curve.

The state at node i is (D[0] f, ..., D[s - 1] f) there. Its last entry is the *top*; only the
last row of the root reads it. Columns past the square part of a root are right-hand sides.
"""

import math

from mbs_model._jit import helper
from mbs_model._types import Array


@helper
def insert_row(root: Array, row: Array, size: int, width: int) -> None:
    """Rotate ``row`` into ``root``. What is left of its right-hand sides stays in ``row``."""
    for j in range(size - 1, -1, -1):
        entry = row[j]
        if entry != 0.0:
            pivot = root[j, j]
            norm = math.sqrt(pivot * pivot + entry * entry)
            if norm == 0.0:  # underflow
                continue
            cos, sin = pivot / norm, entry / norm
            root[j, j] = norm
            for a in range(j):
                old, new = root[j, a], row[a]
                root[j, a], row[a] = cos * old + sin * new, cos * new - sin * old
            for a in range(size, width):
                old, new = root[j, a], row[a]
                root[j, a], row[a] = cos * old + sin * new, cos * new - sin * old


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
