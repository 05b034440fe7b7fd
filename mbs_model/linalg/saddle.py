"""The system of any curve, by LU factorisation of its saddle-point (KKT) matrix on the chain.

For periodic axes, splines, a Basis and an operator, where no state of fixed size moves along the
curve.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.basis.chain import Chain
from mbs_model.errors import SolverError
from mbs_model.linalg.base import Factorisation, Pair, SparseSystem, Step, chain_extremes
from mbs_model.linalg.null import NullFit

# Each value gets this share of the least stiffness as weight, so that the factorisation stays
# regular under any weights. Refinement removes its effect.
MASS = 1e-9
REFINEMENTS = 6
UNREFINED = 1e-7  # the relative error that many right sides may keep
NARROW = 50  # for wide rows: past this band a general sparse LU is the quicker
BAND_ENTRIES = 2**28  # 2 GB; a wider band, as a Basis gives, goes to a general sparse LU


class Saddle(SparseSystem):
    """Holds the conditions' matrix, less its diagonal, in an order that makes it a narrow band."""

    def __init__(self, chain: Chain, cone: Sparse, design: Sparse, null: NullFit) -> None:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        super().__init__(chain.size, cone, design, null)
        self.chain = chain
        self.links, self.links_transposed = chain.links, chain.links.T
        self.diagonal = self.gram.diagonal()
        apart = self.gram - sparse.diags_array(self.diagonal)
        matrix = sparse.block_array([[apart, self.links.T], [self.links, None]], format="csr")
        self.order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
        self.entries = matrix[self.order][:, self.order].tocoo()
        self.band = int(np.abs(self.entries.row - self.entries.col).max(initial=0))

    def with_design(self, design: Sparse, null: NullFit) -> SparseSystem:
        return Saddle(self.chain, self.cone, design, null)

    def factor_with(self, weights: Array) -> Factorisation:
        return _SaddleFactor(self, weights)

    def extremes(self) -> Pair:
        return chain_extremes(self.chain, self.density)

    def noise(self, weights: Array) -> float:
        return 1e-13 if np.ptp(np.log(weights)) < 30 else 1.0

    @cached_property
    def log_links(self) -> float:
        """log |det| of the links on the entries of x that they fix."""
        from scipy.sparse.linalg import splu

        if not self.chain.slopes:  # they are triangular
            return float(np.log(np.abs(self.links[:, self.size :].diagonal())).sum())
        return float(np.log(np.abs(splu(self.links[:, self.size :].tocsc()).U.diagonal())).sum())

    def scaling(self, diagonal: Array, stiffness: float, order: int) -> Array:
        """Units for x and the multipliers in which the matrix has entries of about one."""
        chain, links = self.chain, self.links
        # Count lengths in the span over which the fit smooths: all levels are then of one size.
        length = np.clip((stiffness / self.density) ** (1 / max(2 * order, 1)), 1, chain.size)
        unit = np.ones(chain.unknowns)
        for level, part in chain.parts:
            unit[part] = length**-level
        typical = max(self.density, stiffness * length ** (-2 * order))
        unit /= np.sqrt(np.maximum(diagonal * unit**2, typical))
        sizes = np.abs(links.data) * unit[links.indices]
        return np.append(unit, 1 / np.maximum.reduceat(sizes, links.indptr[:-1]))


class _SaddleFactor(Factorisation):
    def __init__(self, system: Saddle, weights: Array) -> None:
        chain, entries = system.chain, system.entries
        self.system, self.weights = system, chain.adjoint(weights)
        lowest = min(chain.operators, key=lambda operator: operator.orders)
        (order,), rows = lowest.orders, lowest.rows
        diagonal, least = system.diagonal + self.weights, weights[rows].min()
        diagonal[chain.level(0)] += MASS * least * float(chain.size) ** (-2 * order)
        stiffness = min(np.median(weights[rows]), least * float(chain.size) ** (2 * order))
        self.scaling = system.scaling(diagonal, stiffness, order)[system.order]
        diagonal = np.pad(diagonal, (0, system.links.shape[0]))[system.order] * self.scaling**2
        data = entries.data * self.scaling[entries.row] * self.scaling[entries.col]
        is_banded = chain.is_local or system.band <= NARROW
        is_banded &= (3 * system.band + 1) * len(diagonal) <= BAND_ENTRIES
        self._solve, self._pivots = (self._banded if is_banded else self._sparse)(data, diagonal)

    def _banded(self, data: Array, diagonal: Array) -> Any:
        from scipy.linalg import lapack

        band, (rows, columns) = self.system.band, self.system.entries.coords
        packed = np.zeros((3 * band + 1, len(diagonal)), order="F")
        packed[2 * band + rows - columns, columns] = data
        packed[2 * band] = diagonal
        packed, swaps, singular = lapack.dgbtrf(packed, band, band, overwrite_ab=1)
        if singular:
            raise _singular()
        return lambda b: lapack.dgbtrs(packed, band, band, b, swaps)[0], lambda: packed[2 * band]

    def _sparse(self, data: Array, diagonal: Array) -> Any:
        from scipy.sparse.linalg import splu

        entries = self.system.entries
        matrix = sparse.csc_array((data, entries.coords), entries.shape)
        try:
            factors = splu(sparse.csc_array(matrix + sparse.diags_array(diagonal)))
        except RuntimeError:
            raise _singular() from None
        return factors.solve, lambda: factors.U.diagonal()

    def solve(self, gradient: Array, refine: bool = True) -> Step:
        system, count, nodes = self.system, len(gradient), self.system.chain.size
        multipliers, slack = np.zeros((2, system.links.shape[0]))

        def solve_rest(gradient: Array) -> Pair:
            both = np.concatenate([gradient / -2, -slack])
            both[system.order] = self.scaling * self._solve(self.scaling * both[system.order])
            multipliers[:] += 2 * both[count:]
            slack[:] += system.links @ both[:count]
            return both[:count], system.chain.differentiate(both[:count])

        x, z, residual, size = np.zeros(count), np.zeros(system.chain.rows), gradient, np.inf
        for _ in range(REFINEMENTS if refine else 1):
            change = system.deflated(residual, solve_rest)
            x, z = x + change[0], z + change[1]
            residual = gradient + 2 * (system.gram @ x + self.weights * x)
            residual += system.links_transposed @ multipliers
            size, before = np.abs(change[0][:nodes]).max(), size
            if size <= 1e-9 * np.abs(x[:nodes]).max() or size > before / 2:
                break
        return Step(x, z, residual)

    def log_determinant(self) -> float:
        whole = np.log(np.abs(self._pivots())).sum() - 2 * np.log(self.scaling).sum()
        return float(whole) - 2 * self.system.log_links

    def solve_many(self, rights: Array) -> Array:
        system, scaling = self.system, self.scaling[:, None]
        both = np.zeros((len(scaling), rights.shape[1]))
        both[: len(rights)] = rights
        both[system.order] = scaling * self._solve(scaling * both[system.order])
        x, check = both[: len(rights)], self.solve(-2 * rights.sum(axis=1)).x[: system.size]
        # One refined solve shows whether the factor is good enough alone.
        if np.abs(x[: system.size].sum(axis=1) - check).max() <= UNREFINED * np.abs(check).max():
            return x
        return super().solve_many(rights)


def _singular() -> SolverError:
    return SolverError("A linear system is singular. Raise lam, or use fewer knots.")
