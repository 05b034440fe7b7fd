"""A curve with first differences and k = 0, by dynamic programming."""

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.solvers.active_set.pieces import Pieces
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.lasso import ExactWorkspace, is_even, jump_prices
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
        self.noise, self.kept = NOISE * problem.spread, chain.operators[0].kept
        self.cuts, self.prices = _cuts(
            self.filled, jump_prices(problem, chain.operators[0], self.widths)
        )
        self.runs = np.diff(self.cuts, prepend=-1, append=chain.size - 1)
        # The null fit is flat between the jumps that are free.
        firsts = np.append(0, np.flatnonzero(self.prices == 0) + 1)
        levels = np.add.reduceat(self.loads, firsts) / np.add.reduceat(self.weights, firsts)
        self.flat = np.repeat(levels, np.diff(firsts, append=len(self.filled)))
        duals = np.abs(np.cumsum(self.weights * self.flat - self.loads)[:-1])
        self.lam_max = float((duals / np.where(self.prices, self.prices, np.inf)).max(initial=0))
        self.most = 1e300 / max(float(self.prices.max()), 1.0)

    def solve_penalised(self, lams: Array, goal: Goal) -> MethodSolution:
        problem, size, lam = self.problem, self.problem.size, min(float(lams[0]), self.most)
        x = np.zeros(2 * size - 1)
        f = x[: len(self.filled)]
        if lam < self.lam_max * (1 - 1e-12):
            self.kernels.fuse(self.weights, self.loads, self.prices, lam, f, self.work)
        else:
            f[:] = self.flat
        count, loss, penalty, gap = self.kernels.audit(
            self.roots, self.targets, f, self.prices, lam, self.noise, self.support
        )
        support, z = self.cuts[self.support[:count]], x[size:]
        if len(f) < size:
            x[:size] = np.repeat(f, self.runs)
        z[support] = (x[support + 1] - x[support]) / self.widths[support]
        if self.kept is not None:
            support = np.flatnonzero(z := z[self.kept])
        solution = MethodSolution(
            x, z=z, objective=loss + penalty + problem.rss, gap=gap, iterations=1
        )
        solution.support, solution.method = support, "dynamic_program"
        return solution


def _cuts(filled: Array, prices: Array) -> tuple[Array, Array]:
    """Where the jump between each two nodes with data lies, and its price; or one price for all.

    It lies where it is cheapest, and of equal places in the one nearest the middle.
    """
    middles = (filled[:-1] + filled[1:] - 1) // 2
    if not len(middles) or is_even(prices):
        return middles, prices[:1]
    rows, gaps = np.arange(filled[0], filled[-1]), np.diff(filled)
    least = np.minimum.reduceat(prices[rows], firsts := filled[:-1] - filled[0])
    is_dearer = prices[rows] > np.repeat(least, gaps) * (1 + 1e-13)
    keys = np.abs(rows - np.repeat(middles, gaps)), is_dearer, np.repeat(middles, gaps)
    return (rows if len(rows) == len(gaps) else rows[np.lexsort(keys)[firsts]]), least
