"""An exact active-set method for a curve with one order of differences.

Given where D[q] f is not zero, and its signs, the fit is a least-squares problem. Rows whose
dual passes its bound join that support, and rows whose jump takes the wrong sign leave it.
"""

from functools import cached_property
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.curve import as_curve
from mbs_model.discrete.problem import Quadratic
from mbs_model.discrete.space import Space
from mbs_model.solvers.admm.settings import Settings
from mbs_model.solvers.base import Solution
from mbs_model.solvers.systems.sweep import Sweep, state_steps

MARGIN = 1e-11  # a dual within this share of its bound does not pass it
FAR = 1e10  # a jump that no data hold moves by at most this many spreads of y
STALLS = 4  # rounds that gain nothing before the method gives up
PIECES_PER_CALL = 10**6  # about half a second of work, after which Python can take a signal
NOTHING = np.empty(0, np.int64), np.empty(0)


class ActiveSet:
    @staticmethod
    def suits(space: Space) -> bool:
        return Sweep.suits(space) and len(space.blocks) == 1 and space.stencil.k < space.reach[0]

    def __init__(self, problem: Quadratic, settings: Settings) -> None:
        from mbs_model.solvers.admm import active_kernels, pieces_kernels

        self.problem, self.settings, self.space = problem, settings, as_curve(problem.space)
        self.active, self.pieces = active_kernels, pieces_kernels
        order, nodes = self.space.reach[0], self.space.size
        leaves = 1 << (nodes // pieces_kernels.LEAF).bit_length()
        self.curve = pieces_kernels.Curve(
            (0,) * order,
            problem.roots,
            problem.targets,
            state_steps(self.space, order),
            np.empty((2 * leaves, 2 * order, order + 1)),
            np.empty((nodes, 2 * order, order + 1)),
            np.zeros(nodes, np.int64),
        )
        pieces_kernels.build_tree(self.curve)
        self.work = np.empty((nodes + 1, 2 * order + 1, order + 1))
        self.found, self.duals = np.empty(nodes, np.int64), np.empty(nodes)
        self.widths = self.curve.steps[-1]
        self.price = float(self.space.norms[0].scales[0] / self.widths[0])  # of a unit jump
        self.spread = problem.spread + abs(problem.mean - problem.shift)

    @cached_property
    def lam_max(self) -> float:
        if self._settle(*NOTHING, *NOTHING, 0.0, True)[2] <= self.problem.rounding:
            return 0.0
        return self._scan(NOTHING[0], 0.0, np.empty(self.space.unknowns))[1] / self.price

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        problem, bound, x = (
            self.problem,
            min(lam * self.price, 1e300),
            np.zeros(self.space.unknowns),
        )
        support, jumps = NOTHING
        if start is not None and start.support is not None and lam < self.lam_max:
            support = start.support
            jumps = start.z[support] * self.widths[support]
        support, jumps, loss, penalty = self._settle(support, jumps, *NOTHING, bound, True)
        iterations, stalls = 1, 0
        while True:
            count, largest, error = self._scan(support, bound * (1 + MARGIN), x)
            passes = largest - bound > 2 * error
            if not (count and passes) or iterations >= self.settings.max_iter or stalls == STALLS:
                break
            before, added = loss + penalty, (self.found[:count], self.duals[:count], bound)
            trial = self._settle(support, jumps, *added, not stalls)
            if not stalls and not trial[2] + trial[3] < before:
                trial = self._settle(support, jumps, *added, False)
            support, jumps, loss, penalty = trial
            stalls = 0 if loss + penalty < before * (1 - 1e-15) else stalls + 1
            iterations += 1
        # Shrinking every dual by this share makes them feasible; the gap follows in closed form.
        most = max(largest, bound * (1 + MARGIN)) + error
        share = 1 - bound / most if len(support) or count or error > bound else 0.0
        gap = share * (penalty + share * loss)
        z = x[self.space.level(self.space.depth)]
        z[support] = jumps / self.widths[support]
        objective = loss + penalty + problem.rest
        converged = gap <= self.settings.accept * problem.scale(objective)
        return Solution(x, z, objective, gap, iterations, converged, support=support)

    def _scan(self, support: Array, limit: float, x: Array) -> tuple[int, float, float]:
        return self.pieces.scan(self.curve, support, self.work, limit, x, self.found, self.duals)

    def _settle(
        self, support: Array, jumps: Array, found: Array, duals: Array, bound: float, bold: bool
    ) -> tuple[Any, Any, float, float]:
        support, jumps, forces = self.active.widen(support, jumps, found, duals, bound)
        ridge = bound / (FAR * self.spread)
        while True:
            most = PIECES_PER_CALL // (len(support) + 1) + 1
            count, loss, penalty = self.active.settle(
                self.curve, support, jumps, forces, ridge, bold, self.work, most
            )
            is_stuck = count == len(support)
            support, jumps, forces = support[:count], jumps[:count], forces[:count]
            if loss == loss or is_stuck:
                return support, jumps, loss, penalty
