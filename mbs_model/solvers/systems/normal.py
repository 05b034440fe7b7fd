"""The system of a surface: normal equations, deflated, and refined by conjugate gradients."""

from functools import cached_property

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.discrete.nullspace import NullFit
from mbs_model.discrete.space import Space
from mbs_model.errors import SpecError
from mbs_model.solvers.systems import dissection
from mbs_model.solvers.systems.base import Factor, SparseSystem, Step
from mbs_model.solvers.systems.cholesky import Cholesky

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
        self.plan = dissection.plan(grid_of(space))
        order = self.plan.order
        self._gram, self._differences = self.gram[order][:, order], space.differences[:, order]
        self._transpose = self._differences.T.tocsr()

    def matrix(self, weights: Array) -> Sparse:
        """The normal equations, in the plan's order."""
        weighted = self._transpose.copy()
        weighted.data *= weights[weighted.indices]
        return self._gram + weighted @ self._differences

    def factor(self, weights: Array) -> Factor:
        return _NormalFactor(self, weights)

    @cached_property
    def _row_norms(self) -> Array:
        return self._differences.power(2).sum(axis=1)

    def extremes(self) -> tuple[Array, Array]:
        # Sixteen digits must hold both, with the data's weight between them.
        return 1e-4 * self.density / self._row_norms, 1e10 * self.density / self._row_norms

    def noise(self, weights: Array) -> float:
        return 1e-13 + 1e-15 * float((weights * self._row_norms).max()) / self.density


class _NormalFactor(Factor):
    def __init__(self, system: Normal, weights: Array) -> None:
        self.system, self.weights = system, weights
        self.cholesky = Cholesky(system.plan, system.matrix(weights))

    def _approximate(self, force: Array) -> tuple[Array, Array]:
        return self.system.deflated(force, lambda rest: self.cholesky.solve(rest / -2))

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
        return self.cholesky.log_determinant()
