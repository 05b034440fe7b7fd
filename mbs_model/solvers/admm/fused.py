"""A curve with first differences and k = 0, by dynamic programming."""

import numpy as np

from mbs_model.discrete.problem import Quadratic
from mbs_model.solvers.admm.active import ActiveSet
from mbs_model.solvers.admm.settings import Settings
from mbs_model.solvers.base import Solution

NOISE = 1e-13  # a jump below this share of the spread of y is rounding, and no breakpoint


class Fused:
    @staticmethod
    def suits(problem: Quadratic) -> bool:
        return ActiveSet.suits(problem.space) and problem.space.reach == (1,)

    def __init__(self, problem: Quadratic, settings: Settings) -> None:
        from mbs_model.solvers.admm import fused_kernels

        self.problem, self.settings, self.kernels = problem, settings, fused_kernels
        space = problem.space
        self.filled = np.flatnonzero(problem.roots[:, 0, 0])
        self.roots, self.targets = problem.roots[self.filled, 0, 0], problem.targets[self.filled, 0]
        self.weights, self.loads = 2 * self.roots**2, 2 * self.roots * self.targets
        self.work, self.support = np.empty(8 * len(self.filled)), np.empty(space.size, np.int64)
        self.widths = space.rulers[0].widths(1)
        self.price = float(space.norms[0].scales[0] / self.widths[0])
        self.level = self.loads.sum() / self.weights.sum()
        duals = np.cumsum(self.weights * self.level - self.loads)[:-1]
        self.lam_max = float(np.abs(duals).max(initial=0)) / self.price
        self.noise = NOISE * problem.spread
        # A jump between two nodes with data may lie anywhere in the gap: put it in the middle.
        self.cuts = (self.filled[:-1] + self.filled[1:] - 1) // 2
        self.runs = np.diff(self.cuts, prepend=-1, append=space.size - 1)

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        problem, size = self.problem, self.problem.space.size
        x = np.zeros(2 * size - 1)
        f = x[: len(self.filled)]
        if lam < self.lam_max * (1 - 1e-12):
            self.kernels.fuse(self.weights, self.loads, lam * self.price, f, self.work)
        else:
            f[:] = self.level
        count, loss, penalty, gap = self.kernels.audit(
            self.roots, self.targets, f, min(lam * self.price, 1e300), self.noise, self.support
        )
        support, z = self.cuts[self.support[:count]], x[size:]
        if len(f) < size:
            x[:size] = np.repeat(f, self.runs)
        z[support] = (x[support + 1] - x[support]) / self.widths[support]
        objective = loss + penalty + problem.rest
        converged = gap <= self.settings.accept * problem.scale(objective)
        return Solution(x, z, objective, gap, 1, converged, support=support)
