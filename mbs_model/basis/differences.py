"""Divided differences along one axis.

D[0] = I and D[q] = diag(1 / h[q]) Δ D[q - 1], where h[q]_i = (d_{i+q} - d_i) / q. Lengths are
counted in mean cells, so that on an even mesh D[q] takes plain differences whatever the units of x.
"""

import functools
from collections.abc import Iterable

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse

ALIGNED = 1e-10  # of a cell: rows that are nearer stand at one place, but for rounding


class AxisDifferences:
    """The spacings and differences of one axis."""

    def __init__(self, knots: Array, period: float | None, rescale: bool) -> None:
        self.knots, self.period, self.size = knots, period, len(knots)
        cells = self.size if period else self.size - 1
        self.cell = float(period or knots[-1] - knots[0]) / cells  # in the units of x
        self.unit = 1 / cells if rescale else self.cell  # in the units of the penalty
        self._widths: dict[int, Array] = {}

    def rows(self, order: int) -> int:
        return self.size if self.period else self.size - order

    def widths(self, order: int) -> Array:
        """h[order]: the Riemann weights of the rows of D[order]."""
        if order not in self._widths:
            self._widths[order] = self._measure(order)
        return self._widths[order]

    def _measure(self, order: int) -> Array:
        knots = self.knots
        if order == 0:
            return np.roll(self.widths(2), 1) if self.period else np.gradient(knots) / self.cell
        if self.period:
            knots = np.concatenate([knots, knots[:order] + self.period])
        return (knots[order:] - knots[:-order]) / (order * self.cell)

    def _running_means(self, knots: Array, period: float | None, order: int) -> Array:
        knots = np.concatenate([knots, knots[:order] + period]) if period else knots
        count = self.rows(order)
        rises = sum(knots[step : step + count] - knots[:count] for step in range(order + 1))
        return knots[:count] + rises / (order + 1)

    def positions(self, order: int) -> Array:
        """The x at which each row of D[order] stands: the mean of the knots that it reads."""
        x = self._running_means(self.knots, self.period, order)
        return x - self.period * (x >= self.knots[0] + self.period) if self.period else x

    def neighbours(self, order: int, onto: int) -> tuple[Array, Array]:
        """For each row of D[onto]: the two of D[order] about it, and their shares in a line."""
        rows = np.arange(self.rows(onto))
        if order == onto:
            return np.column_stack([rows, rows]), np.tile([1.0, 0.0], (len(rows), 1))
        knots = self.knots - self.knots[0]
        old, new = (self._running_means(knots, self.period, q) for q in (order, onto))
        old = np.append(old, old + self.period) if self.period else old
        below = (np.searchsorted(old, new, side="right") - 1).clip(rows, rows + onto - order - 1)
        share = (new - old[below]) / (old[below + 1] - old[below])
        share = np.where(np.abs(share - np.rint(share)) < ALIGNED, np.rint(share), share)
        places = np.column_stack([below, below + 1]) % self.rows(order)
        return places, np.column_stack([1 - share, share])

    def delta(self, order: int) -> Sparse:
        """Δ on the rows of D[order - 1]."""
        return self._banded(np.tile([-1.0, 1.0], (self.rows(order), 1)), self.rows(order - 1))

    def operator(self, order: int) -> Sparse:
        """D[order]."""
        band = np.ones((self.size, 1))
        for level in range(1, order + 1):
            count, last = self.rows(level), band
            band = np.zeros((count, level + 1))
            band[:, 1:] = np.roll(last, -1, axis=0)[:count]
            band[:, :-1] -= last[:count]
            band *= 1 / self.widths(level)[:, None]
        return self._banded(band, self.size)

    def _banded(self, band: Array, columns: int) -> Sparse:
        """The matrix whose row i has these entries from column i on."""
        count, width = band.shape
        places = (np.arange(count)[:, None] + np.arange(width)) % self.size
        parts = band.ravel(), places.ravel(), np.arange(count + 1) * width
        return sparse.csr_array(parts, (count, columns))

    def adjoint_of_levels(self, duals: list[Array]) -> Array:
        """The sum of D[q].T @ duals[q]."""
        total = duals[-1]
        for order in range(len(duals) - 1, 0, -1):
            step = total / self.widths(order)
            step = np.append(step[-1], step) if self.period else np.concatenate([[0], step, [0]])
            total = duals[order - 1] - np.diff(step)
        return total

    def levels(self, values: Array, depth: int) -> list[Array]:
        """D[0] f, ..., D[depth] f."""
        levels = [values]
        for order in range(1, depth + 1):
            last = np.append(levels[-1], levels[-1][0]) if self.period else levels[-1]
            levels.append(np.diff(last) / self.widths(order))
        return levels

    def polynomials(self, order: int, depth: int) -> Array:
        """The polynomials that D[order] annuls, orthonormal at the knots, as stacked ``levels``.

        Each is x times the last, made orthogonal, which stays accurate when a knot lies far out.
        Leibniz's rule gives its levels, so those above its degree are exactly zero.
        """
        starts = np.cumsum([0, *map(self.rows, range(depth + 1))])
        chains = np.zeros((starts[-1], min(order, 1) if self.period else order), order="F")
        x, values = (self.knots - self.knots[self.size // 2]) / self.cell, chains[: self.size]
        values[:, :1] = self.size**-0.5
        for degree in range(1, chains.shape[1]):
            last, new = np.split(chains[:, degree - 1], starts[1:-1]), chains[:, degree]
            for level, out in enumerate(np.split(new, starts[1:-1])):
                out += x[: len(out)] * last[level] + (level * last[level - 1][1:] if level else 0)
            for _ in range(2):  # Gram-Schmidt is orthogonal to rounding when done twice
                new -= chains[:, :degree] @ (values[:, degree] @ values[:, :degree])
            new /= np.linalg.norm(values[:, degree])
        return chains


def kronecker(matrices: Iterable[Sparse]) -> Sparse:
    return sparse.csr_array(functools.reduce(lambda a, b: sparse.kron(a, b, "csr"), matrices))


def outer(vectors: Iterable[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors).ravel()


def summed_by_parts(matrix: Sparse) -> Sparse:
    """The B with B Δ = matrix, for a banded matrix whose rows sum to zero."""
    entries = sparse.csr_array(matrix).tocoo()
    first, last = np.full(matrix.shape[0], matrix.shape[1] - 1), np.zeros(matrix.shape[0], int)
    np.minimum.at(first, entries.row, entries.col)
    np.maximum.at(last, entries.row, entries.col)
    band = np.zeros((matrix.shape[0], (last - first).max() + 1))
    band[entries.row, entries.col - first[entries.row]] = entries.data
    rows, places = np.nonzero(np.arange(band.shape[1]) < (last - first)[:, None])
    sums = -np.cumsum(band, axis=1)[rows, places]
    return sparse.csr_array((sums, (rows, first[rows] + places)), (len(band), matrix.shape[1] - 1))
