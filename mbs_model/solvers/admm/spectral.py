"""ADMM for any multi-index set on a mesh with data, whose linear solve is a cosine transform.

With the differences and the loss split off, the f-update has the matrix
rho_0 I + sum_s rho_s D_s' D_s. A proximal term on the mesh's edges makes that a polynomial in the
axes' Laplacians, which the transform diagonalises. The iteration is written in f and the duals:

    change = -matrix^-1 (slopes + sum_s D_s' (prices_s v_s)),     ahead = f + 2 change,

after which the loss's duals ``slopes`` and the penalty's duals v step along ``ahead``. D_s takes
plain differences here, y has a spread of 1, and a node's mean weight in the loss is 1.
"""

import itertools
import math
from functools import cached_property

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem, Quadratic
from mbs_model.solvers.admm.cosines import Cosines
from mbs_model.solvers.admm.node_losses import Coupled, Separate, has_enough_data
from mbs_model.solvers.admm.row_table import RowTable
from mbs_model.solvers.admm.rows import unit_duals
from mbs_model.solvers.admm.threads import Threads
from mbs_model.solvers.base import Solution
from mbs_model.solvers.lasso import LassoWorkspace
from mbs_model.solvers.method import Goal
from mbs_model.solvers.null import unpenalised

# Tuned on waves and a ball at 40^2, 128^2 and 16^3, with first, second and mixed differences, at
# the best lam and a decade to each side. None of them is critical to within a factor of two.
RELAXATION = 1.9
RHO = 12.0  # an operator's first rho, times the mean price of its rows
RHO_LOSS = 0.8, 2.0  # rho_0 is the lesser of this, and this times the root of the largest rho
BALANCE = 5.0  # rho is moved so that the penalty's gap is this many times the loss's
SETTLING = 200  # iterations; a move may double rho until then, and less and less after
BOOSTS = 1e-3, 1e4  # how far rho may move in all
CHECK_EVERY = 10  # a check costs one or two iterations
SWEEPS = 4, 12  # of `drain`: sparing the rows that are not zero, and then not
THREADED_NODES = 2**16


class Spectral(LassoWorkspace):
    @staticmethod
    def suits(problem: Problem) -> bool:
        lattice = problem.lattice
        if lattice is None or len(lattice.shape) == 1 or not RowTable.suits(lattice):
            return False
        return has_enough_data(problem)

    def __init__(self, problem: Quadratic, rho: float | None) -> None:
        from mbs_model.solvers.admm import spectral_kernels

        super().__init__(problem)
        self.kernels, self.table = spectral_kernels, RowTable(problem)
        self.lattice, self.stencils = self.table.lattice, self.table.stencils
        self.loss = (Separate if problem.is_diagonal else Coupled)(problem)
        self.rho, self.unit = rho and rho / self.loss.weight, self.loss.weight * problem.spread**2
        self.prices = self.table.lay_out(problem.stacked.scales / self.table.widths)
        self.prices *= problem.spread / self.unit
        means = self.prices.sum(axis=1) / np.count_nonzero(self.prices, axis=1)
        self.price, shares = float(means.max()), means / means.max()
        self.cosines = Cosines(self.lattice.shape)
        self.spectrum = np.zeros(self.cosines.padded)
        for share, orders in zip(shares, self.lattice.orders, strict=True):
            self.spectrum += share * self.cosines.spectrum(orders)
        # A group's projection is a scaling only if its rows' steps are in proportion to prices.
        self.steps = np.empty_like(self.prices)
        for first, last in itertools.pairwise(self.stencils[2]):
            prices = self.prices[first:last]
            stiffest = (prices**2 / shares[first:last, None]).max(axis=0)
            self.steps[first:last] = prices / np.where(stiffest, stiffest, 1.0)

    @cached_property
    def below_lam_max(self) -> float:
        """Any direction that pays for its penalty gives a bound. The smoothed gradient is good."""
        gradient = self.loss.gradient(self.problem.null_fit / self.problem.spread)
        gains = np.divide(1, self.spectrum, np.zeros(self.spectrum.shape), where=self.spectrum > 0)
        gains = (gains / gains.max()).astype(np.float32)
        f = self.cosines.filter(gradient.astype(np.float32), gains, 1).astype(float)
        penalty = self.kernels.variation(self.stencils, self.prices, f, np.empty_like(self.prices))
        return float(np.einsum("i,i", gradient, f)) / penalty if penalty else 0.0

    def solve_penalised(self, lam: Array, goal: Goal) -> Solution:
        if self.problem.is_factorable and self.is_flat(lam):
            return unpenalised(self.problem, self.problem.null_fit)
        with Threads(self.lattice.size >= THREADED_NODES) as threads:
            return self._iterate(min(float(lam[0]), 1e150), goal, threads)

    def _iterate(self, lam: float, goal: Goal, threads: Threads) -> Solution:
        problem, kernels, size = self.problem, self.kernels, self.lattice.size
        prices, gradient, state = lam * self.prices, np.empty(size), np.zeros((4, size))
        (f, ahead, slopes, copy), total = state, np.empty(size, np.float32)
        z, v = np.zeros((2, *prices.shape))
        if goal.start is not None:
            f[:], v = (
                goal.start.x / problem.spread,
                self.table.lay_out(unit_duals(problem, goal.start)),
            )
        slopes[:], copy[:] = self.loss.gradient(f), f
        kernels.gather(self.stencils, prices, v, gradient, 0, size)
        best, objective, lower, iteration, boost, due = f, math.inf, problem.rss, 0, 1.0, 0.0
        while iteration < goal.max_iter:
            rho = self.rho or boost * RHO * lam * self.price
            rho_loss = min(RHO_LOSS[0], max(RHO_LOSS[1] * rho**0.5, 1e-6))
            steps = self.steps * (rho / lam)
            inverse = (-1 / (rho_loss + rho * self.spectrum)).astype(np.float32)
            for left in reversed(range(min(CHECK_EVERY, goal.max_iter - iteration))):
                relax = RELAXATION if left else 1.0  # a check needs v within its balls
                change = self.cosines.filter(
                    np.add(gradient, slopes, total), inverse, threads.count
                )
                loads = self.loss.loads_near(copy)
                kernels.descend(self.loss.weights, loads, rho_loss, change, relax, state)
                threads.run(kernels.ascend, size, self.stencils, steps, ahead, v, relax)
                threads.run(kernels.gather, size, self.stencils, prices, v, gradient)
                goal.record(iteration := iteration + 1, lambda: f * problem.spread)
            x, penalty = f * problem.spread, kernels.variation(self.stencils, prices, f, z)
            value = problem.misfit(x) + self.unit * penalty
            if not value >= objective:
                best, objective = x, value
            # The Fenchel-Young gaps of the two terms; with no empty node they are the whole gap.
            residual = self.loss.gradient(f) + gradient
            of_penalty = max(penalty - float(np.einsum("i,i", gradient, f)), 0.0)
            of_loss, enough = self.loss.absorb(residual)[0], goal.aim * problem.scale(objective)
            bound = value - self.unit * (of_penalty + of_loss)
            if not len(self.loss.empty):
                lower = max(lower, bound)
            elif iteration == goal.max_iter or (objective - bound <= enough and iteration > due):
                rest = self._drained_gap(f, z, prices, v.copy(), residual, enough / self.unit)
                lower, due = max(lower, value - self.unit * (of_penalty + rest)), 1.12 * iteration
            if not objective - lower > enough:
                break
            most, ratio = 1 + min(SETTLING / iteration, 1), of_penalty / (BALANCE * of_loss or 1)
            boost = min(
                max(boost * min(abs(ratio) ** 0.5, most), boost / most, BOOSTS[0]), BOOSTS[1]
            )
        found = Solution(best, iterations=iteration, objective=objective, method="admm")
        found.gap, found.used_rho = max(objective - lower, 0.0), True
        kernels.variation(self.stencils, prices, best, z)
        found.z, v = self.table.collect(z) / self.table.widths, self.table.collect(v)
        found.u = lam * problem.stacked.scales * v
        found.support = np.flatnonzero(np.abs(v) > 1 - 1e-12) if problem.stacked.is_lasso else None
        return found

    def _drained_gap(
        self, f: Array, z: Array, prices: Array, v: Array, residual: Array, enough: float
    ) -> float:
        """The loss's gap, plus the cost of moving v to take the residual off the empty nodes."""
        sizes, empty, moved = np.abs(z), self.loss.empty, np.zeros(len(f))
        worth = 3 * np.abs(f).max() + 1  # of a residual that is left, as in `residual_cost`
        ease, left = 1 / (sizes + (1e-3 * sizes.mean() or 1.0)), self.loss.absorb(residual)[1]
        for _ in range(self.loss.rounds):
            drained = left.copy()
            for sweep in range(sum(SWEEPS)):
                if sweep == SWEEPS[0]:
                    ease = np.ones(z.shape)
                rest = self.kernels.drain(self.stencils, prices, ease, empty, v, drained)
                if worth * rest <= enough / 40:
                    break
            moved += drained - left
            of_loss, left = self.loss.absorb(residual + moved)
            if (cost := worth * float(np.abs(left[empty]).sum())) <= enough / 20:
                break
        return of_loss - float(np.einsum("i,i", moved, f)) + cost
