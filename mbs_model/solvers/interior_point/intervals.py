"""The barrier of every row that stands on its own, in one array that kernels sweep.

A row's w is plus - minus, and its dual v has a slack to each of its bounds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.norms import Norm
from mbs_model.solvers.interior_point.barriers import (
    Barrier,
    CommonLength,
    Direction,
    Start,
    first_point,
)


class Rows(NamedTuple):
    """A compressed sparse matrix on x, whose first rows give z."""

    starts: Array
    columns: Array
    entries: Array

    @classmethod
    def of(cls, matrices: list[Sparse]) -> "Rows":
        matrices = [sparse.csr_array(m) if m.format != "csr" else m for m in matrices]
        counts = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])
        columns = np.concatenate([matrix.indices for matrix in matrices]).astype(np.uint32)
        entries = np.concatenate([matrix.data for matrix in matrices], dtype=float)
        return cls(np.cumsum(counts, dtype=np.int64).view(np.uint64), columns, entries)


class Intervals(Barrier):
    """Begins with no term. A row that no term reads has no weight and no dual."""

    def __init__(self, rows: Rows, terms: int) -> None:
        from mbs_model.solvers.interior_point import intervals_kernels as kernels

        self.kernels, self.rows, self.pairs, self.lengths = kernels, rows, 0, []
        self.state = np.zeros((kernels.FIELDS, len(rows.starts) - 1))
        self.table, self._count = np.zeros((terms, kernels.COLUMNS)), 0
        self.weights, self.has_squares = self.state[kernels.WEIGHT], False

    def _add(self, rows: slice, ell: float, level: float, *iterate: Array | float) -> None:
        self.table[self._count, :4] = rows.start, rows.stop, ell, level
        self._count += 1
        for field, values in enumerate(iterate):
            self.state[field, rows] = values

    def add_squares(self, rows: slice, roots: Array | float, w: Array) -> None:
        """The term sum(w^2)."""
        self._add(rows, self.kernels.SQUARES, 0.0, roots, 0.0, 0.0, 0.0, 0.0, 2 * w)
        self.has_squares = True

    def add_kink(
        self,
        rows: slice,
        scales: Array,
        w: Array,
        v: Array,
        ends: tuple[float, float],
        start: Start,
    ) -> None:
        """The term sum(max(low w, high w))."""
        (low, high), pad = ends, (1 - start.trust) * start.product
        v, plus = start.trust * np.clip(v, low, high), np.maximum(w, 0)
        plus, minus = plus + pad / high, plus - w - pad / low
        self._add(rows, 1.0, 0.0, scales, plus, minus, high - v, v - low, v, w)
        self.pairs += 2 * len(w)

    def add_constraints(
        self, rows: slice, live: Array | float, slack: Array, v: Array, sizes: Array, start: Start
    ) -> None:
        """slack >= 0 where ``live`` is 1. A slack is about of these ``sizes``."""
        minus = np.maximum(slack, 0) + (1 - start.trust) * sizes
        v = start.trust * v + (1 - start.trust) * start.product / np.maximum(minus, sizes)
        self._add(rows, self.kernels.ONE_SIDED, 0.0, -live, 0.0, minus, 1.0, v, v, -slack)
        self.pairs += len(slack)

    def add_norm(self, norm: Norm, lam: float, z: Array, v: Array, start: Start) -> None:
        w, is_common = norm.scales * z, norm.ell == math.inf
        spare, bound, v = first_point(norm, lam, w, v, start)
        plus, level = np.maximum(w, 0), 0.0 if is_common else math.log(lam) + math.log(norm.ell)
        plus, minus = plus + spare / 2, plus - w + spare / 2
        if is_common:
            border, equation = self.state[self.kernels.BORDER], self.table[self._count]
            self.lengths.append(CommonLength(norm.rows, border[norm.rows], equation[-3:]))
        self._add(norm.rows, norm.ell, level, norm.scales, plus, minus, bound - v, bound + v, v, w)
        self.pairs += 2 * len(w)

    @property
    def duals(self) -> Array:
        return self.state[self.kernels.SCALE] * self.state[self.kernels.DUAL]

    def aim(self, target: float, gradient: Array) -> tuple[float, float]:
        return self.kernels.aim(self.state, self.table, *self.rows, target, gradient)

    def direction(self, x: Array, z: Array) -> Direction:
        return self.kernels.direction(self.state, self.table, *self.rows, x, z)

    def advance(self, primal: float, dual: float) -> None:
        self.kernels.advance(self.state, self.table, primal, dual)
