"""lam_max: the least lam at which the fit lies in the null space of the penalty."""

import math

from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.errors import SpecError
from mbs_model.solvers.active_set.solver import exact_workspace, is_quick
from mbs_model.solvers.admm.lines import Lines
from mbs_model.solvers.null import has_null_fit
from mbs_model.solvers.null_fit import null_solution

PAST_TIES = 1.001  # at the very threshold of a linear programme, other fits tie with the null fit


def lam_max(problem: BlockProblem) -> float:
    """The least lam at which the penalty of the fit is zero, or an upper bound on it."""
    block = problem.stacked
    if block.has_atom:
        raise SpecError(
            "An atom need never make the penalty zero, so there is no lam_max. "
            "Use model.path(x, y).lams for a range of lam."
        )
    if not block.ells <= {1, math.inf}:
        raise SpecError(
            f"With ell={max(block.ells - {1, math.inf}):g} the penalty of the fit nears zero but "
            "never reaches it, so there is no lam_max. "
            "Use model.path(x, y).lams for a range of lam."
        )
    if not has_null_fit(problem):
        raise SpecError(
            "The penalty pulls the fit to 0, which the bounds forbid, so there is no lam_max. "
            "Use model.path(x, y).lams for a range of lam."
        )
    if isinstance(problem, Quadratic) and block.is_lasso and not problem.constrained:
        if is_quick(problem):
            return exact_workspace(problem).lam_max
        if Lines.suits(problem):
            return Lines(problem, None).lam_max
    null = null_solution(problem)
    if problem.loss.is_smooth and problem.is_explained_by(null.x):
        return 0.0
    return null.threshold * (1.0 if problem.loss.is_smooth else PAST_TIES)
