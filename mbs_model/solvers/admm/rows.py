"""ADMM for any ell = 1 problem, on the split alpha = z, with a rho for each row.

One rho cannot suit both kinds of row: where the optimum has z = 0 it should be huge, and elsewhere
tiny. So each row's is set again from time to time, by how sure the iterates are of its kind.
The work is done on w = bounds * z, whose penalty is the sum of the groups' lengths, and whose duals
v have lengths of at most 1.
"""

import math

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Quadratic
from mbs_model.linalg.base import Step
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.certificate import Duals, Metric, gap_by_factor, slopes_at
from mbs_model.solvers.lasso import LassoWorkspace
from mbs_model.solvers.method import Goal
from mbs_model.solvers.null import unpenalised

# Tuned on curves of orders 1 to 4 and on small surfaces, from lam_max / 3 to lam_max / 1e6.
RELAXATION = 1.6
PERIOD = 10  # iterations between factorisations; later a tenth of those so far, so that rho settles
CENTRE = 0.5  # the central rho, times the mean length of a w
TRUST = 0.01  # the share of the gap that is put down to error in the duals
DUAL_ERROR = 1e-4, 0.1  # relative: the least, and that of a warm start
LEAST_SHARE = 1e-6  # of the loss that a fit could save: a penalty below it gives rho no scale


def unit_duals(problem: Quadratic, start: MethodSolution) -> Array:
    """The duals v of a solution at any lam, if it has them; the longest of each block is 1."""
    v = np.zeros(problem.stacked.rows)
    if start.u is not None:
        most = np.zeros(len(problem.blocks))
        for norm in problem.norms:
            most[norm.block] = max(most[norm.block], norm.threshold(start.u[norm.rows]))
        np.divide(
            start.u, problem.stacked.row_lams(most) * problem.stacked.scales, v, where=start.u != 0
        )
    return v


class Rows(LassoWorkspace):
    def __init__(self, problem: Quadratic, rho: float | None) -> None:
        super().__init__(problem)
        self.rho, self.at_zero = rho, problem.gradient(np.zeros(problem.stacked.unknowns))
        self.gain = max(problem.misfit(problem.null_fit) - problem.rss, problem.rounding)

    def solve_penalised(self, lam: Array, goal: Goal) -> MethodSolution:
        problem, block, start = self.problem, self.problem.stacked, goal.start
        if self.is_flat(lam) or not block.rows:
            return unpenalised(problem, problem.null_fit)
        bounds = block.row_lams(np.minimum(lam, 1e150)) * block.scales
        alpha, v = np.zeros((2, block.rows))
        if start is not None and start.u is not None:
            alpha, v = bounds * start.z, unit_duals(problem, start)
            rho = self._adapt(self._centre(bounds, alpha), alpha, v, DUAL_ERROR[1])
        else:
            rho = self._centre(bounds, None)
        best, lower, iteration, is_spent = None, -math.inf, 0, False
        while not is_spent:
            metric = Metric(rho * bounds**2 / 2)
            factor = self.system.factor(metric.penalty)
            for _ in range(max(PERIOD, iteration // 10)):
                gradient = self.at_zero + block.adjoint(bounds * (v - rho * alpha))
                x, z, *_ = factor.solve(gradient, refine=False)
                ahead = v + rho * (alpha + RELAXATION * (bounds * z - alpha))
                v = ahead / np.maximum(self._lengths(ahead), 1.0)
                alpha, iteration = (ahead - v) / rho, iteration + 1
                goal.record(iteration, x)
                if is_spent := goal.is_spent(iteration):
                    break
            objective = problem.objective(x, lam, z)
            duals = Duals(slopes_at(problem, x), bounds * v, np.empty(0))
            gap, _ = gap_by_factor(problem, lam, Step(x, z), duals, factor, metric)
            lower = max(lower, objective - gap, problem.rss)
            if best is None or objective < best.objective:
                best = MethodSolution(x, z=z, u=duals.u, objective=objective)
                best.support = np.flatnonzero(alpha) if block.is_lasso else None
            best.gap = max(best.objective - lower, 0.0)
            if not best.gap > goal.aim * problem.scale(best.objective):
                break
            centre = self._centre(bounds, bounds * z)
            error = np.sqrt(TRUST * min(best.gap, self.gain) / block.rows * centre)
            rho = self._adapt(centre, alpha, v, np.clip(error, DUAL_ERROR[0], 1.0))
        assert best is not None
        best.iterations, best.method, best.used_rho = iteration, "admm", True
        return best

    def _lengths(self, vector: Array) -> Array:
        """The length of each row's group."""
        parts = (norm.per_row(norm.lengths(vector[norm.rows])) for norm in self.problem.norms)
        return np.concatenate([*parts])

    def _centre(self, bounds: Array, w: Array | None) -> Array:
        """The rho of a row whose kind is not known."""
        if self.rho:
            return self.rho * (self._lengths(np.ones(len(bounds))) / self._lengths(bounds)) ** 2
        total = self.gain if w is None else max(self._lengths(w).sum(), LEAST_SHARE * self.gain)
        return np.full(len(bounds), CENTRE * len(bounds) / total)

    def _adapt(self, centre: Array, alpha: Array, v: Array, error: Array | float) -> Array:
        """Raise rho where a dual is clear of its bound, and lower it where alpha is clear of 0."""
        slack = np.maximum(1 - self._lengths(v), 0)
        rho = centre * (error + slack) / (error + centre * self._lengths(alpha))
        # A group's length is straight along the group, but has the curvature 1 / length across it.
        bent = centre / (1 + 2 * centre * self._lengths(alpha))
        return np.where(self._lengths(np.ones(len(v))) > 1, np.maximum(rho, bent), rho)
