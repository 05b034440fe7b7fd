"""The system of any curve, by sparse LU of its optimality conditions on the chain.

For periodic axes, splines and a Basis, where no state of fixed size moves along the curve.
"""

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.errors import SolverError
from mbs_model.solvers.systems.base import Factor, SparseSystem, Step

# Each value gets this share of the least stiffness as weight, so that the factorisation stays
# regular when the data are drowned. Refinement removes its effect.
MASS = 1e-9
REFINEMENTS = 6


class Chain(SparseSystem):
    def factor(self, weights: Array) -> Factor:
        return _ChainFactor(self, weights)


class _ChainFactor(Factor):
    def __init__(self, system: Chain, weights: Array) -> None:
        from scipy.sparse.linalg import splu

        space = system.space
        self.system, self.weights, self.links = system, space.adjoint(weights), space.links
        diagonal = self.weights.copy()
        (order,), rows, _ = min(space.blocks, key=lambda block: block.orders)
        diagonal[space.level(0)] += MASS * weights[rows].min() * float(space.size) ** (-2 * order)
        hessian = system.gram + sparse.diags_array(diagonal)
        # Count lengths in the span over which the fit smooths: all levels are then of one size.
        stiffness = np.median(weights[rows]) / system.density
        length = np.clip(stiffness ** (1 / max(2 * order, 1)), 1, space.size)
        unit = np.ones(space.unknowns)
        for level in range(1, space.depth + 1):
            unit[space.level(level)] = length**-level
        curvature = hessian.diagonal() * unit**2
        typical = max(system.density, np.median(curvature[space.level(order)]))
        unit /= np.sqrt(np.maximum(curvature, typical))
        largest = abs(self.links @ sparse.diags_array(unit)).max(axis=1).toarray().ravel()
        self.scaling = np.concatenate([unit, 1 / largest])
        matrix = sparse.block_array([[hessian, self.links.T], [self.links, None]], format="csc")
        scaling = sparse.diags_array(self.scaling)
        try:
            self.factors = splu(sparse.csc_array(scaling @ matrix @ scaling))
        except RuntimeError as error:
            raise SolverError(
                "A linear system is singular. Raise lam, or use fewer knots."
            ) from error

    def solve(self, force: Array, refine: bool = True) -> Step:
        system, count = self.system, len(force)
        multipliers, slack = np.zeros(self.links.shape[0]), np.zeros(self.links.shape[0])

        def solve_rest(force: Array) -> Array:
            both = self.factors.solve(np.concatenate([force / -2, -slack]) * self.scaling)
            both *= self.scaling
            multipliers[:] += 2 * both[count:]
            slack[:] += self.links @ both[:count]
            return both[:count]

        x, z, leftover, size = np.zeros(count), np.zeros(system.space.rows), force, np.inf
        for _ in range(REFINEMENTS if refine else 2):
            change = system.deflated(leftover, solve_rest)
            x, z = x + change[0], z + change[1]
            leftover = force + 2 * (system.gram @ x + self.weights * x) + multipliers @ self.links
            size, before = np.abs(change[0][: system.space.size]).max(), size
            if size <= 1e-13 * np.abs(x[: system.space.size]).max() or size > before / 2:
                break
        return Step(x, z, leftover)

    def log_determinant(self) -> float:
        pivots = np.abs(self.factors.U.diagonal())
        return float(np.log(pivots).sum() - 2 * np.log(self.scaling).sum())
