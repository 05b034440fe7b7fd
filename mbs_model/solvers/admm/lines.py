"""ADMM for first differences along every axis with k = 0, split into lines.

Each axis has a copy of f that carries its differences and a share of the data. A copy's update
is one exact solve on each line, so a flat region spreads along a whole line in one iteration.
Nothing is factored, and memory is a few arrays of the mesh's size.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Quadratic
from mbs_model.solvers.admm.threads import Threads
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.by_lines import LineWorkspace, has_lines
from mbs_model.solvers.method import Goal
from mbs_model.solvers.null import threshold, unpenalised

# Tuned on noisy steps and waves at 128^2, 256^2 and 24^3, full and mostly empty, from lam_max / 2
# to lam_max / 1000. Halving or doubling any of them costs up to half as many iterations again.
RELAXATION = 0.7  # the dual's extra half step; over-relaxation by 1.7
RHO = 2.5  # times a node's weight in the loss,
RHO_FLOOR = 0.15  # plus this share of the mean weight, for empty nodes
CHECK_EVERY = 4  # a check costs about one iteration
# With empty nodes, theirs is the rho that matters, and it must follow the price of a jump.
# A large one settles f and a small one the duals, so it goes round a cycle, a step at each check.
# Tuned at 64^2 and 405^2 with a half and nine tenths of the nodes empty.
SPARSE = 1e-3  # the share of empty nodes from which this is done
SPARSE_RHO = 1.5, 2.0  # times a node's weight; and times the price of a jump over the spread of y
CYCLE = 1, 1, 1, 1, 2, 3, 3, 3, 1, 1, 0.3, 0.1, 0.03, 0.01, 0.01, 0.1
CYCLES = 20  # after which rho is fixed, as the proof of convergence needs
FEATHER = 1e-6  # the share of its rho that an empty node weighs while the duals are polished


class Lines(LineWorkspace):
    @staticmethod
    def suits(problem: BlockProblem) -> bool:
        lattice = problem.lattice
        return (
            lattice is not None and lattice.degree == 0 and lattice.is_local and has_lines(problem)
        )

    def __init__(self, problem: Quadratic, rho: float | None) -> None:
        super().__init__(problem)
        self.rho, roots = rho, problem.roots[:, 0, 0]
        self.weights, self.loads = 2 * roots**2, 2 * roots * problem.targets[:, 0]
        self.filled, self.empty = np.flatnonzero(roots), np.flatnonzero(roots == 0)
        self.is_sparse = problem.size - len(self.filled) > SPARSE * problem.size
        self.mean_weight = float(self.weights.sum()) / problem.size
        self.means = self.loads / np.where(roots, self.weights, 1)
        self.range = self.means[self.filled].min(), self.means[self.filled].max()

    @cached_property
    def lam_max(self) -> float:
        """An upper bound."""
        if not self.lattice.is_uniform:
            return super().lam_max
        return threshold(self.problem.stacked, self._null_duals())

    def _null_duals(self) -> Array:
        """Those of the best order of the axes."""
        candidates = map(self._carried, range(len(self.shape)))
        return min(candidates, key=partial(threshold, self.problem.stacked))

    def _carried(self, roll: int) -> Array:
        """The duals if each axis in turn carries the null fit's gradients to their mean."""
        gradients = self.weights * (self.loads.sum() / self.weights.sum()) - self.loads
        parts = np.empty((len(self.shape), len(gradients)))
        for axis in np.roll(np.arange(len(self.shape)), roll).tolist():
            lines = gradients.reshape(self.views[axis])
            weights = self.lattice.axes[axis].widths(0)[:, None]
            mean = lines.sum(axis=1, keepdims=True) * (weights / weights.sum())
            parts[axis], gradients = (mean - lines).ravel(), mean.ravel()
        return self.duals(parts)

    def solve_penalised(self, lams: Array, goal: Goal) -> MethodSolution:
        lam, is_uniform = float(lams[0]), self.lattice.is_uniform
        if lam >= self.lam_max * (1 - 1e-12) if is_uniform else self.is_flat(lams):
            flat = unpenalised(self.problem, self.problem.null_fit)
            return replace(flat, u=self._null_duals()) if is_uniform else flat
        with self.threads() as threads:
            return self._iterate(lam, goal, threads)

    def _iterate(self, lam: float, goal: Goal, threads: Threads) -> MethodSolution:
        start, others, size = goal.start, len(self.shape) - 1, len(self.loads)
        copies, ties = np.zeros((others + 1, size)), np.zeros((others, size))
        if start is not None:
            copies[:] = self.on_grid(start.x)
            ties = start.warm * lam if start.method == "admm" and start.warm is not None else ties
        shares = np.array([0.5 / others] * others + [0.5])[:, None]
        ends = np.array([1] * others + [others])[:, None]  # the ties of each copy
        rho = self._rho(lam, 0)
        weights = shares * self.weights + rho * ends
        own_loads, loads = shares * self.loads, np.empty((others + 1, size))

        fuse = partial(self.fuse, threads, lam)
        best, lower = None, -math.inf
        for iteration in range(1, goal.max_iter + 1):
            loads[-1] = own_loads[-1] + (rho * copies[:-1] - ties).sum(axis=0)
            fuse(others, weights[-1], loads[-1], copies[-1])
            ties += RELAXATION * rho * (copies[-1] - copies[:-1])
            loads[:-1] = own_loads[:-1] + ties + rho * copies[-1]
            for axis in range(others):
                fuse(axis, weights[axis], loads[axis], copies[axis])
            ties += rho * (copies[-1] - copies[:-1])
            is_spent = goal.is_spent(iteration)
            if iteration % CHECK_EVERY == 0 or is_spent:
                parts = loads - weights * copies
                found = self._flatten(lam, copies, parts.sum(axis=0))
                best = found if best is None or found.objective < best.objective else best
                goal.record(iteration, found.objective)
                if self.is_sparse:
                    self._polish(parts, found.x, FEATHER * self._empty_rho(lam), fuse)
                    rho = self._rho(lam, iteration // CHECK_EVERY)
                    weights = shares * self.weights + rho * ends
                lower = max(lower, self._dual_value(parts.sum(axis=0)))
                enough = goal.aim * self.problem.scale(best.objective)
                if is_spent or best.objective - lower <= enough:
                    break
        assert best is not None
        best.x, best.z = self.lattice.live(best.x), self.differences(best.x)
        best.u = self.duals(parts)
        best.gap, best.iterations = max(best.objective - lower, 0.0), iteration
        best.method, best.used_rho = "admm", True
        best.support, best.warm = np.flatnonzero(best.z), ties / lam
        return best

    def _rho(self, lam: float, checks: int) -> Array | float:
        if self.rho or not self.is_sparse:
            return self.rho or RHO * (self.weights + RHO_FLOOR * self.mean_weight)
        turn = CYCLE[checks % len(CYCLE)] if checks < CYCLES * len(CYCLE) else 1
        return SPARSE_RHO[0] * (self.weights + turn * self._empty_rho(lam))

    @cached_property
    def _mean_price(self) -> float:
        return float(np.mean([price[price > 0].mean() for price in self.prices]))

    def _empty_rho(self, lam: float) -> float:
        price = lam * self._mean_price
        share = SPARSE_RHO[1] * price / (self.problem.spread * self.mean_weight)
        return float(np.clip(share, FEATHER, 1.0) * self.mean_weight)

    def _polish(self, parts: Array, f: Array, feather: float, fuse: Callable[..., None]) -> None:
        """Give each axis in turn its best duals, given the others'.

        The bound pays dearly for a gradient that is left on an empty node, and this leaves little.
        """
        weights, out = np.where(self.weights, self.weights, feather), np.empty(len(f))
        pulls = self.loads + (weights - self.weights) * f
        for axis in range(len(parts)):
            loads = pulls - parts.sum(axis=0) + parts[axis]
            fuse(axis, weights, loads, out)
            parts[axis] = loads - weights * out

    def _flatten(self, lam: float, copies: Array, gradients: Array) -> MethodSolution:
        """Give each region that the copies find flat its best value, given the duals."""
        labels, count = self.flat_regions(copies)
        weights = np.bincount(labels, self.weights, count)
        levels = np.empty(count)
        levels[labels] = copies[-1]  # stays where a region has no data
        np.divide(
            np.bincount(labels, self.loads - gradients, count), weights, levels, where=weights > 0
        )
        f = np.clip(levels, *self.range)[labels]
        objective = self.objective(f, lam)
        return MethodSolution(f, objective=objective, df=float(np.count_nonzero(weights)))

    def _dual_value(self, gradients: Array) -> float:
        """A lower bound. Some optimum lies within the range of the nodes' means."""
        f = self.means - gradients / np.where(self.weights, self.weights, 1)
        f[self.empty] = np.where(gradients[self.empty] > 0, *self.range)
        np.clip(f, *self.range, out=f)
        return self.problem.misfit(self.lattice.live(f)) + float(np.einsum("i,i", gradients, f))
