"""Degrees of freedom: the trace of the derivative of the fitted values in y."""

from collections.abc import Callable
from functools import partial

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.inference.working import working_model, working_unit
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.direct import quadratic_weights


def why_no_df(problem: BlockProblem) -> str | None:
    if problem.constrained:
        return "a model with constraints"
    if not problem.loss.is_smooth:
        return f"the loss {problem.loss!r}"
    if problem.stacked.ells not in ({1}, {2}):
        return "a penalty whose ell is not 1 throughout, or 2 throughout"
    if problem.stacked.ells == {1} and not problem.stacked.is_lasso:
        return "an isotropic penalty with ell=1"
    return None


def deferred_df(
    problem: BlockProblem, lam: Array, solution: MethodSolution, model: Quadratic | None = None
) -> Callable[[], float] | float | None:
    """The degrees of freedom, or a way to find them that holds nothing of the data's size.

    ``model`` is the `working_model` about the solution, if that is at hand.
    """
    if solution.df is not None or why_no_df(problem) or not problem.is_factorable:
        return solution.df
    if not any(lam.tolist()):
        return float(problem.size)
    if problem.proxy is not problem:
        model = model or working_model(problem, solution.x)
        problem, lam = model, lam / working_unit(problem, model)
    if problem.stacked.ells == {2}:
        return partial(smoothing_df, problem.proxy, lam)
    if solution.support is None:
        return None
    return partial(support_df, problem.proxy, solution.support)


def smoothing_df(problem: Quadratic, lam: Array) -> float:
    """For ell = 2, the trace of the hat matrix."""
    trace = problem.system().trace(quadratic_weights(problem.stacked, lam))
    return float(min(max(trace, problem.null.dimension), _most_df(problem)))


def support_df(problem: Quadratic, support: Array) -> float:
    """For ell = 1, the rank of O on the x whose z is zero off the support."""
    chain = problem.chain
    if chain and len(chain.operators) == 1 and problem.is_diagonal and problem.roots.all():
        order = chain.reach[0]
        return float(max(len(support), 1) if chain.axis.period and order else len(support) + order)
    if not len(support):
        return float(problem.null.dimension)
    system = problem.system()
    loose, weights = system.extremes()
    weights[support] = loose[support]
    return float(min(max(round(system.trace(weights)), problem.null.dimension), _most_df(problem)))


def _most_df(problem: Quadratic) -> int:
    return min(len(problem.response), problem.size)
