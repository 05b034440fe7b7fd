"""The system of a surface: normal equations, deflated, and refined by conjugate gradients."""

from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.basis.chain import Chain
from mbs_model.basis.lattice import Lattice, Operator
from mbs_model.errors import SpecError
from mbs_model.linalg import dissection
from mbs_model.linalg.base import Factor, SparseSystem, Step, Weights, weigh
from mbs_model.linalg.cholesky import LIFTS, Cholesky
from mbs_model.linalg.null import NullFit

# Weights, as multiples of the data's, of which a factorisation keeps about eight digits, and four.
STIFF, STIFFEST = 1e8, 1e12
APART = 1e5  # operators nearer than this in weight are stiff together
REFINEMENTS = 25
REFINED = 1e-20  # the share of the first step's energy at which refinement ends


def grid_of(lattice: Lattice) -> dissection.Grid:
    return dissection.Grid(lattice.shape, lattice.bandwidth, lattice.periodic)


def can_factor(lattice: Lattice) -> bool:
    if isinstance(lattice, Chain):
        return True
    return dissection.factor_entries(grid_of(lattice)) <= dissection.MAX_ENTRIES


def require_factorable(lattice: Lattice) -> None:
    if not can_factor(lattice):
        raise SpecError(
            f"On a mesh of shape {lattice.shape} this model needs a matrix factor of about "
            f"{dissection.factor_entries(grid_of(lattice)):,} numbers; the limit is 2**29. "
            "Use fewer knots, or Sobolev.axial(1, p) with k=0, which 'admm' takes at any size."
        )


class Normal(SparseSystem):
    def __init__(self, lattice: Lattice, cone: Sparse, design: Sparse, null: NullFit) -> None:
        require_factorable(lattice)
        super().__init__(lattice.size, cone, design, null)
        self.lattice = lattice
        self.cholesky = Cholesky(dissection.plan(grid_of(lattice)), self.gram, lattice.differences)
        self.basis = cache(lattice.null_basis)

    def with_design(self, design: Sparse, null: NullFit) -> SparseSystem:
        return Normal(self.lattice, self.cone, design, null)

    def factor_with(self, weights: Weights) -> Factor:
        return _NormalFactor(self, weights)

    @cached_property
    def _row_norms(self) -> Array:
        return self.lattice.differences.power(2).sum(axis=1)

    def extremes(self) -> tuple[Array, Array]:
        # Sixteen digits must hold both, with the data's weight between them.
        return 1e-4 * self.density / self._row_norms, 1e10 * self.density / self._row_norms

    def noise(self, weights: Array) -> float:
        return 1e-13 + 1e-15 * float((weights * self._row_norms).max()) / self.density

    def trace(self, weights: Array) -> float:
        return super().trace(np.minimum(weights, STIFFEST * self.density / self._row_norms))

    def stiff_sets(self, weights: Array) -> list[list[Operator]]:
        """Growing sets of operators, each of which far outweighs the data and the others."""
        stiffness = {
            number: float(np.median((weights[operator.rows] * self._row_norms[operator.rows])[::7]))
            for number, operator in enumerate(self.lattice.operators)
        }
        order = sorted(stiffness, key=lambda number: -stiffness[number])
        return [
            [self.lattice.operators[number] for number in order[:count]]
            for count in range(1, len(order))
            if stiffness[order[count - 1]]
            > max(STIFF * self.density, APART * stiffness[order[count]])
        ]


class _Level:
    """The system among the x that a set of stiff operators leaves free.

    Predictors in very different units make such sets. The full factorisation loses these x to
    rounding, as it loses the null space.
    """

    def __init__(self, system: Normal, weights: Array, stiff: list[Operator]) -> None:
        from scipy.sparse.linalg import splu

        self.basis = system.basis(tuple(operator.orders for operator in stiff))
        self.kept = np.ones(len(weights))
        for operator in stiff:
            self.kept[operator.rows] = 0
        rows = (
            sparse.diags_array(np.sqrt(weights * self.kept))
            @ system.lattice.differences
            @ self.basis
        )
        matrix = self.basis.T @ system.gram @ self.basis + rows.T @ rows
        diagonal = matrix.diagonal()
        lift = sparse.diags_array(np.where(diagonal > 0, LIFTS[1] * diagonal, 1.0))
        self.factors = splu(sparse.csc_array(matrix + lift), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def minimise(self, gradient: Array) -> Array:
        return self.basis @ self.factors.solve(gradient @ self.basis / -2)


class _NormalFactor(Factor):
    def __init__(self, system: Normal, weights: Weights) -> None:
        self.system, self.weights = system, weights
        self.entries = system.cholesky.factor(weights)
        sets = system.stiff_sets(weights) if weights.ndim == 1 else []
        self.levels = [_Level(system, weights, stiff) for stiff in sets]

    def _approximate(self, gradient: Array) -> tuple[Array, Array]:
        return self.system.deflated(gradient, partial(self._descend, depth=len(self.levels) - 1))

    def _descend(self, gradient: Array, depth: int) -> tuple[Array, Array]:
        """Solve on a level, then on all the larger spaces, and on the level again."""
        system, lattice = self.system, self.system.lattice
        if depth < 0:
            x = system.cholesky.solve(self.entries, gradient / -2)
            return x, lattice.differentiate(x)

        def on_level(gradient: Array) -> tuple[Array, Array]:
            x = self.levels[depth].minimise(gradient)
            return x, self.levels[depth].kept * lattice.differentiate(x)

        def after(x: Array, z: Array) -> Array:
            return gradient + 2 * (system.gram @ x + lattice.adjoint(weigh(self.weights, z)))

        x, z = on_level(gradient)
        for solve in (partial(self._descend, depth=depth - 1), on_level):
            change = solve(after(x, z))
            x, z = x + change[0], z + change[1]
        return x, z

    def solve(self, gradient: Array, refine: bool = True) -> Step:
        along, along_z = self._approximate(gradient)
        if not refine:
            return Step(along, along_z, gradient)
        x, z, residual = np.zeros(len(along)), np.zeros(len(along_z)), gradient
        first = energy = -np.einsum("i,i", gradient, along)
        for _ in range(REFINEMENTS):
            data, penalty = self.system.gram @ along, weigh(self.weights, along_z)
            curvature = 2 * (np.einsum("i,i", data, along) + np.einsum("i,i", penalty, along_z))
            if not (energy > REFINED * first and curvature > 0):
                break
            length = energy / curvature
            x, z = x + length * along, z + length * along_z
            residual = residual + 2 * length * (data + self.system.lattice.adjoint(penalty))
            change, change_z = self._approximate(residual)
            energy, before = -np.einsum("i,i", residual, change), energy
            along, along_z = change + energy / before * along, change_z + energy / before * along_z
        return Step(x, z, residual)

    def log_determinant(self) -> float:
        return self.system.cholesky.log_determinant(self.entries)
