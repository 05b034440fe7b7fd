"""Running the interior-point method to a certified end."""

import math
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.errors import DataError, SolverError
from mbs_model.linalg.base import Step
from mbs_model.solvers.base import Solution
from mbs_model.solvers.certificate import (
    Duals,
    gap_by_factor,
    gap_by_repair,
    shortfall,
    support_of,
)
from mbs_model.solvers.interior_point.crossover import cross_over
from mbs_model.solvers.interior_point.iterate import Iterate
from mbs_model.solvers.interior_point.start import Starts, Warm
from mbs_model.solvers.method import Goal, Workspace
from mbs_model.solvers.null import has_null_fit, holding_weights

MAX_STEPS = 200
STALLS = 4  # certificates that gain nothing before the method gives up
SHORT = 1e-3  # a step this short is a sign of trouble, and calls for a certificate
HELD = 1e-12  # the excess to which a fit in the null space is found
FEASIBLE = 1e-9  # the share of y's spread by which the constraints may be broken at the end


class Interior(Workspace):
    """For squared loss, and for a loss with a kink."""

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.problem, self.system)

    def solve(self, lam: Array, goal: Goal) -> Solution:
        problem, block = self.problem, self.problem.stacked
        lams, flat = self.starts.within_range(lam, has_null_fit(problem))
        solved_at = lam.copy()
        if all(flat) and flat:  # a bound at a lower lam holds here too, and z is nothing
            solved_at[[norm.block for norm in block.norms]] = lams
        best = self._converge(self.starts.at(solved_at, lams, goal.start), solved_at, goal)
        if all(flat) and flat:
            best.z, before, best.objective = 0 * best.z, best.objective, problem.misfit(best.x)
            best.gap += abs(before - best.objective)
        scale = problem.scale(best.objective)
        if block.is_lasso and lam.all() and best.u is not None:
            best.support = support_of(problem, solved_at, best.z, best.u, scale)
            is_plain = isinstance(problem, Quadratic) and problem.chain and not problem.constrained
            if is_plain and best.gap <= goal.accept * scale and goal.needs_gap:
                cross_over(problem.proxy, self.system, solved_at, best)
        return best

    def _converge(self, iterate: Iterate, lam: Array, goal: Goal) -> Solution:
        problem, limit = self.problem, min(goal.max_iter, MAX_STEPS)
        best, lower, stalls = None, problem.rss, 0
        scale = problem.scale(problem.objective(iterate.x, lam, iterate.z))
        for iteration in range(1, limit + 1):
            try:
                length = iterate.step(scale)
            except (DataError, SolverError):  # the weights have outgrown double precision
                if iteration == 1:
                    raise
                length = 0.0
            goal.record(iteration, iterate.x)
            estimate = iterate.estimate
            is_last = iteration == limit or not (length > 0 and math.isfinite(estimate))
            if not (estimate <= goal.aim * scale or is_last or length < SHORT or stalls):
                continue
            objective = problem.objective(iterate.x, lam, iterate.z)
            scale = problem.scale(objective)
            if not (estimate <= goal.aim * scale or is_last or length < SHORT or stalls):
                continue
            found, before = self._certified(iterate, lam, objective, goal), best and best.gap
            lower = max(lower, found.objective - found.gap)
            if (
                best is None
                or (found.gap < math.inf) >= (best.gap < math.inf)
                and (found.objective <= best.objective or found.gap < best.gap)
            ):
                best = found
            if best.gap < math.inf:
                best.gap = min(best.gap, abs(best.objective - lower))
            stalls = 0 if before is None or best.gap < 0.8 * before else stalls + 1
            if best.gap <= goal.aim * scale or is_last or stalls > STALLS:
                break
        assert best is not None
        best.iterations = iteration
        return best

    def _certified(self, iterate: Iterate, lam: Array, objective: float, goal: Goal) -> Solution:
        problem, point, duals = self.problem, Step(iterate.x, iterate.z), iterate.duals()
        gap, _ = gap_by_factor(problem, lam, point, duals, iterate.factor, iterate.metric)
        if not gap <= goal.accept * problem.scale(objective):
            gap = min(gap_by_repair(problem, self.system, lam, point, objective, duals), gap)
        gap = min(gap, objective - problem.rss)
        if problem.constrained:
            breach = shortfall(problem, point.x)
            gap += 2 * float(duals.multipliers @ breach)
            allowed = max(FEASIBLE, goal.aim) * problem.proxy.spread
            gap = gap if breach.max() <= allowed else math.inf
        solution = Solution(point.x, z=point.z, u=duals.u, objective=objective, gap=max(gap, 0.0))
        solution.warm = Warm(
            lam, duals._replace(slopes=np.empty(0)) if problem.loss.is_smooth else duals
        )
        solution.multipliers = duals.multipliers
        return solution

    def held(self) -> tuple[Array, Duals]:
        """The best x whose penalty is zero, and its duals."""
        problem = self.problem
        iterate = self.starts.held(holding_weights(problem.stacked, self.system))
        scale = problem.scale(problem.misfit(iterate.x))
        for _ in range(MAX_STEPS):
            if not iterate.step(scale) > 0:
                break
            if not iterate.estimate > HELD * (scale := problem.scale(problem.misfit(iterate.x))):
                break
        return iterate.x, iterate.duals()
