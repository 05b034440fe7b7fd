"""The passes over the mesh of `spectral`, which has the symbols.

Arrays are flat, and row i of an operator starts at node i. A row that would leave the mesh has a
price of zero. Operator s reads the nodes ``offsets[s]`` further on, with the weights ``taps[s]``,
of which the unused are zero. Operators ``firsts[t]:firsts[t + 1]`` are grouped node by node.
"""

import numpy as np

from mbs_model._jit import helper, kernel, summing_kernel
from mbs_model._types import Array

RUN = 1024  # nodes that are worked on together, so that their scratch stays in the nearest cache

Stencils = tuple[Array, Array, Array]  # offsets, taps, firsts


@helper
def _difference(offsets: Array, taps: Array, f: Array, first: int, out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0
    for j in range(len(taps)):
        tap, read = taps[j], f[first + offsets[j] :]
        for i in range(min(len(out), len(read)) if tap else 0):
            out[i] += tap * read[i]


@kernel
def ascend(
    stencils: Stencils, steps: Array, ahead: Array, v: Array, relax: float, start: int, stop: int
) -> None:
    """Move v along the differences of ``ahead``, and back into the unit balls."""
    offsets, taps, firsts = stencils
    moved, shrink = np.empty((len(v), RUN)), np.empty(RUN)
    for first in range(start, stop, RUN):
        count = min(RUN, stop - first)
        for term in range(len(firsts) - 1):
            is_alone = firsts[term + 1] - firsts[term] == 1
            for i in range(count):
                shrink[i] = 0.0
            for s in range(firsts[term], firsts[term + 1]):
                new, old, step = moved[s, :count], v[s, first:], steps[s, first:]
                _difference(offsets[s], taps[s], ahead, first, new)
                if is_alone:
                    for i in range(count):
                        old[i] += relax * (min(max(old[i] + step[i] * new[i], -1.0), 1.0) - old[i])
                else:
                    for i in range(count):
                        new[i] = old[i] + step[i] * new[i]
                        shrink[i] += new[i] * new[i]
            if not is_alone:
                for i in range(count):
                    shrink[i] = 1 / np.sqrt(max(shrink[i], 1.0))
                for s in range(firsts[term], firsts[term + 1]):
                    new, old = moved[s, :count], v[s, first:]
                    for i in range(count):
                        old[i] += relax * (new[i] * shrink[i] - old[i])


@kernel
def gather(stencils: Stencils, prices: Array, v: Array, out: Array, start: int, stop: int) -> None:
    """The gradient in f of the penalty, given its duals v."""
    offsets, taps, _ = stencils
    for first in range(start, stop, RUN):
        last = min(first + RUN, stop)
        for i in range(first, last):
            out[np.uint64(i)] = 0.0
        for s in range(len(v)):
            for j in range(taps.shape[1]):
                row = max(first - offsets[s, j], 0)
                tap, sums = taps[s, j], out[row + offsets[s, j] : last]
                price, dual = prices[s, row:], v[s, row:]
                for i in range(len(sums) if tap else 0):
                    sums[i] += tap * price[i] * dual[i]


@kernel
def descend(
    weights: Array, loads: Array, rho: float, change: Array, relax: float, state: Array
) -> None:
    """Move f by ``change``, look twice as far ahead, and update the loss's copy and duals."""
    f, ahead, slopes, copy = state[0], state[1], state[2], state[3]
    for i in range(len(f)):
        ahead[i] = f[i] + 2 * change[i]
        f[i] += relax * change[i]
        fitted = (loads[i] + slopes[i] + rho * ahead[i]) / (weights[i] + rho)
        slopes[i] += relax * (weights[i] * fitted - loads[i] - slopes[i])
        copy[i] += relax * (fitted - copy[i])


@summing_kernel
def variation(stencils: Stencils, prices: Array, f: Array, z: Array) -> float:
    """The penalty of f. Its differences go in z."""
    offsets, taps, firsts = stencils
    squares, total = np.empty(RUN), 0.0
    for first in range(0, len(f), RUN):
        count = min(RUN, len(f) - first)
        for term in range(len(firsts) - 1):
            for i in range(count):
                squares[i] = 0.0
            for s in range(firsts[term], firsts[term + 1]):
                out, price = z[s, first : first + count], prices[s, first:]
                _difference(offsets[s], taps[s], f, first, out)
                for i in range(count):
                    squares[i] += (price[i] * out[i]) ** 2
            for i in range(count):
                total += np.sqrt(squares[i])
    return total


@helper
def _room(v: Array, firsts: Array, s: int, row: int, direction: float) -> float:
    """How far a dual may move this way and stay in its ball."""
    term, left = 0, 1.0
    while firsts[term + 1] <= s:
        term += 1
    for other in range(firsts[term], firsts[term + 1]):
        left -= v[other, row] ** 2 * (other != s)
    return max(np.sqrt(max(left, 0.0)) - direction * v[s, row], 0.0)


@kernel
def drain(
    stencils: Stencils, prices: Array, ease: Array, empty: Array, v: Array, gradient: Array
) -> float:
    """One Gauss-Seidel sweep that cancels the gradient at the empty nodes, by moving v.

    Each row that reads a node takes a share by its ``ease`` and its room. Returns the sum of the
    gradient's sizes at those nodes.
    """
    offsets, taps, firsts = stencils
    shares = np.empty(taps.shape)
    for node in empty:
        wanted, total = -gradient[node], 0.0
        if wanted == 0:
            continue
        for is_moving in (False, True):
            for s in range(len(v)):
                for j in range(taps.shape[1]):
                    row = node - offsets[s, j]
                    lever = taps[s, j] * prices[s, row] if row >= 0 else 0.0
                    if lever == 0:
                        continue
                    direction = 1.0 if lever * wanted > 0 else -1.0
                    room = _room(v, firsts, s, row, direction)
                    if not is_moving:
                        shares[s, j] = room * ease[s, row]
                        total += shares[s, j] * abs(lever)
                    elif total > 0:
                        move = direction * min(shares[s, j] * abs(wanted) / total, room)
                        v[s, row] += move
                        for k in range(taps.shape[1]):
                            gradient[row + offsets[s, k]] += taps[s, k] * prices[s, row] * move
    left = 0.0
    for node in empty:
        left += abs(gradient[node])
    return left
