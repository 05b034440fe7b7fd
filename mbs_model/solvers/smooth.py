"""Stretching a solver of squared loss to any smooth one."""

from collections.abc import Callable

from mbs_model.assembly.problem import BlockProblem, Quadratic, Rowwise
from mbs_model.assembly.streamed import Streamed
from mbs_model.solvers.method import Workspace
from mbs_model.solvers.newton import Newton
from mbs_model.solvers.streamed_newton import StreamedNewton


def refusal(problem: BlockProblem) -> str | None:
    """Why a solver of unconstrained squared-loss problems cannot be stretched to this one."""
    if problem.constrained:
        return "it takes no constraints"
    if not problem.loss.is_smooth:
        return f"it needs a smooth loss, which {problem.loss!r} is not"
    return None


def around(prepare: Callable[[Quadratic], Workspace], problem: BlockProblem) -> Workspace:
    """A workspace for any smooth loss, from a way to set one up for squared loss."""
    if isinstance(problem, Streamed):
        return StreamedNewton(prepare, problem)
    if isinstance(problem, Rowwise):
        return Newton(prepare, problem)
    assert isinstance(problem, Quadratic)
    return prepare(problem)
