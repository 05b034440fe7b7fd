"""Least squares on a curve whose top derivative jumps only at a given support.

A *piece* is a run of nodes with no jump inside. In the state at its first node (see `givens`)
its loss is |root @ state - target|^2 + rest, and ``move @ state`` is the state one node past its
end. One array holds a piece: the rows of (root, target), then those of move, with rest in the
bottom right corner. Pieces of 8, 16, 32, ... nodes are joined once, so any other costs O(log m).
"""

from typing import NamedTuple

import numpy as np

from mbs_model._jit import helper, kernel
from mbs_model._types import Array
from mbs_model.linalg.givens import insert_row, solve_start

LEAF = 8  # nodes in the least piece of the tree


class Curve(NamedTuple):
    """A problem for the kernels. ``order`` is a tuple of length q, so that loops over it unroll."""

    order: tuple[int, ...]
    roots: Array
    targets: Array
    steps: Array
    tree: Array  # a heap: piece t joins pieces 2t and 2t + 1
    cache: Array  # the piece last built from each node
    cached_stop: Array


@helper
def _clear(piece: Array, size: int) -> None:
    for a in range(2 * size):
        for b in range(size + 1):
            piece[a, b] = a == size + b


@helper
def _append_node(
    piece: Array, roots: Array, targets: Array, steps: Array, node: int, row: Array, size: int
) -> None:
    for j in range(roots.shape[1] if node < len(roots) else 0):
        for b in range(size):
            total = 0.0
            for a in range(min(roots.shape[2], b + 1)):
                total += roots[node, j, a] * piece[size + a, b]
            row[b] = total
        row[size] = targets[node, j]
        insert_row(piece, row, size, size + 1)
        piece[2 * size - 1, size] += row[size] ** 2
    for a in range(size - 1):
        for b in range(a + 1, size):
            piece[size + a, b] += steps[a, node] * piece[size + a + 1, b]


@helper
def _absorb(into: Array, move: Array, rows: Array, kept: float, row: Array, size: int) -> None:
    """Add a root that reads the state past ``move``, with its top row scaled by ``kept``."""
    for j in range(size if kept else size - 1):
        share = kept if j == size - 1 else 1.0
        for b in range(size):
            total = 0.0
            for a in range(min(j, b) + 1):
                total += rows[j, a] * move[size + a, b]
            row[b] = share * total
        row[size] = share * rows[j, size]
        insert_row(into, row, size, size + 1)
        into[2 * size - 1, size] += row[size] ** 2


@helper
def _append_piece(piece: Array, other: Array, row: Array, size: int) -> None:
    _absorb(piece, piece, other, 1.0, row, size)
    piece[2 * size - 1, size] += other[2 * size - 1, size]
    for a in range(size - 1):
        for c in range(a + 1, size):
            for b in range(c, size):
                piece[size + a, b] += other[size + a, c] * piece[size + c, b]


@kernel(light=True)
def build_piece(curve: Curve, piece: Array, start: int, stop: int, most: int, row: Array) -> None:
    """Join the nodes start:stop, from pieces of the tree of at most ``most`` nodes."""
    size, tree, leaves = len(curve.order), curve.tree, len(curve.tree) // 2
    _clear(piece, size)
    while start < stop:
        if start % LEAF or start + LEAF > stop or most < LEAF:
            _append_node(piece, curve.roots, curve.targets, curve.steps, start, row, size)
            start += 1
            continue
        at, length = leaves + start // LEAF, LEAF
        while at % 2 == 0 and start + 2 * length <= stop and 2 * length <= most:
            at, length = at // 2, 2 * length
        _append_piece(piece, tree[at], row, size)
        start += length


@kernel(light=True, unbox="stacks")
def build_tree(curve: Curve) -> None:
    row, nodes = np.empty(len(curve.order) + 1), curve.steps.shape[1]
    first, length = len(curve.tree) // 2, LEAF
    while length <= nodes:
        for at in range(nodes // length):
            start = at * length
            build_piece(curve, curve.tree[first + at], start, start + length, length // 2, row)
        first, length = first // 2, 2 * length


@kernel(light=True, unbox="stacks")
def solve_support(
    curve: Curve, support: Array, bounds: Array, ridge: float, work: Array, jumps: Array
) -> float:
    """Minimise the loss plus ``bounds @ jumps``, and return the loss.

    ``work[t]`` is left with the state and the costate at the start of piece t, in the first two
    rows past its root. A jump that the data leave free is held by a faint ``ridge``.
    """
    size, count, nodes = len(curve.order), len(support), curve.steps.shape[1]
    top, cache, steps = size - 1, curve.cache, curve.steps
    row, pull, state = np.empty(size + 1), np.zeros(size), np.empty(size)
    for t in range(count, -1, -1):
        start, stop = (support[t - 1] + 1 if t else 0), (support[t] + 1 if t < count else nodes)
        piece, here = cache[start], work[t]
        if curve.cached_stop[start] != stop:
            build_piece(curve, piece, start, stop, nodes, row)
            curve.cached_stop[start] = stop
        for a in range(size):
            for b in range(size + 1):
                here[a, b] = piece[a, b]
        if t < count:
            after = work[t + 1]
            lead, own = after[top, top], bounds[t] / 2
            weight = max(ridge * steps[top, support[t]] ** top - lead * lead, 0.0)
            inverse = 1 / (weight + lead * lead)
            kick = (pull[top] + own) * inverse
            after[size, size], after[size + 1, size], jumps[t] = inverse, weight, kick
            for a in range(top):
                pull[a] -= after[top, a] * lead * kick
            pull[top] = weight * kick - own
            for b in range(top, 0, -1):
                for a in range(b):
                    pull[b] += pull[a] * piece[size + a, b]
            _absorb(here, piece, after, np.sqrt(weight * inverse), row, size)
        for a in range(size):
            here[size + 1, a] = pull[a]
    for a in range(size):
        for j in range(a, size):
            pull[a] -= work[0, j, a] * work[0, j, size]
    solve_start(work[0], pull, state, size)
    loss = 0.0
    for t in range(count + 1):
        here, piece = work[t], cache[support[t - 1] + 1 if t else 0]
        for j in range(size):
            row[j] = -here[j, size]
            for a in range(j + 1):
                row[j] += here[j, a] * state[a]
        if t:
            jumps[t - 1] = -here[top, top] * row[top] * here[size, size] - jumps[t - 1]
            state[top] += jumps[t - 1]
            row[top] += here[top, top] * jumps[t - 1]
        for a in range(size):
            residual = -piece[a, size]
            for b in range(a + 1):
                residual += piece[a, b] * state[b]
            loss += residual * residual
            for j in range(a, size):
                here[size + 1, a] += here[j, a] * row[j]
            here[size, a], here[size + 1, a] = state[a], 2 * here[size + 1, a] * (t > 0)
        if t:
            here[size + 1, size] *= 2 * jumps[t - 1]  # the ridge's gradient, an error of the dual
            here[size + 1, top] = -bounds[t - 1] - here[size + 1, size]
        loss += piece[2 * size - 1, size]
        for a in range(top):
            for b in range(a + 1, size):
                state[a] += piece[size + a, b] * state[b]
    return loss


@kernel(light=True, unbox="arrays")
def scan(
    curve: Curve,
    support: Array,
    work: Array,
    limit: float,
    gauges: Array,
    x: Array,
    found: Array,
    duals: Array,
) -> tuple[int, float, float]:
    """Write out the levels of x below the jumps, and find where dual * gauge passes ``limit``.

    Each run of such rows gives its worst to ``found`` and ``duals``. Returns their number, the
    largest dual, and the largest error of the dual at the end of a piece, where it is known.
    """
    size, nodes, roots, steps = len(curve.order), curve.steps.shape[1], curve.roots, curve.steps
    top, width, targets = size - 1, roots.shape[1], curve.targets
    state, carry, costate = np.empty(size), np.empty(size), np.empty(size)
    count, largest, error, levels, lower = 0, 0.0, 0.0, range(size), range(top)
    for t in range(len(support) + 1):
        start = support[t - 1] + 1 if t else 0
        stop = support[t] + 1 if t < len(support) else nodes
        for a in range(size):
            state[a], carry[a], costate[a] = work[t, size, a], 0.0, work[t, size + 1, a]
        run, finest = 0.0, 0.0
        for i in range(np.uint64(start), np.uint64(stop)):
            for j in range(width if i < len(roots) else 0):
                residual = -targets[i, j]
                for a in levels:
                    residual += roots[i, j, a] * state[a] if a < width else 0.0
                for a in levels:
                    costate[a] -= 2 * residual * roots[i, j, a] if a < width else 0.0
            for a in levels:
                if i < nodes - a:
                    x[np.uint64(a * nodes - a * (a - 1) // 2) + i] = state[a]
            for a in lower:
                costate[a + 1] -= steps[a, i] * costate[a]
                # Compensated: a plain sum of equal steps drifts, and the dual magnifies that.
                change = steps[a, i] * state[a + 1] + carry[a]
                state[a], before = state[a] + change, state[a]
                carry[a] = change - (state[a] - before)
            dual, finest = -costate[top] * gauges[i], max(finest, gauges[i])
            if abs(dual) > limit and i < min(stop - 1, nodes - size):
                if dual * run <= 0:
                    count += 1
                if dual * run <= 0 or abs(dual) > abs(run):
                    run, found[count - 1], duals[count - 1] = dual, i, dual
                    largest = max(largest, abs(dual))
            else:
                run = 0.0
        known = 0.0
        if t < len(support):
            known = work[t + 1, size + 1, top] + work[t + 1, size + 1, size]
        error = max(error, abs(costate[top] - known) * finest)
    return count, largest, error
