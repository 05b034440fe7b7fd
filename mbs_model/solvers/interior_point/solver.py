"""The `InteriorPoint` solver."""

from dataclasses import dataclass

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem
from mbs_model.solvers import lasso, newton
from mbs_model.solvers.base import EXACT, Solution
from mbs_model.solvers.interior_point.iteration import interior_point
from mbs_model.solvers.lasso import LassoWorkspace
from mbs_model.solvers.method import Goal, Iterative, Workspace
from mbs_model.solvers.null import unpenalised

AIM = 1e-10  # a step or two more than the promise needs, and the zeros are then clear


@dataclass(frozen=True, repr=False)
class InteriorPoint(Iterative):
    """A primal-dual interior-point method of the library's own. It never loads CVXPY.

    Parameters
    ----------
    tol : float, optional
        The excess of the objective that must be proven; anything above 1e-4 counts as 1e-4.
    max_iter : int
        The most factorisations of one solve.
    """

    name = "interior_point"

    def refusal(self, problem: Problem) -> str | None:
        return lasso.refusal(problem) if problem.stacked.is_lasso else "it needs ell=1"

    def accuracy(self, problem: Problem) -> tuple[float, float]:
        return AIM, EXACT

    def prepare(self, problem: Problem) -> Workspace:
        return newton.around(_Interior, problem)


class _Interior(LassoWorkspace):
    def solve_penalised(self, lam: Array, goal: Goal) -> Solution:
        if self.is_flat(lam):
            return unpenalised(self.problem, self.problem.null_fit)
        return interior_point(self.problem, self.system, lam, goal)
