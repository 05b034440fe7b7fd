"""The system of any matrices: normal equations, deflated and refined. It uses no structure."""

from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.errors import SolverError
from mbs_model.linalg.base import Factorisation, Pair, SparseSystem, Step, Weights, weigh
from mbs_model.linalg.cholesky import LIFTS
from mbs_model.linalg.null import NullFit

REFINEMENTS = 4


class General(SparseSystem):
    def __init__(self, differences: Sparse, cone: Sparse, design: Sparse, null: NullFit) -> None:
        super().__init__(design.shape[1], cone, design, null)
        self.differences = differences

    def with_design(self, design: Sparse, null: NullFit) -> SparseSystem:
        return General(self.differences, self.cone, design, null)

    def factor_with(self, weights: Weights) -> Factorisation:
        return _GeneralFactor(self, weights)

    def extremes(self) -> Pair:
        sizes = self.differences.power(2).sum(axis=1)
        return 1e-4 * self.density / sizes, 1e10 * self.density / sizes


class _GeneralFactor(Factorisation):
    def __init__(self, system: General, weights: Weights) -> None:
        from scipy.sparse.linalg import splu

        self.system, self.weights, rows = system, weights, system.differences
        middle = sparse.diags_array(weights) if weights.ndim == 1 else weights
        matrix = system.gram + rows.T @ middle @ rows
        lift = sparse.diags_array(np.where(matrix.diagonal() > 0, LIFTS[0] * matrix.diagonal(), 1))
        try:
            self._factors: Any = splu(
                sparse.csc_array(matrix + lift), "MMD_AT_PLUS_A", diag_pivot_thresh=0
            )
        except RuntimeError:
            raise SolverError("A linear system is singular. Raise lam.") from None

    def _solve_rest(self, gradient: Array) -> Pair:
        x = self._factors.solve(gradient / -2)
        return x, self.system.differences @ x

    def solve(self, gradient: Array, refine: bool = True) -> Step:
        system, residual = self.system, gradient
        x, z = np.zeros(system.size), np.zeros(system.differences.shape[0])
        for _ in range(REFINEMENTS if refine else 1):
            change = system.deflated(residual, self._solve_rest)
            x, z = x + change[0], z + change[1]
            residual = gradient + 2 * (
                system.gram @ x + weigh(self.weights, z) @ system.differences
            )
        return Step(x, z, residual)

    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._factors.U.diagonal())).sum())
