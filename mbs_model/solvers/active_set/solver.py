"""The method behind `ActiveSet`."""

from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.solvers import lasso, smooth
from mbs_model.solvers.active_set.dynamic_program import DynamicProgram
from mbs_model.solvers.active_set.pieces import Pieces
from mbs_model.solvers.active_set.sums import MOST_ROWS, is_reducible
from mbs_model.solvers.active_set.support import SupportSearch
from mbs_model.solvers.active_set.working_set import WorkingSet
from mbs_model.solvers.base import EXACT
from mbs_model.solvers.lasso import LassoWorkspace
from mbs_model.solvers.method import Iterative, Workspace

CURVE_AIM = 1e-10


class ActiveSetMethod(Iterative):
    """Searches for the breakpoints of a curve with ell = 1, or of a sum of them."""

    name = "active_set"
    is_combinatorial = True

    def refusal(self, problem: BlockProblem) -> str | None:
        if is_reducible(problem):
            return smooth.refusal(problem)
        if (reason := lasso.refusal(problem)) or problem.chain:
            return reason
        return (
            "it needs a curve (one mesh with one axis, not isotropic, and with no region), or a "
            f"sum in which at most {MOST_ROWS:,} knots have ell=1, on curves that are not periodic"
        )

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        return CURVE_AIM, EXACT

    def prepare(self, problem: BlockProblem) -> Workspace:
        return smooth.around(exact_workspace, problem)


def is_quick(problem: BlockProblem) -> bool:
    """Whether a support costs much less than a factorisation."""
    return Pieces.suits(problem) or WorkingSet.suits(problem)


def exact_workspace(problem: Quadratic) -> LassoWorkspace:
    if not Pieces.suits(problem):
        return WorkingSet(problem) if WorkingSet.suits(problem) else SupportSearch(problem)
    return DynamicProgram(problem) if DynamicProgram.suits(problem) else Pieces(problem)
