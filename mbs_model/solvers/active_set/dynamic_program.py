"""A curve with first differences and k = 0, by dynamic programming."""

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.solvers.active_set.pieces import Pieces
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.lasso import ExactWorkspace
from mbs_model.solvers.method import Goal

NOISE = 1e-13  # a jump below this share of the spread of y is rounding, and no breakpoint


class DynamicProgram(ExactWorkspace):
    @staticmethod
    def suits(problem: BlockProblem) -> bool:
        return Pieces.suits(problem) and problem.chain is not None and problem.chain.reach == (1,)

    def __init__(self, problem: Quadratic) -> None:
        from mbs_model.solvers import fused_kernels

        super().__init__(problem)
        assert problem.chain is not None
        self.kernels, chain = fused_kernels, problem.chain
        self.filled = np.flatnonzero(problem.roots[:, 0, 0])
        self.roots, self.targets = problem.roots[self.filled, 0, 0], problem.targets[self.filled, 0]
        self.weights, self.loads = 2 * self.roots**2, 2 * self.roots * self.targets
        self.work, self.support = np.empty(8 * len(self.filled)), np.empty(chain.size, np.int64)
        self.widths = chain.axis.widths(1)
        self.price = float(problem.norms[0].scales[0] / self.widths[0])
        self.level = self.loads.sum() / self.weights.sum()
        duals = np.cumsum(self.weights * self.level - self.loads)[:-1]
        self.lam_max = float(np.abs(duals).max(initial=0)) / self.price
        self.noise = NOISE * problem.spread
        # A jump between two nodes with data may lie anywhere in the gap: put it in the middle.
        self.cuts = (self.filled[:-1] + self.filled[1:] - 1) // 2
        self.runs = np.diff(self.cuts, prepend=-1, append=chain.size - 1)

    def solve_penalised(self, lams: Array, goal: Goal) -> MethodSolution:
        problem, size, lam = self.problem, self.problem.size, float(lams[0])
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
        solution = MethodSolution(
            x, z=z, objective=loss + penalty + problem.rss, gap=gap, iterations=1
        )
        solution.support, solution.method = support, "dynamic_program"
        return solution
