"""ADMM on the split alpha = z: a linear solve, a soft threshold, and a step of the dual."""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.linalg.base import Step
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import Duals, Metric, gap_by_factor, slopes_at
from mbs_model.solvers.lasso import LassoWorkspace
from mbs_model.solvers.method import Goal

CHECK_EVERY = 20  # a certificate costs about three iterations


class Paper(LassoWorkspace):
    """The paper's iteration, with the factor 2 of the loss restored. The dual u is unscaled."""

    def __init__(self, problem: Quadratic, rho: float | None) -> None:
        super().__init__(problem)
        self.rho = rho

    def solve_penalised(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, block, start = self.problem, self.problem.stacked, goal.start
        lams = np.minimum(lam, 1e150)
        bounds, rho = block.row_lams(lams) * block.scales, np.empty(block.rows)
        for number in {norm.block for norm in block.norms}:
            rows = np.r_[tuple(norm.rows for norm in block.norms if norm.block == number)]
            rho[rows] = self.rho or bounds[rows].mean() / problem.spread
        for norm in block.norms:  # a group's projection is a scaling only in its own metric
            if norm.groups is not None:
                rho[norm.rows] *= (norm.scales / norm.scales.mean()) ** 2
        metric, at_zero = Metric(rho / 2), problem.gradient(np.zeros(block.unknowns))
        factor, lower = self.system.factor(metric.penalty), -math.inf
        alpha, u = np.zeros(block.rows), np.zeros(block.rows)
        if start is not None:
            alpha, u = start.z, start.warm * bounds if start.method == "paper_admm" else u
        for iteration in range(1, goal.max_iter + 1):
            x, z, *_ = factor.solve(at_zero + block.adjoint(u - rho * alpha), refine=False)
            ahead = u + rho * z
            u = self._project(ahead, bounds)
            alpha = (ahead - u) / rho
            goal.record(iteration, x)
            is_spent = goal.is_spent(iteration)
            if iteration % CHECK_EVERY == 0 or is_spent:
                objective = problem.objective(x, lam, z)
                duals = Duals(slopes_at(problem, x), u, np.empty(0))
                gap, _ = gap_by_factor(problem, lam, Step(x, z), duals, factor, metric)
                lower = max(lower, objective - gap)
                if is_spent or objective - lower <= goal.aim * problem.scale(objective):
                    break
        solution = MethodSolution(x, z=z, u=u, objective=objective, gap=max(objective - lower, 0.0))
        solution.iterations, solution.warm, solution.method = iteration, u / bounds, "paper_admm"
        solution.support = np.flatnonzero(alpha) if block.is_lasso else None
        solution.used_rho = True
        return solution

    def _project(self, u: Array, bounds: Array) -> Array:
        """The nearest feasible dual."""
        projected = np.clip(u, -bounds, bounds)
        for norm in self.problem.norms:
            if norm.groups is not None:
                lengths = norm.lengths(u[norm.rows] / bounds[norm.rows])
                projected[norm.rows] = u[norm.rows] / norm.per_row(np.maximum(lengths, 1.0))
        return projected
