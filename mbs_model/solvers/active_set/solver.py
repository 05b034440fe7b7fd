"""The `ActiveSet` solver."""

from dataclasses import dataclass

from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.solvers import lasso, newton
from mbs_model.solvers.active_set.dynamic_program import DynamicProgram
from mbs_model.solvers.active_set.pieces import Pieces
from mbs_model.solvers.active_set.support import SupportSearch
from mbs_model.solvers.base import EXACT
from mbs_model.solvers.lasso import LassoWorkspace
from mbs_model.solvers.method import Iterative, Workspace

CURVE_AIM = 1e-10


@dataclass(frozen=True, repr=False)
class ActiveSet(Iterative):
    """An exact method for a curve with ℓ = 1 and a smooth loss: it searches for the breakpoints.

    Steps (order 1, ``k=0``) need no search, and are found by dynamic programming.

    Parameters
    ----------
    tol : float, optional
        The excess of the objective that must be proven; anything above 1e-4 counts as 1e-4.
    max_iter : int
        The most rounds of one solve.
    """

    name = "active_set"
    is_combinatorial = True

    def refusal(self, problem: BlockProblem) -> str | None:
        if reason := lasso.refusal(problem):
            return reason
        return (
            None if problem.chain else "it needs a curve: one mesh with one axis, and not isotropic"
        )

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        return CURVE_AIM, EXACT

    def prepare(self, problem: BlockProblem) -> Workspace:
        return newton.around(exact_workspace, problem)


def exact_workspace(problem: Quadratic) -> LassoWorkspace:
    if not Pieces.suits(problem):
        return SupportSearch(problem)
    return DynamicProgram(problem) if DynamicProgram.suits(problem) else Pieces(problem)
