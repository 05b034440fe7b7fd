"""Accelerated proximal gradient (Beck and Teboulle, 2009), for an image seen through an operator.

The loss is only multiplied by, and is majorised by a diagonal. The proximal map is one sweep of
exact solves on the lines, from the last step's duals. Momentum restarts when it points uphill
(O'Donoghue and Candès, 2015). The one factorisation is the certificate's.
"""

import math
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem
from mbs_model.linalg.base import Step
from mbs_model.solvers import lasso, smooth
from mbs_model.solvers.base import SURFACE, MethodSolution
from mbs_model.solvers.by_lines import LineWorkspace, has_lines
from mbs_model.solvers.certificate import Duals, gap_as_given, gap_by_repair, slopes_at
from mbs_model.solvers.method import Goal, Iterative, Workspace
from mbs_model.solvers.null import unpenalised

CHECK_EVERY = 10  # a check costs about one step
# A proof costs as much as fifty steps. It is tried once a check gains less than this share of the
# aim, and after a failure not before this many times the steps.
SETTLED, RETRY = 0.03, 1.4
UNREAD = 1e-3  # the share of the mean curvature that a node gets if no row reads it


class ProximalGradient(Iterative):
    name = "proximal_gradient"

    def refusal(self, problem: BlockProblem) -> str | None:
        if problem.lattice is None or problem.lattice.is_local or not has_lines(problem):
            return "it needs an operator, and first differences along each axis of a surface"
        return lasso.refusal(problem)

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        return SURFACE, SURFACE

    def prepare(self, problem: BlockProblem) -> Workspace:
        return smooth.around(_Accelerated, problem)


class _Accelerated(LineWorkspace):
    @cached_property
    def curvatures(self) -> Array:
        """A diagonal that is no less than the Hessian of the loss."""
        sizes = abs(self.problem.design)
        sums = 2 * (sizes.sum(axis=1) @ sizes)
        return np.maximum(self.on_grid(sums), UNREAD * sums.mean())

    def solve_penalised(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, start = self.problem, goal.start
        if problem.is_factorable and self.is_flat(lam):
            return unpenalised(problem, problem.null_fit)
        weights, weight = self.curvatures, min(float(lam[0]), 1e150)
        f = ahead = self.on_grid(problem.null_fit if start is None else start.x)
        parts, copies = np.zeros((2, len(self.shape), len(f)))  # the penalty's gradient, by axis
        if start is not None and start.method == ProximalGradient.name:
            parts = start.warm * weight
        momentum, last, due, best = 1.0, math.inf, 0.0, None
        with self.threads() as threads:
            for step in range(1, goal.max_iter + 1):
                loads = weights * ahead - self.on_grid(problem.gradient(self.lattice.live(ahead)))
                for axis in range(len(parts)):
                    own = loads - parts.sum(axis=0) + parts[axis]
                    self.fuse(threads, weight, axis, weights, own, copies[axis])
                    parts[axis] = own - weights * copies[axis]
                change = copies[-1] - f
                if np.einsum("i,i,i", weights, ahead - copies[-1], change) > 0:
                    momentum = 1.0
                momentum, before = (1 + math.sqrt(1 + 4 * momentum**2)) / 2, momentum
                f, ahead = copies[-1].copy(), copies[-1] + (before - 1) / momentum * change
                is_spent = goal.is_spent(step)
                if step % CHECK_EVERY and not is_spent:
                    continue
                best = self._flattened(copies, weight)
                goal.record(step, best.objective)
                enough, gain = goal.aim * problem.scale(best.objective), abs(last - best.objective)
                last = best.objective
                if is_spent or (gain <= SETTLED * enough and step >= due):
                    best.u, best.proven, due = self.duals(parts), goal.needs_gap, RETRY * step
                    best.gap = self._gap(lam, best) if goal.needs_gap else gain / SETTLED
                    if is_spent or best.gap <= enough:
                        break
        assert best is not None
        best.iterations, best.warm, best.method = step, parts / weight, ProximalGradient.name
        return best

    def _flattened(self, copies: Array, lam: float) -> MethodSolution:
        """The last copy, with each region that the copies find flat at its mean."""
        labels, weights = self.flat_regions(copies)[0], self.curvatures
        f = (np.bincount(labels, weights * copies[-1]) / np.bincount(labels, weights))[labels]
        z, objective = self.differences(f), self.objective(f, lam)
        x, support = self.lattice.live(f), np.flatnonzero(z)
        return MethodSolution(x, z=z, objective=objective, support=support)

    def _gap(self, lam: Array, found: MethodSolution) -> float:
        assert found.u is not None
        problem, point = self.problem, Step(found.x, found.z)
        duals = Duals(slopes_at(problem, found.x), found.u, np.empty(0))
        if not problem.is_factorable:
            return gap_as_given(problem, lam, point, duals, 0.0)
        return gap_by_repair(problem, self.system, lam, point, found.objective, duals, rounds=1)
