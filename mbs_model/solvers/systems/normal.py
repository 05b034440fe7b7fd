"""The system of a surface: normal equations, deflated, and refined by conjugate gradients."""

from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.discrete.nullspace import NullFit, null_basis
from mbs_model.discrete.space import Block, Space
from mbs_model.errors import SpecError
from mbs_model.solvers.systems import dissection
from mbs_model.solvers.systems.base import Factor, SparseSystem, Step
from mbs_model.solvers.systems.cholesky import LIFTS, Cholesky

# Weights, as multiples of the data's, of which a factorisation keeps about eight digits, and four.
STIFF, RIGID = 1e8, 1e12
APART = 1e5  # blocks nearer than this in weight are stiff together
REFINEMENTS = 25
REFINED = 1e-20  # the share of the first step's energy at which refinement ends


def grid_of(space: Space) -> dissection.Grid:
    k = space.stencil.k
    reach = [max(k, order + k * (not space.stencil.nodal)) for order in space.reach]
    for constraint in space.declaration.constraints:
        reach[constraint._along()] = max(reach[constraint._along()], constraint._order)
    wraps = tuple(bool(period) for period in space.mesh.periods)
    return dissection.Grid(space.shape, space.shape if space.is_basis else tuple(reach), wraps)


def can_factor(space: Space) -> bool:
    return space.is_curve or dissection.factor_entries(grid_of(space)) <= dissection.MAX_ENTRIES


def require_factorable(space: Space) -> None:
    if not can_factor(space):
        raise SpecError(
            f"On a mesh of shape {space.shape} this model needs a matrix factor of about "
            f"{dissection.factor_entries(grid_of(space)):,} numbers; the limit is 2**29. Use fewer "
            "knots, or Sobolev.axial(1, p) with k=0, which solver='admm' takes at any size."
        )


class Normal(SparseSystem):
    def __init__(self, space: Space, design: Sparse, null: NullFit) -> None:
        require_factorable(space)
        super().__init__(space, design, null)
        self.cholesky = Cholesky(dissection.plan(grid_of(space)), self.gram, space.differences)
        self.basis = cache(partial(null_basis, space))

    def factor(self, weights: Array) -> Factor:
        return _NormalFactor(self, weights)

    @cached_property
    def _row_norms(self) -> Array:
        return self.space.differences.power(2).sum(axis=1)

    def extremes(self) -> tuple[Array, Array]:
        # Sixteen digits must hold both, with the data's weight between them.
        return 1e-4 * self.density / self._row_norms, 1e10 * self.density / self._row_norms

    def noise(self, weights: Array) -> float:
        return 1e-13 + 1e-15 * float((weights * self._row_norms).max()) / self.density

    def trace(self, weights: Array) -> float:
        return super().trace(np.minimum(weights, RIGID * self.density / self._row_norms))

    def stiff_sets(self, weights: Array) -> list[list[Block]]:
        """Growing sets of blocks, each of which drowns the data and the blocks outside it."""
        stiffness = {
            number: float(np.median((weights[block.rows] * self._row_norms[block.rows])[::7]))
            for number, block in enumerate(self.space.blocks)
        }
        order = sorted(stiffness, key=lambda number: -stiffness[number])
        return [
            [self.space.blocks[number] for number in order[:count]]
            for count in range(1, len(order))
            if stiffness[order[count - 1]]
            > max(STIFF * self.density, APART * stiffness[order[count]])
        ]


class _Level:
    """The system among the x that a set of stiff blocks leaves free.

    Predictors in very different units make such sets. The full factorisation loses these x to
    rounding, as it loses the null space.
    """

    def __init__(self, system: Normal, weights: Array, stiff: list[Block]) -> None:
        from scipy.sparse.linalg import splu

        self.basis = system.basis(tuple(block.orders for block in stiff))
        self.kept = np.ones(len(weights))
        for block in stiff:
            self.kept[block.rows] = 0
        rows = (
            sparse.diags_array(np.sqrt(weights * self.kept)) @ system.space.differences @ self.basis
        )
        matrix = self.basis.T @ system.gram @ self.basis + rows.T @ rows
        diagonal = matrix.diagonal()
        lift = sparse.diags_array(np.where(diagonal > 0, LIFTS[1] * diagonal, 1.0))
        self.factors = splu(sparse.csc_array(matrix + lift), "MMD_AT_PLUS_A", diag_pivot_thresh=0)

    def minimise(self, force: Array) -> Array:
        return self.basis @ self.factors.solve(force @ self.basis / -2)


class _NormalFactor(Factor):
    def __init__(self, system: Normal, weights: Array) -> None:
        self.system, self.weights = system, weights
        self.entries = system.cholesky.factor(weights)
        self.levels = [_Level(system, weights, stiff) for stiff in system.stiff_sets(weights)]

    def _approximate(self, force: Array) -> tuple[Array, Array]:
        return self.system.deflated(force, partial(self._descend, depth=len(self.levels) - 1))

    def _descend(self, force: Array, depth: int) -> tuple[Array, Array]:
        """Solve on a level, then on all the larger spaces, and on the level again."""
        system, space = self.system, self.system.space
        if depth < 0:
            x = system.cholesky.solve(self.entries, force / -2)
            return x, space.differentiate(x)

        def on_level(force: Array) -> tuple[Array, Array]:
            x = self.levels[depth].minimise(force)
            return x, self.levels[depth].kept * space.differentiate(x)

        def after(x: Array, z: Array) -> Array:
            return force + 2 * (system.gram @ x + space.adjoint(self.weights * z))

        x, z = on_level(force)
        for solve in (partial(self._descend, depth=depth - 1), on_level):
            change = solve(after(x, z))
            x, z = x + change[0], z + change[1]
        return x, z

    def solve(self, force: Array, refine: bool = True) -> Step:
        along, along_z = self._approximate(force)
        if not refine:
            return Step(along, along_z, force)
        x, z, leftover = np.zeros(len(along)), np.zeros(len(along_z)), force
        first = energy = -np.einsum("i,i", force, along)
        for _ in range(REFINEMENTS):
            data, penalty = self.system.gram @ along, self.weights * along_z
            curvature = 2 * (np.einsum("i,i", data, along) + np.einsum("i,i", penalty, along_z))
            if not (energy > REFINED * first and curvature > 0):
                break
            length = energy / curvature
            x, z = x + length * along, z + length * along_z
            leftover = leftover + 2 * length * (data + self.system.space.adjoint(penalty))
            change, change_z = self._approximate(leftover)
            energy, before = -np.einsum("i,i", leftover, change), energy
            along, along_z = change + energy / before * along, change_z + energy / before * along_z
        return Step(x, z, leftover)

    def log_determinant(self) -> float:
        return self.system.cholesky.log_determinant(self.entries)
