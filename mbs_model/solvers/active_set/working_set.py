"""A curve with one entry in its penalty as a lasso, for any design (Osborne, Presnell and Turlach).

Its rows of z are independent, so x = (the null fit) + T z, where column j of T has the difference j
alone, and is orthogonal under the loss to the null space. The loss is then a quadratic in z with a
dense matrix, and an active-set method on that costs nothing for the width of the design's rows.
"""

from functools import cached_property, lru_cache

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.basis.chain import Chain
from mbs_model.errors import SolverError
from mbs_model.linalg.bordered.lapack import DenseCholesky, independent_rows
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.lasso import ExactWorkspace
from mbs_model.solvers.method import Goal

# The most nodes at which the dense set-up beats a path by banded factors; and by dense ones.
BANDED_NODES, DENSE_NODES = 500, 2048
REFINEMENTS = 2


@lru_cache(maxsize=2)
def _free_and_single(chain: Chain) -> Array:
    """As rows: the null basis, and then for each row of z an x with only that difference."""
    from scipy.sparse.linalg import splu

    null, picks = chain.null_basis().toarray(), chain.differences.indices
    rest = np.delete(
        np.arange(chain.unknowns), np.append(picks, independent_rows(null[: chain.size]))
    )
    singles, links = np.zeros((chain.rows, chain.unknowns)), chain.links.tocsc()
    singles[np.arange(chain.rows), picks] = 1
    try:
        singles[:, rest] = splu(links[:, rest]).solve(-links[:, picks].toarray("F")).T
    except (RuntimeError, ValueError):
        raise SolverError("The rows of the penalty are not independent.") from None
    return np.vstack([null.T, singles])


class WorkingSet(ExactWorkspace):
    @staticmethod
    def suits(problem: BlockProblem) -> bool:
        """For the curves that have no state, because of a combination or of wide rows."""
        chain = problem.chain
        if chain is None or chain.axis.period or len(chain.operators) > 1 or not chain.depth:
            return False
        most = DENSE_NODES if chain.bandwidth == chain.shape else BANDED_NODES
        return (bool(chain.combinations) or not chain.is_local) and chain.size <= most

    def __init__(self, problem: Quadratic) -> None:
        from mbs_model.solvers.active_set import working_set_kernels

        super().__init__(problem)
        assert problem.chain is not None
        self.kernels, basis = working_set_kernels, _free_and_single(problem.chain)
        gram, free = problem.gram_within(basis.T), len(basis) - problem.stacked.rows
        shares = DenseCholesky(gram[:free, :free]).solve(gram[:free, free:])
        self.singles = basis[free:] - shares.T @ basis[:free]
        self.hessian = gram[free:, free:] - gram[free:, :free] @ shares
        self.pulls = -(self.singles @ problem.gradient(problem.null_fit))
        self.work = np.empty(self.hessian.shape)

    @cached_property
    def lam_max(self) -> float:
        if self.problem.is_explained_by(self.problem.null_fit):
            return 0.0
        return float(np.abs(self.pulls / self.problem.stacked.scales).max())

    def solve_penalised(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, start = self.problem, goal.start
        bounds, z = min(lam[0], 1e150) * problem.stacked.scales, np.zeros(len(self.pulls))
        if start is not None and start.support is not None:
            z[start.support] = start.z[start.support]
        pulls, iterations = self.pulls, 0
        for _ in range(REFINEMENTS):
            if lam[0] < self.lam_max:
                left = goal.max_iter - iterations
                iterations += self.kernels.descend(self.hessian, pulls, bounds, z, self.work, left)
            else:
                z[:] = 0
            support = np.flatnonzero(z)
            solution = self._certified(
                problem.null_fit + z[support] @ self.singles[support], z, bounds
            )
            if solution.gap > goal.aim * problem.scale(solution.objective) and len(support):
                solution = self._refined(solution, bounds)
            goal.record(iterations, solution.objective)
            if solution.gap <= goal.aim * problem.scale(solution.objective):
                break
            # The duals from the rows themselves make up for the rounding of the dense matrix.
            z = solution.z.copy()
            pulls = solution.u + 2 * (self.hessian @ z)
        solution.iterations = max(iterations, 1)
        return solution

    def _refined(self, found: MethodSolution, bounds: Array) -> MethodSolution:
        """A Newton step on the support. Added to x, it undoes the rounding that x has."""
        z, support = found.z.copy(), np.flatnonzero(found.z)
        factor = DenseCholesky(self.hessian[np.ix_(support, support)])
        step = factor.solve((found.u - bounds * np.sign(z))[support] / 2)
        z[support] += step
        refined = self._certified(found.x + step @ self.singles[support], z, bounds)
        return refined if refined.gap < found.gap else found

    def _certified(self, x: Array, z: Array, bounds: Array) -> MethodSolution:
        """All the duals shrink by one share to be feasible, and the gap has a closed form."""
        problem, support = self.problem, np.flatnonzero(z)
        gradient, loss, penalty = problem.gradient(x), problem.misfit(x), bounds @ np.abs(z)
        u = -(self.singles @ gradient)
        share = 1 / max(float(np.abs(u / bounds).max()), 1.0)
        gap = (1 - share) ** 2 * (loss - problem.rss) + penalty - share * (u @ z)
        gap = abs(gap) + abs(gradient @ problem.null.minimise(gradient))
        return MethodSolution(x, z=z, u=u, objective=loss + penalty, gap=gap, support=support)
