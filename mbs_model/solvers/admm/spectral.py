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
from typing import NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.solvers.admm.cosines import Cosines
from mbs_model.solvers.admm.node_losses import Coupled, Separate, has_enough_data
from mbs_model.solvers.admm.row_table import RowTable
from mbs_model.solvers.admm.rows import unit_duals
from mbs_model.solvers.admm.threads import Threads
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.lasso import LassoWorkspace
from mbs_model.solvers.method import Goal
from mbs_model.solvers.null import unpenalised

# Tuned on waves and a ball at 40^2, 128^2 and 16^3, with first, second and mixed differences, at
# the best lam and a decade to each side. None of them is critical to within a factor of two.
RELAXATION = 1.9
RHO = 12.0  # an operator's first rho, times the mean price of its rows
RHO_LOSS = 0.8, 2.0  # rho_0 is the lesser of this, and this times the root of the largest rho
LEAST_RHO = 1e-6  # of the loss; single precision must hold it beside the others
BALANCE = 5.0  # rho is moved so that the penalty's gap is this many times the loss's
SETTLING = 200  # iterations; a move may double rho until then, and less and less after
BOOSTS = 1e-3, 1e4  # how far rho may move in all
CHECK_EVERY = 10  # a check costs one or two iterations
SWEEPS = 4, 12  # of `drain`: sparing the rows that are not zero, and then not
RETRY = 1.12  # a proof that fails is tried again after this many times the iterations
# Wide holes in the data defeat `drain`. It gives way to a method that factors, after this many
# proofs that miss by this factor.
FAILURES, HOPELESS = 3, 20.0
THREADED_NODES = 2**16


class _Iterate(NamedTuple):
    """Arrays that are updated in place. ``gradient`` is that of the penalty, given v."""

    prices: Array
    state: Array  # see `node_losses`
    v: Array
    gradient: Array
    z: Array

    @property
    def f(self) -> Array:
        return self.state[0]

    @property
    def worth(self) -> float:
        """What a unit of stationarity residual could gain, as `residual_cost` bounds it."""
        return 3 * float(np.abs(self.f).max()) + 1


class Spectral(LassoWorkspace):
    @staticmethod
    def suits(problem: BlockProblem) -> bool:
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

    def solve_penalised(self, lam: Array, goal: Goal) -> MethodSolution:
        if self.problem.is_factorable and self.is_flat(lam):
            return unpenalised(self.problem, self.problem.null_fit)
        with Threads(self.lattice.size >= THREADED_NODES) as threads:
            return self._iterate(min(float(lam[0]), 1e150), goal, threads)

    def _iterate(self, lam: float, goal: Goal, threads: Threads) -> MethodSolution:
        problem, start = self.problem, goal.start
        f, v = np.zeros(problem.size), np.zeros(self.prices.shape)
        if start is not None:
            f, v = start.x / problem.spread, self.table.lay_out(unit_duals(problem, start))
        state = np.stack([f, f, self.loss.gradient(f), f])
        now = _Iterate(lam * self.prices, state, v, np.empty(len(f)), np.empty(v.shape))
        self.kernels.gather(self.stencils, now.prices, v, now.gradient, 0, len(f))
        # The gaps leave out the empty nodes. The proof that takes them in is made only if needed.
        is_whole = not len(self.loss.empty)
        is_draining = goal.needs_gap and not is_whole
        best, objective, lower = f, math.inf, problem.rss
        iteration, boost, due, failures = 0, 1.0, 0.0, 0
        while not (failures >= FAILURES and problem.is_factorable):
            steps = range(iteration + 1, min(iteration + CHECK_EVERY, goal.max_iter) + 1)
            self._run(now, lam, self.rho or boost * RHO * lam * self.price, steps, goal, threads)
            iteration, x = steps[-1], now.f * problem.spread
            penalty = self.kernels.variation(self.stencils, now.prices, now.f, now.z)
            value = problem.misfit(x) + self.unit * penalty
            if not value >= objective:
                best, objective = x, value
            # The Fenchel-Young gaps of the two terms.
            of_penalty = max(penalty - float(np.einsum("i,i", now.gradient, now.f)), 0.0)
            residual = self.loss.gradient(now.f) + now.gradient
            of_loss, left = self.loss.absorb(residual, now.worth)
            bound = value - self.unit * (of_penalty + of_loss)
            enough, is_spent = goal.aim * problem.scale(objective), goal.is_spent(iteration)
            if not is_draining:
                lower = max(lower, bound) if is_whole else bound
            elif is_spent or (objective - bound <= enough and iteration > due):
                rest = self._drained_gap(now, residual, left, enough / self.unit)
                lower, due = max(lower, value - self.unit * (of_penalty + rest)), RETRY * iteration
                failures += objective - lower > HOPELESS * enough
            if is_spent or not objective - lower > enough:
                break
            most = 1 + min(SETTLING / iteration, 1)
            move = min(max(math.sqrt(of_penalty / (BALANCE * of_loss or 1)), 1 / most), most)
            boost = min(max(boost * move, BOOSTS[0]), BOOSTS[1])
        found = MethodSolution(best, iterations=iteration, objective=objective, method="admm")
        found.gap, found.used_rho = max(objective - lower, 0.0), True
        found.proven = is_whole or is_draining
        self.kernels.variation(self.stencils, now.prices, best, now.z)
        found.z, v = self.table.collect(now.z) / self.table.widths, self.table.collect(v)
        found.u = lam * problem.stacked.scales * v
        found.support = np.flatnonzero(np.abs(v) > 1 - 1e-12) if problem.stacked.is_lasso else None
        return found

    def _run(
        self, now: _Iterate, lam: float, rho: float, steps: range, goal: Goal, threads: Threads
    ) -> None:
        """Take these iterations at one rho. The last is not relaxed, so v ends within its balls."""
        kernels, loss, size = self.kernels, self.loss, self.problem.size
        rho_loss = min(RHO_LOSS[0], max(RHO_LOSS[1] * math.sqrt(rho), LEAST_RHO))
        gains = (-1 / (rho_loss + rho * self.spectrum)).astype(np.float32)
        lengths, total = self.steps * (rho / lam), np.empty(size, np.float32)
        f, ahead, slopes, copy = now.state
        for iteration in steps:
            relax = 1.0 if iteration == steps[-1] else RELAXATION
            change = self.cosines.filter(np.add(now.gradient, slopes, total), gains, threads.count)
            kernels.descend(loss.weights, loss.loads_near(copy), rho_loss, change, relax, now.state)
            threads.run(kernels.ascend, size, self.stencils, lengths, ahead, now.v, relax)
            threads.run(kernels.gather, size, self.stencils, now.prices, now.v, now.gradient)
            goal.record(iteration, lambda: f * self.problem.spread)

    def _drained_gap(self, now: _Iterate, residual: Array, left: Array, enough: float) -> float:
        """The loss's gap, plus the cost of moving v to take what is ``left`` off empty nodes."""
        sizes, v, worth, empty = np.abs(now.z), now.v.copy(), now.worth, self.loss.empty
        ease, moved = 1 / (sizes + (1e-3 * sizes.mean() or 1.0)), np.zeros(len(left))
        for _ in range(self.loss.rounds):
            drained = left.copy()
            for sweep in range(sum(SWEEPS)):
                if sweep == SWEEPS[0]:
                    ease = np.ones(v.shape)
                rest = self.kernels.drain(self.stencils, now.prices, ease, empty, v, drained)
                if worth * rest <= enough / 40:
                    break
            moved += drained - left
            of_loss, left = self.loss.absorb(residual + moved, worth)
            if (cost := worth * float(np.abs(left[empty]).sum())) <= enough / 20:
                break
        return of_loss - float(np.einsum("i,i", moved, now.f)) + cost
