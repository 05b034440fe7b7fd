"""Judging an engine's point by the library's own objective and certificate."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.curve import CurveSpace
from mbs_model.discrete.problem import Problem
from mbs_model.solvers.base import Solution
from mbs_model.solvers.certificate import Duals, gap_by_repair, support_of
from mbs_model.solvers.systems import Step

TIGHT = 1e-9  # an excess at which what the links miss by no longer matters


@dataclass(frozen=True)
class Referee:
    """``accept`` is the excess, and the breach of a constraint, that still counts as converged."""

    problem: Problem
    accept: float

    def judge(self, lam: float, point: Step, duals: Duals, outside: Any = 0.0) -> Solution:
        problem, (cone, limits) = self.problem, self.problem.cone
        with np.errstate(all="ignore"):  # an engine that failed may return anything
            objective = problem.objective(point.x, point.z, lam)
            if not math.isfinite(objective):
                return Solution(point.x, point.z, math.inf, math.inf)
            solution = Solution(point.x, point.z, objective, 0.0)
            shortfall = np.maximum(limits - cone @ point.x, 0)
            # No objective is below that of a perfect fit, from which it is counted.
            solution.gap = min(gap_by_repair(problem, lam, point, duals, outside), abs(objective))
            solution.gap += 2 * float(np.abs(duals.pushes) @ shortfall)
        if not self._is_feasible(point.x):
            solution.gap = math.inf
        solution = self._relinked(lam, solution)
        solution.converged = self.is_small(solution)
        if lam > 0 and problem.space.declaration._ells == {1}:
            solution.support = support_of(problem, lam, point.z, duals.u, problem.scale(objective))
        return solution

    def _relinked(self, lam: float, solution: Solution) -> Solution:
        """A curve whose chain an engine left loose, tied again by differences or by sums."""
        problem, space = self.problem, self.problem.space
        if not isinstance(space, CurveSpace):
            return solution
        drift = space.resum(solution.x) - solution.x
        drift += problem.proxy.null.minimise(problem.proxy.gradient(drift, about_zero=True))
        tight = TIGHT * problem.scale(solution.objective)
        tied: list[Solution] = []
        for x in (space.lift(space.values(solution.x)), solution.x + drift):
            z = space.differentiate(x)
            objective = problem.objective(x, z, lam)
            if not tied and abs(objective - solution.objective) <= tight:
                return solution
            gap = max(objective - solution.objective + solution.gap, 0.0)
            tied.append(Solution(x, z, objective, gap if self._is_feasible(x) else math.inf))
        best = min(tied, key=lambda candidate: candidate.gap)
        # At high order on a fine mesh both are noise, and the engine's own point is the truer.
        return solution if solution.gap <= tight and not self.is_small(best) else best

    def _is_feasible(self, x: Array) -> bool:
        cone, limits = self.problem.cone
        return (limits - cone @ x).max(initial=0) <= self.accept * self.problem.proxy.spread

    def is_small(self, solution: Solution) -> bool:
        return bool(solution.gap <= self.accept * self.problem.scale(solution.objective))

    def better(self, first: Solution, second: Solution) -> Solution:
        """The lower point, with the higher of the two lower bounds."""
        usable = [s for s in (first, second) if math.isfinite(s.gap)]
        if second.converged or not usable:
            return second if second.converged or second.objective < first.objective else first
        best = min(
            usable if self.problem.constrained else (first, second), key=lambda s: s.objective
        )
        bound = max(usable, key=lambda s: s.objective - s.gap)
        best.gap, best.proven = max(best.objective - bound.objective + bound.gap, 0.0), bound.proven
        best.converged = self.is_small(best)
        return best
