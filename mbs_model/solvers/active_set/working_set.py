"""An active-set method on a problem's `Reduction` to a lasso (Osborne, Presnell and Turlach).

The lasso's matrix is dense, so the method costs nothing for the width of the design's rows, or for
the number of terms.
"""

from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.gram_problems import GramQuadratic
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.linalg.base import Pair
from mbs_model.linalg.bordered.lapack import DenseCholesky
from mbs_model.solvers.active_set.reduction import CurveReduction, Reduction
from mbs_model.solvers.active_set.sums import SumReduction, is_reducible
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.direct import quadratic_weights
from mbs_model.solvers.lasso import ExactWorkspace
from mbs_model.solvers.method import Goal

# The most nodes at which the dense set-up beats a path by banded factors; and by dense ones.
BANDED_NODES, DENSE_NODES = 500, 2048
REFINEMENTS = 2
CLOSE = 1e-7  # if the duals shrink by less, the loss counts for nothing in the gap


class WorkingSet(ExactWorkspace):
    @staticmethod
    def suits(problem: BlockProblem) -> bool:
        """For sums; and for curves that have no state, because of a combination or of wide rows."""
        if (chain := problem.chain) is None:
            return is_reducible(problem)
        if chain.axis.period or len(chain.operators) > 1 or not chain.depth:
            return False
        most = DENSE_NODES if chain.bandwidth == chain.shape else BANDED_NODES
        return (bool(chain.combinations) or not chain.is_local) and chain.size <= most

    def __init__(self, problem: Quadratic) -> None:
        from mbs_model.solvers.active_set import working_set_kernels

        super().__init__(problem)
        self.kernels = working_set_kernels
        self.lasso: Reduction = (
            SumReduction(problem) if isinstance(problem, GramQuadratic) else CurveReduction(problem)
        )
        self.scales = problem.stacked.scales[self.lasso.rows]
        self.work = np.empty((len(self.scales),) * 2)

    @cached_property
    def lam_max(self) -> float:
        self._weigh(np.ones(len(self.problem.blocks)))
        return float(np.abs(self.lasso.pulls / self.scales).max())

    def _weigh(self, lam: Array) -> None:
        if isinstance(self.lasso, SumReduction):
            weights = quadratic_weights(self.problem.stacked, lam)
            weights[self.lasso.rows] = 0
            self.lasso.weigh(weights)

    def solve_penalised(self, lam: Array, goal: Goal) -> MethodSolution:
        self._weigh(lam)
        problem, lasso, start = self.problem, self.lasso, goal.start
        bounds = problem.stacked.row_lams(np.minimum(lam, 1e150))[lasso.rows] * self.scales
        z, pulls, iterations = np.zeros(problem.stacked.rows), lasso.pulls, 0
        is_flat = bool((np.abs(pulls) <= bounds * (1 + 1e-15)).all())
        if start is not None and start.support is not None and not is_flat:
            z[start.support] = start.z[start.support]
        z = z[lasso.rows]
        for _ in range(REFINEMENTS):
            if not is_flat:
                left = goal.max_iter - iterations
                iterations += self.kernels.descend(lasso.hessian, pulls, bounds, z, self.work, left)
            support = np.flatnonzero(z)
            solution = self._certified(lasso.origin, lasso.step(support, z[support]), bounds)
            if solution.gap > goal.aim * problem.scale(solution.objective) and len(support):
                solution = self._refined(solution, bounds)
            goal.record(iterations, solution.objective)
            is_done = solution.gap <= goal.aim * problem.scale(solution.objective)
            if is_done or goal.is_spent(iterations):
                break
            # The duals from the rows themselves make up for the rounding of the dense matrix.
            assert solution.u is not None
            z = solution.z[lasso.rows].copy()
            pulls = solution.u[lasso.rows] + 2 * (lasso.hessian @ z)
        solution.iterations = max(iterations, 1)
        return solution

    def _refined(self, found: MethodSolution, bounds: Array) -> MethodSolution:
        """A Newton step on the support. Added to x, it undoes the rounding that x has."""
        assert found.u is not None
        lasso = self.lasso
        support = np.flatnonzero(z := found.z[lasso.rows])
        factor = DenseCholesky(lasso.hessian[np.ix_(support, support)])
        step = factor.solve((found.u[lasso.rows] - bounds * np.sign(z))[support] / 2)
        refined = self._certified((found.x, found.z), lasso.step(support, step), bounds)
        return refined if refined.gap < found.gap else found

    def _certified(self, point: Pair, step: Pair, bounds: Array) -> MethodSolution:
        """All the duals shrink by one share to be feasible, and the gap has a closed form.

        A penalty with ell = 2 counts as more rows of the loss.
        """
        problem, lasso, x, z = self.problem, self.lasso, point[0] + step[0], point[1] + step[1]
        (loss, gradient), u = problem.misfit_and_gradient(x), 2 * lasso.weights * z
        if u.any():
            loss, gradient = loss + u @ z / 2, gradient + problem.stacked.adjoint(u)
        (duals, gain), own = lasso.duals(gradient), z[lasso.rows]
        share, penalty = 1 / max(float(np.abs(duals / bounds).max()), 1.0), bounds @ np.abs(own)
        removable = loss - problem.rss if share < 1 - CLOSE else loss  # a sum's rss is costly
        gap = abs((1 - share) ** 2 * removable + penalty - share * (duals @ own)) + gain
        u[lasso.rows], support = duals, np.arange(len(z))[lasso.rows][own != 0]
        return MethodSolution(
            x, z=z, u=u, objective=loss + penalty, gap=gap, support=support, is_basic=True
        )
