"""The system of a surface: normal equations, deflated, and refined by conjugate gradients."""

import math
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.basis.chain import Chain
from mbs_model.basis.lattice import Lattice
from mbs_model.basis.operators import Operator
from mbs_model.errors import SpecError
from mbs_model.linalg import dissection
from mbs_model.linalg.base import (
    Factorisation,
    SparseSystem,
    Step,
    Weights,
    batches,
    variances_from_entries,
    weigh,
)
from mbs_model.linalg.cholesky import LIFTS, Cholesky
from mbs_model.linalg.null import NullFit

# Weights, as multiples of the data's, of which a factorisation keeps about eight digits, and four.
STIFF, STIFFEST = 1e8, 1e12
APART = 1e5  # operators nearer than this in weight are stiff together
REFINEMENTS = 25
REFINED = 1e-20  # the share of the first step's energy at which refinement ends
HARMLESS = 1e-8  # a relative error in the inverse that needs no repair
REPAIR_ENTRIES = 2**23  # of a dense basis: 64 MB, and seven such are held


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
            "Use fewer knots. With ell=1 and k=0, 'admm' takes Sobolev.axial(1, p) at any size, "
            "and any other penalty on an even mesh with data in most cells."
        )


class Normal(SparseSystem):
    def __init__(self, lattice: Lattice, cone: Sparse, design: Sparse, null: NullFit) -> None:
        require_factorable(lattice)
        super().__init__(lattice.size, cone, design, null)
        self.lattice = lattice
        plan = dissection.plan(grid_of(lattice))
        nodes = None if lattice.cells is None else lattice.cells.nodes
        self.cholesky = Cholesky(plan, self.gram, lattice.differences, nodes)

    def with_design(self, design: Sparse, null: NullFit) -> SparseSystem:
        return Normal(self.lattice, self.cone, design, null)

    def factor_with(self, weights: Weights) -> Factorisation:
        return _NormalFactor(self, weights)

    @cached_property
    def _row_norms(self) -> Array:
        return self.lattice.differences.power(2).sum(axis=1)

    def extremes(self) -> tuple[Array, Array]:
        # Sixteen digits must hold both, with the data's weight between them.
        return 1e-4 * self.density / self._row_norms, 1e10 * self.density / self._row_norms

    def noise(self, weights: Array) -> float:
        return 1e-13 + 1e-15 * float((weights * self._row_norms).max()) / self.density

    def trace(self, weights: Array, cone_weights: Array | None = None) -> float:
        stiffest = STIFFEST * self.density / self._row_norms
        return super().trace(np.minimum(weights, stiffest), cone_weights)

    def penalty_traces(
        self, factor: Factorisation, weights: Array, differences: Sparse, groups: Array
    ) -> Array:
        assert isinstance(factor, _NormalFactor)
        shares = weights * factor.difference_variances()
        return np.bincount(groups + 1, shares)[1:]

    def stiff_sets(self, weights: Array) -> list[list[Operator]]:
        """Growing sets of operators, each of which far outweighs the data and the others."""
        of_rows = weights * self._row_norms
        if len(self.lattice.operators) == 1 or of_rows.max(initial=0) <= STIFF * self.density:
            return []
        stiffness = {
            number: float(np.median(of_rows[operator.rows][::7]))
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

        self.basis = system.lattice.null_basis(stiff)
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


class _Repair:
    """Puts back into a factor's inverse K the subspace that rounding took from it.

    Given a basis B with B' H B = I, its exact image C = H B, and P = I - B C', the inverse of H is
    B B' + P K P', which is K + left @ right.T.
    """

    def __init__(self, basis: Array, image: Array, solved: Array) -> None:
        sizes = np.sqrt(np.einsum("ij,ij->j", basis, image))
        squares, axes = np.linalg.eigh(basis.T @ image / sizes / sizes[:, None])
        change = axes / sizes[:, None] / np.sqrt(np.maximum(squares, LIFTS[0]))
        self.basis, self.image, solved = basis @ change, image @ change, solved @ change
        kept = self.image.T @ solved  # the identity, if nothing was lost
        self.log_determinant = float(np.linalg.slogdet(kept)[1])
        self.left = np.hstack([self.basis + self.basis @ kept - solved, -self.basis])
        self.right = np.hstack([self.basis, solved])


class _NormalFactor(Factorisation):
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
        whole = self.system.cholesky.log_determinant(self.entries)
        return whole + self._repair.log_determinant if self._repair else whole

    @cached_property
    def _repair(self) -> _Repair | None:
        """None where rounding has lost nothing, or where the space is too large to repair."""
        system, weights = self.system, self.weights
        if weights.ndim > 1 or system.noise(weights) < HARMLESS:
            return None
        basis = self.levels[0].basis if self.levels else system.null.basis
        if not 0 < math.prod(basis.shape) <= REPAIR_ENTRIES:
            return None
        kept = weights * self.levels[0].kept if self.levels else np.zeros(len(weights))
        differences, basis = system.lattice.differences, basis.toarray()
        image = system.gram @ basis + differences.T @ (kept[:, None] * (differences @ basis))
        return _Repair(basis, image, system.cholesky.solve_many(self.entries, image))

    def solve_many(self, rights: Array) -> Array:
        x, repair = self.system.cholesky.solve_many(self.entries, rights), self._repair
        return x + repair.left @ (repair.right.T @ rights) if repair else x

    @cached_property
    def _inverse(self) -> Array:
        return self.system.cholesky.invert(self.entries)

    def inverse_entries(self, rows: Array, columns: Array, unknowns: int) -> Array:
        places = self.system.cholesky.locate(rows, columns)
        entries, off = self._inverse[places], places < 0
        if repair := self._repair:
            for part in batches(len(rows), repair.left.shape[1]):
                pair = repair.left[rows[part]], repair.right[columns[part]]
                entries[part] += np.einsum("ij,ij->i", *pair)
        entries[off] = super().inverse_entries(rows[off], columns[off], unknowns)
        return entries

    def variances(self, rows: Sparse) -> Array:
        if not self.system.lattice.stencil.is_local:
            return super().variances(rows)
        return variances_from_entries(self, rows)

    def difference_variances(self) -> Array:
        """`variances` of the lattice's own differences, without a search for their entries."""
        variances = self.system.cholesky.difference_variances(self._inverse)
        if repair := self._repair:
            differences = self.system.lattice.differences
            for part in batches(differences.shape[0], repair.left.shape[1]):
                pair = (differences[part] @ side for side in (repair.left, repair.right))
                variances[part] += np.einsum("ij,ij->i", *pair)
        return variances

    def draws(self, rows: Sparse, root: Sparse, count: int, rng: np.random.Generator) -> Array:
        system, repair, drawn = self.system, self._repair, []
        for part in batches(count, system.size):
            noise = rng.standard_normal((system.size, part.stop - part.start))
            x = system.cholesky.solve_many(self.entries, noise, half=True)
            if repair:
                noise = rng.standard_normal((repair.basis.shape[1], x.shape[1]))
                x += repair.basis @ (noise - repair.image.T @ x)
            drawn.append(rows @ x)
        return np.hstack(drawn)
