"""Curves whose optimum is known, because the data are built from it in 120-digit arithmetic.

The rows are cut into runs. On each, noise is made orthogonal to the polynomials of degree below
q, so that its q-fold sum, the dual, vanishes outside the run; it is then scaled so that the dual
just reaches its bound. The solution jumps there, with the dual's sign, and y is the solution
plus the noise. Those are the optimality conditions.
"""

from decimal import Decimal, localcontext
from typing import NamedTuple

import numpy as np

exact = np.frompyfunc(Decimal, 1, 1)


class Built(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    lam: float
    fitted: np.ndarray
    optimum: float
    support: np.ndarray


def build(knots, x, order, k, runs, seed=0, noise=0.1):
    """``x`` is sorted. With k = 0 it lies on knots; else the fit there is by Lagrange's formula."""
    with localcontext(prec=120):
        return _build(knots, x, order, k, runs, np.random.default_rng(seed), Decimal(noise))


def _build(knots, x, order, k, runs, rng, noise):
    d, n, m = exact(knots), len(x), len(knots)
    nodes, weights = _lagrange(knots, x, k)
    widths = [(d[q:] - d[:-q]) / q for q in range(1, order)]
    cuts = np.linspace(0, n, runs + 1).astype(int)
    residual, peaks, heights, parts = exact(np.zeros(n)), [], [], []
    for start, stop in zip(cuts[:-1], cuts[1:], strict=True):
        # Leave a margin, so that the duals of two runs do not overlap.
        last = nodes[stop, 0] if stop < n else m
        rows = start + np.flatnonzero(nodes[start:stop, -1] < last)
        low, high = nodes[rows[0], 0], nodes[rows[-1], -1] + 1
        local = d[nodes[rows]] - d[low] + 1
        done = []
        for vector in [*((weights[rows] * local**j).sum(axis=1) for j in range(order)), None]:
            vector = exact(rng.normal(size=len(rows))) if vector is None else vector
            for other in done:
                vector = vector - other * (vector @ other)
            done.append(vector / (vector @ vector).sqrt())
        dual = exact(np.zeros(high - low))
        np.add.at(dual, nodes[rows] - low, weights[rows] * (2 * done[-1] / n)[:, None])
        for width in [*widths, None]:
            dual = -np.cumsum(dual)[:-1]
            dual = dual if width is None else dual * width[low : low + len(dual)]
        peak = int(np.argmax(abs(dual)))
        peaks.append(low + peak), heights.append(dual[peak]), parts.append((rows, done[-1]))
    lam = Decimal(float(min(map(abs, heights)) * noise * Decimal(n / runs).sqrt()))
    jumps = exact(np.zeros(m - order))
    for peak, height, (rows, vector) in zip(peaks, heights, parts, strict=True):
        residual[rows] = vector * lam / abs(height)
        jumps[peak] = Decimal(rng.uniform(0.2, 1)).copy_sign(height)
    f = np.append(Decimal(0), np.cumsum(jumps))
    for width in reversed(widths):
        f = np.append(Decimal(0), np.cumsum((f - f.sum() / len(f)) * width))
    size = f.max() - f.min()
    fitted = (weights * f[nodes]).sum(axis=1) / size
    optimum = residual @ residual / n + lam * abs(jumps).sum() / size
    y = (fitted + residual).astype(float)
    return Built(x, y, float(lam), fitted.astype(float), float(optimum), np.array(peaks))


def _lagrange(knots, x, k):
    if k == 0:
        return np.searchsorted(knots, x)[:, None], exact(np.ones((len(x), 1)))
    cell = np.minimum(np.searchsorted(knots, x, side="right") - 1, len(knots) - 2)
    nodes = np.clip(cell - (k - 1) // 2, 0, len(knots) - k - 1)[:, None] + np.arange(k + 1)
    near, weights = exact(knots)[nodes], exact(np.ones(nodes.shape))
    for j in range(k + 1):
        for other in set(range(k + 1)) - {j}:
            weights[:, j] *= (exact(x) - near[:, other]) / (near[:, j] - near[:, other])
    return nodes, weights


def smooth(knots, y, order, lam):
    """The fit with ell = 2 and a row at each knot, by elimination on the normal equations."""
    with localcontext(prec=120):
        d, identity = exact(knots), exact(np.eye(len(y)))
        rows = identity
        for q in range(1, order + 1):
            widths = ((d[q:] - d[:-q]) / q)[:, None]
            rows = (rows[1:] - rows[:-1]) / widths
        matrix = identity + rows.T @ (widths * rows) * Decimal(lam) * len(y)
        system = np.column_stack([matrix, exact(y)])
        for i in range(len(y)):
            pivot = system[i] / system[i, i]
            system = system - system[:, i : i + 1] * pivot
            system[i] = pivot
        return system[:, -1].astype(float)
