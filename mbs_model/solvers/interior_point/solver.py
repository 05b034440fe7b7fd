"""The method behind `InteriorPoint`."""

import math
from dataclasses import replace

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.solvers import smooth
from mbs_model.solvers.base import EXACT, MethodSolution
from mbs_model.solvers.certificate import NEGLIGIBLE
from mbs_model.solvers.interior_point.workspace import Interior
from mbs_model.solvers.method import Goal, Iterative, Workspace
from mbs_model.solvers.null import has_null_fit
from mbs_model.solvers.null_fit import NullSolution, null_solution

AIM = 1e-8  # a step or two more than the promise needs, and the zeros are then clear
NEARLY_FLAT = 1e-3  # the share of the objective below which a penalty may be one of exactly zero


class InteriorPointMethod(Iterative):
    """A primal-dual interior-point method for every ell, loss and constraint."""

    name = "interior_point"

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        return AIM, EXACT

    def prepare(self, problem: BlockProblem) -> Workspace:
        return _Flattening(problem)


def for_any_loss(problem: BlockProblem) -> Workspace:
    """A kinked loss has a barrier of its own, and a smooth one goes through Newton's method."""
    return smooth.around(Interior, problem) if problem.loss.is_smooth else Interior(problem)


class _Flattening(Workspace):
    """Iterates stay off the boundary, so a fit past lam_max is put there: in the null space."""

    def __init__(self, problem: BlockProblem) -> None:
        super().__init__(problem)
        self.inner = for_any_loss(problem)
        ells = problem.stacked.ells
        self.can_flatten = bool(ells) and ells <= {1, math.inf} and len(problem.blocks) == 1
        self.can_flatten &= has_null_fit(problem)
        self.null: NullSolution | None = None

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, found = self.problem, self.inner.solve(lam, goal)
        scale = problem.scale(found.objective)
        if not (self.can_flatten and lam.all() and found.gap <= goal.accept * scale):
            return found
        if not found.z.any() and found.gap <= NEGLIGIBLE * scale:
            return found
        if problem.penalty(found.z, lam) > NEARLY_FLAT * (found.objective - problem.rss):
            return found
        self.null = self.null or null_solution(problem, goal.is_series)
        objective = problem.misfit(self.null.x)
        gap = max(found.gap + objective - found.objective, 0.0)
        if objective > found.objective and not (gap <= goal.accept * scale and self._is_past(lam)):
            return found
        is_exact = isinstance(problem, Quadratic) and not problem.constrained  # a linear solve
        if is_exact and gap > NEGLIGIBLE * scale and self._is_past(lam):
            gap = 0.0
        support = None if found.support is None else np.empty(0, np.int64)
        flat = replace(found, x=self.null.x, z=np.zeros(len(found.z)), support=support)
        flat.objective, flat.gap = objective, gap
        return flat

    def _is_past(self, lam: Array) -> bool:
        assert self.null is not None
        return bool(lam[0] >= self.null.threshold * (1 - 1e-12))
