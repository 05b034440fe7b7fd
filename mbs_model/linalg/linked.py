"""The system of any linked x, by a sparse LU factorisation of its saddle-point matrix."""

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.errors import SolverError
from mbs_model.linalg.base import Factorisation, Pair, Squares, Step, System, Weights

EQUILIBRATIONS, REFINEMENTS = 6, 4
LIFT = 1e-15  # of the equilibrated diagonal, which keeps the matrix regular


class Linked(System):
    def __init__(self, differences: Sparse, links: Sparse, cone: Sparse, design: Sparse) -> None:
        self.differences, self.links, self.cone = differences, links, cone
        self.gram, self.size = design.T @ design, links.shape[1] - links.shape[0]
        self.density = float(self.gram.diagonal()[: self.size].mean())

    def factor(
        self, weights: Weights, cone_weights: Array | None = None, squares: Squares | None = None
    ) -> Factorisation:
        middle = sparse.diags_array(weights) if weights.ndim == 1 else weights
        matrix = self.differences.T @ middle @ self.differences
        matrix += self.gram if squares is None else squares.design.T @ squares.design
        if cone_weights is not None:
            matrix += self.cone.T @ sparse.diags_array(cone_weights) @ self.cone
        return _LinkedFactor(self, matrix)

    def extremes(self) -> Pair:
        sizes = self.differences.power(2).sum(axis=1)
        return 1e-10 * self.density / sizes, 1e24 * self.density / sizes


class _LinkedFactor(Factorisation):
    def __init__(self, system: Linked, matrix: Sparse) -> None:
        from scipy.sparse.linalg import splu

        self.system, links = system, system.links
        self.matrix = sparse.block_array([[matrix, links.T], [links, None]], format="csr")
        self.scaling, scaled = np.ones(self.matrix.shape[0]), self.matrix
        for _ in range(EQUILIBRATIONS):  # Ruiz's method
            largest = abs(scaled).max(axis=1).toarray().ravel()
            self.scaling /= np.sqrt(np.where(largest > 0, largest, 1.0))
            scaled = sparse.csr_array(self.matrix * self.scaling * self.scaling[:, None])
        try:
            self.factors = splu(
                sparse.csc_array(scaled + sparse.diags_array(LIFT * scaled.diagonal()))
            )
        except RuntimeError:
            raise SolverError("A linear system is singular. Raise lam.") from None

    def solve(self, gradient: Array, refine: bool = True) -> Step:
        right = np.pad(gradient / -2, (0, self.system.links.shape[0]))
        both, left = np.zeros(len(right)), right
        for _ in range(REFINEMENTS):
            both += self.scaling * self.factors.solve(self.scaling * left)
            left = right - self.matrix @ both
        x = both[: len(gradient)]
        return Step(x, self.system.differences @ x, -2 * left[: len(x)])

    def log_determinant(self) -> float:
        pivots = np.log(np.abs(self.factors.U.diagonal())).sum() - 2 * np.log(self.scaling).sum()
        links = self.system.links[:, self.system.size :]
        return float(pivots - 2 * np.log(np.abs(links.diagonal())).sum())
