"""An exact active-set method for a curve with one order of differences.

Given where D[q] f is not zero, and its signs, the fit is a least-squares problem. Rows whose
dual passes its bound join that support, and rows whose jump takes the wrong sign leave it. A row
that is not paid is always in it, with a dual of 0.
"""

from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.linalg.sweep import state_steps
from mbs_model.solvers.base import EXACT, MethodSolution
from mbs_model.solvers.lasso import ExactWorkspace, jump_prices
from mbs_model.solvers.method import Goal

MARGIN = 1e-11  # a dual within this share of its bound does not pass it
FAR = 1e10  # a jump that no data hold moves by at most this many spreads of y
STALLS = 4  # rounds that gain nothing before the method gives up
PIECES_PER_CALL = 10**6  # about half a second of work, after which Python can take a signal
NOTHING = np.empty(0, np.int64), np.empty(0)


class Pieces(ExactWorkspace):
    @staticmethod
    def suits(problem: BlockProblem) -> bool:
        chain = problem.chain
        if chain is None or not chain.has_state:
            return False
        return len(chain.operators) == 1 and chain.degree < chain.reach[0]

    def __init__(self, problem: Quadratic) -> None:
        from mbs_model.solvers.active_set import pieces_kernels, support_kernels

        super().__init__(problem)
        assert problem.chain is not None
        self.chain, self.active, self.pieces = problem.chain, support_kernels, pieces_kernels
        order, nodes = self.chain.reach[0], self.chain.size
        leaves = 1 << (nodes // pieces_kernels.LEAF).bit_length()
        self.curve = pieces_kernels.Curve(
            (0,) * order,
            problem.roots,
            problem.targets,
            state_steps(self.chain, order),
            np.empty((2 * leaves, 2 * order, order + 1)),
            np.empty((nodes, 2 * order, order + 1)),
            np.zeros(nodes, np.int64),
        )
        pieces_kernels.build_tree(self.curve)
        self.work = np.empty((nodes + 1, 2 * order + 1, order + 1))
        self.found, self.duals = np.empty(nodes, np.int64), np.empty(nodes)
        self.widths = self.curve.steps[-1]
        (operator,) = self.chain.operators
        self.kept, prices = (
            operator.kept,
            jump_prices(problem, operator, self.chain.axis.widths(order)),
        )
        self.free = np.flatnonzero(prices == 0)
        self.price = float(operator.paid(prices).min())  # of the cheapest unit jump
        self.shares = prices / self.price
        # A dual times its row's entry is held against the cheapest's bound. The last are padding.
        self.gauges = np.full(nodes, 1 / float(operator.paid(self.shares).mean()))
        np.divide(1, self.shares, self.gauges[: len(prices)], where=prices > 0)
        self.spread = problem.spread + abs(problem.mean - problem.shift)

    @cached_property
    def lam_max(self) -> float:
        start = self.free, np.zeros(len(self.free))
        if self._settle(*start, *NOTHING, 0.0, True)[2] <= self.problem.rounding:
            return 0.0
        return self._scan(self.free, 0.0, np.empty(self.chain.unknowns))[1] / self.price

    def solve_penalised(self, lams: Array, goal: Goal) -> MethodSolution:
        problem, lam, start = self.problem, float(lams[0]), goal.start
        bound, x = min(lam * self.price, 1e300), np.zeros(self.chain.unknowns)
        support, jumps = NOTHING
        if start is not None and start.support is not None and lam < self.lam_max:
            support = start.support if self.kept is None else self.kept[start.support]
            jumps = start.z[start.support] * self.widths[support]
        if self.kept is not None:
            order = np.argsort(support := np.append(support, self.free))
            support, jumps = support[order], np.append(jumps, np.zeros(len(self.free)))[order]
        support, jumps, loss, penalty = self._settle(support, jumps, *NOTHING, bound, True)
        iterations, stalls = 1, 0
        while True:
            count, largest, error = self._scan(support, bound * (1 + MARGIN), x)
            goal.record(iterations, loss + penalty + problem.rss)
            # Shrinking every dual by this share makes them feasible; the gap has a closed form.
            most = max(largest, bound * (1 + MARGIN)) + error
            is_bent = len(support) > len(self.free)
            share = 1 - bound / most if is_bent or count or error > bound else 0.0
            gap, objective = share * (penalty + share * loss), loss + penalty + problem.rss
            is_early = goal.aim > EXACT and gap <= goal.aim * problem.scale(objective)
            is_done = is_early or not (count and largest - bound > 2 * error)
            if is_done or goal.is_spent(iterations) or stalls == STALLS:
                break
            before, added = loss + penalty, (self.found[:count], self.duals[:count], bound)
            trial = self._settle(support, jumps, *added, not stalls)
            if not stalls and not trial[2] + trial[3] < before:
                trial = self._settle(support, jumps, *added, False)
            support, jumps, loss, penalty = trial
            stalls = 0 if loss + penalty < before * (1 - 1e-15) else stalls + 1
            iterations += 1
        z = x[self.chain.level(self.chain.depth)]
        z[support] = jumps / self.widths[support]
        if self.kept is not None:
            z, support = z[self.kept], self.kept.searchsorted(support[self.shares[support] > 0])
        return MethodSolution(
            x, z=z, objective=objective, gap=gap, iterations=iterations, support=support
        )

    def _scan(self, support: Array, limit: float, x: Array) -> tuple[int, float, float]:
        outputs = x, self.found, self.duals
        return self.pieces.scan(self.curve, support, self.work, limit, self.gauges, *outputs)

    def _settle(
        self, support: Array, jumps: Array, found: Array, duals: Array, bound: float, bold: bool
    ) -> tuple[Any, Any, float, float]:
        total = len(support) + len(found)
        widened = np.empty(total, np.int64), np.empty(total), np.empty(total)
        self.active.widen(support, jumps, found, duals, bound, self.shares, *widened)
        support, jumps, bounds = widened
        # Past lam_max the bound no longer says how little a free jump may be held.
        pull = min(bound, self.lam_max * self.price) if len(self.free) and bound else bound
        ridge = pull / (FAR * self.spread)
        while True:
            most = PIECES_PER_CALL // (len(support) + 1) + 1
            count, loss, penalty = self.active.settle(
                self.curve, support, jumps, bounds, ridge, bold, self.work, most
            )
            is_stuck = count == len(support)
            support, jumps, bounds = support[:count], jumps[:count], bounds[:count]
            if loss == loss or is_stuck:
                return support, jumps, loss, penalty
