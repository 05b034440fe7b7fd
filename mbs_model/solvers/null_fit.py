"""The best fit whose penalty is zero, under a smooth loss and no constraints."""

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem, Quadratic
from mbs_model.solvers import newton
from mbs_model.solvers.base import EXACT, Solution
from mbs_model.solvers.certificate import slopes_at
from mbs_model.solvers.method import Goal, Workspace
from mbs_model.solvers.null import unpenalised


class _Confined(Workspace):
    problem: Quadratic

    def solve(self, lam: Array, goal: Goal) -> Solution:
        return unpenalised(self.problem, self.problem.null_fit)


def smooth_null_fit(problem: Problem) -> tuple[Array, Array]:
    """The best free x, and the loss's slopes there."""
    goal = Goal(EXACT, EXACT, newton.MAX_STEPS, needs_gap=False)
    x = newton.around(_Confined, problem).solve(np.zeros(len(problem.blocks)), goal).x
    return x, slopes_at(problem, x)
