"""The active-set method on any curve, with one factorisation for each support that it tries.

`pieces` is far quicker, but needs one order of differences on an ordinary axis. Here a large weight
holds each row off the support at zero. That makes the absolute value a Huber function with a very
narrow middle, so the objective is piecewise quadratic, and Newton's method with an exact line
search ends. It stays so where rows are redundant, as on a ring or under a sum of penalties.
"""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.linalg.base import Step
from mbs_model.solvers.base import EXACT, MethodSolution
from mbs_model.solvers.certificate import Duals, gap_by_repair, slopes_at
from mbs_model.solvers.lasso import LassoWorkspace
from mbs_model.solvers.method import Goal
from mbs_model.solvers.null import unpenalised

MARGIN = 1e-9  # a dual within this share of its bound does not pass it
STALLS = 6  # supports in a row that gain nothing before the method gives up


class SupportSearch(LassoWorkspace):
    def solve_penalised(self, lam: Array, goal: Goal) -> MethodSolution:
        if self.is_flat(lam):
            return unpenalised(self.problem, self.problem.null_fit)
        problem, block, start = self.problem, self.problem.stacked, goal.start
        bounds, (loose, rigid) = lam[0] * block.scales, self.system.extremes()
        x, z, signs = problem.null_fit, np.zeros(block.rows), np.zeros(block.rows)
        if start is not None and start.support is not None:
            x, z = start.x, start.z
            signs[start.support] = np.sign(z[start.support])
        best, stalls = MethodSolution(x, z=z), 0
        for iteration in range(1, goal.max_iter + 1):
            factor, held = (
                self.system.factor(np.where(signs, loose, rigid)),
                np.where(signs, 0.0, rigid),
            )
            new_x, new_z = x, z
            for _ in range(2):  # the loose weights hold the first step back a little
                u = bounds * signs + 2 * held * new_z
                step = factor.solve(problem.gradient(new_x) + block.adjoint(u))
                new_x, new_z = new_x + step.x, new_z + step.z
            # A row leaves when it comes within the narrow middle, or passes it.
            edge = bounds / (2 * rigid)
            leaving = np.flatnonzero((signs * new_z < edge * (1 - MARGIN)) & (signs != 0))
            is_spent = goal.is_spent(iteration)
            if len(leaving) and not is_spent:
                before, after = (signs * z - edge)[leaving], (signs * new_z - edge)[leaving]
                crossings = np.where(before > 0, before / (before - after), 0.0)
                length = crossings.min()
                x, z = x + length * (new_x - x), z + length * (new_z - z)
                signs[leaving[crossings <= length]] = 0
                continue
            x, z, u = new_x, new_z, bounds * signs + 2 * held * new_z
            objective = problem.objective(x, lam, z)
            goal.record(iteration, objective)
            stalls = 0 if objective < best.objective * (1 - 1e-15) else stalls + 1
            excess = np.pad(np.abs(u) / bounds - 1, 1)
            peaks = (excess[1:-1] > MARGIN) & (excess[1:-1] >= np.maximum(excess[:-2], excess[2:]))
            is_last = not peaks.any() or stalls > STALLS or is_spent
            if objective <= best.objective or is_last:
                best = MethodSolution(x, z=z, u=u, objective=objective)
                best.support = np.flatnonzero(signs * z > 1e3 * edge)
            if is_last or goal.aim > EXACT:
                duals = Duals(slopes_at(problem, x), u, np.empty(0))
                gap = gap_by_repair(problem, self.system, lam, Step(x, z), objective, duals)
                best.gap = gap if best.x is x else math.inf
                if is_last or best.gap <= goal.aim * problem.scale(objective):
                    break
            signs[peaks] = np.sign(u[peaks])
        best.iterations = iteration
        return best
