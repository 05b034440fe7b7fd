"""What the methods for squared loss with ell = 1 share: the two ends of the range of lam."""

import math
from abc import abstractmethod
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.basis.operators import Operator
from mbs_model.errors import SolverError
from mbs_model.solvers import smooth
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.direct import least_squares
from mbs_model.solvers.method import Goal, Workspace
from mbs_model.solvers.null import null_duals, threshold

FAINT = 1e-60  # a lighter penalty changes no digit of the fit, and its square would underflow


def refusal(problem: BlockProblem) -> str | None:
    if not problem.stacked.ells <= {1}:
        return (
            "it needs ell=1 in every term of the penalty"
            + ", and no atom" * problem.stacked.has_atom
        )
    return smooth.refusal(problem)


def jump_prices(problem: BlockProblem, operator: Operator, widths: Array) -> Array:
    """What a unit jump costs at each row of an operator's grid, at a lam of 1; 0 if it is free."""
    assert problem.lattice is not None
    return problem.lattice.on_grid(operator, problem.stacked.scales) / widths


def is_even(prices: Array, axis: int = 0) -> bool:
    """Whether they are the same all along this axis, but for rounding."""
    return bool((prices.min(axis) >= prices.max(axis) * (1 - 1e-13)).all())


class LassoWorkspace(Workspace):
    """At lam = 0 a method's first step is least squares, and there is nothing left to iterate."""

    problem: Quadratic

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        if any(lam.tolist()):
            return self.solve_penalised(np.maximum(lam, self._least_lam), goal)
        weights = np.zeros(self.problem.stacked.rows)
        return least_squares(self.problem, self.system.factor(weights), weights)

    @abstractmethod
    def solve_penalised(self, lam: Array, goal: Goal) -> MethodSolution: ...

    @cached_property
    def _least_lam(self) -> float:
        block = self.problem.stacked
        return FAINT * self.problem.spread / float(block.scales.max()) / block.magnification

    @cached_property
    def lam_max(self) -> float:
        """The least lam at which the null fit is optimal, or an upper bound on it."""
        problem, block = self.problem, self.problem.stacked
        if problem.is_explained_by(problem.null_fit):
            return 0.0
        return threshold(block, null_duals(block, self.system, problem.gradient(problem.null_fit)))

    @cached_property
    def below_lam_max(self) -> float:
        """A lower bound on it, for a method that has one without a factorisation."""
        return 0.0

    def is_flat(self, lam: Array) -> bool:
        """Whether the null fit is optimal. It costs a factorisation only if lam is large."""
        problem, lattice = self.problem, self.problem.lattice
        if lattice is None:
            return False
        return all(
            lam[0] * problem.stacked.scales[own.rows].mean() * lattice.size
            > 1e-3 * problem.spread * math.prod(np.power(lattice.shape, own.orders, dtype=float))
            for own in lattice.operators
        ) and bool(lam[0] >= self.below_lam_max / 2 and lam[0] >= self.lam_max * (1 - 1e-12))


class ExactWorkspace(LassoWorkspace):
    """A method that ends at the optimum, and whose gap costs next to nothing."""

    def quick_points(self, lams: Array, goal: Goal) -> list[Array]:
        points = []
        for lam in lams:
            try:
                solution = self.solve(lam, goal)
            except SolverError:
                break
            if not solution.gap <= goal.accept * self.problem.scale(solution.objective):
                break
            points.append(solution.x)
            goal = goal._replace(start=solution)
        return points
