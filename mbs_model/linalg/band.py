"""The system of a curve that has no state, by a banded QR factorisation on its coefficients.

A ring is a band too, if its knots are taken alternately from both ends. The error is the rounding
times the square root of the condition, and under weights where that is too much, `Saddle` is used.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.basis.chain import Chain
from mbs_model.linalg.base import Factorisation, Pair, Squares, Step, System, chain_extremes
from mbs_model.linalg.saddle import Saddle
from mbs_model.linalg.sweep import spread_weights

STIFFEST = 1e21  # a row's weight over the data's; a solve then keeps five digits, and is refined
STIFF = 1e10  # below it a solve keeps eleven digits, and is not refined
WIDEST = 100  # of a band that is quicker than a general sparse factorisation, at 200 knots
UNROLLED = 16  # kernels are compiled for each band up to this wide, and once for all the others
RIGID_ENOUGH = 1e6  # the least by which a weight that holds z at zero must outweigh the data


class Rows(NamedTuple):
    """Banded rows, on the coefficients in the band's order."""

    starts: Array
    entries: Array


class Layout(NamedTuple):
    expansion: Sparse
    rows: Rows
    sizes: Array  # the squared length of each row
    width: Any  # a tuple or an array, as long as the band is wide


@lru_cache(maxsize=2)
def _layout(chain: Chain) -> Layout:
    """The map from the coefficients to x, in the band's order."""
    expansion, width = chain.expansion, max(chain.bandwidth[0], chain.depth) + 1
    if not chain.nodal:
        width = max(width, chain.degree + chain.depth + 1)
    if chain.axis.period:
        nodes, width = np.arange(chain.size), min(2 * width - 1, chain.size)
        places = np.minimum(2 * nodes, 2 * (chain.size - nodes) - 1)
        parts = expansion.data, places[expansion.indices], expansion.indptr
        expansion = sparse.csr_array(parts, expansion.shape)
    rows = _banded(expansion, width)
    sizes = np.einsum("ij,ij->i", rows.entries, rows.entries)
    return Layout(expansion, rows, sizes, (0,) * width if width <= UNROLLED else np.zeros(width))


def _banded(matrix: Sparse, width: int) -> Rows:
    counts = np.diff(matrix.indptr)
    owner, starts = np.repeat(np.arange(len(counts)), counts), np.zeros(len(counts), np.int64)
    starts[counts > 0] = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1][counts > 0])
    entries = np.zeros((len(counts), width))
    entries[owner, matrix.indices - starts[owner]] = matrix.data
    return Rows(starts, entries)


class Band(System):
    def __init__(self, chain: Chain, cone: Sparse, squares: Squares) -> None:
        self.chain, self.cone, self.size = chain, cone, chain.size
        self.design, self.null = squares.design, squares.null
        self.layout, self.density = _layout(chain), 1 / chain.size
        read = chain.adjoint(np.ones(chain.rows))
        read[cone.indices] = 1
        self.read = np.flatnonzero(read)  # the entries of x that can have a weight
        self.stiffest = STIFFEST * self.density / self.layout.sizes
        self.sorted = self.sorted_rows(self.design, fewest=True)
        self.arguments = self.layout.width, self.size, *self.sorted, *self.layout.rows

    def sorted_rows(self, design: Sparse, fewest: bool = False) -> tuple[Array, Array, Array]:
        """The starts, entries and sources of all the rows. ``fewest`` first reduces the data's."""
        from mbs_model.linalg import band_kernels

        width, own = self.layout.width, self.layout.rows
        data = _banded(design @ self.layout.expansion, len(width))
        if fewest:
            order, ones = np.argsort(data.starts), np.full(len(data.starts), -1)
            rows = data.starts[order], data.entries[order], ones
            upper = band_kernels.factor(width, self.size, *rows, np.empty(0))
            roots, upper[:, 0] = np.sqrt(upper[:, :1]), 1.0
            data = Rows(np.arange(self.size), roots * upper)
        starts = np.concatenate([own.starts[self.read], data.starts])
        order = np.argsort(starts, kind="stable")
        sources = np.append(self.read, np.full(len(data.starts), -1))
        return (
            starts[order],
            np.vstack([own.entries[self.read], data.entries])[order],
            sources[order],
        )

    @cached_property
    def transpose(self) -> Sparse:
        return self.design.T

    @cached_property
    def contraction(self) -> Sparse:
        return self.chain.expansion.T

    @cached_property
    def saddle(self) -> Saddle:
        return Saddle(self.chain, self.cone, self.design, self.null)

    def factor(
        self, weights: Array, cone_weights: Array | None = None, squares: Squares | None = None
    ) -> Factorisation:
        spread = spread_weights(self.chain, self.cone, weights, cone_weights)
        stiffness = (spread * self.layout.sizes).max() / self.density
        if stiffness > STIFFEST:
            return self.saddle.factor(weights, cone_weights, squares)
        design = self.design if squares is None else squares.design
        return _BandFactor(self, spread, design, stiffness > STIFF)

    def extremes(self) -> Pair:
        loose, rigid = chain_extremes(self.chain, self.density)
        most = STIFFEST * self.density / self.layout.sizes.max() / len(self.chain.operators)
        smooth = self.density * float(self.size) ** (2 * self.chain.reach[0])
        return loose, np.minimum(rigid, most / 2) if most > RIGID_ENOUGH * smooth else rigid

    def trace(self, weights: Array, cone_weights: Array | None = None) -> float:
        return self.saddle.trace(weights, cone_weights)


class _BandFactor(Factorisation):
    def __init__(self, system: Band, weights: Array, design: Sparse, is_stiff: bool) -> None:
        from mbs_model.linalg import band_kernels

        self.system, self.weights, self.design, self.kernels = system, weights, design, band_kernels
        self.is_stiff, self.has_cheap_variances = is_stiff, not is_stiff
        rows = system.sorted if design is system.design else system.sorted_rows(design)
        self.upper = band_kernels.factor(system.layout.width, system.size, *rows, weights)

    def _solve(self, gradient: Array) -> Array:
        layout = self.system.layout
        return self.kernels.solve(layout.width, self.upper, *layout.rows, gradient)

    def solve(self, gradient: Array, refine: bool = True) -> Step:
        chain, x = self.system.chain, self._solve(gradient)
        if not (refine and self.is_stiff):
            return Step(x, chain.differentiate(x))
        x += self._solve(self._residual(gradient, x))
        residual = np.zeros(len(x))  # only its effect on the coefficients is an error
        residual[: chain.size] = self.system.contraction @ self._residual(gradient, x)
        return Step(x, chain.differentiate(x), residual)

    @cached_property
    def _transpose(self) -> Sparse:
        return self.system.transpose if self.design is self.system.design else self.design.T

    def _residual(self, gradient: Array, x: Array) -> Array:
        return gradient + 2 * (self.weights * x + self._transpose @ (self.design @ x))

    def variances(self, rows: Sparse) -> Array:
        """From the band of the inverse, whose rounding grows with the whole of the condition."""
        reads, width = rows @ self.system.layout.expansion, self.upper.shape[1]
        filled = reads.indptr[:-1][np.diff(reads.indptr) > 0]
        spans = np.maximum.reduceat(reads.indices, filled) - np.minimum.reduceat(
            reads.indices, filled
        )
        if self.is_stiff or spans.max(initial=0) >= width:
            return super().variances(rows)
        inverse, (starts, entries) = self.kernels.invert(self.upper), _banded(reads, width)
        return sum(
            (2 - (a == b)) * entries[:, a] * entries[:, b] * inverse[starts + a, b - a]
            for a in range(width)
            for b in range(a, width)
        )  # type: ignore[return-value]

    def log_determinant(self) -> float:
        return float(np.log(self.upper[:, 0]).sum())
