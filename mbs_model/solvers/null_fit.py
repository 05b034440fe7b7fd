"""The best fit whose penalty is zero, under any loss and constraints."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.assembly.streamed import Streamed
from mbs_model.solvers import newton, smooth
from mbs_model.solvers.base import EXACT, MethodSolution
from mbs_model.solvers.certificate import slopes_at
from mbs_model.solvers.interior_point.workspace import Interior
from mbs_model.solvers.method import Goal, Workspace
from mbs_model.solvers.null import holding_duals, threshold, unpenalised
from mbs_model.solvers.streamed_newton import Damped


@dataclass
class NullSolution:
    problem: BlockProblem
    x: Array
    slopes: Array
    multipliers: Array
    unit: float = 1.0  # the loss over the problem's, if that is only its quadratic model at x

    @cached_property
    def threshold(self) -> float:
        """For ell = 1 or inf, a lam from which x is optimal: that of the least stationary duals."""
        problem = self.problem
        duals = holding_duals(problem, problem.proxy.system(), self.slopes, self.multipliers)
        return self.unit * threshold(problem.stacked, duals.u)


class _Confined(Workspace):
    problem: Quadratic

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        problem = self.problem
        if not problem.constrained:
            return unpenalised(problem, problem.null_fit)
        x, duals = Interior(problem).held(goal.is_series)
        solution = unpenalised(problem, x)
        solution.multipliers = duals.multipliers
        return solution


def null_solution(problem: BlockProblem, is_series: bool = False) -> NullSolution:
    if problem.loss.is_smooth:
        goal = Goal(EXACT, EXACT, newton.MAX_STEPS, needs_gap=False, is_series=is_series)
        found = smooth.around(_Confined, problem).solve(np.zeros(len(problem.blocks)), goal)
        x, multipliers = found.x, np.empty(0) if found.multipliers is None else found.multipliers
        if isinstance(problem, Streamed):
            unit = (model := problem.model(x, Damped(1.0))).total_weight
            return NullSolution(model, x, slopes_at(model, x), multipliers / unit, unit)
        slopes = slopes_at(problem, x)
    else:
        x, (slopes, _, multipliers) = Interior(problem).held()
    return NullSolution(problem, x, slopes, multipliers)
